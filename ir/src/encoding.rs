//! The translation between a plan's integers and the user's numbers.

use crate::plan::{Answer, Plan};
use crate::prefix::Prefix;
use crate::program::{Node, Op, Program, Scale};
use ufo_io::{ErrorKind, float};

impl Plan {
    /// The real numbers at the two ends of the input's range. Columns in units of their own have
    /// narrower ranges within it. If the client computes a part of the model, it concerns the results of that.
    pub fn input_range(&self) -> (f32, f32) {
        self.input.units.span(self.standard_range())
    }

    /// The range of every input element, once it is standardized.
    #[doc(hidden)]
    pub fn standard_range(&self) -> (f32, f32) {
        let ends = |(_, node): (usize, &Node)| {
            [node.range.low, node.range.high].map(|end| end as f32 * public(node.scale))
        };
        self.program
            .feeds()
            .into_iter()
            .map(ends)
            .fold((0.0, 0.0), |(low, high), ends| (ends[0].min(low), ends[1].max(high)))
    }

    /// The input as integers within the plan's range, and how many elements were clamped into it.
    /// A server would see a failure, so no plan can make one depend on a finite value.
    #[doc(hidden)]
    pub fn encode(&self, row: &[f32]) -> anyhow::Result<(Vec<i64>, usize)> {
        anyhow::ensure!(
            row.iter().all(|x| !x.is_nan()),
            ErrorKind::Input.says("the input holds NaN or infinity")
        );
        self.encode_allowing_missing(row)
    }

    /// As [`Self::encode`]. NaN goes to the model's imputer, or else is zero.
    #[doc(hidden)]
    pub fn encode_allowing_missing(&self, row: &[f32]) -> anyhow::Result<(Vec<i64>, usize)> {
        anyhow::ensure!(
            row.len() == self.input.dims.iter().product::<usize>(),
            ErrorKind::Input.says(format!(
                "the input has {} elements, but the model takes {:?}",
                row.len(),
                self.input.dims
            ))
        );
        anyhow::ensure!(
            row.iter().all(|x| !x.is_infinite()),
            ErrorKind::Input.says("the input holds NaN or infinity")
        );
        let mut fed = match &self.prefix {
            Some(prefix) => prefix.run(row),
            None => row.iter().map(|&x| float::zero_if_nan(x)).collect(),
        };
        self.input.units.standardize(&mut fed);
        Ok(self.program.quantize_input(&fed))
    }

    /// Whether the model fills in missing values itself.
    #[doc(hidden)]
    pub fn imputes(&self) -> bool {
        self.prefix.as_ref().is_some_and(Prefix::imputes)
    }

    /// Whether the range flag is among the revealed integers, and raised.
    #[doc(hidden)]
    pub fn is_flagged(&self, revealed: &[Vec<i64>]) -> bool {
        self.has_range_flag && revealed.last().is_some_and(|flag| flag != &[0])
    }

    /// The answer that the revealed integers stand for. Whatever a server sent, its classes exist and its
    /// numbers are finite.
    #[doc(hidden)]
    pub fn decode(&self, revealed: &[Vec<i64>]) -> Answer {
        let mut outputs = Vec::new();
        for ((value, levels), format) in self.program.outputs().zip(revealed).zip(&self.outputs) {
            let node = &self.program[value];
            if let Op::RevealLabel { classes } = node.op {
                let index = |&place: &i64| format.tail.index(place.clamp(0, classes as i64 - 1) as usize);
                if let ([only], [_]) = (&levels[..], &self.outputs[..]) {
                    return Answer::Label(index(only));
                }
                outputs.push(levels.iter().map(|place| index(place) as f32).collect());
                continue;
            }
            let mut reals: Vec<f32> =
                levels.iter().map(|&level| float::finite(level as f32 * public(node.scale))).collect();
            format.finish(&mut reals);
            outputs.push(reals);
        }
        Answer::Outputs(outputs)
    }

    /// Sets per-token outputs to zero where a position is not `real`, since the model's values there mean nothing.
    #[doc(hidden)]
    pub fn clear_padding(&self, answer: &mut Answer, real: &[bool]) {
        if let Answer::Outputs(outputs) = answer {
            self.outputs.iter().zip(outputs).for_each(|(format, values)| format.clear_padding(values, real));
        }
    }
}

impl Program {
    /// The nodes that give the input its scales and ranges, each with its first element: the feeds, or else the input.
    pub fn feeds(&self) -> Vec<(usize, &Node)> {
        let feeds = self
            .nodes
            .iter()
            .filter_map(|node| if let Op::Feed { start } = node.op { Some((start, node)) } else { None });
        let feeds = Vec::from_iter(feeds);
        if feeds.is_empty() { vec![(0, &self.nodes[0])] } else { feeds }
    }

    /// The input's integers for standardized `values`, and how many were clamped or undefined.
    pub fn quantize_input(&self, values: &[f32]) -> (Vec<i64>, usize) {
        let (mut levels, mut clamped, whole) = (vec![0; values.len()], 0, self.nodes[0].range);
        for (start, node) in self.feeds() {
            let (low, high) = (node.range.low.max(whole.low), node.range.high.min(whole.high));
            for (slot, &x) in levels[start..].iter_mut().zip(&values[start..][..node.shape.volume()]) {
                let level =
                    float::rounded(float::standardized(float::zero_if_nan(x), 0.0, public(node.scale)));
                *slot = level.clamp(low, high);
                // One step is the rounding of the range's own ends.
                clamped += usize::from((level.abs_diff(*slot) > 1) | x.is_nan());
            }
        }
        (levels, clamped)
    }
}

/// The verifier has checked that the input, its feeds and the outputs have public scales.
fn public(scale: Scale) -> f32 {
    match scale {
        Scale::Public(scale) => scale,
        Scale::Secret { .. } => f32::NAN,
    }
}
