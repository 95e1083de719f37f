//! From ONNX files and IR text to answers: the compiler, the cleartext run and the two parties.

mod conventions;
mod harness;
mod lattice;
mod layering;
mod measures;
mod modern;
mod operators;
mod overflow;
mod precision;
mod programs;
mod protocols;
mod random;
mod range_flag;
mod readme;
mod released;
mod report;
mod scale;
mod search;
mod segmentation;
#[path = "../../../compiler/tests/support/mod.rs"]
mod support;
mod warnings;
