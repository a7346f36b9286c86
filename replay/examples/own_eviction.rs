//! An eviction policy of one's own for the conventional buffer, beside MOST:
//!
//!     cargo run --release -p shingle-replay --example own_eviction

use std::sync::Arc;

use shingle_replay::lab::{BufferedBand, Contender, EvictionPolicy, Experiment, Policies};
use shingle_replay::output::text::figure;
use shingle_replay::progress::Silent;
use shingle_replay::rig::{Amount, Design, Tuning};
use shingle_replay::workload::{Kind, Workload};

/// MOST, but a band that is still being written to gets time to gather more.
struct Settled;

impl EvictionPolicy for Settled {
    fn score(&self, band: &BufferedBand) -> f64 {
        band.blocks as f64 * (band.age as f64).ln_1p()
    }
}

fn main() -> shingle_replay::Result {
    let workload = Workload {
        kind: Some(Kind::Zipf),
        size: Some(256 << 20),
        requests: Some(20_000),
        ..Workload::default()
    };
    let trace = workload.generate()?;
    let mut tuning = Tuning::default();
    tuning.buffer = Some(Amount::Bytes(1 << 20));
    let most = Design::new("ft-c-m".parse()?, 5, tuning, trace.summary(), 1)?;
    let mut policies = Policies::default();
    policies.eviction = Some(Arc::new(Settled));
    let settled = Contender::with_policies("settled", most.clone(), policies);

    let mut experiment = Experiment::default();
    experiment.settings.verify = true;
    for result in experiment.compare(&trace, &[most.into(), settled], &Silent)? {
        let amplification = figure(result.write_amplification);
        println!(
            "{:8} {amplification:>6} in {} GCs",
            result.scheme, result.gc_count
        );
    }
    Ok(())
}
