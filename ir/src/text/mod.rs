//! The text form of a program: one value a line, and comments after `;`.
//!
//! ```text
//! %1 = relu %0 : 16x8x8 [0,2047] ring=12 scale=s3/2^5 "conv1"
//! ```
//!
//! Printing adds each value's sign, cost and the reason for its ring as a comment. A program holds
//! no secret, so neither does its text.

mod ops;
mod parse;

use crate::cost::op_cost;
use crate::linear::{Algorithm, Linear};
use crate::program::{Adder, Node, Op, Program, Scale, Sharing, Value};
use crate::range::Range;
use std::fmt;

impl fmt::Display for Scale {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Public(scale) => write!(f, "{scale:e}"),
            Self::Secret { table, shift: 0 } => write!(f, "s{table}"),
            Self::Secret { table, shift } => write!(f, "s{table}/2^{shift}"),
        }
    }
}

impl fmt::Display for Node {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.op.name())?;
        self.operands.iter().try_for_each(|operand| write!(f, " {operand}"))?;
        for (key, numbers) in self.op.attributes() {
            let numbers: Vec<String> = numbers.iter().map(i64::to_string).collect();
            write!(f, " {key}{}{}", if numbers.is_empty() { "" } else { "=" }, numbers.join(","))?;
        }
        if let Adder::Tree { digit, radix, direct } = self.adder {
            write!(f, " tree={digit},{radix},{}", u8::from(direct))?;
        }
        let sharing = if self.sharing == Sharing::Xor { "xor" } else { "ring" };
        let origin = serde_json::Value::from(&*self.origin);
        write!(f, " : {} {} {sharing}={} scale={} {origin}", self.shape, self.range, self.ring, self.scale)
    }
}

/// `{}` prints the bare program; `{:#}` adds the comments, for a verified one.
impl fmt::Display for Program {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let users = if f.alternate() { self.users() } else { Vec::new() };
        for (value, node) in self.iter() {
            writeln!(f, "{value} = {node}")?;
            if let Some(users) = users.get(value.index()) {
                let sign = if node.range.low >= 0 { "non-negative" } else { "either" };
                let cost = op_cost(self, node);
                writeln!(
                    f,
                    "    ; sign {sign}; bytes {} set-up, {} offline, {} online; {} rounds; ring: {}",
                    cost.bytes.setup,
                    cost.bytes.offline,
                    cost.bytes.online,
                    cost.rounds.len(),
                    ring_reason(self, node, users)
                )?;
                if let Op::Linear(linear) = &node.op {
                    writeln!(f, "    ; {}", ring_sum(linear, self.operand(node), node))?;
                }
            }
        }
        Ok(())
    }
}

impl Program {
    /// What tables call `node`'s op. The IR has one name for all direct products.
    pub fn kind(&self, node: &Node) -> &'static str {
        let Op::Linear(linear) = &node.op else { return node.op.name() };
        let size = linear.algorithm.matrices(self.operand(node).shape, node.shape);
        match (size.rows * size.inner, size.columns) {
            _ if self.operand(node).op == Op::OneHot => "embedding",
            (1, _) => "scale",
            (_, 1) => "dense",
            _ => node.op.name(),
        }
    }
}

/// Follows the ring's width to the node that asks for it.
fn ring_reason(program: &Program, node: &Node, users: &[Value]) -> String {
    let widest = users.iter().find(|&&user| program[user].bits_read(node) == node.ring);
    match (widest, &node.op) {
        (None, Op::Reveal | Op::RevealLabel { .. }) => "the bits that the client learns".into(),
        (None, Op::Truncate { .. }) => "a truncation keeps its operand's width".into(),
        (None, _) => "wider than any user needs".into(),
        (Some(&user), _) if node.ring == node.exact_bits() && !program[user].op.is_modular() => {
            format!("{user} ({}) needs the whole range", program[user].op.name())
        }
        (Some(&user), _) => {
            let wraps = if node.ring < node.exact_bits() { "; it may wrap here, harmlessly" } else { "" };
            format!("{user} ({}) computes in {} bits{wraps}", program[user].op.name(), node.ring)
        }
    }
}

/// What a product's ring is made of.
fn ring_sum(linear: &Linear, operand: &Node, node: &Node) -> String {
    let inner = linear.algorithm.matrices(operand.shape, node.shape).inner;
    // An output takes nine of a tile's positions, and each of those adds four inputs.
    let fan_in = if matches!(linear.algorithm, Algorithm::Winograd { .. }) { 36 * inner } else { inner };
    let (low, high) = linear.codebook.extremes();
    let (input, weight) =
        (operand.range.packed_bits(), Range::spanning(low.into(), high.into()).signed_bits());
    let (terms, proven) = (fan_in.next_power_of_two().ilog2(), node.exact_bits());
    let saved = i64::from(input + weight + terms) - i64::from(proven);
    let rest = match node.ring.checked_sub(proven) {
        Some(0) => String::new(),
        Some(more) => format!(", + {more} for later sums = {}", node.ring),
        None => format!(", of which {} are read", node.ring),
    };
    format!(
        "bits: {input} operand + {weight} weight + {terms} for fan-in {fan_in} - {saved} by the proof = {proven}{rest}"
    )
}
