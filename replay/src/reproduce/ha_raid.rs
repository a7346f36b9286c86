//! HA-RAID: Zhang, Liang, Xu and Li, section 5.

use super::loads::Loads;
use super::{Claim, Paper, Section, between, change, design, extremes, ratio, row};
use crate::Result;
use crate::output::text::{figure, percent};
use crate::progress::Monitor;
use crate::results::{Measurement, Settings};
use crate::rig::Tuning;
use crate::run::compare;

/// Each trace's hot threshold and decay interval.
const TUNING: [(&str, u32, u64); 4] = [
    ("hm_0", 68, 100_000),
    ("src2_0", 58, 50_000),
    ("usr_0", 110, 80_000),
    ("stg_0", 16, 80_000),
];
const DISKS: usize = 8;
const QUEUE_DEPTH: u16 = 32;
/// The baseline, then HA-RAID with each number of parities.
const ARRAYS: [(&str, usize); 4] = [("raid0", 0), ("ha-raid", 0), ("ha-raid", 1), ("ha-raid", 2)];

const BALANCE: &str = "The map's journal lies on the first disks and is committed in bursts, as \
    `bench/run variants` shows. With parity, a guess is that the disk which holds it for the \
    blocks being read also gets less than its share.";
const RESPONSE: &str = "A guess: raid0 with 4 KiB chunks has no disk hot enough to gain from \
    relief, while HA-RAID also reads its map and its writes take turns.";

pub fn run(loads: &Loads, monitor: &dyn Monitor) -> Result<Section> {
    let selection = loads.select(&TUNING.map(|(volume, ..)| volume), 1);
    let settings = Settings {
        queue_depth: QUEUE_DEPTH,
        ..Settings::default()
    };
    let header = [
        "mean ms (a disk's share)",
        "raid0",
        "no parity",
        "1 parity",
        "2 parities",
    ];
    let mut details = vec![row(header)];
    let mut all = Vec::new();
    for load in &selection.loads {
        let trace = load.trace(monitor)?;
        let published = TUNING.iter().find(|(volume, ..)| *volume == load.volume);
        let array = |&(scheme, parity)| {
            let mut tuning = Tuning::default();
            tuning.options.parity = Some(parity);
            // The paper's drives are many times its volumes, and it never cleans.
            tuning.options.spare = Some(0.9);
            tuning.options.hot_threshold = published.map(|&(_, threshold, _)| threshold);
            tuning.options.decay_interval = published.map(|&(.., interval)| interval);
            let mut design = design(scheme, DISKS, tuning, &trace, 1)?;
            design.ssd = true;
            Ok((design, settings.clone()))
        };
        let arrays = ARRAYS.iter().map(array).collect::<Result<Vec<_>>>()?;
        let results = compare(
            &format!("HA-RAID, {}", load.label()),
            &trace,
            &arrays,
            monitor,
        )?;
        let cell = |m: &Measurement| {
            let (least, most) = extremes(disk_shares(m).map(|share| share * 100.0));
            format!("{} ({least:.0}-{most:.0}%)", figure(m.latency_ms.mean))
        };
        details.push(row([load.label()]
            .into_iter()
            .chain(results.iter().map(cell))));
        all.push(results);
    }
    Ok(Section {
        paper: Paper::HaRaid,
        title: "HA-RAID",
        method: format!(
            "{} Eight SSDs, a full volume with 90% spare, 4 KiB chunks, the paper's threshold and interval for each \
             load, {QUEUE_DEPTH} requests in flight. A disk's share is of the bytes read and written \
             in each fiftieth of a run. Times are modelled. The paper measures only the array without \
             parity.",
            selection.origin
        ),
        synthetic: selection.synthetic,
        claims: claims(&all),
        details,
    })
}

/// Every disk's share in every window.
fn disk_shares(measurement: &Measurement) -> impl Iterator<Item = f64> {
    let windows = measurement.timeline.iter();
    windows.flat_map(|window| window.disk_shares.iter().copied())
}

/// `all` holds a run on each of [`ARRAYS`] for each load.
fn claims(all: &[Vec<Measurement>]) -> Vec<Claim> {
    let shares = |index: usize| extremes(all.iter().flat_map(|runs| disk_shares(&runs[index])));
    let baseline = between(shares(0), percent);
    let mut claims = vec![Claim::new(
        "a disk's share over time, raid0",
        "uneven",
        baseline,
    )];
    for (index, (_, parity)) in ARRAYS.iter().enumerate().skip(1) {
        let shares = shares(index);
        let response =
            |runs: &Vec<Measurement>| ratio(runs[index].latency_ms.mean, runs[0].latency_ms.mean);
        let response = extremes(all.iter().map(response));
        let share = format!("a disk's share over time, parity {parity}");
        let time = format!("mean response against raid0, parity {parity} (modelled)");
        claims.extend([
            Claim::new(share, "10% to 15%", between(shares, percent))
                .judged(shares.0 >= 0.10 && shares.1 <= 0.15, BALANCE),
            Claim::new(time, "-41.1% to -12.0%", between(response, change))
                .judged(response.1 <= 0.88, RESPONSE),
        ]);
    }
    claims
}
