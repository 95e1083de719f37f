//! The sliding window of a convolution or pool, with `auto_pad` and `ceil_mode` worked out.

use crate::frontend::float::Op;
use crate::frontend::onnx::builder::Builder;
use crate::frontend::onnx::call::Call;
use crate::frontend::onnx::constant::sizes;
use crate::frontend::onnx::value::Tensor;
use crate::frontend::onnx::view::{View, planes};
use anyhow::{Context, Result, ensure};
use ufo_ir::geometry::{Shape, Window, checked_volume};

pub const AUTO_PADS: [&str; 4] = ["NOTSET", "VALID", "SAME_UPPER", "SAME_LOWER"];

/// A window along one axis.
#[derive(Clone, Copy)]
pub struct Axis {
    pub kernel: usize,
    pub stride: usize,
    pub dilation: usize,
    pub pads: [usize; 2],
}

impl Axis {
    pub const POINT: Self = Self { kernel: 1, stride: 1, dilation: 1, pads: [0; 2] };

    /// One for each axis of `kernel`, as the attributes spell them.
    pub fn stated(call: &Call, x: &Tensor, kernel: &[usize]) -> Result<Vec<Self>> {
        let rank = kernel.len();
        ensure!(matches!(rank, 1..=3), "its kernel has {rank} axes, but only 1-D, 2-D and 3-D are supported");
        ensure!(x.rank() == rank + 2, "a {rank}-D kernel does not fit a tensor of shape {:?}", x.dims());
        ensure!(x.view.dims[0] == 1, "it takes {} images at once; export with batch 1", x.view.dims[0]);
        let (strides, dilations) = (list(call, "strides", rank, 1)?, list(call, "dilations", rank, 1)?);
        ensure!(
            ![kernel, &strides, &dilations].concat().contains(&0),
            "a kernel size, stride or dilation is zero"
        );
        let pads = list(call, "pads", 2 * rank, 0)?;
        let axis = |at: usize| Self {
            kernel: kernel[at],
            stride: strides[at],
            dilation: dilations[at],
            pads: [pads[at], pads[at + rank]],
        };
        Ok((0..rank).map(axis).collect())
    }

    /// The same, with `auto_pad` worked out.
    pub fn read(call: &Call, x: &Tensor, kernel: &[usize]) -> Result<Vec<Self>> {
        let (mut axes, mode) = (Self::stated(call, x, kernel)?, call.choice("auto_pad", &AUTO_PADS)?);
        let has_pads = axes.iter().any(|axis| axis.pads != [0; 2]);
        for (axis, &size) in axes.iter_mut().zip(&x.view.dims[2..]).filter(|_| mode != "NOTSET") {
            let total = ((size - 1) / axis.stride * axis.stride + axis.span()).saturating_sub(size);
            let pads = if mode == "VALID" { [0; 2] } else { halves(total, mode) };
            ensure!(!has_pads || axis.pads == pads, "its pads contradict its auto_pad; keep one of them");
            axis.pads = pads;
        }
        Ok(axes)
    }

    /// For one or two `axes`.
    pub fn window(axes: &[Self]) -> Window {
        let [down, across] = if let [down, across] = *axes { [down, across] } else { [Self::POINT, axes[0]] };
        Window {
            kernel: [down.kernel, across.kernel],
            stride: [down.stride, across.stride],
            dilation: [down.dilation, across.dilation],
            pads: [down.pads[0], across.pads[0], down.pads[1], across.pads[1]],
        }
    }

    pub fn span(self) -> usize {
        (self.kernel - 1) * self.dilation + 1
    }
}

/// The attribute `name`, which has `length` sizes.
pub fn list(call: &Call, name: &str, length: usize, default: usize) -> Result<Vec<usize>> {
    let values = call.ints(name)?.map_or(Ok(vec![default; length]), |values| sizes(&values))?;
    ensure!(values.len() == length, "its {name} has {} values, not {length}", values.len());
    Ok(values)
}

/// Padding before and after.
pub fn halves(total: usize, auto_pad: &str) -> [usize; 2] {
    let before = if auto_pad == "SAME_UPPER" { total / 2 } else { total.div_ceil(2) };
    [before, total - before]
}

/// A window together with the node that it slides over. A 1-D operator works on a single row.
pub struct Sliding {
    pub node: usize,
    pub input: Shape,
    pub window: Window,
    operand: Tensor,
    /// Whether height and width are swapped against the operator's.
    turned: bool,
}

impl Sliding {
    /// `axes` are one or two.
    pub fn new(builder: &mut Builder, x: &Tensor, axes: &[Axis]) -> Result<Self> {
        let window = Axis::window(axes);
        let (input, operand) = (planes(&x.view.dims, 2), builder.plain(x)?);
        let mut sliding = Self { node: operand.node, input, window, operand, turned: false };
        sliding.turn_towards(builder.shape(sliding.node));
        sliding.node = builder.reshaped(sliding.node, sliding.input)?;
        Ok(sliding)
    }

    /// Exporters give a 1-D signal to one operator as a row and to the next as a column. Turning
    /// the window spares the reshapes; the taps of a row and a column are in the same order.
    fn turn_towards(&mut self, stored: Shape) {
        let is_line = self.input.height == 1 || self.input.width == 1;
        self.turned = is_line
            && self.window.kernel.contains(&1)
            && stored != self.input
            && stored == turned(self.input);
        if self.turned {
            let Window { kernel, stride, dilation, pads } = &mut self.window;
            [kernel, stride, dilation].into_iter().for_each(|pair| pair.reverse());
            pads.chunks_mut(2).for_each(<[usize]>::reverse);
            self.input = stored;
        }
    }

    /// The input's size and the window's along `axis`.
    fn extents(&self, axis: usize) -> (usize, usize) {
        let span = (self.window.kernel[axis] - 1) * self.window.dilation[axis] + 1;
        ([self.input.height, self.input.width][axis], span)
    }

    /// Pads the far ends to fit a last, partial window, unless that would start in the padding.
    pub fn round_up(&mut self) {
        for axis in 0..2 {
            let ((size, span), stride) = (self.extents(axis), self.window.stride[axis]);
            let end = self.window.pads[axis] + size;
            let padded = end + self.window.pads[axis + 2];
            let start = padded.saturating_sub(span).next_multiple_of(stride);
            if start < end && span < padded + stride {
                self.window.pads[axis + 2] += start + span - padded;
            }
        }
    }

    /// The same window on the node inside any zero padding that came before, and those pads.
    pub fn over_padding(&self, builder: &mut Builder) -> Result<(Self, [usize; 4])> {
        let (node, pads) = builder.unpadded(self.node, self.input)?;
        let window =
            Window { pads: std::array::from_fn(|side| self.window.pads[side] + pads[side]), ..self.window };
        Ok((Self { node, input: builder.shape(node), window, operand: self.operand.clone(), ..*self }, pads))
    }

    /// The result's shape, if the window fits and the work is within the limits.
    pub fn output(&self, channels: usize) -> Result<Shape> {
        let output = self.window.checked_output(self.input, channels)?;
        checked_volume(&[self.input.channels, self.window.taps(), output.area()])
            .context("its windows together are too large")?;
        Ok(output)
    }

    /// Whether every window holds an input element or a `counted` cell of padding.
    pub fn is_never_empty(&self, counted: [usize; 4]) -> Result<bool> {
        self.output(1)?;
        Ok((0..2).all(|axis| !self.window.counts(axis, self.input, counted).contains(&0)))
    }

    pub fn emit(self, builder: &mut Builder, op: Op, channels: usize) -> Result<Tensor> {
        let output = self.output(channels)?;
        let Shape { height, width, .. } = if self.turned { turned(output) } else { output };
        let dims = match self.operand.rank() {
            3 => vec![1, channels, width],
            _ => vec![1, channels, height, width],
        };
        let does_nothing = self.window == Window::POINT && !matches!(op, Op::Conv(_));
        let node = if does_nothing { self.node } else { builder.push(op, vec![self.node], output)? };
        Ok(self.operand.with(node, View::plain(dims)))
    }
}

fn turned(shape: Shape) -> Shape {
    Shape::new(shape.channels, shape.width, shape.height)
}
