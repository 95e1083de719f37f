//! A server that returns a later layer's query as an earlier layer's reply.

use crate::channel::{Channel, Stream};
use crate::linear::lattice::query_stream;
use crate::linear::lattice::ring::Spectrum;
use crate::linear::{Backend, Layer};
use crate::protocol::{Offline, pack_words};
use crate::random::Domain;
use crate::tests::pipe::converse;
use crate::tests::seeded::{self, Source};
use ufo_ir::cost::op_cost;
use ufo_ir::lattice::DEGREE;
use ufo_ir::program::{Op, Program};
use ufo_ir::range::sign_extend;
use ufo_ir::role::Role;
use ufo_ir::threads::Threads;

const RING: u32 = 16;
const REPLY_BITS: u32 = RING + 10;

/// The elements at which the client's share of the earlier layer is, to within one, the later layer's mask.
/// A plan that adds the input to that share would have the client send those elements in the clear.
fn cancelled_masks(client_source: Source) -> usize {
    let text = "%0 = input : 1x64x64 [0,255] ring=16 scale=1
        %1 = conv %0 secret=0 signed=2 lattice=14,10,1 tile=64,64 block=1,1,1,1 derives : 1x64x64 [-512,511] ring=16 scale=1";
    let program: Program = text.parse().unwrap();
    let node = &program.nodes[1];
    let Op::Linear(linear) = &node.op else { unreachable!() };
    let layer = Layer::new(linear, (node.shape, node.shape), RING, None);
    let [earlier, later] = [0, 1].map(|number| Domain::new(b"test").child("layer", number));

    let client = async |channel: &mut Channel| {
        let (bytes, ots) = (&mut 0, &mut [None, None]);
        let offline =
            &mut Offline { role: Role::Client, threads: Threads::ONE, channel, bytes, ots, domain: earlier };
        let mut layers = Vec::new();
        for domain in [earlier, later] {
            offline.domain = domain;
            let (backend, mut mask) = (Backend::new(offline, layer).await?, vec![0; DEGREE]);
            let pending = backend.start(offline, layer, &[domain], &mut [&mut mask]).await?;
            layers.push((backend, pending, mask));
        }
        let (backend, pending, _) = layers.remove(0);
        let (shares, _) = backend.finish(offline, layer, pending).await?.remove(0);
        let differences = shares.iter().zip(&layers[0].2).map(|(share, mask)| share.wrapping_sub(*mask));
        Ok(differences.filter(|&difference| sign_extend(difference, RING).abs() <= 1).count())
    };
    let server = async |channel: &mut Channel| {
        let a = Spectrum::uniform(1, &query_stream(later), 0).fractions();
        let reply = pack_words(&Vec::from_iter(a.iter().map(|word| word >> (64 - REPLY_BITS))), REPLY_BITS);
        let (bytes, cost) = (&mut 0, op_cost(&program, node).bytes);
        let stream = &mut Stream::new(channel, bytes);
        stream.receive::<u8>(2 * ((cost.setup + cost.offline) as usize - reply.len())).await?;
        stream.send(&reply).await
    };
    converse([client_source, seeded::from_seed(0)], client, server).client.unwrap()
}

#[test]
fn a_query_that_comes_back_as_a_reply_cancels_no_mask() {
    assert!(cancelled_masks(seeded::from_seed(1)) < 10);
    let one_key_for_all_layers = seeded::constant(7);
    assert!(cancelled_masks(one_key_for_all_layers) > DEGREE * 9 / 10);
}
