use super::*;
use crate::tests::pipe::{converse, honest};
use bytemuck::cast_slice;
use ufo_ir::ot::FerretSet;

/// Runs `party` as the sender and as the receiver.
fn both<R>(source: OtSource, party: impl AsyncFn(&mut Ots, &mut Channel) -> Result<R>) -> [R; 2] {
    let run = async |channel: &mut Channel, sender| {
        let mut ots = Ots::connect(channel, Domain::new(b"test"), source, sender, Resources::MINIMAL).await?;
        party(&mut ots, channel).await
    };
    let outcome = converse(
        honest(),
        async |channel| run(channel, true).await,
        async |channel| run(channel, false).await,
    );
    [outcome.client.unwrap(), outcome.server.unwrap()]
}

#[test]
fn ots_are_correlated_balanced_and_cost_what_was_predicted() {
    for source in OtSource::all() {
        // Far enough to renew the smallest Ferret instance, in pieces that split its groups.
        let smallest = source.instances().filter(|(instances, _)| instances.set == FerretSet::K16);
        let large = smallest.map_or(40 << 10, |(instances, _)| (instances.abreast * 1200) << 10);
        let [sent, received] = both(source, async |ots, channel| {
            let mut lines = Vec::new();
            for count in [512, large, 1536, 512] {
                lines.extend(ots.blocks(channel, count).await?);
                assert_eq!(ots.bytes(), source.bytes((PER_LINE * lines.len()) as u64), "{source:?}");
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
    let [sent, received] = both(OtSource::SoftSpoken, async |ots, channel| {
        let products = [ots.bit_products(channel, 3).await?, ots.string_products(channel, 2, 32).await?];
        Ok((products.concat(), ots.pads(channel, 700).await?))
    });
    for (a, b) in sent.0.iter().zip(&received.0) {
        assert_eq!(a.share ^ b.share, a.factor & b.factor);
        assert_ne!(a.factor & b.factor, Line::default());
    }
    assert_eq!(
        std::collections::HashSet::<_>::from_iter(sent.0.iter().map(|product| product.factor.0)).len(),
        3 + 2 * 32
    );
    for (pair, &[pad, choice]) in sent.1.iter().zip(&received.1) {
        assert!(pad == pair[choice as usize] && pad != pair[1 - choice as usize]);
    }
}
