//! ONNX's `Attention` and `RotaryEmbedding`, and onnxruntime's two attention operators.

use super::{Results, dims, input, optional, refuse_inputs};
use crate::frontend::onnx::attribute::int;
use crate::frontend::onnx::call::Call;
use crate::frontend::onnx::constant::{allocatable_volume, sizes};
use crate::frontend::onnx::element::ElementType;
use crate::frontend::onnx::emit::Emitter;
use crate::frontend::onnx::value::Value;
use anyhow::{Context, Result, bail, ensure};
use tract_onnx::pb::tensor_proto::DataType;

const NO_CACHE: &str = "export one pass without a cache of keys and values";

/// A tensor of shape `[batch, head, token, feature]`.
struct Heads {
    name: String,
    dims: [usize; 4],
}

impl Heads {
    /// From a tensor of shape `[batch, token, head × feature]`.
    fn split(
        emitter: &mut Emitter,
        x: &str,
        [batch, tokens, width]: [usize; 3],
        heads: usize,
    ) -> Result<Self> {
        ensure!(width > 0 && width.is_multiple_of(heads), "{heads} heads do not divide {width} features");
        let apart = emitter.reshape(x, &[batch, tokens, heads, width / heads]);
        Ok(Self {
            name: emitter.transpose(&apart, &[0, 2, 1, 3]),
            dims: [batch, heads, tokens, width / heads],
        })
    }

    /// An input in either form. The attribute `count` has the number of heads.
    fn read(emitter: &mut Emitter, call: &Call, index: usize, count: &str) -> Result<Self> {
        if call.value(index)?.dims().len() == 3 {
            return Self::split(emitter, input(call, index)?, dims(call, index)?, head_count(call, count)?);
        }
        let dims = dims(call, index)?;
        ensure!(
            call.int(count)?.is_none_or(|heads| [0, dims[1] as i64].contains(&heads)),
            "its {count} does not fit the shape {dims:?}"
        );
        Ok(Self { name: input(call, index)?.into(), dims })
    }

    fn merged(&self, emitter: &mut Emitter) -> String {
        let ([batch, heads, tokens, features], x) = (self.dims, emitter.transpose(&self.name, &[0, 2, 1, 3]));
        emitter.reshape(&x, &[batch, tokens, heads * features])
    }

    /// With each head repeated for the `heads` of the queries that share it.
    fn shared_by(&self, emitter: &mut Emitter, heads: usize) -> Result<String> {
        let own = self.dims[1];
        ensure!(heads.is_multiple_of(own), "{heads} heads of queries cannot share {own} of keys and values");
        Ok(emitter.pick(&self.name, 1, (0..heads).map(|head| head / (heads / own))))
    }

    fn scores(&self, emitter: &mut Emitter, keys: &Self, scale: Option<f32>) -> Result<String> {
        let keys = keys.shared_by(emitter, self.dims[1])?;
        let keys = emitter.transpose(&keys, &[0, 1, 3, 2]);
        let products = emitter.op("MatMul", &[&self.name, &keys]);
        Ok(emitter.with_number("Mul", &products, scale.unwrap_or((self.dims[3] as f32).sqrt().recip())))
    }

    /// What these queries get from `values` under `weights`.
    fn attend(&self, emitter: &mut Emitter, weights: &str, values: &Self) -> Result<Self> {
        let ([batch, heads, tokens, _], shared) = (self.dims, values.shared_by(emitter, self.dims[1])?);
        Ok(Self {
            name: emitter.op("MatMul", &[weights, &shared]),
            dims: [batch, heads, tokens, values.dims[3]],
        })
    }
}

fn head_count(call: &Call, name: &str) -> Result<usize> {
    Ok(sizes(&[call.int(name)?.with_context(|| format!("it has no {name}"))?])?[0])
}

/// Leaves each query the keys within a `reach` before and after its own place. `None` sets no bound.
fn within(
    emitter: &mut Emitter,
    scores: String,
    tokens: [usize; 2],
    reach: [Option<usize>; 2],
) -> Result<String> {
    if reach == [None; 2] {
        return Ok(scores);
    }
    let is_seen = |at: usize| {
        let ([query, key], [before, after]) = ([at / tokens[1], at % tokens[1]], reach);
        before.is_none_or(|before| query <= key + before) && after.is_none_or(|after| key <= query + after)
    };
    let seen = Vec::from_iter((0..allocatable_volume(&tokens)?).map(|at| f32::from(is_seen(at))));
    let seen = emitter.floats(&tokens, &seen);
    let seen = emitter.cast(&seen, DataType::Bool);
    Ok(only_where(emitter, &seen, &scores))
}

fn only_where(emitter: &mut Emitter, kept: &str, scores: &str) -> String {
    let never = emitter.floats(&[], &[f32::NEG_INFINITY]);
    emitter.op("Where", &[kept, scores, &never])
}

fn softmax(emitter: &mut Emitter, scores: &str) -> String {
    emitter.with("Softmax", &[scores], vec![int("axis", 3)])
}

pub fn standard(emitter: &mut Emitter, call: &Call) -> Results {
    refuse_inputs(call, 4, &["past_key", "past_value", "nonpad_kv_seqlen"], NO_CACHE)?;
    // All floats are computed alike.
    call.without_effect(&["softmax_precision"]);
    let queries = Heads::read(emitter, call, 0, "q_num_heads")?;
    let keys = Heads::read(emitter, call, 1, "kv_num_heads")?;
    let values = Heads::read(emitter, call, 2, "kv_num_heads")?;
    let mut scores = queries.scores(emitter, &keys, call.float("scale")?)?;
    if let Some(cap) = call.float("softcap")?.filter(|&cap| cap > 0.0) {
        let small = emitter.with_number("Div", &scores, cap);
        let capped = emitter.op("Tanh", &[&small]);
        scores = emitter.with_number("Mul", &capped, cap);
    }
    if let Some(mask) = optional(call, 3) {
        let dims = call.value(3)?.dims();
        ensure!(
            dims.last() == Some(&keys.dims[2]),
            "its attn_mask of shape {dims:?} must have a column for each key"
        );
        scores = if is_boolean(call, 3) {
            only_where(emitter, mask, &scores)
        } else {
            emitter.op("Add", &[&scores, mask])
        };
    }
    let side = |name| {
        call.int(name)?.filter(|&size| size != -1).map(|size| anyhow::Ok(sizes(&[size])?[0])).transpose()
    };
    let [before, after] = [side("left_window_size")?, side("right_window_size")?];
    let after = if call.flag("is_causal", false)? { Some(0) } else { after };
    let scores = within(emitter, scores, [queries.dims[2], keys.dims[2]], [before, after])?;
    // A query that sees no key gets zeros.
    let (shares, zero) = (softmax(emitter, &scores), emitter.floats(&[], &[0.0]));
    let is_undefined = emitter.op("IsNaN", &[&shares]);
    let weights = emitter.op("Where", &[&is_undefined, &zero, &shares]);
    let result = queries.attend(emitter, &weights, &values)?;
    let result = if call.value(0)?.dims().len() == 3 { result.merged(emitter) } else { result.name };
    let shown = if call.int("qk_matmul_output_mode")? == Some(3) { weights } else { String::new() };
    Ok(vec![result, keys.name, values.name, shown])
}

fn is_boolean(call: &Call, index: usize) -> bool {
    match (call.clear(index), call.optional(index)) {
        (Some(clear), _) => clear.element_type == ElementType::BOOL,
        (None, Some(Value::Constant(constant))) => constant.element_type == ElementType::BOOL,
        (None, _) => call.operand(index).is_some_and(|operand| operand.is_decision),
    }
}

/// onnxruntime's `Attention`, which projects its input first.
pub fn with_projection(emitter: &mut Emitter, call: &Call) -> Results {
    refuse_inputs(call, 4, &["past"], NO_CACHE)?;
    refuse_inputs(call, 6, &["past_sequence_length"], NO_CACHE)?;
    ensure!(
        !call.flag("do_rotary", false)?,
        "do_rotary is not supported; compile the model from before onnxruntime's optimizer"
    );
    call.without_effect(&["past_present_share_buffer", "rotary_embedding_dim"]);
    let ([batch, tokens, _], [_, total]) = (dims(call, 0)?, dims(call, 1)?);
    let widths = call.ints("qkv_hidden_sizes")?.map_or(Ok(vec![total / 3; 3]), |widths| sizes(&widths))?;
    ensure!(
        widths.len() == 3 && widths.iter().sum::<usize>() == total,
        "its {total} columns of weights do not split into queries, keys and values of {widths:?}"
    );
    let all = emitter.op("MatMul", &[input(call, 0)?, input(call, 1)?]);
    let all = emitter.plus(all, optional(call, 2));
    let mut part = |nth: usize| {
        let start: usize = widths[..nth].iter().sum();
        let x = emitter.pick(&all, 2, start..start + widths[nth]);
        Heads::split(emitter, &x, [batch, tokens, widths[nth]], head_count(call, "num_heads")?)
    };
    let parts = [part(0)?, part(1)?, part(2)?];
    as_onnxruntime(emitter, call, parts, 3)
}

pub fn multi_head(emitter: &mut Emitter, call: &Call) -> Results {
    refuse_inputs(
        call,
        6,
        &["past_key", "past_value", "past_sequence_length", "cache_indirection"],
        NO_CACHE,
    )?;
    ensure!(
        call.optional(1).and(call.optional(2)).is_some(),
        "packed queries, keys and values are not supported; give them as three inputs"
    );
    let mut start = 0;
    let mut part = |index: usize| {
        // Keys and values that come in heads have had their bias.
        let (Some(bias), Ok(shape)) = (optional(call, 3), dims::<3>(call, index)) else {
            return Heads::read(emitter, call, index, "num_heads");
        };
        let bias = emitter.pick(bias, 0, start..start + shape[2]);
        start += shape[2];
        let x = emitter.op("Add", &[input(call, index)?, &bias]);
        Heads::split(emitter, &x, shape, head_count(call, "num_heads")?)
    };
    let parts = [part(0)?, part(1)?, part(2)?];
    as_onnxruntime(emitter, call, parts, 4)
}

/// What onnxruntime's two operators share. The input `mask` says which keys are padding.
fn as_onnxruntime(
    emitter: &mut Emitter,
    call: &Call,
    [queries, keys, values]: [Heads; 3],
    mask: usize,
) -> Results {
    let (tokens, fill) = ([queries.dims[2], keys.dims[2]], call.float("mask_filter_value")?.unwrap_or(-1e4));
    let scores = queries.scores(emitter, &keys, call.float("scale")?.filter(|&scale| scale != 0.0))?;
    let mut scores = emitter.plus(scores, optional(call, 5));
    if call.optional(mask).is_some() {
        let kept = unpadded(emitter, call, mask, queries.dims[0], tokens)?;
        let [zero, fill] = [0.0, fill].map(|number| emitter.floats(&[], &[number]));
        let addend = emitter.op("Where", &[&kept, &zero, &fill]);
        scores = emitter.op("Add", &[&scores, &addend]);
    }
    let is_causal = call.flag("unidirectional", false)?;
    ensure!(
        !is_causal || tokens[0] == tokens[1],
        "unidirectional needs as many keys as queries; give a mask instead"
    );
    let scores = within(emitter, scores, tokens, [None, is_causal.then_some(0)])?;
    let weights = softmax(emitter, &scores);
    Ok(vec![queries.attend(emitter, &weights, &values)?.merged(emitter)])
}

/// Booleans that broadcast to the scores, from lengths, from ends and starts, or from flags.
fn unpadded(
    emitter: &mut Emitter,
    call: &Call,
    index: usize,
    batch: usize,
    [queries, keys]: [usize; 2],
) -> Result<String> {
    let (dims, mask) = (call.value(index)?.dims(), emitter.cast(input(call, index)?, DataType::Float));
    if dims == [batch, keys] || dims == [batch, queries, keys] {
        let flags = emitter.reshape(&mask, &[batch, 1, dims[1..dims.len() - 1].iter().product(), keys]);
        return Ok(emitter.with_number("Greater", &flags, 0.0));
    }
    let places = emitter.count(keys);
    let mut is_before = |first: usize| {
        let bounds = emitter.pick(&mask, 0, first..first + batch);
        let bounds = emitter.reshape(&bounds, &[batch, 1, 1, 1]);
        emitter.op("Less", &[&places, &bounds])
    };
    if dims == [batch] {
        Ok(is_before(0))
    } else if dims == [2 * batch] {
        let [before_end, before_start] = [0, batch].map(is_before);
        let from_start = emitter.op("Not", &[&before_start]);
        Ok(emitter.op("And", &[&before_end, &from_start]))
    } else {
        bail!("a mask of shape {dims:?} is not supported; give lengths, or flags of shape [{batch}, {keys}]")
    }
}

/// Turns pairs of features by angles that depend on the token's place.
pub fn rotary(emitter: &mut Emitter, call: &Call) -> Results {
    let x = Heads::read(emitter, call, 0, "num_heads")?;
    let [_, _, tokens, features] = x.dims;
    let turned =
        Some(sizes(&[call.int("rotary_embedding_dim")?.unwrap_or(0)])?[0]).filter(|&count| count > 0);
    let (turned, interleaved) = (turned.unwrap_or(features), call.flag("interleaved", false)?);
    ensure!(turned <= features && turned % 2 == 0, "it cannot turn {turned} of {features} features in pairs");
    let half = turned / 2;
    // A feature's angle, and whether it is the second of its pair.
    let role = |at: usize| if interleaved { (at / 2, at % 2 == 1) } else { (at % half, at >= half) };
    let mut table = |index: usize| {
        let (rows, batch) = match optional(call, 3) {
            Some(places) => (emitter.op("Gather", &[input(call, index)?, places]), dims::<2>(call, 3)?[0]),
            None => (input(call, index)?.to_owned(), dims::<3>(call, index)?[0]),
        };
        let rows = emitter.reshape(&rows, &[batch, 1, tokens, half]);
        anyhow::Ok(emitter.pick(&rows, 3, (0..turned).map(|at| role(at).0)))
    };
    let (cosines, sines) = (table(1)?, table(2)?);
    let gap = if interleaved { 1 } else { half };
    let own = emitter.pick(&x.name, 3, 0..turned);
    let partners =
        emitter.pick(&x.name, 3, (0..turned).map(|at| if role(at).1 { at - gap } else { at + gap }));
    let signs = Vec::from_iter((0..turned).map(|at| if role(at).1 { 1.0 } else { -1.0 }));
    let signs = emitter.floats(&[turned], &signs);
    let sines = emitter.op("Mul", &[&sines, &signs]);
    let terms = [emitter.op("Mul", &[&own, &cosines]), emitter.op("Mul", &[&partners, &sines])];
    let mut name = emitter.op("Add", &[&terms[0], &terms[1]]);
    if turned < features {
        let rest = emitter.pick(&x.name, 3, turned..features);
        name = emitter.concat(&[name, rest], 3);
    }
    Ok(vec![if call.value(0)?.dims().len() == 3 { Heads { name, ..x }.merged(emitter) } else { name }])
}
