//! Ferret's public code: each output is the XOR of ten random entries of the secret.

use super::{Cipher, Line};
use bytemuck::{Pod, cast_slice, cast_slice_mut};
use multiversion::multiversion;

const ENTRIES: usize = 10;
/// Outputs whose indices are drawn together, and stay in the first-level cache.
const BATCH: usize = 512;
/// Columns between the fetch of an entry and its use: enough for a table that has left the cache.
#[cfg(target_arch = "x86_64")]
const AHEAD: usize = 16;

/// The code's columns are a stream of indices under a public key.
pub struct Code(pub Cipher);

impl Code {
    /// XORs columns `first ..` of the code, applied to `secret`, into `outputs`. An entry is a block,
    /// or a line for four instances abreast. The secret's length is a power of two; `first` and
    /// the number of outputs are multiples of 128.
    pub fn encode<E: Pod>(&self, secret: &[E], first: usize, outputs: &mut [E]) {
        match (secret.len() <= 1 << 16, size_of::<E>() == size_of::<Line>()) {
            (true, false) => self.encode_with::<u16, 2>(cast_slice(secret), first, cast_slice_mut(outputs)),
            (true, true) => self.encode_with::<u16, 8>(cast_slice(secret), first, cast_slice_mut(outputs)),
            (false, false) => self.encode_with::<u32, 2>(cast_slice(secret), first, cast_slice_mut(outputs)),
            (false, true) => self.encode_with::<u32, 8>(cast_slice(secret), first, cast_slice_mut(outputs)),
        }
    }

    fn encode_with<I: Pod + Into<u32>, const WORDS: usize>(
        &self,
        secret: &[[u64; WORDS]],
        first: usize,
        outputs: &mut [[u64; WORDS]],
    ) {
        let mut lines = [Line::default(); BATCH * ENTRIES * size_of::<u32>() / size_of::<Line>()];
        let lines_of = |columns: usize| columns * ENTRIES * size_of::<I>() / size_of::<Line>();
        for (first, outputs) in (first..).step_by(BATCH).zip(outputs.chunks_mut(BATCH)) {
            let indices = &mut lines[..lines_of(outputs.len())];
            self.0.stream(lines_of(first) as u64, indices);
            gather::<I, WORDS>(secret, cast_slice(indices), outputs);
        }
    }
}

#[multiversion(targets("x86_64+avx512f+avx512vl", "x86_64+avx2"))]
fn gather<I: Pod + Into<u32>, const WORDS: usize>(
    secret: &[[u64; WORDS]],
    indices: &[I],
    outputs: &mut [[u64; WORDS]],
) {
    let Some(mask) = secret.len().checked_sub(1) else { return };
    let columns = indices.as_chunks::<ENTRIES>().0;
    #[cfg(target_arch = "x86_64")]
    let mut later = {
        let first = indices.iter().take(AHEAD * ENTRIES);
        first.for_each(|&index| super::x86::prefetch(&secret[index.into() as usize & mask]));
        columns.get(AHEAD..).unwrap_or_default().iter()
    };
    for (output, column) in outputs.iter_mut().zip(columns) {
        #[cfg(target_arch = "x86_64")]
        if let Some(ahead) = later.next() {
            ahead.iter().for_each(|&index| super::x86::prefetch(&secret[index.into() as usize & mask]));
        }
        // Keeps the optimizer from vectorizing across columns, with gathers.
        std::hint::black_box(());
        let mut sum = *output;
        for &index in column {
            let entry = &secret[index.into() as usize & mask];
            for word in 0..WORDS {
                sum[word] ^= entry[word];
            }
        }
        *output = sum;
    }
}
