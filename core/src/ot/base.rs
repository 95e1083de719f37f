//! 128 base OTs: Chou and Orlandi's "simplest OT" (LATINCRYPT 2015) in the Ristretto group, for
//! semi-honest parties, under CDH with BLAKE3 as a random oracle.
//!
//! The sender learns two random blocks per OT; the receiver learns the one that its bit names,
//! and the sender nothing about that bit. It costs 129 points of 32 bytes.

use crate::channel::Stream;
use crate::kernel::Block;
use crate::random::{Domain, fresh};
use anyhow::{Context, Result};
use curve25519_dalek::ristretto::{CompressedRistretto, RistrettoBasepointTable};
use curve25519_dalek::{RistrettoPoint, Scalar};
use subtle::ConditionallySelectable;
use ufo_ir::threads::Threads;
use zeroize::Zeroizing;

pub const COUNT: usize = 128;

type Encoded = [u8; 32];

pub async fn send(stream: &mut Stream<'_>, threads: Threads, domain: Domain) -> Result<Vec<[Block; 2]>> {
    let secret = random_scalar()?;
    let public = RistrettoPoint::mul_base(&secret);
    let (encoded, square) = (public.compress().0, public * *secret);
    stream.send(&encoded).await?;
    let answers = stream.receive::<Encoded>(COUNT).await?;
    let pair = |index: usize| {
        decode(answers[index]).map(|answer| answer * *secret).map(|shared| [shared, shared - square])
    };
    let pairs = Zeroizing::new(threads.map(COUNT, pair).into_iter().collect::<Result<Vec<_>>>()?);
    Ok(keys(domain, &encoded, &answers, pairs.as_flattened()).as_chunks().0.to_vec())
}

pub async fn receive(
    stream: &mut Stream<'_>,
    threads: Threads,
    domain: Domain,
    choices: u128,
) -> Result<Vec<Block>> {
    let encoded = stream.receive::<Encoded>(1).await?[0];
    let (public, secrets) =
        (decode(encoded)?, (0..COUNT).map(|_| random_scalar()).collect::<Result<Vec<_>>>()?);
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

fn decode(encoded: Encoded) -> Result<RistrettoPoint> {
    CompressedRistretto(encoded).decompress().context("the peer sent an invalid curve point")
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
        domain.child("base OT", index as u64).digest(&[public, &answers[index], &double.0])
    };
    Vec::from_iter(doubles.iter().enumerate().map(key)).into()
}
