//! The paper's table 4: ten data disks of 440 GB in groups of two, rebuilt after 1 TB was written.

use shingle_emulator::{Counters, Timing};

use super::recorder::{MIB, Recorder, Shape};
use crate::output::Figure;
use crate::output::text::{figure, percent};
use crate::reproduce::{Claim, Section, ratio};
use crate::rig::{Emulated, Hardware, Rig};
use crate::{Result, in_parallel};

/// How many times smaller than the paper's the disks and the load are.
const SCALE: u64 = 20;
const DISK: u64 = (440 << 30) / SCALE;
const WRITTEN: u64 = (1 << 40) / SCALE / MIB * MIB;

/// What the paper gives for one lost disk. Pairs are S-RAID's and LS-RAID's.
struct Published {
    disk: usize,
    seconds: [f64; 2],
    joules: [f64; 2],
    /// Why our time may be longer.
    cause: &'static str,
}

const PUBLISHED: [Published; 2] = [
    Published {
        disk: 1,
        seconds: [4644.95, 3952.28],
        joules: [221_099.6, 69_537.15],
        cause: "Disk 1 is full, so both schemes write all of it, and the new disk sets the pace, as \
            the next row shows. A guess is that the paper's S-RAID was slowed by its host, which \
            the model leaves out.",
    },
    Published {
        disk: 3,
        seconds: [4753.15, 1081.01],
        joules: [226_249.9, 19_374.01],
        cause: "Each member keeps its own pointer in place of one PLBA, so a lost disk's is lost with \
            it. The rebuild then writes every row that any disk has written, as the next row shows.",
    },
];

const ENERGY: &str = "A rebuild writes superblocks to every member, which wakes those that were never \
    written, and nothing spins them down until it ends. The next row counts them at their power in \
    standby instead. The rest follows the time, and the disk's assumed watts.";
const PAST_THE_END: &str = "The rebuild read past the last block written.";

/// One rebuild.
struct Cost {
    seconds: f64,
    joules: f64,
    /// The same with the disks that gave no data in standby throughout.
    joules_if_asleep: f64,
    bytes_read: u64,
    new_disk: Counters,
}

fn measure(rig: &mut Emulated, lost: usize, timing: &Timing) -> Result<Cost> {
    rig.rebuild(lost)?;
    let (seconds, mut disks) = (rig.horizon().as_secs_f64(), rig.counters());
    let new_disk = disks.remove(lost);
    let if_asleep = |disk: &Counters| {
        // What it read is then only metadata.
        if disk.bytes_read < MIB {
            seconds * timing.standby_watts
        } else {
            disk.energy_joules
        }
    };
    Ok(Cost {
        seconds,
        joules: rig.joules().unwrap_or(0.0),
        joules_if_asleep: new_disk.energy_joules + disks.iter().map(if_asleep).sum::<f64>(),
        bytes_read: disks.iter().map(|disk| disk.bytes_read).sum(),
        new_disk,
    })
}

/// The time and the energy of one rebuild, each with the rows that show its cause.
fn claims(published: &Published, s: &Cost, ls: &Cost) -> [Claim; 4] {
    let disk = published.disk;
    let against_s_raid = |what: &str, [their_s, their_ls]: [f64; 2], ours: f64, cause| {
        let measure = format!("table 4: {what} to rebuild disk {disk}, against S-RAID");
        let theirs = their_ls / their_s;
        Claim::new(measure, percent(theirs), percent(ours)).judged(ours <= theirs, cause)
    };
    // The first group is full, and the second shares the rest.
    let held = (WRITTEN - 2 * DISK * (disk as u64 / 2)).min(2 * DISK) / 2;
    let of_disk = |bytes: u64| percent(bytes as f64 / DISK as f64);
    let new_disk = format!(
        "{} written, busy {} of the time",
        of_disk(ls.new_disk.bytes_written()),
        percent(ratio(ls.new_disk.busy.as_secs_f64(), ls.seconds))
    );
    let (time, energy) = (ratio(ls.seconds, s.seconds), ratio(ls.joules, s.joules));
    [
        against_s_raid("time", published.seconds, time, published.cause),
        Claim::new(
            "the new disk",
            format!("{} written", of_disk(held)),
            new_disk,
        ),
        against_s_raid("energy", published.joules, energy, ENERGY),
        Claim::new(
            "the same had the empty disks slept",
            "-",
            percent(ratio(ls.joules_if_asleep, s.joules)),
        ),
    ]
}

pub fn add_table_4(section: &mut Section, hardware: Hardware) -> Result {
    let shape = Shape {
        hardware,
        disks: 11,
        group: 2,
        turn: DISK,
    };
    let timing = hardware.disk.unwrap_or(Timing::DISK);
    let costs = in_parallel(&["s-raid4", "ls-raid4"], |scheme| {
        let mut recorder = Recorder::new(scheme, &shape)?;
        recorder.skip_to(WRITTEN)?;
        let each = PUBLISHED.iter();
        each.map(|published| measure(&mut recorder.rig, published.disk, &timing))
            .collect::<Result<Vec<_>>>()
    })?;
    let (mut labels, mut theirs, mut ours) = (Vec::new(), Vec::new(), Vec::new());
    for (published, (s, ls)) in PUBLISHED.iter().zip(costs[0].iter().zip(&costs[1])) {
        section.claims.extend(claims(published, s, ls));
        labels.extend(["time", "energy"].map(|what| format!("{what}, disk {}", published.disk)));
        theirs.extend([published.seconds, published.joules].map(|[s, ls]| ls / s));
        ours.extend([ratio(ls.seconds, s.seconds), ratio(ls.joules, s.joules)]);
    }
    let [s, ls] = [0, 1].map(|scheme| costs[scheme][0].bytes_read as f64 / WRITTEN as f64);
    let read = Claim::new(
        "rebuild reads for each byte written",
        "stops at PLBA",
        format!("{} (S-RAID: {})", figure(ls), figure(s)),
    );
    // The other disks' data and the parity together are as much as was written.
    section.claims.push(read.judged(ls < 1.05, PAST_THE_END));
    let title = "LS-RAID, table 4: a rebuild (modelled)";
    let bars = Figure::bars("table-4", title, "against S-RAID", ("cost", labels));
    section
        .figures
        .push(bars.with("published", theirs).with("ours", ours));
    Ok(())
}
