//! Which elements the flag looks at.

use ufo_ir::Plan;
use ufo_ir::cost::Costs;
use ufo_ir::ot::LANES;
use ufo_ir::program::{Node, Op, Program, Sharing, Value};

/// About the rounds from a watched value to the opened flag.
const FLAG_ROUNDS: usize = 32;

/// A level at which a value is clamped.
#[derive(Clone, Copy)]
pub struct End {
    pub value: Value,
    /// Positive at the top of the range, and negative at its bottom.
    pub level: i64,
}

pub struct Watch {
    pub end: End,
    pub elements: Vec<u32>,
}

impl Watch {
    pub fn count(&self, levels: &[i64]) -> usize {
        self.elements.iter().filter(|&&element| levels[element as usize] == self.end.level).count()
    }
}

/// The ends that some input could reach, of values that can be sampled cheaply. In a deep network the last
/// few are left out, so that the flag is ready when the answer is.
pub fn ends(plan: &Plan) -> Vec<End> {
    let (program, costs) = (&plan.program, Costs::of(plan));
    let (mut all, mut finished) = (Vec::new(), Vec::new());
    for ((value, node), cost) in program.iter().zip(&costs.ops) {
        let start = node.operands.iter().map(|operand| finished[operand.index()]).max().unwrap_or(0);
        finished.push(start + cost.rounds.len());
        // XOR shares must be converted whole before any element can be picked.
        if node.sharing == Sharing::Additive || node.shape.volume() <= LANES {
            all.extend(clamped_levels(program, node).into_iter().map(|level| End { value, level }));
        }
    }
    let last = finished.iter().copied().max().unwrap_or(0);
    let early: Vec<End> =
        all.iter().copied().filter(|end| finished[end.value.index()] + FLAG_ROUNDS <= last).collect();
    if early.len() >= 8 { early } else { all }
}

/// Zero is left out: an unsigned clamp is a ReLU there.
fn clamped_levels(program: &Program, node: &Node) -> Vec<i64> {
    let (shift, to) = match node.op {
        Op::Requantize { shift, to, .. } => (shift, to.range()),
        Op::Clamp { to, .. } => (0, to.range()),
        Op::SmoothRelu(ref curve) => (curve.shift, curve.saturation().range()),
        Op::MaxPool(_) => {
            return clamped_levels(program, program.operand(node))
                .into_iter()
                .filter(|&level| level > 0)
                .collect();
        }
        _ => return Vec::new(),
    };
    let given = program.operand(node).range;
    let ends = [(given.low >> shift < to.low, to.low), (given.high >> shift > to.high, to.high)];
    ends.into_iter().filter(|&(is_reached, level)| is_reached && level != 0).map(|(_, level)| level).collect()
}

/// At most `count` elements, shared equally among `ends` as far as their sizes allow.
pub fn sample(plan: &Plan, ends: &[End], mut count: usize) -> Vec<Watch> {
    let volume = |end: &End| plan.program[end.value].shape.volume();
    let mut ends = ends.to_vec();
    ends.sort_by_key(volume);
    let mut watches = Vec::new();
    for (done, &end) in ends.iter().enumerate() {
        let share = volume(&end).min(count / (ends.len() - done));
        count -= share;
        watches.extend((share > 0).then(|| Watch { end, elements: spread(share, volume(&end)) }));
    }
    watches
}

/// One place in each of `count` equal parts of `0..volume`. Steps of the golden ratio within the parts keep
/// them from falling on one column of a picture.
fn spread(count: usize, volume: usize) -> Vec<u32> {
    let place = |part: u64| {
        let [start, end] = [part, part + 1].map(|part| part * volume as u64 / count as u64);
        start + ((u64::from((part as u32).wrapping_mul(0x9e37_79b9)) * (end - start)) >> 32)
    };
    (0..count as u64).map(|part| place(part) as u32).collect()
}
