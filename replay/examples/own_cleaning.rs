//! A cleaning policy of one's own for `log`, beside its rule of the emptiest segment:
//!
//!     cargo run --release -p shingle-replay --example own_cleaning

use std::sync::Arc;

use shingle_replay::lab::{CleaningPolicy, ClosedSegment, Contender, Experiment, Policies};
use shingle_replay::output::text::figure;
use shingle_replay::progress::Silent;
use shingle_replay::rig::{Design, Tuning};
use shingle_replay::workload::{Kind, Workload};

/// The room that cleaning gains, times how long that is likely to stay free, over what it moves.
struct CostBenefit;

impl CleaningPolicy for CostBenefit {
    fn score(&self, segment: &ClosedSegment) -> f64 {
        let live = segment.live_blocks as f64 / segment.blocks as f64;
        (1.0 - live) * segment.age as f64 / (1.0 + live)
    }
}

fn main() -> shingle_replay::Result {
    let workload = Workload {
        kind: Some(Kind::Zipf),
        size: Some(256 << 20),
        ..Workload::default()
    };
    let trace = workload.generate()?;
    let greedy = Design::new("log".parse()?, 5, Tuning::default(), trace.summary(), 1)?;
    let mut policies = Policies::default();
    policies.cleaning = Some(Arc::new(CostBenefit));
    let own = Contender::with_policies("cost-benefit", greedy.clone(), policies);

    let mut experiment = Experiment::default();
    (experiment.settings.verify, experiment.settings.flush_every) = (true, Some(100));
    for result in experiment.compare(&trace, &[greedy.into(), own], &Silent)? {
        println!(
            "{:12} {:>6}",
            result.scheme,
            figure(result.write_amplification)
        );
    }
    Ok(())
}
