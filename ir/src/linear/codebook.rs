//! What a weight's code means.

use serde::{Deserialize, Serialize};

/// A code stands for `offset` plus the importances of its set bits. The protocol multiplies by
/// bits, so every such codebook of one width takes as many messages.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Codebook {
    pub importances: Vec<i32>,
    pub offset: i32,
}

impl Codebook {
    pub const MAX_BITS: u32 = 16;

    /// `0 .. 2^bits`.
    pub fn unsigned(bits: u32) -> Self {
        Self { importances: (0..bits).map(|bit| 1 << bit).collect(), offset: 0 }
    }

    /// The levels of two's complement, in ascending order.
    pub fn signed(bits: u32) -> Self {
        Self { offset: -(1 << (bits - 1)), ..Self::unsigned(bits) }
    }

    pub fn bits(&self) -> u32 {
        self.importances.len() as u32
    }

    pub fn level(&self, code: u16) -> i64 {
        let terms = self.importances.iter().enumerate();
        terms.fold(self.offset.into(), |sum, (bit, &weight)| {
            sum + i64::from(code >> bit & 1) * i64::from(weight)
        })
    }

    /// The least and the greatest level.
    pub fn extremes(&self) -> (i64, i64) {
        let terms = self.importances.iter().map(|&term| i64::from(term));
        terms.fold((self.offset.into(), self.offset.into()), |(low, high), term| {
            (low + term.min(0), high + term.max(0))
        })
    }

    /// The level of every code.
    pub fn levels(&self) -> Vec<i64> {
        (0..1u32 << self.bits()).map(|code| self.level(code as u16)).collect()
    }
}
