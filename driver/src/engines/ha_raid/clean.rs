//! Cleaning: moving the live blocks out of a segment, a few rows at a time.
//!
//! It runs alongside writes once free segments get scarce, and in idle time. Neither may touch the
//! reserve. A write that finds only the reserve left cleans whole segments before it goes on.

use std::ops::Range;

use super::HaRaid;
use super::append::CLEANED;
use super::map::{Mapping, Place, decode_owner};
use super::plan::step_rows;
use crate::base::error::{IoError, IoResult};
use crate::base::stats::Event;
use crate::base::units::{Address, Row, Slot, VolumeBlock, ZoneIndex, length};
use crate::storage::ledger::LedgerOwner;
use crate::storage::sheet::Sheet;

/// Cleaning alongside writes runs this much faster than it must, so that it catches up.
const HASTE: f64 = 1.5;

#[derive(Debug, Default)]
pub(super) struct Cleaner {
    victim: Option<Victim>,
    /// Rows of the victim that writes have paid for.
    credit: f64,
}

#[derive(Clone, Copy, Debug)]
struct Victim {
    segment: ZoneIndex,
    /// Tells this life of the segment from a later one.
    stamp: u64,
    next: Row,
    rows_per_write: f64,
}

/// A block that the forward table points to.
#[derive(Clone, Copy, Debug)]
pub(super) struct Live {
    pub block: VolumeBlock,
    pub place: Place,
    pub checksum: u32,
}

impl HaRaid {
    /// Cleans until a segment can be taken without touching the reserve.
    pub(super) fn make_room(&mut self) -> IoResult {
        while self.segments.free() <= self.plan.reserve {
            if self.segments.emptied() > 0 {
                self.commit()?;
                continue;
            }
            // This leaves the journal with room for a whole victim.
            self.commit_if_due()?;
            if self.victim(u64::MAX).is_some() {
                while self.clean_step()? {
                    self.commit_unless_in_last_segment()?;
                }
            } else if self.staged.is_empty() {
                return Err(IoError::NoSpace);
            } else {
                self.seal_all()?;
            }
        }
        Ok(())
    }

    /// A power cut closes the open segments, so every commit must leave a free one to clean into.
    fn commit_unless_in_last_segment(&mut self) -> IoResult {
        if self.segments.free() > 0 {
            self.commit_if_due()
        } else {
            Ok(())
        }
    }

    /// Free segments, beyond the reserve, at which cleaning alongside writes begins.
    fn margin(&self) -> u64 {
        (self.spare_blocks() / self.shape.segment_blocks() / 16).min(3)
    }

    fn is_short_of(&self, margin: u64) -> bool {
        margin > 0 && self.segments.free() + self.segments.emptied() <= self.plan.reserve + margin
    }

    pub(super) fn pace_cleaning(&mut self, written: u64) -> IoResult {
        if !self.is_short_of(self.margin()) {
            return Ok(());
        }
        let Some(victim) = self.victim(u64::MAX) else {
            return Ok(());
        };
        let step = step_rows(self.shape.rows) as f64;
        self.cleaner.credit += written as f64 * victim.rows_per_write;
        while self.cleaner.credit >= step {
            self.cleaner.credit -= step;
            if !self.is_short_of(self.margin()) || !self.clean_step_if_room(u64::MAX)? {
                self.cleaner.credit = 0.0;
            }
        }
        Ok(())
    }

    /// Idle time goes to segments that are at least half empty, or to any when writes would
    /// have to clean them anyway.
    pub(super) fn clean_when_idle(&mut self) -> IoResult<bool> {
        let size = self.shape.segment_blocks();
        let most_live = if self.is_short_of(self.margin()) {
            u64::MAX
        } else {
            size / 2
        };
        let worthwhile = self.is_short_of((self.spare_blocks() / size / 4).max(1));
        Ok(worthwhile && self.clean_step_if_room(most_live)?)
    }

    /// Tells whether there was a victim, and room outside the reserve.
    fn clean_step_if_room(&mut self, most_live: u64) -> IoResult<bool> {
        if self.room(CLEANED) < step_rows(self.shape.rows) * self.shape.data_columns {
            if self.segments.free() <= self.plan.reserve && self.segments.emptied() > 0 {
                self.commit()?;
            }
            if self.segments.free() <= self.plan.reserve {
                return Ok(false);
            }
        }
        if self.victim(most_live).is_none() {
            return Ok(false);
        }
        self.clean_step()?;
        self.commit_if_due()?;
        Ok(true)
    }

    /// The segment that is being cleaned, or else a new choice.
    fn victim(&mut self, most_live: u64) -> Option<Victim> {
        let current = self.cleaner.victim.filter(|victim| {
            let found = self.segments.get(victim.segment);
            self.segments.is_closed(victim.segment)
                && found.stamp == victim.stamp
                && victim.next.0 < found.rows
        });
        self.cleaner.victim = current.or_else(|| {
            let segment = self
                .segments
                .victim(most_live, self.segments.free() < self.plan.reserve)?;
            let found = self.segments.get(segment);
            let gain = self.shape.segment_blocks() - found.live;
            let rows_per_write = HASTE * found.rows as f64 / gain as f64;
            Some(Victim {
                segment,
                stamp: found.stamp,
                next: Row(0),
                rows_per_write,
            })
        });
        self.cleaner.victim
    }

    /// Moves the next rows of the victim, and tells whether it has more.
    fn clean_step(&mut self) -> IoResult<bool> {
        let Some(victim) = &mut self.cleaner.victim else {
            return Ok(false);
        };
        let (segment, end) = (victim.segment, Row(self.segments.get(victim.segment).rows));
        let rows = victim.next..end.min(victim.next + step_rows(self.shape.rows));
        victim.next = rows.end;
        self.evict(&self.live_in(segment, &rows)?)?;
        if rows.end < end && self.segments.is_closed(segment) {
            return Ok(true);
        }
        self.cleaner.victim = None;
        self.seal(CLEANED)?;
        // Blocks with a newer version staged were left behind.
        if self.segments.is_closed(segment) {
            self.seal_all()?;
        }
        if self.segments.is_closed(segment) {
            self.evict_by_forward_table(segment)?;
        }
        self.members.counters.count(Event::Collection, 1);
        Ok(false)
    }

    /// The slow way to empty a segment, for when part of a table has been lost.
    fn evict_by_forward_table(&mut self, segment: ZoneIndex) -> IoResult {
        log::warn!(
            "the map of zone {} is damaged: searching the whole volume",
            segment.0
        );
        let mut found = Vec::new();
        let census = self
            .survey(|live| found.extend(Some(live).filter(|live| live.place.segment == segment)))?;
        let excess = (0..).map(ZoneIndex).zip(census);
        let excess = excess.map(|(index, counted)| {
            (
                index,
                self.segments.get(index).live.saturating_sub(counted.live),
            )
        });
        let excess: Vec<_> = excess.filter(|(_, excess)| *excess > 0).collect();
        found.sort_by_key(|live| live.place.row);
        let step = step_rows(self.shape.rows);
        for part in found.chunk_by(|a, b| a.place.row.0 / step == b.place.row.0 / step) {
            self.commit_unless_in_last_segment()?;
            self.evict(part)?;
        }
        self.seal(CLEANED)?;
        self.segments.release(segment, u64::MAX);
        self.commit()?;
        // The counts of other segments are likely to be too high as well.
        for (index, excess) in excess.into_iter().filter(|(index, _)| *index != segment) {
            self.segments.release(index, excess);
            self.commit_if_due()?;
        }
        Ok(())
    }

    /// The live blocks in some rows, by volume block, without those that have a newer version staged.
    pub(super) fn live_in(&self, segment: ZoneIndex, rows: &Range<Row>) -> IoResult<Vec<Live>> {
        let mut hints = Vec::new();
        for column in (0..self.shape.columns).map(Slot) {
            let mut place = Place {
                segment,
                column,
                row: rows.start,
            };
            let first = self.tables.reverse_index(self.shape, place);
            self.ledger
                .scan(self.tables.reverse, first..first + length(rows), |entry| {
                    hints.extend(decode_owner(entry).map(|block| (block, place)));
                    place = place.down(1);
                })?;
        }
        hints.retain(|(block, _)| {
            block.0 < self.members.outline.capacity && !self.staged.contains_key(block)
        });
        hints.sort_unstable_by_key(|(block, _)| *block);
        let mut live = Vec::new();
        for (block, hint) in hints {
            match self.mapping(block)? {
                Mapping::At { place, checksum } if place == hint => live.push(Live {
                    block,
                    place,
                    checksum,
                }),
                _ => {}
            }
        }
        Ok(live)
    }

    /// Reads the rows that some blocks of one segment lie in.
    pub(super) fn read_around(&self, live: &[Live]) -> IoResult<Option<Sheet>> {
        let rows = live.iter().map(|live| live.place.row);
        let Some((first, last)) = rows.clone().min().zip(rows.max()) else {
            return Ok(None);
        };
        let sheet = self.read_sheet(live[0].place.segment, &(first..last + 1));
        self.members.check()?;
        Ok(Some(sheet))
    }

    /// Stages blocks of one segment for the cleaned stream, and returns those that it cannot read.
    pub(super) fn relocate(&mut self, live: &[Live]) -> IoResult<Vec<Live>> {
        let Some(mut sheet) = self.read_around(live)? else {
            return Ok(Vec::new());
        };
        let mut unreadable = Vec::new();
        for &Live {
            block,
            place,
            checksum,
        } in live
        {
            if self.verify(&mut sheet, place, checksum) {
                self.stage(
                    CLEANED,
                    block,
                    sheet.column(place.column, &place.row.span(1)),
                )?;
            } else {
                unreadable.push(Live {
                    block,
                    place,
                    checksum,
                });
            }
        }
        Ok(unreadable)
    }

    /// Relocates blocks, and gives up those that a second try cannot read either.
    fn evict(&mut self, live: &[Live]) -> IoResult {
        let unreadable = self.relocate(live)?;
        for Live { block, .. } in self.relocate(&unreadable)? {
            log::error!("{}", IoError::unrecoverable(block));
            self.losses.note(block);
            self.release(block.span(1))?;
            self.ledger.set(
                self.tables.forward,
                block.0,
                &self.shape.encode(Mapping::Lost),
            )?;
        }
        Ok(())
    }
}
