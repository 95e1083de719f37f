//! ReLU, shift, clamp and extension as one op, whose narrow bits go on to max pools and lookups
//! without becoming additive shares in between.

use crate::backend::rewrite::rewrite;
use std::collections::HashMap;
use ufo_ir::program::{Node, Op, Program, Saturation, Sharing};
use ufo_ir::range::Range;

pub fn merge(program: &Program) -> Program {
    rewrite(program, |rewriter, node| {
        let Some((shift, to)) = as_requantization(&node) else { return rewriter.push(node) };
        let operand = rewriter.program.operand(&node).clone();
        let inner = as_requantization(&operand).filter(|_| rewriter.is_only_user());
        match inner.and_then(|inner| compose(inner, (shift, to))) {
            Some((shift, to)) => rewriter.unary(requantize(shift, to), operand.operands[0], &node),
            // On its own, a shift of additive shares is cheaper than taking them apart.
            None if matches!(node.op, Op::TruncateReduce { .. }) && !operand.op.yields_bits() => {
                rewriter.push(node)
            }
            None => rewriter.unary(requantize(shift, to), node.operands[0], &node),
        }
    })
}

fn requantize(shift: u32, to: Saturation) -> Op {
    Op::Requantize { shift, to, known_msb: false }
}

fn as_requantization(node: &Node) -> Option<(u32, Saturation)> {
    let holding = |range: Range| Saturation { bits: range.packed_bits(), signed: range.low < 0 };
    match node.op {
        Op::Relu => Some((0, holding(node.range))),
        Op::TruncateReduce { shift } => Some((shift, holding(node.range))),
        Op::Clamp { to, .. } => Some((0, to)),
        Op::Requantize { shift, to, .. } => Some((shift, to)),
        _ => None,
    }
}

/// A shift commutes with a clamp to a power of two, and two clamps leave the tighter bounds.
fn compose(
    (first_shift, first): (u32, Saturation),
    (shift, to): (u32, Saturation),
) -> Option<(u32, Saturation)> {
    let magnitude = |to: Saturation| to.bits - u32::from(to.signed);
    let signed = first.signed && to.signed;
    let bits = magnitude(first).checked_sub(shift)?.min(magnitude(to)) + u32::from(signed);
    (bits > 0).then_some((first_shift + shift, Saturation { bits, signed }))
}

/// A result stays as XOR shares if any user takes those; the others share one lift.
pub fn pass_bits_on(program: &Program) -> Program {
    let mut lifts = HashMap::new();
    rewrite(program, |rewriter, mut node| {
        for (position, operand) in node.operands.iter_mut().enumerate() {
            if rewriter.program[*operand].sharing == Sharing::Xor && !node.op.takes_bits_at(position) {
                let template = Node { sharing: Sharing::Additive, ..rewriter.program[*operand].clone() };
                *operand =
                    *lifts.entry(*operand).or_insert_with(|| rewriter.unary(Op::Lift, *operand, &template));
            }
        }
        if node.op.yields_bits() && rewriter.users().any(Op::takes_bits) {
            node.sharing = Sharing::Xor;
        }
        rewriter.push(node)
    })
}
