//! The protocol graph: typed values, each made by one op.

mod op;

pub use crate::range::Saturation;
pub use op::{Op, Purpose, Triples};

use crate::geometry::Shape;
use crate::range::{MAX_RING, Range};
use crate::table::Table;
use serde::{Deserialize, Serialize};
use std::fmt;
use std::ops::{Index, IndexMut};

/// The result of the node with this index.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Value(pub u32);

impl Value {
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(&format!("%{}", self.0))
    }
}

/// Nodes in execution order; the first is the input.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Program {
    pub nodes: Vec<Node>,
}

/// The family of an op's circuit. All give the same result.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Adder {
    /// A round per bit, and the fewest bytes.
    #[default]
    Ripple,
    /// One round takes `digit` bits at a time, and each further one joins `radix` spans. A `direct`
    /// one makes its result in the final ring at once, which saves the round of an extension.
    Tree { digit: u8, radix: u8, direct: bool },
}

impl Adder {
    /// Sklansky's adder.
    pub const PREFIX: Self = Self::tree(1, 2, false);
    /// Four rounds for a usual requantization.
    pub const SHALLOW: Self = Self::tree(3, 3, true);
    /// Those that a plan may use, since the size of a round doubles with every bit or span in it.
    pub const ALL: [Self; 9] = [
        Self::Ripple,
        Self::PREFIX,
        Self::tree(2, 2, false),
        Self::tree(2, 2, true),
        Self::tree(2, 3, false),
        Self::tree(2, 3, true),
        Self::SHALLOW,
        Self::tree(3, 4, true),
        Self::tree(4, 4, true),
    ];

    const fn tree(digit: u8, radix: u8, direct: bool) -> Self {
        Self::Tree { digit, radix, direct }
    }

    pub fn is_direct(self) -> bool {
        matches!(self, Self::Tree { direct: true, .. })
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Node {
    pub op: Op,
    pub operands: Vec<Value>,
    pub shape: Shape,
    pub range: Range,
    pub sharing: Sharing,
    /// Shares are taken modulo `2^ring`.
    pub ring: u32,
    pub scale: Scale,
    /// The ONNX node that this computes, or helps to.
    pub origin: String,
    /// Matters only to ops with a circuit.
    pub adder: Adder,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Sharing {
    /// The shares add up to the value, in two's complement.
    Additive,
    /// The shares XOR to the value, which has a sign bit only if its range is partly negative.
    Xor,
}

/// The real number that one integer step stands for.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Scale {
    Public(f32),
    /// The server's per-channel scales number `table`, divided by `2^shift`.
    Secret {
        table: u32,
        shift: u32,
    },
}

impl Node {
    /// The narrowest ring in which this value does not wrap.
    pub fn exact_bits(&self) -> u32 {
        match self.sharing {
            Sharing::Additive => self.range.signed_bits(),
            Sharing::Xor => self.range.packed_bits(),
        }
    }

    /// How this node reads its table, if it has one.
    pub fn table(&self, operand: &Node) -> Option<Table> {
        let (secret, dropped, entry_bits) = match self.op {
            Op::Lookup(secret) => (secret, 0, self.range.packed_bits()),
            Op::Interpolate(lines) => {
                (lines.secret, lines.run_bits, lines.height_bits.saturating_add(lines.slope_bits))
            }
            _ => return None,
        };
        Some(Table { secret, dropped, rows: operand.range.map(|x| x >> dropped.min(MAX_RING)), entry_bits })
    }

    /// Whether this multiplies a value by itself.
    pub fn is_square(&self) -> bool {
        self.op == Op::Multiply && self.operands[0] == self.operands[1]
    }

    /// How many low bits of `operand` this node reads.
    pub fn bits_read(&self, operand: &Node) -> u32 {
        match self.op {
            Op::RevealLabel { .. } => self.ring,
            Op::TruncateReduce { shift } => self.ring + shift,
            Op::Relu => self.ring.max(operand.exact_bits()),
            _ if self.op.is_modular() && operand.sharing == Sharing::Additive => self.ring,
            _ => operand.exact_bits(),
        }
    }
}

impl Program {
    pub fn push(&mut self, node: Node) -> Value {
        self.nodes.push(node);
        Value(self.nodes.len() as u32 - 1)
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = (Value, &Node)> {
        self.nodes.iter().enumerate().map(|(index, node)| (Value(index as u32), node))
    }

    /// The first operand of `node`.
    pub fn operand(&self, node: &Node) -> &Node {
        &self[node.operands[0]]
    }

    /// For each value, the nodes that read it, once per use.
    pub fn users(&self) -> Vec<Vec<Value>> {
        let mut users = vec![Vec::new(); self.nodes.len()];
        for (value, node) in self.iter() {
            node.operands.iter().for_each(|operand| users[operand.index()].push(value));
        }
        users
    }

    /// The values that the client learns, in the order of the model's outputs.
    pub fn outputs(&self) -> impl Iterator<Item = Value> {
        let revealed = |node: &Node| matches!(node.op, Op::Reveal | Op::RevealLabel { .. });
        self.iter().filter(move |(_, node)| revealed(node)).map(|(value, _)| value)
    }
}

impl Index<Value> for Program {
    type Output = Node;

    fn index(&self, value: Value) -> &Node {
        &self.nodes[value.index()]
    }
}

impl IndexMut<Value> for Program {
    fn index_mut(&mut self, value: Value) -> &mut Node {
        &mut self.nodes[value.index()]
    }
}
