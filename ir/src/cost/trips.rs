//! How long a run of rounds waits for the network.

use crate::role::Role;

/// Whether the client sends in a round, and whether the server does.
pub type Flow = [bool; 2];

/// The one-way trips that each party has waited for. A party that expects nothing in a round goes
/// on at once, so its next message travels with this one.
#[derive(Clone, Copy, Default)]
pub struct Trips([u64; 2]);

impl Trips {
    pub fn after(self, flow: Flow) -> Self {
        let arrival = |from: Role| if flow[from as usize] { self.0[from as usize] + 1 } else { 0 };
        Self(Role::BOTH.map(|role| self.0[role as usize].max(arrival(role.other()))))
    }

    pub fn count(self) -> u64 {
        self.0[0].max(self.0[1])
    }
}
