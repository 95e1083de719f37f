//! A secure argmax, so that the client learns the class, the best few or the mask alone.

use crate::backend::ranking::{self, Sink};
use crate::backend::rewrite::{Rewriter, rewrite};
use ufo_ir::format::{OutputFormat, Tail};
use ufo_ir::geometry::{Layout, Shape};
use ufo_ir::program::{Node, Op, Program, Value};
use ufo_ir::range::Range;

/// Keeps one output for each of `formats`. Where that holds indices, or with `label`, it opens only those.
pub fn reveal(program: &Program, formats: &[OutputFormat], label: bool) -> Program {
    let mut formats = formats.iter();
    rewrite(program, |rewriter, node| {
        if node.op != Op::Reveal {
            return rewriter.push(node);
        }
        match formats.next().map(|format| format.tail) {
            None => node.operands[0],
            Some(Tail::ArgMax { size, .. }) => tournament(rewriter, size, 1, node),
            Some(Tail::TopK { size, count }) => tournament(rewriter, size, count, node),
            Some(_) if label => tournament(rewriter, node.shape.volume(), 1, node),
            Some(_) => rewriter.push(node),
        }
    })
}

/// Each score carries its index in its low bits, and only those bits of each row's `count` winners are opened.
fn tournament(rewriter: &mut Rewriter, classes: usize, count: usize, output: Node) -> Value {
    let (scores, shape) = (output.operands[0], Shape::new(1, output.shape.volume() / classes, classes));
    let sink = &mut Before { rewriter, output };
    let rows = sink.append(Op::Layout(Layout::Reshape), &[scores], shape);
    let tagged = sink.append(Op::Tag, &[rows], shape);
    let winners = ranking::descending(sink, tagged, count);
    sink.append(Op::RevealLabel { classes }, &[winners], Shape { width: count, ..shape })
}

/// Appends the nodes that lead to one output.
struct Before<'a, 'b> {
    rewriter: &'a mut Rewriter<'b>,
    output: Node,
}

impl Sink for Before<'_, '_> {
    fn node(&self, value: Value) -> &Node {
        &self.rewriter.program[value]
    }

    fn append(&mut self, op: Op, operands: &[Value], shape: Shape) -> Value {
        // Only a sum's range is not derived.
        let ranges = operands.iter().map(|&operand| self.node(operand).range);
        let range = ranges.fold(Range::default(), |sum, term| Range {
            low: sum.low.saturating_add(term.low),
            high: sum.high.saturating_add(term.high),
        });
        self.rewriter.push(Node { op, operands: operands.to_vec(), shape, range, ..self.output.clone() })
    }
}
