//! A projection shortcut is part of its block's last convolution.

use crate::harness::{Folder, compile, error_on, securely, widths};
use crate::support::{INPUT, Model};
use ufo_ir::program::Op;
use ufoc::{Backend, Compiled, Options};

/// How a residual block is built.
#[derive(Clone, Copy, Debug)]
struct Block {
    stride: i64,
    kernel: i64,
    dilation: i64,
    pads: [i64; 4],
    is_shortcut_first: bool,
}

const BASIC: Block = Block { stride: 2, kernel: 3, dilation: 1, pads: [1; 4], is_shortcut_first: false };

/// With the shortcut's own result.
fn network(Block { stride, kernel, dilation, pads, is_shortcut_first }: Block) -> (Model, String) {
    let mut model = Model::new(&[1, 2, 23, 21]);
    let x = model.conv(INPUT, &[6, 2, 1, 1]).add();
    let x = model.op("Relu", &[&x]);
    let project = |model: &mut Model| model.conv(&x, &[16, 6, 1, 1]).ints("strides", &[stride; 2]).add();
    let early = is_shortcut_first.then(|| project(&mut model));
    let y = model.conv(&x, &[4, 6, 3, 3]).ints("pads", &[1; 4]).ints("strides", &[stride; 2]).add();
    let y = model.op("Relu", &[&y]);
    let y =
        model.conv(&y, &[16, 4, kernel, kernel]).ints("pads", &pads).ints("dilations", &[dilation; 2]).add();
    let shortcut = early.unwrap_or_else(|| project(&mut model));
    let sum = model.op("Add", &[&y, &shortcut]);
    let sum = model.op("Relu", &[&sum]);
    let last = model.conv(&sum, &[2, 16, 1, 1]).add();
    model.output(&last);
    (model, shortcut)
}

/// Checks the answers, and says whether the shortcut was joined.
fn is_joined(model: &mut Model, options: Options) -> bool {
    let (compiled, inputs): (Compiled, _) = (compile(model, options), model.random_inputs(4));
    let error = error_on(model, &compiled, &inputs);
    assert!(error < 2.5, "{error}% off for\n{}", compiled.plan.program);
    securely(&compiled.plan, &compiled.weights, &inputs[..1]);
    compiled.plan.program.nodes.iter().any(|node| node.op == Op::Concat && node.shape.channels == 4 + 6)
}

#[test]
fn it_is_joined_at_the_tap_that_reads_the_results_own_position() {
    for block in [
        BASIC,
        Block { is_shortcut_first: true, pads: [0, 2, 2, 0], ..BASIC },
        Block { stride: 1, kernel: 1, pads: [0; 4], ..BASIC },
        Block { dilation: 2, pads: [2; 4], ..BASIC },
    ] {
        assert!(is_joined(&mut network(block).0, widths(9, 9)), "{block:?}");
    }
}

#[test]
fn it_stays_apart_without_such_a_tap_with_another_reader_and_on_ot() {
    assert!(!is_joined(&mut network(Block { kernel: 2, dilation: 2, ..BASIC }).0, widths(9, 9)));
    let (mut model, shortcut) = network(BASIC);
    let mut on_ot = widths(9, 9);
    on_ot.linear = Backend::Ot;
    assert!(!is_joined(&mut model, on_ot));
    assert!(!is_joined(model.output(&shortcut), widths(9, 9)));
}

#[test]
fn a_search_reads_the_blocks_input_at_one_width_and_eval_follows_either_plan() {
    let (folder, (mut model, _)) = (Folder::new(), network(BASIC));
    let rows = model.random_inputs(120);
    folder.save_model(&model, &rows);
    for (flags, activations) in [("--max-drop 4 --range-flag off", 3), ("--linear ot --act-bits 9", 4)] {
        folder.succeed(&format!("ufoc model.onnx --calib x.npy {flags}"));
        let printed = folder.succeed("ufoc eval plan.bin --model model.onnx --data x.npy");
        assert_eq!(printed.lines().filter(|line| line.starts_with('%')).count(), activations, "{printed}");
    }
}
