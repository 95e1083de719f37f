//! The known-MSB variants.
//!
//! Ranges carry the sign from a ReLU to everything after it. Where a value cannot be negative, its
//! shares have wrapped exactly if either has its top bit set: one AND in place of an adder.

use crate::backend::rewrite::rewrite;
use ufo_ir::program::{Op, Program, Sharing};

pub fn run(program: &Program) -> Program {
    rewrite(program, |rewriter, mut node| {
        let operand = node.operands.first().map(|&operand| &rewriter.program[operand]);
        if operand.is_some_and(|operand| operand.range.low >= 0 && operand.sharing == Sharing::Additive) {
            if node.op == Op::Relu {
                return node.operands[0];
            }
            node.op.known_msb_mut().into_iter().for_each(|known_msb| *known_msb = true);
        }
        rewriter.push(node)
    })
}
