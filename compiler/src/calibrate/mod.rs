//! The inputs that the compiler looks at, and what they show of the model's task.

pub mod samples;
mod synthetic;
mod task;

pub use task::Task;
