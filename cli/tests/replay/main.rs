//! Trace reading, generated loads and `shingle replay`.

mod command;
mod counts;
#[path = "../../../replay/tests/main/traces.rs"]
mod traces;
#[path = "../../../replay/tests/main/workloads.rs"]
mod workloads;

use shingle::replay::trace::{Request, Trace, TraceError};

fn requests(trace: &Trace) -> Vec<Request> {
    let mut all = Vec::new();
    let collect = |request| {
        all.push(request);
        Ok::<_, TraceError>(())
    };
    trace.each(collect).unwrap();
    all
}
