//! What a drive's cache may hold, kept so that its loss can be told from a harmless reset.
//!
//! This is bookkeeping only; `flush.rs` and `audit.rs` send the commands. Events are ordered by one clock. A
//! change is stamped when it has completed, and a flush covers the stamps from before it began.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

use rangemap::RangeSet;

use crate::base::units::{Address, BLOCK_SIZE, DriveBlock, ZoneIndex, checksum};

/// Checksums are kept for this many blocks (256 MiB). Then the member is flushed, which bounds
/// both the memory and the time that reading them back takes.
const MOST_BLOCKS: usize = 1 << 16;
/// Copies are kept of this many bytes between two flushes.
const MOST_COPIED: usize = 4 << 20;

/// A moment on a member's clock. Zero is before everything.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Stamp(u64);

/// A write that no write pointer vouches for.
#[derive(Debug)]
pub struct Written {
    stamp: Stamp,
    at: DriveBlock,
    /// The zone, if it was appended to one.
    zone: Option<ZoneIndex>,
    checksums: Vec<u32>,
    /// With this the write can be made again.
    copy: Option<Vec<u8>>,
}

impl Written {
    pub fn new(at: DriveBlock, zone: Option<ZoneIndex>, blocks: &[u8]) -> Self {
        Self {
            stamp: Stamp::default(),
            at,
            zone,
            checksums: blocks.chunks(BLOCK_SIZE).map(checksum).collect(),
            copy: None,
        }
    }

    /// Its blocks, unless it has none.
    fn span(&self) -> Option<Range<DriveBlock>> {
        Some(self.at.span(self.checksums.len() as u64)).filter(|span| !span.is_empty())
    }
}

/// What one block should hold.
#[derive(Clone, Copy, Debug)]
pub struct Expected<'a> {
    pub checksum: u32,
    pub zone: Option<ZoneIndex>,
    pub copy: Option<&'a [u8]>,
}

/// Where a zone's write pointer should stand.
#[derive(Clone, Copy, Debug, Default)]
pub struct Pointer {
    stamp: Stamp,
    /// Blocks into the zone.
    pub offset: u64,
    /// When the zone was reset, if that is still remembered.
    pub reset: Stamp,
    /// Whether it may rightly stand further on, as after a finish or a failed write.
    pub may_be_further: bool,
}

#[derive(Debug, Default)]
pub struct Unflushed {
    clock: Stamp,
    last_change: Stamp,
    /// A flush has made the changes up to here durable.
    covered: Stamp,
    /// When each running command began, oldest first.
    running: Vec<Stamp>,
    /// What recent flushes covered, and when each ended. A command that was running at that time
    /// may yet bring word of a reset from before the flush, so the records outlive it.
    flushes: VecDeque<(Stamp, Stamp)>,
    writes: VecDeque<Written>,
    /// All the blocks of those writes.
    written: RangeSet<DriveBlock>,
    zones: BTreeMap<ZoneIndex, Pointer>,
    /// The latest write of unknown content, and the drive's count of resets and deferred errors
    /// at the earliest.
    unknown: Option<(Stamp, u64)>,
    /// Blocks with checksums, and bytes with copies, since the last flush began.
    load: (usize, usize),
}

impl Unflushed {
    fn tick(&mut self) -> Stamp {
        self.clock.0 += 1;
        self.clock
    }

    /// Notes a completed change that leaves nothing to compare.
    pub fn changed(&mut self) -> Stamp {
        self.last_change = self.tick();
        self.last_change
    }

    pub fn begin_command(&mut self) -> Stamp {
        let stamp = self.tick();
        self.running.push(stamp);
        stamp
    }

    pub fn end_command(&mut self, begun: Stamp) {
        self.running.retain(|&other| other != begun);
        self.forget_flushed();
    }

    /// Gives the stamp that a flush sent from now on covers, or `None` if all is durable.
    pub fn begin_flush(&mut self) -> Option<Stamp> {
        self.load = (0, 0);
        (self.last_change > self.covered).then_some(self.last_change)
    }

    pub fn end_flush(&mut self, covers: Stamp) {
        self.covered = self.covered.max(covers);
        let ended = self.tick();
        self.flushes.push_back((covers, ended));
        self.forget_flushed();
    }

    fn forget_flushed(&mut self) {
        while let Some(&(covers, ended)) = self.flushes.front()
            && self.running.first().is_none_or(|&begun| begun > ended)
        {
            self.flushes.pop_front();
            self.forget(covers);
        }
    }

    fn forget(&mut self, covers: Stamp) {
        let durable = self.writes.partition_point(|write| write.stamp <= covers);
        if durable > 0 {
            self.writes.drain(..durable);
            self.written = self.writes.iter().filter_map(Written::span).collect();
        }
        self.zones.retain(|_, pointer| pointer.stamp > covers);
        self.unknown.take_if(|(stamp, _)| *stamp <= covers);
    }

    /// Forgets everything, since it is durable or its loss has been dealt with.
    pub fn clear(&mut self) {
        self.covered = self.clock;
        self.forget(self.clock);
        self.load = (0, 0);
    }

    pub fn is_empty(&self) -> bool {
        !self.has_records() && self.unknown.is_none()
    }

    /// Whether anything is remembered that can be compared with the drive.
    pub fn has_records(&self) -> bool {
        !(self.writes.is_empty() && self.zones.is_empty())
    }

    pub fn is_full(&self) -> bool {
        self.load.0 >= MOST_BLOCKS
    }

    /// Notes a write, and keeps `copy` of it if there is room.
    pub fn wrote(&mut self, mut written: Written, copy: Option<&[u8]>) {
        written.stamp = self.changed();
        let fits = |copy: &&[u8]| self.load.1 + copy.len() <= MOST_COPIED;
        written.copy = copy.filter(fits).map(<[u8]>::to_vec);
        self.load.0 += written.checksums.len();
        self.load.1 += written.copy.as_ref().map_or(0, Vec::len);
        self.written.extend(written.span());
        self.writes.push_back(written);
    }

    /// Notes a write that cannot be compared. `losses` counts the drive's resets and deferred errors.
    pub fn wrote_unknown(&mut self, losses: u64) {
        let earliest = self.unknown.map_or(losses, |(_, earliest)| earliest);
        self.unknown = Some((self.changed(), earliest));
    }

    /// Whether a write that cannot be compared has met a reset or a deferred error.
    pub fn may_have_lost_unknown(&self, losses: u64) -> bool {
        self.unknown.is_some_and(|(_, earlier)| earlier != losses)
    }

    /// Notes that a zone's pointer has reached `offset`.
    pub fn appended(&mut self, zone: ZoneIndex, offset: u64) {
        let stamp = self.changed();
        let pointer = self.zones.entry(zone).or_default();
        (pointer.stamp, pointer.offset) = (stamp, offset);
    }

    /// Notes that a zone's pointer may have moved on by an unknown amount.
    pub fn moved_on(&mut self, zone: ZoneIndex) {
        self.changed();
        if let Some(pointer) = self.zones.get_mut(&zone) {
            pointer.may_be_further = true;
        }
    }

    /// Call before a reset is sent, so that a flush beside it does not take the zone for short.
    pub fn begin_reset(&mut self, zone: ZoneIndex) {
        self.zones.remove(&zone);
    }

    pub fn end_reset(&mut self, zone: ZoneIndex) {
        let stamp = self.changed();
        let pointer = Pointer {
            stamp,
            reset: stamp,
            ..Pointer::default()
        };
        self.zones.insert(zone, pointer);
    }

    /// Whether a lost cache could bring back what the zone held before it was reset.
    pub fn has_cached_reset(&self, zone: ZoneIndex) -> bool {
        self.pointer(zone)
            .is_some_and(|pointer| pointer.reset > self.covered)
    }

    pub fn pointer(&self, zone: ZoneIndex) -> Option<Pointer> {
        self.zones.get(&zone).copied()
    }

    /// Every pointer that is remembered, in the order of the zones.
    pub fn pointers(&self) -> Vec<(ZoneIndex, Pointer)> {
        self.zones.iter().map(|(&zone, &p)| (zone, p)).collect()
    }

    /// The pointers that appends have moved since the last flush.
    pub fn moved_pointers(&self) -> Vec<(ZoneIndex, Pointer)> {
        let mut pointers = self.pointers();
        pointers.retain(|(_, pointer)| pointer.stamp > self.covered && pointer.offset > 0);
        pointers
    }

    /// Whether there are changes since the last flush whose loss would leave no pointer short:
    /// writes with checksums, and resets.
    pub fn outruns_pointers(&self) -> bool {
        (self.writes.back()).is_some_and(|write| write.stamp > self.covered)
            || (self.zones.values()).any(|pointer| pointer.reset > self.covered)
    }

    /// Whether a lost cache could change any of these blocks, which lie in `zone` if it has a pointer.
    pub fn concerns(&self, blocks: &Range<DriveBlock>, zone: Option<ZoneIndex>) -> bool {
        self.written.overlaps(blocks) || zone.is_some_and(|zone| self.zones.contains_key(&zone))
    }

    /// The latest content of every block that has a checksum.
    pub fn blocks(&self) -> BTreeMap<DriveBlock, Expected<'_>> {
        let mut blocks = BTreeMap::new();
        for write in &self.writes {
            let pointer = write.zone.and_then(|zone| self.pointer(zone));
            if pointer.is_some_and(|pointer| pointer.reset > write.stamp) {
                continue;
            }
            let mut copies = write.copy.iter().flat_map(|copy| copy.chunks(BLOCK_SIZE));
            for (index, &checksum) in (0..).zip(&write.checksums) {
                let (zone, copy) = (write.zone, copies.next());
                blocks.insert(
                    write.at + index,
                    Expected {
                        checksum,
                        zone,
                        copy,
                    },
                );
            }
        }
        blocks
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn write(log: &mut Unflushed, block: u64) {
        log.wrote(
            Written::new(DriveBlock(block), None, &[0; BLOCK_SIZE]),
            None,
        );
    }

    fn remembered(log: &Unflushed) -> Vec<u64> {
        log.blocks().keys().map(|block| block.0).collect()
    }

    #[test]
    fn a_flush_does_not_cover_a_write_that_completed_while_it_ran() {
        let mut log = Unflushed::default();
        write(&mut log, 1);
        let covers = log.begin_flush().unwrap();
        write(&mut log, 2);
        log.end_flush(covers);
        assert_eq!(remembered(&log), [2]);
        let covers = log.begin_flush().unwrap();
        log.end_flush(covers);
        assert!(log.is_empty() && log.begin_flush().is_none());
    }

    #[test]
    fn a_flush_does_not_rely_on_one_that_is_still_running() {
        let mut log = Unflushed::default();
        write(&mut log, 1);
        assert!(log.begin_flush().is_some() && log.begin_flush().is_some());
    }

    #[test]
    fn records_are_kept_while_an_older_command_may_yet_report_a_reset() {
        let mut log = Unflushed::default();
        write(&mut log, 1);
        let older = log.begin_command();
        let covers = log.begin_flush().unwrap();
        log.end_flush(covers);
        log.begin_command();
        assert_eq!(remembered(&log), [1]);
        log.end_command(older);
        assert!(log.is_empty());
    }
}
