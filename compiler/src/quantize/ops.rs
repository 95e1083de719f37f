//! Quantizes the ops that have no weights.

use super::Quantizer;
use super::activation::{Activation, Goal, WIDEST_INDEX};
use super::builder::{Meaning, Tensor};
use super::table::tabulate;
use crate::quantize::outline::Layer;
use ufo_ir::geometry::{Layout, Shape, Window};
use ufo_ir::local::PoolFactors;
use ufo_ir::program::{Op, Saturation, Sharing, Value};
use ufo_ir::range::Range;

impl<'a> Quantizer<'a> {
    /// The float node `index` at secret `scales`.
    fn meaning(&self, index: usize, scales: Vec<f32>) -> Meaning<'a> {
        let node = &self.graph.nodes[index];
        Meaning { origin: &node.name, shape: node.shape, scales, public: false, float_node: Some(index) }
    }

    /// The float node `source` in at most `bits` bits, shifted and clamped if it is wider.
    pub(super) fn read(&mut self, source: usize, bits: u32) -> Tensor {
        let tensor = self.tensor(source);
        // Signed and unsigned parts together need a bit more, which costs far less than narrowing them again.
        let (program, fits) = (&self.builder.program, |range: Range| range.level_bits() <= bits);
        let node = &program[tensor.value];
        if fits(tensor.range)
            || node.op == Op::Concat && node.operands.iter().all(|&part| fits(program[part].range))
        {
            return tensor;
        }
        if let Some(narrowed) = self.narrowed.get(&(source, bits)) {
            return narrowed.clone();
        }
        let to = Saturation { bits, signed: tensor.range.low < 0 };
        let (shift, origin) = (best_shift(&tensor, to, self.representative), &self.graph.nodes[source].name);
        let mut value = tensor.value;
        // Where the value is a sum anyway, rounding to nearest is free.
        if shift > 0 && matches!(self.builder.program[value].op, Op::SumPool { .. } | Op::Multiply) {
            self.builder.begin(tensor.rescaled(origin, 1.0, None));
            value = self.builder.push(Op::Offset(1 << (shift - 1)), &[value]);
        }
        self.builder.begin(tensor.rescaled(origin, (shift as f32).exp2(), Some(source)));
        self.builder.push(Op::Requantize { shift, to, known_msb: false }, &[value]);
        let narrowed = self.builder.finish(&[&tensor]);
        self.narrowed.insert((source, bits), narrowed.clone());
        narrowed
    }

    /// Shifts and clamps `sum` to `scales`, and applies the activation.
    pub(super) fn push_activation(
        &mut self,
        sum: Value,
        goal: Goal,
        (shift, to): (u32, Saturation),
        scales: Vec<f32>,
    ) {
        let table = matches!(goal.activation, Activation::Table(_));
        let float_node = (!table).then_some(goal.node);
        self.builder.begin(Meaning { float_node, ..self.meaning(goal.node, scales.clone()) });
        let sharing = if table { Sharing::Xor } else { Sharing::Additive };
        let mut value =
            self.builder.push_with(Op::Requantize { shift, to, known_msb: false }, &[sum], |node| {
                node.sharing = sharing
            });
        let range = self.builder.program[value].range;
        let caps: Vec<i64> = match goal.activation {
            Activation::Relu { cap } => {
                scales.iter().map(|scale| ((cap / scale).round() as i64).min(range.high)).collect()
            }
            Activation::Fixed { low, high, .. } => vec![i64::from(high - low).min(range.high); scales.len()],
            _ => Vec::new(),
        };
        if caps.iter().any(|&cap| cap < range.high) {
            let secret = self.builder.weights.add_constants(caps);
            value = self.builder.push(Op::Cap(secret), &[value]);
        }
        match goal.activation {
            Activation::Fixed { low, .. } if low != 0 => {
                self.builder.push(Op::Offset(low.into()), &[value]);
            }
            Activation::Table(_) => {
                let (entries, scales, range) = tabulate(goal, range, &scales);
                let secret = self.builder.weights.add_constants(entries);
                self.builder.begin(self.meaning(goal.node, scales));
                self.builder.push_with(Op::Lookup(secret), &[value], |node| node.range = range);
            }
            _ => (),
        }
    }

    /// An activation of a value that is not an accumulator of its own.
    pub(super) fn activation(&mut self, source: usize, goal: Goal) -> Tensor {
        let given = self.tensor(source);
        let input = match goal.activation {
            Activation::Fixed { step, low, high } => {
                let on_grid =
                    given.scales.iter().all(|scale| *scale == 0.0 || (scale / step - 1.0).abs() < 1e-5);
                let inside = Range::spanning(low.into(), high.into()).contains(given.range);
                return if on_grid && inside {
                    given
                } else {
                    self.layer(&Layer::rescaling(self.graph, source, None), goal)
                };
            }
            Activation::Relu { cap } if cap.is_infinite() && given.range.low >= 0 => return given,
            Activation::Relu { .. } => self.read(source, goal.bits.1 + 1),
            _ => self.read(source, WIDEST_INDEX),
        };
        let to = match goal.activation {
            Activation::Relu { .. } => {
                Saturation { bits: Range { low: 0, ..input.range }.packed_bits(), signed: false }
            }
            _ => Saturation { bits: input.range.packed_bits(), signed: input.range.low < 0 },
        };
        self.push_activation(input.value, goal, (0, to), input.scales.clone());
        self.builder.finish(&[&input])
    }

    pub(super) fn max_pool(&mut self, index: usize, window: &Window) -> Tensor {
        let node = &self.graph.nodes[index];
        let input = self.read(node.inputs[0], self.demands[index].1);
        self.builder.begin(Meaning { shape: node.shape, ..input.rescaled(&node.name, 1.0, Some(index)) });
        if node.shape.area() == 1 && window.sources(input.shape, [0, 0]).count() == input.shape.area() {
            self.push_maximum(input.value);
        } else {
            // Rows first, then columns: overlapping windows share comparisons.
            let along = |axis: usize| {
                let mut part = Window::POINT;
                (part.kernel[axis], part.stride[axis], part.dilation[axis]) =
                    (window.kernel[axis], window.stride[axis], window.dilation[axis]);
                (part.pads[axis], part.pads[axis + 2]) = (window.pads[axis], window.pads[axis + 2]);
                part
            };
            let parts = [along(1), along(0)]
                .into_iter()
                .filter(|part| *part != Window::POINT || *window == Window::POINT);
            parts
                .flat_map(|part| doublings(part, input.shape))
                .fold(input.value, |value, part| self.push_max_pool(value, part));
        }
        self.builder.finish(&[&input])
    }

    /// Each channel's maximum, as a tournament.
    fn push_maximum(&mut self, value: Value) {
        let given = self.builder.program[value].shape;
        let row = Shape::new(given.channels, 1, given.area());
        let mut value =
            self.builder.push_with(Op::Layout(Layout::Reshape), &[value], |node| node.shape = row);
        while self.builder.program[value].shape.width > 1 {
            value = self.push_max_pool(value, Window::PAIRS);
        }
    }

    fn push_max_pool(&mut self, value: Value, window: Window) -> Value {
        let given = self.builder.program[value].shape;
        self.builder.push_with(Op::MaxPool(window), &[value], |node| {
            node.shape = window.output(given, given.channels)
        })
    }

    pub(super) fn average_pool(&mut self, index: usize, window: Window, counted: [usize; 4]) -> Tensor {
        let node = &self.graph.nodes[index];
        let factors = PoolFactors::new(&window, counted, self.graph.nodes[node.inputs[0]].shape);
        // Calibration keeps its values in 32 bits.
        let room = 30u32
            .saturating_sub(factors.gain(&window, self.graph.nodes[node.inputs[0]].shape).max(1).ilog2() + 1);
        let input = self.read(node.inputs[0], self.widths[index].operand_bits.min(room.max(2)));
        let meaning = input.rescaled(&node.name, (factors.divisor as f32).recip(), Some(index));
        self.builder.begin(Meaning { shape: node.shape, ..meaning });
        self.builder.push(Op::SumPool { window, counted }, &[input.value]);
        self.builder.finish(&[&input])
    }

    pub(super) fn multiply(&mut self, index: usize) -> Tensor {
        let node = &self.graph.nodes[index];
        let [left, right] = [0, 1].map(|side| self.read(node.inputs[side], self.widths[index].operand_bits));
        let scales = left.scales.iter().zip(&right.scales).map(|(left, right)| left * right).collect();
        self.builder.begin(self.meaning(index, scales));
        self.builder.push(Op::Multiply, &[left.value, right.value]);
        self.builder.finish(&[&left, &right])
    }

    /// Each part keeps its own scales, so their ranges may lie far apart.
    pub(super) fn concat(&mut self, index: usize) -> Tensor {
        let node = &self.graph.nodes[index];
        let parts: Vec<Tensor> =
            node.inputs.iter().map(|&input| self.read(input, self.demands[index].1)).collect();
        let scales = parts.iter().flat_map(|part| part.scales.clone()).collect();
        self.builder.begin(self.meaning(index, scales));
        self.builder.push(Op::Concat, &parts.iter().map(|part| part.value).collect::<Vec<_>>());
        self.builder.finish(&parts.iter().collect::<Vec<_>>())
    }

    pub(super) fn layout(&mut self, index: usize, layout: &Layout) -> Tensor {
        let (node, source) = (&self.graph.nodes[index], self.graph.nodes[index].inputs[0]);
        let given = self.tensor(source);
        let mut input = if given.public { given } else { self.read(source, self.demands[index].1) };
        let scales = moved_scales(layout, &input, node.shape).unwrap_or_else(|| {
            // Channels are mixed, so they need one scale; two more bits make up for the loss.
            let bits = self.demands[index].1 + 2;
            let activation = if input.range.low < 0 {
                Activation::Identity
            } else {
                Activation::Relu { cap: f32::INFINITY }
            };
            input = self.layer(
                &Layer::rescaling(self.graph, source, None),
                Goal { node: source, activation, bits: (bits, bits), uniform: true },
            );
            vec![input.scales[0]; node.shape.channels]
        });
        let scales = if input.public { vec![input.scales[0]; node.shape.channels] } else { scales };
        self.builder.begin(Meaning { public: input.public, ..self.meaning(index, scales) });
        self.builder.push(Op::Layout(layout.clone()), &[input.value]);
        self.builder.finish(&[&input])
    }
}

/// A pool along one axis, as pools of pairs that lie ever further apart, if that takes fewer comparisons.
fn doublings(window: Window, input: Shape) -> Vec<Window> {
    let axis = usize::from(window.kernel[1] > 1);
    let (length, size) = (window.kernel[axis], [input.height, input.width][axis]);
    if length < 4 || length > size || window.stride != [1, 1] || window.dilation != [1, 1] {
        return vec![window];
    }
    let (mut pads, mut covered, mut pairs) = (window.pads, 1, Vec::new());
    while covered < length {
        let (mut pair, distance) = (Window::POINT, covered.min(length - covered));
        (pair.kernel[axis], pair.dilation[axis]) = (2, distance);
        for side in [axis, axis + 2] {
            pair.pads[side] = pads[side].min(distance);
            pads[side] -= pair.pads[side];
        }
        covered += distance;
        pairs.push(pair);
    }
    pairs
}

/// The result's scales, unless one of its channels would need two.
fn moved_scales(layout: &Layout, input: &Tensor, shape: Shape) -> Option<Vec<f32>> {
    let sources = layout.sources(input.shape.volume());
    let channel = |sources: &[Option<u32>]| {
        let mut scales = sources
            .iter()
            .flatten()
            .map(|&at| input.scales[at as usize / input.shape.area()])
            .filter(|scale| *scale != 0.0);
        let first = scales.next().unwrap_or(0.0);
        scales.all(|scale| scale == first).then_some(first)
    };
    sources.chunks_exact(shape.area()).map(channel).collect()
}

/// The shift that brings `tensor` into `to` with the least error.
fn best_shift(tensor: &Tensor, to: Saturation, representative: bool) -> u32 {
    let lossless = tensor.range.packed_bits().saturating_sub(to.bits);
    let (range, area) = (to.range(), tensor.shape.area());
    // Stretched values stand in for the inputs that calibration did not see.
    let stretch = if representative { 1.1 } else { 2.0 };
    let error = |shift: u32| {
        let unit = f64::from(shift).exp2();
        let rows = tensor.data.iter().take((1 << 20) / tensor.shape.volume() + 8);
        let planes = rows.flat_map(|row| row.chunks_exact(area).zip(&tensor.scales));
        let plane_error = |(plane, &scale): (&[i32], &f32)| {
            let error = |&x: &i32| {
                let x = f64::from(x) * stretch;
                (x - x.clamp(range.low as f64 * unit, range.high as f64 * unit)).powi(2)
                    + (unit * unit / 12.0).min(x * x)
            };
            plane.iter().map(error).sum::<f64>() * f64::from(scale).powi(2)
        };
        (shift, planes.map(plane_error).sum::<f64>())
    };
    (lossless.saturating_sub(6)..=lossless)
        .rev()
        .map(error)
        .min_by(|a, b| a.1.total_cmp(&b.1))
        .map_or(lossless, |best| best.0)
}
