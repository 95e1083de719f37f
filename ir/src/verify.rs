//! The verifier. It runs after every pass and on every plan that is loaded, and checks that
//!
//! - the first node is the only input, operands come before their users, and outputs have no user;
//! - every shape follows from the operands' shapes and stays within the limits;
//! - every range includes what its operands' ranges allow, and a known MSB is really zero;
//! - every node finds the bits that it reads: a value that feeds a non-linear op fits its ring,
//!   and a value that feeds a linear op has a ring at least as wide as that op's;
//! - lattice layers together decrypt wrongly with a probability below 2^-40, a carry that one defers
//!   has exactly one taker, and a mask is derived before anything else uses it;
//! - with the weights: every array has its size, and no input takes a value out of its range.

use crate::bounds;
use crate::cost::lookup_chunk;
use crate::format::{Classes, OutputFormat, Tail};
use crate::geometry::{Shape, Window, checked_volume};
use crate::lattice;
use crate::linear::{Algorithm, Codebook, Linear, Method, winograd};
use crate::matmul::{Product, Triples};
use crate::plan::Plan;
use crate::prefix::Prefix;
use crate::program::{Adder, Node, Op, Program, Scale, Sharing, Value};
use crate::range::{MAX_RING, Range, index_bits};
use crate::shorter::MAX_LENGTHS;
use crate::table::{MAX_FRACTION_BITS, Segments, SmoothRelu, Table};
use crate::weights::Weights;
use anyhow::{Context, Result, ensure};
use ufo_io::{ErrorKind, OrKind};

/// ResNet-50 takes under 1,000 nodes with every pass disabled.
pub const MAX_NODES: usize = 1 << 16;
/// For one name, and for the longest at every element of an output. Otherwise a plan could make some answers, and
/// only those, take all of a client's memory.
const MAX_NAME_BYTES: usize = 1024;
const MAX_NAMED_BYTES: usize = 1 << 25;
/// A lookup sends its whole table for every element.
const MAX_LOOKUP_BITS: u32 = 12;
/// A public table is a circuit, with a gate for every other bit of its entries.
pub const MAX_PUBLIC_INDEX_BITS: u32 = 10;
const MAX_PUBLIC_ENTRY_BITS: u32 = 20;
const MAX_MULTIPLICATIONS: u64 = 1 << 31;
/// A max pool is one circuit over all its taps; larger pools are chains of smaller ones.
const MAX_POOL_TAPS: usize = 256;
pub const MAX_DIGIT_BITS: u32 = 8;
/// Keeps a row's norm, times any range, within 128 bits.
const MAX_IMPORTANCE: u32 = 1 << 20;
/// Keeps verifying and pricing a plan within seconds.
const MAX_WORK: usize = 1 << 25;

pub fn program(program: &Program) -> Result<()> {
    ensure!(program.nodes.len() <= MAX_NODES, "more than {MAX_NODES} nodes");
    ensure!(program.outputs().next().is_some(), "nothing is revealed");
    let work = program.nodes.iter().map(|node| work(program, node)).fold(0, usize::saturating_add);
    ensure!(work <= MAX_WORK, "the pools, tables and circuits are too large");
    for (value, node) in program.iter() {
        check_node(program, value, node)
            .with_context(|| format!("{value} ({} for {:?}) is invalid", node.op.name(), node.origin))?;
    }
    lattice::check(program)
}

pub fn plan(plan: &Plan) -> Result<()> {
    at_one_length(plan)?;
    let lengths = plan.lengths();
    ensure!(
        plan.shorter.len() < lengths.len().clamp(1, MAX_LENGTHS) && lengths.is_sorted_by(|a, b| a < b),
        "the lengths are not few and in ascending order"
    );
    for (shorter, length) in plan.at_each_length().take(plan.shorter.len()).zip(lengths) {
        ensure!(shorter.outputs.len() == plan.outputs.len(), "the outputs differ between lengths");
        at_one_length(&shorter).with_context(|| format!("at {length} tokens"))?;
    }
    Ok(())
}

fn at_one_length(plan: &Plan) -> Result<()> {
    program(&plan.program)?;
    let input = &plan.program.nodes[0];
    let row_length = checked_volume(&plan.input.dims)?;
    if let Some(prefix) = &plan.prefix {
        prefix.check(row_length).context("the client's part of the model is invalid")?;
    }
    let fed = plan.prefix.as_ref().map_or(row_length, Prefix::fed_length);
    ensure!(fed == input.shape.volume(), "the input's shapes disagree");
    plan.input.units.check(fed)?;
    plan.input.check()?;
    let opened = plan.outputs.len() + usize::from(plan.has_range_flag);
    ensure!(
        !plan.outputs.is_empty() && plan.program.outputs().count() == opened,
        "the outputs disagree in number"
    );
    for flag in plan.program.outputs().skip(plan.outputs.len()).map(|value| &plan.program[value]) {
        let is_bit = flag.op == Op::Reveal && flag.shape.volume() == 1 && flag.range == Range::unsigned(1);
        ensure!(is_bit, "the range flag is not one bit");
    }
    for (value, format) in plan.program.outputs().zip(&plan.outputs) {
        let volume = plan.program[value].shape.volume();
        ensure!(checked_volume(&format.dims)? == volume, "the shapes of output {value} disagree");
        let has_tokens = plan.input.length().is_some_and(|length| format.dims.first() == Some(&length));
        ensure!(has_tokens || !format.is_per_token, "output {value} has no row for each token");
        if let Some(longest) = longest_name(plan, format) {
            let named = if format.tail.is_index() { volume } else { plan.input.length().unwrap_or(1) };
            let is_short = longest <= MAX_NAME_BYTES && longest.saturating_mul(named) <= MAX_NAMED_BYTES;
            ensure!(
                is_short,
                "the class names of output {value} are too long; keep each under {MAX_NAME_BYTES} bytes"
            );
        }
        format.units.check(volume).with_context(|| format!("output {value} is invalid"))?;
        match (&plan.program[value].op, format.tail) {
            (&Op::RevealLabel { classes }, Tail::ArgMax { size, .. } | Tail::TopK { size, .. })
                if classes == size =>
            {
                ensure!([0, size].contains(&format.classes.len()), "the classes of {value} do not fit it");
            }
            (Op::RevealLabel { .. }, Tail::None) if volume == 1 => (),
            (op, tail) => {
                ensure!(*op == Op::Reveal && !tail.is_index(), "the last step of {value} does not fit it")
            }
        }
        if let Tail::Softmax { size, inner } | Tail::LogSoftmax { size, inner } = format.tail {
            ensure!(volume.is_multiple_of(checked_volume(&[size, inner])?), "a softmax does not fit {value}");
        }
    }
    plan.network.check()
}

/// In bytes, if an answer may hold a name for many of its elements.
fn longest_name(plan: &Plan, format: &OutputFormat) -> Option<usize> {
    let own = if let Classes::Names(names) = &format.classes { &names[..] } else { &[] };
    own.iter().chain(plan.labels.iter().filter(|_| format.is_per_token)).map(String::len).max()
}

/// For a pair that a caller hands over, which need not have come from one compilation.
pub fn plan_and_weights(given_plan: &Plan, given_weights: &Weights) -> Result<()> {
    plan(given_plan).or_kind(ErrorKind::Model)?;
    weights_at_each_length(given_plan, given_weights)
        .context(ErrorKind::Mismatch.says("use the plan and the weights that one compilation gave"))
}

/// As [`weights`], for all programs of a verified plan.
pub fn weights_at_each_length(plan: &Plan, given: &Weights) -> Result<()> {
    plan.at_each_length().try_for_each(|plan| weights(&plan.program, given))
}

/// Proves, for a verified program, that with these weights nothing overflows.
pub fn weights(program: &Program, weights: &Weights) -> Result<()> {
    for (value, node) in program.iter().skip(1) {
        check_secrets(program.operand(node), node, weights)
            .with_context(|| format!("the weights of {value} ({:?}) do not fit the plan", node.origin))?;
    }
    bounds::prove(program, weights)
}

/// Roughly the steps that a node's geometry, circuit and rounds take to work out, for any node at all.
fn work(program: &Program, node: &Node) -> usize {
    let operand =
        node.operands.first().and_then(|operand| program.nodes.get(operand.index())).unwrap_or(node);
    let per_bit =
        if let Adder::Tree { digit, radix, .. } = node.adder { 16 << digit.max(radix).min(4) } else { 32 };
    let gates = per_bit * operand.ring.max(node.range.packed_bits()).min(MAX_RING) as usize;
    let volume = node.shape.channels.saturating_mul(node.shape.height).saturating_mul(node.shape.width);
    let ([rows, columns], gates_per_tap) = match &node.op {
        Op::SumPool { window, .. } => (window.kernel, 0),
        Op::MaxPool(window) => (window.kernel, gates),
        Op::Lookup(_) | Op::Interpolate(_) => {
            let bits = node.table(operand).map_or(0, Table::index_bits);
            return gates + volume / lookup_chunk(bits.min(MAX_LOOKUP_BITS));
        }
        Op::Logarithm { .. } => return 8 * gates,
        Op::PublicLookup(entries) | Op::SmoothRelu(SmoothRelu { dips: entries, .. }) => {
            return 8 * gates + entries.len().saturating_mul(MAX_PUBLIC_ENTRY_BITS as usize);
        }
        Op::ScaleBy { .. } => return gates,
        // The client encodes each feed apart.
        Op::Feed { .. } => return volume / 16,
        op => return if op.is_modular() { 0 } else { gates },
    };
    let along_axes =
        node.shape.height.saturating_mul(rows).saturating_add(node.shape.width.saturating_mul(columns));
    along_axes.saturating_add(rows.saturating_mul(columns).saturating_mul(gates_per_tap))
}

fn check_node(program: &Program, value: Value, node: &Node) -> Result<()> {
    let arity = match node.op {
        Op::Input => 0..=0,
        Op::Add | Op::Multiply | Op::MatMul(_) | Op::ScaleBy { .. } => 2..=2,
        Op::Concat => 1..=MAX_NODES,
        _ => 1..=1,
    };
    ensure!(arity.contains(&node.operands.len()), "it has {} operands", node.operands.len());
    ensure!((node.op == Op::Input) == (value.0 == 0), "the first node must be the only input");
    ensure!(node.operands.iter().all(|&operand| operand < value), "an operand is not defined before it");
    checked_volume(&[node.shape.channels, node.shape.height, node.shape.width])?;
    ensure!(node.range.contains(Range::default()), "its range {} leaves out zero", node.range);
    ensure!(
        (1..=MAX_RING).contains(&node.ring),
        "its ring of {} bits is not within 1 to {MAX_RING}",
        node.ring
    );
    if matches!(node.op, Op::Input | Op::Feed { .. } | Op::Reveal) {
        let public = matches!(node.scale, Scale::Public(scale) if scale.is_normal() && scale > 0.0);
        ensure!(public, "it needs a positive public scale");
    }
    if node.sharing == Sharing::Xor {
        ensure!(node.op.yields_bits(), "it cannot give XOR shares");
        ensure!(
            node.ring == node.exact_bits(),
            "XOR shares of {} take {} bits",
            node.range,
            node.exact_bits()
        );
    }
    ensure!(Adder::ALL.contains(&node.adder), "its adder is of no known family");
    if node.op == Op::Input {
        return Ok(());
    }
    check_shape(program, node)?;
    check_attributes(program, node)?;
    if let Some(derived) = bounds::derive(program, node) {
        ensure!(node.range.contains(derived), "it can be anywhere in {derived}, beyond {}", node.range);
    }
    (0..node.operands.len()).try_for_each(|position| check_operand(program, node, position))
}

fn check_operand(program: &Program, node: &Node, position: usize) -> Result<()> {
    let (value, operand) = (node.operands[position], &program[node.operands[position]]);
    ensure!(!matches!(operand.op, Op::Reveal | Op::RevealLabel { .. }), "it reads the output {value}");
    match (&node.op, &operand.op) {
        (Op::Feed { .. }, source) => ensure!(*source == Op::Input, "it does not read the input"),
        (Op::OneHot, source) => ensure!(matches!(source, Op::Feed { .. }), "it does not read a feed"),
        (op, Op::OneHot) => {
            let dense = Algorithm::Direct { window: Window::POINT, groups: 1 };
            ensure!(
                matches!(op, Op::Linear(linear) if linear.algorithm == dense),
                "only a dense layer can read {value}"
            );
        }
        _ => (),
    }
    match operand.sharing {
        Sharing::Xor => ensure!(node.op.takes_bits_at(position), "it cannot read the XOR shares of {value}"),
        Sharing::Additive => ensure!(node.op != Op::Lift, "it needs XOR shares, which {value} is not"),
    }
    let read = node.bits_read(operand);
    ensure!(
        read <= operand.ring,
        "it reads {read} bits of {value}, whose ring of {} bits is too narrow for that (range {})",
        operand.ring,
        operand.range
    );
    Ok(())
}

fn check_attributes(program: &Program, node: &Node) -> Result<()> {
    let operand = program.operand(node);
    if node.op.has_known_msb() || matches!(node.op, Op::Cap(_)) {
        ensure!(
            operand.range.low >= 0,
            "it takes its operand for non-negative, but that is in {}",
            operand.range
        );
    }
    if let Op::Truncate { shift, .. }
    | Op::TruncateReduce { shift }
    | Op::Requantize { shift, .. }
    | Op::BreakTies { shift, .. } = node.op
    {
        ensure!(shift <= MAX_RING, "it shifts by {shift} bits");
    }
    match &node.op {
        Op::Clamp { to, .. } | Op::Requantize { to, .. } => {
            ensure!((1..MAX_RING).contains(&to.bits), "it clamps to {} bits", to.bits);
        }
        Op::Reveal => ensure!(node.ring == operand.exact_bits(), "it must open its operand's exact width"),
        Op::RevealLabel { classes } => {
            ensure!(node.ring == index_bits(checked_volume(&[*classes])?), "it must open the index alone");
        }
        Op::MaxPool(window) => {
            ensure!(window.taps() <= MAX_POOL_TAPS, "its window has over {MAX_POOL_TAPS} taps");
            let empty = (0..2).any(|axis| window.counts(axis, operand.shape, [0; 4]).contains(&0));
            ensure!(!empty, "one of its windows lies wholly in the padding");
        }
        Op::Logarithm { mantissa } => ensure!(*mantissa <= MAX_FRACTION_BITS, "it keeps {mantissa} bits"),
        Op::Lookup(_) | Op::Interpolate(_) => {
            if let Op::Interpolate(lines) = node.op {
                lines.check()?;
            }
            let fits = node.table(operand).is_some_and(|table| table.index_bits() <= MAX_LOOKUP_BITS);
            ensure!(fits, "its index has over {MAX_LOOKUP_BITS} bits");
            ensure!(operand.sharing == Sharing::Xor, "its index must be XOR shares");
            ensure!(node.range.signed_bits() <= MAX_RING, "its entries are too wide");
        }
        Op::Linear(Linear { algorithm, codebook, method, .. }) => {
            ensure!(
                (1..=Codebook::MAX_BITS).contains(&codebook.bits()),
                "its codes have {} bits",
                codebook.bits()
            );
            let mut terms = codebook.importances.iter().chain([&codebook.offset]);
            ensure!(terms.all(|term| term.unsigned_abs() <= MAX_IMPORTANCE), "its codebook is too wide");
            match method {
                Method::Ot { digit_bits } => {
                    ensure!((1..=MAX_DIGIT_BITS).contains(digit_bits), "its digits have {digit_bits} bits")
                }
                Method::Lattice(lattice) => {
                    lattice.check(*algorithm, (operand.shape, node.shape), node.ring)?
                }
            }
        }
        Op::MatMul(triples) => {
            let product = Product::of(program, node);
            ensure!(product.multiplications() <= MAX_MULTIPLICATIONS, "its matrices are too large");
            if let Triples::Lattice(layers) = triples {
                for (lattice, term) in layers.iter().zip(product.cross_terms()) {
                    ensure!(!lattice.defers, "it cannot defer a carry");
                    lattice.check(term.algorithm, term.shapes, node.ring)?;
                }
            }
        }
        Op::ScaleBy { .. } => {
            let factor = &program[node.operands[1]];
            let is_bits = factor.sharing == Sharing::Xor && factor.range.low == 0;
            ensure!(is_bits, "its factor must be XOR shares of a number that is not negative");
        }
        Op::PublicLookup(entries) => {
            check_public_table(entries)?;
            ensure!(operand.sharing == Sharing::Xor, "its index must be XOR shares");
            ensure!(entries.len().ilog2() == operand.range.packed_bits(), "its table does not fit its index");
        }
        Op::SmoothRelu(curve) => {
            check_public_table(&curve.dips)?;
            ensure!((1..MAX_RING).contains(&curve.bits), "it clamps to {} bits", curve.bits);
            ensure!(curve.shift.max(curve.dip_shift) <= MAX_RING, "it shifts by too many bits");
        }
        _ => (),
    }
    if node.op.yields_bits() {
        ensure!(node.range.signed_bits() <= MAX_RING, "its range {} is too wide", node.range);
    }
    Ok(())
}

fn check_public_table(entries: &[i64]) -> Result<()> {
    let fits = entries.len().is_power_of_two() && entries.len() <= 1 << MAX_PUBLIC_INDEX_BITS;
    ensure!(fits, "its table cannot have {} entries", entries.len());
    ensure!(Range::holding(entries).packed_bits() <= MAX_PUBLIC_ENTRY_BITS, "its entries are too wide");
    Ok(())
}

fn check_shape(program: &Program, node: &Node) -> Result<()> {
    let input = program.operand(node).shape;
    let mut shapes = node.operands.iter().map(|&operand| program[operand].shape);
    let expected = match &node.op {
        Op::Layout(layout) => {
            ensure!(
                layout.checked_volume(input.volume())? == node.shape.volume(),
                "it changes the element count"
            );
            node.shape
        }
        Op::Feed { start } => {
            ensure!(start.saturating_add(node.shape.volume()) <= input.volume(), "it reads beyond the input");
            ensure!(node.range.signed_bits() <= MAX_RING, "its range {} is too wide", node.range);
            node.shape
        }
        Op::OneHot => {
            ensure!(input.channels == 1, "its ids have several channels");
            Shape { channels: node.shape.channels, ..input }
        }
        Op::Concat => {
            ensure!(shapes.clone().all(|part| part.area() == input.area()), "its operands differ in size");
            Shape { channels: shapes.map(|part| part.channels).fold(0, usize::saturating_add), ..input }
        }
        Op::SumPool { window, counted } => {
            ensure!(
                counted.iter().zip(window.pads).all(|(&counted, pad)| counted <= pad),
                "it counts absent pads"
            );
            window.checked_output(input, input.channels)?
        }
        Op::MaxPool(window) => window.checked_output(input, input.channels)?,
        Op::WinogradIn { pads } => {
            let tiled =
                winograd::tiled(Algorithm::Winograd { pads: *pads }.window().checked_output(input, 1)?);
            Shape { channels: tiled.channels * input.channels, ..tiled }
        }
        Op::WinogradOut => {
            ensure!(winograd::tiled(node.shape) == input, "its tiles {input} do not cover it");
            node.shape
        }
        Op::Linear(linear) => linear_shape(linear.algorithm, input, node.shape.channels)?,
        Op::MatMul(_) => {
            let right = program[node.operands[1]].shape;
            let fits = (right.channels, right.height) == (input.channels, input.width);
            ensure!(fits, "matrices of {input} and {right} cannot be multiplied");
            Shape { width: right.width, ..input }
        }
        &Op::ScaleBy { run } => {
            let factors = program[node.operands[1]].shape.volume();
            let fits = run > 0 && factors.is_multiple_of(run) && input.volume().is_multiple_of(factors);
            ensure!(fits, "its {factors} factors, in runs of {run}, do not fill it");
            input
        }
        Op::Blend(blend) => {
            ensure!(
                blend.checked_volume(input.volume())? == node.shape.volume(),
                "it changes the element count"
            );
            node.shape
        }
        _ => {
            ensure!(shapes.all(|shape| shape == input), "its operands differ in shape");
            input
        }
    };
    ensure!(node.shape == expected, "its shape is {}, but its operands give {expected}", node.shape);
    Ok(())
}

fn linear_shape(algorithm: Algorithm, input: Shape, channels: usize) -> Result<Shape> {
    let output = algorithm.window().checked_output(input, channels)?;
    if let Algorithm::Direct { groups, .. } = algorithm {
        let divides = groups > 0 && input.channels.is_multiple_of(groups) && channels.is_multiple_of(groups);
        ensure!(divides, "{groups} groups do not divide its channels");
    }
    let size = algorithm.matrices(input, output);
    checked_volume(&[size.groups, size.rows, size.inner])?;
    checked_volume(&[size.groups, size.inner, size.columns])?;
    Ok(output)
}

fn check_secrets(operand: &Node, node: &Node, weights: &Weights) -> Result<()> {
    let channels = node.shape.channels;
    let (secret, count, allowed) = match &node.op {
        Op::Linear(linear) => {
            let codes = weights.codes.get(linear.weights.0 as usize).context("they are missing")?;
            let count = linear.algorithm.matrices(operand.shape, node.shape).weights();
            ensure!(codes.len() == count, "there are {} instead of {count}", codes.len());
            let used = codes.iter().fold(0, |all, code| all | u32::from(*code));
            ensure!(used >> linear.codebook.bits() == 0, "a code is outside the codebook");
            return Ok(());
        }
        Op::Bias(secret) => {
            let given = weights.constants.get(secret.0 as usize).map_or(0, Vec::len);
            (secret, if given == node.shape.volume() { given } else { channels }, Range::signed(MAX_RING))
        }
        Op::Cap(secret) => (secret, channels, Range::unsigned(operand.range.packed_bits())),
        Op::Lookup(secret) | Op::Interpolate(Segments { secret, .. }) => {
            let table = node.table(operand).expect("these ops have tables");
            let allowed =
                if let Op::Lookup(_) = node.op { node.range } else { Range::unsigned(table.entry_bits) };
            (secret, channels.saturating_mul(1 << table.index_bits()), allowed)
        }
        Op::Input
        | Op::Reveal
        | Op::RevealLabel { .. }
        | Op::Layout(_)
        | Op::Concat
        | Op::Add
        | Op::Offset(_)
        | Op::SumPool { .. }
        | Op::WinogradIn { .. }
        | Op::WinogradOut
        | Op::Tag
        | Op::Multiply
        | Op::Extend { .. }
        | Op::Truncate { .. }
        | Op::TruncateReduce { .. }
        | Op::Relu
        | Op::Clamp { .. }
        | Op::Requantize { .. }
        | Op::MaxPool(_)
        | Op::Lift
        | Op::BreakTies { .. }
        | Op::Mask
        | Op::Blend(_)
        | Op::Feed { .. }
        | Op::OneHot
        | Op::MatMul(_)
        | Op::ScaleBy { .. }
        | Op::PublicLookup(_)
        | Op::SmoothRelu(_)
        | Op::Logarithm { .. } => return Ok(()),
    };
    let constants = weights.constants.get(secret.0 as usize).context("they are missing")?;
    ensure!(constants.len() == count, "there are {} instead of {count}", constants.len());
    ensure!(constants.iter().all(|x| (allowed.low..=allowed.high).contains(x)), "one is outside {allowed}");
    if let Op::Interpolate(lines) = node.op {
        ensure!(constants.iter().all(|&entry| lines.fits(entry, node.range)), "a line leaves {}", node.range);
    }
    Ok(())
}
