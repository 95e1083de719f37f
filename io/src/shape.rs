//! The sizes of tensors: their limit, and how they are shown.

use anyhow::{Result, ensure};

/// The most elements that one tensor may hold; ResNet-50's largest has 2.4 million.
pub const MAX_ELEMENTS: usize = 1 << 27;

/// The product of `dims`, if it is between 1 and [`MAX_ELEMENTS`].
pub fn checked_volume(dims: &[usize]) -> Result<usize> {
    let volume = dims.iter().fold(1usize, |all, &dim| all.saturating_mul(dim));
    ensure!(
        (1..=MAX_ELEMENTS).contains(&volume),
        "a tensor of shape {dims:?} is empty or above the limit of {MAX_ELEMENTS} elements"
    );
    Ok(volume)
}

/// A shape as people write it: `3x32x32`.
pub(crate) fn show_dims(dims: &[usize]) -> String {
    if dims.is_empty() {
        return "()".into();
    }
    dims.iter().map(usize::to_string).collect::<Vec<_>>().join("x")
}
