//! Plans of format version 1. Its weights have today's form.

use super::envelope::{PLAN, decode};
use crate::format::{OutputFormat, Tail};
use crate::network::Network;
use crate::ot::OtSource;
use crate::plan::{Plan, PlanId};
use crate::program::Program;
use anyhow::Result;
use serde::Deserialize;
use ufo_io::InputFormat;

#[derive(Deserialize)]
struct Body {
    program: Program,
    input: Input,
    outputs: Vec<(String, Vec<usize>, Tail)>,
    labels: Vec<String>,
    ot: [OtSource; 2],
    network: Network,
}

#[derive(Deserialize)]
struct Input {
    dims: Vec<usize>,
    channels_last: bool,
    mean: Vec<f32>,
    std: Vec<f32>,
}

/// `origin` is the file's checksum. The result is not yet verified.
pub fn migrate<const LIMIT: usize>(body: &[u8], origin: Option<PlanId>) -> Result<Plan> {
    let Body { program, input, outputs, labels, ot, network } = decode::<_, LIMIT>(&PLAN, body)?;
    let input = InputFormat {
        mean: input.mean,
        std: input.std,
        ..InputFormat::plain(input.dims, input.channels_last)
    };
    let outputs =
        outputs.into_iter().map(|(name, dims, tail)| OutputFormat::new(&name, dims, tail)).collect();
    Ok(Plan { program, input, outputs, labels, ot, network, origin })
}
