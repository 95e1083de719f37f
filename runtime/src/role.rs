//! The two parties.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Client,
    Server,
}

impl Role {
    /// This party's share of a public constant.
    pub fn constant(self, value: u64) -> u64 {
        if self == Self::Server { value } else { 0 }
    }
}
