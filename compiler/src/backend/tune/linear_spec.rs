//! Prices of linear layers that no program holds.

use super::methods::method;
use super::price::{Price, Tuning, pair};
use ufo_ir::geometry::Shape;
use ufo_ir::lattice::Place;
use ufo_ir::linear::{Algorithm, Codebook, Linear, Method};
use ufo_ir::program::Op;
use ufo_ir::range::Range;
use ufo_ir::weights::ArrayId;

/// A linear layer that has not been quantized yet.
#[derive(Clone, Copy)]
pub struct LinearSpec {
    pub input: Shape,
    pub output: Shape,
    pub weight_bits: u32,
    pub operand_bits: u32,
    pub ring: u32,
}

impl LinearSpec {
    /// By the back end that will run it.
    pub fn price(self, algorithm: Algorithm, tuning: Tuning) -> Price {
        let codebook = Codebook::signed(self.weight_bits);
        let linear = Linear { algorithm, weights: ArrayId(0), codebook, method: Method::UNTUNED };
        let program = pair(
            (self.input, Range::unsigned(self.operand_bits)),
            Op::Linear(linear),
            self.output,
            Range::signed(self.ring),
            self.ring,
        );
        method(&program, &program.nodes[1], Place::TYPICAL, tuning).expect("OT serves every layer").1
    }
}
