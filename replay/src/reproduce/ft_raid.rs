//! FT-RAID: Wu, Chai, Zhang and Wang, Journal of Software 33(12), 2022, section 5.

use super::loads::{Length, Load, Loads, Selection};
use super::{Claim, Paper, Section, between, design, extremes, ratio, row, shrunk, times};
use crate::fair::equalise_buffers;
use crate::lab::{Contender, Experiment};
use crate::output::Figure;
use crate::output::text::{figure, percent};
use crate::progress::Monitor;
use crate::results::{Measurement, Settings};
use crate::rig::{Amount, Tuning};
use crate::workload::Excerpt;
use crate::{Choice, Result};

const VOLUMES: [&str; 10] = [
    "hm_0", "mds_0", "prn_0", "rsrch_0", "src1_2", "stg_0", "ts_0", "usr_0", "wdev_0", "web_0",
];
/// The loads of figure 8.
const TIMED: [&str; 3] = ["rsrch_0", "usr_0", "web_0"];
const COPIES: u64 = 10;
const DISKS: usize = 5;
const HOST_MEMORY: u64 = 8 << 30;
const SCHEMES: [&str; 6] = [
    "smr-raid5",
    "ft-c-f",
    "ft-c-m",
    "ft-raid",
    "ft-pack",
    "raid5",
];
const SMR_RAID5: usize = 0;
const FIFO: usize = 1;
const MOST: usize = 2;
const FT_RAID: usize = 3;
const FT_PACK: usize = 4;
const RAID5: usize = 5;
/// How far below each of the first schemes the paper finds FT-RAID's write amplification.
const CUTS: [f64; 3] = [0.804, 0.638, 0.261];

/// The FT-buffer's bands on each disk in the paper's smallest experiment.
const LEAST_BANDS: u64 = 12;
/// The conventional buffer that takes the area of those bands.
const LEAST_BUFFER: u64 = LEAST_BANDS * (3 << 20);
/// A part of a load is at least this many requests, copies included, if it is to be judged.
const LEAST_REQUESTS: u64 = 1_500_000;

const SHORT: &str = "No verdict: a load was too short, or left the FT-buffer under 12 bands, the \
    least that the paper had. Leave out --requests, or use longer traces.";
const COLLECTING: &str = "The cause is Shingled-GC, which rewrites many bands for a few blocks each: \
    ft-pack has the same buffer and only collects differently. Whether the real traces spare it that \
    cannot be tested without them.";
const TIME: &str = "The cause is Shingled-GC: with ft-pack's way of collecting, the same buffer is \
    as fast as ft-c-m. What ft-pack still lacks to raid5 follows the loads' \
    locality, which cannot be tested without the traces.";
const CIRCULAR: &str = "The cause is our reading of FIFO as a circular log, which rewrites more bands. \
    Updating in place closes most of the gap, as `bench/run variants` shows.";
const COLLECTIONS: &str = "One Shingled-GC rewrites many bands, and a conventional buffer's GC \
    one, so the count of GCs says little about the work.";

/// One load on each of [`SCHEMES`].
struct Runs {
    label: String,
    is_timed: bool,
    is_long_enough: bool,
    results: Vec<Measurement>,
}

impl Runs {
    /// The FT-buffer's bands on each disk.
    fn bands(&self) -> u64 {
        let space = &self.results[FT_RAID].space;
        let on_each = space.buffer_bytes / DISKS as u64;
        space.zone_bytes.map_or(0, |band| on_each / band)
    }

    fn against(&self, scheme: usize, other: usize, value: Value) -> f64 {
        ratio(value(&self.results[scheme]), value(&self.results[other]))
    }
}

type Value = fn(&Measurement) -> f64;
const AMPLIFICATION: Value = |m| m.write_amplification.unwrap_or(0.0);
const GCS: Value = |m| m.gc_count as f64;

/// Short of full length, a load has the share of its addresses that earns the smallest buffer.
fn select(loads: &Loads) -> Selection {
    let (most, timed) = match loads.length {
        Length::Full => return loads.select(&VOLUMES, None),
        Length::Usual => (LEAST_REQUESTS, u64::MAX),
        Length::Requests(requests) => (requests, requests),
    };
    let how = format!(
        "on the share of the addresses that earns an FT-buffer of {LEAST_BANDS} bands; the disks and \
         the page cache shrink with it. Where that leaves over {most} requests, so many are taken \
         from the middle{}",
        if timed > most {
            ", but the loads of figure 8 run whole"
        } else {
            ""
        }
    );
    loads.select_excerpts(&VOLUMES, &how, |volume| Excerpt {
        share: (100 * LEAST_BUFFER / COPIES) as f64 / volume.touched_bytes(),
        most_requests: if TIMED.contains(&volume.name()) {
            timed
        } else {
            most
        } / COPIES,
    })
}

fn measure(load: &Load, tuning: &Tuning, monitor: &dyn Monitor) -> Result<Runs> {
    let trace = load.trace(monitor)?;
    let array = |scheme: &&str| design(scheme, DISKS, tuning.clone(), &trace, COPIES);
    let mut designs = SCHEMES.iter().map(array).collect::<Result<Vec<_>>>()?;
    equalise_buffers(&mut designs, tuning);
    let contenders: Vec<_> = designs.into_iter().map(Contender::from).collect();
    let mut hardware = Paper::FtRaid.hardware()?;
    hardware.host_cache_bytes = HOST_MEMORY;
    let settings = Settings {
        copies: COPIES,
        ..Settings::default()
    };
    let experiment = Experiment::new(settings, shrunk(hardware, load.share()));
    let runs = experiment.run(
        &format!("FT-RAID, {}", load.label()),
        &trace,
        &contenders,
        monitor,
    )?;
    Ok(Runs {
        label: load.label(),
        is_timed: TIMED.contains(&load.volume),
        is_long_enough: load.is_whole() || trace.len() * COPIES >= LEAST_REQUESTS,
        results: runs.into_iter().map(|run| run.measurement).collect(),
    })
}

pub fn run(loads: &Loads, monitor: &dyn Monitor) -> Result<Section> {
    let (selection, mut tuning) = (select(loads), Tuning::default());
    if selection.synthetic && loads.length != Length::Full {
        tuning.buffer = Some(Amount::Bytes(LEAST_BUFFER));
    }
    let each = selection
        .loads
        .iter()
        .map(|load| measure(load, &tuning, monitor));
    let all = each.collect::<Result<Vec<_>>>()?;
    let header = [
        &["write amplification (GCs, band rewrites)"],
        &SCHEMES[..],
        &["bands"],
    ];
    let cells = |runs: &Runs| {
        let cell = |m: &Measurement| {
            format!(
                "{} ({}, {})",
                figure(m.write_amplification),
                m.gc_count,
                m.band_rewrites
            )
        };
        let cells = [runs.label.clone()]
            .into_iter()
            .chain(runs.results.iter().map(cell));
        row(cells.chain([runs.bands().to_string()]))
    };
    Ok(Section {
        paper: Paper::FtRaid,
        title: "FT-RAID",
        method: format!(
            "{} Five of the paper's disks behind a page cache of 8 GiB, a full volume, {COPIES} copies, \
             a buffer of 1% of the blocks touched, rounded for all schemes to the FT-buffer's whole \
             bands, and one request at a time. Times are modelled. Metadata counts as written.",
            selection.origin
        ),
        synthetic: selection.synthetic,
        claims: claims(&all),
        details: [row(header.concat())]
            .into_iter()
            .chain(all.iter().map(cells))
            .collect(),
        figures: figures(&all),
        tabulated: &["figure-8"],
    })
}

fn mean_cut(all: &[Runs], ours: usize, baseline: usize) -> f64 {
    let cuts = all
        .iter()
        .map(|runs| 1.0 - runs.against(ours, baseline, AMPLIFICATION));
    cuts.sum::<f64>() / all.len() as f64
}

/// The least and the greatest ratio of two schemes' times, on the loads of figure 8.
fn slowdown(all: &[Runs], scheme: usize, other: usize) -> (f64, f64) {
    let timed = all.iter().filter(|runs| runs.is_timed);
    extremes(timed.map(|runs| runs.against(scheme, other, Measurement::seconds)))
}

fn claims(all: &[Runs]) -> Vec<Claim> {
    let count = all.len();
    let judge = |claim: Claim, reached, reason| {
        if all
            .iter()
            .all(|runs| runs.is_long_enough && runs.bands() >= LEAST_BANDS)
        {
            claim.judged(reached, reason)
        } else {
            claim.noted(SHORT)
        }
    };
    let wins = |ours: usize, value: Value| {
        let best = |runs: &&Runs| {
            (runs.results[..FT_RAID].iter()).all(|b| value(&runs.results[ours]) < value(b))
        };
        all.iter().filter(best).count()
    };
    let of_all = |wins| format!("{wins} of {count}");
    let ft_pack = |ours| Claim::new("the same for ft-pack", "-", ours);

    let mut claims = Vec::new();
    if all.iter().any(|runs| runs.is_timed) {
        let time = |measure: &str, published, scheme, other| {
            let ours = slowdown(all, scheme, other);
            (
                Claim::new(
                    format!("figure 8: I/O time of {measure}"),
                    published,
                    between(ours, times),
                ),
                ours,
            )
        };
        let (smr, (least, _)) = time(
            "smr-raid5 against raid5",
            "1.79× to 10.42×",
            SMR_RAID5,
            RAID5,
        );
        claims.push(judge(smr, least >= 1.79, TIME));
        let (ours, (_, most)) = time("ft-raid against raid5", "0.93× to 1.22×", FT_RAID, RAID5);
        claims.push(judge(ours, most <= 1.22, TIME));
        claims.push(ft_pack(between(slowdown(all, FT_PACK, RAID5), times)));
        for other in [SMR_RAID5, FIFO, MOST] {
            let (ours, (_, most)) = time(
                &format!("ft-raid against {}", SCHEMES[other]),
                "less",
                FT_RAID,
                other,
            );
            claims.push(judge(ours, most < 1.0, TIME));
        }
        let (fifo, (_, most)) = time("ft-c-f against ft-c-m", "less", FIFO, MOST);
        claims.push(judge(fifo, most < 1.0, CIRCULAR));
    }
    for (baseline, published) in CUTS.into_iter().enumerate() {
        let measure = format!("mean cut in write amplification from {}", SCHEMES[baseline]);
        let ours = mean_cut(all, FT_RAID, baseline);
        claims.extend([
            judge(
                Claim::new(measure, percent(published), percent(ours)),
                ours >= published,
                COLLECTING,
            ),
            ft_pack(percent(mean_cut(all, FT_PACK, baseline))),
        ]);
    }
    let (lowest, fewest) = (wins(FT_RAID, AMPLIFICATION), wins(FT_RAID, GCS));
    let least = Claim::new(
        "loads with the least amplification",
        "8 of 10",
        of_all(lowest),
    );
    let collections = Claim::new("loads with the fewest GCs", "10 of 10", of_all(fewest));
    let rewrites = wins(FT_RAID, |m| m.band_rewrites as f64);
    let raid5 = all
        .iter()
        .map(|runs| AMPLIFICATION(&runs.results[RAID5]))
        .sum::<f64>();
    claims.extend([
        judge(least, lowest * 10 >= count * 8, COLLECTING),
        ft_pack(of_all(wins(FT_PACK, AMPLIFICATION))),
        judge(collections, fewest == count, COLLECTIONS),
        Claim::new("loads with the fewest band rewrites", "-", of_all(rewrites)).noted(COLLECTIONS),
        Claim::new(
            "write amplification of raid5",
            "taken as 2",
            figure(raid5 / count as f64),
        ),
    ]);
    claims
}

fn figures(all: &[Runs]) -> Vec<Figure> {
    let by_load = |name,
                   title,
                   unit,
                   loads: &[&Runs],
                   schemes: usize,
                   value: &dyn Fn(&Runs, usize) -> f64| {
        let bars = Figure::bars(
            name,
            title,
            unit,
            ("load", loads.iter().map(|runs| &runs.label)),
        );
        (0..schemes).fold(bars, |bars, scheme| {
            bars.with(
                SCHEMES[scheme],
                loads.iter().map(|runs| value(runs, scheme)),
            )
        })
    };
    let every: Vec<_> = all.iter().collect();
    let timed: Vec<_> = all.iter().filter(|runs| runs.is_timed).collect();
    let mut figures = Vec::new();
    if !timed.is_empty() {
        let unit = "I/O time against raid5 (modelled)";
        let time = |runs: &Runs, scheme| runs.against(scheme, RAID5, Measurement::seconds);
        let ends = [
            "smr-raid5, least",
            "smr-raid5, most",
            "ft-raid, least",
            "ft-raid, most",
        ];
        let ours =
            [SMR_RAID5, FT_RAID].map(|scheme| <[f64; 2]>::from(slowdown(all, scheme, RAID5)));
        figures.extend([
            by_load(
                "figure-8",
                "FT-RAID, figure 8: I/O time",
                unit,
                &timed,
                SCHEMES.len(),
                &time,
            ),
            Figure::bars(
                "figure-8-ranges",
                "FT-RAID, figure 8: beside the paper's ranges",
                unit,
                ("scheme", ends),
            )
            .with("published", [1.79, 10.42, 0.93, 1.22])
            .with("ours", ours.concat()),
        ]);
    }
    let means = |ours| [SMR_RAID5, FIFO, MOST].map(|baseline| 1.0 - mean_cut(all, ours, baseline));
    figures.extend([
        by_load(
            "figure-9",
            "FT-RAID, figure 9: write amplification",
            "bytes for each byte",
            &every,
            RAID5,
            &|runs, scheme| AMPLIFICATION(&runs.results[scheme]),
        ),
        Figure::bars(
            "figure-9-means",
            "FT-RAID, figure 9: beside the paper's means",
            "write amplification against each baseline",
            ("baseline", SCHEMES[..FT_RAID].iter().copied()),
        )
        .with("ft-raid, published", CUTS.map(|cut| 1.0 - cut))
        .with("ft-raid, ours", means(FT_RAID))
        .with("ft-pack, ours", means(FT_PACK)),
        by_load(
            "figure-10",
            "FT-RAID, figure 10: GC count",
            "collections",
            &every,
            RAID5,
            &|runs, scheme| GCS(&runs.results[scheme]),
        ),
    ]);
    figures
}

#[cfg(test)]
mod tests {
    use super::*;

    fn verdicts(loads: &[(u64, bool)]) -> usize {
        let runs = |&(bands, is_long_enough): &(u64, bool)| {
            let mut results = vec![Measurement::default(); SCHEMES.len()];
            let space = &mut results[FT_RAID].space;
            (space.zone_bytes, space.buffer_bytes) = (Some(1), bands * DISKS as u64);
            Runs {
                label: String::new(),
                is_timed: false,
                is_long_enough,
                results,
            }
        };
        let claims = claims(&loads.iter().map(runs).collect::<Vec<_>>());
        claims.iter().filter_map(|claim| claim.reached).count()
    }

    #[test]
    fn a_load_that_is_short_or_has_fewer_bands_than_the_paper_had_gets_no_verdict() {
        assert_eq!(verdicts(&[(12, true), (40, true)]), 5);
        assert_eq!(verdicts(&[(11, true), (40, true)]), 0);
        assert_eq!(verdicts(&[(12, false), (40, true)]), 0);
    }
}
