//! Whole connections, with both parties on the test's thread and nothing left to chance.

mod cheating;
mod connection;
pub mod pipe;
pub mod seeded;
mod wire;
