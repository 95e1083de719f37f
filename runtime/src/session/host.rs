//! What this machine gives the protocol core: threads, memory, and a way to run its futures.

use anyhow::Result;
use bytemuck::{cast_slice, cast_slice_mut};
use memmap2::MmapMut;
use std::ops::Range;
use std::pin::pin;
use std::task::{Context, Poll, Waker};
use ufo_core::kernel::Line;
use ufo_core::{Memory, Resources};
use ufo_ir::threads::Threads;

pub const RESOURCES: Resources = Resources { threads: Threads::ALL, allocate: HugePages::allocate };

/// Runs a step of the core. A socket waits for its peer itself, so the step is never pending.
pub fn block_on<R>(step: impl Future<Output = R>) -> R {
    match pin!(step).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(result) => result,
        Poll::Pending => unreachable!("a socket blocks"),
    }
}

struct HugePages {
    mapping: MmapMut,
    aligned: Range<usize>,
}

impl HugePages {
    fn allocate(lines: usize) -> Result<Box<dyn Memory>> {
        const PAGE: usize = 2 << 20;
        let bytes = lines * size_of::<Line>();
        let mapping = MmapMut::map_anon(bytes.next_multiple_of(PAGE) + PAGE)?;
        #[cfg(target_os = "linux")]
        mapping.advise(memmap2::Advice::HugePage).ok();
        let start = mapping.as_ptr().align_offset(PAGE);
        Ok(Box::new(Self { mapping, aligned: start..start + bytes }))
    }
}

impl AsRef<[Line]> for HugePages {
    fn as_ref(&self) -> &[Line] {
        cast_slice(&self.mapping[self.aligned.clone()])
    }
}

impl AsMut<[Line]> for HugePages {
    fn as_mut(&mut self) -> &mut [Line] {
        cast_slice_mut(&mut self.mapping[self.aligned.clone()])
    }
}
