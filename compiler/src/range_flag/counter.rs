//! The nodes that count the watched elements at an end, and open whether they are too many.

use super::watch::Watch;
use crate::backend::rings;
use crate::backend::tune::{self, Tuning};
use anyhow::{Context, Result};
use ufo_ir::geometry::{Blend, Layout, Shape, Window};
use ufo_ir::program::{Adder, Node, Op, Program, Saturation, Scale, Sharing, Value};
use ufo_ir::range::Range;
use ufo_ir::{Plan, bounds, verify};

/// One for a positive operand, and otherwise zero.
const IS_POSITIVE: Op = Op::Clamp { to: Saturation { bits: 1, signed: false }, known_msb: false };

/// `plan`, with a last output that says whether more than `tolerated` elements are at their ends.
pub fn append(plan: &Plan, watches: &[Watch], tolerated: usize, tuning: Tuning) -> Result<Plan> {
    let mut plan = Plan { has_range_flag: true, ..plan.clone() };
    let (first, program) = (plan.program.nodes.len(), &mut plan.program);
    let parts: Vec<Value> = watches.iter().map(|watch| one_at_the_end(program, watch)).collect();
    let (count, one) = (watches.iter().map(|watch| watch.elements.len()).sum(), Shape::new(1, 1, 1));
    let all = push(program, Op::Concat, &parts, Shape::new(count, 1, 1));
    let row = push(program, Op::Layout(Layout::Reshape), &[all], Shape::new(1, 1, count));
    let are_at_ends = push(program, IS_POSITIVE, &[row], Shape::new(1, 1, count));
    let sum = push(
        program,
        Op::SumPool { window: Window::unpadded([1, count]), counted: [0; 4] },
        &[are_at_ends],
        one,
    );
    let excess = push(program, Op::Offset(-(tolerated as i64)), &[sum], one);
    let flag = push(program, IS_POSITIVE, &[excess], one);
    push(program, Op::Reveal, &[flag], one);
    rings::assign(program)?;
    tune::adders(program, first, tuning);
    verify::plan(&plan).context("the plan fails verification with its range flag")?;
    Ok(plan)
}

/// The watched elements, moved so that they are one at their end, and less everywhere else.
fn one_at_the_end(program: &mut Program, Watch { end, elements }: &Watch) -> Value {
    let (mut value, whole, shape) = (end.value, program[end.value].shape, Shape::new(elements.len(), 1, 1));
    if program[value].sharing == Sharing::Xor {
        value = push(program, Op::Lift, &[value], whole);
    }
    let picks = elements.iter().copied().map(Some).collect();
    value =
        push(program, Op::Layout(Layout::Select { dims: [1, whole.volume(), 1], picks }), &[value], shape);
    if end.level < 0 {
        value = push(program, Op::Blend(Blend::times(elements.len(), -1)), &[value], shape);
    }
    push(program, Op::Offset(1 - end.level.abs()), &[value], shape)
}

fn push(program: &mut Program, op: Op, operands: &[Value], shape: Shape) -> Value {
    let mut node = Node {
        op,
        operands: operands.to_vec(),
        shape,
        range: Range::default(),
        sharing: Sharing::Additive,
        ring: 1,
        scale: Scale::Public(1.0),
        origin: "range flag".into(),
        adder: Adder::Ripple,
    };
    node.range = bounds::derive(program, &node).expect("none of these ops has weights");
    program.push(node)
}
