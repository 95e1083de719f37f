//! The program. Python's package starts the same one.

/// It reuses large blocks without the kernel.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    ufoc::cli::main(std::env::args_os().collect()).into()
}
