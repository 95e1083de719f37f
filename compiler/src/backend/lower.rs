//! The plain lowering, from the quantized graph to protocols as the paper's baseline runs them.
//!
//! Every stage that sums gets an extension of its own, a requantization is a ReLU, a truncation
//! and a clamp, and both branches of an addition are converted. The passes remove most of it.

use crate::backend::rewrite::{Rewriter, rewrite};
use std::collections::HashMap;
use ufo_ir::geometry::Window;
use ufo_ir::linear::{Algorithm, Linear, winograd};
use ufo_ir::program::{Node, Op, Program, Purpose, Saturation, Scale, Sharing, Value};

pub fn plain(quantized: &Program) -> Program {
    rewrite(quantized, |rewriter, mut node| match node.op.clone() {
        Op::Linear(linear @ Linear { algorithm: Algorithm::Winograd { pads }, .. }) => {
            staged_winograd(rewriter, &node, linear, pads)
        }
        Op::Requantize { shift, to, .. } => staged_requantization(rewriter, &node, shift, to),
        Op::Linear(_)
        | Op::SumPool { .. }
        | Op::Multiply
        | Op::MatMul(_)
        | Op::Tag
        | Op::Add
        | Op::Blend(_) => {
            let purpose = if node.op == Op::Add { Purpose::Align } else { Purpose::Accumulate };
            // A square stays one, so that its range does not change.
            let mut extended = HashMap::new();
            let once = |&operand| {
                *extended.entry(operand).or_insert_with(|| extend(rewriter, operand, purpose, &node))
            };
            node.operands = node.operands.iter().map(once).collect();
            rewriter.push(node)
        }
        Op::ScaleBy { .. } => {
            node.operands[0] = extend(rewriter, node.operands[0], Purpose::Accumulate, &node);
            rewriter.push(node)
        }
        // These need no wider ring than their operands have.
        Op::Input
        | Op::Feed { .. }
        | Op::OneHot
        | Op::Reveal
        | Op::RevealLabel { .. }
        | Op::Layout(_)
        | Op::Concat
        | Op::Offset(_)
        | Op::Bias(_)
        | Op::Lookup(_)
        | Op::PublicLookup(_)
        | Op::SmoothRelu(_)
        | Op::Cap(_)
        | Op::MaxPool(_)
        | Op::BreakTies { .. }
        | Op::Interpolate(_)
        | Op::Logarithm { .. } => rewriter.push(node),
        // These are lowered already.
        Op::WinogradIn { .. }
        | Op::WinogradOut
        | Op::Extend { .. }
        | Op::Truncate { .. }
        | Op::TruncateReduce { .. }
        | Op::Relu
        | Op::Clamp { .. }
        | Op::Lift
        | Op::Mask => rewriter.push(node),
    })
}

fn extend(rewriter: &mut Rewriter, value: Value, purpose: Purpose, user: &Node) -> Value {
    let mut source = &rewriter.program[value];
    while let Op::Layout(_) = source.op {
        source = rewriter.program.operand(source);
    }
    // The client holds the input in the clear, and so in every ring.
    if matches!(source.op, Op::Input | Op::Feed { .. } | Op::OneHot) {
        return value;
    }
    let template = Node { origin: user.origin.clone(), ..rewriter.program[value].clone() };
    rewriter.unary(Op::Extend { purpose, known_msb: false }, value, &template)
}

fn staged_winograd(rewriter: &mut Rewriter, node: &Node, linear: Linear, pads: [usize; 4]) -> Value {
    let input = rewriter.program.operand(node).clone();
    let features = Node {
        shape: winograd::tiled(linear.algorithm.window().output(input.shape, input.shape.channels)),
        scale: input.scale,
        ..node.clone()
    };
    let algorithm = Algorithm::Direct { window: Window::POINT, groups: winograd::POSITIONS };
    let stages = [
        (Op::WinogradIn { pads }, features),
        (
            Op::Linear(Linear { algorithm, ..linear }),
            Node { shape: winograd::tiled(node.shape), ..node.clone() },
        ),
        (Op::WinogradOut, node.clone()),
    ];
    stages.into_iter().fold(node.operands[0], |value, (op, template)| {
        let extended = extend(rewriter, value, Purpose::Accumulate, node);
        rewriter.unary(op, extended, &template)
    })
}

fn staged_requantization(rewriter: &mut Rewriter, node: &Node, shift: u32, to: Saturation) -> Value {
    let mut value = node.operands[0];
    let additive = Node { sharing: Sharing::Additive, ..node.clone() };
    if !to.signed && rewriter.program[value].range.low < 0 {
        let scale = match node.scale {
            Scale::Secret { table, .. } => Scale::Secret { table, shift },
            Scale::Public(scale) => Scale::Public(scale / (1u64 << shift) as f32),
        };
        value = rewriter.unary(Op::Relu, value, &Node { scale, ..additive.clone() });
    }
    if shift > 0 {
        value = rewriter.unary(Op::Truncate { shift, known_msb: false }, value, &additive);
    }
    // A clamp goes only where the range proves it idle.
    if node.sharing == Sharing::Xor || !to.range().contains(rewriter.program[value].range) {
        value = rewriter.unary(Op::Clamp { to, known_msb: false }, value, node);
    }
    value
}
