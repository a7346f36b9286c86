//! Trace reading, generated loads, the model of time, and fair comparisons.

mod cleaning;
mod fairness;
mod formats;
mod lab;
mod misreads;
mod model;
mod papers;
mod traces;
mod workloads;

use std::path::PathBuf;

use shingle_replay::trace::{ReadOptions, Request, Trace, TraceError};

/// A file of `tests/traces`. The values are invented, but for those in `capture`.
fn fixture(name: &str) -> PathBuf {
    [env!("CARGO_MANIFEST_DIR"), "tests/traces", name]
        .iter()
        .collect()
}

fn text_of(name: &str) -> String {
    std::fs::read_to_string(fixture(name)).unwrap()
}

fn read_with(bytes: impl AsRef<[u8]>, options: &ReadOptions) -> Result<Trace, TraceError> {
    Trace::read(bytes.as_ref(), "t", options)
}

/// Requests, writes and bytes written.
fn counts(trace: &Trace) -> (u64, u64, u64) {
    let summary = trace.summary();
    (summary.requests, summary.writes, summary.bytes_written)
}

fn requests(trace: &Trace) -> Vec<Request> {
    let mut all = Vec::new();
    let collect = |request| {
        all.push(request);
        Ok::<_, TraceError>(())
    };
    trace.each(collect).unwrap();
    all
}
