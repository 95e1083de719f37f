//! What onnxruntime's optimizer makes of a Transformer's embeddings, norms, activations and products.

use super::{Results, dims, input, optional};
use crate::frontend::onnx::attribute::{float, int, text};
use crate::frontend::onnx::call::Call;
use crate::frontend::onnx::emit::Emitter;
use anyhow::{Result, ensure};
use tract_onnx::pb::tensor_proto::DataType;

/// `Gelu`, `BiasGelu` and `FastGelu`.
pub fn gelu(emitter: &mut Emitter, call: &Call) -> Results {
    let x = emitter.plus(input(call, 0)?.into(), optional(call, 1));
    let form = if call.node.op_type == "FastGelu" { "tanh" } else { "none" };
    Ok(vec![emitter.with("Gelu", &[&x], vec![text("approximate", form)])])
}

pub fn quick_gelu(emitter: &mut Emitter, call: &Call) -> Results {
    let x = input(call, 0)?;
    let steeper = emitter.with_number("Mul", x, call.float("alpha")?.unwrap_or(1.702));
    let gate = emitter.op("Sigmoid", &[&steeper]);
    Ok(vec![emitter.op("Mul", &[x, &gate])])
}

pub fn mat_mul(emitter: &mut Emitter, call: &Call) -> Results {
    let mut factor = |index: usize, letter: &str| {
        let mut perm = Vec::from_iter(0..call.value(index)?.dims().len() as i64);
        let moves_rows = call.flag(&format!("transBatch{letter}"), false)?;
        if let (true, [outer @ .., _]) = (moves_rows && perm.len() > 1, &mut perm[..]) {
            outer.rotate_left(1);
        }
        if let (true, [.., rows, columns]) = (call.flag(&format!("trans{letter}"), false)?, &mut perm[..]) {
            std::mem::swap(rows, columns);
        }
        anyhow::Ok(emitter.transpose(input(call, index)?, &perm))
    };
    let (a, b) = (factor(0, "A")?, factor(1, "B")?);
    let product = emitter.op("MatMul", &[&a, &b]);
    Ok(vec![emitter.with_number("Mul", &product, call.float("alpha")?.unwrap_or(1.0))])
}

/// A dense layer with its activation.
pub fn gemm(emitter: &mut Emitter, call: &Call) -> Results {
    let mut settings = Vec::new();
    for (flag, factor) in [("transA", "alpha"), ("transB", "beta")] {
        settings.extend(call.int(flag)?.map(|value| int(flag, value)));
        settings.extend(call.float(factor)?.map(|value| float(factor, value)));
    }
    let inputs = Vec::from_iter([input(call, 0)?, input(call, 1)?].into_iter().chain(optional(call, 2)));
    let sums = emitter.with("Gemm", &inputs, settings);
    let activation = call.choice("activation", &["Identity", "Relu", "LeakyRelu", "Sigmoid", "Tanh"])?;
    let slope = call.float("activation_alpha")?.map(|slope| float("alpha", slope));
    Ok(vec![emitter.with(activation, &[&sums], Vec::from_iter(slope))])
}

/// `SimplifiedLayerNormalization`.
pub fn rms_norm(emitter: &mut Emitter, call: &Call) -> Results {
    call.without_effect(&["stash_type"]);
    let (axis, epsilon) = (call.int("axis")?.unwrap_or(-1), call.float("epsilon")?.unwrap_or(1e-5));
    let settings = vec![int("axis", axis), float("epsilon", epsilon)];
    Ok(vec![emitter.with("RMSNormalization", &[input(call, 0)?, input(call, 1)?], settings)])
}

/// A norm of `x` over its last axis, by the gain that is the input `gain`.
fn norm(emitter: &mut Emitter, call: &Call, op_type: &str, x: &str, gain: usize) -> Result<String> {
    let settings = vec![int("axis", -1), float("epsilon", call.float("epsilon")?.unwrap_or(1e-12))];
    Ok(emitter.with(op_type, &[x, input(call, gain)?], settings))
}

/// `SkipLayerNormalization` and `SkipSimplifiedLayerNormalization`, which has no shift after its gain.
pub fn skip_norm(emitter: &mut Emitter, call: &Call) -> Results {
    let (op_type, shift, bias) = match call.node.op_type.as_str() {
        "SkipLayerNormalization" => ("LayerNormalization", optional(call, 3), optional(call, 4)),
        _ => ("RMSNormalization", None, optional(call, 3)),
    };
    let x = emitter.plus(input(call, 0)?.into(), bias);
    let sum = emitter.op("Add", &[&x, input(call, 1)?]);
    let normal = norm(emitter, call, op_type, &sum, 2)?;
    Ok(vec![emitter.plus(normal, shift), String::new(), String::new(), sum])
}

/// `EmbedLayerNormalization`. Its second result counts the tokens that are no padding.
pub fn embed(emitter: &mut Emitter, call: &Call) -> Results {
    let [batch, tokens] = dims(call, 0)?;
    let mut sum = emitter.op("Gather", &[input(call, 2)?, input(call, 0)?]);
    if let Some(segments) = optional(call, 1) {
        let rows = emitter.op("Gather", &[input(call, 4)?, segments]);
        sum = emitter.op("Add", &[&sum, &rows]);
    }
    let positions = match optional(call, 8) {
        Some(places) => emitter.op("Gather", &[input(call, 3)?, places]),
        None => {
            let [most, _] = dims(call, 3)?;
            ensure!(tokens <= most, "it has {most} positions for {tokens} tokens; give a shorter input");
            emitter.pick(input(call, 3)?, 0, 0..tokens)
        }
    };
    let sum = emitter.op("Add", &[&sum, &positions]);
    let normal = norm(emitter, call, "LayerNormalization", &sum, 5)?;
    // It says whether the second result is wanted.
    call.without_effect(&["mask_index_type"]);
    let lengths = optional(call, 7).map(|mask| {
        let flags = emitter.cast(mask, DataType::Float);
        let counts = emitter.along("ReduceSum", &flags, &[1], 13);
        let counts = emitter.reshape(&counts, &[batch]);
        emitter.cast(&counts, DataType::Int32)
    });
    Ok(vec![emitter.plus(normal, optional(call, 6)), lengths.unwrap_or_default(), sum])
}
