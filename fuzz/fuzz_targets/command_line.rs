//! Runs [`ebb_fuzz::command_line`] under libFuzzer.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let _ = ebb_fuzz::command_line(input);
});
