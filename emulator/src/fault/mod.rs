//! Faults on demand.

mod stumbles;
mod writes;

use std::fmt;
use std::iter::StepBy;
use std::ops::Range;
use std::time::{Duration, SystemTime};

use zbc_sys::{HeadId, Lba, ZoneCondition};

pub(crate) use self::stumbles::LINK_ERROR;
pub use self::writes::Mishap;
use crate::Error;
use crate::geometry::{Geometry, overlap};
use crate::health::HEADS;

/// The most that [`Fault::Slow`] may add to a command.
const SLOWEST: Duration = Duration::from_secs(3600);

/// How much of a write that is cut short is carried out.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Progress {
    /// Nothing.
    NotDone,
    /// The first half, in whole physical blocks.
    HalfDone,
    /// All of it.
    Done,
}

impl Progress {
    fn name(self) -> &'static str {
        match self {
            Self::NotDone => "not done",
            Self::HalfDone => "half done",
            Self::Done => "done",
        }
    }
}

/// Something wrong with a drive.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Fault {
    /// Reads of these blocks fail with a medium error, until each is written again.
    Unreadable {
        /// The first block.
        lba: Lba,
        /// How many.
        blocks: u64,
    },
    /// Reads of these blocks succeed with every bit flipped, until each is written again.
    Corrupt {
        /// The first block.
        lba: Lba,
        /// How many.
        blocks: u64,
    },
    /// The zone with this index can only be read.
    ReadOnlyZone(u64),
    /// The zone with this index cannot be read or written.
    OfflineZone(u64),
    /// The next valid write or `FTWrite` times out. It happens once.
    Timeout(Progress),
    /// No command is answered.
    Dead,
    /// Valid writes and `FTWrite`s are acknowledged although they go wrong. They are counted as
    /// in [`crate::Counters::writes`], and the fault leaves [`crate::Emulator::faults`] when it
    /// is used up.
    Write {
        /// How many go well first.
        after: u32,
        /// How many then go wrong.
        count: u32,
        /// In what way.
        mishap: Mishap,
    },
    /// Reads, writes, flushes and zone commands are aborted with sense B/47/00.
    LinkError {
        /// How many go well first.
        after: u32,
        /// How many then fail.
        count: u32,
        /// Whether they are carried out all the same.
        done: bool,
    },
    /// Reads, writes, flushes and zone commands each take this much longer, in real time and one
    /// after another. Clearing the fault releases those that wait.
    Slow(Duration),
    /// No command is answered for a while. Clearing the fault brings the drive back early.
    Vanish {
        /// When it comes back.
        until: SystemTime,
        /// Whether it loses its power, and with it all that a power cut can take.
        loses_cache: bool,
        /// Whether it reports a unit attention on its return.
        announced: bool,
    },
    /// Reads of these blocks time out, until each is written again. With a limit on error
    /// recovery they fail with a medium error instead.
    ReadTimeout {
        /// The first block.
        lba: Lba,
        /// How many.
        blocks: u64,
    },
    /// The next valid write or `FTWrite` is cut short and arrives again, as when the kernel repeats
    /// it unasked. A sequential zone whose pointer has moved then refuses it. It happens once.
    Reissue(Progress),
    /// The drive predicts its own failure. A SCSI drive also says so once, with a read or write.
    PredictsFailure,
    /// The drive has replaced blocks with spares. Such faults add up, and harm no data.
    Defects {
        /// How many at the time `since`.
        count: u32,
        /// How many more in each minute of real time from then on.
        per_minute: u16,
        /// When.
        since: SystemTime,
    },
    /// The drive reports this age and temperature.
    Worn {
        /// Its hours with power.
        hours: u32,
        /// Its temperature, up to 127.
        celsius: u8,
    },
    /// One of the 20 heads has failed. Head `h` has every twentieth zone from index `h - 1` on,
    /// conventional ones included, and these are offline. A drive with zone domains has no heads.
    LostHead(HeadId),
    /// The same zones are offline, because the host has removed the head.
    RemovedHead(HeadId),
}

impl Fault {
    /// The fault that befalls one write, after `after` have gone well.
    ///
    /// ```
    /// use shingle_emulator::{Config, Emulator, Fault, Mishap, Profile};
    /// use zbc_sys::Lba;
    ///
    /// let emulator = Emulator::in_memory(&Config::new(Profile::Cmr))?;
    /// let (drive, mut block) = (emulator.drive()?, [0; 4096]);
    /// emulator.inject(Fault::one_write(1, Mishap::Lost))?;
    /// drive.write(Lba(0), &[1; 4096])?;
    /// drive.write(Lba(0), &[2; 4096])?;
    /// drive.read(Lba(0), &mut block)?;
    /// assert_eq!(block, [1; 4096]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub const fn one_write(after: u32, mishap: Mishap) -> Self {
        Self::Write {
            after,
            count: 1,
            mishap,
        }
    }

    /// For a fault that counts commands: how many it still spares, and how many it then strikes.
    fn countdown(&mut self) -> Option<(&mut u32, &mut u32)> {
        match self {
            Self::Write { after, count, .. } | Self::LinkError { after, count, .. } => {
                Some((after, count))
            }
            _ => None,
        }
    }

    fn blocks(self) -> Option<Range<u64>> {
        match self {
            Self::Unreadable { lba, blocks }
            | Self::Corrupt { lba, blocks }
            | Self::ReadTimeout { lba, blocks } => Some(lba.0..lba.0.saturating_add(blocks)),
            _ => None,
        }
    }

    fn over(self, range: &Range<u64>) -> Self {
        let (lba, blocks) = (Lba(range.start), range.end - range.start);
        match self {
            Self::Corrupt { .. } => Self::Corrupt { lba, blocks },
            Self::ReadTimeout { .. } => Self::ReadTimeout { lba, blocks },
            _ => Self::Unreadable { lba, blocks },
        }
    }

    fn zone(self) -> Option<(u64, ZoneCondition)> {
        match self {
            Self::ReadOnlyZone(zone) => Some((zone, ZoneCondition::ReadOnly)),
            Self::OfflineZone(zone) => Some((zone, ZoneCondition::Offline)),
            _ => None,
        }
    }

    fn head(self) -> Option<HeadId> {
        match self {
            Self::LostHead(head) | Self::RemovedHead(head) => Some(head),
            _ => None,
        }
    }

    /// For a fault that makes zones fail: which of those `among`, and their condition.
    pub(crate) fn zones(
        self,
        among: &Range<usize>,
    ) -> Option<(StepBy<Range<usize>>, ZoneCondition)> {
        if let Some(HeadId(head)) = self.head() {
            let (heads, lowest) = (HEADS as usize, head as usize - 1);
            let first = lowest + among.start.saturating_sub(lowest).next_multiple_of(heads);
            return Some(((first..among.end).step_by(heads), ZoneCondition::Offline));
        }
        let (zone, condition) = self.zone()?;
        let only = among.start.max(zone as usize)..among.end.min(zone as usize + 1);
        Some((only.step_by(1), condition))
    }

    pub(crate) fn check(self, geometry: &Geometry) -> Result<(), Error> {
        let problem = match (self.blocks(), self.zone()) {
            (Some(range), _) if range.is_empty() || range.end > geometry.capacity => {
                format!(
                    "name at least one block, up to the last block, {}",
                    geometry.capacity - 1
                )
            }
            (_, Some(_)) if !geometry.model.is_zoned() => "the drive has no zones".into(),
            (_, Some((zone, _))) if zone >= geometry.zones as u64 => {
                format!("the last zone is {}", geometry.zones - 1)
            }
            _ if self.head().is_some() && !geometry.has_heads() => {
                "only a zoned drive without zone domains has heads to lose".into()
            }
            _ => match self.impossible_number(geometry.capacity) {
                Some(problem) => problem,
                None => return Ok(()),
            },
        };
        Err(Error::Config(format!(
            "cannot inject \"{self}\": {problem}"
        )))
    }

    fn impossible_number(self, capacity: u64) -> Option<String> {
        match self {
            Self::Write { count: 0, .. } | Self::LinkError { count: 0, .. } => {
                Some("the count must be at least 1".into())
            }
            Self::Write {
                mishap: Mishap::Misdirected(lba),
                ..
            } if lba.0 >= capacity => Some(format!("the last block is {}", capacity - 1)),
            Self::Write {
                mishap: Mishap::Shifted(blocks),
                ..
            } if !(1..capacity).contains(&blocks.unsigned_abs()) => Some(format!(
                "the distance must be 1 to {} blocks, either way",
                capacity - 1
            )),
            Self::Slow(delay) if delay.is_zero() || delay > SLOWEST => {
                Some("the delay must be above zero, and at most an hour".into())
            }
            Self::Vanish { until, .. } if unix_nanoseconds(until).is_none() => {
                Some("it must come back between the years 1970 and 2554".into())
            }
            Self::Defects { since, .. } if unix_nanoseconds(since).is_none() => {
                Some("they must begin between the years 1970 and 2554".into())
            }
            Self::Worn { celsius: 128.., .. } => Some("the temperature is at most 127 °C".into()),
            Self::LostHead(head) | Self::RemovedHead(head) if !(1..=HEADS).contains(&head.0) => {
                Some(format!("the heads are 1 to {HEADS}"))
            }
            _ => None,
        }
    }
}

/// A time as an image stores it, if it can.
pub(crate) fn unix_nanoseconds(time: SystemTime) -> Option<u64> {
    let since = time.duration_since(SystemTime::UNIX_EPOCH).ok()?;
    since.as_nanos().try_into().ok()
}

/// Names the commands that a counting fault will strike.
fn victims(noun: &str, after: u32, count: u32) -> String {
    match after {
        0 => format!("the next {count} {noun}(s)"),
        _ => format!("after {after} more, {count} {noun}(s)"),
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Unreadable { lba, blocks } => write!(f, "{blocks} unreadable block(s) at {lba}"),
            Self::Corrupt { lba, blocks } => write!(f, "{blocks} corrupt block(s) at {lba}"),
            Self::ReadOnlyZone(zone) => write!(f, "zone {zone} is read-only"),
            Self::OfflineZone(zone) => write!(f, "zone {zone} is offline"),
            Self::Timeout(progress) => write!(f, "the next write times out, {}", progress.name()),
            Self::Reissue(progress) => {
                write!(f, "the next write arrives again, {}", progress.name())
            }
            Self::ReadTimeout { lba, blocks } => {
                write!(f, "reads of {blocks} block(s) at {lba} time out")
            }
            Self::PredictsFailure => f.write_str("the drive predicts its failure"),
            Self::Defects {
                count, per_minute, ..
            } => write!(f, "{count} grown defect(s), and {per_minute} more a minute"),
            Self::Worn { hours, celsius } => write!(f, "{hours} hours of use, at {celsius} °C"),
            Self::LostHead(HeadId(head)) => write!(f, "head {head} is lost"),
            Self::RemovedHead(HeadId(head)) => write!(f, "head {head} is removed"),
            Self::Dead => f.write_str("the drive is dead"),
            Self::Write {
                after,
                count,
                mishap,
            } => write!(f, "{} will be {mishap}", victims("write", after, count)),
            Self::LinkError { after, count, done } => write!(
                f,
                "{} will meet a link error, {}",
                victims("command", after, count),
                if done { "done" } else { "not done" }
            ),
            Self::Slow(delay) => write!(f, "each command takes {delay:?} longer"),
            Self::Vanish {
                until,
                loses_cache,
                announced,
            } => {
                let left = until.duration_since(SystemTime::now()).unwrap_or_default();
                write!(
                    f,
                    "the drive is away for {:.1} s more, {} its cache, and {}",
                    left.as_secs_f64(),
                    if loses_cache { "loses" } else { "keeps" },
                    if announced { "says so" } else { "says nothing" }
                )
            }
        }
    }
}

/// The faults in force, oldest first.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Faults(pub Vec<Fault>);

impl Faults {
    #[inline]
    pub fn any(&self) -> bool {
        !self.0.is_empty()
    }

    /// Defects and faults that are used up add up; the others count once.
    pub fn add(&mut self, mut fault: Fault) {
        let adds_up = matches!(
            fault,
            Fault::Timeout(_) | Fault::Reissue(_) | Fault::Defects { .. }
        );
        if adds_up || fault.countdown().is_some() || !self.0.contains(&fault) {
            self.0.push(fault);
        }
    }

    /// Counts one command against the faults that `aims_here` picks. Of those that spare no more
    /// commands, the oldest strikes, and is returned.
    fn count_down(&mut self, aims_here: fn(&Fault) -> bool) -> Option<Fault> {
        let mut struck = None;
        self.0.retain_mut(|fault| {
            let before = *fault;
            let Some((after, count)) = fault.countdown().filter(|_| aims_here(&before)) else {
                return true;
            };
            if *after > 0 {
                *after -= 1;
            } else if struck.is_none() {
                *count -= 1;
                struck = Some(before);
            }
            *count > 0
        });
        struck
    }

    pub fn aims_at_writes(&self) -> bool {
        self.0
            .iter()
            .any(|fault| matches!(fault, Fault::Write { .. }))
    }

    /// The delay of the latest [`Fault::Slow`].
    pub fn slowness(&self) -> Option<Duration> {
        self.0.iter().rev().find_map(|fault| match fault {
            Fault::Slow(delay) => Some(*delay),
            _ => None,
        })
    }

    /// The worst failed condition among these zones.
    pub fn condition(&self, zones: &Range<usize>) -> Option<ZoneCondition> {
        let failed = self.0.iter().filter_map(|fault| fault.zones(zones));
        let inside = failed.filter(|(zones, _)| zones.len() > 0);
        inside
            .map(|(_, condition)| condition)
            .max_by_key(|condition| condition.code())
    }

    fn touching<'a>(
        &'a self,
        range: &'a Range<u64>,
    ) -> impl Iterator<Item = (Fault, Range<u64>)> + 'a {
        let shared = self
            .0
            .iter()
            .filter_map(|&fault| Some((fault, overlap(&fault.blocks()?, range))));
        shared.filter(|(_, shared)| !shared.is_empty())
    }

    pub fn touches(&self, range: &Range<u64>) -> bool {
        self.touching(range).next().is_some()
    }

    /// The first block that cannot be read, and whether the drive keeps trying.
    pub fn first_unreadable(&self, range: &Range<u64>) -> Option<(u64, bool)> {
        let unreadable = self
            .touching(range)
            .filter_map(|(fault, shared)| match fault {
                Fault::Corrupt { .. } => None,
                _ => Some((shared.start, matches!(fault, Fault::ReadTimeout { .. }))),
            });
        unreadable.min()
    }

    /// Spoils what was read from `range`.
    pub fn corrupt(&self, range: &Range<u64>, shift: u32, buffer: &mut [u8]) {
        if !self.touches(range) {
            return;
        }
        for (lba, block) in range.clone().zip(buffer.chunks_mut(1 << shift)) {
            if self
                .touching(&(lba..lba + 1))
                .any(|(fault, _)| matches!(fault, Fault::Corrupt { .. }))
            {
                for byte in block {
                    *byte = !*byte;
                }
            }
        }
    }

    /// Writing a block mends it.
    pub fn heal(&mut self, written: &Range<u64>) {
        for fault in std::mem::take(&mut self.0) {
            let Some(bad) = fault.blocks() else {
                self.0.push(fault);
                continue;
            };
            let rest = [
                overlap(&bad, &(0..written.start)),
                overlap(&bad, &(written.end..u64::MAX)),
            ];
            self.0.extend(
                rest.iter()
                    .filter(|part| !part.is_empty())
                    .map(|part| fault.over(part)),
            );
        }
    }

    /// The place of the oldest fault that cuts a write short, and how far that write gets.
    pub fn next_cut(&self) -> Option<(usize, Progress)> {
        self.0
            .iter()
            .enumerate()
            .find_map(|(place, fault)| match fault {
                Fault::Timeout(progress) | Fault::Reissue(progress) => Some((place, *progress)),
                _ => None,
            })
    }
}
