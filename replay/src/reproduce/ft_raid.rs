//! FT-RAID: Wu, Chai, Zhang and Wang, Journal of Software 33(12), 2022, section 5.

use super::loads::Loads;
use super::{Claim, Paper, Section, between, design, extremes, ratio, row, times};
use crate::Result;
use crate::fair::equalise_buffers;
use crate::output::text::{figure, percent};
use crate::progress::Monitor;
use crate::results::{Measurement, Settings};
use crate::rig::Tuning;
use crate::run::compare;

const VOLUMES: [&str; 10] = [
    "hm_0", "mds_0", "prn_0", "rsrch_0", "src1_2", "stg_0", "ts_0", "usr_0", "wdev_0", "web_0",
];
const COPIES: u64 = 10;
const DISKS: usize = 5;
/// The paper's baselines on shingled drives, with how far below each it finds FT-RAID.
const BASELINES: [(&str, f64); 3] = [("smr-raid5", 0.804), ("ft-c-f", 0.638), ("ft-c-m", 0.261)];

const AMPLIFICATION: &str = "Only a third as much of an FT-buffer as of a conventional one \
    is updated in place, so MOST wins where the hot blocks fit its buffer and not the free \
    tracks. A short load also leaves the FT-buffer few bands to sort blocks into.";
const TIME: &str = "Each GC holds up the one request in flight, and the model has no page \
    cache or write cache to hide it, as the paper's machine had.";
const COLLECTIONS: &str = "The load fills the FT-buffer as often as a conventional one.";

/// One load on every scheme.
struct Runs {
    baselines: Vec<Measurement>,
    ft_raid: Measurement,
    raid5: Measurement,
}

fn amplification(measurement: &Measurement) -> f64 {
    measurement.write_amplification.unwrap_or(0.0)
}

pub fn run(loads: &Loads, monitor: &dyn Monitor) -> Result<Section> {
    let selection = loads.select(&VOLUMES, COPIES);
    let schemes = BASELINES.map(|(scheme, _)| scheme).into_iter();
    let schemes: Vec<_> = schemes.chain(["ft-raid", "raid5"]).collect();
    let settings = Settings {
        copies: COPIES,
        ..Settings::default()
    };
    let mut details = vec![row(
        [&["write amplification (GC count)"], &schemes[..]].concat()
    )];
    let mut all = Vec::new();
    for load in &selection.loads {
        let trace = load.trace(monitor)?;
        let array = |scheme: &&str| design(scheme, DISKS, Tuning::default(), &trace, COPIES);
        let mut designs = schemes.iter().map(array).collect::<Result<Vec<_>>>()?;
        equalise_buffers(&mut designs, &Tuning::default());
        let arrays: Vec<_> = designs
            .into_iter()
            .map(|design| (design, settings.clone()))
            .collect();
        let mut results = compare(
            &format!("FT-RAID, {}", load.label()),
            &trace,
            &arrays,
            monitor,
        )?;
        let cell = |m: &Measurement| format!("{} ({})", figure(m.write_amplification), m.gc_count);
        details.push(row([load.label()]
            .into_iter()
            .chain(results.iter().map(cell))));
        all.push(Runs {
            raid5: results.pop().unwrap_or_default(),
            ft_raid: results.pop().unwrap_or_default(),
            baselines: results,
        });
    }
    Ok(Section {
        paper: Paper::FtRaid,
        title: "FT-RAID",
        method: format!(
            "{} Five disks, a full volume, {COPIES} copies, a buffer of 1% of the blocks touched, \
             rounded for all schemes to the FT-buffer's whole bands, and one request at a time. Times are modelled. Metadata counts as written.",
            selection.origin
        ),
        synthetic: selection.synthetic,
        claims: claims(&all),
        details,
    })
}

fn claims(all: &[Runs]) -> Vec<Claim> {
    let count = all.len();
    let mean = |value: &dyn Fn(&Runs) -> f64| all.iter().map(value).sum::<f64>() / count as f64;
    let mut claims = Vec::new();
    for (index, (scheme, published)) in BASELINES.into_iter().enumerate() {
        let cut = mean(&|runs| {
            1.0 - ratio(
                amplification(&runs.ft_raid),
                amplification(&runs.baselines[index]),
            )
        });
        let measure = format!("mean cut in write amplification from {scheme}");
        let claim = Claim::new(measure, percent(published), percent(cut));
        claims.push(claim.judged(cut >= published, AMPLIFICATION));
    }
    let wins = |value: fn(&Measurement) -> f64| {
        let best = |runs: &&Runs| {
            runs.baselines
                .iter()
                .all(|b| value(&runs.ft_raid) < value(b))
        };
        all.iter().filter(best).count()
    };
    let (lowest, fewest) = (wins(amplification), wins(|m| m.gc_count as f64));
    let slowdown = |pick: fn(&Runs) -> &Measurement| {
        extremes(
            all.iter()
                .map(|runs| ratio(pick(runs).seconds(), runs.raid5.seconds())),
        )
    };
    let (ft_time, smr_time) = (slowdown(|r| &r.ft_raid), slowdown(|r| &r.baselines[0]));
    let raid5 = figure(mean(&|runs| amplification(&runs.raid5)));
    claims.extend([
        Claim::new(
            "loads with the least amplification",
            "8 of 10",
            format!("{lowest} of {count}"),
        )
        .judged(lowest * 10 >= count * 8, AMPLIFICATION),
        Claim::new(
            "loads with the fewest GCs",
            "10 of 10",
            format!("{fewest} of {count}"),
        )
        .judged(fewest == count, COLLECTIONS),
        Claim::new(
            "I/O time against raid5 (modelled)",
            "0.93× to 1.22×",
            between(ft_time, times),
        )
        .judged(ft_time.1 <= 1.22, TIME),
        Claim::new(
            "the same for smr-raid5",
            "1.79× to 10.42×",
            between(smr_time, times),
        ),
        Claim::new("write amplification of raid5", "taken as 2", raid5),
    ]);
    claims
}
