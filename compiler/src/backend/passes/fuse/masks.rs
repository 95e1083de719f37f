//! Linear ops that read one value, as a block's first convolution and its skip do, share one
//! masked copy of it.

use crate::backend::rewrite::rewrite;
use std::collections::HashMap;
use ufo_ir::program::{Op, Program};

pub fn share(program: &Program) -> Program {
    let mut masks = HashMap::new();
    rewrite(program, |rewriter, mut node| {
        let is_linear = |op: &&Op| matches!(op, Op::Linear(_));
        if is_linear(&&node.op) && rewriter.fellow_users().filter(is_linear).count() > 1 {
            let (operand, template) = (node.operands[0], rewriter.program.operand(&node).clone());
            node.operands[0] =
                *masks.entry(operand).or_insert_with(|| rewriter.unary(Op::Mask, operand, &template));
        }
        rewriter.push(node)
    })
}
