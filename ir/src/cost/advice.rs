//! What a plan would gain from being tuned for the link that it really runs on.

use super::Costs;
use crate::network::Network;
use crate::plan::Plan;
use crate::program::Adder;

/// Round trips that differ by less than this factor, or by less than these milliseconds, are alike.
const FACTOR: f64 = 4.0;
const MILLISECONDS: f64 = 5.0;
/// The least share of the time, or of the bytes, that is worth a remark.
const WORTH: f64 = 0.15;
const WORTH_SECONDS: f64 = 0.2;

/// Estimated with one family for all circuits, and the plan's own bandwidth.
pub fn link_advice(plan: &Plan, round_trip_ms: f64) -> Option<String> {
    let (tuned, link) = (plan.network.round_trip_ms, Network { round_trip_ms, ..plan.network });
    if round_trip_ms.max(tuned)
        < (FACTOR * round_trip_ms.min(tuned)).max(round_trip_ms.min(tuned) + MILLISECONDS)
    {
        return None;
    }
    let with = |adder: Adder| {
        let mut program = plan.program.clone();
        program.nodes.iter_mut().for_each(|node| node.adder = adder);
        Costs::new(&program, plan.ot)
    };
    let (now, found) = (
        Costs::of(plan),
        format!("the round trip is {round_trip_ms:.1} ms, but the plan is tuned for {tuned} ms"),
    );
    if round_trip_ms < tuned {
        let [sent, least] = [now, with(Adder::Ripple)].map(|costs| costs.bytes(1).total() as f64 / 1e6);
        return (least < (1.0 - WORTH) * sent).then(|| {
            format!(
                "{found}; compiled with --network lan, it would send about {least:.1} MB instead of {sent:.1}"
            )
        });
    }
    let online = |costs: &Costs| costs.seconds(link).online;
    let (seconds, least) = (online(&now), online(&with(Adder::SHALLOW)));
    (seconds - least > (WORTH * seconds).max(WORTH_SECONDS)).then(|| {
        format!("{found}; compiled with --network MBIT,{round_trip_ms:.0}, an answer would take about {least:.1} s instead of {seconds:.1}")
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_very_different_link_gets_advice() {
        let text = "%0 = input : 64x32x32 [-524288,524287] ring=20 scale=1
            %1 = requantize %0 shift=7 unsigned=7 : 64x32x32 [0,127] ring=20 scale=1";
        let mut plan = Plan::from(text.parse::<crate::program::Program>().unwrap());
        assert_eq!([0.05, 4.0, 8.0].map(|ms| link_advice(&plan, ms)), [None, None, None]);
        let advice = link_advice(&plan, 40.0).unwrap();
        assert!(
            advice.ends_with("--network MBIT,40, an answer would take about 0.1 s instead of 0.4"),
            "{advice}"
        );
        (plan.network, plan.program.nodes[1].adder) = (Network::WAN, Adder::SHALLOW);
        assert!(
            link_advice(&plan, 25.0).is_none() && link_advice(&plan, 0.2).unwrap().contains("--network lan")
        );
    }
}
