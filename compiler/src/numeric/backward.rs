//! Gradients of the quantized graph, in integer units. Rounding passes them straight through.

use super::products;
use crate::numeric::linear::{FloatLinear, add_scaled};
use ufo_ir::geometry::{Blend, Shape, Window};
use ufo_ir::linear::Linear;
use ufo_ir::matmul::Product;
use ufo_ir::program::{Node, Op, Program, Saturation};
use ufo_ir::range::{Range, index_bits, low_bits};
use ufo_ir::threads::Threads;

use ufo_ir::{Weights, local};

/// A table's slope is taken across this share of its indices each way, since its entries are rounded.
const SLOPE_REACH: i64 = 64;

/// The gradient of a loss with respect to every value. `values` are those of one input, and
/// `seeds` are the gradients of the program's outputs.
pub fn gradients(
    program: &Program,
    weights: &Weights,
    values: &[Vec<i64>],
    seeds: &[Vec<f32>],
) -> Vec<Vec<f32>> {
    let values: Vec<Vec<f32>> =
        values.iter().map(|value| value.iter().map(|&x| x as f32).collect()).collect();
    let mut gradients = vec![Vec::new(); program.nodes.len()];
    program.outputs().zip(seeds).for_each(|(output, seed)| gradients[output.index()] = seed.clone());
    for (value, node) in program.iter().rev() {
        // Nothing before these has a gradient, and one-hot rows would be large.
        let is_embedding = matches!(node.op, Op::Linear(_)) && program.operand(node).op == Op::OneHot;
        if is_embedding || matches!(node.op, Op::Input | Op::Feed { .. } | Op::OneHot) {
            continue;
        }
        gradients[value.index()].resize(node.shape.volume(), 0.0);
        let parts = of_operands::<1>(program, weights, &values, node, gradients[value.index()].clone());
        for (operand, part) in node.operands.iter().zip(parts) {
            accumulate(&mut gradients[operand.index()], part);
        }
    }
    gradients
}

/// Adds `part` to a gradient, which is empty while it is zero.
pub fn accumulate(gradient: &mut Vec<f32>, part: Vec<f32>) {
    if gradient.is_empty() { *gradient = part } else { add_scaled(gradient, 1.0, &part) }
}

/// The numbers that a linear op's codes stand for.
pub fn levels(linear: &Linear, weights: &Weights) -> Vec<f32> {
    let codes = weights.codes(linear.weights);
    if codes.len() >> linear.codebook.bits() == 0 {
        return codes.iter().map(|&code| linear.codebook.level(code) as f32).collect();
    }
    let levels = linear.codebook.levels();
    codes.iter().map(|&code| levels[usize::from(code)] as f32).collect()
}

/// The gradient of each of `node`'s operands, from its own, for `N` interleaved inputs.
pub fn of_operands<const N: usize>(
    program: &Program,
    weights: &Weights,
    values: &[Vec<f32>],
    node: &Node,
    mut gradient: Vec<f32>,
) -> Vec<Vec<f32>> {
    let Some(&first) = node.operands.first() else { return Vec::new() };
    let (operand, data) = (&program[first], &values[first.index()]);
    let plane = operand.shape.area() * N;
    let planes = gradient.chunks_exact_mut(plane).zip(data.chunks_exact(plane));
    match &node.op {
        Op::Reveal | Op::Bias(_) | Op::Offset(_) | Op::BreakTies { .. } | Op::Extend { .. } => (),
        Op::Add => return vec![gradient.clone(), gradient],
        Op::Multiply => {
            let times = |other: &[f32]| gradient.iter().zip(other).map(|(slope, x)| slope * x).collect();
            return vec![times(&values[node.operands[1].index()]), times(data)];
        }
        &Op::ScaleBy { run } => {
            return products::scale_by(run * N, [data, &values[node.operands[1].index()]], &gradient);
        }
        Op::MatMul(_) => {
            let operands = [&data[..], &values[node.operands[1].index()]];
            return products::matmul::<N>(Product::of(program, node), operands, &gradient);
        }
        Op::PublicLookup(table) => {
            gradient
                .iter_mut()
                .zip(data)
                .for_each(|(slope, &x)| *slope *= table_slope(table, operand.range, x as i64));
        }
        Op::SmoothRelu(curve) => {
            let (reach, at) = (2i64 << curve.dip_shift, |x: i64| curve.relu(x) - curve.dip(x));
            let slope = |x: i64| (at(x + reach) - at(x - reach)) as f32 / (2 * reach) as f32;
            gradient.iter_mut().zip(data).for_each(|(gradient, &x)| *gradient *= slope(x as i64));
        }
        Op::Concat => {
            let mut rest = gradient.into_iter();
            let part = |&part| rest.by_ref().take(program[part].shape.volume() * N).collect();
            return node.operands.iter().map(part).collect();
        }
        Op::Linear(linear) => {
            let product = FloatLinear::of(program, node, linear);
            let scattered = product.scatter_lanes::<N>(&gradient);
            return vec![product.input_gradient::<N>(&levels(linear, weights), &scattered)];
        }
        Op::Requantize { shift, to, .. } => {
            let (low, high) = unclamped(operand.range, *shift, *to);
            pass_between(&mut gradient, data, (low, high), (-(*shift as f32)).exp2());
        }
        Op::Cap(secret) => planes.zip(weights.constants(*secret)).for_each(|((gradient, data), &cap)| {
            pass_between(gradient, data, (f32::NEG_INFINITY, cap as f32), 1.0);
        }),
        Op::Lookup(secret) => {
            let tables = weights.constants(*secret).chunks_exact(1 << operand.range.packed_bits());
            for ((gradient, data), table) in planes.zip(tables) {
                let cells = gradient.iter_mut().zip(data);
                cells.for_each(|(slope, &x)| *slope *= table_slope(table, operand.range, x as i64));
            }
        }
        Op::Interpolate(lines) => {
            let (table, entries) =
                (node.table(operand).expect("it has a table"), weights.constants(lines.secret));
            for (channel, (gradient, data)) in planes.enumerate() {
                let cells = gradient.iter_mut().zip(data);
                cells.for_each(|(slope, &x)| {
                    *slope *= lines.slope(entries[table.place(channel, x as i64)]) as f32
                });
            }
        }
        Op::Logarithm { mantissa } => {
            let octave = |x: f32| x.abs().max(1.0).log2().floor();
            gradient
                .iter_mut()
                .zip(data)
                .for_each(|(slope, &x)| *slope *= (*mantissa as f32 - octave(x)).exp2());
        }
        Op::Blend(Blend { dims: [_, size, inner], taps }) => {
            let (mut sums, run) = (vec![0.0; data.len()], inner * N);
            for (sums, gradient) in
                sums.chunks_exact_mut(size * run).zip(gradient.chunks_exact(taps.len() * run))
            {
                for (taps, part) in taps.iter().zip(gradient.chunks_exact(run)) {
                    taps.iter()
                        .for_each(|&(at, by)| add_scaled(&mut sums[at as usize * run..], by as f32, part));
                }
            }
            gradient = sums;
        }
        Op::MaxPool(window) => gradient = max_pool::<N>(window, operand.shape, data, &gradient),
        Op::SumPool { window, .. } => {
            let of_ones = local::apply(
                Threads::ONE,
                (program, node),
                (vec![1; operand.shape.area()].into(), &[]),
                None,
            );
            gradient = sum_pool::<N>(window, operand.shape, &of_ones, &gradient);
        }
        Op::Layout(layout) => {
            let mut sums = vec![0.0; operand.shape.volume() * N];
            for (source, part) in layout.sources(operand.shape.volume()).iter().zip(gradient.chunks_exact(N))
            {
                source.iter().for_each(|&at| add_scaled(&mut sums[at as usize * N..][..N], 1.0, part));
            }
            gradient = sums;
        }
        Op::Tag => {
            gradient.iter_mut().for_each(|slope| *slope *= (index_bits(operand.shape.width) as f32).exp2())
        }
        Op::Input | Op::Feed { .. } | Op::OneHot => unreachable!("the client's values have no gradient"),
        Op::RevealLabel { .. }
        | Op::WinogradIn { .. }
        | Op::WinogradOut
        | Op::Truncate { .. }
        | Op::TruncateReduce { .. }
        | Op::Relu
        | Op::Clamp { .. }
        | Op::Lift
        | Op::Mask => unreachable!("{} appears only after lowering", node.op.name()),
    }
    vec![gradient]
}

/// The operands between which a requantization follows its operand. The integers that round to
/// an end of the range count as half inside, and a clamp that can never act is no bound.
fn unclamped(operand: Range, shift: u32, to: Saturation) -> (f32, f32) {
    let (unit, range) = ((shift as f32).exp2(), to.range());
    let middle = |level: i64| level as f32 * unit + (unit - 1.0) / 2.0;
    (
        if operand.low >> shift < range.low { middle(range.low) } else { f32::NEG_INFINITY },
        if operand.high >> shift > range.high { middle(range.high) } else { f32::INFINITY },
    )
}

fn pass_between(gradient: &mut [f32], data: &[f32], (low, high): (f32, f32), factor: f32) {
    for (slope, &x) in gradient.iter_mut().zip(data) {
        *slope *= if (low < x) & (x < high) { factor } else { 0.0 };
    }
}

fn table_slope(table: &[i64], indices: Range, x: i64) -> f32 {
    let reach = ((indices.high - indices.low) / SLOPE_REACH).max(2);
    let (below, above) = ((x - reach).max(indices.low), (x + reach).min(indices.high));
    let entry = |index: i64| table[low_bits(index as u64, indices.packed_bits()) as usize];
    (entry(above) - entry(below)) as f32 / (above - below).max(1) as f32
}

/// For each output position, the cells of a channel that its window covers.
fn windows(window: &Window, input: Shape) -> Vec<Vec<usize>> {
    let output = window.output(input, 1);
    (0..output.area())
        .map(|at| window.sources(input, [at / output.width, at % output.width]).collect())
        .collect()
}

/// Each window's gradient goes to its first largest cell.
fn max_pool<const N: usize>(window: &Window, input: Shape, data: &[f32], gradient: &[f32]) -> Vec<f32> {
    let (windows, plane) = (windows(window, input), input.area() * N);
    let mut sums = vec![0.0; data.len()];
    let planes = sums.chunks_exact_mut(plane).zip(data.chunks_exact(plane));
    for ((sums, data), gradient) in planes.zip(gradient.chunks_exact(windows.len() * N)) {
        for (at, slope) in gradient.iter().enumerate() {
            let cells = windows[at / N].iter().map(|cell| cell * N + at % N);
            if let Some(top) = cells.reduce(|top, cell| if data[cell] > data[top] { cell } else { top }) {
                sums[top] += slope;
            }
        }
    }
    sums
}

/// `of_ones` is the pool of a channel of ones, which shows each window's factor.
fn sum_pool<const N: usize>(window: &Window, input: Shape, of_ones: &[u64], gradient: &[f32]) -> Vec<f32> {
    let windows = windows(window, input);
    let mut sums = vec![0.0; input.volume() * N];
    for (sums, gradient) in
        sums.chunks_exact_mut(input.area() * N).zip(gradient.chunks_exact(windows.len() * N))
    {
        for ((cells, &total), part) in windows.iter().zip(of_ones).zip(gradient.chunks_exact(N)) {
            let factor = total as f32 / cells.len() as f32;
            cells.iter().for_each(|cell| add_scaled(&mut sums[cell * N..][..N], factor, part));
        }
    }
    sums
}

#[cfg(test)]
mod tests {
    use super::*;
    use ufo_ir::clear;
    use ufo_ir::geometry::Layout;
    use ufo_ir::linear::{Algorithm, Codebook, Method};
    use ufo_ir::program::{Scale, Sharing, Value};
    use ufo_ir::range::sign_extend;
    use ufo_ir::table::Segments;

    const INPUT: Shape = Shape::new(2, 5, 4);
    const STRIDED: Window = Window { stride: [2, 1], pads: [1, 1, 1, 0], ..Window::unpadded([3, 2]) };
    /// Inputs are distinct, three steps apart, and more than a step from every knee.
    const STEP: i64 = 8;

    /// Each op reads the input and, if it takes two operands, the value before it.
    fn program(ops: Vec<(Op, Shape)>) -> Program {
        let mut program = Program::default();
        let last = ops[ops.len() - 1].1;
        for (at, (op, shape)) in
            (0..).zip([(Op::Input, INPUT)].into_iter().chain(ops).chain([(Op::Reveal, last)]))
        {
            let operands = match op {
                Op::Input => vec![],
                Op::Add | Op::Multiply | Op::Concat | Op::MatMul(_) | Op::ScaleBy { .. } => {
                    vec![Value(0), Value(at - 1)]
                }
                _ => vec![Value(at - 1)],
            };
            let (range, sharing, scale) = (Range::signed(10), Sharing::Additive, Scale::Public(1.0));
            program.push(Node {
                adder: Default::default(),
                op,
                operands,
                shape,
                range,
                sharing,
                ring: 40,
                scale,
                origin: String::new(),
            });
        }
        program
    }

    fn check(ops: Vec<(Op, Shape)>, weights: &Weights, tolerance: f32) {
        let program = program(ops);
        let input: Vec<i64> =
            (0..INPUT.volume() as i64).map(|at| (at * 17 % 40 - 20) * 3 * STEP + 12).collect();
        let mut values = Vec::new();
        let outputs =
            clear::Interpreter::new(&program, weights).trace(&input, |_, value| values.push(value.to_vec()));
        let seed: Vec<f32> = (0..outputs[0].len()).map(|at| (at * 5 % 7) as f32 - 2.5).collect();
        let found = gradients(&program, weights, &values, std::slice::from_ref(&seed));
        assert!(found[0].iter().any(|&slope| slope != 0.0));
        for (at, slope) in found[0].iter().enumerate() {
            let [below, above] = [-STEP, STEP].map(|step| {
                let mut moved = input.clone();
                moved[at] += step;
                clear::run(&program, weights, &moved).remove(0)
            });
            let change: f32 = above.iter().zip(below).zip(&seed).map(|((a, b), s)| (a - b) as f32 * s).sum();
            let expected = change / (2 * STEP) as f32;
            assert!(
                (slope - expected).abs() <= tolerance,
                "element {at}: {slope}, not {expected}, in\n{program}"
            );
        }
    }

    #[test]
    fn linear_ops_match_finite_differences() {
        let direct = [(STRIDED, 1, 4), (STRIDED, 2, 4), (STRIDED, 2, 2), (Window::POINT, 2, 2)]
            .map(|(window, groups, channels)| (Algorithm::Direct { window, groups }, channels));
        let tiled = [[1; 4], [0, 1, 0, 0]].map(|pads| (Algorithm::Winograd { pads }, 3));
        for (algorithm, channels) in direct.into_iter().chain(tiled) {
            let (mut weights, shape) = (Weights::default(), algorithm.window().output(INPUT, channels));
            let codes = (0..algorithm.matrices(INPUT, shape).weights()).map(|at| (at * at % 13 % 8) as u16);
            let (codebook, method) = (Codebook::signed(3), Method::Ot { digit_bits: 1 });
            let linear = Linear { algorithm, weights: weights.add_codes(codes.collect()), codebook, method };
            let bias = Op::Bias(weights.add_constants(vec![9; channels]));
            check(vec![(Op::Linear(linear), shape), (bias, shape)], &weights, 0.0);
        }
    }

    #[test]
    fn joins_pools_and_layouts_match_finite_differences() {
        let select =
            Layout::Select { dims: [2, 5, 4], picks: vec![Some(4), None, Some(1), Some(4), Some(0)] };
        let transpose = Op::Layout(Layout::Transpose { dims: vec![2, 5, 4], perm: vec![2, 0, 1] });
        let pooled = STRIDED.output(INPUT, 2);
        for ops in [
            vec![(Op::Layout(select), INPUT), (Op::Add, INPUT)],
            vec![(transpose.clone(), INPUT), (Op::Multiply, INPUT)],
            vec![(Op::Offset(5), INPUT), (Op::Multiply, INPUT)],
            vec![(transpose, INPUT), (Op::Concat, Shape::new(4, 5, 4))],
            vec![(
                Op::Blend(Blend { dims: [2, 5, 4], taps: vec![[(0, 3), (4, -1)], [(4, 2), (4, 1)]] }),
                Shape::new(2, 2, 4),
            )],
            vec![(Op::MaxPool(STRIDED), pooled)],
            vec![(Op::SumPool { window: STRIDED, counted: [0; 4] }, pooled)],
        ] {
            check(ops, &Weights::default(), 0.0);
        }
    }

    #[test]
    fn products_of_two_values_match_finite_differences() {
        let turned = (Op::Layout(ufo_ir::matmul::transposition(INPUT)), Shape::new(2, 4, 5));
        check(
            vec![turned, (Op::MatMul(ufo_ir::matmul::Triples::Ot), Shape::new(2, 5, 5))],
            &Weights::default(),
            0.0,
        );
        let row = (Op::Layout(Layout::Select { dims: [2, 5, 4], picks: vec![Some(3)] }), Shape::new(2, 1, 4));
        check(vec![row, (Op::ScaleBy { run: 4 }, INPUT)], &Weights::default(), 0.0);
    }

    #[test]
    fn activations_match_finite_differences() {
        let mut weights = Weights::default();
        let relu = Op::Requantize { shift: 1, to: Saturation { bits: 8, signed: false }, known_msb: false };
        let narrow = Op::Requantize { shift: 0, to: Saturation { bits: 7, signed: false }, known_msb: false };
        let cap = Op::Cap(weights.add_constants(vec![48, 120]));
        check(vec![(relu, INPUT), (cap, INPUT)], &weights, 0.0);
        check(vec![(Op::Offset(3), INPUT), (narrow, INPUT)], &weights, 0.0);
        let entry =
            |at: u64| (200.0 * (sign_extend(at, 10) as f64 / (150 + at / 1024 * 99) as f64).tanh()) as i64;
        let lookup = Op::Lookup(weights.add_constants((0..2048).map(entry).collect()));
        check(vec![(lookup, INPUT)], &weights, 0.3);
        let secret = weights.add_constants(vec![5 << 8, 0, 1 << 8, 2 << 8]);
        let lines =
            Segments { secret, run_bits: 9, height_bits: 8, height_shift: 0, slope_bits: 3, least_slope: -2 };
        check(vec![(Op::Interpolate(lines), INPUT)], &weights, 0.0);
    }
}
