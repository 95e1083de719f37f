#![no_main]

libfuzzer_sys::fuzz_target!(init: {
    // The fuzzer's own hook would abort on the library's panics, which the client catches. One that escapes still aborts.
    std::panic::set_hook(Box::new(|_| ()));
}, |bytes: &[u8]| {
    ufo_fuzz::parsers::tokenizer(bytes);
});
