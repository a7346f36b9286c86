//! Trace reading and generated loads.

mod model;
mod traces;
mod workloads;

use shingle_replay::trace::{Request, Trace, TraceError};

fn requests(trace: &Trace) -> Vec<Request> {
    let mut all = Vec::new();
    let collect = |request| {
        all.push(request);
        Ok::<_, TraceError>(())
    };
    trace.each(collect).unwrap();
    all
}
