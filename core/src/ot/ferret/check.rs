//! The receiver's check of the sender's trees (Ferret: Yang et al., CCS 2020, its batched check).
//!
//! False sums leave the receiver's choice bits as they were, but make its blocks depend on where the noise
//! lies. Its shares would then do so too, and it sends those under choice bits: a plan could have them
//! cancel the very noise that hides the choices. After this check the blocks depend on the choices alone.
//!
//! Both parties fold all leaves under keys that the receiver picks last. The folds differ by `Δ` times the
//! fold of the noise, which the receiver sends under 128 choice bits from SoftSpokenOT. A sender that cheats
//! passes only by guessing where noise lies, and learns no more than that it guessed right.

use super::group::Group;
use crate::channel::Stream;
use crate::deviation::deviated;
use crate::kernel::{Block, Line};
use crate::ot::field::{Powers, fold, fold_blocks, multiply};
use crate::random::{Domain, fresh};
use anyhow::{Result, ensure};
use bytemuck::{bytes_of, cast_slice};
use ufo_ir::ot::{FerretSet, LANES};
use ufo_ir::role::Role;
use ufo_ir::threads::Threads;

/// The keys within a group and across groups, and the masked fold of the noise.
type Challenge = [Block; 3];
type Response = [u8; 32];

pub struct Check<'a> {
    pub groups: &'a [Group],
    /// A unit of OTs for each inference of the batch. Each checks a share of the groups, so that the bytes
    /// do not depend on how inferences are batched.
    pub masks: &'a [Line],
    pub domain: Domain,
    pub threads: Threads,
}

impl Check<'_> {
    pub async fn prove(&self, stream: &mut Stream<'_>, delta: Block) -> Result<()> {
        let challenges: Vec<Challenge> = stream.receive(self.shares().count()).await?;
        let respond = |(share, challenge): (_, &Challenge)| self.respond(share, challenge, Some(delta));
        stream.send(&self.shares().zip(&challenges).map(respond).collect::<Vec<_>>()).await
    }

    pub async fn verify(&self, stream: &mut Stream<'_>, peer: Role) -> Result<()> {
        let challenges = self.shares().map(|share| self.challenge(share)).collect::<Result<Vec<_>>>()?;
        stream.send(&challenges).await?;
        stream.flush().await?;
        let expect = |(share, challenge): (_, &Challenge)| self.respond(share, challenge, None);
        let expected: Vec<Response> = self.shares().zip(&challenges).map(expect).collect();
        ensure!(
            stream.receive::<Response>(expected.len()).await? == expected,
            deviated(peer, "its trees of silent OTs are inconsistent")
        );
        Ok(())
    }

    /// Each with the 128 OTs that mask it.
    fn shares(&self) -> impl Iterator<Item = (&[Group], &[Block])> {
        let masks = cast_slice::<Line, Block>(self.masks).chunks_exact(LANES);
        let mut groups = self.groups.chunks(self.groups.len().div_ceil(masks.len()).max(1));
        masks.map(move |masks| (groups.next().unwrap_or_default(), &masks[..Block::BITS as usize]))
    }

    fn challenge(&self, (groups, masks): (&[Group], &[Block])) -> Result<Challenge> {
        let [within, across]: [Block; 2] = fresh()?;
        let powers = Powers::new(within, FerretSet::K19.depth() + 3);
        let noise = |group: &Group| group.noise_from_end().into_iter().fold(0, |sum, at| sum ^ powers.at(at));
        let mask = masks.iter().rev().fold(0, |word, ot| word << 1 | ot & 1);
        Ok([within, across, fold_blocks(across, groups.iter().map(noise)) ^ mask])
    }

    /// A hash of the receiver's fold of its leaves and masks, which an honest sender can work out.
    fn respond(
        &self,
        (groups, masks): (&[Group], &[Block]),
        challenge: &Challenge,
        delta: Option<Block>,
    ) -> Response {
        let [within, across, masked_noise] = *challenge;
        let folds = self.threads.map(groups.len(), |group| fold(within, &groups[group].leaves(delta)));
        let masks = masks.iter().enumerate().fold(0, |sum, (bit, &ot)| sum ^ multiply(ot, 1 << bit));
        let sum = fold_blocks(across, folds) ^ masks ^ multiply(delta.unwrap_or(0), masked_noise);
        self.domain.hash(&[bytes_of(challenge), bytes_of(&sum)])
    }
}
