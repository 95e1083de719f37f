//! Operators that stand for several plainer ones, and are lowered as those.

pub mod attention;
pub mod fused;
pub mod gather;
pub mod recurrent;

use super::call::Call;
use anyhow::{Result, anyhow, ensure};

/// The name of each of an operator's outputs. One that is empty or missing is not supported.
pub type Results = Result<Vec<String>>;

fn input<'a>(call: &Call<'a>, index: usize) -> Result<&'a str> {
    call.value(index)?;
    Ok(&call.node.input[index])
}

fn optional<'a>(call: &Call<'a>, index: usize) -> Option<&'a str> {
    input(call, index).ok()
}

fn dims<const RANK: usize>(call: &Call, index: usize) -> Result<[usize; RANK]> {
    let (name, dims) = (input(call, index)?, call.value(index)?.dims());
    ensure!(!dims.contains(&0), "its input {name:?} is empty");
    dims.try_into()
        .map_err(|dims| anyhow!("its input {name:?} has the shape {dims:?}, but must have {RANK} axes"))
}

/// Refuses the inputs from `first` on, which have these `names`.
fn refuse_inputs(call: &Call, first: usize, names: &[&str], remedy: &str) -> Result<()> {
    for (index, name) in (first..).zip(names) {
        ensure!(call.optional(index).is_none(), "its input {name} is not supported; {remedy}");
    }
    Ok(())
}
