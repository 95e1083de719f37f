//! Chooses protocols by predicted cost: each linear op's method, each circuit's family and the OT sources.

mod linear_spec;
mod methods;
mod price;

pub use linear_spec::LinearSpec;
pub use price::{Price, Tuning, best, pair, price};

use crate::options::Backend;
use price::TYPICAL_SOURCE;
use rayon::prelude::*;
use ufo_ir::cost::{Costs, Trips, op_cost};
use ufo_ir::lattice::{KeySizes, Place};
use ufo_ir::linear::{Linear, Method};
use ufo_ir::ot::OtSource;
use ufo_ir::program::{Adder, Node, Op, Program, Value};

/// The sums that a lattice reply may hold. Each takes a key, which a small model does not repay.
const MERGED: [usize; 7] = [0, 1, 4, 8, 16, 32, 64];

/// Tunes a program whose rings are assigned, and returns its OT sources.
pub fn protocols(program: &mut Program, tuning: Tuning) -> [OtSource; 2] {
    let (users, limits) =
        (program.users(), if tuning.linear == Backend::Ot { &MERGED[..1] } else { &MERGED });
    let tuned: Vec<_> =
        limits.par_iter().map(|&merged| with_methods(program.clone(), &users, merged, tuning)).collect();
    let frugal = Tuning { time_slack: f64::INFINITY, ..tuning };
    let chooser = if tuning.linear == Backend::Lattice { frugal } else { tuning };
    *program = chooser.cheapest(tuned).expect("there is a limit").0;

    let adders: Vec<Adder> = program
        .nodes
        .par_iter()
        .zip(&users)
        .map(|(node, users)| adder(program, node, users, tuning))
        .collect();
    program.nodes.iter_mut().zip(adders).for_each(|(node, adder)| node.adder = adder);
    let [forward, back] = Costs::new(program, [TYPICAL_SOURCE; 2]).ots().map(|(setup, each)| setup + each);
    // SoftSpoken's messages flow against those that these ops send between their draws, a trip each.
    let draws_in_turns = program
        .nodes
        .iter()
        .any(|node| matches!(node.op, Op::Multiply | Op::Linear(Linear { method: Method::Ot { .. }, .. })));
    let one_way = draws_in_turns && tuning.network.latency(1.0) > 1e-3;
    [source(forward, one_way, tuning), source(back, false, tuning)]
}

/// With the price of its linear ops and their keys.
fn with_methods(
    mut program: Program,
    users: &[Vec<Value>],
    merged: usize,
    tuning: Tuning,
) -> (Program, Price) {
    let linear: Vec<Value> =
        program.iter().filter(|(_, node)| matches!(node.op, Op::Linear(_))).map(|(value, _)| value).collect();
    let mut total = Price { bytes: 0.0, seconds: 0.0 };
    for &value in &linear {
        let place = Place::of(&program, users, linear.len(), value);
        if let Some((method, price)) = methods::method(&program, &program[value], (place, merged), tuning)
            && let Op::Linear(linear) = &mut program[value].op
        {
            linear.method = method;
            total = Price { bytes: total.bytes + price.bytes, seconds: total.seconds + price.seconds };
        }
    }
    let keys = KeySizes::of(&program).bytes() as f64;
    (
        program,
        Price { bytes: total.bytes + keys, seconds: total.seconds + keys * 8e-6 / tuning.network.megabits },
    )
}

fn adder(program: &Program, node: &Node, users: &[Value], tuning: Tuning) -> Adder {
    // A linear op's message may travel with the circuit's last, or wait for it.
    let feeds_linear =
        users.iter().any(|&user| matches!(program[user].op, Op::Linear(_) | Op::Mask | Op::Layout(_)));
    if !node.op.takes_bits() && op_cost(program, node).rounds.len() < 3 {
        return Adder::Ripple;
    }
    let priced = Adder::ALL.map(|adder| {
        let node = Node { adder, ..node.clone() };
        let (price, rounds) = (price(program, &node, tuning), op_cost(program, &node).rounds);
        let masked = [true, false];
        let chain = [masked].into_iter().chain(rounds.iter().copied()).chain([masked]);
        let trips = if feeds_linear {
            chain.fold(Trips::default(), Trips::after).count() - 1
        } else {
            rounds.len() as u64
        };
        (adder, Price { seconds: price.seconds + tuning.network.latency(trips as f64), ..price })
    });
    tuning.cheapest(priced).map_or(Adder::Ripple, |(adder, _)| adder)
}

fn source(count: u64, one_way: bool, tuning: Tuning) -> OtSource {
    let price = |source: OtSource| Price {
        bytes: source.bytes(count) as f64,
        seconds: source.seconds(count, tuning.network),
    };
    let sources = OtSource::all().filter(|source| !one_way || source.instances().is_some());
    tuning
        .cheapest(sources.map(|source| (source, price(source))))
        .map_or(TYPICAL_SOURCE, |(source, _)| source)
}
