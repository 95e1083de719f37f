//! Normalizations as TensorFlow, Keras and JAX spell them. Each rewriting is the same in real numbers.

use super::{Producers, either_way, operands};
use crate::frontend::onnx::call::{Operand, axes};
use crate::frontend::onnx::emit::Emitter;
use crate::frontend::onnx::node;
use crate::frontend::onnx::value::Value;
use std::collections::HashMap;
use tract_onnx::pb::NodeProto;

const UNCHANGED: &[&str] = &["Identity", "Cast"];

/// What to lower in place of `node`, given the `values` of the nodes before it.
pub fn norm<'a>(
    node: &'a NodeProto,
    opset: i64,
    producers: &Producers<'a>,
    values: &HashMap<String, Operand>,
) -> Option<Vec<NodeProto>> {
    let (finder, mut emitter, pair) =
        (Finder { producers, values }, Emitter::new(node, opset), operands(node)?);
    let result = match node.op_type.as_str() {
        "Sub" => finder.variance(&mut emitter, pair)?,
        "Mul" => either_way(pair).find_map(|[x, factor]| finder.scaled(&mut emitter, x, factor))?,
        "Add" => either_way(pair).find_map(|pair| finder.shifted(&mut emitter, pair))?,
        _ => return None,
    };
    Some(emitter.finish(&[&result]))
}

struct Finder<'a, 'b> {
    producers: &'b Producers<'a>,
    values: &'b HashMap<String, Operand>,
}

impl<'a> Finder<'a, '_> {
    fn dims(&self, tensor: &str) -> Option<Vec<usize>> {
        Some(self.values.get(tensor)?.value.dims())
    }

    fn constant(&self, tensor: &str) -> Option<&[f64]> {
        if let Value::Constant(constant) = &self.values.get(tensor)?.value {
            Some(&constant.data)
        } else {
            None
        }
    }

    fn root_of_square(&self, tensor: &'a str) -> Option<&'a str> {
        let tensor = self.producers.before(tensor, UNCHANGED);
        let product = self.producers.pair(tensor, "Mul").filter(|[a, b]| a == b);
        let power = || {
            self.producers.pair(tensor, "Pow").filter(|[_, exponent]| self.constant(exponent) == Some(&[2.0]))
        };
        product.or_else(power).map(|[root, _]| self.producers.before(root, UNCHANGED))
    }

    /// What `tensor` is the mean of, and along which axes.
    fn mean(&self, tensor: &'a str) -> Option<(&'a str, Vec<usize>)> {
        let tensor = self.producers.before(tensor, UNCHANGED);
        let scaled = |[sum, factor]: [&'a str; 2], power: i32| {
            let &[factor] = self.constant(factor)? else { return None };
            Some((self.producers.node(sum, &["ReduceSum"])?, Some(factor.powi(power))))
        };
        let (reduction, factor) = (self.producers.node(tensor, &["ReduceMean"]).map(|node| (node, None)))
            .or_else(|| either_way(self.producers.pair(tensor, "Mul")?).find_map(|pair| scaled(pair, 1)))
            .or_else(|| scaled(self.producers.pair(tensor, "Div")?, -1))?;
        let listed = node::attribute(reduction, "axes").map(|axes| axes.ints.clone());
        let listed = listed.or_else(|| {
            Some(self.constant(reduction.input.get(1)?)?.iter().map(|&axis| axis as i64).collect())
        })?;
        let dims = self.dims(&reduction.input[0])?;
        let axes = axes(&listed, dims.len()).ok().filter(|axes| !axes.is_empty())?;
        let count: f64 = axes.iter().map(|&axis| dims[axis] as f64).product();
        factor
            .is_none_or(|factor| (factor * count - 1.0).abs() < 1e-6)
            .then(|| (self.producers.before(&reduction.input[0], UNCHANGED), axes))
    }

    /// The mean square less the squared mean cancels all but a few bits, so the mean comes off first.
    fn variance(&self, emitter: &mut Emitter, [mean_square, squared_mean]: [&'a str; 2]) -> Option<String> {
        let ((squares, axes), mean) = (self.mean(mean_square)?, self.root_of_square(squared_mean)?);
        let (x, result) = (self.root_of_square(squares)?, self.dims(mean_square)?);
        (self.mean(mean)? == (x, axes.clone()) && self.dims(squared_mean)? == result).then_some(())?;
        let kept = self
            .dims(x)?
            .into_iter()
            .enumerate()
            .map(|(axis, size)| if axes.contains(&axis) { 1 } else { size as i64 });
        let [kept, result] = [Vec::from_iter(kept), result.iter().map(|&size| size as i64).collect()]
            .map(|dims| emitter.ints(&dims));
        let centre = emitter.op("Reshape", &[mean, &kept]);
        let deviations = emitter.op("Sub", &[x, &centre]);
        let squares = emitter.op("Mul", &[&deviations, &deviations]);
        let variance =
            emitter.along("ReduceMean", &squares, &Vec::from_iter(axes.iter().map(|&axis| axis as i64)), 18);
        Some(emitter.op("Reshape", &[&variance, &result]))
    }

    /// A reciprocal root and a constant, if `factor` is their product.
    fn split(&self, factor: &str) -> Option<[&'a str; 2]> {
        either_way(self.producers.pair(factor, "Mul")?).find(|[reciprocal, gain]| {
            let source =
                self.producers.before(reciprocal, &["Identity", "Cast", "Reshape", "Unsqueeze", "Expand"]);
            self.constant(gain).is_some()
                && self.constant(reciprocal).is_none()
                && self.producers.node(source, &["Reciprocal", "Div", "Pow"]).is_some()
        })
    }

    /// `x · (r · gain)` as `(x · r) · gain`, since only `r` itself keeps its precision at every size.
    fn scaled(&self, emitter: &mut Emitter, x: &str, factor: &str) -> Option<String> {
        let [reciprocal, gain] = self.split(factor).filter(|_| self.constant(x).is_none())?;
        let normal = emitter.op("Mul", &[x, reciprocal]);
        Some(emitter.op("Mul", &[&normal, gain]))
    }

    /// `x · f + (bias − mean · f)` as `(x − mean) · f + bias`.
    fn shifted(&self, emitter: &mut Emitter, [product, shift]: [&str; 2]) -> Option<String> {
        let [x, factor] = either_way(self.producers.pair(product, "Mul")?)
            .find(|[_, factor]| self.split(factor).is_some())?;
        let other = |product: &str| {
            Some(either_way(self.producers.pair(product, "Mul")?).find(|pair| pair[1] == factor)?[0])
        };
        let subtracted =
            self.producers.pair(shift, "Sub").and_then(|[bias, product]| Some((bias, other(product)?)));
        let added = || {
            let negated = |[bias, product]: [&'a str; 2]| {
                Some((bias, &*self.producers.node(other(product)?, &["Neg"])?.input[0]))
            };
            either_way(self.producers.pair(shift, "Add")?).find_map(negated)
        };
        let (bias, mean) = subtracted.or_else(added)?;
        let deviations = emitter.op("Sub", &[x, mean]);
        let scaled = self.scaled(emitter, &deviations, factor)?;
        Some(emitter.op("Add", &[&scaled, bias]))
    }
}
