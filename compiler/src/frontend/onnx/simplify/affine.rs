//! Folds each per-channel scale and shift into a convolution before or after it, where that is exact.

use crate::frontend::float::{Conv, Graph, Node, Op};
use crate::frontend::onnx::builder::per_channel;
use ufo_ir::geometry::{Layout, Shape, Window};

/// How many nodes a scale and shift may cross on its way to a convolution.
const MAX_DISTANCE: usize = 16;

/// A scale and a shift for each channel.
#[derive(Clone)]
struct Affine(Vec<(f32, f32)>);

impl Affine {
    fn of(node: &Node) -> Option<Self> {
        let channels = node.shape.channels;
        match &node.op {
            Op::Curve(curve) => Some(Self(vec![curve.as_line()?; channels])),
            Op::Conv(conv)
                if conv.window == Window::POINT
                    && conv.groups == channels
                    && conv.weights.len() == channels =>
            {
                Some(Self(conv.weights.iter().copied().zip(conv.bias.iter().copied()).collect()))
            }
            _ => None,
        }
    }

    fn is_identity(&self) -> bool {
        self.0.iter().all(|&pair| pair == (1.0, 0.0))
    }

    fn keeps_zero(&self) -> bool {
        self.0.iter().all(|&(_, shift)| shift == 0.0)
    }

    fn keeps_order(&self) -> bool {
        self.0.iter().all(|&(scale, _)| scale >= 0.0)
    }

    /// The positive number that it multiplies every channel by, if it does nothing else.
    fn as_factor(&self) -> Option<f32> {
        let factor = self.0[0].0;
        (factor > 0.0 && self.0.iter().all(|&pair| pair == (factor, 0.0))).then_some(factor)
    }

    /// Whether it gives the same result before `op` as after it.
    fn commutes_with(&self, op: &Op) -> bool {
        match op {
            Op::Relu => self.keeps_zero() && self.keeps_order(),
            Op::Blend(_) => self.keeps_zero(),
            Op::MaxPool(_) => self.keeps_order(),
            Op::AveragePool { counted, .. } => self.keeps_zero() || *counted == [0; 4],
            Op::Input
            | Op::Conv(_)
            | Op::Add
            | Op::Mul
            | Op::Clip { .. }
            | Op::Quantize { .. }
            | Op::Curve(_)
            | Op::Layout(_)
            | Op::Concat
            | Op::Feed(_)
            | Op::Embedding(_)
            | Op::Exclude
            | Op::Exponentials
            | Op::Largest
            | Op::InnerProducts { .. }
            | Op::WeightedMean
            | Op::Normalize { .. }
            | Op::Shift(_) => false,
        }
    }

    /// The same map after `layout` instead of before it, if it is still one per channel.
    fn moved(&self, layout: &Layout, input: Shape, output: Shape) -> Option<Self> {
        let channel = |sources: &[Option<u32>]| {
            let mut pairs = sources.iter().flatten().map(|&source| self.0[source as usize / input.area()]);
            let pair = pairs.next().unwrap_or((1.0, 0.0));
            (pairs.all(|other| other == pair) && (pair.1 == 0.0 || !sources.contains(&None))).then_some(pair)
        };
        layout.sources(input.volume()).chunks(output.area()).map(channel).collect::<Option<_>>().map(Self)
    }

    fn apply_after(&self, conv: &mut Conv) {
        let depth = conv.weights.len() / conv.bias.len();
        for ((filter, bias), (scale, shift)) in
            conv.weights.chunks_mut(depth).zip(&mut conv.bias).zip(&self.0)
        {
            filter.iter_mut().for_each(|weight| *weight *= scale);
            *bias = *bias * scale + shift;
        }
    }

    /// Whether `conv` can absorb this map of its input. A shift would not reach its zero padding, and
    /// unequal scales would move quantized weights off their integer levels.
    fn fits_before(&self, conv: &Conv) -> bool {
        let one_scale = self.0.iter().all(|&(scale, _)| scale == self.0[0].0);
        (self.keeps_zero() || conv.window.pads == [0; 4]) && (one_scale || conv.trained_bits.is_none())
    }

    fn apply_before(&self, conv: &mut Conv) {
        let (inputs, outputs) = (self.0.len() / conv.groups, conv.bias.len() / conv.groups);
        let taps = conv.window.taps();
        for (output, (filter, bias)) in conv.weights.chunks_mut(inputs * taps).zip(&mut conv.bias).enumerate()
        {
            let mut sum = f64::from(*bias);
            for (kernel, &(scale, shift)) in filter.chunks_mut(taps).zip(&self.0[output / outputs * inputs..])
            {
                sum += f64::from(shift) * kernel.iter().copied().map(f64::from).sum::<f64>();
                kernel.iter_mut().for_each(|weight| *weight *= scale);
            }
            *bias = sum as f32;
        }
    }
}

/// The per-channel `conv` as it must be to come before `layout`, if it is still one per channel.
pub fn before(conv: &Conv, layout: &Layout, input: Shape) -> Option<Op> {
    let (sources, mut pairs) = (layout.sources(input.volume()), vec![None; input.channels]);
    for (sources, pair) in
        sources.chunks(sources.len() / conv.bias.len()).zip(conv.weights.iter().zip(&conv.bias))
    {
        if !sources.iter().flatten().all(|&at| *pairs[at as usize / input.area()].get_or_insert(pair) == pair)
        {
            return None;
        }
    }
    let (scales, shifts) = pairs.into_iter().map(|pair| pair.unwrap_or((&0.0, &0.0))).unzip();
    Some(per_channel(scales, shifts))
}

/// Merges each scale and shift into the convolution that produces its operand.
pub fn fold_backward(graph: &mut Graph) {
    let uses = graph.uses();
    for index in 1..graph.nodes.len() {
        let Some(affine) = Affine::of(&graph.nodes[index]) else { continue };
        let mut at = graph.nodes[index].inputs[0];
        while uses[at] == 1 && (affine.commutes_with(&graph.nodes[at].op) || is_removed(graph, at)) {
            at = graph.nodes[at].inputs[0];
        }
        if let (1, Op::Conv(conv)) = (uses[at], &mut graph.nodes[at].op) {
            affine.apply_after(conv);
        } else if let (1, Op::InnerProducts { factor }, Some(scale)) =
            (uses[at], &mut graph.nodes[at].op, affine.as_factor())
        {
            *factor *= scale;
        } else if !affine.is_identity() {
            continue;
        }
        graph.nodes[index].op = Op::Layout(Layout::Reshape);
    }
}

/// Merges each scale and shift into the products that read its result. It stays for the sums that read
/// it, as in a residual stream, since they scale their terms anyway. Any other reader keeps it for all.
pub fn fold_forward(graph: &mut Graph) {
    let consumers = graph.consumers();
    for index in 1..graph.nodes.len() {
        let Some(affine) = Affine::of(&graph.nodes[index]) else { continue };
        let mut readers = consumers[index].clone();
        readers.retain(|&reader| !matches!(graph.nodes[reader].op, Op::Add));
        let Some(targets) = targets(graph, &consumers, index, &readers, &affine, MAX_DISTANCE) else {
            continue;
        };
        for (target, affine) in targets {
            match &mut graph.nodes[target].op {
                Op::Conv(conv) => affine.apply_before(conv),
                Op::InnerProducts { factor } => *factor *= affine.0[0].0,
                _ => unreachable!("only products are targets"),
            }
        }
        let operand = graph.nodes[index].inputs[0];
        for &reader in &readers {
            let inputs = graph.nodes[reader].inputs.iter_mut();
            inputs.filter(|input| **input == index).for_each(|input| *input = operand);
        }
    }
}

fn is_removed(graph: &Graph, index: usize) -> bool {
    let node = &graph.nodes[index];
    matches!(node.op, Op::Layout(Layout::Reshape)) && graph.nodes[node.inputs[0]].shape == node.shape
}

/// The products that must take over `affine` for these `readers` of `node` to do without it, each with the
/// map as it arrives there; `None` if some reader cannot.
fn targets(
    graph: &Graph,
    consumers: &[Vec<usize>],
    node: usize,
    readers: &[usize],
    affine: &Affine,
    distance: usize,
) -> Option<Vec<(usize, Affine)>> {
    if graph.outputs.iter().any(|(output, _)| *output == node) {
        return None;
    }
    let distance = distance.checked_sub(1)?;
    let mut found = Vec::new();
    for &reader in readers {
        let onwards =
            |affine: &Affine| targets(graph, consumers, reader, &consumers[reader], affine, distance);
        found.extend(match &graph.nodes[reader].op {
            Op::Conv(conv) if affine.fits_before(conv) => vec![(reader, affine.clone())],
            Op::InnerProducts { .. } if affine.as_factor().is_some() => vec![(reader, affine.clone())],
            Op::Layout(layout) => {
                onwards(&affine.moved(layout, graph.nodes[node].shape, graph.nodes[reader].shape)?)?
            }
            op if affine.commutes_with(op) => onwards(affine)?,
            _ => return None,
        });
    }
    Some(found)
}
