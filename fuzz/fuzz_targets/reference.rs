//! The inputs of `cache`, with every call held to the reference. Slow, so give it that corpus.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| ringbin::model::trial(bytes));
