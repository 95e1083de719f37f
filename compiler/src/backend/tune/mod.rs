//! Chooses protocols by predicted cost: each linear op's method, the adder and the OT sources.

mod methods;
mod price;
mod sketch;

pub use price::{Price, Tuning, best, pair, price};
pub use sketch::{Sketch, lattice_hint};

use methods::priced_methods;
use price::TYPICAL_SOURCE;
use ufo_ir::cost::Costs;
use ufo_ir::ot::OtSource;
use ufo_ir::program::{Adder, Op, Program};

/// Tunes a program whose rings are assigned, and returns its OT sources.
pub fn protocols(program: &mut Program, tuning: Tuning) -> [OtSource; 2] {
    for index in 0..program.nodes.len() {
        let choice = best(priced_methods(program, &program.nodes[index], tuning), tuning.time_slack);
        if let (Op::Linear(linear), Some((method, _))) = (&mut program.nodes[index].op, choice) {
            linear.method = method;
        }
    }
    let mut with_adder = |adder| {
        program.adder = adder;
        let sources =
            Costs::new(program, [TYPICAL_SOURCE; 2]).ots().map(|(setup, each)| source(setup + each, tuning));
        (Costs::new(program, sources).seconds(tuning.network).total(), adder, sources)
    };
    let (ripple, prefix) = (with_adder(Adder::Ripple), with_adder(Adder::Prefix));
    // The ripple adder sends less, so the other has to be clearly faster.
    let (_, adder, sources) =
        if tuning.time_slack.is_finite() && 1.2 * prefix.0 < ripple.0 { prefix } else { ripple };
    program.adder = adder;
    sources
}

fn source(count: u64, tuning: Tuning) -> OtSource {
    let price = |source: OtSource| Price {
        bytes: source.bytes(count) as f64,
        seconds: source.seconds(count, tuning.network),
    };
    // OTs are a third of the time but a small part of the bytes, so their slack is narrower.
    let priced = OtSource::all().map(|source| (source, price(source)));
    best(priced, tuning.time_slack.sqrt()).map_or(TYPICAL_SOURCE, |(source, _)| source)
}
