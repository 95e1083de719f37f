//! The check that the receiver made the same choices in all trees.
//!
//! Row `j` of the sender is the receiver's, plus the choices if bit `j` of `Δ` is set. That relation
//! survives a linear hash, and the hash's keys follow from the receiver's corrections. Each row is
//! compared by itself: one sum over all rows, as in KOS, lacks a proof (Roy, CRYPTO 2022).

use crate::channel::Stream;
use crate::deviation::deviated;
use crate::kernel::{Block, Line};
use crate::ot::{base, field};
use crate::random::Domain;
use anyhow::{Result, ensure};
use bytemuck::cast_slice;
use ufo_ir::role::Role;
use ufo_ir::threads::Threads;

/// Each bit of 512 OTs. The receiver's first row is its choices, and the sender's is zero.
pub type Rows = [Line; base::COUNT];

/// Only the sender has a `delta`, and only it can fail. It sees two hashes of the choices, which the lot's
/// last unit masks.
pub async fn check(
    stream: &mut Stream<'_>,
    threads: Threads,
    domain: Domain,
    lot: &[Rows],
    (delta, peer): (Option<Block>, Role),
) -> Result<()> {
    // The receiver can try corrections until it likes the keys, and one key would leave it 2^-111 a try.
    let keys: [Block; 2] = domain.child("keys", 0).hash(&[]);
    let mut folds =
        threads.map(base::COUNT, |row| keys.map(|key| field::fold(key, lot.iter().map(|rows| &rows[row]))));
    let summary = |folds: &[[Block; 2]]| domain.child("rows", 0).hash::<[Block; 2]>(&[cast_slice(folds)]);
    let Some(delta) = delta else {
        stream.send(&[folds[0], summary(&folds)]).await?;
        return stream.flush().await;
    };
    let response: Vec<[Block; 2]> = stream.receive(2).await?;
    for (row, folds) in folds.iter_mut().enumerate() {
        let is_set = (delta >> row & 1).wrapping_neg();
        folds.iter_mut().zip(response[0]).for_each(|(fold, choices)| *fold ^= choices & is_set);
    }
    ensure!(summary(&folds) == response[1], deviated(peer, "its choices of OTs are inconsistent"));
    Ok(())
}
