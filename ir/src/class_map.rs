//! A plan's first output as a map of classes, as a segmentation has.

use crate::format::{OutputFormat, Tail, top_class};
use crate::plan::Plan;
use ufo_io::InputFormat;

pub struct ClassMap {
    pub height: usize,
    pub width: usize,
    channels_last: bool,
    tail: Tail,
}

impl ClassMap {
    /// `None` if the output's shape is no map of pixels.
    pub fn of(plan: &Plan) -> Option<Self> {
        let OutputFormat { dims, tail, .. } = &plan.outputs[0];
        let (height, width, channels_last) =
            match Vec::from_iter(dims.iter().copied().filter(|&dim| dim > 1))[..] {
                [height, width] => (height, width, false),
                [height, width, channels]
                    if !tail.is_index() && has_channels_last(&plan.input, [height, width, channels]) =>
                {
                    (height, width, true)
                }
                [_, height, width] if !tail.is_index() => (height, width, false),
                _ => return None,
            };
        Some(Self { height, width, channels_last, tail: *tail })
    }

    /// A pixel's class is the model's own index, its largest score, or whether its only score is above even odds.
    pub fn classes(&self, values: &[f32]) -> Vec<usize> {
        let area = self.height * self.width;
        let channels = values.len() / area;
        let (pixel, channel) = if self.channels_last { (channels, 1) } else { (1, area) };
        let class = |at: usize| match (self.tail, channels) {
            (Tail::ArgMax { .. } | Tail::TopK { .. }, _) => values[at] as usize,
            (Tail::Sigmoid, 1) => usize::from(values[at] > 0.5),
            (_, 1) => usize::from(values[at] > 0.0),
            _ => top_class(&Vec::from_iter((0..channels).map(|nth| values[at * pixel + nth * channel]))),
        };
        (0..area).map(class).collect()
    }
}

/// A map has the proportions of the input. Where that leaves a doubt, its channels are where the input's are.
fn has_channels_last(input: &InputFormat, map: [usize; 3]) -> bool {
    let parts = input.parts.iter().map(|part| (&part.dims[..], part.channels_last));
    let whole = (&input.dims[..], input.channels_last);
    let (height, width, last) = match parts.chain([whole]).max_by_key(|(dims, _)| dims.len()) {
        Some((&[height, width, _], true)) => (height, width, true),
        Some((&[_, height, width], false)) => (height, width, false),
        _ => return input.channels_last,
    };
    let [leads, trails] = [0, 1].map(|at| map[at] * width == map[at + 1] * height);
    if leads == trails { last } else { leads }
}
