//! What every step of one compilation reads.

use crate::float::Graph;
use crate::options::Options;
use crate::outline::Outline;
use crate::samples::Samples;

#[derive(Clone, Copy)]
pub struct Job<'a> {
    pub graph: &'a Graph,
    pub outline: &'a Outline,
    pub samples: &'a Samples,
    pub labels: &'a [String],
    pub options: &'a Options,
}
