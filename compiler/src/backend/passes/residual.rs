//! The simplified residual protocol.
//!
//! SiRNN converts both branches of an addition to the sum's width. Here the skip activation is
//! extended once, straight into the ring in which the main branch accumulates, so neither the main
//! branch nor the scaled skip needs a conversion.

use crate::backend::rewrite::rewrite;
use ufo_ir::program::{Op, Program, Purpose};

pub fn run(program: &Program) -> Program {
    rewrite(program, |rewriter, node| match node.op {
        Op::Extend { purpose: Purpose::Align, .. } if rewriter.program.operand(&node).op.is_modular() => {
            node.operands[0]
        }
        _ => rewriter.push(node),
    })
}
