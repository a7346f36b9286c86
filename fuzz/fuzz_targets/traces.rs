//! Any file, packed or not, is either refused or gives requests within the stated limits.
#![no_main]

use shingle_replay::trace::{BLOCK, ReadOptions, Trace, TraceError};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Ok(trace) = Trace::read(bytes, "fuzz", &ReadOptions::default()) {
        let blocks = trace.summary().span_bytes.div_ceil(BLOCK);
        let visited = trace.each(|request| {
            assert!(request.blocks.is_empty() || request.blocks.end <= blocks);
            Ok::<(), TraceError>(())
        });
        visited.expect("a trace that was accepted can be run");
    }
});
