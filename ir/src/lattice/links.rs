//! What a lattice layer shares with its neighbours: a mask with the layers that read the same
//! value, and a last carry with the requantization that follows.

use crate::linear::{Lattice, Linear, Method};
use crate::program::{Node, Op, Program, Value};
use anyhow::{Result, ensure};

/// The most sums between a layer and the requantization that adds its carry.
const MAX_DISTANCE: usize = 4;

/// What a layer's place in its program allows it.
#[derive(Clone, Copy)]
pub struct Place {
    /// The layers that share the probability of failure.
    pub layers: usize,
    pub derives: bool,
    pub defers: bool,
}

impl Place {
    /// Between two requantizations of a large network.
    pub const TYPICAL: Self = Self { layers: 32, derives: true, defers: true };

    /// For the linear op `value`; `users` are [`Program::users`].
    pub fn of(program: &Program, users: &[Vec<Value>], layers: usize, value: Value) -> Self {
        let operand = program[value].operands[0];
        let derives = program[operand].op != Op::Mask || users[operand.index()][0] == value;
        let only_user =
            |value: &Value| <[Value; 1]>::try_from(&users[value.index()][..]).ok().map(|[user]| user);
        let mut chain = std::iter::successors(only_user(&value), only_user).take(MAX_DISTANCE + 1);
        let taker = chain.find(|&user| !is_sum(&program[user]));
        let defers = taker.is_some_and(|taker| {
            deferred_by(program, &program[taker], &|other| other == value) == Some(value)
        });
        Self { layers, derives, defers }
    }
}

/// The layer whose carry the requantization `node` adds.
pub fn deferred_carry(program: &Program, node: &Node) -> Option<Value> {
    deferred_by(program, node, &|_| false)
}

/// The first layer behind `node` that defers, or that is `assumed` to.
fn deferred_by(program: &Program, node: &Node, assumed: &dyn Fn(Value) -> bool) -> Option<Value> {
    let mut terms = if matches!(node.op, Op::Requantize { .. } | Op::SmoothRelu(_)) {
        node.operands.clone()
    } else {
        Vec::new()
    };
    for _ in 0..MAX_DISTANCE {
        let expanded =
            |&term: &Value| if is_sum(&program[term]) { program[term].operands.clone() } else { vec![term] };
        terms = terms.iter().flat_map(expanded).collect();
    }
    let defers = |term: &Value| matches!(lattice(&program[*term]), Some(Lattice { defers: true, .. }));
    terms.iter().copied().filter(|term| defers(term) || assumed(*term)).min()
}

fn is_sum(node: &Node) -> bool {
    matches!(node.op, Op::Add | Op::Bias(_))
}

fn lattice(node: &Node) -> Option<Lattice> {
    if let Op::Linear(Linear { method: Method::Lattice(lattice), .. }) = node.op {
        Some(lattice)
    } else {
        None
    }
}

pub(super) fn check(program: &Program) -> Result<()> {
    let users = program.users();
    for (value, lattice) in program.iter().filter_map(|(value, node)| Some((value, lattice(node)?))) {
        let place = Place::of(program, &users, 1, value);
        ensure!(place.derives || !lattice.derives, "{value} derives a mask that an earlier op has used");
        ensure!(place.defers || !lattice.defers, "{value} defers a carry that nothing adds");
    }
    Ok(())
}
