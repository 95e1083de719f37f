//! Reading a value in fewer bits than it has.

use super::Quantizer;
use super::builder::{FULL_WIDTH, Meaning, Tensor};
use ufo_ir::program::{Op, Saturation, Scale, Value};
use ufo_ir::range::Range;

/// Up to this many spare bits cost less in a wider ring than a requantization would.
const MOST_SPARE: u32 = 9;

impl Quantizer<'_> {
    /// The float node `source` in at most `bits` bits, shifted and clamped if it is wider.
    pub(super) fn read(&mut self, source: usize, bits: u32) -> Tensor {
        let tensor = self.tensor(source);
        if self.fits(&tensor, bits) {
            return Tensor { spare: 0, ..tensor };
        }
        if let Some(narrowed) = self.narrowed.get(&(source, bits)) {
            return narrowed.clone();
        }
        // A smooth activation hardly uses its negative half.
        let signed = tensor.range.low < 0;
        let to = Saturation { bits: bits + u32::from(signed && tensor.spare > 0), signed };
        if tensor.spare == FULL_WIDTH {
            self.push_narrowed(tensor.value, source, &tensor.scales, to.bits);
        } else {
            self.push_shift(
                tensor.value,
                source,
                &tensor.scales,
                best_shift(&tensor, to, self.representative),
                to,
            );
        }
        let narrowed = self.builder.finish(&[&tensor]);
        self.narrowed.insert((source, bits), narrowed.clone());
        narrowed
    }

    /// As [`Self::read`], for a linear reader, which can take spare bits along.
    pub(super) fn read_with_spare(&mut self, source: usize, bits: u32) -> Tensor {
        let tensor = self.tensor(source);
        if tensor.spare <= MOST_SPARE && self.fits(&tensor, bits + tensor.spare) {
            tensor
        } else {
            self.read(source, bits)
        }
    }

    /// Signed and unsigned parts together need a bit more, which costs far less than narrowing them again.
    fn fits(&self, tensor: &Tensor, bits: u32) -> bool {
        let (program, fits) = (&self.builder.program, |range: Range| range.level_bits() <= bits);
        let node = &program[tensor.value];
        fits(tensor.range)
            || node.op == Op::Concat && node.operands.iter().all(|&part| fits(program[part].range))
    }

    /// Brings `value`, the float `node` at `scales`, into `bits` bits. Its proven range is far too
    /// wide to go by, so the float values say where those bits lie.
    pub(super) fn push_narrowed(&mut self, value: Value, node: usize, scales: &[f32], bits: u32) {
        let planes =
            self.floats[node].iter().flat_map(|row| row.chunks_exact(row.len() / scales.len()).zip(scales));
        let steps = planes
            .filter(|plane| *plane.1 > 0.0)
            .flat_map(|(plane, scale)| plane.iter().map(move |x| x.abs() / scale));
        let (reach, to) = (
            steps.fold(1.0, f32::max),
            Saturation { bits, signed: self.builder.program[value].range.low < 0 },
        );
        let margin = if self.representative { 1.25 } else { 2.5 };
        let shift = (margin * reach / to.range().high as f32).log2().ceil() as u32;
        let lossless = self.builder.program[value].range.packed_bits().saturating_sub(bits);
        self.push_shift(value, node, scales, shift.min(lossless), to);
    }

    pub(super) fn push_shift(
        &mut self,
        mut value: Value,
        node: usize,
        scales: &[f32],
        shift: u32,
        to: Saturation,
    ) {
        let (source, times) =
            (&self.builder.program[value], |factor: f32| scales.iter().map(|scale| scale * factor).collect());
        let public = matches!(source.scale, Scale::Public(_));
        // Where the value is a sum anyway, rounding to nearest is free.
        if shift > 0
            && matches!(
                source.op,
                Op::SumPool { .. } | Op::Multiply | Op::Blend(_) | Op::Add | Op::Interpolate(_)
            )
        {
            self.builder.begin(Meaning { public, float_node: None, ..self.meaning(node, times(1.0)) });
            value = self.builder.push(Op::Offset(1 << (shift - 1)), &[value]);
        }
        self.builder.begin(Meaning { public, ..self.meaning(node, times((shift as f32).exp2())) });
        self.builder.push(Op::Requantize { shift, to, known_msb: false }, &[value]);
    }
}

/// The shift that brings `tensor` into `to` with the least error.
fn best_shift(tensor: &Tensor, to: Saturation, representative: bool) -> u32 {
    let lossless = tensor.range.packed_bits().saturating_sub(to.bits);
    let (range, area) = (to.range(), tensor.shape.area());
    // Stretched values stand in for the inputs that calibration did not see.
    let stretch = if representative { 1.1 } else { 2.0 };
    let error = |shift: u32| {
        let unit = f64::from(shift).exp2();
        let rows = tensor.data.iter().take((1 << 20) / tensor.shape.volume() + 8);
        let planes = rows.flat_map(|row| row.chunks_exact(area).zip(&tensor.scales));
        let plane_error = |(plane, &scale): (&[i32], &f32)| {
            let error = |&x: &i32| {
                let x = f64::from(x) * stretch;
                (x - x.clamp(range.low as f64 * unit, range.high as f64 * unit)).powi(2)
                    + (unit * unit / 12.0).min(x * x)
            };
            plane.iter().map(error).sum::<f64>() * f64::from(scale).powi(2)
        };
        (shift, planes.map(plane_error).sum::<f64>())
    };
    (lossless.saturating_sub(6)..=lossless)
        .rev()
        .map(error)
        .min_by(|a, b| a.1.total_cmp(&b.1))
        .map_or(lossless, |best| best.0)
}
