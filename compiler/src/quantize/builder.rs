//! Appends integer ops to a program, proves their ranges, and runs them on the calibration inputs.

use super::context::{Annotation, Context};
use super::decisions::{Decisions, Key};
use crate::backend::ranking::Sink;
use rayon::prelude::*;
use std::any::Any;
use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use ufo_ir::Weights;
use ufo_ir::bounds::Proof;
use ufo_ir::clear::Interpreter;
use ufo_ir::geometry::{Layout, Shape, Window};
use ufo_ir::linear::{Algorithm, Codebook, Linear, Method};
use ufo_ir::program::{Adder, Node, Op, Program, Saturation, Scale, Sharing, Value};
use ufo_ir::range::{MAX_RING, Range};
use ufo_ir::weights::{ArrayId, ChannelScales};

/// How many of a tensor's low bits a reader may drop.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Precision {
    /// It got this many at no cost, beyond the width that was asked of it.
    Spare(u32),
    /// None: it has more than was asked because its range is wide, and linear readers take them all.
    Wide,
    /// None: as with a reciprocal, its small values need every bit that it has.
    Full,
    /// None, and its lowest values are those that a mask excludes, which no clamp may raise.
    Excluding,
}

impl Precision {
    pub const AS_ASKED: Self = Self::Spare(0);

    pub fn spare_bits(self) -> u32 {
        match self {
            Self::Spare(bits) => bits,
            Self::Wide | Self::Full | Self::Excluding => 0,
        }
    }
}

/// A value that later layers can read.
#[derive(Clone)]
pub struct Tensor {
    pub value: Value,
    pub shape: Shape,
    pub range: Range,
    /// Per channel, the real number that one step stands for; zero for a channel of zeros.
    pub scales: Vec<f32>,
    /// Whether all channels have one scale whatever the weights are, and the plan may show it.
    pub public: bool,
    pub precision: Precision,
    /// Per calibration input.
    pub data: Arc<Vec<Vec<i32>>>,
}

#[derive(Clone, Default)]
pub struct Builder {
    pub program: Program,
    pub weights: Weights,
    pub decisions: Decisions,
    proof: Proof,
    /// The next node's origin, shape and scale.
    template: Option<Node>,
    scales: Vec<f32>,
}

impl Builder {
    /// The decision that was made under `key` at a greater length, or else a new one.
    pub fn decide<T: Any + Clone + Send + Sync>(
        &mut self,
        context: Context,
        key: Key,
        make: impl FnOnce(&mut Self) -> T,
    ) -> T {
        let decision = context.earlier.and_then(|earlier| earlier.get(key)).unwrap_or_else(|| make(self));
        self.decisions.insert(key, decision.clone());
        decision
    }

    /// Annotates the nodes that follow.
    pub fn begin(&mut self, Annotation { origin, shape, scales, public, float_node }: Annotation) {
        let scale = if public {
            Scale::Public(scales.iter().copied().fold(0.0, f32::max))
        } else {
            self.weights.scales.push(ChannelScales {
                float_node: float_node.map(|node| node as u32),
                scales: scales.clone(),
            });
            Scale::Secret { table: self.weights.scales.len() as u32 - 1, shift: 0 }
        };
        let (range, sharing, origin) = (Range::default(), Sharing::Additive, origin.to_owned());
        self.template = Some(Node {
            op: Op::Input,
            operands: Vec::new(),
            shape,
            range,
            sharing,
            ring: 1,
            scale,
            origin,
            adder: Adder::Ripple,
        });
        self.scales = scales;
    }

    pub fn push(&mut self, op: Op, operands: &[Value]) -> Value {
        self.push_with(op, operands, |_| ())
    }

    /// As [`Self::push`], letting `adjust` change the node first.
    pub fn push_with(&mut self, op: Op, operands: &[Value], adjust: impl FnOnce(&mut Node)) -> Value {
        let mut node =
            Node { op, operands: operands.to_vec(), ..self.template.clone().expect("`begin` comes first") };
        adjust(&mut node);
        let value = self.program.push(node);
        self.proof.extend(&mut self.program, &self.weights);
        // Until rings are assigned, each value is exact on its own.
        self.program[value].ring = self.program[value].exact_bits().min(MAX_RING);
        value
    }

    pub fn push_linear(
        &mut self,
        operand: Value,
        algorithm: Algorithm,
        codebook: Codebook,
        weights: ArrayId,
    ) -> Value {
        self.push(Op::Linear(Linear { algorithm, weights, codebook, method: Method::UNTUNED }), &[operand])
    }

    /// A dense layer with these integers as its weights, in as few bits as they need.
    pub fn push_integers(&mut self, operand: Value, groups: usize, integers: &[i64]) -> Value {
        let range = Range::holding(integers);
        let codebook = if range.low < 0 { Codebook::signed } else { Codebook::unsigned }(range.packed_bits());
        let codes = integers.iter().map(|integer| (integer - i64::from(codebook.offset)) as u16).collect();
        let weights = self.weights.add_codes(codes);
        self.push_linear(operand, Algorithm::Direct { window: Window::POINT, groups }, codebook, weights)
    }

    pub fn push_reshape(&mut self, value: Value, shape: Shape) -> Value {
        if self.program[value].shape == shape {
            value
        } else {
            self.append(Op::Layout(Layout::Reshape), &[value], shape)
        }
    }

    /// `value / 2^shift`, rounded to nearest and clamped. The nodes have the shape of `value`.
    pub fn push_rounded(&mut self, mut value: Value, shift: u32, to: Saturation) -> Value {
        let shape = self.program[value].shape;
        if shift > 0 {
            value = self.append(Op::Offset(1 << (shift - 1)), &[value], shape);
        }
        self.append(Op::Requantize { shift, to, known_msb: false }, &[value], shape)
    }

    /// The same with no clamp.
    pub fn push_shortened(&mut self, value: Value, shift: u32) -> Value {
        let range = self.program[value].range.map(|x| (x + (1 << shift >> 1)) >> shift);
        self.push_rounded(value, shift, Saturation { bits: range.packed_bits(), signed: range.low < 0 })
    }

    /// The input, or one of its feeds.
    pub fn source(&mut self, op: Op, operands: &[Value], range: Range, data: Vec<Vec<i32>>) -> Tensor {
        let value = self.push_with(op, operands, |node| node.range = range);
        self.tensor(value, data)
    }

    /// Computes the last node on the calibration inputs, from the `sources` that it depends on.
    pub fn finish(&self, sources: &[&Tensor]) -> Tensor {
        let last = Value(self.program.nodes.len() as u32 - 1);
        let first = sources.iter().map(|source| Value(source.value.0 + 1)).max().unwrap_or(last);
        let interpreter = Interpreter::starting_at(&self.program, &self.weights, first);
        let one = |input: usize| {
            let given = sources
                .iter()
                .map(|source| (source.value, source.data[input].iter().map(|&x| x.into()).collect()));
            self.evaluate(&interpreter, last, given.collect()).iter().map(|&x| x as i32).collect()
        };
        self.tensor(last, (0..sources[0].data.len()).into_par_iter().map(one).collect())
    }

    /// The integers of `last`, from the `known` ones.
    fn evaluate(
        &self,
        interpreter: &Interpreter,
        last: Value,
        mut known: HashMap<Value, Vec<i64>>,
    ) -> Vec<i64> {
        let (mut uses, mut open) = (BTreeMap::<Value, usize>::new(), vec![last]);
        while let Some(value) = open.pop() {
            let count = uses.entry(value).or_default();
            *count += 1;
            if *count == 1 && !known.contains_key(&value) {
                open.extend(&self.program[value].operands);
            }
        }
        for value in Vec::from_iter(uses.keys().copied().filter(|value| !known.contains_key(value))) {
            let operands = &self.program[value].operands;
            // An op may work in place on an operand that nothing else reads.
            let owned = (uses[&operands[0]] == 1).then(|| known.remove(&operands[0])).flatten();
            let others = Vec::from_iter(operands[1..].iter().map(|operand| &known[operand][..]));
            let result = interpreter.step(
                value,
                owned.map_or_else(|| known[&operands[0]][..].into(), Into::into),
                &others,
            );
            known.insert(value, result);
        }
        known.remove(&last).unwrap_or_default()
    }

    fn tensor(&self, value: Value, data: Vec<Vec<i32>>) -> Tensor {
        let Node { shape, range, scale, .. } = self.program[value];
        Tensor {
            value,
            shape,
            range,
            scales: self.scales.clone(),
            public: matches!(scale, Scale::Public(_)),
            precision: Precision::AS_ASKED,
            data: Arc::new(data),
        }
    }
}

impl Sink for Builder {
    fn node(&self, value: Value) -> &Node {
        &self.program[value]
    }

    fn append(&mut self, op: Op, operands: &[Value], shape: Shape) -> Value {
        self.push_with(op, operands, |node| node.shape = shape)
    }
}

impl Tensor {
    pub fn reals(&self, input: usize) -> Vec<f32> {
        self.data[input].iter().map(|&x| x as f32).collect()
    }

    /// The scale that all channels have, apart from those of zeros.
    pub fn common_scale(&self) -> Option<f32> {
        let scale = self.scales.iter().copied().fold(0.0, f32::max);
        self.scales.iter().all(|&other| other == scale || other == 0.0).then_some(scale)
    }

    /// An annotation like this tensor's own, with its scales multiplied by `factor`.
    pub fn rescaled<'a>(&self, origin: &'a str, factor: f32, float_node: Option<usize>) -> Annotation<'a> {
        let scales = self.scales.iter().map(|scale| scale * factor).collect();
        Annotation { origin, shape: self.shape, scales, public: self.public, float_node }
    }
}
