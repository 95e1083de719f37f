//! Small random networks: of up to three axes, with odd and degenerate shapes and the usual blocks.

use super::model::{INPUT, Model};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use std::ops::RangeInclusive;

/// Above this many elements, layers that grow a tensor are left out.
const LARGE: i64 = 600;

/// The same seed gives the same model. For inputs between -2 and 2 its values stay near that range.
pub fn random_model(seed: u64) -> Model {
    let mut rng = StdRng::seed_from_u64(!seed);
    let mut dims = vec![1, rng.random_range(1..=4)];
    let (axes, longest) = [(1, 9), (2, 9), (2, 9), (2, 9), (3, 4)][rng.random_range(0..5)];
    dims.extend((0..axes).map(|_| rng.random_range(1..=longest)));
    let mut declared = dims.clone();
    let channels_last = rng.random_bool(0.2);
    if channels_last {
        declared[1..].rotate_left(1);
    }
    declared[0] = if rng.random() { 1 } else { -1 };
    let mut network = Network { model: Model::seeded(&declared, seed), x: INPUT.into(), dims };
    if channels_last {
        network.move_channels(false);
    }
    for _ in 0..rng.random_range(1..=6) {
        LAYERS[rng.random_range(0..LAYERS.len())](&mut network);
    }
    network.head();
    network.model.output(&network.x);
    network.model
}

const LAYERS: &[fn(&mut Network)] = &[
    Network::conv,
    Network::conv,
    Network::conv,
    Network::activation,
    Network::activation,
    Network::pool,
    Network::pool,
    Network::batch_norm,
    Network::arithmetic,
    Network::residual,
    Network::concat,
    Network::squeeze_and_excite,
    Network::pad,
    Network::slice,
    Network::resize,
    Network::shuffle_channels,
    Network::channels_last_block,
    Network::conv_transpose,
    Network::move_blocks,
    Network::normalize,
    Network::divide,
];

mod modern;

/// A model so far, and its last tensor.
struct Network {
    model: Model,
    x: String,
    dims: Vec<i64>,
}

/// The attributes of a sliding window, and the sizes that it gives.
#[derive(Default)]
struct Window {
    kernel: Vec<i64>,
    strides: Vec<i64>,
    dilations: Vec<i64>,
    pads: Vec<i64>,
    sizes: Vec<i64>,
}

impl Network {
    fn draw(&mut self, range: RangeInclusive<i64>) -> i64 {
        self.model.rng.random_range(range)
    }

    fn chance(&mut self, probability: f64) -> bool {
        self.model.rng.random_bool(probability)
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.model.rng.random_range(0..choices.len())]
    }

    fn spatial_axes(&self) -> usize {
        self.dims.len() - 2
    }

    fn is_large(&self) -> bool {
        self.dims.iter().product::<i64>() > LARGE
    }

    fn apply(&mut self, op_type: &str, operands: &[&str]) {
        self.x = self.model.op(op_type, &[&[self.x.as_str()], operands].concat());
    }

    fn reshape(&mut self, dims: &[i64]) {
        let dims = self.model.ints(dims);
        self.apply("Reshape", &[&dims]);
    }

    /// Transposes to or from NHWC; `dims` stays in NCHW order.
    fn move_channels(&mut self, to_last: bool) {
        let mut perm = Vec::from_iter(0..self.dims.len() as i64);
        if to_last {
            perm[1..].rotate_left(1)
        } else {
            perm[1..].rotate_right(1)
        }
        self.x = self.model.node("Transpose", &[&self.x]).ints("perm", &perm).add();
    }

    /// A window that fits, and whose every position holds an input element unless it is dilated.
    fn window(&mut self, most_dilation: i64, ceil_mode: bool) -> Window {
        let mut window = Window { pads: vec![0; 2 * self.spatial_axes()], ..Window::default() };
        for (axis, size) in self.dims.clone().into_iter().skip(2).enumerate() {
            let (wanted, stride, dilation) =
                (self.draw(1..=4), self.pick(&[1, 1, 2, 3]), self.draw(1..=most_dilation));
            let [before, after] = [(); 2].map(|_| self.draw(0..=(wanted - 1).min((size - 1) / dilation)));
            let kernel = wanted.min((size + before + after - 1) / dilation + 1);
            let slack = size + before + after - (kernel - 1) * dilation - 1;
            let one_more = ceil_mode && slack % stride > 0 && (slack / stride + 1) * stride < size + before;
            window.kernel.push(kernel);
            window.strides.push(stride);
            window.dilations.push(dilation);
            (window.pads[axis], window.pads[axis + self.spatial_axes()]) = (before, after);
            window.sizes.push(slack / stride + 1 + i64::from(one_more));
        }
        window
    }

    fn conv(&mut self) {
        let most_dilation = self.pick(&[1, 1, 2]);
        let mut window = self.window(most_dilation, false);
        let divisors = Vec::from_iter((1..=self.dims[1]).filter(|groups| self.dims[1] % groups == 0));
        let groups = if self.chance(0.6) { 1 } else { self.pick(&divisors) };
        let channels = groups * self.draw(1..=(6 / groups).max(1));
        let filters = [&[channels, self.dims[1] / groups], &window.kernel[..]].concat();
        let fan_in = filters[1..].iter().product::<i64>();
        let bound = (3.0 / fan_in as f32).sqrt();
        let mut weights = self.model.draw(channels * fan_in, -bound..bound);
        if self.chance(0.2) {
            weights[..fan_in as usize].fill(0.0);
        }
        let mut inputs = vec![self.x.clone(), self.model.floats(&filters, &weights)];
        inputs.extend(self.chance(0.7).then(|| self.model.uniform(&[channels], -0.5..0.5)));
        let auto_pad = self.pick(&["NOTSET", "NOTSET", "NOTSET", "SAME_UPPER", "SAME_LOWER"]);
        let node = self.model.node("Conv", &Vec::from_iter(inputs.iter().map(String::as_str)));
        let node =
            node.int("group", groups).ints("strides", &window.strides).ints("dilations", &window.dilations);
        self.x = if auto_pad == "NOTSET" {
            node.ints("pads", &window.pads).add()
        } else {
            let steps = self.dims[2..].iter().zip(&window.strides);
            window.sizes = steps.map(|(size, stride)| (size + stride - 1) / stride).collect();
            node.text("auto_pad", auto_pad).add()
        };
        self.dims = [&[1, channels], &window.sizes[..]].concat();
    }

    /// A convolution of `x` that keeps its height and width.
    fn branch(&mut self, channels: i64) -> String {
        let (kernel, axes) = (self.pick(&[1, 3, 3]), self.spatial_axes());
        let filters = [vec![channels, self.dims[1]], vec![kernel; axes]].concat();
        self.model.conv(&self.x, &filters).ints("pads", &vec![kernel / 2; 2 * axes]).add()
    }

    fn pool(&mut self) {
        let (op_type, ceil_mode) = (self.pick(&["MaxPool", "AveragePool"]), self.chance(0.3));
        let window = self.window(1, ceil_mode);
        // Runtimes disagree on whether the cells that `ceil_mode` adds are counted.
        let counts_pads = op_type == "AveragePool" && !ceil_mode && self.chance(0.5);
        let node = self.model.node(op_type, &[&self.x]).int("ceil_mode", ceil_mode.into());
        let node = node
            .ints("kernel_shape", &window.kernel)
            .ints("strides", &window.strides)
            .ints("pads", &window.pads);
        self.x = if counts_pads { node.int("count_include_pad", 1).add() } else { node.add() };
        self.dims[2..].copy_from_slice(&window.sizes);
    }

    fn activation(&mut self) {
        let simple = ["LeakyRelu", "Tanh", "Sigmoid", "HardSigmoid", "HardSwish", "Elu", "Softplus"];
        match self.draw(0..=7) {
            0..=2 => self.apply("Relu", &[]),
            3 => {
                let bounds = self.pick(&[[0.0, 6.0], [-1.0, 1.0], [0.25, 1.5]]);
                let [low, high] = bounds.map(|bound| self.model.scalar(bound));
                self.apply("Clip", &[&low, &high]);
            }
            4 => {
                let gate = self.pick(&["Sigmoid", "HardSigmoid", "Identity"]);
                let (gate, half) = (self.model.op(gate, &[&self.x]), self.model.scalar(0.5));
                self.apply("Mul", &[&gate]);
                self.apply("Mul", &[&half]);
            }
            _ => {
                let op_type = self.pick(&simple);
                self.apply(op_type, &[]);
            }
        }
    }

    fn batch_norm(&mut self) {
        self.x = self.model.batch_norm(&self.x, self.dims[1]);
    }

    fn arithmetic(&mut self) {
        let (first, sizes) = (self.draw(0..=self.dims.len() as i64) as usize, self.dims.clone());
        let dims = Vec::from_iter(sizes[first..].iter().map(|&size| self.pick(&[size, 1])));
        let op_type = self.pick(&["Add", "Sub", "Mul", "Div"]);
        let constant = self.model.uniform(&dims, if op_type == "Div" { 0.5..2.0 } else { -1.5..1.5 });
        if op_type != "Div" && self.chance(0.3) {
            self.x = self.model.op(op_type, &[&constant, &self.x]);
        } else {
            self.apply(op_type, &[&constant]);
        }
    }

    fn residual(&mut self) {
        let skip = self.x.clone();
        self.x = self.branch(self.dims[1]);
        if self.chance(0.5) {
            self.activation();
            self.x = self.branch(self.dims[1]);
        }
        let op_type = self.pick(&["Add", "Add", "Sub"]);
        self.apply(op_type, &[&skip]);
    }

    fn concat(&mut self) {
        let axis = self.pick(&[1, 1, 1, self.dims.len() - 1]);
        let size = if axis == 1 { self.draw(1..=3) } else { self.dims[axis] };
        if !self.is_large() {
            let branch = self.branch(if axis == 1 { size } else { self.dims[1] });
            self.x = self.model.node("Concat", &[&branch, &self.x]).int("axis", axis as i64).add();
            self.dims[axis] += size;
        }
    }

    fn squeeze_and_excite(&mut self) {
        let squeezed = self.model.op("GlobalAveragePool", &[&self.x]);
        let filters = [vec![self.dims[1]; 2], vec![1; self.spatial_axes()]].concat();
        let excited = self.model.conv(&squeezed, &filters).add();
        let gate = self.model.op("Sigmoid", &[&excited]);
        self.apply("Mul", &[&gate]);
    }

    fn pad(&mut self) {
        let (rank, mode) = (self.dims.len(), self.pick(&["constant", "constant", "reflect", "edge"]));
        let mut pads = vec![0; 2 * rank];
        for axis in if mode == "constant" && self.chance(0.3) { 1..2 } else { 2..rank } {
            let most = if mode == "reflect" { (self.dims[axis] - 1).min(2) } else { 2 };
            (pads[axis], pads[axis + rank]) = (self.draw(0..=most), self.draw(0..=most));
            self.dims[axis] += pads[axis] + pads[axis + rank];
        }
        let pads = self.model.ints(&pads);
        self.x = self.model.node("Pad", &[&self.x, &pads]).text("mode", mode).add();
    }

    fn slice(&mut self) {
        let axis = self.draw(1..=self.dims.len() as i64 - 1);
        let size = self.dims[axis as usize];
        let (start, step) = (self.draw(0..=size / 2), self.draw(1..=2));
        let [starts, ends, axes, steps] =
            [start, i64::MAX, axis, step].map(|value| self.model.ints(&[value]));
        self.apply("Slice", &[&starts, &ends, &axes, &steps]);
        self.dims[axis as usize] = (size - start + step - 1) / step;
    }

    fn resize(&mut self) {
        let (mode, coordinates) = self.pick(&[
            ("nearest", "asymmetric"),
            ("linear", "asymmetric"),
            ("linear", "half_pixel"),
            ("linear", "align_corners"),
        ]);
        let mut scales = vec![1.0; self.dims.len()];
        for (axis, scale) in scales.iter_mut().enumerate().skip(2) {
            let factor = if self.is_large() { 1 } else { self.draw(1..=3) };
            self.dims[axis] *= factor;
            *scale = factor as f32;
        }
        let scales = self.model.floats(&[scales.len() as i64], &scales);
        let node = self.model.node("Resize", &[&self.x, "", &scales]).text("mode", mode);
        self.x = node.text("coordinate_transformation_mode", coordinates).text("nearest_mode", "floor").add();
    }

    fn shuffle_channels(&mut self) {
        let groups = if self.dims[1] % 2 == 0 { 2 } else { 1 };
        self.reshape(&[1, groups, self.dims[1] / groups, -1]);
        self.x = self.model.node("Transpose", &[&self.x]).ints("perm", &[0, 2, 1, 3]).add();
        self.reshape(&self.dims.clone());
    }

    /// A dense layer on each position, as Keras and ConvNeXt have it.
    fn channels_last_block(&mut self) {
        self.move_channels(true);
        let channels = self.draw(1..=5);
        let weights = self.model.weights(&[self.dims[1], channels], self.dims[1]);
        let bias = self.model.uniform(&[channels], -0.5..0.5);
        self.apply("MatMul", &[&weights]);
        self.apply("Add", &[&bias]);
        self.activation();
        self.dims[1] = channels;
        self.move_channels(false);
    }

    fn head(&mut self) {
        match self.draw(0..=5) {
            0 => return self.conv(),
            1 => return self.move_channels(true),
            2 => self.move_channels(true),
            3 => {
                let op_type = self.pick(&["GlobalAveragePool", "GlobalMaxPool"]);
                self.apply(op_type, &[]);
                self.dims.truncate(2);
            }
            _ => {}
        }
        self.apply("Flatten", &[]);
        let classes = self.draw(1..=6);
        self.x = self.model.dense(&self.x, self.dims.iter().product(), classes);
        let tail = self.pick(&["Identity", "Identity", "Softmax", "LogSoftmax", "Sigmoid"]);
        self.apply(tail, &[]);
    }
}
