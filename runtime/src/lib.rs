//! Secure two-party inference on a plan made by `ufoc`: a [`Server`] owns the weights, and a
//! [`Client`] owns the inputs and learns the answers.
//!
//! [`Server::listen`] serves many clients on one port until it is told to stop. A client calls
//! [`Client::connect`], may [`Client::prepare`] while its input is still unknown, and then calls
//! [`Client::infer`]. An application that does not know how many inputs will come keeps a [`Connection`]
//! instead. This is `examples/two_parties.rs`:
//!
//! ```no_run
#![doc = include_str!("../examples/two_parties.rs")]
//! ```

#![deny(unsafe_code)]

// Public for the program and for Python alone.
#[doc(hidden)]
pub mod cli;
mod net;
mod quota;
mod session;
mod web;

pub use net::{Authorities, ClientTls, Fingerprint, Identity, ServerTls, Trust};
pub use quota::{Period, QuotaStore, Usage};
pub use session::{
    Client, ClientOptions, Connection, Event, LayerStats, Model, Peer, Server, ServerOptions, Serving, Stats,
    Token,
};
pub use ufo_ir::{
    Answer, Answers, Data, ErrorKind, Inputs, Length, Level, Note, Phases, Plan, Tally, Tensor, Weights,
    simulate,
};
pub use web::{Origin, Site, WebOptions};
