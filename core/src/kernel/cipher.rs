//! The choice of the instructions that AES kernels run on.

use super::Block;
use super::portable::{Library, Portable};
use super::simd::Kernel;
use zeroize::Zeroizing;

/// AES-128 on the fastest instructions that this processor has. A stream runs under `key` itself.
/// Hashes run under a family of keys, `key ⊕ number`, so that each key meets few hidden inputs.
pub struct Cipher {
    key: Zeroizing<Block>,
    backend: Backend,
}

enum Backend {
    Portable,
    #[cfg(any(target_feature = "simd128", test))]
    Sliced,
    #[cfg(target_arch = "x86_64")]
    X86(super::x86::Detected),
    #[cfg(target_arch = "aarch64")]
    Arm(super::arm::Detected),
}

impl Cipher {
    pub fn new(key: Block) -> Self {
        Self::every(key).next().expect("the portable twin runs everywhere")
    }

    /// Every implementation that this processor can run, the fastest first.
    pub fn every(key: Block) -> impl Iterator<Item = Self> {
        let backends = std::iter::once(Backend::Portable);
        #[cfg(any(target_feature = "simd128", test))]
        let backends = std::iter::once(Backend::Sliced).chain(backends);
        #[cfg(target_arch = "x86_64")]
        let backends = super::x86::Detected::all().map(Backend::X86).chain(backends);
        #[cfg(target_arch = "aarch64")]
        let backends = super::arm::Detected::all().map(Backend::Arm).chain(backends);
        backends.map(move |backend| Self { key: Zeroizing::new(key), backend })
    }

    #[inline]
    pub(super) fn run<K: Kernel>(&self, kernel: K) -> K::Output {
        match &self.backend {
            Backend::Portable => kernel.run(&Portable(&self.key, Library)),
            #[cfg(any(target_feature = "simd128", test))]
            Backend::Sliced => kernel.run(&Portable(&self.key, super::sliced::Sliced)),
            #[cfg(target_arch = "x86_64")]
            Backend::X86(detected) => detected.run(&self.key, kernel),
            #[cfg(target_arch = "aarch64")]
            Backend::Arm(detected) => detected.run(&self.key, kernel),
        }
    }
}
