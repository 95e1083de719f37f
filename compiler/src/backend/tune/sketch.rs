//! Prices of linear layers that no program holds.

use super::methods::priced_methods;
use super::price::Tuning;
use super::price::{Price, best, pair, price};
use crate::options::Backend;
use ufo_ir::Plan;
use ufo_ir::cost::Costs;
use ufo_ir::geometry::Shape;
use ufo_ir::linear::{Algorithm, Codebook, Linear, Method};
use ufo_ir::program::{Node, Op};
use ufo_ir::range::Range;
use ufo_ir::weights::Secret;

/// A linear layer that has not been quantized yet.
#[derive(Clone, Copy)]
pub struct Sketch {
    pub input: Shape,
    pub output: Shape,
    pub weight_bits: u32,
    pub operand_bits: u32,
    pub ring: u32,
}

impl Sketch {
    /// The price of every method for this layer.
    pub fn prices(self, algorithm: Algorithm, tuning: Tuning) -> Vec<Price> {
        let codebook = Codebook::signed(self.weight_bits);
        let linear = Linear { algorithm, weights: Secret(0), codebook, method: Method::UNTUNED };
        let program = pair(
            (self.input, Range::unsigned(self.operand_bits)),
            Op::Linear(linear),
            self.output,
            Range::signed(self.ring),
            self.ring,
        );
        priced_methods(&program, &program.nodes[1], tuning).into_iter().map(|(_, price)| price).collect()
    }
}

/// A remark for the user, if `--linear auto` would save at least half of a large plan's bytes.
pub fn lattice_hint(plan: &Plan, tuning: Tuning) -> Option<String> {
    const LARGE_BYTES: f64 = 20e6;
    let bytes = Costs::of(plan).bytes(1).total() as f64;
    if tuning.linear != Backend::Ot || tuning.digit_bits.is_some() || bytes < LARGE_BYTES {
        return None;
    }
    let auto = Tuning { linear: Backend::Auto, ..tuning };
    let saving = |node: &Node| {
        let Op::Linear(linear) = &node.op else { return None };
        let operand = plan.program.operand(node);
        let (weight_bits, operand_bits) = (linear.codebook.bits(), operand.range.level_bits());
        let sketch =
            Sketch { input: operand.shape, output: node.shape, weight_bits, operand_bits, ring: node.ring };
        let direct = match linear.algorithm {
            Algorithm::Winograd { .. } => Algorithm::Direct { window: linear.algorithm.window(), groups: 1 },
            direct => direct,
        };
        let (_, cheapest) =
            best(sketch.prices(direct, auto).into_iter().map(|price| ((), price)), tuning.time_slack)?;
        Some((price(&plan.program, node, tuning).bytes - cheapest.bytes).max(0.0))
    };
    let left = bytes - plan.program.nodes.iter().filter_map(saving).sum::<f64>();
    (left < bytes / 2.0).then(|| {
        format!(
            "--linear auto would send about {:.0} MB instead of {:.0}, by adding lattice encryption",
            left / 1e6,
            bytes / 1e6
        )
    })
}
