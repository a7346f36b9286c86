//! What a seed decides before a life begins.
//!
//! Each world has a few kinds of event, at high rates. A mix of everything reaches no corner.

use std::ops::RangeInclusive;
use std::time::Duration;

use fastrand::Rng;
use shingle_driver::CreateOptions;
use shingle_driver::simulator::Schedule;
use shingle_emulator::{Config, Profile, Sector};

use super::model::Payload;
use crate::cases::BLOCK;

/// How a server's process ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    Close,
    /// The drives keep their caches.
    Kill,
    PowerCut,
    /// All drives vanish under a server that goes on, and come back.
    Enclosure,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Harm {
    /// It vanishes, and may come back later.
    Unplug,
    /// It loses its cache while the host goes on.
    Brownout,
    BadSectors,
    CorruptSectors,
    /// All its zones but the first.
    Unreadable,
    AllCorrupt,
    /// The zones that hold data, so that the map outlives them.
    UnreadableData,
    BadZones,
    /// A write is lost, misdirected or corrupted.
    Lie,
    /// Link errors, timeouts, and writes that the kernel sends again half done.
    Stumble,
    Slow,
    /// It predicts its own failure.
    Prediction,
    /// Reads of some sectors time out.
    HungSectors,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Command {
    Scrub,
    Rebuild,
    Fail,
    Replace,
    Add,
    Remove,
    Grow,
    /// The last of those again, perhaps with other arguments.
    Repeat,
    Pause,
    Resume,
    Cancel,
    KillNewDrive,
    Upgrade,
    SpinDown,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Requests,
    End(End),
    Harm(Harm),
    Command(Command),
    /// A drive that has vanished comes back.
    Return,
    /// A drive is copied, or an earlier copy takes its place.
    OldCopy,
    /// All drives are cloned and the clones are served, or a clone is tried among the originals.
    Clone,
    /// A crash, and then harm to every copy of a write that was flushed just before it.
    LostFlush,
    /// Many small flushed writes, a crash, and a drive that does not come through it well.
    HarmfulCrash,
    /// The array is closed, and gets another name and UUID.
    Relabel,
    /// A copy of the drives gets metadata that is wrong but has the right checksum.
    Forgery,
    /// The operator follows the advice and scrubs, so that the array can take more harm.
    Mend,
}

#[derive(Clone, Copy, Debug)]
pub struct Event {
    pub kind: Kind,
    /// Decides its details, whatever events come before it.
    pub seed: u64,
}

#[derive(Clone, Debug)]
pub struct Load {
    pub clients: usize,
    /// The share of changes that a flush follows.
    pub flushes: f64,
    pub trims: f64,
    pub longest_write: u64,
    pub payloads: Vec<Payload>,
    /// The share of the volume that is written first.
    pub filled: f64,
}

#[derive(Clone, Debug)]
pub struct World {
    pub schedule: Schedule,
    pub zone_blocks: u64,
    pub drives: Vec<Config>,
    pub options: CreateOptions,
    pub load: Load,
    /// Whether more drives may be harmed at once than the array has parities.
    pub is_reckless: bool,
    pub events: Vec<Event>,
    /// How many hot spares each server has, if servers run the supervisor.
    pub hot_spares: Option<usize>,
}

/// With half of so many zones to spare, an array has further lanes.
const LANE_ZONES: RangeInclusive<u64> = 66..=104;

const ENDS: [End; 6] = [
    End::PowerCut,
    End::PowerCut,
    End::PowerCut,
    End::Kill,
    End::Close,
    End::Enclosure,
];
const HARMS: [Harm; 17] = [
    Harm::Unplug,
    Harm::Unplug,
    Harm::Unplug,
    Harm::Brownout,
    Harm::BadSectors,
    Harm::BadSectors,
    Harm::CorruptSectors,
    Harm::Unreadable,
    Harm::AllCorrupt,
    Harm::UnreadableData,
    Harm::BadZones,
    Harm::BadZones,
    Harm::Lie,
    Harm::Stumble,
    Harm::Slow,
    Harm::Prediction,
    Harm::HungSectors,
];
const COMMANDS: [Command; 12] = [
    Command::SpinDown,
    Command::Scrub,
    Command::Scrub,
    Command::Rebuild,
    Command::Rebuild,
    Command::Fail,
    Command::Replace,
    Command::Replace,
    Command::Add,
    Command::Add,
    Command::Remove,
    Command::Grow,
];

/// What may follow a change that is under way.
pub const CORRECTIONS: [Command; 12] = [
    Command::Repeat,
    Command::Repeat,
    Command::Repeat,
    Command::Pause,
    Command::Resume,
    Command::Cancel,
    Command::Cancel,
    Command::KillNewDrive,
    Command::Remove,
    Command::Grow,
    Command::Rebuild,
    Command::Replace,
];

pub fn pick<T: Clone>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())].clone()
}

impl World {
    pub fn of(seed: u64) -> Self {
        let rng = &mut Rng::with_seed(seed);
        let is_reckless = rng.u8(..3) == 0;
        let (mut kinds, format) = (kinds(rng, is_reckless), pick(rng, &[3, 4]));
        kinds.extend((format == 3 && rng.u8(..3) > 0).then_some(Kind::Command(Command::Upgrade)));
        // Format 3 cannot tell one block that ends in its own CRC from another. Only a header and a
        // write pointer then show that a zone still holds its earlier life.
        let has_stale_blocks = kinds.contains(&Kind::Harm(Harm::Lie));
        let is_sealed = (format == 4 || !has_stale_blocks) && rng.u8(..4) == 0;
        let needs_pointers = is_sealed && format == 3;
        let mut options = CreateOptions::default();
        let parity = pick(rng, &[1, 1, 2]);
        (options.scheme, options.format) = ("log".parse().ok(), Some(format));
        (options.parity, options.use_all) = (Some(parity), rng.bool());
        options.spare = Some(pick(rng, &[0.01, 0.1, 0.1, 0.3]));
        let width = parity + pick(rng, &[2, 2, 2, 2, 3, 3, 4]);
        let (zone_blocks, zones) = match rng.u8(..100) {
            0 if width == 3 => (256, 24..=38),
            0..12 => (32, 24..=40),
            12..22 => (16, LANE_ZONES),
            _ => (16, 26..=48),
        };
        let is_ordinary = zone_blocks == 16 && !needs_pointers && rng.u8(..6) == 0;
        // Only on ordinary disks can any block be overwritten.
        kinds.extend((is_ordinary && rng.bool()).then_some(Kind::Forgery));
        let events = (0..rng.usize(4..24)).map(|_| Event {
            kind: pick(rng, &kinds),
            seed: rng.u64(..),
        });
        let events = events.collect();
        let mut model = drive(rng, zone_blocks, is_ordinary);
        if zones == LANE_ZONES {
            (options.spare, model.max_open) = (Some(0.5), pick(rng, &[5, 6, 128]));
        }
        let (usual, are_unequal) = (rng.u64(zones.clone()), rng.u8(..3) == 0);
        let drives = (0..width).map(|_| {
            let zones = rng.u64(zones.clone());
            model.size = if are_unequal && rng.bool() {
                zones
            } else {
                usual
            } * zone_blocks
                * BLOCK;
            if !is_ordinary {
                model.conventional_zones = Some(if needs_pointers { 1 } else { rng.u64(1..=6) });
            }
            model.clone()
        });
        let drives = drives.collect();
        // The longest preemptions, in milliseconds, outlast a whole checkpoint.
        let (preempt_one_in, longest) = pick(
            rng,
            &[
                (1000, 0),
                (20, 5),
                (20, 40),
                (100, 40),
                (60, 600),
                (300, 3000),
            ],
        );
        Self {
            drives,
            schedule: Schedule {
                seed,
                preempt_one_in,
                longest_preemption: Duration::from_millis(longest),
                most_switches: 10_000_000,
                most_time: Duration::from_secs(12 * 3600),
            },
            zone_blocks,
            options,
            load: load(rng, is_sealed),
            is_reckless,
            events,
            hot_spares: (rng.u8(..3) == 0).then(|| rng.usize(..3)),
        }
    }
}

fn kinds(rng: &mut Rng, is_reckless: bool) -> Vec<Kind> {
    let mut kinds = vec![Kind::Requests];
    kinds.extend((0..rng.u8(..=3)).map(|_| Kind::End(pick(rng, &ENDS))));
    kinds.extend((0..rng.u8(..=3)).map(|_| Kind::Harm(pick(rng, &HARMS))));
    kinds.extend((0..rng.u8(..=3)).map(|_| Kind::Command(pick(rng, &COMMANDS))));
    if [Command::Replace, Command::Add]
        .iter()
        .any(|&it| kinds.contains(&Kind::Command(it)))
    {
        kinds.extend((0..rng.u8(..=2)).map(|_| Kind::Command(pick(rng, &CORRECTIONS))));
    }
    if kinds.contains(&Kind::Harm(Harm::Unplug)) {
        kinds.extend(rng.bool().then_some(Kind::Return));
    }
    for (kind, one_in) in [
        (Kind::OldCopy, 10),
        (Kind::Clone, 10),
        (Kind::HarmfulCrash, 10),
        (Kind::Mend, 5),
    ] {
        kinds.extend((rng.u8(..one_in) == 0).then_some(kind));
    }
    kinds.extend((is_reckless && rng.u8(..5) == 0).then_some(Kind::LostFlush));
    // Copies under the old UUID would be another array.
    let has_copies = kinds.contains(&Kind::OldCopy) || kinds.contains(&Kind::Clone);
    kinds.extend((!has_copies && rng.u8(..12) == 0).then_some(Kind::Relabel));
    kinds
}

fn drive(rng: &mut Rng, zone_blocks: u64, is_ordinary: bool) -> Config {
    let mut config = if is_ordinary {
        Config::new(Profile::Cmr)
    } else {
        Config::new(Profile::HmSmr)
    };
    config.zone_size = (!is_ordinary).then_some(zone_blocks * BLOCK);
    config.sector = match rng.u8(..3) {
        0 if is_ordinary => Sector::Native512,
        0 | 1 => Sector::Native4096,
        _ => Sector::Emulated512,
    };
    config.max_open = pick(rng, &[3, 5, 128]);
    config.max_transfer = pick(rng, &[32 << 10, 4 << 20, 4 << 20]);
    (config.unrestricted_reads, config.keep_reset_data) = (rng.bool(), true);
    config.garbage_when_unwritten = rng.u8(..4) == 0;
    config
}

fn load(rng: &mut Rng, is_sealed: bool) -> Load {
    let payloads = match rng.u8(..4) {
        _ if is_sealed => vec![Payload::Sealed],
        0 => vec![Payload::Counter, Payload::Zeros, Payload::Repeat],
        _ => vec![Payload::Counter],
    };
    Load {
        clients: rng.usize(1..=3),
        flushes: pick(rng, &[0.01, 0.1, 0.3, 1.0]),
        trims: pick(rng, &[0.0, 0.02, 0.2]),
        longest_write: pick(rng, &[1, 4, 16, 64]),
        payloads,
        filled: pick(rng, &[1.0, 1.0, 1.0, 0.5, 0.0]),
    }
}
