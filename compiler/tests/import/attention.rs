//! A Transformer comes out as the same few ops however it is spelled.

use crate::support::{INPUT, Model};
use crate::transformer::{Product, Style, Transformer};
use crate::{assert_refused, checked, evaluate, import, is_close, ops};
use ufoc::frontend::float::{Graph, Op};

const SIZES: [i64; 3] = [6, 2, 4];
const ATTENTION: &str = "conv conv conv inner products exponentials weighted mean conv add";
const FEED_FORWARD: &str = "conv curve conv add";

fn encoder(style: Style, layers: usize) -> Graph {
    let mut transformer = Transformer::new(style, SIZES, 0);
    let stream = transformer.encode(layers);
    checked(transformer.model.output(&stream))
}

#[test]
fn every_spelling_gives_the_same_ops() {
    let plain = Style::default();
    let styles = [
        plain,
        Style { spells_norms: true, gelu_by_tanh: true, ..plain },
        Style { keeps_mean: true, product: Product::Einsum, ..plain },
        Style { fuses_projections: true, scales_apart: true, ..plain },
        Style { product: Product::Broadcast, ..plain },
    ];
    let layer = format!("{ATTENTION} normalize scale {FEED_FORWARD} normalize scale");
    for style in styles {
        assert_eq!(ops(&encoder(style, 2)), format!("transpose conv shift {layer} {layer} transpose"));
    }
}

#[test]
fn a_gain_stays_only_for_the_residual_sum() {
    let graph = encoder(Style::default(), 1);
    let norm = graph.nodes.iter().position(|node| matches!(node.op, Op::Normalize { .. })).unwrap();
    let consumers = graph.consumers();
    let &[gain, layer] = &consumers[norm][..] else { panic!("{}", ops(&graph)) };
    assert!(graph.product(gain).is_none() && graph.product(layer).is_some());
    assert!(matches!(consumers[gain][..], [sum] if matches!(graph.nodes[sum].op, Op::Add)));

    let graph = encoder(Style { norms_first: true, ..Style::default() }, 1);
    assert_eq!(
        ops(&graph),
        format!("transpose conv shift normalize {ATTENTION} normalize {FEED_FORWARD} transpose")
    );
}

#[test]
fn layers_share_the_feeds_of_their_masks() {
    let style = Style { is_causal: true, has_padding: true, ..Style::default() };
    assert_eq!([1, 3].map(|layers| encoder(style, layers).feeds().count()), [3, 3]);
}

#[test]
fn the_last_layer_computes_only_the_token_that_is_read() {
    let mut transformer = Transformer::new(Style { has_padding: true, ..Style::default() }, SIZES, 0);
    let stream = transformer.encode(2);
    let scores = transformer.classify(&stream, &[-1]);
    let graph = checked(transformer.model.output(&scores));
    let layers = (0..graph.nodes.len()).filter(|&node| graph.product(node).is_some());
    let tokens = Vec::from_iter(layers.map(|node| graph.nodes[node].shape.area()));
    assert_eq!(tokens, [6, 6, 6, 6, 6, 6, 6, 1, 6, 6, 1, 1, 1, 1]);
    let softmaxes = graph.nodes.iter().filter(|node| matches!(node.op, Op::Exponentials));
    assert_eq!(Vec::from_iter(softmaxes.map(|node| node.shape.to_string())), ["2x6x6", "2x1x6"]);
}

/// Averages the values 1, 2 and 4 under equal scores, a causal mask of `future` and padding of `padding`.
fn masked_means(future: f32, padding: f32, is_real: [f32; 3]) -> Vec<f32> {
    let mut model = Model::new(&[1, 3, 2]);
    let flags = model.input("mask", &[1, 3]);
    let keys = model.with_constant("MatMul", INPUT, &[2, 2], &[0.0, 0.0, 2.0, 3.0]);
    let values = model.with_constant("MatMul", INPUT, &[2, 1], &[1.0, 0.5]);
    let scores = model.node("Einsum", &[&keys, &keys]).text("equation", "bik,bjk->bij").add();
    let causal = [0.0, future, future, 0.0, 0.0, future, 0.0, 0.0, 0.0];
    let scores = model.with_constant("Add", &scores, &[3, 3], &causal);
    let (flags, [zero, fill]) =
        (model.with_constant("Greater", &flags, &[], &[0.0]), [0.0, padding].map(|x| model.scalar(x)));
    let mask = model.op("Where", &[&flags, &zero, &fill]);
    let scores = model.op("Add", &[&scores, &mask]);
    let shares = model.op("Softmax", &[&scores]);
    let is_undefined = model.op("IsNaN", &[&shares]);
    let weights = model.op("Where", &[&is_undefined, &zero, &shares]);
    let means = model.op("MatMul", &[&weights, &values]);
    let graph = import(model.output(&means));
    assert!(ops(&graph).ends_with("exponentials weighted mean"), "{}", ops(&graph));
    evaluate(&graph, &[&[1.0, 0.0, 2.0, 0.0, 4.0, 0.0][..], &is_real].concat()).remove(0)
}

#[test]
fn a_row_with_no_key_gets_what_floats_would_give() {
    const NEVER: f32 = f32::NEG_INFINITY;
    let cases = [
        (NEVER, NEVER, [0.0, 0.0, 4.0]),
        (NEVER, f32::MIN, [1.0, 1.5, 4.0]),
        (f32::MIN, -1e4, [1.0, 1.5, 4.0]),
        // The one real token is lowered as much as the padding that the causal mask allows.
        (f32::MIN, f32::MIN, [2.5, 7.0 / 3.0, 4.0]),
        (-1e4, NEVER, [4.0, 4.0, 4.0]),
    ];
    for (future, padding, expected) in cases {
        let means = masked_means(future, padding, [0.0, 0.0, 1.0]);
        assert!(is_close(&means, &expected), "{future} {padding}: {means:?}");
        assert!(is_close(&masked_means(future, padding, [1.0, 1.0, 0.0]), &[1.0, 1.5, 1.5]));
    }
}

#[test]
fn a_mask_may_reach_the_scores_through_a_learnt_bias() {
    let mut model = Model::new(&[1, 3, 4]);
    let (flags, bias) = (model.input("mask", &[1, 4]), model.uniform(&[1, 3, 4], -1.0..1.0));
    let (flags, fill) = (model.with_constant("Greater", &flags, &[], &[0.0]), model.scalar(f32::MIN));
    let (masked, weights) = (model.op("Where", &[&flags, &bias, &fill]), model.weights(&[4, 4], 4));
    let scores = model.op("MatMul", &[INPUT, &weights]);
    let scores = model.op("Add", &[&scores, &masked]);
    let shares = model.op("Softmax", &[&scores]);
    let sums = model.op("MatMul", &[&shares, &weights]);
    let graph = checked(model.output(&sums));
    assert!(graph.client.unwrap().published.iter().all(|(_, constant)| !constant.contains(&bias)));
}

/// Two secret tensors of these shapes, from one input.
fn secrets(shapes: [&[i64]; 2]) -> (Model, [String; 2]) {
    let mut model = Model::new(&[1, 5]);
    let tensors = shapes.map(|dims| {
        let (flat, dims) = (model.dense(INPUT, 5, dims.iter().product()), model.ints(dims));
        model.op("Reshape", &[&flat, &dims])
    });
    (model, tensors)
}

#[test]
fn products_broadcast_their_batch_axes() {
    let shapes: [[&[i64]; 2]; 5] = [
        [&[2, 3], &[3, 4]],
        [&[2, 1, 3, 4], &[3, 4, 2]],
        [&[3, 2, 4], &[1, 4, 2]],
        [&[4], &[2, 4, 3]],
        [&[2, 3, 4], &[4]],
    ];
    for shapes in shapes {
        let (mut model, [a, b]) = secrets(shapes);
        let [left, right] = shapes.map(|dims| model.uniform(dims, -1.0..1.0));
        let shares = model.node("Softmax", &[&a]).int("axis", -1).add();
        for factors in [[&a, &b], [&shares, &b], [&left, &b], [&a, &right]] {
            let product = model.op("MatMul", &factors.map(String::as_str));
            model.output(&product);
        }
        let ops = ops(&checked(&mut model));
        assert!(
            ops.contains("inner products") && ops.contains("weighted mean") && !ops.contains("mul"),
            "{ops}"
        );
    }
}

#[test]
fn a_softmax_along_another_axis_is_an_ordinary_factor() {
    let (mut model, [a, b]) = secrets([&[3, 3], &[3, 3]]);
    let shares = model.node("Softmax", &[&a]).int("axis", 0).add();
    let product = model.op("MatMul", &[&shares, &b]);
    assert!(!ops(&checked(model.output(&product))).contains("weighted mean"));
}

#[test]
fn einsum_multiplies_two_tensors() {
    let cases: [(&str, [&[i64]; 2]); 5] = [
        ("ij,jk", [&[2, 3], &[3, 4]]),
        ("...a, ...a -> ...", [&[2, 3, 4], &[2, 3, 4]]),
        ("abc,cde->adbe", [&[1, 3, 4], &[4, 2, 3]]),
        ("hid,hde->ie", [&[2, 3, 4], &[2, 4, 5]]),
        ("i,j->ji", [&[3], &[4]]),
    ];
    for (equation, shapes) in cases {
        let (mut model, [a, b]) = secrets(shapes);
        for factor in [model.uniform(shapes[1], -1.0..1.0), b] {
            let product = model.node("Einsum", &[&a, &factor]).text("equation", equation).add();
            model.output(&product);
        }
        checked(&mut model);
    }
    for (equation, cause) in
        [("ii,ij->j", "diagonal"), ("ijk,ij->k", "does not fit"), ("ij->ji", "two tensors")]
    {
        let (mut model, [a, b]) = secrets([&[3, 3], &[3, 3]]);
        let product = model.node("Einsum", &[&a, &b]).text("equation", equation).add();
        assert_refused(model.output(&product), &[equation, cause]);
    }
}

#[test]
fn a_class_token_and_positions_are_one_shift() {
    let mut model = Model::new(&[1, 3, 4, 4]);
    let (patches, dims) =
        (model.conv(INPUT, &[5, 3, 2, 2]).ints("strides", &[2, 2]).add(), model.ints(&[1, 5, 4]));
    let patches = model.op("Reshape", &[&patches, &dims]);
    let patches = model.node("Transpose", &[&patches]).ints("perm", &[0, 2, 1]).add();
    let [token, positions] = [1, 5].map(|count| model.uniform(&[1, count, 5], -1.0..1.0));
    let tokens = model.node("Concat", &[&token, &patches]).int("axis", 1).add();
    let tokens = model.op("Add", &[&tokens, &positions]);
    let graph = checked(model.output(&tokens));
    assert_eq!(ops(&graph), "conv select shift transpose");
    assert_eq!(graph.nodes[3].shape.channels, 5);
}

#[test]
fn position_embeddings_may_be_interpolated() {
    for (mode, excludes_outside, size) in
        [("linear", 0, 5), ("cubic", 0, 7), ("cubic", 0, 3), ("cubic", 1, 7)]
    {
        let mut model = Model::new(&[1, 2, size, size]);
        let (table, sizes) = (model.uniform(&[1, 2, 4, 5], -1.0..1.0), model.ints(&[1, 2, size, size]));
        let resize = model.node("Resize", &[&table, "", "", &sizes]).text("mode", mode);
        let positions = resize.int("exclude_outside", excludes_outside).add();
        let sum = model.op("Add", &[INPUT, &positions]);
        assert_eq!(ops(&checked(model.output(&sum))), "shift");
    }
}

#[test]
fn products_and_sums_of_weights_fold() {
    let mut model = Model::new(&[1, 3]);
    let [down, up] = [[2, 1], [1, 3]].map(|dims| model.uniform(&dims, -1.0..1.0));
    let (table, axes) = (model.op("MatMul", &[&down, &up]), model.ints(&[0]));
    let bias = model.op("ReduceSum", &[&table, &axes]);
    let sum = model.op("Add", &[INPUT, &bias]);
    let graph = checked(model.output(&sum));
    assert!(ops(&graph) == "scale" && graph.client.is_none());
}

#[test]
fn a_mean_picture_folds_into_a_dense_layer() {
    let mut model = Model::new(&[1, 2, 3, 3]);
    let mean = model.uniform(&[2, 3, 3], -1.0..1.0);
    let centred = model.op("Sub", &[INPUT, &mean]);
    let scores = model.two_layers(&centred, 18, 2);
    assert_eq!(ops(&checked(model.output(&scores))), "conv relu conv");
}
