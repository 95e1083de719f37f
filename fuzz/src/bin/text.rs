#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| ufo_fuzz::with_sample(bytes, ufo_fuzz::parsers::text));
