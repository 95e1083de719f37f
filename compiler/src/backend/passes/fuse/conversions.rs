//! The paper's three propositions. They rest on one fact: a conversion's cost is set by the width
//! that it reads, hardly by the width that it gives.

use crate::backend::rewrite::rewrite;
use ufo_ir::program::{Op, Program, Purpose};

/// Proposition 1: a truncation is a truncate-and-reduce and an extension.
pub fn split_truncations(program: &Program) -> Program {
    rewrite(program, |rewriter, node| {
        let Op::Truncate { shift, known_msb } = node.op else { return rewriter.push(node) };
        let reduced = rewriter.unary(Op::TruncateReduce { shift }, node.operands[0], &node);
        rewriter.unary(Op::Extend { purpose: Purpose::Accumulate, known_msb }, reduced, &node)
    })
}

/// Only linear ops need room: any other reads its operand at the operand's own width.
pub fn drop_unneeded_extensions(program: &Program) -> Program {
    rewrite(program, |rewriter, node| match node.op {
        Op::Extend { .. } if rewriter.users().all(|op| op.takes_bits() || *op == Op::Reveal) => {
            node.operands[0]
        }
        _ => rewriter.push(node),
    })
}

/// Proposition 2, and with the first, Proposition 3: an extension after another is dropped, and the
/// earlier one gives the wider ring. That holds across linear ops too, since they commute with
/// reduction, and after any op that builds its result from bits.
pub fn merge_extensions(program: &Program) -> Program {
    let mut widens: Vec<bool> = Vec::new();
    rewrite(program, |rewriter, node| {
        for earlier in &rewriter.program.nodes[widens.len()..] {
            let op = &earlier.op;
            let from_operands =
                op.is_modular() && earlier.operands.iter().all(|operand| widens[operand.index()]);
            // One-hot rows could, but they are far longer than the embeddings that they look up.
            widens.push(
                from_operands
                    || op.takes_bits()
                    || matches!(op, Op::Input | Op::Feed { .. } | Op::Extend { .. } | Op::SmoothRelu(_)),
            );
        }
        match node.op {
            Op::Extend { purpose: Purpose::Accumulate, .. } if widens[node.operands[0].index()] => {
                node.operands[0]
            }
            _ => rewriter.push(node),
        }
    })
}
