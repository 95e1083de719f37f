//! Finds a normalization over the channels that the model spells out in means, squares and a root.

use super::append;
use crate::frontend::float::{Curve, Function, Graph, Op};
use ufo_ir::geometry::{Layout, Shape, Window};

pub fn recognize(graph: &mut Graph) {
    for index in 1..graph.nodes.len() {
        let (Op::Mul, &[a, b]) = (&graph.nodes[index].op, &graph.nodes[index].inputs[..]) else { continue };
        let found =
            [[a, b], [b, a]].into_iter().find_map(|[x, factor]| Some((x, divisor(graph, x, factor)?)));
        let Some((x, Power { scale, shift: epsilon, .. })) = found else { continue };
        let uncentred = before_centring(graph, x);
        let op = Op::Normalize { centred: uncentred.is_some(), epsilon: epsilon as f32 };
        let normal = append(graph, index, op, vec![uncentred.unwrap_or(x)], graph.nodes[index].shape);
        let node = &mut graph.nodes[index];
        let scale = if is_about(scale, 1.0) { 1.0 } else { scale as f32 };
        (node.op, node.inputs) = (Op::Curve(Curve::X.affine(scale, 0.0)), vec![normal]);
    }
}

/// A sum and its divisor are rounded apart.
fn is_about(x: f64, wanted: f64) -> bool {
    (x - wanted).abs() < 1e-6
}

/// `factor` as a function of the mean square of `x`, if it is the reciprocal of a root of that.
fn divisor(graph: &Graph, x: usize, factor: usize) -> Option<Power> {
    let (squares, curve) = of_mean(graph, factor, graph.nodes[x].shape)?;
    let is_square = matches!(graph.nodes[squares].op, Op::Mul) && graph.nodes[squares].inputs == [x, x];
    Power::of(&curve).filter(|power| is_square && power.exponent == -0.5 && power.shift > 0.0)
}

/// The node whose mean was taken off to give `x`.
fn before_centring(graph: &Graph, x: usize) -> Option<usize> {
    let (Op::Add, &[a, b]) = (&graph.nodes[x].op, &graph.nodes[x].inputs[..]) else { return None };
    [[a, b], [b, a]].into_iter().find_map(|[whole, negated]| {
        let (source, curve) = of_mean(graph, negated, graph.nodes[x].shape)?;
        let (scale, shift) = curve.as_line()?;
        (source == whole && is_about(scale.into(), -1.0) && shift == 0.0).then_some(whole)
    })
}

/// If every channel of `node` holds one function of the mean over another node's channels: those two.
/// Both nodes have this `shape`.
fn of_mean(graph: &Graph, mut node: usize, shape: Shape) -> Option<(usize, Curve)> {
    let spread = Layout::Select { dims: [1, 1, shape.area()], picks: vec![Some(0); shape.channels] };
    let (mut curve, mut is_spread) = (Curve::X, false);
    loop {
        let operand = *graph.nodes[node].inputs.first()?;
        match &graph.nodes[node].op {
            Op::Layout(Layout::Reshape) => (),
            Op::Layout(layout) if *layout == spread => is_spread = true,
            Op::Curve(inner) if curve.terms() * inner.terms() <= super::curves::MAX_TERMS => {
                curve = curve.after(inner);
            }
            Op::Relu => curve = curve.after(&Curve::X.then(Function::Clip { low: 0.0, high: f32::INFINITY })),
            Op::AveragePool { window, .. }
                if is_spread && *window == Window::unpadded([shape.channels, 1]) =>
            {
                let pooled = &graph.nodes[operand];
                let is_by_channel = matches!(pooled.op, Op::Layout(Layout::Reshape))
                    && pooled.shape == Shape::new(1, shape.channels, shape.area())
                    && graph.nodes[pooled.inputs[0]].shape == shape;
                return is_by_channel.then(|| (pooled.inputs[0], curve));
            }
            _ => return None,
        }
        node = operand;
    }
}

/// `scale * (x + shift)^exponent`, for `x` from zero up. The scale is positive, and the shift not negative.
#[derive(Clone, Copy)]
struct Power {
    scale: f64,
    shift: f64,
    exponent: f64,
}

impl Power {
    fn of(curve: &Curve) -> Option<Self> {
        match curve {
            Curve::X => Some(Self { scale: 1.0, shift: 0.0, exponent: 1.0 }),
            &Curve::Affine { scale, shift, ref of } if scale > 0.0 && shift >= 0.0 => {
                let inner = Self::of(of).filter(|inner| shift == 0.0 || inner.exponent == 1.0)?;
                let scale = inner.scale * f64::from(scale);
                Some(Self { scale, shift: inner.shift + f64::from(shift) / scale, ..inner })
            }
            &Curve::Apply(Function::Power { exponent }, ref of) => {
                let (inner, exponent) = (Self::of(of)?, f64::from(exponent));
                Some(Self { scale: inner.scale.powf(exponent), exponent: inner.exponent * exponent, ..inner })
            }
            Curve::Apply(Function::Clip { low: ..=0.0, high: f32::INFINITY }, of) => Self::of(of),
            _ => None,
        }
    }
}
