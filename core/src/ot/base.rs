//! 128 base OTs: Chou and Orlandi's "simplest OT" (LATINCRYPT 2015) in the Ristretto group, under gap
//! CDH with BLAKE3 as a random oracle. They cost 129 points of 32 bytes.
//!
//! The sender learns two random blocks per OT; the receiver learns the one that its bit names. Its
//! answers are uniform whatever point the sender chose, and no answer gives it both blocks.

use crate::channel::{Channel, Stream};
use crate::deviation::deviated;
use crate::kernel::Block;
use crate::random::{Domain, fresh};
use anyhow::{Context, Result};
use curve25519_dalek::ristretto::{CompressedRistretto, RistrettoBasepointTable};
use curve25519_dalek::{RistrettoPoint, Scalar};
use subtle::ConditionallySelectable;
use ufo_ir::role::Role;
use ufo_ir::threads::Threads;
use zeroize::Zeroizing;

pub const COUNT: usize = 128;

type Encoded = [u8; 32];

/// One party's outcome. The OTs that they are extended to run the other way.
pub struct BaseOts {
    pub(super) peer: Role,
    pub(super) keys: Keys,
    pub(super) bytes: u64,
}

pub(super) enum Keys {
    Both(Zeroizing<Vec<[Block; 2]>>),
    /// Bit `i` of `lacking` names the block of OT `i` that was not received.
    Chosen {
        keys: Zeroizing<Vec<Block>>,
        lacking: Zeroizing<u128>,
    },
}

impl BaseOts {
    /// For the OTs that `sender` will send.
    pub async fn run(
        channel: &mut Channel,
        threads: Threads,
        domain: Domain,
        sender: Role,
        role: Role,
    ) -> Result<Self> {
        let (domain, peer, mut bytes) = (domain.child("base OTs", sender as u64), role.other(), 0);
        let stream = &mut Stream::new(channel, &mut bytes);
        let keys = if role == sender {
            let lacking = Zeroizing::new(fresh::<u128>()?);
            Keys::Chosen { keys: receive(stream, threads, (domain, peer), !*lacking).await?.into(), lacking }
        } else {
            Keys::Both(send(stream, threads, (domain, peer)).await?.into())
        };
        Ok(Self { peer, keys, bytes })
    }
}

async fn send(
    stream: &mut Stream<'_>,
    threads: Threads,
    (domain, peer): (Domain, Role),
) -> Result<Vec<[Block; 2]>> {
    let secret = random_scalar()?;
    let public = RistrettoPoint::mul_base(&secret);
    let (encoded, square) = (public.compress().0, public * *secret);
    stream.send(&encoded).await?;
    let answers = stream.receive::<Encoded>(COUNT).await?;
    let pair = |index: usize| {
        decode(answers[index], peer).map(|answer| answer * *secret).map(|shared| [shared, shared - square])
    };
    let pairs = Zeroizing::new(threads.map(COUNT, pair).into_iter().collect::<Result<Vec<_>>>()?);
    Ok(keys(domain, &encoded, &answers, pairs.as_flattened()).as_chunks().0.to_vec())
}

async fn receive(
    stream: &mut Stream<'_>,
    threads: Threads,
    (domain, peer): (Domain, Role),
    choices: u128,
) -> Result<Vec<Block>> {
    let encoded = stream.receive::<Encoded>(1).await?[0];
    let (public, secrets) =
        (decode(encoded, peer)?, (0..COUNT).map(|_| random_scalar()).collect::<Result<Vec<_>>>()?);
    let answers = threads.map(COUNT, |index| {
        let (blind, choice) =
            (RistrettoPoint::mul_base(&secrets[index]), ((choices >> index) as u8 & 1).into());
        RistrettoPoint::conditional_select(&blind, &(blind + public), choice).compress().0
    });
    stream.send(&answers).await?;
    stream.flush().await?;
    let table = RistrettoBasepointTable::create(&public);
    let shared = Zeroizing::new(Vec::from_iter(secrets.iter().map(|secret| &table * &**secret)));
    Ok(keys(domain, &encoded, &answers, &shared).to_vec())
}

fn random_scalar() -> Result<Zeroizing<Scalar>> {
    Ok(Scalar::from_bytes_mod_order_wide(&fresh()?).into())
}

fn decode(encoded: Encoded, peer: Role) -> Result<RistrettoPoint> {
    CompressedRistretto(encoded)
        .decompress()
        .with_context(|| deviated(peer, "it sent an invalid curve point"))
}

/// For as many `points` to each answer. It hashes their doubles, whose encodings share one inversion.
fn keys(
    domain: Domain,
    public: &Encoded,
    answers: &[Encoded],
    points: &[RistrettoPoint],
) -> Zeroizing<Vec<Block>> {
    let doubles = Zeroizing::new(RistrettoPoint::double_and_compress_batch(points));
    let key = |(at, double): (usize, &CompressedRistretto)| {
        let index = at * COUNT / points.len();
        domain.child("base OT", index as u64).hash::<Block>(&[public, &answers[index], &double.0])
    };
    Vec::from_iter(doubles.iter().enumerate().map(key)).into()
}
