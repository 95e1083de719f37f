//! The program. Python's package starts the same one.

/// It reuses large blocks without the kernel, and gives back what a client's threads have freed.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    ufo_run::cli::main(std::env::args_os().collect()).into()
}
