//! Ferret's seeds, which are read at random all the time. Huge pages spare those reads a page walk.

use crate::kernel::Line;
use anyhow::{Context, Result};
use bytemuck::{cast_slice, cast_slice_mut};
use memmap2::MmapMut;
use zeroize::Zeroize;

const HUGE_PAGE: usize = 2 << 20;

/// Wiped when dropped.
pub struct Seeds {
    memory: MmapMut,
    span: std::ops::Range<usize>,
}

impl Seeds {
    pub fn new(lines: Vec<Line>) -> Result<Self> {
        let lines = zeroize::Zeroizing::new(lines);
        let bytes = size_of_val(&lines[..]);
        let mut memory = MmapMut::map_anon(bytes.next_multiple_of(HUGE_PAGE) + HUGE_PAGE)
            .context("there is no memory for the OTs")?;
        #[cfg(target_os = "linux")]
        memory.advise(memmap2::Advice::HugePage).ok();
        let start = memory.as_ptr().align_offset(HUGE_PAGE);
        memory[start..start + bytes].copy_from_slice(cast_slice(&lines));
        Ok(Self { memory, span: start..start + bytes })
    }

    pub fn lines(&self) -> &[Line] {
        cast_slice(&self.memory[self.span.clone()])
    }
}

impl Drop for Seeds {
    fn drop(&mut self) {
        cast_slice_mut::<_, Line>(&mut self.memory[self.span.clone()]).zeroize();
    }
}
