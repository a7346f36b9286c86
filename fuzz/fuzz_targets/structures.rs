//! No bytes make the decoder of a structure of a log panic. `STRUCTURE=root` picks one; otherwise all
//! get each input.
#![no_main]

use std::sync::LazyLock;

static ONLY: LazyLock<Option<String>> = LazyLock::new(|| std::env::var("STRUCTURE").ok());

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    for (name, decode) in shingle_driver::DECODERS {
        if ONLY.as_ref().is_none_or(|only| only == name) {
            decode(bytes);
        }
    }
});
