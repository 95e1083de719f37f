//! Operators that stand for several others. tract runs the importer's own expansion of those, so here
//! they are held to their definitions.

use crate::support::{INPUT, Model};
use crate::{assert_refused, evaluate, import, is_close, ops};
use tract_onnx::pb::tensor_proto::DataType;

const ONNXRUNTIME: &str = "com.microsoft";
const TOKENS: usize = 4;
const WIDTH: usize = 8;
const NEVER: f32 = f32::NEG_INFINITY;

/// A model whose input has [`TOKENS`] rows of [`WIDTH`], and one such input.
fn sequence() -> (Model, Vec<f32>) {
    let mut model = Model::new(&[1, TOKENS as i64, WIDTH as i64]);
    model.opset = 23;
    let x = model.random_inputs(1).remove(0);
    (model, x)
}

/// A constant, and its values.
fn weights(model: &mut Model, dims: &[usize]) -> (String, Vec<f32>) {
    let dims = Vec::from_iter(dims.iter().map(|&size| size as i64));
    let values = model.draw(dims.iter().product(), -0.7..0.7);
    (model.floats(&dims, &values), values)
}

fn product(x: &[f32], matrix: &[f32], depth: usize) -> Vec<f32> {
    let columns = matrix.len() / depth;
    let sum = |row: &[f32], column: usize| (0..depth).map(|at| row[at] * matrix[at * columns + column]).sum();
    x.chunks(depth).flat_map(|row| (0..columns).map(move |column| sum(row, column))).collect()
}

fn plus(x: &[f32], terms: &[f32]) -> Vec<f32> {
    x.iter().zip(terms.iter().cycle()).map(|(a, b)| a + b).collect()
}

/// A secret projection of the input `x` to `width` features, and its values.
fn projection(model: &mut Model, x: &[f32], width: usize) -> (String, Vec<f32>) {
    let (name, matrix) = weights(model, &[WIDTH, width]);
    (model.op("MatMul", &[INPUT, &name]), product(x, &matrix, WIDTH))
}

/// Attention with heads of two features. `score` turns the product of a query and a key into their score.
fn attend([queries, keys, values]: [&[f32]; 3], score: impl Fn(f32, usize, usize) -> f32) -> Vec<f32> {
    let feature = |at: usize| {
        let (query, head, shared) = (at / WIDTH, at % WIDTH / 2, keys.len() / TOKENS);
        let start = |key: usize| key * shared + head * shared / WIDTH * 2;
        let product =
            |key| (0..2).map(|f| queries[query * WIDTH + head * 2 + f] * keys[start(key) + f]).sum();
        let powers = Vec::from_iter((0..TOKENS).map(|key| score(product(key), query, key).exp()));
        let sum: f32 = (0..TOKENS).map(|key| powers[key] * values[start(key) + at % 2]).sum();
        sum / powers.iter().sum::<f32>().max(f32::MIN_POSITIVE)
    };
    (0..TOKENS * WIDTH).map(feature).collect()
}

#[track_caller]
fn assert_gives(model: &mut Model, output: &str, input: &[f32], expected: &[f32]) -> String {
    let graph = import(model.output(output));
    let actual = evaluate(&graph, input).remove(0);
    assert!(is_close(&actual, expected), "{actual:?}\n{expected:?}");
    assert_eq!(
        ufoc::frontend::onnx::check(model.save().path(), &Default::default(), &graph, input).unwrap(),
        None
    );
    ops(&graph)
}

#[test]
fn attention_takes_grouped_queries_and_masks() {
    let (mut model, x) = sequence();
    let [(q, queries), (k, keys), (v, values)] = [8, 4, 4].map(|width| projection(&mut model, &x, width));
    let mask = model.input("mask", &[1, TOKENS as i64]);
    let mask = model.node("Cast", &[&mask]).int("to", DataType::Bool as i64).add();
    let node = model.node("Attention", &[&q, &k, &v, &mask]).int("q_num_heads", 4).int("kv_num_heads", 2);
    let y = node.int("is_causal", 1).float("scale", 0.9).float("softcap", 1.5).add();
    let flags = [0.0, 1.0, 0.0, 1.0];
    let score = |product: f32, query, key: usize| match key <= query && flags[key] == 1.0 {
        true => 1.5 * (0.9 * product / 1.5).tanh(),
        false => NEVER,
    };
    let expected = attend([&queries, &keys, &values], score);
    assert_eq!(expected[..WIDTH], [0.0; WIDTH]);
    assert!(assert_gives(&mut model, &y, &[&x[..], &flags].concat(), &expected).contains("weighted mean"));
}

#[test]
fn attention_takes_heads_a_bias_and_a_window() {
    let (mut model, x) = sequence();
    let [(q, queries), (k, keys), (v, values)] = [WIDTH; 3].map(|width| projection(&mut model, &x, width));
    let dims = model.ints(&[1, TOKENS as i64, 4, 2]);
    let [q, k, v] = [q, k, v].map(|part| {
        let apart = model.op("Reshape", &[&part, &dims]);
        model.node("Transpose", &[&apart]).ints("perm", &[0, 2, 1, 3]).add()
    });
    let (mask, bias) = weights(&mut model, &[TOKENS, TOKENS]);
    let y = model.node("Attention", &[&q, &k, &v, &mask]).int("left_window_size", 1).add();
    let y = model.node("Transpose", &[&y]).ints("perm", &[0, 2, 1, 3]).add();
    let score = |product: f32, query: usize, key: usize| match query <= key + 1 {
        true => product / 2f32.sqrt() + bias[query * TOKENS + key],
        false => NEVER,
    };
    assert_gives(&mut model, &y, &x, &attend([&queries, &keys, &values], score));
}

#[test]
fn onnxruntimes_attention_takes_lengths_bounds_or_flags() {
    let masks: [(&[i64], &[f32], _); 3] =
        [(&[1], &[3.0], 0..3), (&[2], &[3.0, 1.0], 1..3), (&[1, 4], &[0.0, 0.0, 1.0, 1.0], 2..4)];
    for (dims, mask, kept) in masks {
        let (mut model, x) = sequence();
        let [(w, matrix), (b, bias)] =
            [&[WIDTH, 3 * WIDTH][..], &[3 * WIDTH]].map(|dims| weights(&mut model, dims));
        let given = model.input("mask", dims);
        let y =
            model.node("Attention", &[INPUT, &w, &b, &given]).domain(ONNXRUNTIME).int("num_heads", 4).add();
        let all = plus(&product(&x, &matrix, WIDTH), &bias);
        let parts =
            [0, 1, 2].map(|nth| Vec::from_iter(all.chunks(WIDTH).skip(nth).step_by(3).flatten().copied()));
        let score = |product: f32, _, key| if kept.contains(&key) { product / 2f32.sqrt() } else { NEVER };
        let expected = attend(parts.each_ref().map(Vec::as_slice), score);
        let ops = assert_gives(&mut model, &y, &[&x, mask].concat(), &expected);
        assert!(
            ops.ends_with("conv conv conv inner products feed exponentials weighted mean transpose"),
            "{ops}"
        );
    }
}

#[test]
fn multi_head_attention_adds_its_bias() {
    let (mut model, x) = sequence();
    let ([q, k, v], (b, bias)) =
        ([WIDTH; 3].map(|width| projection(&mut model, &x, width)), weights(&mut model, &[24]));
    let node = model.node("MultiHeadAttention", &[&q.0, &k.0, &v.0, &b]).domain(ONNXRUNTIME);
    let y = node.int("num_heads", 4).int("unidirectional", 1).float("scale", 0.4).add();
    let parts = [(q, 0), (k, 8), (v, 16)].map(|((_, part), start)| plus(&part, &bias[start..][..WIDTH]));
    let score = |product: f32, query, key| if key <= query { 0.4 * product } else { NEVER };
    assert_gives(&mut model, &y, &x, &attend(parts.each_ref().map(Vec::as_slice), score));
}

fn normalized(x: &[f32], gain: &[f32], is_centred: bool) -> Vec<f32> {
    let row = |row: &[f32]| {
        let mean = if is_centred { row.iter().sum::<f32>() / WIDTH as f32 } else { 0.0 };
        let variance = row.iter().map(|x| (x - mean).powi(2)).sum::<f32>() / WIDTH as f32;
        Vec::from_iter(row.iter().zip(gain).map(|(x, gain)| gain * (x - mean) / (variance + 0.1).sqrt()))
    };
    x.chunks(WIDTH).flat_map(row).collect()
}

#[test]
fn skip_norms_add_before_they_normalize() {
    for is_centred in [true, false] {
        let (mut model, x) = sequence();
        let (h, hidden) = projection(&mut model, &x, WIDTH);
        let [(g, gain), (s, shift), (b, bias)] = [(); 3].map(|()| weights(&mut model, &[WIDTH]));
        let normal = normalized(&plus(&plus(&hidden, &bias), &x), &gain, is_centred);
        let (node, expected) = match is_centred {
            true => (model.node("SkipLayerNormalization", &[&h, INPUT, &g, &s, &b]), plus(&normal, &shift)),
            false => (model.node("SkipSimplifiedLayerNormalization", &[&h, INPUT, &g, &b]), normal),
        };
        let y = node.domain(ONNXRUNTIME).float("epsilon", 0.1).add();
        assert!(assert_gives(&mut model, &y, &x, &expected).ends_with("add normalize scale transpose"));
    }
}

#[test]
fn embeddings_of_words_segments_and_positions_are_summed() {
    let mut model = Model::new(&[1, 2]);
    model.set_input_type(DataType::Int32);
    let segments = model.input("segments", &[1, 2]);
    let segments = model.node("Cast", &[&segments]).int("to", DataType::Int32 as i64).add();
    let [words, places, kinds] = [5, 3, 2].map(|rows| weights(&mut model, &[rows, WIDTH]));
    let [(g, gain), (s, shift)] = [(); 2].map(|()| weights(&mut model, &[WIDTH]));
    let node =
        model.node("EmbedLayerNormalization", &[INPUT, &segments, &words.0, &places.0, &kinds.0, &g, &s]);
    let y = node.domain(ONNXRUNTIME).float("epsilon", 0.1).add();
    let rows = |table: &[f32], ids: [usize; 2]| ids.map(|id| &table[id * WIDTH..][..WIDTH]).concat();
    let sum = plus(&plus(&rows(&words.1, [4, 2]), &rows(&kinds.1, [1, 0])), &rows(&places.1, [0, 1]));
    assert_gives(&mut model, &y, &[4.0, 2.0, 1.0, 0.0], &plus(&normalized(&sum, &gain, true), &shift));
}

#[test]
fn fused_activations_are_one_curve() {
    // Each at 1, where a bias of one half has brought it.
    for (op_type, expected) in [("BiasGelu", 0.841_345), ("FastGelu", 0.841_192), ("QuickGelu", 0.845_796)] {
        let mut model = Model::new(&[1, 2]);
        let (x, bias) =
            (model.with_constant("MatMul", INPUT, &[2, 1], &[0.25, 0.125]), model.floats(&[1], &[0.5]));
        let (inputs, input) =
            if op_type == "QuickGelu" { (vec![&*x], [2.0, 4.0]) } else { (vec![&*x, &bias], [1.0, 2.0]) };
        let y = model.node(op_type, &inputs).domain(ONNXRUNTIME).add();
        assert_eq!(assert_gives(&mut model, &y, &input, &[expected]), "conv curve");
        assert!((evaluate(&import(&model), &input)[0][0] - expected).abs() < 1e-5);
    }
}

#[test]
fn a_fused_product_transposes_and_scales() {
    let (mut model, x) = sequence();
    let [(a, left), (b, right)] = [3, 3].map(|width| projection(&mut model, &x, width));
    let y =
        model.node("FusedMatMul", &[&a, &b]).domain(ONNXRUNTIME).int("transB", 1).float("alpha", 0.5).add();
    let halved = |a: &[f32], b: &[f32]| a.iter().zip(b).map(|(a, b)| 0.5 * a * b).sum();
    let expected = Vec::from_iter(left.chunks(3).flat_map(|a| right.chunks(3).map(move |b| halved(a, b))));
    assert_eq!(assert_gives(&mut model, &y, &x, &expected), "transpose conv conv inner products");
}

#[test]
fn rotary_embeddings_turn_pairs() {
    for (interleaved, pairs) in [(0, [[0, 2], [1, 3]]), (1, [[0, 1], [2, 3]])] {
        let (mut model, x) = sequence();
        let (h, mut expected) = projection(&mut model, &x, WIDTH);
        let [(c, cosines), (s, sines)] = [(); 2].map(|()| weights(&mut model, &[1, TOKENS, 2]));
        let node =
            model.node("RotaryEmbedding", &[&h, &c, &s]).int("num_heads", 1).int("interleaved", interleaved);
        let y = node.int("rotary_embedding_dim", 4).add();
        for (token, row) in expected.chunks_mut(WIDTH).enumerate() {
            for (angle, [a, b]) in (2 * token..).zip(pairs) {
                let (cos, sin) = (cosines[angle], sines[angle]);
                (row[a], row[b]) = (cos * row[a] - sin * row[b], sin * row[a] + cos * row[b]);
            }
        }
        assert_gives(&mut model, &y, &x, &expected);
    }
}

#[test]
fn gathers_take_coordinates_that_are_constant_or_the_clients() {
    let table = [1.5, 2.5, 3.5, 4.5, 5.5, 7.5];
    let mut model = Model::new(&[1, 2, 2]);
    model.set_input_type(DataType::Int64);
    let data = model.floats(&[1, 2, 3], &table);
    let y = model.node("GatherElements", &[&data, INPUT]).int("axis", 2).add();
    assert_gives(&mut model, &y, &[2.0, 0.0, -1.0, 1.0], &[3.5, 1.5, 7.5, 5.5]);

    let mut model = Model::new(&[1, 2, 3]);
    let (indices, dims) = (model.ints(&[1, -1, 0, 1]), model.ints(&[1, 2, 2]));
    let indices = model.op("Reshape", &[&indices, &dims]);
    let y = model.node("GatherND", &[INPUT, &indices]).int("batch_dims", 1).add();
    assert_gives(&mut model, &y, &table, &[7.5, 2.5]);
}

#[test]
fn a_table_of_one_number_needs_no_lookup() {
    let mut model = Model::new(&[1, 2]);
    model.set_input_type(DataType::Int64);
    let [words, kinds] = [[1.5, 2.5, 4.5], [0.0; 3]].map(|table| model.floats(&[3, 1], &table));
    let [words, kinds] = [words, kinds].map(|table| model.op("Gather", &[&table, INPUT]));
    let y = model.op("Add", &[&words, &kinds]);
    assert_eq!(assert_gives(&mut model, &y, &[2.0, 0.0], &[4.5, 1.5]), "feed embedding");
}

#[test]
fn a_mask_stays_one_when_it_is_assigned_to_a_slice() {
    let mut model = Model::new(&[1, 2]);
    let (flags, [zero, never]) =
        (model.with_constant("Greater", INPUT, &[], &[0.0]), [0.0, f32::MIN].map(|x| model.scalar(x)));
    let (padding, blank) = (model.op("Where", &[&flags, &zero, &never]), model.floats(&[1, 3], &[0.0; 3]));
    let (indices, dims) = (model.ints(&[0, -1, 0, 0]), model.ints(&[1, 2, 2]));
    let indices = model.op("Reshape", &[&indices, &dims]);
    let mask = model.op("ScatterND", &[&blank, &indices, &padding]);
    let scores = model.with_constant("MatMul", INPUT, &[2, 3], &[2.0, 2.0, 2.0, 1.0, 1.0, 5.0]);
    let scores = model.op("Add", &[&scores, &mask]);
    let shares = model.op("Softmax", &[&scores]);
    let y = model.with_constant("MatMul", &shares, &[3, 1], &[1.0, 2.0, 8.0]);
    assert!(assert_gives(&mut model, &y, &[-1.0, 1.0], &[1.5]).contains("feed feed exponentials"));
}

#[test]
fn caches_and_unknown_settings_are_refused_by_name() {
    let refused = |cause: &str, build: &dyn Fn(&mut Model) -> String| {
        let (mut model, _) = sequence();
        let y = build(&mut model);
        assert_refused(model.output(&y), &["Attention", cause]);
    };
    refused("past_key", &|model| model.op("Attention", &[INPUT, INPUT, INPUT, "", INPUT, INPUT]));
    refused("q_num_heads", &|model| model.op("Attention", &[INPUT; 3]));
    refused("3 heads do not divide 8", &|model| {
        model.node("Attention", &[INPUT; 3]).int("q_num_heads", 3).add()
    });
    refused("do_rotary", &|model| {
        model.node("Attention", &[INPUT; 3]).domain(ONNXRUNTIME).int("do_rotary", 1).add()
    });
    refused("packed", &|model| model.node("MultiHeadAttention", &[INPUT]).domain(ONNXRUNTIME).add());
    refused("\"window\"", &|model| {
        let node = model.node("MultiHeadAttention", &[INPUT; 3]).domain(ONNXRUNTIME);
        node.int("num_heads", 2).int("window", 2).add()
    });
}
