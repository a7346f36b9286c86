//! S-RAID and LS-RAID: Liu, Tan, Xue, Ma, Li and Zhang, sections 3 to 5.

mod rebuild;
mod recorder;

use self::recorder::{CHUNK, MIB, Recorder, Shape};
use super::{Claim, Paper, Section, change, ratio, row, times, write_rate};
use crate::output::Figure;
use crate::output::text::{figure, percent};
use crate::results::{Measurement, Settings};
use crate::size::format_size;
use crate::{Result, in_parallel};

/// Long enough that a stream is measured before the next group wakes.
const TURN: u64 = 8 << 30;
/// What a stream writes to each disk of a group before it is measured, and for each request size.
const SETTLING: u64 = 1 << 30;
const MEASURED: u64 = 128 * MIB;
const SCHEMES: [&str; 2] = ["s-raid5", "ls-raid5"];
const SIZES: [u64; 10] = [
    8 << 10,
    16 << 10,
    32 << 10,
    64 << 10,
    128 << 10,
    256 << 10,
    512 << 10,
    MIB,
    2 * MIB,
    4 * MIB,
];

/// What the paper gives for one size of group. Pairs are S-RAID's and LS-RAID's, and requests are
/// places in [`SIZES`].
struct Published {
    /// The best MB/s, and the requests that give them.
    rates: [(f64, usize); 2],
    /// The greatest ratio of the two rates, and the request.
    speed_up: (f64, usize),
    watts: [f64; 2],
}

const PUBLISHED: [Published; 3] = [
    Published {
        rates: [(52.7, 7), (82.3, 7)],
        speed_up: (5.86, 1),
        watts: [14.128, 13.934],
    },
    Published {
        rates: [(80.1, 7), (131.6, 7)],
        speed_up: (5.07, 2),
        watts: [18.884, 17.991],
    },
    Published {
        rates: [(123.2, 8), (196.9, 9)],
        speed_up: (3.95, 1),
        watts: [23.393, 22.522],
    },
];

const ENERGY: &str = "The share follows from the disk's power in standby, which is assumed.";
const ASLEEP: &str = "Disks outside the active group were used or left spinning.";
const WAKING: &str = "A request waited for a disk to spin up.";
const IOS: &str = "The array moved more chunks than the paper's count.";
const RATE: &str = "The paper does not say which group it measured, so both must reach its figure. \
    Later groups are slower because the parity disk reads as well as writes: the first group has \
    the same code without that read.";
const SMALL: &str = "Far above the paper's, whose LS-RAID stays under 20 MB/s at this size. Ours is \
    as fast at any size: it gathers whole stripes, and the model charges the host no time.";
const WATTS: &str = "The watts themselves follow from the disk, which is assumed.";

/// One scheme at each of [`SIZES`], in the first group and in the second.
struct Sweep {
    turns: [Vec<Measurement>; 2],
    /// The longest wait as the stream moves from one to the other, in ms.
    crossing: f64,
}

fn sweep(scheme: &str, shape: &Shape) -> Result<Sweep> {
    let (mut recorder, width) = (Recorder::new(scheme, shape)?, shape.group as u64);
    let in_turn = |recorder: &mut Recorder, turn: u64| -> Result<Vec<_>> {
        recorder.skip_to((turn * TURN + SETTLING) * width)?;
        SIZES
            .iter()
            .map(|&size| recorder.write(MEASURED * width, size, &Settings::default()))
            .collect()
    };
    let first = in_turn(&mut recorder, 0)?;
    let rest = (TURN + SETTLING / 2) * width - recorder.written;
    let crossing = recorder
        .write(rest, MIB, &Settings::default())?
        .latency_ms
        .max;
    Ok(Sweep {
        turns: [first, in_turn(&mut recorder, 1)?],
        crossing,
    })
}

pub fn run() -> Result<Section> {
    let hardware = Paper::LsRaid.hardware()?;
    let shape = |disks, group| Shape {
        hardware,
        disks,
        group,
        turn: TURN,
    };
    let sweeps = |group| in_parallel(&SCHEMES, |scheme| sweep(scheme, &shape(12, group)));
    let sweeps = (1..=PUBLISHED.len())
        .map(sweeps)
        .collect::<Result<Vec<_>>>()?;
    let mut section = Section {
        paper: Paper::LsRaid,
        title: "S-RAID and LS-RAID",
        method: "The load is synthetic, as in the paper: sequential writes, one at a time, on 64 KiB \
                 chunks. Write rates and watts are for 12 disks. Energy against raid5 is for groups of 2 \
                 under 10 MB/s with a flush every 10 MiB, once idle disks have spun down. Table 4 is at \
                 a twentieth of its size, on s-raid4 and ls-raid4, whose addresses run through the \
                 groups as the paper's do. The disk is assumed, and time and energy are modelled."
            .into(),
        synthetic: true,
        claims: Vec::new(),
        details: vec![row(["s-raid5 / ls-raid5", "published MB/s", "first group", "later groups", "published watts", "ours"])],
        figures: Vec::new(),
        tabulated: &[],
    };
    section.claims.extend(energy(&shape(5, 2), 0.74)?);
    section.claims.extend(energy(&shape(12, 2), 0.35)?);
    section.claims.extend(chunks_moved(&shape(5, 2))?);
    add_rates(&mut section, &sweeps);
    section.claims.push(disks_needed(&sweeps));
    add_power(&mut section, &sweeps);
    rebuild::add_table_4(&mut section, hardware)?;
    Ok(section)
}

/// Figures 8 to 10.
fn add_rates(section: &mut Section, sweeps: &[Vec<Sweep>]) {
    let pair = |both: [f64; 2]| both.map(figure).join(" / ");
    for ((group, published), both) in (1..).zip(&PUBLISHED).zip(sweeps) {
        let rate =
            |scheme: usize, turn: usize, size: usize| write_rate(&both[scheme].turns[turn][size]);
        let best = |turn| [0, 1].map(|scheme| rate(scheme, turn, published.rates[scheme].1));
        let (number, rates) = (7 + group, published.rates.map(|(rate, _)| rate));
        let cells = [rates, best(0), best(1), published.watts, watts(both)].map(pair);
        section
            .details
            .push(row([format!("groups of {group}")].into_iter().chain(cells)));

        let (speed_up, size) = published.speed_up;
        let small = format!("speed-up at {}", format_size(SIZES[size]));
        for (what, theirs, ours, show, note) in [
            (
                "best write rate against S-RAID",
                rates[1] / rates[0],
                [0, 1].map(best),
                change as fn(f64) -> String,
                RATE,
            ),
            (
                &small,
                speed_up,
                [0, 1].map(|turn| [0, 1].map(|scheme| rate(scheme, turn, size))),
                times,
                SMALL,
            ),
        ] {
            let [first, later] = ours.map(|[s, ls]| ratio(ls, s));
            let measure = format!("figure {number}: {what}, groups of {group}");
            let ours = format!("{} in the first group, {} later", show(first), show(later));
            section.claims.push(
                Claim::new(measure, show(theirs), ours)
                    .judged(first.min(later) >= theirs, RATE)
                    .noted(note),
            );
        }

        let title = format!("LS-RAID, figure {number}: groups of {group} (modelled)");
        let line = |scheme, turn| (0..SIZES.len()).map(move |size| rate(scheme, turn, size));
        let point = |(rate, at): (f64, usize)| {
            (0..SIZES.len()).map(move |size| (size == at).then_some(rate))
        };
        let sizes = SIZES.map(|size| format_size(size).replace(' ', "").replace("iB", ""));
        let lines = Figure::bars(
            &format!("figure-{number}"),
            &title,
            "MB/s",
            ("request size", sizes),
        )
        .into_lines();
        section.figures.push(
            (lines.with("s-raid5", line(0, 0)))
                .with("ls-raid5, first group", line(1, 0))
                .with("ls-raid5, later groups", line(1, 1))
                .with("S-RAID, published", point(published.rates[0]))
                .with("LS-RAID, published", point(published.rates[1])),
        );
    }
    let longest = sweeps
        .iter()
        .flatten()
        .map(|sweep| sweep.crossing)
        .fold(0.0, f64::max);
    let claim = Claim::new(
        "longest wait at a change of group",
        "no spin-up",
        format!("{} ms", figure(longest)),
    );
    section.claims.push(claim.judged(longest < 1000.0, WAKING));
}

/// Table 3: how many data disks must spin for a rate, in any group and at the best request size.
fn disks_needed(sweeps: &[Vec<Sweep>]) -> Claim {
    const DEMAND: f64 = 100.0;
    let needed = |scheme: usize| {
        let keeps_up = |turn: &Vec<Measurement>| turn.iter().any(|m| write_rate(m) >= DEMAND);
        let too_few = |both: &&Vec<Sweep>| !both[scheme].turns.iter().all(keeps_up);
        1 + sweeps.iter().take_while(too_few).count()
    };
    let show = |disks: usize| {
        if disks > sweeps.len() {
            format!("over {}", sweeps.len())
        } else {
            disks.to_string()
        }
    };
    let [s, ls] = [0, 1].map(needed);
    let ours = format!("{} (S-RAID: {})", show(ls), show(s));
    Claim::new("table 3: data disks for 100 MB/s", "2 (S-RAID: 3)", ours)
        .judged(ls <= 2 && ls < s, RATE)
}

/// The place of 1 MiB in [`SIZES`], at which the paper measures power.
const POWER_SIZE: usize = 7;

fn watts(both: &[Sweep]) -> [f64; 2] {
    [0, 1].map(|scheme| both[scheme].turns[0][POWER_SIZE].watts().unwrap_or(0.0))
}

/// Figures 12 to 14.
fn add_power(section: &mut Section, sweeps: &[Vec<Sweep>]) {
    const GAINS: [f64; 3] = [1.5834, 1.7245, 1.6942];
    let groups = || {
        (
            "groups",
            (1..=PUBLISHED.len()).map(|group| format!("groups of {group}")),
        )
    };
    let mut power = Figure::bars(
        "figures-12-13",
        "LS-RAID, figures 12 and 13: power (modelled)",
        "watts",
        groups(),
    );
    for (scheme, name) in ["S-RAID", "LS-RAID"].into_iter().enumerate() {
        power = power
            .with(
                &format!("{name}, published"),
                PUBLISHED.iter().map(|it| it.watts[scheme]),
            )
            .with(
                &format!("{name}, ours"),
                sweeps.iter().map(|both| watts(both)[scheme]),
            );
    }
    let gains = |turn: usize| {
        sweeps.iter().map(move |both| {
            let per_joule = |m: &Measurement| {
                ratio(m.user_bytes_written as f64, m.energy_joules.unwrap_or(0.0))
            };
            let [s, ls] = [0, 1].map(|scheme| per_joule(&both[scheme].turns[turn][POWER_SIZE]));
            ratio(ls, s)
        })
    };
    let list =
        |gains: &mut dyn Iterator<Item = f64>| gains.map(change).collect::<Vec<_>>().join(", ");
    let saving = |[s, ls]: [f64; 2]| ratio(ls, s);
    let savings = || sweeps.iter().map(|both| saving(watts(both)));
    let claim = Claim::new(
        "figures 12 and 13: watts against S-RAID, groups of 1, 2 and 3",
        format!(
            "slightly less: {}",
            list(&mut PUBLISHED.iter().map(|it| saving(it.watts)))
        ),
        list(&mut savings()),
    );
    let is_less = savings().all(|share| share < 1.0);
    section
        .claims
        .push(claim.judged(is_less, WATTS).noted(WATTS));
    for ((group, theirs), (first, later)) in (1..).zip(GAINS).zip(gains(0).zip(gains(1))) {
        let measure = format!("figure 14: bytes for each joule against S-RAID, groups of {group}");
        let ours = format!(
            "{} in the first group, {} later",
            change(first),
            change(later)
        );
        let claim = Claim::new(measure, change(theirs), ours);
        section
            .claims
            .push(claim.judged(first.min(later) >= theirs, RATE).noted(RATE));
    }
    let title = "LS-RAID, figure 14: bytes for each joule (modelled)";
    let efficiency =
        Figure::bars("figure-14", title, "against S-RAID", groups()).with("published", GAINS);
    section.figures.extend([
        power,
        efficiency
            .with("ours, first group", gains(0))
            .with("ours, later groups", gains(1)),
    ]);
}

fn energy(shape: &Shape, published: f64) -> Result<[Claim; 2]> {
    let recording = Settings {
        pace: true,
        flush_every: Some(10),
        ..Settings::default()
    };
    let runs = in_parallel(&["s-raid5", "raid5"], |scheme| {
        let mut recorder = Recorder::new(scheme, shape)?;
        recorder.write(SETTLING, MIB, &recording)?;
        let joules = recorder.write(SETTLING, MIB, &recording)?.energy_joules;
        Result::<_>::Ok((joules.unwrap_or(0.0), recorder.rig.counters()))
    })?;
    let (share, disks) = (ratio(runs[0].0, runs[1].0), shape.disks);
    let asleep = runs[0]
        .1
        .iter()
        .filter(|disk| disk.asleep && disk.spin_ups == 0)
        .count();
    let idle = disks - shape.group - 1;
    let measure = format!("energy against raid5, {disks} disks");
    Ok([
        Claim::new(measure, percent(published), percent(share)).judged(share <= published, ENERGY),
        Claim::new(
            format!("idle disks that never wake, of {disks}"),
            "all",
            format!("{asleep} of {idle}"),
        )
        .judged(asleep == idle, ASLEEP),
    ])
}

/// The paper counts an I/O for each chunk read or written to store one stripe of a group of two.
fn chunks_moved(shape: &Shape) -> Result<[Claim; 3]> {
    const STRIPE: u64 = 2 * CHUNK;
    let shape = Shape {
        turn: MEASURED,
        ..*shape
    };
    let runs = in_parallel(&SCHEMES, |scheme| {
        let mut recorder = Recorder::new(scheme, &shape)?;
        let mut turn = || recorder.write(2 * shape.turn, STRIPE, &Settings::default());
        Result::<_>::Ok([turn()?, turn()?])
    })?;
    let claim = |what: &str, published: u32, m: &Measurement| {
        let moved = m.media_bytes_read + m.media_bytes_written - m.metadata_bytes_written;
        let ours = ratio(
            (moved / CHUNK) as f64,
            (m.user_bytes_written / STRIPE) as f64,
        );
        Claim::new(
            format!("I/Os a stripe, {what}"),
            published.to_string(),
            figure(ours),
        )
        .judged(ours < f64::from(published) + 0.05, IOS)
    };
    Ok([
        claim("S-RAID", 6, &runs[0][0]),
        claim("LS-RAID, first group", 3, &runs[1][0]),
        claim("LS-RAID, later groups", 4, &runs[1][1]),
    ])
}
