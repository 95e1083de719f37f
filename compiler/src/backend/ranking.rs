//! The largest elements of each row, from max pools and sums.

use ufo_ir::geometry::{Blend, Layout, Shape, Window};
use ufo_ir::program::{Node, Op, Saturation, Value};

/// A program under construction.
pub trait Sink {
    fn node(&self, value: Value) -> &Node;
    /// The new node's range must hold.
    fn append(&mut self, op: Op, operands: &[Value], shape: Shape) -> Value;
}

/// Each row's, as a tournament.
pub fn maximum(sink: &mut impl Sink, mut rows: Value) -> Value {
    while let shape @ Shape { width: 2.., .. } = sink.node(rows).shape {
        rows = sink.append(Op::MaxPool(Window::PAIRS), &[rows], Window::PAIRS.output(shape, shape.channels));
    }
    rows
}

/// Repeats each element of a `column` to fill a row of `width`.
pub fn spread(sink: &mut impl Sink, column: Value, width: usize) -> Value {
    let shape = sink.node(column).shape;
    let layout = Layout::Select { dims: [shape.volume(), 1, 1], picks: vec![Some(0); width] };
    sink.append(Op::Layout(layout), &[column], Shape { width, ..shape })
}

/// `base + factor · term`, for a factor that may be rounded away from zero.
pub fn add_multiple(sink: &mut impl Sink, base: Value, mut term: Value, mut factor: i64) -> Value {
    const PART: i64 = 1 << 30;
    let shape = sink.node(base).shape;
    let mut times = |value: Value, factor: i64| {
        sink.append(Op::Blend(Blend::times(shape.volume(), factor as i32)), &[value], shape)
    };
    if factor.abs() > PART {
        (term, factor) = (times(term, PART), factor / PART + factor.signum());
    }
    // After a linear op, the sum needs no conversion of its own.
    let terms = [times(base, 1), times(term, factor)];
    sink.append(Op::Add, &terms, shape)
}

/// The `count` largest of each row, whose elements all differ.
pub fn descending(sink: &mut impl Sink, rows: Value, count: usize) -> Value {
    let Node { shape, range, .. } = *sink.node(rows);
    let mut winners = vec![maximum(sink, rows)];
    while winners.len() < count {
        let last = spread(sink, winners[winners.len() - 1], shape.width);
        let lead = add_multiple(sink, rows, last, -1);
        let lead = sink.append(Op::Offset(1), &[lead], shape);
        let to = Saturation { bits: 1, signed: false };
        let is_taken = sink.append(Op::Requantize { shift: 0, to, known_msb: false }, &[lead], shape);
        let rest = add_multiple(sink, rows, is_taken, range.low - range.high - 1);
        winners.push(maximum(sink, rest));
    }
    if let [only] = winners[..] {
        return only;
    }
    let by_rank = sink.append(Op::Concat, &winners, Shape::new(count * shape.channels, shape.height, 1));
    let layout = Layout::Transpose { dims: vec![count, shape.channels * shape.height], perm: vec![1, 0] };
    sink.append(Op::Layout(layout), &[by_rank], Shape { width: count, ..shape })
}
