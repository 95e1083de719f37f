//! Ferret (Yang et al., CCS 2020) with Half-Tree, under LPN with regular noise.
//! The parameters are those of [`ufo_ir::ot::FerretSet`].
//!
//! Each tree's leaves are OTs whose choice bits are zero but for the one leaf that the receiver
//! lacks. Adding a public code word of earlier OTs makes those bits pseudorandom. The receiver
//! sends nothing, since its earlier random choices place the gaps; the sender sends a block per tree
//! level below the first. Trees are made only when their OTs are drawn. So only the sender can
//! cheat, which [`Check`] detects.
//!
//! Four instances may run abreast, one in each block of a line, with one code and their own secrets
//! and noise. The code is public, so a hybrid argument turns an attack on them into one on a single
//! instance, for two bits of security.

mod check;
mod group;
mod seeds;

pub use check::Check;
pub use seeds::Seeds;

use super::{Delta, Digest, PER_LINE, in_units};
use crate::channel::Stream;
use crate::kernel::{Block, Cipher, Code, Line};
use crate::random::Domain;
use crate::resources::Resources;
use anyhow::Result;
use bytemuck::{cast_slice, cast_slice_mut};
use group::Group;
use std::sync::Arc;
use ufo_ir::ot::Instances;
use zeroize::Zeroizing;

pub struct Ferret {
    size: Instances,
    resources: Resources,
    delta: Delta,
    domain: Domain,
    instances: u64,
    trees: Arc<Cipher>,
    code: Code,
    /// The LPN secret, then an OT for each level of each tree.
    seeds: Seeds,
    /// The last instance's, which the next one overwrites. Fresh memory would have to be cleared first.
    spent: Option<Seeds>,
    /// Groups of this instance that have been made.
    made: usize,
    /// The rest of the last group.
    spare: Zeroizing<Vec<Line>>,
    /// The groups since the last check, also of earlier stages; `None` if there are no checks.
    pub unchecked: Option<Vec<Group>>,
}

impl Ferret {
    pub fn new(
        size: Instances,
        resources: Resources,
        domain: Domain,
        delta: Delta,
        seeds: Seeds,
        unchecked: Option<Vec<Group>>,
    ) -> Self {
        let (trees, code) = instance_keys(domain, 0);
        Self {
            size,
            resources,
            delta,
            domain,
            instances: 1,
            trees,
            code,
            seeds,
            spent: None,
            made: 0,
            spare: Zeroizing::default(),
            unchecked,
        }
    }

    pub async fn draw<R: Send>(
        &mut self,
        stream: &mut Stream<'_>,
        count: u64,
        digest: Digest<'_, R>,
    ) -> Result<Vec<R>> {
        let wanted = count / PER_LINE as u64;
        let from_spare = wanted.min(self.spare.len() as u64) as usize;
        let mut drawn = digest(0, self.spare.drain(..from_spare).as_slice());
        let mut done = from_spare as u64;
        while done < wanted {
            if self.made == self.size.usable_groups() {
                self.renew(stream).await?;
            }
            let left = (self.size.usable_groups() - self.made) * self.group_lines();
            let lines = (wanted - done).min(left as u64) as usize;
            let digest = |first, lines: &[Line]| digest(done + first, lines);
            self.spare = self.make(stream, lines, &digest, &mut drawn).await?.into();
            done += lines as u64;
        }
        Ok(drawn)
    }

    fn group_lines(&self) -> usize {
        self.size.group_ots() / PER_LINE
    }

    /// The groups that were held back become the next instance's seeds, and are used for nothing else.
    async fn renew(&mut self, stream: &mut Stream<'_>) -> Result<()> {
        let room =
            self.spent.take().map_or_else(|| Seeds::blank(self.resources, self.seeds.lines().len()), Ok)?;
        let seeds = room
            .fill(async |lines| {
                let mut piece = Vec::with_capacity(lines);
                self.make(stream, lines, &|_, lines| lines.to_vec(), &mut piece).await.map(|_| piece)
            })
            .await?;
        (self.spent, self.made) = (Some(std::mem::replace(&mut self.seeds, seeds)), 0);
        (self.trees, self.code) = instance_keys(self.domain, self.instances);
        self.instances += 1;
        Ok(())
    }

    /// Digests the next `lines` of this instance into `drawn`, and returns the rest of their last group.
    async fn make<R: Send>(
        &mut self,
        stream: &mut Stream<'_>,
        lines: usize,
        digest: Digest<'_, R>,
        drawn: &mut Vec<R>,
    ) -> Result<Vec<Line>> {
        let (groups, mut spare, mut grown) = (lines.div_ceil(self.group_lines()), Vec::new(), Vec::new());
        let mut unreserved = groups;
        let work = |unit: usize, sums: &mut [Line]| {
            let (trees, group) = self.group(self.made + unit, sums);
            let (used, rest) = group.split_at(group.len().min(lines - unit * group.len()));
            (
                self.unchecked.is_some().then_some(trees),
                digest((unit * group.len()) as u64, used),
                rest.to_vec(),
            )
        };
        in_units(
            stream,
            self.resources.threads,
            self.delta.is_some(),
            (groups, self.size.set.depth() - 1),
            work,
            |(trees, part, rest)| {
                grown.extend(trees);
                drawn.reserve_exact(std::mem::take(&mut unreserved) * part.len());
                drawn.extend(part);
                spare = rest;
            },
        )
        .await?;
        self.made += groups;
        self.unchecked.iter_mut().for_each(|unchecked| unchecked.append(&mut grown));
        Ok(spare)
    }

    fn group(&self, group: usize, sums: &mut [Line]) -> (Group, Vec<Line>) {
        let (secret, levels) = self.seeds.lines().split_at(self.size.secret_ots() / PER_LINE);
        let ots = &levels[group * self.size.set.depth()..][..self.size.set.depth()];
        let (trees, mut leaves) = Group::plant((Arc::clone(&self.trees), group), ots, *self.delta, sums);
        let first = group * self.size.group_ots() / self.size.abreast;
        match self.size.abreast {
            1 => self.code.encode::<Block>(cast_slice(secret), first, cast_slice_mut(&mut leaves)),
            _ => self.code.encode(secret, first, &mut leaves),
        }
        (trees, leaves)
    }
}

/// Each renewal brings a new code, since the estimates of LPN's hardness are for one instance.
fn instance_keys(domain: Domain, instance: u64) -> (Arc<Cipher>, Code) {
    let domain = domain.child("Ferret instance", instance);
    (Arc::new(domain.cipher("trees")), Code(domain.cipher("code")))
}
