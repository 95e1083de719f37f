//! The ops that compute each kind of activation.

use super::Quantizer;
use super::activation::{Activation, Goal, WIDEST_INDEX};
use super::builder::{Meaning, Tensor};
use super::outline::Layer;
use super::table::{Curves, Fitted};
use ufo_ir::geometry::Blend;
use ufo_ir::program::{Op, Saturation, Sharing, Value};
use ufo_ir::range::Range;
use ufo_ir::table::{Segments, Table};

impl Quantizer<'_> {
    /// Shifts and clamps `sum`, which stands for the float node `source`, to `scales`, and applies the activation.
    pub(super) fn push_activation(
        &mut self,
        (sum, source): (Value, usize),
        goal: Goal,
        (shift, to): (u32, Saturation),
        scales: Vec<f32>,
    ) {
        let (sharing, float_node) = match goal.activation {
            Activation::Table(_) | Activation::Sign => (Sharing::Xor, None),
            Activation::Leaky(_) => (Sharing::Additive, None),
            _ => (Sharing::Additive, Some(goal.node)),
        };
        let is_sign = matches!(goal.activation, Activation::Sign);
        let (shift, to) = if is_sign { (0, Saturation { bits: 2, signed: true }) } else { (shift, to) };
        self.builder.begin(Meaning { float_node, ..self.meaning(goal.node, scales.clone()) });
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
                _ = self.builder.push(Op::Offset(low.into()), &[value])
            }
            Activation::Leaky(slope) => self.push_leak(value, goal, slope, &scales),
            Activation::Sign => {
                let entries = Vec::from_iter(Table::indices(range).map(i64::signum)).repeat(scales.len());
                let signs = Fitted {
                    lines: None,
                    entries,
                    scales: vec![1.0; scales.len()],
                    range: Range { low: -1, high: 1 },
                };
                self.push_table(value, self.meaning(goal.node, Vec::new()), signs);
            }
            Activation::Table(_) => {
                let curves = Curves::new(
                    goal,
                    range,
                    &scales,
                    &self.floats[source],
                    &self.job.outline.ties[goal.node],
                );
                let fitted = curves.fit(self.graph.nodes[goal.node].shape.volume());
                let spare = fitted.range.level_bits().saturating_sub(goal.bits.1);
                self.push_table(value, self.meaning(goal.node, Vec::new()), fitted);
                self.builder.spare = spare;
            }
            _ => (),
        }
    }

    pub(super) fn push_table(
        &mut self,
        index: Value,
        meaning: Meaning,
        Fitted { lines, entries, scales, range }: Fitted,
    ) -> Value {
        let secret = self.builder.weights.add_constants(entries);
        self.builder.begin(Meaning { scales, ..meaning });
        let op = lines.map_or(Op::Lookup(secret), |lines| Op::Interpolate(Segments { secret, ..lines }));
        self.builder.push_with(op, &[index], |node| node.range = range)
    }

    /// `slope · x + (1 − slope) · relu(x)`, with the coarsest fraction that errs by less than a step.
    fn push_leak(&mut self, x: Value, goal: Goal, slope: f32, scales: &[f32]) {
        let below = |bits: u32| (slope * (1 << bits) as f32).round();
        let is_near =
            |&bits: &u32| (below(bits) / (1 << bits) as f32 - slope).abs() <= (-(goal.bits.1 as f32)).exp2();
        let bits = (0..goal.bits.1).find(is_near).unwrap_or(goal.bits.1);
        let (range, volume) = (self.builder.program[x].range, self.builder.program[x].shape.volume());
        let to = Saturation { bits: Range { low: 0, ..range }.packed_bits(), signed: false };
        let positive = self.builder.push(Op::Requantize { shift: 0, to, known_msb: false }, &[x]);
        self.builder
            .begin(self.meaning(goal.node, scales.iter().map(|scale| scale / (1 << bits) as f32).collect()));
        let terms = [(x, below(bits) as i32), (positive, (1 << bits) - below(bits) as i32)];
        let terms =
            terms.map(|(value, factor)| self.builder.push(Op::Blend(Blend::times(volume, factor)), &[value]));
        let sum = self.builder.push(Op::Add, &terms);
        self.builder.spare = self.builder.program[sum].range.level_bits().saturating_sub(goal.bits.1);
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
            Activation::Relu { .. } | Activation::Leaky(_) => self.read(source, goal.bits.1 + 1),
            Activation::Sign => given,
            _ => self.read(source, WIDEST_INDEX - 1),
        };
        let to = match goal.activation {
            Activation::Relu { .. } => {
                Saturation { bits: Range { low: 0, ..input.range }.packed_bits(), signed: false }
            }
            _ => Saturation { bits: input.range.packed_bits(), signed: input.range.low < 0 },
        };
        self.push_activation((input.value, source), goal, (0, to), input.scales.clone());
        self.builder.finish(&[&input])
    }
}
