//! A secure argmax, so that the client learns the class or the mask alone.

use crate::backend::rewrite::{Rewriter, rewrite};
use ufo_ir::format::{OutputFormat, Tail};
use ufo_ir::geometry::{Layout, Shape, Window};
use ufo_ir::program::{Node, Op, Program, Value};

/// Keeps one output for each of `formats`. Where that holds indices, or with `label`, it opens only those.
pub fn reveal(program: &Program, formats: &[OutputFormat], label: bool) -> Program {
    let mut formats = formats.iter();
    rewrite(program, |rewriter, node| {
        if node.op != Op::Reveal {
            return rewriter.push(node);
        }
        match formats.next().map(|format| format.tail) {
            None => node.operands[0],
            Some(Tail::ArgMax { size, .. }) => tournament(rewriter, size, node),
            Some(_) if label => tournament(rewriter, node.shape.volume(), node),
            Some(_) => rewriter.push(node),
        }
    })
}

/// Each score carries its index in its low bits, and only those bits of each row's winner are opened.
fn tournament(rewriter: &mut Rewriter, classes: usize, mut node: Node) -> Value {
    node.shape = Shape::new(1, node.shape.volume() / classes, classes);
    let rows = rewriter.unary(Op::Layout(Layout::Reshape), node.operands[0], &node);
    let mut value = rewriter.unary(Op::Tag, rows, &node);
    while node.shape.width > 1 {
        node.shape = Window::PAIRS.output(node.shape, 1);
        value = rewriter.unary(Op::MaxPool(Window::PAIRS), value, &node);
    }
    rewriter.unary(Op::RevealLabel { classes }, value, &node)
}
