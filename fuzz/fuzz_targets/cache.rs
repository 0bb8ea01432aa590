//! The whole cache, in any configuration, with quick checks: `cargo fuzz run -s none cache`.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| ringbin::model::skim(bytes));
