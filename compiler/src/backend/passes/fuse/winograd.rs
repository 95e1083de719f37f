//! Joins the two transforms and the product between them, once no extension parts them.
//!
//! As one op, the client masks the tensor instead of its four times larger transform, and the
//! range is that of the whole tile map instead of the product of three bounds.

use crate::backend::rewrite::rewrite;
use ufo_ir::geometry::Window;
use ufo_ir::linear::{Algorithm, Linear, winograd};
use ufo_ir::program::{Op, Program};

pub fn merge(program: &Program) -> Program {
    const PER_POSITION: Algorithm = Algorithm::Direct { window: Window::POINT, groups: winograd::POSITIONS };
    rewrite(program, |rewriter, node| {
        if node.op == Op::WinogradOut
            && let product = rewriter.program.operand(&node)
            && let Op::Linear(linear @ Linear { algorithm: PER_POSITION, .. }) = &product.op
            && let transform = rewriter.program.operand(product)
            && let Op::WinogradIn { pads } = transform.op
        {
            let whole = Op::Linear(Linear { algorithm: Algorithm::Winograd { pads }, ..linear.clone() });
            return rewriter.unary(whole, transform.operands[0], &node);
        }
        rewriter.push(node)
    })
}
