//! Runs the float graph on one input.

use super::{Conv, Graph, Op, attention, rows};
use multiversion::multiversion;
use ndarray::linalg::{general_mat_mul, general_mat_vec_mul};
use ndarray::{ArrayView2, ArrayViewMut2};
use std::borrow::Cow;
use ufo_ir::format::OutputFormat;
use ufo_ir::geometry::{LongRows, Shape, Window};

impl Graph {
    /// Every node's value. `input` holds one inference's elements in the model's own order.
    pub fn run(&self, input: &[f32]) -> Vec<Vec<f32>> {
        self.run_fed(self.fed(input))
    }

    /// The same from what [`Self::fed`] gave.
    pub fn run_fed(&self, fed: Vec<f32>) -> Vec<Vec<f32>> {
        self.run_keeping(fed, vec![usize::MAX; self.nodes.len()])
    }

    /// The model's outputs.
    pub fn infer(&self, input: &[f32]) -> Vec<Vec<f32>> {
        self.answer(&self.run_keeping(self.fed(input), self.uses()))
    }

    /// Each value is dropped after its `uses`.
    fn run_keeping(&self, input: Vec<f32>, mut uses: Vec<usize>) -> Vec<Vec<f32>> {
        assert_eq!(input.len(), self.nodes[0].shape.volume(), "the input has the wrong size");
        let mut values = vec![input];
        self.input.units.standardize(&mut values[0]);
        for node in &self.nodes[1..] {
            let operands: Vec<_> =
                node.inputs.iter().map(|&input| (self.nodes[input].shape, &values[input][..])).collect();
            values.push(node.op.apply(&operands, node.shape));
            for &input in &node.inputs {
                uses[input] -= 1;
                if uses[input] == 0 {
                    values[input] = Vec::new();
                }
            }
        }
        values
    }

    /// The model's outputs, among the `values` of a run.
    pub fn answer(&self, values: &[Vec<f32>]) -> Vec<Vec<f32>> {
        let output = |(node, format): &(usize, OutputFormat)| {
            let mut output = values[*node].clone();
            format.finish(&mut output);
            output
        };
        self.outputs.iter().map(output).collect()
    }
}

impl Op {
    /// The result, of `shape`, for these operands. `Input` passes its one operand on.
    pub fn apply(&self, inputs: &[(Shape, &[f32])], shape: Shape) -> Vec<f32> {
        let (input, data) = inputs[0];
        let cells = data.iter();
        match self {
            Self::Input => data.to_vec(),
            Self::Conv(conv) => conv.apply(input, data, shape),
            Self::Add => cells.zip(inputs[1].1).map(|(a, b)| a + b).collect(),
            Self::Mul => cells.zip(inputs[1].1).map(|(a, b)| a * b).collect(),
            Self::Relu => cells.map(|x| x.max(0.0)).collect(),
            Self::Clip { low, high } => cells.map(|x| x.max(*low).min(*high)).collect(),
            Self::Quantize { step, low, high } => cells
                .map(|x| (x / step).round_ties_even().max(*low as f32).min(*high as f32) * step)
                .collect(),
            Self::Curve(curve) => cells.map(|&x| curve.eval(x)).collect(),
            Self::MaxPool(window) => pool(window, input, data, f32::NEG_INFINITY, f32::max),
            Self::AveragePool { window, counted } => average_pool(window, *counted, input, data),
            Self::Layout(layout) => layout.apply(data),
            Self::Blend(blend) => blend.apply(data, |weight| weight),
            Self::Feed(feed) => data[feed.start..][..shape.volume()].to_vec(),
            Self::Embedding(table) => rows::embed(table, shape.channels, data),
            Self::Exclude => rows::exclude(data, inputs[1].1),
            Self::Exponentials => rows::exponentials(inputs),
            Self::Largest => rows::largest(input, data, shape.width),
            Self::InnerProducts { factor } => attention::inner_products(inputs, *factor, shape),
            Self::WeightedMean => attention::weighted_mean(inputs),
            Self::Normalize { centred, epsilon } => attention::normalize(input, data, *centred, *epsilon),
            Self::Shift(constants) => cells.zip(constants).map(|(x, constant)| x + constant).collect(),
            Self::Concat => inputs.iter().flat_map(|(_, data)| data.iter().copied()).collect(),
        }
    }
}

impl Conv {
    fn apply(&self, input: Shape, data: &[f32], output: Shape) -> Vec<f32> {
        if self.suits_shifts(input, output) {
            return self.by_shifts(input, data, output);
        }
        let is_depthwise = self.groups == input.channels && self.groups > 1;
        if let Some(rows) =
            LongRows::new(self.window, input).filter(|_| is_depthwise && self.window != Window::POINT)
        {
            return depthwise_by_long_rows(self, &rows, (input, output), data);
        }
        let mut result = Vec::with_capacity(output.volume());
        self.bias.iter().for_each(|&bias| result.resize(result.len() + output.area(), bias));
        if is_depthwise {
            self.add_depthwise(input, data, output, &mut result);
        } else {
            self.add_by_gemm(input, data, output, &mut result);
        }
        result
    }

    fn add_by_gemm(&self, input: Shape, data: &[f32], output: Shape, result: &mut [f32]) {
        let columns = match self.window {
            Window::POINT => Cow::Borrowed(data),
            window => Cow::Owned(window.unfold(input, data)),
        };
        let (rows, depth) = (output.channels / self.groups, self.weights.len() / output.channels);
        let area = output.area();
        let operands = self.weights.chunks_exact(rows * depth).zip(columns.chunks_exact(depth * area));
        for ((weights, columns), sums) in operands.zip(result.chunks_exact_mut(rows * area)) {
            let weights = ArrayView2::from_shape((rows, depth), weights).expect("cut to size");
            if area == 1 {
                // GEMM would spend longer packing the weights than multiplying them.
                general_mat_vec_mul(
                    1.0,
                    &weights,
                    &ndarray::aview1(columns),
                    1.0,
                    &mut ndarray::aview_mut1(sums),
                );
            } else {
                let columns = ArrayView2::from_shape((depth, area), columns).expect("cut to size");
                let mut sums = ArrayViewMut2::from_shape((rows, area), sums).expect("cut to size");
                general_mat_mul(1.0, &weights, &columns, 1.0, &mut sums);
            }
        }
    }

    fn add_depthwise(&self, input: Shape, data: &[f32], output: Shape, result: &mut [f32]) {
        let sweep = Sweep::new(&self.window, input);
        let multiplier = output.channels / input.channels;
        let filters = self.weights.chunks_exact(self.window.taps());
        for (channel, (sums, filter)) in result.chunks_exact_mut(output.area()).zip(filters).enumerate() {
            let plane = &data[channel / multiplier * input.area()..][..input.area()];
            sweep.fold(plane, sums, |sum, x, tap| sum + filter[tap] * x);
        }
    }
}

#[multiversion(targets("x86_64+avx2"))]
fn depthwise_by_long_rows(conv: &Conv, rows: &LongRows, shapes: (Shape, Shape), data: &[f32]) -> Vec<f32> {
    let ((input, output), mut room) = (shapes, rows.room());
    let (mut result, multiplier) = (vec![0.0; output.volume()], output.channels / input.channels);
    let filters = conv.weights.chunks_exact(conv.window.taps()).zip(&conv.bias);
    for (channel, (sums, (filter, &bias))) in result.chunks_exact_mut(output.area()).zip(filters).enumerate()
    {
        let plane = &data[channel / multiplier * input.area()..][..input.area()];
        rows.begin(&mut room, bias);
        rows.add(&mut room, (plane, |x| x), filter, |sum, weight, x| sum + weight * x);
        rows.finish(&room, sums, |sum| sum);
    }
    result
}

fn pool(window: &Window, input: Shape, data: &[f32], start: f32, join: impl Fn(f32, f32) -> f32) -> Vec<f32> {
    let output = window.output(input, input.channels);
    let sweep = Sweep::new(window, input);
    let mut result = vec![start; output.volume()];
    for (plane, cells) in data.chunks_exact(input.area()).zip(result.chunks_exact_mut(output.area())) {
        sweep.fold(plane, cells, |cell, x, _| join(cell, x));
    }
    result
}

fn average_pool(window: &Window, counted: [usize; 4], input: Shape, data: &[f32]) -> Vec<f32> {
    let [rows, columns] = [0, 1].map(|axis| window.counts(axis, input, counted));
    let counts = rows.iter().flat_map(|row| columns.iter().map(move |column| (row * column) as f32));
    let sums = pool(window, input, data, 0.0, |sum, x| sum + x);
    sums.into_iter().zip(counts.cycle()).map(|(sum, count)| sum / count).collect()
}

/// A window's path over one channel, worked out once for all channels.
struct Sweep {
    runs: Vec<Run>,
    stride: usize,
}

/// Neighbouring output positions for which one tap lies on the input.
struct Run {
    tap: usize,
    from: usize,
    to: usize,
    length: usize,
}

impl Sweep {
    fn new(window: &Window, input: Shape) -> Self {
        let area = window.output(input, 1).area();
        let mut runs = Vec::new();
        window.for_each_run(Shape { channels: 1, ..input }, |from, to, length| {
            runs.push(Run { tap: to / area, from, to: to % area, length });
        });
        Self { runs, stride: window.stride[1] }
    }

    /// Sets `cell = join(cell, element, tap)` for every element in each cell's window.
    fn fold(&self, plane: &[f32], cells: &mut [f32], join: impl Fn(f32, f32, usize) -> f32) {
        for &Run { tap, from, to, length } in &self.runs {
            let cells = cells[to..to + length].iter_mut();
            let update = |(cell, &x): (&mut f32, &f32)| *cell = join(*cell, x, tap);
            // The contiguous case vectorizes.
            match self.stride {
                1 => cells.zip(&plane[from..]).for_each(update),
                stride => cells.zip(plane[from..].iter().step_by(stride)).for_each(update),
            }
        }
    }
}
