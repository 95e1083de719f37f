//! The model's inputs: each one's type, shape and batch.

use super::constant::{allocatable_volume, sizes};
use super::decode::{data_type, describe};
use super::element::ElementType;
use anyhow::{Context, Result, bail, ensure};
use std::collections::HashSet;
use tract_onnx::pb::tensor_proto::DataType;
use tract_onnx::pb::tensor_shape_proto::{Dimension, dimension};
use tract_onnx::pb::{GraphProto, ValueInfoProto, type_proto};
use ufo_io::MAX_PARTS;

#[derive(Clone, Debug)]
pub struct Signature {
    pub name: String,
    pub data_type: DataType,
    /// The range of the elements if they are integers, such as pixels that the model casts itself.
    pub integers: Option<[f64; 2]>,
    /// The shape as the model sees it.
    pub dims: Vec<usize>,
    /// Whether the first axis is a batch.
    pub batched: bool,
}

impl Signature {
    /// Among several inputs, `given` is the shape of those that do not have a whole one.
    pub fn all(graph: &GraphProto, given: Option<&[usize]>) -> Result<Vec<Self>> {
        // Older exporters list the weights among the inputs.
        let weights: HashSet<_> = graph.initializer.iter().map(|initializer| &initializer.name).collect();
        let inputs: Vec<_> = graph.input.iter().filter(|input| !weights.contains(&input.name)).collect();
        ensure!(!inputs.is_empty(), "the model has no input");
        ensure!(
            inputs.len() <= MAX_PARTS,
            "the model has {} inputs, above the limit of {MAX_PARTS}; export it with its weights",
            inputs.len()
        );
        let read = |input: &&ValueInfoProto| match Self::read(input, None) {
            Ok(whole) if inputs.len() > 1 => Ok(whole),
            _ => Self::read(input, given),
        };
        inputs.iter().map(read).collect()
    }

    fn read(input: &ValueInfoProto, given: Option<&[usize]>) -> Result<Self> {
        let name = input.name.clone();
        let Some(type_proto::Value::TensorType(tensor)) =
            input.r#type.as_ref().and_then(|t| t.value.as_ref())
        else {
            bail!("the input {name:?} is not a tensor");
        };
        let data_type = data_type(tensor.elem_type.into())?;
        let (element_type, bits) = describe(data_type)?;
        let integers = element_type.range();
        ensure!(
            integers.is_none() || matches!(bits, 8 | 16) && element_type != ElementType::BOOL,
            "the input {name:?} has type {}; export the model with a float input",
            data_type.as_str_name()
        );
        let dims = match &tensor.shape {
            Some(shape) => resolve(&name, &shape.dim, given)?,
            None => given
                .with_context(|| format!("the input {name:?} has no shape; give --input-shape"))?
                .to_vec(),
        };
        ensure!(
            allocatable_volume(&dims)? > 0,
            "the input's shape {dims:?} is empty; every size must be at least 1"
        );
        Ok(Self { name, data_type, integers, batched: dims.len() > 1, dims })
    }

    pub fn rows(&self) -> usize {
        if self.batched { self.dims[0] } else { 1 }
    }

    pub fn volume(&self) -> usize {
        self.inference_dims().iter().product()
    }

    /// One inference's shape, without the batch axis.
    pub fn inference_dims(&self) -> &[usize] {
        &self.dims[usize::from(self.batched)..]
    }
}

/// Exporters write an open size as a name, as nothing, as -1 or as 0.
fn fixed(dim: &Dimension) -> Option<i64> {
    match dim.value {
        Some(dimension::Value::DimValue(size @ 1..)) => Some(size),
        _ => None,
    }
}

fn resolve(name: &str, declared: &[Dimension], given: Option<&[usize]>) -> Result<Vec<usize>> {
    let shown = show(declared);
    if let Some(given) = given {
        let agrees = |(dim, &size)| fixed(dim).is_none_or(|fixed| fixed as usize == size);
        ensure!(
            given.len() == declared.len() && declared.iter().zip(given).all(agrees),
            "--input-shape {given:?} does not fit the input {name:?} of shape [{shown}]; give every axis, \
             the batch too, and keep the fixed sizes"
        );
        return Ok(given.to_vec());
    }
    let size = |(axis, dim)| fixed(dim).or((axis == 0 && declared.len() > 1).then_some(1));
    let Some(dims) = declared.iter().enumerate().map(size).collect::<Option<Vec<_>>>() else {
        let example: Vec<_> =
            declared.iter().enumerate().map(|dim| size(dim).unwrap_or(32).to_string()).collect();
        bail!(
            "the input {name:?} has the symbolic shape [{shown}]; fix it, for example with --input-shape {}",
            example.join(",")
        );
    };
    sizes(&dims)
}

fn show(declared: &[Dimension]) -> String {
    let show = |dim: &Dimension| match (&dim.value, fixed(dim)) {
        (_, Some(size)) => size.to_string(),
        (Some(dimension::Value::DimParam(name)), _) => name.escape_debug().to_string(),
        _ => "?".to_owned(),
    };
    declared.iter().map(show).collect::<Vec<_>>().join(", ")
}
