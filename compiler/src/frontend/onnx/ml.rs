//! Rewrites the operators of `ai.onnx.ml`, which scikit-learn's exporter writes, as standard ones.
//!
//! Texts become their indices among all that the model knows. A classifier gives its class's index, and
//! the classes' own labels go into the plan.

use super::attribute::int;
use super::decode::decode;
use super::emit::Emitter;
use super::node;
use std::collections::{HashMap, HashSet};
use tract_onnx::pb::tensor_proto::DataType;
use tract_onnx::pb::{AttributeProto, GraphProto, NodeProto, TensorProto, type_proto};
use ufo_ir::format::Classes;

pub const DOMAIN: &str = "ai.onnx.ml";

/// What the rewritten graph no longer shows.
#[derive(Default)]
pub struct Vocabulary {
    pub categories: Vec<String>,
    /// The inputs that take those.
    pub text_inputs: HashSet<String>,
    /// By the name of a tensor of indices.
    pub classes: HashMap<String, Classes>,
    /// The constants that list an encoder's categories.
    pub keys: HashSet<String>,
}

/// A node that cannot be rewritten is left as it is, and later refused as unsupported.
pub fn expand(graph: &mut GraphProto, opset: i64) -> Vocabulary {
    let (mut vocabulary, mut producers) = (Vocabulary::default(), HashMap::<String, String>::new());
    let operands = operands_of_computations(graph);
    for node in std::mem::take(&mut graph.node) {
        // Indices can stand for labels only if nothing but the user reads them.
        let is_final = node.output.first().is_some_and(|output| !operands.contains(output));
        let table = graph.initializer.iter().find(|tensor| node.input.first() == Some(&tensor.name));
        let source =
            |index: usize| node.input.get(index).and_then(|input| producers.get(input)).map(String::as_str);
        let mut emitter = Emitter::new(&node, opset);
        let results = match (node.op_type.as_str(), table.and_then(labels), source(1)) {
            ("Gather" | "ArrayFeatureExtractor", Some(classes), Some("ArgMax" | "TopK")) if is_final => {
                vocabulary.classes.extend(node.output.iter().map(|output| (output.clone(), classes.clone())));
                Some(vec![node.input[1].clone()])
            }
            ("LinearClassifier", ..) if !is_final => None,
            _ if node.domain == DOMAIN => rewrite(&mut emitter, &node, source(0), &mut vocabulary),
            _ => None,
        };
        let nodes = results.map_or_else(
            || vec![node.clone()],
            |results| emitter.finish(&Vec::from_iter(results.iter().map(String::as_str))),
        );
        for node in nodes {
            let inherited = node.input.first().filter(|_| keeps_meaning(&node));
            let producer = inherited.and_then(|input| producers.get(input)).unwrap_or(&node.op_type).clone();
            if let Some(classes) = inherited.and_then(|input| vocabulary.classes.get(input)).cloned() {
                vocabulary.classes.extend(node.output.iter().map(|output| (output.clone(), classes.clone())));
            }
            producers.extend(node.output.iter().map(|output| (output.clone(), producer.clone())));
            graph.node.push(node);
        }
    }
    number_texts(graph, &mut vocabulary);
    vocabulary
}

/// Whether the node passes on its first input's values.
fn keeps_meaning(node: &NodeProto) -> bool {
    matches!(&*node.op_type, "Identity" | "Cast" | "Reshape" | "Squeeze" | "Unsqueeze" | "Flatten")
}

/// The tensors whose values some node computes with, at once or after they were passed on.
fn operands_of_computations(graph: &GraphProto) -> HashSet<String> {
    let mut operands = HashSet::new();
    for node in graph.node.iter().rev().filter(|node| node.op_type != "Shape") {
        let only_passes_on =
            keeps_meaning(node) && !node.output.iter().any(|output| operands.contains(output));
        operands.extend(node.input.iter().skip(usize::from(only_passes_on)).cloned());
    }
    operands
}

/// The classes that a constant lists, if it can be such a list.
fn labels(table: &TensorProto) -> Option<Classes> {
    let is_whole = [DataType::Int32, DataType::Int64].iter().any(|whole| *whole as i32 == table.data_type);
    match table.dims[..] {
        [_] if table.data_type == DataType::String as i32 => Some(Classes::Names(texts(&table.string_data))),
        [_] if is_whole => Some(Classes::Numbers(decode(table).ok()?.integers().ok()?)),
        _ => None,
    }
}

fn texts(stored: &[Vec<u8>]) -> Vec<String> {
    stored.iter().map(|text| String::from_utf8_lossy(text).into_owned()).collect()
}

/// Inputs and constants of text become integers.
fn number_texts(graph: &mut GraphProto, vocabulary: &mut Vocabulary) {
    let read: HashSet<&String> = graph.node.iter().flat_map(|node| &node.input).collect();
    for tensor in graph
        .initializer
        .iter_mut()
        .filter(|tensor| tensor.data_type == DataType::String as i32 && read.contains(&tensor.name))
    {
        tensor.int64_data = vocabulary.indices(&std::mem::take(&mut tensor.string_data));
        tensor.data_type = DataType::Int64 as i32;
        vocabulary.keys.insert(tensor.name.clone());
    }
    for input in &mut graph.input {
        if let Some(type_proto::Value::TensorType(tensor)) =
            input.r#type.as_mut().and_then(|kind| kind.value.as_mut())
            && tensor.elem_type == DataType::String as i32
        {
            tensor.elem_type = DataType::Int64 as i32;
            vocabulary.text_inputs.insert(input.name.clone());
        }
    }
}

impl Vocabulary {
    fn indices(&mut self, stored: &[Vec<u8>]) -> Vec<i64> {
        let mut known: HashMap<String, usize> = self.categories.iter().cloned().zip(0..).collect();
        let index = |text: String| {
            *known.entry(text.clone()).or_insert_with(|| {
                self.categories.push(text);
                self.categories.len() - 1
            }) as i64
        };
        texts(stored).into_iter().map(index).collect()
    }
}

/// The names of the results. `source` is the operator that gave the first input.
fn rewrite(
    emitter: &mut Emitter,
    node: &NodeProto,
    source: Option<&str>,
    vocabulary: &mut Vocabulary,
) -> Option<Vec<String>> {
    let attribute = |name: &str| node::attribute(node, name);
    let floats =
        |name: &str| attribute(name).map(|found| &found.floats[..]).filter(|values| !values.is_empty());
    let given = node.input.first()?;
    let x = emitter.cast(given, DataType::Float);
    let result = match node.op_type.as_str() {
        "ZipMap" => given.clone(),
        "Scaler" => [("Sub", "offset", 0.0), ("Mul", "scale", 1.0)].into_iter().fold(
            x,
            |x, (op_type, name, neutral)| {
                let values = floats(name).unwrap_or(std::slice::from_ref(&neutral));
                let constant = emitter.floats(&[values.len()], values);
                emitter.op(op_type, &[&x, &constant])
            },
        ),
        "Binarizer" => {
            let threshold = emitter.floats(&[], &[attribute("threshold").map_or(0.0, |found| found.f)]);
            let is_above = emitter.op("Greater", &[&x, &threshold]);
            emitter.cast(&is_above, DataType::Float)
        }
        "Imputer" => {
            let (values, missing) = match (floats("imputed_value_floats"), attribute("imputed_value_int64s"))
            {
                (Some(values), _) => {
                    (values.to_vec(), attribute("replaced_value_float").map_or(0.0, |found| found.f))
                }
                (None, wholes) => (
                    as_floats(&wholes?.ints),
                    attribute("replaced_value_int64").map_or(0, |found| found.i) as f32,
                ),
            };
            let is_missing = if missing.is_nan() {
                emitter.op("IsNaN", &[&x])
            } else {
                let code = emitter.floats(&[], &[missing]);
                emitter.op("Equal", &[&x, &code])
            };
            let values = emitter.floats(&[values.len()], &values);
            emitter.op("Where", &[&is_missing, &values, &x])
        }
        "Normalizer" => {
            normalized(emitter, x, attribute("norm").map_or(b"MAX", |found| &found.s[..]), source)?
        }
        "ArrayFeatureExtractor" => {
            let flat = emitter.ints(&[-1]);
            let places = emitter.op("Reshape", &[node.input.get(1)?, &flat]);
            emitter.with("Gather", &[given, &places], vec![int("axis", -1)])
        }
        "FeatureVectorizer" => {
            let parts = Vec::from_iter(node.input.iter().map(|input| {
                let floats = emitter.cast(input, DataType::Float);
                emitter.op("Flatten", &[&floats])
            }));
            emitter.with("Concat", &Vec::from_iter(parts.iter().map(String::as_str)), vec![int("axis", 1)])
        }
        "OneHotEncoder" => {
            matches(emitter, &x, attribute("cats_strings").or(attribute("cats_int64s"))?, vocabulary).0
        }
        "LabelEncoder" => {
            let keys = ["keys_strings", "keys_int64s", "keys_floats"].into_iter().find_map(attribute)?;
            let (values, default) = match attribute("values_int64s") {
                Some(wholes) => {
                    (as_floats(&wholes.ints), attribute("default_int64").map_or(-1, |found| found.i) as f32)
                }
                None => (
                    floats("values_floats")?.to_vec(),
                    attribute("default_float").map_or(0.0, |found| found.f),
                ),
            };
            let (flags, count) = matches(emitter, &x, keys, vocabulary);
            let encoded = encoded(
                emitter,
                &flags,
                Some(&values[..]).filter(|values| values.len() == count)?,
                default,
                vocabulary,
            );
            if attribute("values_int64s").is_some() && is_count(&values) {
                emitter.cast(&encoded, DataType::Int64)
            } else {
                encoded
            }
        }
        "LinearRegressor" | "LinearClassifier" => return linear_model(emitter, node, &x, vocabulary),
        _ => return None,
    };
    Some(vec![result])
}

fn as_floats(wholes: &[i64]) -> Vec<f32> {
    wholes.iter().map(|&whole| whole as f32).collect()
}

fn is_count(values: &[f32]) -> bool {
    values.iter().zip(0u32..).all(|(&value, place)| f64::from(value) == f64::from(place))
}

/// Along a new last axis, 1 for the key that `x` equals; and the number of keys.
fn matches(
    emitter: &mut Emitter,
    x: &str,
    keys: &AttributeProto,
    vocabulary: &mut Vocabulary,
) -> (String, usize) {
    let keys =
        [as_floats(&vocabulary.indices(&keys.strings)), as_floats(&keys.ints), keys.floats.clone()].concat();
    let (column, constant) = (emitter.along("Unsqueeze", x, &[-1], 13), emitter.floats(&[keys.len()], &keys));
    let is_equal = emitter.op("Equal", &[&column, &constant]);
    vocabulary.keys.insert(constant);
    (emitter.cast(&is_equal, DataType::Float), keys.len())
}

/// The value of the key that `flags` mark. Ordinals are the client's to compute, and any other values are weights.
fn encoded(
    emitter: &mut Emitter,
    flags: &str,
    values: &[f32],
    default: f32,
    vocabulary: &mut Vocabulary,
) -> String {
    let above = emitter.floats(&[values.len()], &Vec::from_iter(values.iter().map(|value| value - default)));
    let (product, default) = (emitter.op("MatMul", &[flags, &above]), emitter.floats(&[], &[default]));
    vocabulary.keys.extend(is_count(values).then_some(above));
    emitter.op("Add", &[&product, &default])
}

fn normalized(emitter: &mut Emitter, x: String, norm: &[u8], source: Option<&str>) -> Option<String> {
    let size = match norm {
        b"L1" if source == Some("Softmax") => return Some(x),
        b"L1" if source == Some("Sigmoid") => emitter.along("ReduceSum", &x, &[-1], 13),
        b"L1" => emitter.along("ReduceL1", &x, &[-1], 18),
        b"L2" => emitter.along("ReduceL2", &x, &[-1], 18),
        b"MAX" => emitter.along("ReduceMax", &x, &[-1], 18),
        _ => return None,
    };
    // A row of zeros stays as it is.
    let least = emitter.floats(&[], &[1e-30]);
    let divisor = emitter.op("Add", &[&size, &least]);
    Some(emitter.op("Div", &[&x, &divisor]))
}

fn linear_model(
    emitter: &mut Emitter,
    node: &NodeProto,
    x: &str,
    vocabulary: &mut Vocabulary,
) -> Option<Vec<String>> {
    let attribute = |name: &str| node::attribute(node, name);
    let classes = match (attribute("classlabels_strings"), attribute("classlabels_ints")) {
        (Some(names), _) if !names.strings.is_empty() => Classes::Names(texts(&names.strings)),
        (_, Some(numbers)) => Classes::Numbers(numbers.ints.clone()),
        _ => Classes::Indices,
    };
    let (mut weights, targets) =
        (attribute("coefficients")?.floats.clone(), attribute("targets").map_or(1, |found| found.i as usize));
    let given = attribute("intercepts").map(|found| found.floats.clone()).filter(|values| !values.is_empty());
    let mut biases = given.or_else(|| {
        Some(classes.len().max(targets)).filter(|&count| count <= weights.len()).map(|count| vec![0.0; count])
    })?;
    // One score stands for two classes.
    if biases.len() == 1 && classes.len() == 2 {
        [&mut weights, &mut biases]
            .into_iter()
            .for_each(|values| *values = values.iter().map(|x| -x).chain(values.clone()).collect());
    }
    let features =
        Some(weights.len() / biases.len()).filter(|features| features * biases.len() == weights.len())?;
    let shape = emitter.ints(&[-1, features as i64]);
    let operands = [
        emitter.op("Reshape", &[x, &shape]),
        emitter.floats(&[biases.len(), features], &weights),
        emitter.floats(&[biases.len()], &biases),
    ];
    let scores = emitter.with("Gemm", &operands.each_ref().map(String::as_str), vec![int("transB", 1)]);
    let transformed = match attribute("post_transform").map_or(&b"NONE"[..], |found| &found.s) {
        b"NONE" => scores.clone(),
        b"LOGISTIC" => emitter.op("Sigmoid", &[&scores]),
        b"SOFTMAX" => emitter.with("Softmax", &[&scores], vec![int("axis", 1)]),
        _ => return None,
    };
    if node.op_type == "LinearRegressor" {
        return Some(vec![transformed]);
    }
    let label = emitter.with("ArgMax", &[&scores], vec![int("axis", 1), int("keepdims", 0)]);
    vocabulary.classes.insert(label.clone(), classes);
    Some(vec![label, transformed])
}
