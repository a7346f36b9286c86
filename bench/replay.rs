//! How many trace blocks a second one core replays.
//!
//! The load is the FT-RAID paper's experiment on a synthetic `rsrch_0`, a fifth of its length.

use std::time::Instant;

use shingle_replay::progress::Silent;
use shingle_replay::results::Settings;
use shingle_replay::rig::{Design, Tuning};
use shingle_replay::run::emulate;
use shingle_replay::trace::BLOCK;
use shingle_replay::workload::{Kind, Workload};

/// Blocks a second for `ft-raid`, at which the paper's smallest experiment takes a minute.
const TARGET: f64 = 500_000.0;

fn main() -> shingle_replay::Result {
    let workload = Workload {
        kind: Some(Kind::Msr),
        requests: Some(300_000),
        ..Workload::default()
    };
    let trace = workload.generate()?;
    let settings = Settings {
        copies: 10,
        ..Settings::default()
    };
    println!("{}, {} copies", trace.summary().name, settings.copies);
    for name in ["ft-raid", "raid5", "log1"] {
        let scheme = name.parse()?;
        let design = Design::new(
            scheme,
            5,
            Tuning::default(),
            trace.summary(),
            settings.copies,
        )?;
        let start = Instant::now();
        let result = emulate(&design, &trace, &settings, &Silent)?;
        let blocks = (result.user_bytes_read + result.user_bytes_written) / BLOCK;
        let rate = blocks as f64 / start.elapsed().as_secs_f64();
        println!(
            "{name:8} {blocks} blocks, {rate:.0} a second, {:.2} of the target",
            rate / TARGET
        );
    }
    Ok(())
}
