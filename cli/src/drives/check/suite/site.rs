//! One pass over a drive's zones: which of them the checks may use, and what is wrong with them.

use std::hash::{DefaultHasher, Hash, Hasher};

use zbc_sys::{Drive, Error, Lba, Zone, ZoneCondition, ZoneKind};

/// Zones asked for at a time.
const BATCH: usize = 8192;
/// The most empty zones that are taken from the start of the drive.
const SPARES: usize = 2048;
/// The most that are taken from all over it, for measuring seeks.
const SCATTERED: u64 = 128;
/// The writes of [`unit_bytes`] that a zone must have room for.
const LEAST_ROOM: u64 = 6;

/// The smallest write that the checks make: Shingle's block, or a larger physical one.
pub(super) fn unit_bytes(drive: &Drive) -> usize {
    (drive.info().physical_block_size as usize).max(4096)
}

/// A zone that was empty when the checks began. They write to no other.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Spare {
    pub start: Lba,
    /// Where its write pointer stands when it is empty: behind the free track, if there is one.
    pub floor: Lba,
    pub end: Lba,
}

#[derive(Debug, Default)]
pub(super) struct Site {
    pub spares: Vec<Spare>,
    pub scattered: Vec<Spare>,
    pub zones: u64,
    pub zone_blocks: Option<u64>,
    pub conventional: u64,
    pub first_conventional: Option<Lba>,
    pub open: u64,
    pub explicitly_open: u64,
    /// Zones that are open, closed or full.
    pub in_use: u64,
    /// Zones that are read-only or offline.
    pub failed: u64,
    /// The first thing in the report that cannot be right.
    pub anomaly: Option<String>,
    /// Changes if any zone's write pointer does, or it becomes or stops being empty, full or
    /// inactive.
    pub digest: u64,
}

impl Site {
    /// `track` is the length of a free track, or 0.
    pub fn survey(drive: &Drive, track: u64) -> Result<Self, Error> {
        let (info, mut site) = (drive.info(), Self::default());
        let (mut next, mut digest) = (Lba(0), DefaultHasher::new());
        while info.model.is_zoned() && next.0 < info.capacity_blocks {
            for zone in drive.zones(next, BATCH)? {
                if let Some(problem) = anomaly(&zone, next, track) {
                    let problem = format!("the zone at block {} {problem}", zone.start);
                    site.anomaly.get_or_insert(problem);
                }
                site.count(&zone);
                site.consider(drive, &zone, track);
                // A drive may close an open zone whenever it likes.
                let lasting = [ZoneCondition::Empty, ZoneCondition::Inactive];
                (zone.write_pointer, lasting.map(|it| zone.condition == it)).hash(&mut digest);
                next = zone.end();
            }
        }
        site.digest = digest.finish();
        Ok(site)
    }

    fn count(&mut self, zone: &Zone) {
        use ZoneCondition::{Closed, ExplicitOpen, Full, Offline, ReadOnly};
        let condition = zone.condition;
        self.zones += 1;
        self.zone_blocks.get_or_insert(zone.length);
        if zone.kind == ZoneKind::Conventional && condition != ZoneCondition::Inactive {
            self.conventional += 1;
            self.first_conventional.get_or_insert(zone.start);
        }
        self.open += u64::from(condition.is_open());
        self.explicitly_open += u64::from(condition == ExplicitOpen);
        self.in_use += u64::from(condition.is_open() || matches!(condition, Closed | Full));
        self.failed += u64::from(matches!(condition, ReadOnly | Offline));
    }

    fn consider(&mut self, drive: &Drive, zone: &Zone, track: u64) {
        use ZoneKind::{SequentialPreferred, SequentialRequired};
        let info = drive.info();
        let unit = unit_bytes(drive) as u64 / u64::from(info.logical_block_size);
        let usable = matches!(zone.kind, SequentialRequired | SequentialPreferred)
            && zone.condition == ZoneCondition::Empty
            && zone.length >= track + LEAST_ROOM * unit
            && zone.write_pointer == Some(zone.start + track);
        if !usable {
            return;
        }
        let spare = Spare {
            start: zone.start,
            floor: zone.start + track,
            end: zone.end(),
        };
        if self.spares.len() < SPARES {
            self.spares.push(spare);
        }
        let part = |spare: &Spare| spare.start.0 / info.capacity_blocks.div_ceil(SCATTERED);
        if self.scattered.last().map(part) != Some(part(&spare)) {
            self.scattered.push(spare);
        }
    }

    /// The place in `spares` of the first that the next one follows directly.
    pub fn neighbours(&self) -> Option<usize> {
        let mut pairs = self.spares.windows(2);
        pairs.position(|pair| pair[0].end == pair[1].start)
    }
}

fn anomaly(zone: &Zone, expected_start: Lba, track: u64) -> Option<String> {
    if zone.start != expected_start {
        return Some(format!("follows one that ends at block {expected_start}"));
    }
    let (kind, condition) = (zone.kind, zone.condition);
    if matches!(kind, ZoneKind::Unknown(_)) || matches!(condition, ZoneCondition::Unknown(_)) {
        return Some(format!("has the type {kind} and the condition {condition}"));
    }
    let pointer = zone.write_pointer?;
    let floor = zone.start.0.saturating_add(track);
    let possible = match condition {
        ZoneCondition::Empty => pointer.0 == floor,
        _ => (floor..=zone.end().0).contains(&pointer.0),
    };
    (!possible).then(|| format!("is {condition}, with its write pointer at block {pointer}"))
}
