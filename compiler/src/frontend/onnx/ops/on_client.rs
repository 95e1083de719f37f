//! The ONNX operators that the client can compute.

use crate::frontend::float::{Curve, Function};
use crate::frontend::onnx::builder::Builder;
use crate::frontend::onnx::call::{Call, Operand, axis};
use crate::frontend::onnx::client::{Clear, Client, Content};
use crate::frontend::onnx::constant::{Constant, broadcast_dims, sizes, volume};
use crate::frontend::onnx::decode::{data_type, describe};
use crate::frontend::onnx::element::ElementType;
use crate::frontend::onnx::node::is_standard;
use crate::frontend::onnx::ops::{self, Axis};
use crate::frontend::onnx::value::{MixesRows, Value};
use crate::frontend::onnx::view::planes;
use anyhow::{Context, Result, bail, ensure};
use tract_onnx::pb::NodeProto;
use ufo_ir::geometry::Layout;
use ufo_ir::prefix::Binary::{self, Add, Divide, Equal, Less, Max, Min, Multiply, Subtract};
use ufo_ir::prefix::{Operation, Unary};

const REARRANGEMENTS: &[&str] = &[
    "Identity",
    "Dropout",
    "Reshape",
    "Flatten",
    "Squeeze",
    "Unsqueeze",
    "Transpose",
    "DepthToSpace",
    "SpaceToDepth",
    "Concat",
    "Split",
    "Slice",
    "Gather",
    "Pad",
    "Expand",
    "Tile",
];
/// Every operand of these holds numbers to compute with.
const OF_ALL_OPERANDS: &[&str] = &[
    "Add",
    "Sub",
    "Mul",
    "Div",
    "Mod",
    "Pow",
    "Sum",
    "Max",
    "Min",
    "Mean",
    "Equal",
    "Less",
    "LessOrEqual",
    "Greater",
    "GreaterOrEqual",
    "And",
    "Or",
    "Xor",
    "Where",
    "Clip",
    "Concat",
    "MatMul",
    "Gemm",
    "Conv",
    "STFT",
];
/// The other operands of these are shapes, axes or indices.
const OF_THE_FIRST: &[&str] = &[
    "Neg",
    "Not",
    "Relu",
    "Log",
    "Floor",
    "Ceil",
    "Round",
    "Sin",
    "Cos",
    "IsNaN",
    "IsInf",
    "Cast",
    "CastLike",
    "ReduceSum",
    "ReduceMean",
    "ReduceMax",
    "ReduceMin",
    "ReduceProd",
    "ReduceL1",
    "ReduceL2",
    "ReduceSumSquare",
    "CumSum",
    "ArgMax",
    "ArgMin",
    "Softmax",
    "LogSoftmax",
    "OneHot",
    "Trilu",
];

pub fn knows(node: &NodeProto) -> bool {
    let op_type = node.op_type.as_str();
    let is_listed = [REARRANGEMENTS, OF_ALL_OPERANDS, OF_THE_FIRST, ops::CURVES]
        .iter()
        .any(|list| list.contains(&op_type));
    is_standard(&node.domain) && is_listed
}

pub fn rearranges(node: &NodeProto) -> bool {
    REARRANGEMENTS.contains(&node.op_type.as_str())
}

/// Whether the client can compute `call` without learning a weight.
pub fn applies(call: &Call) -> bool {
    let (op_type, operands) = (call.node.op_type.as_str(), call.operands());
    let is_clear = |operand: &Operand| operand.clear.is_some();
    let is_constant = |operand: &Operand| matches!(operand.value, Value::Constant(_));
    let read = if op_type == "CastLike" { 1 } else { operands.len() };
    let numbers = if OF_ALL_OPERANDS.contains(&op_type) { operands.len() } else { 1 };
    let pads_otherwise = op_type == "Pad" && !matches!(call.number("value", 2), Ok(None | Some(0.0)));
    knows(call.node)
        && !pads_otherwise
        && operands.iter().flatten().all(|operand| operand.exclusion.is_none())
        && operands.iter().take(read).flatten().any(is_clear)
        && operands.iter().take(read).flatten().all(|operand| is_clear(operand) || is_constant(operand))
        && operands.iter().take(numbers).flatten().all(|operand| is_clear(operand) || operand.is_public)
}

pub fn lower(builder: &mut Builder, call: Call) -> Result<Vec<Clear>> {
    let picks_by_input = call.node.op_type == "Gather" && call.clear(1).is_some();
    if rearranges(call.node) && !picks_by_input {
        let count = if call.node.op_type == "Concat" { call.operands().len() } else { 1 };
        let parts =
            (0..count).map(|index| builder.client.operand(&call, index)).collect::<Result<Vec<_>>>()?;
        return rearrange(builder, &call, &parts);
    }
    let result = compute(&mut builder.client, &call)?;
    call.finish()?;
    Ok(vec![result])
}

/// For an operator that only the client knows, on constants.
pub fn fold(call: &Call) -> Result<Constant> {
    let mut client = Client::new(1);
    let result = compute(&mut client, call)?;
    Constant::new(result.dims, client.part.prefix.values(&[]).swap_remove(result.step), result.element_type)
}

/// Applies the rearrangement `call` to `parts`, in place of its first operands. It is folded on the elements'
/// numbers, which then show where each one goes.
pub fn rearrange(builder: &mut Builder, call: &Call, parts: &[Clear]) -> Result<Vec<Clear>> {
    let (mut operands, mut total) = (call.operands().to_vec(), 0);
    for (operand, part) in operands.iter_mut().zip(parts) {
        let first = total + 1;
        total += volume(&part.dims)?;
        *operand = Some(
            Value::from(Constant::integer_list(first as i64..=total as i64)?.reshape(&part.dims)?).into(),
        );
    }
    let results = ops::lower(builder, Call::new(call.node, call.opset, false, operands)?)?;
    let client = &mut builder.client;
    parts.iter().try_for_each(|part| client.ensure_alike_rows(part))?;
    let all = if let [only] = parts { only.clone() } else { client.join(parts, total)? };
    let moved = |result: &Value| {
        let Value::Constant(numbers) = result else {
            bail!("its shape or its indices depend on the model's input")
        };
        let picks = Vec::from_iter(numbers.data.iter().map(|&number| (number as u32).checked_sub(1)));
        if client.rows > 1 {
            ensure!(
                keeps_rows_apart(&picks, parts, client.rows) && numbers.dims.first() == Some(&client.rows),
                MixesRows(client.rows)
            );
        }
        if picks.iter().copied().eq((0..total as u32).map(Some)) {
            return all.reshape(&numbers.dims);
        }
        client.layout(&all, Layout::Select { dims: [1, total, 1], picks }, numbers.dims.clone())
    };
    results.iter().map(moved).collect()
}

fn keeps_rows_apart(picks: &[Option<u32>], parts: &[Clear], rows: usize) -> bool {
    let volumes = parts.iter().map(|part| part.dims.iter().product::<usize>());
    let sources = Vec::from_iter(volumes.flat_map(|volume| (0..volume).map(move |at| at * rows / volume)));
    picks
        .iter()
        .enumerate()
        .all(|(at, pick)| pick.is_none_or(|pick| sources[pick as usize] == at * rows / picks.len()))
}

impl Client {
    /// A constant is published.
    pub fn operand(&mut self, call: &Call, index: usize) -> Result<Clear> {
        call.clear(index)
            .cloned()
            .map_or_else(|| self.publish(call.constant(index)?, &call.node.input[index]), Ok)
    }

    fn join(&mut self, parts: &[Clear], total: usize) -> Result<Clear> {
        let content = match parts {
            _ if parts.iter().all(Clear::holds_flags) => Content::Flags,
            _ if parts.iter().all(|part| matches!(part.content, Content::Input)) => Content::Input,
            _ => {
                let is_pure = parts.iter().all(|part| {
                    matches!(part.content, Content::Mask { is_pure: true, .. })
                        || self.only_value(part) == Some(0.0)
                });
                let fills = parts.iter().filter_map(|part| match part.content {
                    Content::Mask { fill, .. } => Some(fill),
                    _ => None,
                });
                fills.reduce(f64::max).map_or(Content::Any, |fill| Content::Mask { fill, is_pure })
            }
        };
        Ok(Clear {
            content,
            ..self.push(Operation::Concat, &Vec::from_iter(parts), vec![total], parts[0].element_type)?
        })
    }
}

fn compute(client: &mut Client, call: &Call) -> Result<Clear> {
    let (op_type, x) = (call.node.op_type.as_str(), client.operand(call, 0)?);
    let along = |default: i64| axis(call.int("axis")?.unwrap_or(default), x.dims.len());
    match op_type {
        "Neg" => client.negate(&x),
        "Not" => client.not(&x),
        "Floor" => client.unary(Unary::Floor, &x),
        "Ceil" => client.ceil(&x),
        "Round" => client.unary(Unary::Round, &x),
        "Sin" => client.unary(Unary::Sin, &x),
        "Cos" => client.unary(Unary::Cos, &x),
        "IsNaN" => client.unary(Unary::IsNan, &x),
        "IsInf" => is_infinite(client, call, &x),
        "Relu" => client.with_number(Max, &x, 0.0),
        "Clip" => clip(client, call, x),
        "Cast" | "CastLike" => client.cast(&x, cast_type(call)?),
        "Where" => {
            let (yes, no) = (client.operand(call, 1)?, client.operand(call, 2)?);
            client.choose(&x, &yes, &no)
        }
        "Gather" => {
            let indices = client.operand(call, 1)?;
            client.gather(&x, along(0)?, &indices)
        }
        "CumSum" => {
            let axis = axis(call.constant(1)?.item()? as i64, x.dims.len())?;
            client.running_sum(&x, axis, call.flag("exclusive", false)?, call.flag("reverse", false)?)
        }
        "ArgMax" | "ArgMin" => {
            let (axis, extreme) = (along(0)?, if op_type == "ArgMax" { Max } else { Min });
            let mut place = client.place_of(&x, axis, extreme, call.flag("select_last_index", false)?)?;
            place.dims.splice(axis..=axis, call.flag("keepdims", true)?.then_some(1));
            Ok(place)
        }
        "Softmax" | "LogSoftmax" => {
            client.softmax(&x, &ops::softmax_axes(call, x.dims.len())?, op_type == "LogSoftmax")
        }
        "OneHot" => one_hot(client, call, &x),
        "Trilu" => triangle(client, call, &x),
        "MatMul" | "Gemm" => matrix_product(client, call, x),
        "Conv" => convolution(client, call, &x),
        "STFT" => short_time_fourier(client, call, &x),
        _ if op_type.starts_with("Reduce") => reduce(client, call, &x),
        _ if OF_ALL_OPERANDS.contains(&op_type) => arithmetic(client, call, x),
        _ => client.curve(&ops::formula(call)?, &x),
    }
}

fn cast_type(call: &Call) -> Result<ElementType> {
    call.without_effect(&["saturate", "round_mode"]);
    Ok(match (call.int("to")?, call.clear(1), call.optional(1)) {
        (Some(code), ..) => describe(data_type(code)?)?.0,
        (None, Some(like), _) => like.element_type,
        (None, None, Some(Value::Constant(like))) => like.element_type.widened(),
        (None, None, _) => ElementType::Float,
    })
}

fn arithmetic(client: &mut Client, call: &Call, first: Clear) -> Result<Clear> {
    let (op_type, count) = (call.node.op_type.as_str(), call.operands().len());
    let is_variadic = matches!(op_type, "Sum" | "Mean" | "Max" | "Min");
    ensure!(is_variadic || count == 2, "it has {count} inputs, but takes two");
    let result = (1..count).try_fold(first, |a, index| {
        let b = client.operand(call, index)?;
        let mut negated = |function: Binary, a: &Clear, b: &Clear| {
            let opposite = client.binary(function, a, b)?;
            client.not(&opposite)
        };
        match op_type {
            "Xor" => negated(Equal, &a, &b),
            "LessOrEqual" | "GreaterOrEqual" => {
                let (low, high) = if op_type == "LessOrEqual" { (&a, &b) } else { (&b, &a) };
                let (is_less, is_equal) = (client.binary(Less, low, high)?, client.binary(Equal, low, high)?);
                client.binary(Max, &is_less, &is_equal)
            }
            "Less" => client.binary(Less, &a, &b),
            "Greater" => client.binary(Less, &b, &a),
            "Equal" => equal(client, call, &a, &b),
            "Add" | "Sum" | "Mean" => client.binary(Add, &a, &b),
            "Sub" => client.binary(Subtract, &a, &b),
            "Mul" => client.binary(Multiply, &a, &b),
            "Div" if a.is_whole() => {
                client.binary(Divide, &a, &b).and_then(|quotient| client.truncate(&quotient))
            }
            "Div" => client.binary(Divide, &a, &b),
            "Mod" => client.remainder(&a, &b, call.flag("fmod", false)?),
            "Max" | "Or" => client.binary(Max, &a, &b),
            "Min" | "And" => client.binary(Min, &a, &b),
            _ => power(client, &a, &b),
        }
    })?;
    match op_type {
        "Mean" => client.with_number(Divide, &result, count as f64),
        "Add" | "Sub" | "Mul" => client.wrap(&result, result.element_type),
        _ => Ok(result),
    }
}

/// JAX spells one-hot rows as a comparison with 0, 1, 2 and so on.
fn equal(client: &mut Client, call: &Call, a: &Clear, b: &Clear) -> Result<Clear> {
    let counts = |places: &Constant| {
        places.data.len() > 1 && places.dims.last() == Some(&places.data.len()) && places.is_count()
    };
    match (call.value(1)?, a.dims.split_last()) {
        (Value::Constant(places), Some((1, dims))) if counts(places) && b.dims.len() <= a.dims.len() => {
            client.one_hot(&a.reshape(dims)?, places.data.len())
        }
        _ => client.binary(Equal, a, b),
    }
}

fn power(client: &mut Client, base: &Clear, exponent: &Clear) -> Result<Clear> {
    if let Some(power) = client.only_value(exponent) {
        let result = client.function(Function::Power { exponent: power as f32 }, base)?;
        return client.broadcast(&result, &broadcast_dims(&base.dims, &exponent.dims)?);
    }
    client.raise(base, exponent)
}

fn is_infinite(client: &mut Client, call: &Call, x: &Clear) -> Result<Clear> {
    let end = |name, infinity: f64| anyhow::Ok(if call.flag(name, true)? { infinity } else { f64::NAN });
    let above = client.with_number(Equal, x, end("detect_positive", f64::INFINITY)?)?;
    let below = client.with_number(Equal, x, end("detect_negative", f64::NEG_INFINITY)?)?;
    client.binary(Max, &above, &below)
}

fn clip(client: &mut Client, call: &Call, mut x: Clear) -> Result<Clear> {
    for (index, name, function) in [(1, "min", Max), (2, "max", Min)] {
        if call.clear(index).is_some() || call.optional_constant(index)?.is_some() {
            let bound = client.operand(call, index)?;
            x = client.binary(function, &x, &bound)?;
        } else if let Some(bound) = call.float(name)? {
            let bound = client.publish(&Constant::scalar(bound), name)?;
            x = client.binary(function, &x, &bound)?;
        }
    }
    Ok(x)
}

fn reduce(client: &mut Client, call: &Call, x: &Clear) -> Result<Clear> {
    let (axes, kept) = ops::reduction(call, &x.dims)?;
    let result = match &call.node.op_type["Reduce".len()..] {
        "Sum" => client.reduce(x, &axes, Add),
        "Max" => client.reduce(x, &axes, Max),
        "Min" => client.reduce(x, &axes, Min),
        "Prod" => client.reduce(x, &axes, Multiply),
        "Mean" => client.mean(x, &axes),
        "L1" => client.unary(Unary::Abs, x).and_then(|sizes| client.reduce(&sizes, &axes, Add)),
        "L2" => client.sum_of_squares(x, &axes).and_then(|sum| client.unary(Unary::Sqrt, &sum)),
        _ => client.sum_of_squares(x, &axes),
    };
    result?.reshape(&kept)
}

fn one_hot(client: &mut Client, call: &Call, ids: &Clear) -> Result<Clear> {
    let (size, values) = (sizes(&[call.constant(1)?.item()? as i64])?[0], call.constant(2)?);
    let &[off, on] = &values.data[..] else { bail!("it needs two values, for off and on") };
    let (whole, rank) = (client.cast(ids, ElementType::integer(64, true))?, ids.dims.len());
    let places = client.wrapped(&whole, size)?;
    let flags = client.one_hot(&places, size)?;
    let mut rows = client.cast(&flags, values.element_type.widened())?;
    if (off, on) != (0.0, 1.0) {
        rows = client.curve(&Curve::X.affine((on - off) as f32, off as f32), &rows)?;
    }
    let (axis, mut perm) = (axis(call.int("axis")?.unwrap_or(-1), rank + 1)?, Vec::from_iter(0..=rank));
    perm[axis..].rotate_right(1);
    if axis == rank { Ok(rows) } else { client.transpose(&rows, &perm) }
}

fn triangle(client: &mut Client, call: &Call, x: &Clear) -> Result<Clear> {
    let &[.., rows, columns] = &x.dims[..] else { bail!("its operand is no matrix") };
    let (diagonal, is_upper) =
        (call.optional_constant(1)?.map_or(Ok(0.0), Constant::item)?, call.flag("upper", true)?);
    let is_kept = |at: usize| {
        let above = (at % columns) as f64 - (at / columns) as f64 - diagonal;
        f64::from(if is_upper { above >= 0.0 } else { above <= 0.0 })
    };
    let kept = client.constant(&Constant::new(
        vec![rows, columns],
        (0..rows * columns).map(is_kept).collect(),
        ElementType::BOOL,
    )?)?;
    let zero = Clear { element_type: x.element_type, ..client.number(0.0)? };
    client.choose(&kept, x, &zero)
}

fn matrix_product(client: &mut Client, call: &Call, mut a: Clear) -> Result<Clear> {
    let mut b = client.operand(call, 1)?;
    if call.node.op_type == "MatMul" {
        return client.product(&a, &b);
    }
    ensure!(a.dims.len() == 2 && b.dims.len() == 2, "{:?} and {:?} are not both matrices", a.dims, b.dims);
    for (factor, name) in [(&mut a, "transA"), (&mut b, "transB")] {
        if call.flag(name, false)? {
            *factor = client.transpose(factor, &[1, 0])?;
        }
    }
    let product = client.product(&a, &b)?;
    let (product, beta) =
        (client.with_number(Multiply, &product, call.float("alpha")?.unwrap_or(1.0))?, call.float("beta")?);
    let Some(_) = call.optional(2) else { return Ok(product) };
    let bias = client.operand(call, 2)?;
    let bias = client.with_number(Multiply, &bias, beta.unwrap_or(1.0))?;
    client.binary(Add, &product, &bias)
}

fn convolution(client: &mut Client, call: &Call, x: &Clear) -> Result<Clear> {
    let (filters, groups) = (client.operand(call, 1)?, sizes(&[call.int("group")?.unwrap_or(1)])?[0]);
    ensure!(
        matches!(filters.dims.len(), 3 | 4) && client.rows == 1,
        "the client convolves only in 1-D and 2-D, with batch 1"
    );
    call.without_effect(&["kernel_shape"]);
    let window = Axis::window(&Axis::read(call, call.tensor(0)?, &filters.dims[2..])?);
    ensure!(
        groups * filters.dims[1] == x.dims[1] && filters.dims[0] % groups == 0,
        "its filters do not fit the shape {:?}",
        x.dims
    );
    let mut sums = client.convolve(x, planes(&x.dims, 2), window, &filters, groups)?;
    if call.optional(2).is_some() {
        let bias = client.operand(call, 2)?.reshape(&[filters.dims[0], 1, 1])?;
        sums = client.binary(Add, &sums, &bias)?;
    }
    sums.reshape(&[&[1, sums.dims[0]], &sums.dims[5 - x.dims.len()..]].concat())
}

fn short_time_fourier(client: &mut Client, call: &Call, signal: &Clear) -> Result<Clear> {
    ensure!(
        matches!(signal.dims[..], [1, _] | [1, _, 1]),
        "only one real signal is supported; export with batch 1"
    );
    let size = |index: usize| {
        call.optional_constant(index)?.map(|size| anyhow::Ok(sizes(&[size.item()? as i64])?[0])).transpose()
    };
    let window = call.optional(2).map(|_| client.operand(call, 2)).transpose()?;
    let length = size(3)?
        .or(window.as_ref().and_then(|window| window.dims.last().copied()))
        .context("it has no frame length")?;
    let mut frames = client.frames(signal, length, size(1)?.context("it has no frame step")?)?;
    if let Some(window) = window {
        frames = client.binary(Multiply, &frames, &window)?;
    }
    let spectra =
        client.fourier(&frames, if call.flag("onesided", true)? { length / 2 + 1 } else { length })?;
    spectra.reshape(&[&[1], &spectra.dims[..]].concat())
}
