//! The two parties.

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Role {
    Client,
    Server,
}

impl Role {
    /// In the order in which pairs are indexed.
    pub const BOTH: [Self; 2] = [Self::Client, Self::Server];

    pub fn other(self) -> Self {
        Self::BOTH[1 - self as usize]
    }

    /// This party's share of a public constant.
    pub fn constant(self, value: u64) -> u64 {
        if self == Self::Server { value } else { 0 }
    }
}
