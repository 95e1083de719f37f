//! The choice of the instructions that AES kernels run on.

use super::Block;
use super::portable::Portable;
use super::simd::Kernel;
use aes::Aes128;
use aes::cipher::KeyInit;

/// AES-128 under one key, on the fastest instructions that this processor has.
pub struct Cipher(Backend);

enum Backend {
    Portable(Box<Aes128>),
    #[cfg(target_arch = "x86_64")]
    X86(super::x86::RoundKeys),
}

impl Cipher {
    pub fn new(key: Block) -> Self {
        Self::every(key).next().expect("the portable twin runs everywhere")
    }

    /// Every implementation that this processor can run, the fastest first.
    pub fn every(key: Block) -> impl Iterator<Item = Self> {
        let portable = move || Backend::Portable(Box::new(Aes128::new(&key.to_le_bytes().into())));
        let backends = std::iter::once_with(portable);
        #[cfg(target_arch = "x86_64")]
        let backends = super::x86::RoundKeys::supported(key).map(Backend::X86).chain(backends);
        backends.map(Self)
    }

    #[inline]
    pub(super) fn run<K: Kernel>(&self, kernel: K) -> K::Output {
        match &self.0 {
            Backend::Portable(aes) => kernel.run(&Portable(aes)),
            #[cfg(target_arch = "x86_64")]
            Backend::X86(keys) => keys.run(kernel),
        }
    }
}
