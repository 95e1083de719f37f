use super::connect;
use crate::channel::Channel;
use crate::kernel::{Block, Line};
use crate::ot::{BitProducts, Ots};
use crate::tests::pipe::{converse, honest};
use anyhow::Result;
use bytemuck::cast_slice;
use ufo_ir::ot::{Demand, FerretSet, OtSource};
use ufo_ir::role::Role;

/// Runs `party` as the sender and as the receiver.
fn both<R>(
    source: OtSource,
    demand: Demand,
    party: impl AsyncFn(&mut Ots, &mut Channel) -> Result<R>,
) -> [R; 2] {
    let run = async |channel: &mut Channel, role| {
        party(&mut connect(channel, role, source, demand).await?, channel).await
    };
    let outcome = converse(
        honest(),
        async |channel| run(channel, Role::Client).await,
        async |channel| run(channel, Role::Server).await,
    );
    let mut results = [outcome.client.unwrap(), outcome.server.unwrap()];
    results.rotate_left(demand.sender as usize);
    results
}

#[test]
fn ots_are_correlated_balanced_and_cost_what_was_predicted() {
    for (source, sender) in OtSource::all().flat_map(|source| Role::BOTH.map(|sender| (source, sender))) {
        // Far enough to renew the smallest Ferret instance and to need several lots, in pieces that split both.
        let smallest = source.stages().pop().filter(|stage| stage.set == FerretSet::K16);
        let pieces = [512, smallest.map_or(140 << 10, |stage| (stage.abreast * 400) << 10), 1536];
        let demand = Demand { sender, setup: 0, each: pieces.iter().sum::<usize>() as u64 };
        let [sent, received] = both(source, demand, async |ots, channel| {
            let mut lines = Vec::new();
            for (batch, so_far) in [(1, 1), (2, 3)] {
                for count in pieces.repeat(batch) {
                    lines.extend(ots.blocks(channel, count).await?);
                }
                ots.check(channel, batch).await?;
                assert_eq!(ots.bytes(), source.bytes(demand, so_far), "{source:?}");
            }
            Ok((ots.delta(), lines))
        });
        let (delta, keys, blocks) =
            (sent.0.unwrap(), cast_slice::<_, Block>(&sent.1), cast_slice::<_, Block>(&received.1));
        assert!(
            keys.iter().zip(blocks).all(|(key, block)| key & 1 == 0 && *block == key ^ (delta * (block & 1)))
        );
        let ones = blocks.iter().filter(|&block| block & 1 == 1).count() as f64 / blocks.len() as f64;
        assert!((ones - 0.5).abs() < 0.03, "{source:?} chooses 1 with frequency {ones}");
        assert_eq!(keys.iter().collect::<std::collections::HashSet<_>>().len(), keys.len(), "an OT repeats");
    }
}

#[test]
fn hashed_ots_give_products_and_pads() {
    const LENGTHS: [usize; 5] = [1, 3, 4, 5, 32];
    let [sent, received] = both(
        OtSource::SoftSpoken,
        Demand { sender: Role::Client, setup: 0, each: 12 * 512 },
        async |ots, channel| {
            let mut products = Vec::new();
            for length in LENGTHS {
                let lines = ots.bit_products(channel, 2, length).await?;
                let drawn = BitProducts::new(&lines, length, ots.delta().is_some());
                products.extend((0..length).flat_map(|nth| drawn.plane(nth, 0)));
            }
            Ok((products, ots.pads(channel, 700).await?))
        },
    );
    for (a, b) in sent.0.iter().zip(&received.0) {
        assert_eq!(a.share ^ b.share, a.factor & b.factor);
        assert_ne!(a.factor & b.factor, Line::default());
    }
    assert_eq!(
        std::collections::HashSet::<_>::from_iter(sent.0.iter().map(|product| product.factor.0)).len(),
        2 * LENGTHS.iter().sum::<usize>()
    );
    for (pair, &[pad, choice]) in sent.1.iter().zip(&received.1) {
        assert!(pad == pair[choice as usize] && pad != pair[1 - choice as usize]);
    }
}
