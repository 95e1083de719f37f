//! Roots, reciprocals and logarithms. Their table has eight lines an octave, so they are as exact
//! for the least operand as for the greatest that the proof allows.

use super::Quantizer;
use super::builder::{FULL_WIDTH, Meaning, Tensor};
use super::outline::Role;
use super::table::{Fitted, Line, encode};
use super::ties;
use crate::frontend::float::{Curve, Op as FloatOp};
use ufo_ir::local::PoolFactors;
use ufo_ir::program::{Op, Saturation, Sharing, Value};
use ufo_ir::range::Range;
use ufo_ir::table::{Table, antilogarithm};

const OCTAVE_BITS: u32 = 3;
/// The fewest bits of a result that has no need of more.
const LEAST_BITS: u32 = 16;
/// A result that cannot keep its precision at both ends saturates this far above the calibration's.
const HEADROOM: f32 = 16.0;

impl Quantizer<'_> {
    pub(super) fn steep(&mut self, index: usize, curve: &Curve) -> Tensor {
        let (input, value, steps) = self.statistic(index);
        let (precision, operand) = (self.demands[index].1.max(8) + 1, self.builder.program[value].range);
        let unscaled =
            |quantizer: &Self, scales| Meaning { float_node: None, ..quantizer.meaning(index, scales) };
        self.builder.begin(unscaled(self, steps.clone()));
        let logarithm = self
            .builder
            .push_with(Op::Logarithm { mantissa: precision }, &[value], |node| node.sharing = Sharing::Xor);

        let (indices, run_bits) = (self.builder.program[logarithm].range, precision - OCTAVE_BITS);
        let rows = Table::indices(indices.map(|x| x >> run_bits));
        let at = |step: f32, index: i64| f64::from(curve.eval(antilogarithm(index, precision) as f32 * step));
        let line = |step: f32, row: i64| {
            let (row, half) =
                (row.clamp(indices.low >> run_bits, indices.high >> run_bits), 1 << (run_bits - 1));
            let [first, middle, last] =
                [0, half, 2 * half - 1].map(|along| at(step, (row << run_bits) + along));
            let slope = (last - first) / (2 * half - 1) as f64;
            ((first + slope * half as f64 + middle) / 2.0, slope)
        };
        let channels: Vec<Vec<Line>> =
            steps.iter().map(|&step| rows.clone().map(|row| line(step, row)).collect()).collect();

        let area = self.graph.nodes[index].shape.area();
        let extent = |(channel, &step): (usize, &f32)| {
            let ends = [operand.low, operand.high].into_iter().filter(|&end| end != 0);
            let far = ends.map(|end| curve.eval(end as f32 * step).abs()).fold(f32::MAX, f32::min);
            // Zero may be a pole, where any value serves.
            let others = rows
                .clone()
                .zip(&channels[channel])
                .filter(|(row, _)| !(-1 << OCTAVE_BITS..1 << OCTAVE_BITS).contains(row));
            let top = others.map(|(_, line)| 1.1 * line.0.abs() as f32).fold(f32::MIN_POSITIVE, f32::max);
            let seen = self.floats[index]
                .iter()
                .flat_map(|row| &row[channel * area..][..area])
                .fold(0f32, |seen, y| seen.max(y.abs()));
            let scale = (far / (1 << precision) as f32).min(top / (1 << LEAST_BITS) as f32);
            (scale.max(top.min(HEADROOM * seen) / (1 << (FULL_WIDTH - 1)) as f32).max(1e-30), top)
        };
        let (mut scales, tops): (Vec<f32>, Vec<f32>) = steps.iter().enumerate().map(extent).unzip();
        ties::level(&mut scales, &self.job.outline.ties[index]);
        let reach = tops.iter().zip(&scales).map(|(top, scale)| top / scale).fold(2.0, f32::max);
        let signed = channels.iter().flatten().any(|line| line.0 < 0.0);
        let to = Saturation {
            bits: (reach.log2().ceil() as u32).clamp(LEAST_BITS, FULL_WIDTH - 1) + u32::from(signed),
            signed,
        };

        // Slopes need the result to have a run's bits more, which are dropped again.
        let fine = Vec::from_iter(scales.iter().map(|scale| scale / (1 << run_bits) as f32));
        let scaled = |(lines, &scale): (&Vec<Line>, &f32)| {
            Vec::from_iter(lines.iter().map(|line| (line.0 / f64::from(scale), line.1 / f64::from(scale))))
        };
        let range = Range { low: to.range().low << run_bits, high: ((to.range().high + 1) << run_bits) - 1 };
        let (lines, entries) =
            encode(&Vec::from_iter(channels.iter().zip(&fine).flat_map(scaled)), range, run_bits, run_bits);
        let result = self.push_table(
            logarithm,
            unscaled(self, Vec::new()),
            Fitted { lines: Some(lines), entries, scales: fine.clone(), range },
        );
        self.push_shift(result, index, &fine, run_bits, to);
        Tensor { spare: FULL_WIDTH, ..self.builder.finish(&[&input]) }
    }

    /// The curve's operand at its whole width, with its scales, and the tensor that it is made from.
    fn statistic(&mut self, index: usize) -> (Tensor, Value, Vec<f32>) {
        let source = self.graph.nodes[index].inputs[0];
        let pool = &self.graph.nodes[source];
        let (Role::Absorbed, &FloatOp::AveragePool { window, counted }) =
            (&self.job.outline.roles[source], &pool.op)
        else {
            let input = self.tensor(source);
            return (input.clone(), input.value, input.scales);
        };
        let input = self.tensor(pool.inputs[0]);
        let divisor = PoolFactors::new(&window, counted, input.shape).divisor as f32;
        let meaning =
            Meaning { shape: pool.shape, ..input.rescaled(&pool.name, divisor.recip(), Some(source)) };
        let scales = meaning.scales.clone();
        self.builder.begin(meaning);
        (input.clone(), self.builder.push(Op::SumPool { window, counted }, &[input.value]), scales)
    }
}
