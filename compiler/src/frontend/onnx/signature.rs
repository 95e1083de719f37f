//! The model's inputs: each one's type, shape and batch.

use super::constant::{allocatable_volume, sizes};
use super::decode::{data_type, describe};
use super::element::ElementType;
use super::file::Model;
use super::settings::Settings;
use anyhow::{Context, Result, bail, ensure};
use std::collections::{HashMap, HashSet};
use tract_onnx::pb::tensor_proto::DataType;
use tract_onnx::pb::tensor_shape_proto::{Dimension, dimension};
use tract_onnx::pb::{ValueInfoProto, type_proto};
use ufo_io::{MAX_PARTS, ValueType};

#[derive(Clone, Debug)]
pub struct Signature {
    pub name: String,
    pub data_type: DataType,
    /// The range of the elements if they are integers, such as pixels that the model casts itself.
    pub integers: Option<[f64; 2]>,
    pub value_type: ValueType,
    /// The shape as the model sees it.
    pub dims: Vec<usize>,
    /// Whether the first axis is a batch.
    pub batched: bool,
}

impl Signature {
    pub fn all(model: &Model, settings: &Settings) -> Result<Vec<Self>> {
        let graph = &model.graph;
        // Older exporters list the weights among the inputs.
        let weights: HashSet<_> = graph.initializer.iter().map(|initializer| &initializer.name).collect();
        let inputs: Vec<_> = graph.input.iter().filter(|input| !weights.contains(&input.name)).collect();
        ensure!(!inputs.is_empty(), "the model has no input");
        ensure!(
            inputs.len() <= MAX_PARTS,
            "the model has {} inputs, above the limit of {MAX_PARTS}; export it with its weights",
            inputs.len()
        );
        let symbols = symbols(&inputs, settings)?;
        let read = |input: &&ValueInfoProto| {
            let named = settings.named_shapes.iter().rfind(|(name, _)| *name == input.name);
            let option = if inputs.len() > 1 {
                format!("--input-shape {}=", input.name)
            } else {
                "--input-shape ".into()
            };
            let read = |given| Self::read(input, given, &symbols, &option);
            let mut signature = match (named, read(None)) {
                (Some((_, shape)), _) => read(Some(shape)),
                (None, Ok(whole)) if inputs.len() > 1 => Ok(whole),
                (None, _) => read(settings.input_shape.as_deref()),
            }?;
            if model.vocabulary.text_inputs.contains(&input.name) {
                signature.value_type = ValueType::Category;
            }
            Ok(signature)
        };
        inputs.iter().map(read).collect()
    }

    /// `option` is how the user would give its shape.
    fn read(
        input: &ValueInfoProto,
        given: Option<&[usize]>,
        symbols: &Symbols,
        option: &str,
    ) -> Result<Self> {
        let name = input.name.clone();
        let Some(type_proto::Value::TensorType(tensor)) =
            input.r#type.as_ref().and_then(|t| t.value.as_ref())
        else {
            bail!("the input {name:?} is not a tensor");
        };
        let data_type = data_type(tensor.elem_type.into())?;
        let (element_type, bits) = describe(data_type)?;
        let integers = element_type.range();
        let value_type = match (element_type, bits) {
            (ElementType::BOOL, _) => ValueType::Boolean,
            (ElementType::Integer { .. }, 32..) => ValueType::Whole,
            _ => ValueType::Real,
        };
        let dims = match &tensor.shape {
            Some(shape) => resolve(&name, &shape.dim, given, symbols, option)?,
            None => given
                .with_context(|| format!("the input {name:?} has no shape; give --input-shape"))?
                .to_vec(),
        };
        ensure!(
            allocatable_volume(&dims)? > 0,
            "the input's shape {dims:?} is empty; every size must be at least 1"
        );
        Ok(Self { name, data_type, integers, value_type, batched: dims.len() > 1, dims })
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

/// The sizes that a name stands for in every input.
type Symbols = HashMap<String, i64>;

/// A batch is 1, unless a shape that is given by name says otherwise.
fn symbols(inputs: &[&ValueInfoProto], settings: &Settings) -> Result<Symbols> {
    let declared = |input: &ValueInfoProto| match input.r#type.as_ref().and_then(|kind| kind.value.as_ref()) {
        Some(type_proto::Value::TensorType(tensor)) => {
            tensor.shape.as_ref().map_or(Vec::new(), |shape| shape.dim.clone())
        }
        _ => Vec::new(),
    };
    let batches = inputs.iter().map(|input| declared(input)).filter(|dims| dims.len() > 1);
    let mut sizes = Vec::from_iter(batches.map(|mut dims| (dims.swap_remove(0), 1)));
    for (name, shape) in &settings.named_shapes {
        let input = inputs.iter().find(|input| input.name == *name).with_context(|| {
            format!(
                "--input-shape names {name:?}, but the model's inputs are {:?}",
                Vec::from_iter(inputs.iter().map(|input| &input.name))
            )
        })?;
        sizes.extend(declared(input).into_iter().zip(shape.iter().map(|&size| size as i64)));
    }
    Ok(sizes.into_iter().filter_map(|(dim, size)| Some((symbol(&dim)?.clone(), size))).collect())
}

fn symbol(dim: &Dimension) -> Option<&String> {
    if let Some(dimension::Value::DimParam(name)) = &dim.value {
        Some(name).filter(|name| name.chars().any(char::is_alphabetic))
    } else {
        None
    }
}

fn resolve(
    name: &str,
    declared: &[Dimension],
    given: Option<&[usize]>,
    symbols: &Symbols,
    option: &str,
) -> Result<Vec<usize>> {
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
    let size = |(axis, dim)| {
        fixed(dim)
            .or_else(|| symbols.get(symbol(dim)?).copied())
            .or((axis == 0 && declared.len() > 1).then_some(1))
    };
    let Some(dims) = declared.iter().enumerate().map(size).collect::<Option<Vec<_>>>() else {
        let example: Vec<_> =
            declared.iter().enumerate().map(|dim| size(dim).unwrap_or(32).to_string()).collect();
        bail!(
            "the input {name:?} has the symbolic shape [{shown}]; fix it, for example with {option}{}",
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
