//! Ferret's seeds, which are read at random all the time. The caller supplies their memory, since huge
//! pages spare those reads a page walk.

use crate::kernel::Line;
use crate::resources::{Memory, Resources};
use anyhow::{Context, Result};
use zeroize::{Zeroize, Zeroizing};

/// Whole groups of trees, in every set.
const PIECE_LINES: usize = 1 << 13;

/// Wiped when dropped.
pub struct Seeds(Box<dyn Memory>);

impl Seeds {
    pub fn blank(resources: Resources, count: usize) -> Result<Self> {
        (resources.allocate)(count).map(Self).context("there is no memory for the OTs")
    }

    /// `draw` gives the next lines, as many as it is asked for. Small pieces spare a second copy of all.
    pub async fn fill(mut self, mut draw: impl AsyncFnMut(usize) -> Result<Vec<Line>>) -> Result<Self> {
        for piece in (*self.0).as_mut().chunks_mut(PIECE_LINES) {
            piece.copy_from_slice(&Zeroizing::new(draw(piece.len()).await?));
        }
        Ok(self)
    }

    pub fn lines(&self) -> &[Line] {
        (*self.0).as_ref()
    }
}

impl Drop for Seeds {
    fn drop(&mut self) {
        (*self.0).as_mut().zeroize();
    }
}
