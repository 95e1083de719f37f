//! What releases promised: their files, their libraries, their flags and their JSON.
//! These tests grow with each release, and nothing is taken out of them.

mod files;
mod flags;
mod json;
mod rust_1;
mod rust_2;

/// Compiles only if each type has these traits, and can cross threads.
macro_rules! have {
    ([$($bounds:tt)*] $($kind:ty),*) => {{
        fn has<T: Send + Sync + $($bounds)*>() {}
        $(has::<$kind>();)*
    }};
}
use have;
