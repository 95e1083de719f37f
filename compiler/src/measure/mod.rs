//! A plan beside the float model, and what the user should be told of it.

pub mod compare;
pub mod evaluation;
pub mod limits;
pub mod remarks;
