//! S-RAID and LS-RAID: Liu, Tan, Xue, Ma, Li and Zhang, sections 3 to 5.

use std::ops::Range;

use super::{Claim, Paper, Section, change, design, ratio, row, write_rate};
use crate::output::text::{figure, percent};
use crate::progress::Silent;
use crate::results::{Measurement, Settings};
use crate::rig::{Emulated, Rig, Tuning};
use crate::run;
use crate::trace::{Builder, Op, Record, Trace};
use crate::{Result, in_parallel};

const CHUNK: u64 = 64 << 10;
const MIB: u64 = 1 << 20;
/// What each disk takes before the writes move on to the next group.
const TURN: u64 = 1536 * MIB;
/// A recorder's bytes a second, for the energy runs.
const RECORDING: f64 = 10e6;
/// For groups of 1, 2 and 3: S-RAID's and LS-RAID's MB/s, and their watts.
const PUBLISHED: [([f64; 2], [f64; 2]); 3] = [
    ([52.7, 82.3], [14.1, 13.9]),
    ([80.1, 131.6], [18.9, 18.0]),
    ([123.2, 196.9], [23.4, 22.5]),
];

const ENERGY: &str = "A guess: a modelled disk in standby still draws a fifth of its idle \
    power, and most of the disks are in standby.";
const ASLEEP: &str = "Disks outside the active group were used or left spinning.";
const IOS: &str = "The array moved more chunks than the paper's count.";
const RATE: &str = "The paper does not say which group it measured. In later groups LS-RAID \
    also reads old parity, as its I/Os a stripe show.";
const REBUILD: &str = "The rebuild read past the last block written.";

/// Sequential writes of `request` bytes each, on a volume of `size`.
fn stream(bytes: Range<u64>, request: u64, size: u64) -> Result<Trace> {
    let mut builder = Builder::new("synthetic sequential")?;
    for offset in bytes.clone().step_by(request as usize) {
        builder.push(Record {
            time: offset as f64 / RECORDING,
            op: Op::Write,
            offset,
            length: request.min(bytes.end - offset),
        })?;
    }
    Ok(builder.finish(size)?)
}

/// An array that a recorder writes from its start.
struct Recorder {
    rig: Emulated,
    /// The bytes that go to one group before the next.
    turn: u64,
    written: u64,
}

impl Recorder {
    /// LS-RAID starts empty, as it is made to. The others start with their parity initialised.
    fn new(scheme: &str, disks: usize, group: usize) -> Result<Self> {
        let mut tuning = Tuning::default();
        tuning.options.chunk_bytes = Some(CHUNK);
        tuning.options.group_size = Some(group);
        tuning.options.stripe_group = Some(TURN / CHUNK);
        let volume = stream(0..CHUNK, CHUNK, TURN * (disks as u64 - 1))?;
        let mut design = design(scheme, disks, tuning, &volume, 1)?;
        design.empty = scheme.starts_with("ls-");
        Ok(Self {
            rig: Emulated::new(&design, false)?,
            turn: TURN * group as u64,
            written: 0,
        })
    }

    /// Writes on until `quarters` of a group's turn lie behind.
    fn write_until(
        &mut self,
        quarters: u64,
        request: u64,
        settings: &Settings,
    ) -> Result<Measurement> {
        let end = self.turn * quarters / 4;
        let bytes = std::mem::replace(&mut self.written, end)..end;
        let trace = stream(bytes, request, self.rig.array().capacity())?;
        run::run(&mut self.rig, &trace, settings, &Silent)
    }

    /// Measures the first group and the second, each after the idle disks have spun down.
    fn both_groups(mut self, request: u64) -> Result<[Measurement; 2]> {
        let mut write = |quarters| self.write_until(quarters, request, &Settings::default());
        let [_, first, _, second] = [write(1)?, write(4)?, write(5)?, write(8)?];
        Ok([first, second])
    }
}

pub fn run() -> Result<Section> {
    let mut claims = energy()?;
    claims.extend(chunks_moved()?);
    let mut details = vec![row([
        "s-raid5 / ls-raid5",
        "published MB/s",
        "first group",
        "later groups",
        "published watts",
        "ours",
    ])];
    let pair = |[s, ls]: [f64; 2]| format!("{} / {}", figure(s), figure(ls));
    for (group, (rates, watts)) in (1..).zip(PUBLISHED) {
        // The sizes at which the paper's S-RAID is fastest.
        let request = if group == 3 { 2 * MIB } else { MIB };
        let measure = |scheme: &&str| Recorder::new(scheme, 12, group)?.both_groups(request);
        let runs = in_parallel(&["s-raid5", "ls-raid5"], measure)?;
        let [first, later] =
            [0, 1].map(|turn| [0, 1].map(|scheme| write_rate(&runs[scheme][turn])));
        let ours = [0, 1].map(|scheme| runs[scheme][0].watts().unwrap_or(0.0));
        let label = [format!("groups of {group}")].into_iter();
        details.push(
            label
                .chain([rates, first, later, watts, ours].map(pair))
                .collect(),
        );
        let gains = [first, later].map(|[s, ls]| ratio(ls, s));
        claims.push(
            Claim::new(
                format!("write rate against S-RAID, groups of {group} (modelled)"),
                change(rates[1] / rates[0]),
                format!(
                    "{} in the first, {} later",
                    change(gains[0]),
                    change(gains[1])
                ),
            )
            .noted(RATE),
        );
    }
    claims.push(rebuild()?);
    claims.push(Claim::new(
        "NILFS2 runs on it",
        "yes",
        "left to the guest tests".into(),
    ));
    Ok(Section {
        paper: Paper::LsRaid,
        title: "S-RAID and LS-RAID",
        method:
            "The load is synthetic, as in the paper: sequential writes, on 64 KiB chunks. Write \
                 rates are for 12 disks and 1 MiB requests (2 MiB for groups of 3), one at a time. \
                 Energy is for groups of 2 \
                 under 10 MB/s with a flush every 10 MiB, once idle disks have spun down. Time and \
                 energy are modelled."
                .into(),
        synthetic: true,
        claims,
        details,
    })
}

fn energy() -> Result<Vec<Claim>> {
    const GROUP: usize = 2;
    let recording = Settings {
        pace: true,
        flush_every: Some(10),
        ..Settings::default()
    };
    let mut claims = Vec::new();
    for (disks, published) in [(5, 0.74), (12, 0.35)] {
        let runs = in_parallel(&["s-raid5", "raid5"], |scheme| {
            let mut recorder = Recorder::new(scheme, disks, GROUP)?;
            recorder.write_until(1, MIB, &recording)?;
            let joules = recorder.write_until(4, MIB, &recording)?.energy_joules;
            Result::<_>::Ok((joules.unwrap_or(0.0), recorder.rig.counters()))
        })?;
        let share = ratio(runs[0].0, runs[1].0);
        let asleep = runs[0]
            .1
            .iter()
            .filter(|disk| disk.asleep && disk.spin_ups == 0)
            .count();
        let idle = disks - GROUP - 1;
        let measure = format!("energy against raid5, {disks} disks (modelled)");
        let ours = format!("{asleep} of {idle}");
        claims.extend([
            Claim::new(measure, percent(published), percent(share))
                .judged(share <= published, ENERGY),
            Claim::new(
                format!("idle disks that never wake, of {disks}"),
                "all",
                ours,
            )
            .judged(asleep == idle, ASLEEP),
        ]);
    }
    Ok(claims)
}

/// The paper counts an I/O for each chunk read or written to store one stripe of a group of two.
fn chunks_moved() -> Result<[Claim; 3]> {
    const STRIPE: u64 = 2 * CHUNK;
    let measure = |scheme: &&str| Recorder::new(scheme, 5, 2)?.both_groups(STRIPE);
    let runs = in_parallel(&["s-raid5", "ls-raid5"], measure)?;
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

fn rebuild() -> Result<Claim> {
    let read = in_parallel(&["s-raid5", "ls-raid5"], |scheme| {
        let mut recorder = Recorder::new(scheme, 12, 2)?;
        recorder.write_until(1, MIB, &Settings::default())?;
        recorder.rig.rebuild(0)?;
        let read: u64 = recorder
            .rig
            .loads()
            .iter()
            .map(|disk| disk.bytes_read)
            .sum();
        Result::<_>::Ok(ratio(read as f64, recorder.written as f64))
    })?;
    let ours = format!("{} (S-RAID: {})", figure(read[1]), figure(read[0]));
    // The lost disk's neighbour and the parity together are as much as was written.
    Ok(
        Claim::new("rebuild reads for each byte written", "stops at PLBA", ours)
            .judged(read[1] < 1.05, REBUILD),
    )
}
