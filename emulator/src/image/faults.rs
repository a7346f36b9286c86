//! The entries of an image's fault table.
//!
//! A fault takes two. The first has the kind in its top byte and a value below it. The second is
//! a number of blocks, a time in nanoseconds, or a countdown: the commands to spare in the upper
//! half, and those to strike in the lower.

use std::path::Path;
use std::time::{Duration, SystemTime};

use nix::errno::Errno;
use nix::sys::inotify::{AddWatchFlags, InitFlags, Inotify};
use zbc_sys::{HeadId, Lba};

use super::format::position;
use crate::clock::nanoseconds;
use crate::fault::{Faults, unix_nanoseconds};
use crate::geometry::Geometry;
use crate::{Error, Fault, Mishap, Progress};

const KIND_SHIFT: u32 = 56;
const VALUE_MASK: u64 = (1 << KIND_SHIFT) - 1;
const PROGRESSES: &[Progress] = &[Progress::NotDone, Progress::HalfDone, Progress::Done];

/// Tells when another process may have changed the table, without reading it.
#[derive(Debug)]
pub struct Writers(Inotify);

impl Writers {
    /// `None` where the kernel will not watch the node, so that the table must be polled.
    pub fn watch(node: &Path) -> Option<Self> {
        let inotify = Inotify::init(InitFlags::IN_NONBLOCK | InitFlags::IN_CLOEXEC).ok()?;
        inotify
            .add_watch(node, AddWatchFlags::IN_CLOSE_WRITE)
            .ok()?;
        Some(Self(inotify))
    }

    /// Whether anyone who had the node open for writing has closed it since the last call.
    pub fn any_closed(&self) -> bool {
        !matches!(self.0.read_events(), Err(Errno::EAGAIN))
    }
}

pub fn encode(fault: Fault) -> [u64; 2] {
    let countdown = |after: u32, count: u32| u64::from(after) << u32::BITS | u64::from(count);
    let (kind, value, second) = match fault {
        Fault::Unreadable { lba, blocks } => (1, lba.0, blocks),
        Fault::Corrupt { lba, blocks } => (2, lba.0, blocks),
        Fault::ReadOnlyZone(zone) => (3, zone, 0),
        Fault::OfflineZone(zone) => (4, zone, 0),
        Fault::Timeout(progress) => (5, position(PROGRESSES, &progress).into(), 0),
        Fault::Dead => (6, 0, 0),
        Fault::Write {
            after,
            count,
            mishap,
        } => {
            let (kind, value) = match mishap {
                Mishap::Lost => (7, 0),
                Mishap::Ignored => (8, 0),
                Mishap::Misdirected(lba) => (9, lba.0),
                Mishap::Shifted(blocks) => (10, blocks.cast_unsigned() & VALUE_MASK),
                Mishap::Corrupted => (11, 0),
                Mishap::Deferred => (12, 0),
            };
            (kind, value, countdown(after, count))
        }
        Fault::LinkError { after, count, done } => (13, done.into(), countdown(after, count)),
        Fault::Slow(delay) => (14, 0, nanoseconds(delay)),
        Fault::Vanish {
            until,
            loses_cache,
            announced,
        } => (
            15,
            u64::from(loses_cache) | u64::from(announced) << 1,
            unix_nanoseconds(until).unwrap_or_default(),
        ),
        Fault::ReadTimeout { lba, blocks } => (16, lba.0, blocks),
        Fault::Reissue(progress) => (17, position(PROGRESSES, &progress).into(), 0),
        Fault::PredictsFailure => (18, 0, 0),
        Fault::Defects {
            count,
            per_minute,
            since,
        } => (
            19,
            u64::from(per_minute) << u32::BITS | u64::from(count),
            unix_nanoseconds(since).unwrap_or_default(),
        ),
        Fault::Worn { hours, celsius } => (20, hours.into(), celsius.into()),
        Fault::LostHead(head) => (21, head.0.into(), 0),
        Fault::RemovedHead(head) => (22, head.0.into(), 0),
    };
    [kind << KIND_SHIFT | value, second]
}

fn decode_one(first: u64, second: u64) -> Option<Fault> {
    const KIND_BITS: u32 = u64::BITS - KIND_SHIFT;
    let value = first & VALUE_MASK;
    let (lba, blocks) = (Lba(value), second);
    let (after, count) = ((second >> u32::BITS) as u32, second as u32);
    let time = SystemTime::UNIX_EPOCH.checked_add(Duration::from_nanos(second));
    let write = |mishap| Fault::Write {
        after,
        count,
        mishap,
    };
    Some(match first >> KIND_SHIFT {
        1 => Fault::Unreadable { lba, blocks },
        2 => Fault::Corrupt { lba, blocks },
        3 => Fault::ReadOnlyZone(value),
        4 => Fault::OfflineZone(value),
        5 => Fault::Timeout(*PROGRESSES.get(value as usize)?),
        6 => Fault::Dead,
        7 => write(Mishap::Lost),
        8 => write(Mishap::Ignored),
        9 => write(Mishap::Misdirected(lba)),
        // Shifting up and down again restores the sign.
        10 => write(Mishap::Shifted(
            (value << KIND_BITS).cast_signed() >> KIND_BITS,
        )),
        11 => write(Mishap::Corrupted),
        12 => write(Mishap::Deferred),
        13 => Fault::LinkError {
            after,
            count,
            done: value != 0,
        },
        14 => Fault::Slow(Duration::from_nanos(second)),
        15 => Fault::Vanish {
            until: time?,
            loses_cache: value & 1 != 0,
            announced: value & 2 != 0,
        },
        16 => Fault::ReadTimeout { lba, blocks },
        17 => Fault::Reissue(*PROGRESSES.get(value as usize)?),
        18 => Fault::PredictsFailure,
        19 => Fault::Defects {
            count: value as u32,
            per_minute: (value >> u32::BITS) as u16,
            since: time?,
        },
        20 => Fault::Worn {
            hours: value.try_into().ok()?,
            celsius: second.try_into().ok()?,
        },
        21 => Fault::LostHead(HeadId(value.try_into().ok()?)),
        22 => Fault::RemovedHead(HeadId(value.try_into().ok()?)),
        _ => return None,
    })
}

pub fn decode(entries: &[u64], geometry: &Geometry) -> Result<Faults, Error> {
    let faults: Option<_> = entries
        .chunks_exact(2)
        .filter(|pair| pair[0] != 0)
        .map(|pair| decode_one(pair[0], pair[1]).filter(|fault| fault.check(geometry).is_ok()))
        .collect();
    faults
        .map(Faults)
        .ok_or(Error::Corrupt("the fault table holds an impossible fault"))
}
