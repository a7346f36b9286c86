//! HA-RAID: Zhang, Liang, Xu and Li, section 5.

use std::ops::RangeInclusive;

use super::loads::{Load, Loads};
use super::{Claim, Paper, Section, between, change, design, extremes, ratio, row, times};
use crate::Result;
use crate::lab::{Contender, Experiment};
use crate::output::Figure;
use crate::output::text::{figure, percent};
use crate::progress::Monitor;
use crate::results::{Settings, shares};
use crate::rig::Tuning;
use crate::run::Detailed;

/// Each trace's hot threshold and decay interval, in the order of figures 8 to 11.
const TUNING: [(&str, u32, u64); 4] = [
    ("hm_0", 68, 100_000),
    ("src2_0", 58, 50_000),
    ("usr_0", 110, 80_000),
    ("stg_0", 16, 80_000),
];
const DISKS: usize = 8;
const USUAL_REQUESTS: u64 = 500_000;
/// The paper does not say how many requests were in flight.
const DEPTHS: [u16; 2] = [1, 32];
/// The baseline, HA-RAID, and HA-RAID with no block ever hot and a window that never moves.
const ARRAYS: [&str; 3] = ["raid0", "ha-raid", "ha-raid, mechanism off"];
const RAID0: usize = 0;
const OURS: usize = 1;
const OFF: usize = 2;
const DIRECTIONS: [&str; 2] = ["reads", "writes"];

/// The paper says that the shares lie mostly in this range, which is taken to mean nine in ten.
const EVEN: RangeInclusive<f64> = 0.10..=0.15;
const MOSTLY: f64 = 0.9;

const BALANCE: &str = "The window goes round in 8,000 requests, and a fiftieth of a short run is \
    less than that. Leave out --requests.";
/// For each of [`DEPTHS`].
const RESPONSE: [&str; 2] = [
    "With one request in flight no disk has a queue, so there is nothing to relieve. The time is \
     the same with the mechanism off.",
    "The cause is our engine, which serves one write at a time until the disk has answered. It \
     gains little from a queue, and is as slow with the mechanism off. A write cache, which answers \
     at once, closes most of the gap, as `bench/run variants` shows.",
];
const UNEVEN: &str = "The paper's gain comes from a busy disk in RAID 0. Whether there is one depends \
    on the load, so this cannot be tested without the traces.";
const ABSORBED: &str = "Some writes never reached a disk.";

/// One load at each of [`DEPTHS`] on each of [`ARRAYS`].
struct Runs {
    label: String,
    number: usize,
    by_depth: Vec<Vec<Detailed>>,
}

fn measure(load: &Load, monitor: &dyn Monitor) -> Result<Runs> {
    let trace = load.trace(monitor)?;
    let number = TUNING
        .iter()
        .position(|(volume, ..)| *volume == load.volume)
        .unwrap_or(0);
    let contender = |array: usize| {
        let mut tuning = Tuning::default();
        let (options, (_, threshold, interval)) = (&mut tuning.options, TUNING[number]);
        options.parity = Some(0);
        // The paper's drives are many times its volumes, and it never cleans.
        options.spare = Some(0.9);
        (options.hot_threshold, options.decay_interval) = (Some(threshold), Some(interval));
        if array == OFF {
            // The threshold adapts after this interval, which a load as long as a trace outlasts.
            (options.hot_threshold, options.decay_interval) = (Some(u32::MAX), Some(1 << 21));
            options.window_period = Some(u64::MAX);
        }
        let mut design = design(ARRAYS[array.min(OURS)], DISKS, tuning, &trace, 1)?;
        design.ssd = true;
        Ok(Contender::from(design))
    };
    let contenders = (0..ARRAYS.len())
        .map(contender)
        .collect::<Result<Vec<_>>>()?;
    let at_depth = |queue_depth| {
        let settings = Settings {
            queue_depth,
            ..Settings::default()
        };
        let task = format!("HA-RAID, {}, depth {queue_depth}", load.label());
        Experiment::new(settings, Paper::HaRaid.hardware()?).run(
            &task,
            &trace,
            &contenders,
            monitor,
        )
    };
    Ok(Runs {
        label: load.label(),
        number,
        by_depth: DEPTHS.into_iter().map(at_depth).collect::<Result<_>>()?,
    })
}

pub fn run(loads: &Loads, monitor: &dyn Monitor) -> Result<Section> {
    let selection = loads.select(&TUNING.map(|(volume, ..)| volume), Some(USUAL_REQUESTS));
    let each = selection.loads.iter().map(|load| measure(load, monitor));
    let all = each.collect::<Result<Vec<_>>>()?;
    let mut details = vec![row([
        &["mean ms of a read / of a write", "depth"],
        &ARRAYS[..],
    ]
    .concat())];
    for runs in &all {
        for (depth, runs_at_depth) in DEPTHS.iter().zip(&runs.by_depth) {
            let cells = runs_at_depth
                .iter()
                .map(|run| run.mean_ms.map(figure).join(" / "));
            details.push(row([runs.label.clone(), depth.to_string()]
                .into_iter()
                .chain(cells)));
        }
    }
    Ok(Section {
        paper: Paper::HaRaid,
        title: "HA-RAID",
        method: format!(
            "{} Eight of the paper's SSDs, no parity, a full volume with 90% spare, 4 KiB chunks, and the \
             paper's threshold and interval for each load. It does not give its queue depth, so there \
             are two. A disk's share is of the bytes in each fiftieth of a run. With the mechanism \
             off, no block is hot and the window stands still. Times are modelled.",
            selection.origin
        ),
        synthetic: selection.synthetic,
        claims: claims(&all),
        details,
        figures: figures(&all),
        tabulated: &[],
    })
}

/// For each window, each disk's share of the reads (0) or of the writes (1), if it had any.
fn disk_shares(run: &Detailed, direction: usize) -> impl Iterator<Item = Option<Vec<f64>>> {
    run.moved.iter().map(move |disks| {
        let bytes: Vec<_> = disks.iter().map(|moved| moved[direction]).collect();
        bytes.iter().any(|&bytes| bytes > 0).then(|| shares(&bytes))
    })
}

fn response(runs: &[Detailed], array: usize, other: usize) -> f64 {
    ratio(
        runs[array].measurement.latency_ms.mean,
        runs[other].measurement.latency_ms.mean,
    )
}

fn claims(all: &[Runs]) -> Vec<Claim> {
    let mut claims = Vec::new();
    for (place, depth) in DEPTHS.iter().enumerate() {
        let each = |value: &dyn Fn(&[Detailed]) -> f64| {
            extremes(all.iter().map(|runs| value(&runs.by_depth[place])))
        };
        let ours = each(&|runs| response(runs, OURS, RAID0));
        let measure = format!("figure 7: mean response against raid0, depth {depth}");
        claims.push(
            Claim::new(measure, "-41.1% to -12.0%", between(ours, change))
                .judged(ours.1 <= 0.88, RESPONSE[place]),
        );
        for (direction, name) in DIRECTIONS.iter().enumerate() {
            let part = each(&|runs| {
                ratio(
                    runs[OURS].mean_ms[direction],
                    runs[RAID0].mean_ms[direction],
                )
            });
            claims.push(Claim::new(
                format!("the same for {name} alone"),
                "-",
                between(part, change),
            ));
        }
        let off = each(&|runs| response(runs, OFF, RAID0));
        claims.push(Claim::new(
            "the same with the mechanism off",
            "-",
            between(off, change),
        ));
    }
    let gain = |array: usize| {
        let seconds = |runs: &Runs, place: usize| runs.by_depth[place][array].measurement.seconds();
        between(
            extremes(
                all.iter()
                    .map(|runs| ratio(seconds(runs, 0), seconds(runs, 1))),
            ),
            times,
        )
    };
    let gains = format!("{} (raid0: {})", gain(OURS), gain(RAID0));
    claims.push(Claim::new(
        "requests a second at depth 32 against depth 1",
        "-",
        gains,
    ));
    for (direction, name) in DIRECTIONS.iter().enumerate() {
        let spread = |array: usize| {
            let windows = all
                .iter()
                .flat_map(|runs| disk_shares(&runs.by_depth[0][array], direction));
            let shares: Vec<f64> = windows.flatten().flatten().collect();
            let even = shares.iter().filter(|share| EVEN.contains(share)).count();
            let even = ratio(even as f64, shares.len() as f64);
            (
                even,
                format!(
                    "{} of them; all {}",
                    percent(even),
                    between(extremes(shares), percent)
                ),
            )
        };
        let ((even, ours), measure) = (
            spread(OURS),
            format!("figures 8 to 11: disks' shares of the {name}"),
        );
        claims.extend([
            Claim::new(measure, "mostly 10% to 15%", ours).judged(even >= MOSTLY, BALANCE),
            Claim::new("the same with the mechanism off", "-", spread(OFF).1),
            Claim::new("the same for raid0", "uneven", spread(RAID0).1).noted(UNEVEN),
        ]);
    }
    let absorbed: u64 = all
        .iter()
        .map(|runs| runs.by_depth[0][OURS].measurement.absorbed_bytes)
        .sum();
    claims.push(
        Claim::new("bytes absorbed in memory", "none", absorbed.to_string())
            .judged(absorbed == 0, ABSORBED),
    );
    claims
}

fn figures(all: &[Runs]) -> Vec<Figure> {
    let labels = all
        .iter()
        .map(|runs| runs.label.as_str())
        .chain(["published, least", "published, most"]);
    let mut time = Figure::bars(
        "figure-7",
        "HA-RAID, figure 7: mean response (modelled)",
        "against raid0",
        ("load", labels),
    );
    for (place, depth) in DEPTHS.iter().enumerate() {
        for (array, name) in [(OURS, "ha-raid"), (OFF, "mechanism off")] {
            let ours = all
                .iter()
                .map(|runs| response(&runs.by_depth[place], array, RAID0));
            time = time.with(&format!("{name}, depth {depth}"), ours);
        }
    }
    let published = all.iter().map(|_| None).chain([Some(0.5894), Some(0.8799)]);
    let mut figures = vec![time.with("published", published)];
    for runs in all {
        for (panel, array, direction) in [
            ('a', RAID0, 1),
            ('b', RAID0, 0),
            ('c', OURS, 1),
            ('d', OURS, 0),
        ] {
            let windows: Vec<_> = disk_shares(&runs.by_depth[0][array], direction).collect();
            let name = format!("{}{panel}", 8 + runs.number);
            let title = format!("HA-RAID, figure {name}: {}, {}", ARRAYS[array], runs.label);
            let unit = format!("% of the {}", DIRECTIONS[direction]);
            let done = (1..=windows.len()).map(|window| (100 * window / windows.len()).to_string());
            let lines = Figure::bars(
                &format!("figure-{name}"),
                &title,
                &unit,
                ("% of the requests", done),
            )
            .into_lines();
            figures.push((0..DISKS).fold(lines, |lines, disk| {
                let shares = windows
                    .iter()
                    .map(|shares| Some(100.0 * shares.as_ref()?[disk]));
                lines.with(&format!("disk {disk}"), shares)
            }));
        }
    }
    figures
}
