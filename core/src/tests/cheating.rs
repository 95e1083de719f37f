//! Whole connections with a server that cheats. Whether the client goes on, and how much it sends, must not
//! depend on its input.

use super::connection::{CAPACITY, FIXTURES, Fixture};
use super::pipe::{Alter, converse, converse_altered, flip, honest};
use crate::channel::{Channel, Stream};
use crate::nonce::ClientNonce;
use crate::random::Domain;
use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};
use std::cell::Cell;
use std::rc::Rc;
use ufo_io::ErrorKind;
use ufo_ir::lattice::Packing;
use ufo_ir::linear::{Lattice, Linear, Method};
use ufo_ir::matmul::{Product, Triples};
use ufo_ir::ot::OtSource;
use ufo_ir::program::{Node, Op};

/// What a server can see of a client besides its messages' contents: its error, and the bytes that it sent.
fn behaviour(fixture: &Fixture, alter: Option<Alter>, input: &[i64]) -> (Option<ErrorKind>, usize) {
    let client = async |channel: &mut _| fixture.ask(channel, &[input.to_vec()]).await;
    let outcome = converse_altered(alter, honest(), client, async |channel| fixture.serve(channel).await);
    (outcome.client.err().as_ref().map(ErrorKind::of), outcome.sent[0].len())
}

/// The least and the greatest input.
fn extremes(fixture: &Fixture) -> [Vec<i64>; 2] {
    let input = &fixture.plan.program.nodes[0];
    [input.range.low, input.range.high].map(|level| vec![level; input.shape.volume()])
}

/// The bytes that an honest server has sent after one offline phase, and in all.
fn server_bytes(fixture: &Fixture) -> (usize, usize) {
    let sent = Rc::new(Cell::new(0));
    let counter = Rc::clone(&sent);
    let count = move |at, byte| (counter.set(at + 1), byte).1;
    let client = async |channel: &mut Channel| {
        let mut end = fixture.connect(channel, 1, CAPACITY).await?;
        end.prepare(channel, &fixture.plan, 1, false).await?;
        let offline = sent.get();
        end.infer(channel, &fixture.plan, fixture.inputs(1, 0)).await.map(|_| offline)
    };
    let outcome = converse_altered(Some(Rc::new(count)), honest(), client, async |channel| {
        fixture.serve(channel).await
    });
    (outcome.client.unwrap(), outcome.sent[1].len())
}

fn reply_bytes(fixture: &Fixture) -> usize {
    let program = &fixture.plan.program;
    let of_node = |node: &Node| {
        let bytes = |packing: Packing, lattice: Lattice| {
            packing.patches() * packing.replies() * lattice.reply_bytes(node.ring)
        };
        match node.op {
            Op::Linear(Linear { algorithm, method: Method::Lattice(lattice), .. }) => bytes(
                Packing::new(algorithm, (program.operand(node).shape, node.shape), lattice.blocks),
                lattice,
            ),
            Op::MatMul(Triples::Lattice(layers)) => {
                let terms = Product::of(program, node).cross_terms().into_iter().zip(layers);
                terms.map(|(term, lattice)| bytes(term.packing(lattice), lattice)).sum()
            }
            _ => 0,
        }
    };
    program.nodes.iter().map(of_node).sum()
}

#[test]
fn no_reply_or_online_message_makes_the_client_stop_or_send_more() {
    let garbage: [fn(usize) -> u8; 3] = [|_| 0, |_| 255, |at| (at.wrapping_mul(0x9e37_79b9) >> 11) as u8];
    let mut with_replies = 0;
    for name in FIXTURES {
        let mut fixture = Fixture::open(name);
        // Then nothing but the last byte of the offline phase follows the replies.
        fixture.plan.ot[1] = OtSource::SoftSpoken;
        let first_reply = server_bytes(&fixture).0 - 1 - reply_bytes(&fixture);
        with_replies += usize::from(reply_bytes(&fixture) > 0);
        let inputs = extremes(&fixture);
        let expected = behaviour(&fixture, None, &inputs[0]);
        assert_eq!(expected.0, None);
        for (garbage, input) in garbage.into_iter().zip(inputs.iter().cycle()) {
            let alter = move |at, byte| if at < first_reply { byte } else { garbage(at) };
            assert_eq!(behaviour(&fixture, Some(Rc::new(alter)), input), expected, "{name}");
        }
    }
    assert!(with_replies > 1);
}

/// A new op or source of OTs joins this test through the fixtures.
#[test]
fn whatever_byte_is_altered_the_client_does_the_same_for_every_input() {
    let (mut generator, mut caught) = (ChaCha8Rng::seed_from_u64(0), 0);
    for name in FIXTURES {
        let fixture = Fixture::open(name);
        let (offline, all) = server_bytes(&fixture);
        for span in [100..9_000, 9_000..offline, offline..all] {
            let position = generator.random_range(span);
            let [least, greatest] =
                extremes(&fixture).map(|input| behaviour(&fixture, flip(position), &input));
            assert_eq!(least, greatest, "{name} at {position}");
            assert!(least.0.is_none() || position < offline, "{name} failed online, at {position}");
            caught += usize::from(least.0 == Some(ErrorKind::Deviated));
        }
    }
    assert!(caught >= FIXTURES.len(), "{caught}");
}

#[test]
fn a_client_cannot_choose_its_nonce_after_the_servers() {
    for (opened, is_accepted) in [([1; 32], true), ([2; 32], false)] {
        let open = async |nonce: ClientNonce, channel: &mut Channel| {
            Ok(nonce.open(&mut Stream::new(channel, &mut 0), Domain::new(b"test")).await?.hash::<u128>(&[]))
        };
        let committed = ClientNonce::Committed(ClientNonce::Known([1; 32]).commitment());
        let client = async |channel: &mut _| open(ClientNonce::Known(opened), channel).await;
        let outcome = converse(honest(), client, async |channel| open(committed, channel).await);
        let key = outcome.client.unwrap();
        assert_ne!(key, Domain::new(b"test").hash::<u128>(&[]));
        assert_eq!(outcome.server.ok(), is_accepted.then_some(key));
    }
}
