//! Builds each party's local gates, folding constants and never making the same gate twice.

use super::{Gate, Wire};
use crate::role::Role;
use rustc_hash::FxHashMap;

/// A bit that one party knows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Local {
    /// `None` stands for zero.
    pub wire: Option<Wire>,
    pub negated: bool,
}

impl Local {
    pub const ZERO: Self = Self { wire: None, negated: false };
    pub const ONE: Self = Self { wire: None, negated: true };

    pub fn of(wire: Wire) -> Self {
        Self { wire: Some(wire), negated: false }
    }
}

#[derive(Default)]
pub(super) struct Builder {
    pub gates: Vec<(Gate, Role)>,
    /// Per gate, the exchanges that come before it.
    pub depths: Vec<usize>,
    pub known: FxHashMap<(Gate, Role), Wire>,
}

impl Builder {
    pub fn push(&mut self, role: Role, gate: Gate) -> Wire {
        *self.known.entry((gate, role)).or_insert_with_key(|entry| {
            let before = entry.0.operands().into_iter().map(|wire| self.depths[wire]).max().unwrap_or(0);
            self.depths.push(before + usize::from(entry.0.is_share()));
            self.gates.push(entry.clone());
            self.gates.len() - 1
        })
    }

    pub fn wire(&mut self, role: Role, bit: Local) -> Wire {
        let wire = bit.wire.unwrap_or_else(|| self.push(role, Gate::Zero));
        if bit.negated { self.push(role, Gate::Not(wire)) } else { wire }
    }

    pub fn local_xor(&mut self, role: Role, a: Local, b: Local) -> Local {
        let wire = match (a.wire, b.wire) {
            (Some(a), Some(b)) => (a != b).then(|| self.push(role, Gate::Xor(a.min(b), a.max(b)))),
            (a, b) => a.or(b),
        };
        Local { wire, negated: a.negated != b.negated }
    }

    pub fn local_and(&mut self, role: Role, a: Local, b: Local) -> Local {
        match (a, b) {
            (Local::ZERO, _) | (_, Local::ZERO) => Local::ZERO,
            (Local::ONE, other) | (other, Local::ONE) => other,
            _ => {
                let [a, b] = [a, b].map(|bit| self.wire(role, bit));
                Local::of(self.push(role, Gate::And(a.min(b), a.max(b))))
            }
        }
    }
}
