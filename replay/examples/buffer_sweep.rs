//! How write amplification falls as the buffer grows, on a trace or on a synthetic load:
//!
//!     cargo run --release -p shingle-replay --example buffer_sweep [TRACE]

use std::process::ExitCode;

use shingle_replay::Result;
use shingle_replay::output::text::figure;
use shingle_replay::progress::Silent;
use shingle_replay::results::Settings;
use shingle_replay::rig::{Amount, Design, Tuning};
use shingle_replay::run::compare;
use shingle_replay::trace::{ReadOptions, Trace};
use shingle_replay::workload::{Kind, Workload};

const DISKS: usize = 5;

fn load() -> Result<Trace> {
    if let Some(path) = std::env::args_os().nth(1) {
        return Ok(Trace::open(
            path.as_ref(),
            &ReadOptions::default(),
            &Silent,
        )?);
    }
    let workload = Workload {
        kind: Some(Kind::Zipf),
        size: Some(4 << 30),
        requests: Some(200_000),
        ..Workload::default()
    };
    workload.generate()
}

fn sweep() -> Result {
    let trace = load()?;
    println!("Write amplification of {}", trace.summary().name);
    for mebibytes in [15, 30, 60] {
        let mut tuning = Tuning::default();
        tuning.buffer = Some(Amount::Bytes(mebibytes << 20));
        let mut runs = Vec::new();
        for scheme in ["smr-raid5", "ft-raid"] {
            let design = Design::new(scheme.parse()?, DISKS, tuning.clone(), trace.summary(), 1)?;
            runs.push((design, Settings::default()));
        }
        for result in compare("Replaying", &trace, &runs, &Silent)? {
            let amplification = figure(result.write_amplification);
            println!("{mebibytes:3} MiB  {:10} {amplification:>8}", result.scheme);
        }
    }
    Ok(())
}

fn main() -> ExitCode {
    if let Err(error) = sweep() {
        eprintln!("{error}");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}
