//! `--reveal label`: a secure argmax, so that the client learns the class alone.

use crate::backend::rewrite::rewrite;
use ufo_ir::geometry::{Layout, Shape, Window};
use ufo_ir::program::{Op, Program};

/// Replaces the outputs by the index of the first one's largest element. Each score carries its
/// index in its low bits through a tournament, and only those bits of the winner are opened.
pub fn reveal_label(program: &Program) -> Program {
    let mut first = true;
    rewrite(program, |rewriter, mut node| {
        match node.op {
            Op::Reveal if std::mem::take(&mut first) => (),
            Op::Reveal => return node.operands[0],
            _ => return rewriter.push(node),
        }
        let classes = node.shape.volume();
        node.shape = Shape::new(1, 1, classes);
        let row = rewriter.unary(Op::Layout(Layout::Reshape), node.operands[0], &node);
        let mut value = rewriter.unary(Op::Tag, row, &node);
        while node.shape.width > 1 {
            node.shape = Window::PAIRS.output(node.shape, 1);
            value = rewriter.unary(Op::MaxPool(Window::PAIRS), value, &node);
        }
        rewriter.unary(Op::RevealLabel { classes }, value, &node)
    })
}
