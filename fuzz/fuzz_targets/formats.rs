//! Runs [`ebb_fuzz::formats`] under libFuzzer.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let _ = ebb_fuzz::formats(input);
});
