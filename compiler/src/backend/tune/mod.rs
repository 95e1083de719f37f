//! Chooses protocols by predicted cost: each linear op's method, each circuit's family and the OT sources.

mod linear_spec;
mod methods;
mod price;

pub use linear_spec::LinearSpec;
pub use price::{Price, Tuning, best, pair, price};

use price::TYPICAL_SOURCE;
use rayon::prelude::*;
use ufo_ir::cost::{Costs, Trips, op_cost};
use ufo_ir::lattice::Place;
use ufo_ir::ot::{Demand, OtSource};
use ufo_ir::program::{Adder, Node, Op, Program, Value};

/// Tunes a program whose rings are assigned, and returns its OT sources.
pub fn protocols(program: &mut Program, tuning: Tuning) -> [OtSource; 2] {
    choose_methods(program, &program.users(), tuning);
    adders(program, 0, tuning);
    Costs::new(program, [TYPICAL_SOURCE; 2]).ots().map(|demand| source(demand, tuning))
}

/// Chooses the family of each circuit from node number `first` on.
pub fn adders(program: &mut Program, first: usize, tuning: Tuning) {
    let nodes = program.nodes[first..].par_iter().zip(program.users().split_off(first));
    let adders: Vec<Adder> = nodes.map(|(node, users)| adder(program, node, &users, tuning)).collect();
    program.nodes[first..].iter_mut().zip(adders).for_each(|(node, adder)| node.adder = adder);
}

/// In order, since a layer can defer its carry only if no earlier one has taken the place.
fn choose_methods(program: &mut Program, users: &[Vec<Value>], tuning: Tuning) {
    let products = |node: &Node| match node.op {
        Op::Linear(_) => 1,
        Op::MatMul(_) => 2,
        _ => 0,
    };
    let layers = program.nodes.iter().map(products).sum();
    for value in (0..program.nodes.len() as u32).map(Value) {
        let (node, mut op) = (&program[value], program[value].op.clone());
        match &mut op {
            Op::Linear(linear) => {
                let chosen = methods::method(program, node, Place::of(program, users, layers, value), tuning);
                linear.method = chosen.map_or(linear.method, |(method, _)| method);
            }
            Op::MatMul(triples) => *triples = methods::triples(program, node, layers, tuning),
            _ => continue,
        }
        program[value].op = op;
    }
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

fn source(demand: Demand, tuning: Tuning) -> OtSource {
    let price = |source: OtSource| Price {
        bytes: source.bytes(demand, 1) as f64,
        seconds: source.seconds(demand, tuning.network),
    };
    tuning
        .cheapest(OtSource::all().map(|source| (source, price(source))))
        .map_or(TYPICAL_SOURCE, |(source, _)| source)
}
