//! From the quantized graph to a plan: `argmax`, `lower`, `passes`, `rings` and `tune`, in the order of `assemble`.

mod argmax;
pub mod assemble;
mod lower;
mod passes;
pub mod ranking;
mod rewrite;
pub mod rings;
pub mod tune;
