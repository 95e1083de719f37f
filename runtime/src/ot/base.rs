//! 128 base OTs: Chou and Orlandi's "simplest OT" (LATINCRYPT 2015) in the Ristretto group, for
//! semi-honest parties, under CDH with BLAKE3 as a random oracle.
//!
//! The sender learns two random blocks per OT; the receiver learns the one that its bit names,
//! and the sender nothing about that bit. It costs 129 points of 32 bytes.

use crate::kernel::Block;
use crate::net::Channel;
use crate::parallel;
use crate::random::{Domain, fresh};
use anyhow::{Context, Result};
use curve25519_dalek::ristretto::{CompressedRistretto, RistrettoBasepointTable};
use curve25519_dalek::{RistrettoPoint, Scalar};
use subtle::ConditionallySelectable;
use zeroize::Zeroizing;

pub const COUNT: usize = 128;

type Encoded = [u8; 32];

pub fn send(channel: &mut Channel, domain: Domain) -> Result<Vec<[Block; 2]>> {
    let secret = random_scalar()?;
    let public = RistrettoPoint::mul_base(&secret);
    let (encoded, square) = (public.compress().0, public * *secret);
    channel.send(&encoded)?;
    let pair = |(index, answer): (usize, &Encoded)| {
        let shared = decode(*answer)? * *secret;
        Ok([shared, shared - square].map(|point| key(domain, index, [&encoded, answer], point)))
    };
    let answers = channel.receive::<Encoded>(COUNT)?;
    parallel::map(COUNT, |index| pair((index, &answers[index]))).into_iter().collect()
}

pub fn receive(channel: &mut Channel, domain: Domain, choices: u128) -> Result<Vec<Block>> {
    let encoded = channel.receive::<Encoded>(1)?[0];
    let public = decode(encoded)?;
    let mut chosen = Vec::with_capacity(COUNT);
    for index in 0..COUNT {
        let secret = random_scalar()?;
        let blind = RistrettoPoint::mul_base(&secret);
        let choice = ((choices >> index) as u8 & 1).into();
        let answer = RistrettoPoint::conditional_select(&blind, &(blind + public), choice).compress().0;
        channel.send(&answer)?;
        chosen.push((secret, answer));
    }
    channel.flush()?;
    let table = RistrettoBasepointTable::create(&public);
    let keys = chosen.iter().enumerate();
    Ok(keys
        .map(|(index, (secret, answer))| key(domain, index, [&encoded, answer], &table * &**secret))
        .collect())
}

fn random_scalar() -> Result<Zeroizing<Scalar>> {
    Ok(Scalar::from_bytes_mod_order_wide(&fresh()?).into())
}

fn decode(encoded: Encoded) -> Result<RistrettoPoint> {
    CompressedRistretto(encoded).decompress().context("the peer sent an invalid curve point")
}

fn key(domain: Domain, index: usize, transcript: [&Encoded; 2], point: RistrettoPoint) -> Block {
    domain.child("base OT", index as u64).digest(&[transcript[0], transcript[1], &point.compress().0])
}
