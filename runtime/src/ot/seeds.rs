//! Ferret's seeds, which are read at random all the time. Huge pages spare those reads a page walk.

use crate::kernel::Line;
use anyhow::{Context, Result};
use bytemuck::{cast_slice, cast_slice_mut};
use memmap2::MmapMut;
use zeroize::Zeroize;

const HUGE_PAGE: usize = 2 << 20;
/// Whole groups of trees, in every set.
const PIECE_LINES: usize = 1 << 13;

/// Wiped when dropped.
pub struct Seeds {
    memory: MmapMut,
    span: std::ops::Range<usize>,
}

impl Seeds {
    /// `draw` gives the next lines, as many as it is asked for. Small pieces spare a second copy of all.
    pub fn new(count: usize, mut draw: impl FnMut(usize) -> Result<Vec<Line>>) -> Result<Self> {
        let bytes = count * size_of::<Line>();
        let memory = MmapMut::map_anon(bytes.next_multiple_of(HUGE_PAGE) + HUGE_PAGE)
            .context("there is no memory for the OTs")?;
        #[cfg(target_os = "linux")]
        memory.advise(memmap2::Advice::HugePage).ok();
        let start = memory.as_ptr().align_offset(HUGE_PAGE);
        let mut seeds = Self { memory, span: start..start + bytes };
        for piece in seeds.lines_mut().chunks_mut(PIECE_LINES) {
            piece.copy_from_slice(&zeroize::Zeroizing::new(draw(piece.len())?));
        }
        Ok(seeds)
    }

    fn lines_mut(&mut self) -> &mut [Line] {
        cast_slice_mut(&mut self.memory[self.span.clone()])
    }

    pub fn lines(&self) -> &[Line] {
        cast_slice(&self.memory[self.span.clone()])
    }
}

impl Drop for Seeds {
    fn drop(&mut self) {
        self.lines_mut().zeroize();
    }
}
