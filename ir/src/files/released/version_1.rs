//! Plans of format version 1, which release 1b5d8ea wrote, and their upgrade to version 2.

use super::parts::{
    Algorithm, ArrayId, Codebook, Layout, Network, OtSource, Purpose, Range, Saturation, Scale, Shape,
    Sharing, Tail, Value, Window,
};
use super::version_2 as next;
use crate::plan::PlanId;
use serde::Deserialize;

/// For a lattice layer until it gets new parameters, or if none can serve it.
const FALLBACK: next::Method = next::Method::Ot { digit_bits: 4 };

#[derive(Deserialize)]
pub struct Plan {
    nodes: Vec<Node>,
    adder: Adder,
    input: InputFormat,
    outputs: Vec<OutputFormat>,
    labels: Vec<String>,
    ot: [OtSource; 2],
    network: Network,
}

#[derive(Deserialize)]
struct Node {
    op: Op,
    operands: Vec<Value>,
    shape: Shape,
    range: Range,
    sharing: Sharing,
    ring: u32,
    scale: Scale,
    origin: String,
}

#[derive(Deserialize)]
enum Adder {
    Ripple,
    Prefix,
}

#[derive(Deserialize)]
enum Op {
    Input,
    Reveal,
    RevealLabel(usize),
    Layout(Layout),
    Concat,
    Add,
    Offset(i64),
    Bias(ArrayId),
    SumPool(Window, [usize; 4]),
    WinogradIn([usize; 4]),
    WinogradOut,
    Tag,
    Linear(Algorithm, ArrayId, Codebook, Method),
    Multiply,
    Lookup(ArrayId),
    Extend(Purpose, bool),
    Truncate(u32, bool),
    TruncateReduce(u32),
    Relu,
    Clamp(Saturation, bool),
    Requantize(u32, Saturation, bool),
    Cap(ArrayId),
    MaxPool(Window),
    Lift,
    BreakTies(u32, bool),
}

#[derive(Deserialize)]
enum Method {
    Ot(u32),
    #[expect(dead_code, reason = "these parameters were for a protocol that is gone")]
    Lattice(bool, [usize; 5], [u32; 4]),
}

#[derive(Deserialize)]
struct InputFormat {
    dims: Vec<usize>,
    channels_last: bool,
    mean: Vec<f32>,
    std: Vec<f32>,
}

#[derive(Deserialize)]
struct OutputFormat {
    name: String,
    dims: Vec<usize>,
    tail: Tail,
}

impl Plan {
    /// Version 1's lattice protocol is gone, so [`upgrade`] leaves these nodes on OT.
    pub fn lattice_layers(&self) -> Vec<usize> {
        let is_lattice = |&index: &usize| matches!(self.nodes[index].op, Op::Linear(.., Method::Lattice(..)));
        (0..self.nodes.len()).filter(is_lattice).collect()
    }
}

/// `id` is the checksum of the plan's file.
pub fn upgrade(Plan { nodes, adder, input, outputs, labels, ot, network }: Plan, id: PlanId) -> next::Plan {
    let adder = match adder {
        Adder::Ripple => next::Adder::Ripple,
        Adder::Prefix => next::Adder::Tree { digit: 1, radix: 2, direct: false },
    };
    let node = |Node { op, operands, shape, range, sharing, ring, scale, origin }| next::Node {
        op: upgrade_op(op),
        operands,
        shape,
        range,
        sharing,
        ring,
        scale,
        origin,
        adder: adder.clone(),
    };
    let nodes = nodes.into_iter().map(node).collect();

    let no_units = || next::Units { run: 0, columns: Vec::new() };
    let InputFormat { dims, channels_last, mean, std } = input;
    let input = next::InputFormat {
        dims,
        channels_last,
        mean,
        std,
        pixels: next::Pixels::Unit,
        bgr: false,
        resize: None,
        units: no_units(),
        parts: Vec::new(),
    };
    let output =
        |OutputFormat { name, dims, tail }| next::OutputFormat { name, dims, tail, units: no_units() };
    let outputs = outputs.into_iter().map(output).collect();
    next::Plan { nodes, input, outputs, labels, ot, network, version_1_id: Some(id) }
}

fn upgrade_op(op: Op) -> next::Op {
    match op {
        Op::Input => next::Op::Input,
        Op::Reveal => next::Op::Reveal,
        Op::RevealLabel(classes) => next::Op::RevealLabel { classes },
        Op::Layout(layout) => next::Op::Layout { layout },
        Op::Concat => next::Op::Concat,
        Op::Add => next::Op::Add,
        Op::Offset(offset) => next::Op::Offset { offset },
        Op::Bias(biases) => next::Op::Bias { biases },
        Op::SumPool(window, counted) => next::Op::SumPool { window, counted },
        Op::WinogradIn(pads) => next::Op::WinogradIn { pads },
        Op::WinogradOut => next::Op::WinogradOut,
        Op::Tag => next::Op::Tag,
        Op::Linear(algorithm, weights, codebook, method) => {
            let method = match method {
                Method::Ot(digit_bits) => next::Method::Ot { digit_bits },
                Method::Lattice(..) => FALLBACK,
            };
            next::Op::Linear { algorithm, weights, codebook, method }
        }
        Op::Multiply => next::Op::Multiply,
        Op::Lookup(entries) => next::Op::Lookup { entries },
        Op::Extend(purpose, known_msb) => next::Op::Extend { purpose, known_msb },
        Op::Truncate(shift, known_msb) => next::Op::Truncate { shift, known_msb },
        Op::TruncateReduce(shift) => next::Op::TruncateReduce { shift },
        Op::Relu => next::Op::Relu,
        Op::Clamp(to, known_msb) => next::Op::Clamp { to, known_msb },
        Op::Requantize(shift, to, known_msb) => next::Op::Requantize { shift, to, known_msb },
        Op::Cap(caps) => next::Op::Cap { caps },
        Op::MaxPool(window) => next::Op::MaxPool { window },
        Op::Lift => next::Op::Lift,
        Op::BreakTies(shift, odd) => next::Op::BreakTies { shift, odd },
    }
}
