//! The two-party protocols, from the handshake to the last online round.
//!
//! Every phase is a future over a [`Transport`]. Sockets, clocks and files belong to the caller, who
//! also supplies the threads and the large allocations, as [`Resources`]. Only randomness comes from
//! the system directly.
//!
//! Nothing here is a stable interface.

#![deny(unsafe_code)]
#![doc(hidden)]

mod channel;
mod deviation;
pub mod endpoint;
pub mod kernel;
mod linear;
mod nonce;
mod ot;
mod party;
mod protocol;
pub mod random;
mod resources;
#[cfg(test)]
mod tests;

pub use channel::{Channel, Transport};
pub use party::{Model, Traffic};
pub use resources::{Memory, Resources};
