//! Gives every value the narrowest ring that serves its users.
//!
//! Only values that feed a non-linear op must fit their ring. That demand flows back through the
//! linear ops before them, to the conversion that makes their operands, so the stages in between
//! may wrap freely. The verifier checks the outcome on its own.

use anyhow::{Result, ensure};
use ufo_ir::program::{Op, Program, Sharing};
use ufo_ir::range::{MAX_RING, index_bits};

pub fn assign(program: &mut Program) -> Result<()> {
    let mut demands = vec![1; program.nodes.len()];
    for index in (0..program.nodes.len()).rev() {
        let node = &program.nodes[index];
        let ring = match node.op {
            _ if node.sharing == Sharing::Xor => node.exact_bits(),
            Op::Reveal => program.operand(node).exact_bits(),
            Op::RevealLabel { classes } => index_bits(classes),
            Op::Truncate { .. } => demands[index].max(program.operand(node).exact_bits()),
            // These give their result in whatever ring their users ask for.
            Op::Input
            | Op::Feed { .. }
            | Op::OneHot
            | Op::Layout(_)
            | Op::Concat
            | Op::Add
            | Op::Offset(_)
            | Op::Bias(_)
            | Op::SumPool { .. }
            | Op::WinogradIn { .. }
            | Op::WinogradOut
            | Op::Tag
            | Op::Linear(_)
            | Op::Multiply
            | Op::MatMul(_)
            | Op::ScaleBy { .. }
            | Op::PublicLookup(_)
            | Op::SmoothRelu(_)
            | Op::Lookup(_)
            | Op::Extend { .. }
            | Op::TruncateReduce { .. }
            | Op::Relu
            | Op::Clamp { .. }
            | Op::Requantize { .. }
            | Op::Cap(_)
            | Op::MaxPool(_)
            | Op::Lift
            | Op::BreakTies { .. }
            | Op::Mask
            | Op::Blend(_)
            | Op::Interpolate(_)
            | Op::Logarithm { .. } => demands[index],
        };
        ensure!(
            ring <= MAX_RING,
            "{:?} needs a ring of {ring} bits, above the limit of {MAX_RING}; lower --weight-bits or --act-bits",
            node.origin
        );
        program.nodes[index].ring = ring;
        let node = &program.nodes[index];
        for &operand in &node.operands {
            demands[operand.index()] = demands[operand.index()].max(node.bits_read(&program[operand]));
        }
    }
    Ok(())
}
