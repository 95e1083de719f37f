//! From ONNX files and IR text to answers: the compiler, the cleartext run and the two parties.

mod client_part;
mod conventions;
mod decisions;
mod harness;
mod lattice;
mod layering;
mod masks;
mod measures;
mod mobile;
mod modern;
mod operators;
mod overflow;
mod precision;
mod products;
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
mod shortcuts;
#[path = "../../../compiler/tests/support/mod.rs"]
mod support;
mod tables;
mod text;
mod transformers;
mod warnings;
