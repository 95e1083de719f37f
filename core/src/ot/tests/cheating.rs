//! A server that cheats in making OTs.

use super::connect;
use crate::channel::{Channel, Stream};
use crate::kernel::Block;
use crate::tests::pipe::{Alter, Outcome, converse_altered, flip, honest};
use crate::tests::seeded::{self, Source};
use std::cell::RefCell;
use std::collections::HashSet;
use std::rc::Rc;
use ufo_io::ErrorKind;
use ufo_ir::ot::{Demand, OtSource};
use ufo_ir::role::Role;

const COUNT: usize = 24 * 512;
/// Where the server's messages start, when it receives the OTs.
const TREE_SUMS: usize = 32 + 128 * 16;
const TAGS: usize = TREE_SUMS + 16 * 7 * 16;
const COMMITMENT: usize = TAGS + 16 * 32;
const CORRECTIONS: usize = COMMITMENT + 32;

/// Both parties draw OTs and check them, and the client then sends something. Also returns its blocks, whatever the check said.
fn draw(
    source: OtSource,
    sender: Role,
    server: Source,
    alter: Option<Alter>,
) -> (Outcome<(), ()>, Vec<Block>) {
    let (demand, blocks) = (Demand { sender, setup: 0, each: COUNT as u64 }, RefCell::new(Vec::new()));
    let party = async |channel: &mut Channel, role| {
        let mut ots = connect(channel, role, source, demand).await?;
        let lines = ots.blocks(channel, COUNT).await?;
        if role == Role::Client {
            blocks.replace(bytemuck::cast_slice(&lines).to_vec());
        }
        ots.check(channel, 1).await?;
        let (bytes, payload) = (&mut 0, [1u8; 100]);
        let mut stream = Stream::new(channel, bytes);
        if role == Role::Client {
            stream.send(&payload).await
        } else {
            stream.receive::<u8>(payload.len()).await.map(drop)
        }
    };
    let [client, _] = honest();
    let outcome = converse_altered(
        alter,
        [client, server],
        async |channel| party(channel, Role::Client).await,
        async |channel| party(channel, Role::Server).await,
    );
    (outcome, blocks.take())
}

#[track_caller]
fn assert_caught(outcome: Outcome<(), ()>, how: &str) {
    let error = outcome.client.unwrap_err();
    assert_eq!(ErrorKind::of(&error), ErrorKind::Deviated, "{error:#}");
    assert!(
        error.to_string().starts_with(&format!("the server deviated from the protocol: {how}")),
        "{error:#}"
    );
}

/// Zeros for the first request of so many bytes: 64 for the base OTs' secret, and 16 for the trees' offset.
fn zero_for(length: usize) -> Source {
    let (mut honest, mut is_first) = (seeded::from_seed(2), true);
    Box::new(move |bytes| match bytes.len() == length && std::mem::take(&mut is_first) {
        true => bytes.fill(0),
        false => honest(bytes),
    })
}

#[test]
fn an_offset_of_zero_or_an_identity_point_leaves_the_clients_blocks_distinct_and_balanced() {
    for source in OtSource::all() {
        for server in [zero_for(16), zero_for(64), seeded::constant(0)] {
            let (outcome, blocks) = draw(source, Role::Client, server, None);
            outcome.client.unwrap();
            assert_eq!(HashSet::<&Block>::from_iter(&blocks).len(), COUNT, "{source:?} repeats a block");
            for bit in 1..Block::BITS {
                let ones = blocks.iter().filter(|&block| block >> bit & 1 == 1).count();
                assert!(ones.abs_diff(COUNT / 2) < COUNT / 30, "{source:?} sets bit {bit} {ones} times");
            }
        }
    }
}

#[test]
fn a_corrupted_sum_tag_correction_or_response_stops_the_client_at_once() {
    for source in OtSource::all() {
        let demand = source.softspoken_demand(Demand { sender: Role::Client, setup: 0, each: COUNT as u64 });
        let units = demand.total(1).min(OtSource::SOFTSPOKEN_LOT) as usize / 512 + 1;
        let response = CORRECTIONS + units * 15 * 64;
        let trees = [TREE_SUMS, TAGS - 1, TAGS, COMMITMENT - 1, COMMITMENT].map(|at| (at, "its trees"));
        let rows = [CORRECTIONS, response - 1, response, response + 63].map(|at| (at, "its choices"));
        for (position, how) in trees.into_iter().chain(rows) {
            let (outcome, blocks) = draw(source, Role::Client, seeded::from_seed(2), flip(position));
            // Its base OTs, and acknowledgements.
            assert!(outcome.sent[0][128 * 32..].iter().all(|&byte| byte == 0) && blocks.is_empty());
            assert_caught(outcome, how);
        }
    }
}

#[test]
fn an_invalid_point_is_a_deviation() {
    for sender in Role::BOTH {
        let alter = Rc::new(|at, byte| if at < 32 { 255 } else { byte });
        assert_caught(
            draw(OtSource::SoftSpoken, sender, seeded::from_seed(2), Some(alter)).0,
            "it sent an invalid",
        );
    }
}

#[test]
fn false_trees_of_ferret_change_no_choice_of_the_clients_and_are_caught() {
    let choices = |blocks: &[Block]| Vec::from_iter(blocks.iter().map(|block| block & 1));
    for source in OtSource::all().filter(|source| !source.stages().is_empty()) {
        let (sound, blocks) = draw(source, Role::Server, seeded::from_seed(2), None);
        // All after the base OTs; the last sum; the first sum, past a few acknowledgements.
        let (first, last) = (128 * 32, sound.sent[1].len() - 32 - 2);
        let garbage: Alter =
            Rc::new(move |at, byte| if (first..=last).contains(&at) { at as u8 } else { byte });
        for alter in [Some(garbage), flip(last), flip(first + 100)] {
            let (outcome, spoilt) = draw(source, Role::Server, seeded::from_seed(2), alter);
            assert!(choices(&spoilt) == choices(&blocks) && spoilt != blocks, "{source:?}");
            assert_eq!(outcome.sent[0], sound.sent[0][..sound.sent[0].len() - 100]);
            assert_caught(outcome, "its trees of silent OTs");
        }
    }
}
