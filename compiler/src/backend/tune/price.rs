//! What one op costs by itself, and the rule by which prices are compared.

use crate::options::{Backend, Options};
use ufo_ir::cost::op_cost;
use ufo_ir::geometry::Shape;
use ufo_ir::ot::{FerretSet, OtSource};
use ufo_ir::program::{Adder, Node, Op, Program, Scale, Sharing, Value};
use ufo_ir::range::Range;
use ufo_ir::{NANOSECONDS_PER_BYTE, Network};

/// Prices the OTs of a single op, before the plan's own source is known.
pub const TYPICAL_SOURCE: OtSource = OtSource::Ferret4(FerretSet::K17);
/// An OT's share of that source's traffic.
const BYTES_PER_OT: f64 = 0.15;
/// The time that saving a byte is worth at the usual slack.
const SECONDS_PER_BYTE: f64 = NANOSECONDS_PER_BYTE / 1e9;
const USUAL_SLACK: f64 = 1.5;

/// What protocols are chosen for.
#[derive(Clone, Copy)]
pub struct Tuning {
    pub network: Network,
    pub linear: Backend,
    pub digit_bits: Option<u32>,
    /// A protocol may take this many times the best predicted time if it sends fewer bytes.
    pub time_slack: f64,
}

impl Tuning {
    pub fn new(options: &Options, time_slack: f64) -> Self {
        Self { network: options.network, linear: options.linear, digit_bits: options.digit_bits, time_slack }
    }

    pub fn usual(options: &Options) -> Self {
        Self::new(options, USUAL_SLACK)
    }

    /// A price as seconds alone, with each byte counted as some time. On a slow link the predicted
    /// time already includes most of that.
    pub fn weigh(self, price: Price) -> f64 {
        let worth = SECONDS_PER_BYTE * self.time_slack.min(1e6) / USUAL_SLACK;
        price.seconds + price.bytes * (worth - 8e-6 / self.network.megabits).max(worth / 10.0)
    }

    /// The choice with the lowest price, by [`Self::weigh`].
    pub fn cheapest<T>(self, choices: impl IntoIterator<Item = (T, Price)>) -> Option<(T, Price)> {
        choices.into_iter().min_by(|a, b| self.weigh(a.1).total_cmp(&self.weigh(b.1)))
    }
}

/// Bytes and seconds on a fresh connection.
#[derive(Clone, Copy, Debug)]
pub struct Price {
    pub bytes: f64,
    pub seconds: f64,
}

/// The fewest bytes among the choices that take at most `slack` times as long as the fastest.
pub fn best<T>(choices: impl IntoIterator<Item = (T, Price)>, slack: f64) -> Option<(T, Price)> {
    let choices: Vec<_> = choices.into_iter().collect();
    let fastest = choices.iter().map(|(_, price)| price.seconds).fold(f64::INFINITY, f64::min);
    let quick = choices.into_iter().filter(|(_, price)| price.seconds <= slack * fastest);
    quick.min_by(|a, b| a.1.bytes.total_cmp(&b.1.bytes))
}

/// What `node` of `program` costs, with its share of making OTs.
pub fn price(program: &Program, node: &Node, tuning: Tuning) -> Price {
    let cost = op_cost(program, node);
    let ots = cost.setup_ots + cost.ots[0] + cost.ots[1];
    Price {
        bytes: cost.bytes.total() as f64 + BYTES_PER_OT * ots as f64,
        seconds: cost.seconds(TYPICAL_SOURCE, tuning.network).total(),
    }
}

/// An operand and one op on it, for pricing.
pub fn pair((input, given): (Shape, Range), op: Op, shape: Shape, range: Range, ring: u32) -> Program {
    let (sharing, scale, origin) = (Sharing::Additive, Scale::Public(1.0), String::new());
    let node = Node {
        op,
        operands: vec![Value(0)],
        shape,
        range,
        sharing,
        ring,
        scale,
        origin,
        adder: Adder::Ripple,
    };
    let operand = Node { op: Op::Input, operands: Vec::new(), shape: input, range: given, ..node.clone() };
    Program { nodes: vec![operand, node] }
}
