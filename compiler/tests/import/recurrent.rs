//! Unrolled recurrent layers, against their definitions.

use crate::support::{INPUT, Model};
use crate::{assert_refused, evaluate, import, is_close};
use std::array::from_fn;
use ufoc::frontend::float::Op;
use ufoc::frontend::onnx;

const STEPS: usize = 4;
/// Of the features, and of the state.
const SIZE: usize = 2;

type Vector = [f32; SIZE];

#[derive(Clone, Copy, Debug)]
enum Cell {
    Plain,
    Gru { resets_last: bool },
    Lstm,
}

/// Both directions' parameters, as ONNX stores them.
struct Layer {
    cell: Cell,
    gates: usize,
    /// For the input and for the state.
    weights: [Vec<f32>; 2],
    biases: Vec<f32>,
}

impl Layer {
    /// One gate's share from the input, on `side` 0, or from the state.
    fn share(&self, way: usize, side: usize, gate: usize, x: Vector) -> Vector {
        from_fn(|unit| {
            let row = &self.weights[side][((way * self.gates + gate) * SIZE + unit) * SIZE..];
            row[0] * x[0] + row[1] * x[1] + self.biases[((way * 2 + side) * self.gates + gate) * SIZE + unit]
        })
    }

    fn step(&self, way: usize, x: Vector, [hidden, cell]: [Vector; 2]) -> [Vector; 2] {
        let sum = |gate: usize, state: Vector, at: usize| {
            self.share(way, 0, gate, x)[at] + self.share(way, 1, gate, state)[at]
        };
        let gate = |gate: usize, at: usize| 1.0 / (1.0 + (-sum(gate, hidden, at)).exp());
        match self.cell {
            Cell::Plain => [from_fn(|at| sum(0, hidden, at).tanh()), cell],
            Cell::Gru { resets_last } => {
                let candidate = |at: usize| match resets_last {
                    true => self.share(way, 0, 2, x)[at] + gate(1, at) * self.share(way, 1, 2, hidden)[at],
                    false => sum(2, from_fn(|unit| gate(1, unit) * hidden[unit]), at),
                };
                [from_fn(|at| (1.0 - gate(0, at)) * candidate(at).tanh() + gate(0, at) * hidden[at]), cell]
            }
            Cell::Lstm => {
                let cell: Vector =
                    from_fn(|at| gate(2, at) * cell[at] + gate(0, at) * sum(3, hidden, at).tanh());
                [from_fn(|at| gate(1, at) * cell[at].tanh()), cell]
            }
        }
    }

    /// All hidden states as `[step][direction]`, and each direction's last hidden and cell state.
    fn run(&self, x: &[f32], length: usize, first: &[f32]) -> [Vec<f32>; 3] {
        let (mut all, mut last) = (vec![0.0; STEPS * 2 * SIZE], [Vec::new(), Vec::new()]);
        for way in 0..2 {
            let mut state = [from_fn(|at| first[way * SIZE + at]); 2];
            for step in (0..length).map(|nth| if way == 0 { nth } else { length - 1 - nth }) {
                state = self.step(way, from_fn(|at| x[step * SIZE + at]), state);
                all[(step * 2 + way) * SIZE..][..SIZE].copy_from_slice(&state[0]);
            }
            last.iter_mut().zip(state).for_each(|(last, state)| last.extend(state));
        }
        let [hidden, cell] = last;
        [all, hidden, cell]
    }
}

/// Adds a layer of two directions with the `further` inputs, and gives its outputs.
fn add_layer(model: &mut Model, cell: Cell, is_batch_first: bool, further: &[&str]) -> (Layer, Vec<String>) {
    let (op_type, gates, states) = match cell {
        Cell::Plain => ("RNN", 1, 1),
        Cell::Gru { .. } => ("GRU", 3, 1),
        Cell::Lstm => ("LSTM", 4, 2),
    };
    let (rows, size) = ((gates * SIZE) as i64, SIZE as i64);
    let [(w, direct), (r, recurrent), (b, biases)] = [&[2, rows, size][..], &[2, rows, size], &[2, 2 * rows]]
        .map(|dims| {
            let values = model.draw(dims.iter().product(), -1.0..1.0);
            (model.floats(dims, &values), values)
        });
    let inputs = [&[INPUT, &w, &r, &b], &further[..further.len().min(1 + states)]].concat();
    let mut node =
        model.node(op_type, &inputs).text("direction", "bidirectional").int("layout", is_batch_first.into());
    if let Cell::Gru { resets_last } = cell {
        node = node.int("linear_before_reset", resets_last.into());
    }
    let outputs = if states == 2 {
        node.add_with_outputs::<3>().to_vec()
    } else {
        node.add_with_outputs::<2>().to_vec()
    };
    (Layer { cell, gates, weights: [direct, recurrent], biases }, outputs)
}

#[test]
fn cells_follow_their_definitions() {
    for cell in [Cell::Plain, Cell::Gru { resets_last: false }, Cell::Gru { resets_last: true }, Cell::Lstm] {
        for (is_batch_first, has_lengths, has_state) in
            (0..8).map(|bits| (bits & 1 > 0, bits & 2 > 0, bits & 4 > 0))
        {
            let dims = |outer: usize| {
                (if is_batch_first { [1, outer, SIZE] } else { [outer, 1, SIZE] }).map(|size| size as i64)
            };
            let mut model = Model::new(&dims(STEPS));
            let lengths = if has_lengths { model.input("lengths", &[1]) } else { String::new() };
            let first = if has_state { model.draw(2 * SIZE as i64, -1.0..1.0) } else { vec![0.0; 2 * SIZE] };
            let state = model.floats(&dims(2), &first);
            let (layer, outputs) = add_layer(&mut model, cell, is_batch_first, &[&lengths, &state, &state]);
            outputs.iter().for_each(|output| _ = model.output(output));
            let (graph, x) = (import(&model), model.draw((STEPS * SIZE) as i64, -2.0..2.0));
            for length in if has_lengths { 1 } else { STEPS }..=STEPS {
                let input = Vec::from_iter(x.iter().copied().chain(has_lengths.then_some(length as f32)));
                for (actual, expected) in evaluate(&graph, &input).iter().zip(layer.run(&x, length, &first)) {
                    assert!(is_close(actual, &expected), "{cell:?} at {length}:\n{actual:?}\n{expected:?}");
                }
                if length == 2 {
                    assert_eq!(
                        onnx::check(model.save().path(), &Default::default(), &graph, &input).unwrap(),
                        None
                    );
                }
            }
        }
    }
}

#[test]
fn steps_that_no_output_needs_are_left_out() {
    let mut model = Model::new(&[1, STEPS as i64, SIZE as i64]);
    let ((layer, outputs), step) = (add_layer(&mut model, Cell::Plain, true, &[]), model.ints(&[-1]));
    let last = model.node("Gather", &[&outputs[0], &step]).int("axis", 1).add();
    let (graph, x) = (import(model.output(&last)), model.random_inputs(1).remove(0));
    assert!(is_close(
        &evaluate(&graph, &x)[0],
        &layer.run(&x, STEPS, &[0.0; 4])[0][(STEPS - 1) * 2 * SIZE..]
    ));
    // Going backward, the last token is the first step.
    assert_eq!(graph.nodes.iter().filter(|node| matches!(node.op, Op::Curve(_))).count(), STEPS + 1);
}

#[test]
fn unusual_cells_are_refused_by_name() {
    let refused = |steps: i64, cause: &str, build: &dyn Fn(&mut Model, &str) -> String| {
        let mut model = Model::new(&[steps, 1, 2]);
        let weights = model.uniform(&[1, 8, 2], -1.0..1.0);
        let y = build(&mut model, &weights);
        assert_refused(model.output(&y), &["lstm0", cause]);
    };
    refused(3, "\"clip\"", &|model, w| model.node("LSTM", &[INPUT, w, w]).float("clip", 3.0).add());
    refused(3, "input_forget", &|model, w| model.node("LSTM", &[INPUT, w, w]).int("input_forget", 1).add());
    refused(3, "peepholes", &|model, w| model.op("LSTM", &[INPUT, w, w, "", "", "", "", w]));
    refused(3, "\"Elu\"", &|model, w| {
        model.node("LSTM", &[INPUT, w, w]).texts("activations", &["Elu"; 3]).add()
    });
    refused(3, "not [1, 16]", &|model, w| model.op("LSTM", &[INPUT, w, w, w]));
    refused(2000, "2000 steps", &|model, w| model.op("LSTM", &[INPUT, w, w]));
}
