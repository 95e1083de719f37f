//! The link that a plan is tuned for.

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use std::str::FromStr;

/// The work that saving a byte is worth: its time on a link of 80 Mbit/s.
#[doc(hidden)]
pub const NANOSECONDS_PER_BYTE: f64 = 100.0;

/// A link between the parties.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Network {
    /// In each direction.
    pub megabits: f64,
    pub round_trip_ms: f64,
}

impl Network {
    pub const LAN: Self = Self { megabits: 3000.0, round_trip_ms: 0.3 };
    pub const WAN: Self = Self { megabits: 100.0, round_trip_ms: 40.0 };

    pub(crate) fn check(self) -> Result<()> {
        let sound = (1e-3..=1e9).contains(&self.megabits) && (0.0..=1e6).contains(&self.round_trip_ms);
        ensure!(sound, "a network needs a positive bandwidth in Mbit/s and a round trip of 0 ms or more");
        Ok(())
    }
}

impl FromStr for Network {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let numbers = || {
            let (megabits, round_trip) = text.split_once(',')?;
            Some(Self {
                megabits: megabits.trim().parse().ok()?,
                round_trip_ms: round_trip.trim().parse().ok()?,
            })
        };
        let network = match text {
            "lan" => Self::LAN,
            "wan" => Self::WAN,
            _ => numbers().context("expected lan, wan or MBIT,RTT_MS, such as 500,10")?,
        };
        network.check().map(|()| network)
    }
}
