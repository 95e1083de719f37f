//! Receivers that cheat, and answer the checks as well as they can.

use super::*;
use crate::channel::Channel;
use crate::kernel::Block;
use crate::ot::base::Keys;
use crate::random::fresh;
use crate::tests::pipe::{converse, honest};
use std::array::from_fn;

const DEMAND: Demand = Demand { sender: Role::Client, setup: 512, each: 0 };

/// The first OTs of a receiver whose base OTs are fixed, but for the root of its last tree.
fn receivers_rows(root: Block) -> Rows {
    let mut pairs: Vec<[Block; 2]> = (0..base::COUNT as Block).map(|index| [index, !index]).collect();
    pairs[base::COUNT - DEPTH][0] = root;
    let base = BaseOts { peer: Role::Client, keys: Keys::Both(pairs.into()), bytes: 0 };
    let receiver = async |channel: &mut Channel| {
        let (bytes, domain) = (&mut 0, Domain::new(b"test"));
        let source =
            SoftSpoken::connect(&mut Stream::new(channel, bytes), Threads::ONE, domain, base, DEMAND).await?;
        Ok(source.extend(0, &mut [Line::default(); TREES - 1]))
    };
    converse(honest(), async |_| Ok(()), receiver).server.unwrap()
}

#[test]
fn a_receiver_cannot_try_one_tree_while_it_keeps_the_streams_of_the_others() {
    assert!(receivers_rows(1) == receivers_rows(1));
    assert!(receivers_rows(1).iter().zip(receivers_rows(2)).all(|(row, other)| *row != other));
}

/// The receiver has the same choices in all trees but number 5, where one is flipped if it `cheats`.
fn passes_the_check_of_rows(delta: Block, cheats: bool) -> bool {
    let lot: Vec<Rows> = (0..3).map(|_| from_fn(|_| fresh().unwrap())).collect();
    let senders = |(unit, rows): (usize, &Rows)| {
        from_fn(|row| {
            let error = Line([u64::from(cheats && unit == 1 && row / DEPTH == 5), 0, 0, 0, 0, 0, 0, 0]);
            rows[row] ^ (rows[0] ^ error) & Line::splat((delta >> row & 1).wrapping_neg())
        })
    };
    let check = async |channel: &mut Channel, lot: &[Rows], delta| {
        rows::check(
            &mut Stream::new(channel, &mut 0),
            Threads::ONE,
            Domain::new(b"test"),
            lot,
            (delta, Role::Server),
        )
        .await
    };
    let sent: Vec<Rows> = lot.iter().enumerate().map(senders).collect();
    let sender = async |channel: &mut _| check(channel, &sent, Some(delta)).await;
    converse(honest(), sender, async |channel| check(channel, &lot, None).await).client.is_ok()
}

#[test]
fn one_inconsistent_choice_passes_only_if_its_trees_bits_are_guessed() {
    let delta = (Block::MAX / 3) & !(0xff << (5 * DEPTH));
    assert!(passes_the_check_of_rows(delta, true), "it guesses zero");
    for bit in 0..DEPTH {
        let delta = delta | 1 << (5 * DEPTH + bit);
        assert!(passes_the_check_of_rows(delta, false) && !passes_the_check_of_rows(delta, true));
    }
}
