//! Protocol fusion: first the paper's, on extensions and truncations, then ours, which leaves one
//! adder pass between two linear layers.

mod conversions;
mod masks;
mod requantize;
mod winograd;

use ufo_ir::program::Program;

pub fn run(program: &Program) -> Program {
    let steps = [
        conversions::split_truncations,
        conversions::drop_unneeded_extensions,
        requantize::merge,
        conversions::merge_extensions,
        winograd::merge,
        requantize::pass_bits_on,
        masks::share,
    ];
    steps.iter().fold(program.clone(), |program, step| step(&program))
}
