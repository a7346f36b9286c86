//! A cleaning policy of one's own for `log`, beside its own rule, which also weighs age:
//!
//!     cargo run --release -p shingle-replay --example own_cleaning

use std::sync::Arc;

use shingle_replay::lab::{CleaningPolicy, ClosedSegment, Contender, Experiment, Policies};
use shingle_replay::output::text::figure;
use shingle_replay::progress::Silent;
use shingle_replay::rig::{Design, Tuning};
use shingle_replay::workload::{Kind, Workload};

/// Always the emptiest segment.
struct Greedy;

impl CleaningPolicy for Greedy {
    fn score(&self, segment: &ClosedSegment) -> f64 {
        1.0 - segment.live_blocks as f64 / segment.blocks as f64
    }
}

fn main() -> shingle_replay::Result {
    let workload = Workload {
        kind: Some(Kind::Zipf),
        size: Some(256 << 20),
        ..Workload::default()
    };
    let trace = workload.generate()?;
    let usual = Design::new("log".parse()?, 5, Tuning::default(), trace.summary(), 1)?;
    let mut policies = Policies::default();
    policies.cleaning = Some(Arc::new(Greedy));
    let own = Contender::with_policies("greedy", usual.clone(), policies);

    let mut experiment = Experiment::default();
    (experiment.settings.verify, experiment.settings.flush_every) = (true, Some(100));
    for result in experiment.compare(&trace, &[usual.into(), own], &Silent)? {
        println!(
            "{:12} {:>6}",
            result.scheme,
            figure(result.write_amplification)
        );
    }
    Ok(())
}
