//! Convolutions of up to three axes, and transposed ones. Each becomes one 2-D convolution between rearrangements.

use super::index::select;
use super::window::{AUTO_PADS, Axis, Sliding, halves, list};
use crate::frontend::float::{Conv, Op};
use crate::frontend::onnx::builder::Builder;
use crate::frontend::onnx::call::Call;
use crate::frontend::onnx::constant::{Constant, sizes, volume};
use crate::frontend::onnx::value::{Tensor, Value};
use anyhow::{Context, Result, bail, ensure};
use ufo_ir::geometry::greatest_common_divisor;

struct Filters {
    /// `[output channel][input channel within its group]`, and then the kernel's axes.
    weights: Constant,
    bias: Vec<f32>,
    groups: usize,
}

impl Filters {
    /// The weights of a `transposed` convolution have their input channels first.
    fn read(call: &Call, transposed: bool) -> Result<Self> {
        let (x, mut weights) = (call.tensor(0)?, call.constant(1)?.clone());
        let [first @ (1..), second @ (1..), ref kernel @ ..] = weights.dims.clone()[..] else {
            bail!("its weights have the shape {:?}, which is no set of filters", weights.dims);
        };
        if let Some(declared) = call.ints("kernel_shape")? {
            ensure!(
                sizes(&declared)? == kernel,
                "its kernel_shape {declared:?} contradicts its weights' {kernel:?}"
            );
        }
        let groups = sizes(&[call.int("group")?.unwrap_or(1)])?[0];
        let (inputs, outputs) = if transposed { (first, groups * second) } else { (groups * second, first) };
        ensure!(
            groups > 0 && x.view.dims.get(1) == Some(&inputs) && first % groups == 0,
            "weights of shape {:?} in {groups} groups do not fit a tensor of shape {:?}",
            weights.dims,
            x.dims()
        );
        if transposed {
            let grouped = weights.reshape(&[groups, first / groups, second, volume(kernel)?])?;
            weights =
                grouped.transpose(&[0, 2, 1, 3]).reshape(&[&[outputs, first / groups], kernel].concat())?;
        }
        let bias = call.optional_constant(2)?.map_or_else(|| vec![0.0; outputs], Constant::floats);
        ensure!(bias.len() == outputs, "it has {} biases for {outputs} filters", bias.len());
        Ok(Self { weights, bias, groups })
    }

    fn apply(self, builder: &mut Builder, x: &Tensor, axes: &[Axis]) -> Result<Tensor> {
        if let [depth, down, across] = *axes {
            return self.apply_to_volume(builder, x, [depth, down, across]);
        }
        let (sliding, _) = Sliding::new(builder, x, axes)?.over_padding(builder)?;
        let (Self { weights, bias, groups }, window) = (self, sliding.window);
        let conv = Conv {
            window,
            groups,
            weights: weights.floats(),
            bias,
            trained_bits: weights.trained_bits,
            has_shortcut: false,
        };
        sliding.emit(builder, Op::Conv(conv), weights.dims[0])
    }

    /// A 3-D convolution as a 2-D one. The taps along the width become channels. Each depth slice is
    /// then flattened into one long row, where the taps along the height are a dilation of the
    /// width. With a stride along the height, those taps become channels too.
    fn apply_to_volume(
        mut self,
        builder: &mut Builder,
        x: &Tensor,
        [depth, mut down, across]: [Axis; 3],
    ) -> Result<Tensor> {
        let mut x = self.unfold(builder, x, 4, across)?;
        if down.stride > 1 {
            (x, down) = (self.unfold(builder, &x, 3, down)?, Axis::POINT);
        }
        let [batch, channels, slices, rows, width] = x.dims()[..] else {
            unreachable!("a volume has five axes")
        };
        let along = Axis { dilation: down.dilation * width, pads: down.pads.map(|pad| pad * width), ..down };
        let y =
            self.apply(builder, &x.reshape(&[batch, channels, slices, rows * width])?, &[depth, along])?;
        y.reshape(&[&y.dims()[..3], &[y.dims()[3] / width, width]].concat())
    }

    /// Makes each tap along `axis` a channel of its own, in `x` and in the weights.
    fn unfold(&mut self, builder: &mut Builder, x: &Tensor, axis: usize, window: Axis) -> Result<Tensor> {
        let (mut dims, [before, after]) = (x.dims(), window.pads);
        let (size, room) = (dims[axis], (dims[axis] + before + after).checked_sub(window.span()));
        dims[axis] = room.with_context(|| format!("its kernel does not fit a padded axis of {size}"))?
            / window.stride
            + 1;
        let count = dims[axis];
        let pick = |at: usize| {
            (at % count * window.stride + at / count * window.dilation)
                .checked_sub(before)
                .filter(|&at| at < size)
        };
        let taps = select(builder, &x.clone().into(), axis, volume(&[window.kernel, count])?, pick)?;
        let mut perm = vec![0, 1, 2, 3, 4, 5];
        perm[2..=axis].rotate_right(1);
        let taps = taps.real()?.reshape(&[&dims[..axis], &[window.kernel], &dims[axis..]].concat())?;
        let mut kernel = self.weights.dims.clone();
        (kernel[1], kernel[axis], dims[1]) = (kernel[1] * window.kernel, 1, dims[1] * window.kernel);
        self.weights = self.weights.transpose(&perm[..5]).reshape(&kernel)?;
        builder.transpose(&taps, &perm)?.reshape(&dims)
    }

    /// For a transposed convolution along `axis`: output `stride · q + phase` gets a channel for each
    /// phase, whose taps are those that land there. Returns the window over `q`, without pads.
    fn split_phases(&mut self, axis: usize, window: Axis) -> Result<Axis> {
        let back = |tap: usize| tap * window.dilation / window.stride;
        let dilation = (0..window.kernel).map(back).fold(0, greatest_common_divisor).max(1);
        let kernel = back(window.kernel - 1) / dilation + 1;
        let mut picks = vec![None; volume(&[window.stride, kernel])?];
        for tap in 0..window.kernel {
            picks[tap * window.dilation % window.stride * kernel + kernel - 1 - back(tap) / dilation] =
                Some(tap as u32);
        }
        let mut dims = self.weights.dims.clone();
        dims[axis] = kernel;
        let phases = self
            .weights
            .select(axis, picks)?
            .reshape(&[&dims[..axis], &[window.stride], &dims[axis..]].concat())?;
        let mut perm = Vec::from_iter(0..=dims.len());
        perm[1..=axis].rotate_right(1);
        dims[0] *= window.stride;
        self.weights = phases.transpose(&perm).reshape(&dims)?;
        self.bias = self.bias.iter().flat_map(|&bias| std::iter::repeat_n(bias, window.stride)).collect();
        Ok(Axis { kernel, dilation, ..Axis::POINT })
    }
}

pub fn conv(builder: &mut Builder, call: &Call) -> Result<Value> {
    let (x, filters) = (call.tensor(0)?, Filters::read(call, false)?);
    let axes = Axis::read(call, x, &filters.weights.dims[2..])?;
    Ok(filters.apply(builder, x, &axes)?.into())
}

/// The zeros that a stride would put between the inputs are never made.
pub fn conv_transpose(builder: &mut Builder, call: &Call) -> Result<Value> {
    let (x, mut filters) = (call.tensor(0)?, Filters::read(call, true)?);
    let (axes, channels) = (Axis::stated(call, x, &filters.weights.dims[2..])?, filters.bias.len());
    let (rank, mut windows, mut crops) = (axes.len(), Vec::new(), Vec::new());
    for (at, (&axis, (start, length))) in
        axes.iter().zip(kept_parts(call, &axes, &x.view.dims[2..])?).enumerate()
    {
        let window = filters.split_phases(2 + at, axis)?;
        let (first, last) =
            ((start / axis.stride).min(window.span() - 1), (start + length - 1) / axis.stride);
        windows.push(Axis {
            pads: [window.span() - 1 - first, (last + 1).saturating_sub(x.view.dims[2 + at])],
            ..window
        });
        crops.push((start - first * axis.stride, length));
    }
    let phases = filters.apply(builder, x, &windows)?;
    let (front, counts) = ([x.dims()[0], channels], phases.dims().split_off(2));
    let strides = Vec::from_iter(axes.iter().map(|axis| axis.stride));
    let perm = Vec::from_iter([0, 1].into_iter().chain((2..2 + rank).flat_map(|at| [at + rank, at])));
    let whole = front.into_iter().chain(counts.iter().zip(&strides).map(|(count, stride)| count * stride));
    let woven = builder.transpose(&phases.reshape(&[&front, &strides[..], &counts].concat())?, &perm)?;
    let crop = |y: Value, (axis, (start, length))| select(builder, &y, axis, length, |at| Some(start + at));
    (2..).zip(crops).try_fold(woven.reshape(&Vec::from_iter(whole))?.into(), crop)
}

/// Per axis, the start and the length of what is kept of the whole transposed convolution.
fn kept_parts(call: &Call, axes: &[Axis], inputs: &[usize]) -> Result<Vec<(usize, usize)>> {
    let (mode, extras) = (call.choice("auto_pad", &AUTO_PADS)?, list(call, "output_padding", axes.len(), 0)?);
    let wanted = call.ints("output_shape")?.map(|shape| sizes(&shape)).transpose()?;
    let fits = |shape: &Vec<usize>| [axes.len(), axes.len() + 2].contains(&shape.len());
    ensure!(wanted.as_ref().is_none_or(fits), "its output_shape does not fit {} axes", axes.len());
    ensure!(
        mode == "NOTSET" || axes.iter().all(|axis| axis.pads == [0; 2]),
        "its pads contradict its auto_pad; keep one of them"
    );
    let part = |(at, axis): (usize, &Axis)| {
        let whole = axis.stride * (inputs[at] - 1) + axis.span() + extras[at];
        let same = mode.starts_with("SAME").then_some(inputs[at] * axis.stride);
        ensure!(
            same <= Some(whole) || wanted.is_some(),
            "runtimes disagree on auto_pad with so small a kernel; give pads instead"
        );
        let (start, length) = match wanted.as_ref().map(|shape| shape[shape.len() - axes.len() + at]).or(same)
        {
            Some(length) => (halves(whole.saturating_sub(length), mode)[0], length),
            None => (axis.pads[0], whole.saturating_sub(axis.pads[0] + axis.pads[1])),
        };
        ensure!(volume(&[length])? > 0, "its pads leave nothing of its result");
        Ok((start, length))
    };
    axes.iter().enumerate().map(part).collect()
}
