//! `LSTM`, `GRU` and `RNN`, unrolled. The inputs of all steps are projected in one product.

use super::{Results, dims, input, optional, refuse_inputs};
use crate::frontend::onnx::call::Call;
use crate::frontend::onnx::emit::Emitter;
use crate::frontend::onnx::value::Value;
use anyhow::{Context, Result, ensure};
use std::ops::Range;
use tract_onnx::pb::tensor_proto::DataType;

/// The results of all steps are the inputs of one `Concat`.
const MOST_STEPS: usize = 1024;
/// Those that take no parameter.
const ACTIVATIONS: [&str; 5] = ["Sigmoid", "Tanh", "Relu", "Softsign", "Softplus"];

#[derive(Clone, Copy, PartialEq)]
enum Cell {
    Plain,
    /// If `resets_last`, the reset gate scales the recurrent product, and otherwise its operand.
    Gru {
        resets_last: bool,
    },
    Lstm,
}

impl Cell {
    fn read(call: &Call) -> Result<Self> {
        Ok(match call.node.op_type.as_str() {
            "RNN" => Self::Plain,
            "GRU" => Self::Gru { resets_last: call.flag("linear_before_reset", false)? },
            _ => {
                ensure!(
                    !call.flag("input_forget", false)?,
                    "input_forget is not supported; export without it"
                );
                refuse_inputs(call, 7, &["P"], "train without peepholes")?;
                Self::Lstm
            }
        })
    }

    /// Its gates, its states and its usual activations.
    fn parts(self) -> (usize, usize, &'static [&'static str]) {
        match self {
            Self::Plain => (1, 1, &["Tanh"]),
            Self::Gru { .. } => (3, 1, &["Sigmoid", "Tanh"]),
            Self::Lstm => (4, 2, &["Sigmoid", "Tanh", "Tanh"]),
        }
    }
}

/// The hidden state, and an LSTM's cell state, each of shape `[batch, hidden]`. `None` is zero.
type State = Vec<Option<String>>;

/// What all directions share.
struct Layer<'a, 'node> {
    call: &'a Call<'node>,
    cell: Cell,
    /// Of shape `[step, batch, feature]`.
    x: String,
    steps: usize,
    batch: usize,
    hidden: usize,
    is_batch_first: bool,
    lengths: Option<Lengths>,
}

/// Booleans of shape `[step, batch, 1]`.
struct Lengths {
    is_inside: String,
    is_last: String,
}

pub fn unroll(emitter: &mut Emitter, call: &Call) -> Results {
    let ways = match call.choice("direction", &["forward", "reverse", "bidirectional"])? {
        "bidirectional" => vec![false, true],
        way => vec![way == "reverse"],
    };
    let layer = Layer::read(emitter, call, ways.len())?;
    let usual = layer.cell.parts().2;
    let activations = activations(call, usual.repeat(ways.len()))?;
    let mut results = Vec::new();
    for (way, (&is_reversed, activations)) in ways.iter().zip(activations.chunks(usual.len())).enumerate() {
        let direction = Direction::new(emitter, &layer, way, activations)?;
        results.push(direction.run(emitter, is_reversed)?);
    }
    let joined = |output: usize| {
        let parts = Vec::from_iter(results.iter().map(|results| results[output].clone()));
        let (axis, perm): (_, &[i64]) = if output == 0 { (1, &[2, 0, 1, 3]) } else { (0, &[1, 0, 2]) };
        let all = emitter.concat(&parts, axis);
        if layer.is_batch_first { emitter.transpose(&all, perm) } else { all }
    };
    Ok((0..results[0].len()).map(joined).collect())
}

fn activations(call: &Call, usual: Vec<&'static str>) -> Result<Vec<&'static str>> {
    let Some(names) = call.texts("activations")? else { return Ok(usual) };
    ensure!(names.len() >= usual.len(), "it has {} activations, but needs {}", names.len(), usual.len());
    let known = |name: &String| {
        let found = ACTIVATIONS.into_iter().find(|known| known.eq_ignore_ascii_case(name));
        found.with_context(|| {
            format!("the activation {name:?} is not supported; use {}", ACTIVATIONS.join(" or "))
        })
    };
    names.iter().map(known).collect()
}

impl<'a, 'node> Layer<'a, 'node> {
    fn read(emitter: &mut Emitter, call: &'a Call<'node>, ways: usize) -> Result<Self> {
        let (cell, is_batch_first) = (Cell::read(call)?, call.flag("layout", false)?);
        let ([mut steps, mut batch, features], [_, _, hidden]) = (dims(call, 0)?, dims(call, 2)?);
        let mut x = input(call, 0)?.to_owned();
        if is_batch_first {
            (x, steps, batch) = (emitter.transpose(&x, &[1, 0, 2]), batch, steps);
        }
        ensure!(
            steps <= MOST_STEPS,
            "it has {steps} steps, above the limit of {MOST_STEPS}; give a shorter input"
        );
        ensure!(
            call.int("hidden_size")?.is_none_or(|size| size == hidden as i64),
            "its hidden_size does not fit its weights"
        );
        let rows = cell.parts().0 * hidden;
        let state = if is_batch_first { [batch, ways, hidden] } else { [ways, batch, hidden] };
        let shapes: [&[usize]; 6] =
            [&[ways, rows, features], &[ways, rows, hidden], &[ways, 2 * rows], &[batch], &state, &state];
        for (index, wanted) in (1..).zip(shapes) {
            let Some(given) = call.optional(index).map(Value::dims) else { continue };
            ensure!(
                given == wanted,
                "its input {:?} has the shape {given:?}, not {wanted:?}",
                input(call, index)?
            );
        }
        let lengths = optional(call, 4).map(|lengths| {
            let lengths = emitter.cast(lengths, DataType::Float);
            let lengths = emitter.reshape(&lengths, &[1, batch, 1]);
            let lengths = emitter.with_number("Min", &lengths, steps as f32);
            let (last, places) = (emitter.with_number("Sub", &lengths, 1.0), emitter.count(steps));
            let places = emitter.reshape(&places, &[steps, 1, 1]);
            Lengths {
                is_inside: emitter.op("Less", &[&places, &lengths]),
                is_last: emitter.op("Equal", &[&places, &last]),
            }
        });
        Ok(Self { call, cell, x, steps, batch, hidden, is_batch_first, lengths })
    }

    /// These `gates` of `x`, along its `axis`.
    fn gates(&self, emitter: &mut Emitter, x: &str, axis: i64, gates: Range<usize>) -> String {
        emitter.pick(x, axis, gates.start * self.hidden..gates.end * self.hidden)
    }

    fn first_state(&self, emitter: &mut Emitter, way: usize) -> State {
        let given = |index: usize| match self.call.optional(index)? {
            Value::Constant(state) if state.data.iter().all(|&x| x == 0.0) => None,
            _ => Some(emitter.at(optional(self.call, index)?, self.is_batch_first.into(), way)),
        };
        (5..5 + self.cell.parts().1).map(given).collect()
    }
}

/// One direction's weights. The gates that share the first activation are kept apart from the last gate,
/// which gives the candidate for the new state.
struct Direction<'a, 'node> {
    layer: &'a Layer<'a, 'node>,
    way: usize,
    activations: &'a [&'static str],
    /// The gates, unless the cell has none, and the candidate.
    parts: Vec<Part>,
}

struct Part {
    /// The inputs' share of every step.
    projected: String,
    recurrent: String,
    /// The recurrent bias, where the reset gate scales it too.
    bias: Option<String>,
}

impl<'a, 'node> Direction<'a, 'node> {
    fn new(
        emitter: &mut Emitter,
        layer: &'a Layer<'a, 'node>,
        way: usize,
        activations: &'a [&'static str],
    ) -> Result<Self> {
        let (call, count) = (layer.call, layer.cell.parts().0);
        let weights = [input(call, 1)?, input(call, 2)?].map(|weights| emitter.at(weights, 0, way));
        let biases = optional(call, 3).map(|biases| emitter.at(biases, 0, way));
        let part = |gates: Range<usize>| {
            let [direct, recurrent] = weights.each_ref().map(|weights| {
                let rows = layer.gates(emitter, weights, 0, gates.clone());
                emitter.transpose(&rows, &[1, 0])
            });
            let [first, mut bias] = [0, count].map(|skipped| {
                Some(layer.gates(emitter, biases.as_ref()?, 0, skipped + gates.start..skipped + gates.end))
            });
            let is_reset = layer.cell == Cell::Gru { resets_last: true } && gates.end == count;
            let projected = emitter.op("MatMul", &[&layer.x, &direct]);
            let projected = emitter.plus(projected, first.as_deref());
            let projected = emitter.plus(projected, bias.take_if(|_| !is_reset).as_deref());
            Part { projected, recurrent, bias }
        };
        let parts = [0..count - 1, count - 1..count].into_iter().filter(|gates| !gates.is_empty()).map(part);
        Ok(Self { layer, way, activations, parts: parts.collect() })
    }

    /// This direction's share of each output.
    fn run(&self, emitter: &mut Emitter, is_reversed: bool) -> Results {
        let &Layer { steps, batch, hidden, ref lengths, .. } = self.layer;
        let (first, zero) = (self.layer.first_state(emitter, self.way), emitter.floats(&[], &[0.0]));
        let (mut state, mut history) = (first.clone(), vec![vec![String::new(); steps]; first.len()]);
        for step in (0..steps).map(|nth| if is_reversed { steps - 1 - nth } else { nth }) {
            let mut next = self.step(emitter, step, &state);
            // Going backward, the state waits at its start until the padding ends.
            if let Some(lengths) = lengths.as_ref().filter(|_| is_reversed) {
                let is_inside = emitter.at(&lengths.is_inside, 0, step);
                for (next, first) in next.iter_mut().zip(&first) {
                    *next = emitter.op("Where", &[&is_inside, next, first.as_ref().unwrap_or(&zero)]);
                }
            }
            for (history, next) in history.iter_mut().zip(&next) {
                history[step] = emitter.reshape(next, &[1, batch, hidden]);
            }
            state = next.into_iter().map(Some).collect();
        }
        let mut all = emitter.concat(&history[0], 0);
        if let Some(lengths) = lengths {
            all = emitter.op("Where", &[&lengths.is_inside, &all, &zero]);
        }
        let mut results = vec![emitter.reshape(&all, &[steps, 1, batch, hidden])];
        for history in &history {
            results.push(match lengths {
                _ if is_reversed => history[0].clone(),
                None => history[steps - 1].clone(),
                // Going forward, the steps run on through the padding, and the right one is picked afterwards.
                Some(lengths) => {
                    let all = emitter.concat(history, 0);
                    let last = emitter.op("Where", &[&lengths.is_last, &all, &zero]);
                    emitter.along("ReduceSum", &last, &[0], 13)
                }
            });
        }
        Ok(results)
    }

    /// The activation of the `nth` part at `step`. The hidden state's share is multiplied by any `reset`.
    fn activate(
        &self,
        emitter: &mut Emitter,
        nth: usize,
        step: usize,
        hidden: Option<&str>,
        reset: Option<&str>,
    ) -> String {
        let Part { projected, recurrent, bias } = &self.parts[nth];
        let product = hidden.map(|hidden| emitter.op("MatMul", &[hidden, recurrent]));
        let share = product.map(|product| emitter.plus(product, bias.as_deref())).or(bias.clone());
        let share = match (share, reset) {
            (Some(share), Some(reset)) => Some(emitter.op("Mul", &[reset, &share])),
            (share, _) => share,
        };
        let direct = emitter.at(projected, 0, step);
        let sum = emitter.plus(direct, share.as_deref());
        emitter.op(self.activations[nth], &[&sum])
    }

    fn step(&self, emitter: &mut Emitter, step: usize, state: &State) -> Vec<String> {
        let hidden = state[0].as_deref();
        let gates = self.activate(emitter, 0, step, hidden, None);
        let mut gate = |nth: usize| self.layer.gates(emitter, &gates, 1, nth..nth + 1);
        match self.layer.cell {
            Cell::Plain => vec![gates],
            Cell::Gru { resets_last } => {
                let [update, reset] = [0, 1].map(gate);
                let candidate = if resets_last {
                    self.activate(emitter, 1, step, hidden, Some(&reset))
                } else {
                    let hidden = hidden.map(|hidden| emitter.op("Mul", &[&reset, hidden]));
                    self.activate(emitter, 1, step, hidden.as_deref(), None)
                };
                // candidate + update · (hidden − candidate) needs only one product.
                let negated = emitter.op("Neg", &[&candidate]);
                let change = emitter.plus(negated, hidden);
                let kept = emitter.op("Mul", &[&update, &change]);
                vec![emitter.op("Add", &[&candidate, &kept])]
            }
            Cell::Lstm => {
                let (admit, output, forget) = (gate(0), gate(1), gate(2));
                let candidate = self.activate(emitter, 1, step, hidden, None);
                let kept = state[1].as_ref().map(|cell| emitter.op("Mul", &[&forget, cell]));
                let added = emitter.op("Mul", &[&admit, &candidate]);
                let cell = emitter.plus(added, kept.as_deref());
                let squashed = emitter.op(self.activations[2], &[&cell]);
                vec![emitter.op("Mul", &[&output, &squashed]), cell]
            }
        }
    }
}
