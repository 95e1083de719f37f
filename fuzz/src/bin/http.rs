#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| ufo_fuzz::http::run(bytes));
