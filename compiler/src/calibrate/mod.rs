//! The inputs that the compiler looks at, and what they show of the model's task.

mod footprint;
pub mod pixels;
pub mod samples;
mod synthetic;
mod task;
pub mod units;

pub use task::{Task, is_long_vector};
