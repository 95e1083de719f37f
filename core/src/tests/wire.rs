//! What crosses the wire, byte for byte.

use super::connection::{CAPACITY, FIXTURES, Fixture};
use super::pipe::{converse, honest};
use crate::endpoint::VERSION;
use ufo_ir::cost::Costs;
use ufo_ir::ot::{FerretSet, OtSource};

/// Each protocol version, with the hash of its messages on the fixtures. Once a version is released its
/// line never changes: new messages need a new [`VERSION`] and a new line.
const TRANSCRIPTS: [(u32, &str); 1] = [(3, "2691bf2f5f9dd7b9e8953710abe22303")];

#[test]
fn messages_change_only_with_the_version() {
    let mut fixtures = Vec::from(FIXTURES.map(Fixture::open));
    fixtures.push(Fixture::open("v2/units"));
    fixtures.last_mut().unwrap().plan.ot = [OtSource::Ferret4(FerretSet::K16), OtSource::SoftSpoken];
    let mut transcripts = blake3::Hasher::new();
    for fixture in &fixtures {
        let inputs = fixture.inputs(2, 0);
        let client = async |channel: &mut _| fixture.ask(channel, &inputs).await;
        let outcome = converse(honest(), client, async |channel| fixture.serve(channel).await);
        assert_eq!(outcome.client.unwrap(), fixture.in_the_clear(&inputs));
        assert_eq!(outcome.sent.concat().len() as u64, Costs::of(&fixture.plan).bytes(2).total());
        transcripts.update(&outcome.sent.concat());
    }
    let found = (VERSION, &transcripts.finalize().to_hex()[..32]);
    assert_eq!(Some(&found), TRANSCRIPTS.last(), "builds that differ here must refuse each other");
}

#[test]
fn the_lesser_capacity_holds_for_both() {
    let fixture = Fixture::open("v1/prequantized");
    for (offered, agreed) in [(1, 1), (CAPACITY + 5, CAPACITY)] {
        let client = async |channel: &mut _| {
            let mut end = fixture.connect(channel, agreed, offered).await?;
            end.prepare(channel, &fixture.plan, agreed, false).await?;
            end.infer(channel, &fixture.plan, fixture.inputs(agreed, 0)).await.map(|_| end.terms())
        };
        let outcome = converse(honest(), client, async |channel| fixture.serve(channel).await);
        assert_eq!([outcome.client, outcome.server].map(|terms| terms.unwrap().capacity), [agreed; 2]);
    }
}

#[test]
fn an_online_step_can_fail_and_is_named() {
    let fixture = Fixture::open("v1/prequantized");
    let client = async |channel: &mut _| fixture.ask(channel, &[vec![0; 1]]).await;
    let outcome = converse(honest(), client, async |channel| fixture.serve(channel).await);
    let error = format!("{:#}", outcome.client.unwrap_err());
    assert!(error.starts_with("in the online phase, at layer") && error.contains("1 elements"), "{error}");
    assert!(outcome.server.is_err());
}
