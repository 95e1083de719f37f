//! The model's float result by tract, which shares no arithmetic with the importer.

use super::file;
use super::for_tract::for_tract;
use super::lower::lower;
use super::signature::Signature;
use anyhow::{Context, Result, anyhow, ensure};
use std::cell::Cell;
use std::panic::{self, AssertUnwindSafe};
use std::path::Path;
use std::sync::Once;
use tract_onnx::pb::ModelProto;
use tract_onnx::prelude::*;

/// For each input, each output of the model at `path`, tails included. An input is one inference.
pub fn reference(
    path: &Path,
    input_shape: Option<&[usize]>,
    inputs: &[Vec<f32>],
) -> Result<Vec<Vec<Vec<f32>>>> {
    let evaluate = || {
        let model = file::read(path.into())?;
        let lowered = lower(&model, &input_shape.into())?;
        run_catching_panics(&for_tract(model, &lowered)?, &lowered.inputs, inputs)
    };
    evaluate().with_context(|| format!("cannot run {} with tract", path.display()))
}

/// As [`run`]. tract panics on some models; that is an error here, and is not printed.
pub fn run_catching_panics(
    model: &ModelProto,
    signatures: &[Signature],
    inputs: &[Vec<f32>],
) -> Result<Vec<Vec<Vec<f32>>>> {
    thread_local!(static IN_TRACT: Cell<bool> = const { Cell::new(false) });
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let usual = panic::take_hook();
        panic::set_hook(Box::new(move |info| {
            if !IN_TRACT.get() {
                usual(info);
            }
        }));
    });
    IN_TRACT.set(true);
    let outcome = panic::catch_unwind(AssertUnwindSafe(|| run(model, signatures, inputs)));
    IN_TRACT.set(false);
    outcome.unwrap_or_else(|panic| {
        let message = panic.downcast_ref::<String>().map(String::as_str);
        Err(anyhow!("tract failed: {}", message.or(panic.downcast_ref().copied()).unwrap_or("it panicked")))
    })
}

fn run(model: &ModelProto, signatures: &[Signature], inputs: &[Vec<f32>]) -> Result<Vec<Vec<Vec<f32>>>> {
    // The shapes in the file may be symbolic or stale; all follow from the input's.
    let onnx = tract_onnx::onnx().with_ignore_output_shapes(true).with_ignore_value_info(true);
    let mut model = onnx.model_for_proto_model(model)?;
    for (at, signature) in signatures.iter().enumerate() {
        model.set_input_fact(
            at,
            InferenceFact::dt_shape(DatumType::try_from(signature.data_type)?, &signature.dims),
        )?;
    }
    // tract's optimizer gets some graphs wrong, such as a convolution subtracted from a constant.
    let plan = model.into_typed()?.into_runnable()?;
    let (rows, volume) = (signatures[0].rows(), signatures.iter().map(Signature::volume).sum::<usize>());
    let first_row = |output: &TValue| {
        let values = output.cast_to::<f32>()?;
        let values = values.to_plain_array_view::<f32>()?;
        Ok(values.iter().copied().take(values.len() / rows).collect())
    };
    let infer = |input: &Vec<f32>| {
        ensure!(input.len() == volume, "an input has {} elements, but the model takes {volume}", input.len());
        let mut rest = &input[..];
        let batch = |signature: &Signature| {
            let row = rest.split_off(..signature.volume()).unwrap_or_default();
            let batch = Tensor::from_shape(&signature.dims, &row.repeat(rows))?;
            Ok(batch.cast_to_dt(DatumType::try_from(signature.data_type)?)?.into_owned().into())
        };
        plan.run(signatures.iter().map(batch).collect::<Result<_>>()?)?.iter().map(first_row).collect()
    };
    inputs.iter().map(infer).collect()
}
