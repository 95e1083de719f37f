//! The supported operators.

mod activation;
mod arithmetic;
mod convolution;
mod decision;
mod einsum;
mod embedding;
mod fold;
mod grow;
mod index;
mod linear;
mod normalize;
pub mod on_client;
mod pool;
mod products;
mod quantize;
mod reshape;
mod resize;
mod tail;
mod window;

pub use activation::{CURVES, formula};
pub use arithmetic::Binary;
pub use decision::DECISIONS;
pub use index::uniform_lookup;
pub use pool::reduction;
pub use quantize::as_float;
pub use resize::picks_that_tract_misses;
pub use tail::{inner_tensors, softmax_axes};
pub use window::Axis;

use super::builder::Builder;
use super::call::Call;
use super::composite::{Results, attention, fused, gather, recurrent};
use super::constant::Constant;
use super::emit::Emitter;
use super::node::is_standard;
use super::value::Value;
use Rule::{Composite, Fold, Lower, Several, ShapeOnly};
use anyhow::{Context, Result, bail, ensure};
use pool::Pool;
use tract_onnx::pb::NodeProto;

#[derive(Clone, Copy)]
pub enum Rule {
    Lower(fn(&mut Builder, &Call) -> Result<Value>),
    Several(fn(&mut Builder, &Call) -> Result<Vec<Value>>),
    /// Stands for other operators.
    Composite(fn(&mut Emitter, &Call) -> Results),
    /// Works on constants only, or on the client.
    Fold(fn(&Call) -> Result<Constant>),
    /// Reads only its operand's shape.
    ShapeOnly(fn(&Call) -> Result<Constant>),
}

pub struct Operator {
    name: &'static str,
    most_inputs: usize,
    pub rule: Rule,
}

const fn op(name: &'static str, most_inputs: usize, rule: Rule) -> Operator {
    Operator { name, most_inputs, rule }
}

/// The most inputs or outputs of the operators that take any number.
const MANY: usize = 1024;

const STANDARD: &[Operator] = &[
    op("Conv", 3, Lower(convolution::conv)),
    op("ConvTranspose", 3, Lower(convolution::conv_transpose)),
    op("Gemm", 3, Lower(linear::gemm)),
    op("MatMul", 2, Lower(linear::mat_mul)),
    op("Einsum", MANY, Lower(einsum::einsum)),
    op("Attention", 7, Composite(attention::standard)),
    op("RotaryEmbedding", 4, Composite(attention::rotary)),
    op("LSTM", 8, Composite(recurrent::unroll)),
    op("GRU", 6, Composite(recurrent::unroll)),
    op("RNN", 6, Composite(recurrent::unroll)),
    op("BatchNormalization", 5, Lower(linear::batch_normalization)),
    op("InstanceNormalization", 3, Lower(normalize::group)),
    op("GroupNormalization", 3, Lower(normalize::group)),
    op("LayerNormalization", 3, Lower(normalize::layer)),
    op("RMSNormalization", 2, Lower(normalize::layer)),
    // onnxruntime writes this one into the standard domain.
    op("SimplifiedLayerNormalization", 2, Composite(fused::rms_norm)),
    op("LpNormalization", 1, Lower(normalize::unit_length)),
    op("ReduceL2", 2, Lower(normalize::reduce_squares)),
    op("ReduceSumSquare", 2, Lower(normalize::reduce_squares)),
    op("MaxPool", 1, Lower(pool::max_pool)),
    op("AveragePool", 1, Lower(pool::average_pool)),
    op("GlobalMaxPool", 1, Lower(|builder, call| pool::global(builder, call, Pool::Max))),
    op("GlobalAveragePool", 1, Lower(|builder, call| pool::global(builder, call, Pool::Mean))),
    op("ReduceMax", 2, Lower(|builder, call| pool::reduce(builder, call, Pool::Max))),
    op("ReduceMean", 2, Lower(|builder, call| pool::reduce(builder, call, Pool::Mean))),
    op("ReduceSum", 2, Lower(|builder, call| pool::reduce(builder, call, Pool::Sum))),
    op("Add", 2, Lower(|builder, call| Binary::Add.pair(builder, call))),
    op("Sub", 2, Lower(|builder, call| Binary::Sub.pair(builder, call))),
    op("Mul", 2, Lower(|builder, call| Binary::Mul.pair(builder, call))),
    op("Div", 2, Lower(|builder, call| Binary::Div.pair(builder, call))),
    op("Sum", MANY, Lower(|builder, call| Binary::Add.all(builder, call))),
    op("Max", MANY, Lower(|builder, call| Binary::Max.all(builder, call))),
    op("Min", MANY, Lower(|builder, call| Binary::Min.all(builder, call))),
    op("Mean", MANY, Lower(arithmetic::mean)),
    op("Neg", 1, Lower(arithmetic::neg)),
    op("Pow", 2, Lower(arithmetic::pow)),
    op("Relu", 1, Lower(activation::relu)),
    op("Clip", 3, Lower(activation::clip)),
    op("PRelu", 2, Lower(activation::parametric_relu)),
    op("Abs", 1, Lower(activation::curve)),
    op("Celu", 1, Lower(activation::curve)),
    op("Elu", 1, Lower(activation::curve)),
    op("Erf", 1, Lower(activation::curve)),
    op("Exp", 1, Lower(activation::curve)),
    op("Gelu", 1, Lower(activation::curve)),
    op("HardSigmoid", 1, Lower(activation::curve)),
    op("HardSwish", 1, Lower(activation::curve)),
    op("LeakyRelu", 1, Lower(activation::curve)),
    op("Mish", 1, Lower(activation::curve)),
    op("Selu", 1, Lower(activation::curve)),
    op("Sigmoid", 1, Lower(activation::curve)),
    op("Softplus", 1, Lower(activation::curve)),
    op("Softsign", 1, Lower(activation::curve)),
    op("Swish", 1, Lower(activation::curve)),
    op("Tanh", 1, Lower(activation::curve)),
    op("Sign", 1, Lower(activation::curve)),
    op("Sqrt", 1, Lower(activation::curve)),
    op("Reciprocal", 1, Lower(activation::curve)),
    op("Softmax", 1, Lower(tail::softmax)),
    op("LogSoftmax", 1, Lower(tail::softmax)),
    op("Log", 1, Lower(tail::log)),
    op("ArgMax", 1, Lower(tail::arg_extreme)),
    op("ArgMin", 1, Lower(tail::arg_extreme)),
    op("TopK", 2, Several(tail::top_k)),
    op("Identity", 1, Lower(|_, call| call.value(0).cloned())),
    op("Dropout", 3, Lower(reshape::dropout)),
    op("Reshape", 2, Lower(reshape::reshape)),
    op("Flatten", 1, Lower(reshape::flatten)),
    op("Squeeze", 2, Lower(reshape::squeeze)),
    op("Unsqueeze", 2, Lower(reshape::unsqueeze)),
    op("Transpose", 1, Lower(reshape::transpose)),
    op("DepthToSpace", 1, Lower(reshape::move_blocks)),
    op("SpaceToDepth", 1, Lower(reshape::move_blocks)),
    op("Concat", MANY, Lower(index::concat)),
    op("Split", 2, Several(index::split)),
    op("Slice", 5, Lower(index::slice)),
    op("Gather", 2, Lower(index::gather)),
    op("GatherElements", 2, Composite(gather::elements)),
    op("GatherND", 2, Composite(gather::slices)),
    op("ScatterND", 3, Composite(gather::scatter)),
    op("Pad", 4, Lower(grow::pad)),
    op("Expand", 2, Lower(grow::expand)),
    op("Tile", 2, Lower(grow::tile)),
    op("Resize", 4, Lower(resize::resize)),
    op("Upsample", 2, Lower(resize::resize)),
    op("Cast", 1, Lower(quantize::cast)),
    op("CastLike", 2, Lower(quantize::cast_like)),
    op("QuantizeLinear", 3, Lower(quantize::quantize_linear)),
    op("DequantizeLinear", 3, Lower(quantize::dequantize_linear)),
    op("Shape", 1, ShapeOnly(fold::shape)),
    op("Size", 1, ShapeOnly(fold::size)),
    op("Constant", 0, Fold(fold::constant)),
    op("ConstantOfShape", 1, Fold(fold::constant_of_shape)),
    op("Range", 3, Fold(fold::range)),
    op("ReduceProd", 2, Lower(arithmetic::reduce_product)),
    op("Mod", 2, Fold(fold::modulo)),
    op("Ceil", 1, Fold(|call| fold::map(call, f64::ceil))),
    op("Floor", 1, Fold(|call| fold::map(call, f64::floor))),
    op("Round", 1, Fold(|call| fold::map(call, f64::round_ties_even))),
    op("Sin", 1, Fold(on_client::fold)),
    op("Cos", 1, Fold(on_client::fold)),
    op("CumSum", 2, Fold(on_client::fold)),
    op("Trilu", 2, Fold(on_client::fold)),
    op("OneHot", 3, Fold(on_client::fold)),
    op("STFT", 4, Fold(on_client::fold)),
    op("ReduceMin", 2, Lower(pool::reduce_min)),
    op("ReduceL1", 2, Lower(normalize::reduce_magnitudes)),
    op("Where", 3, Lower(decision::choose)),
    op("IsNaN", 1, Lower(decision::is_undefined)),
    op("IsInf", 1, Lower(decision::is_undefined)),
    op("Equal", 2, Lower(decision::equal)),
    op("Not", 1, Lower(decision::decide)),
    op("And", 2, Lower(decision::decide)),
    op("Or", 2, Lower(decision::decide)),
    op("Xor", 2, Lower(decision::decide)),
    op("Less", 2, Lower(decision::decide)),
    op("LessOrEqual", 2, Lower(decision::decide)),
    op("Greater", 2, Lower(decision::decide)),
    op("GreaterOrEqual", 2, Lower(decision::decide)),
];

const QONNX: &[Operator] =
    &[op("Quant", 4, Lower(quantize::quant)), op("IntQuant", 4, Lower(quantize::quant))];

const ONNXRUNTIME: &[Operator] = &[
    op("Attention", 7, Composite(attention::with_projection)),
    op("MultiHeadAttention", 10, Composite(attention::multi_head)),
    op("EmbedLayerNormalization", 9, Composite(fused::embed)),
    op("SkipLayerNormalization", 5, Composite(fused::skip_norm)),
    op("SkipSimplifiedLayerNormalization", 4, Composite(fused::skip_norm)),
    op("Gelu", 1, Composite(fused::gelu)),
    op("BiasGelu", 2, Composite(fused::gelu)),
    op("FastGelu", 2, Composite(fused::gelu)),
    op("QuickGelu", 1, Composite(fused::quick_gelu)),
    op("FusedGemm", 3, Composite(fused::gemm)),
    op("FusedMatMul", 2, Composite(fused::mat_mul)),
    // Its quantizer writes its own copies of these for 4-bit and 16-bit types.
    op("QuantizeLinear", 3, Lower(quantize::quantize_linear)),
    op("DequantizeLinear", 3, Lower(quantize::dequantize_linear)),
];

pub fn find(node: &NodeProto) -> Option<&'static Operator> {
    let operators = match node.domain.as_str() {
        domain if is_standard(domain) => STANDARD,
        "qonnx.custom_op.general" | "finn.custom_op.general" | "onnx.brevitas" => QONNX,
        "com.microsoft" => ONNXRUNTIME,
        _ => return None,
    };
    operators.iter().find(|operator| operator.name == node.op_type)
}

/// What to do about an operator that is not supported, where there is a usual way.
pub fn remedy(op_type: &str) -> &'static str {
    match op_type {
        "DynamicQuantizeLinear"
        | "ConvInteger"
        | "MatMulInteger"
        | "DynamicQuantizeMatMul"
        | "DynamicQuantizeLSTM"
        | "QAttention"
        | "MatMulIntegerToFloat" => " (dynamic quantization: compile the float model instead)",
        "NonMaxSuppression" | "NonZero" => {
            " (cut the model before it, and let the client do the rest, which shows it every score)"
        }
        "Hardmax" => " (use ArgMax)",
        trees if trees.starts_with("TreeEnsemble") => {
            " (decision trees, forests and boosting are not supported: train a linear model or an MLP)"
        }
        "SVMClassifier" | "SVMRegressor" => {
            " (kernel machines are not supported: train a linear model or an MLP)"
        }
        "FusedConv"
        | "GroupQueryAttention"
        | "RotaryEmbedding"
        | "NhwcConv"
        | "ReorderInput"
        | "ReorderOutput" => " (onnxruntime's optimizer made it: compile the model from before)",
        "If" | "Loop" | "Scan" => " (export with fixed shapes, by tracing)",
        "LRN" => " (train with BatchNormalization instead)",
        other if other.starts_with("QLinear") => " (quantize in QDQ format, or compile the float model)",
        _ => "",
    }
}

/// The rule for `call`, if it has no more inputs and outputs than it may.
pub fn rule(call: &Call) -> Result<Rule> {
    let operator = find(call.node).context("the operator is not supported")?;
    let inputs = call.node.input.len();
    ensure!(
        inputs <= operator.most_inputs,
        "it has {inputs} inputs, but takes at most {}",
        operator.most_inputs
    );
    ensure!(call.node.output.len() <= MANY, "it has more outputs than the limit of {MANY}");
    Ok(operator.rule)
}

pub fn is_composite(node: &NodeProto) -> bool {
    find(node).is_some_and(|operator| matches!(operator.rule, Composite(_)))
}

/// The nodes that a composite operator stands for.
pub fn expand(call: Call) -> Result<Vec<NodeProto>> {
    let Composite(expand) = rule(&call)? else { bail!("the operator is not composite") };
    let mut emitter = Emitter::new(call.node, call.opset);
    let results = expand(&mut emitter, &call)?;
    call.finish()?;
    Ok(emitter.finish(&Vec::from_iter(results.iter().map(String::as_str))))
}

/// The node's results; optional ones after the first may be missing.
pub fn lower(builder: &mut Builder, call: Call) -> Result<Vec<Value>> {
    let results = match rule(&call)? {
        Composite(_) => bail!("the operator must be expanded first"),
        Lower(lower) => vec![lower(builder, &call)?],
        Several(lower) => lower(builder, &call)?,
        Fold(fold) | ShapeOnly(fold) => vec![fold(&call)?.into()],
    };
    call.finish()?;
    Ok(results)
}
