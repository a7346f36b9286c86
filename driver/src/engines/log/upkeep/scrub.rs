//! Scrubbing: every stripe is checked against its own headers, and then the map.
//!
//! The map is asked only about stripes that are damaged, so a scrub runs at the drives' speed.

use std::ops::Range;

use super::Holding;
use super::walk::{Unvouched, Walk};
use crate::base::error::IoResult;
use crate::base::frame::Magic;
use crate::base::lost::LostRanges;
use crate::base::threads::MutexGuard;
use crate::base::units::VolumeBlock;
use crate::engines::log::format::blob::{self, Pointer};
use crate::engines::log::map::Target;
use crate::engines::log::read::{Found, Stripe};
use crate::engines::log::segment::{Kind, Segment, SegmentId};
use crate::engines::log::segments::Stage;
use crate::engines::log::{Core, EXTENT, Guard};
use crate::storage::engine::Findings;

/// The cursor while the map is being checked.
const AT_THE_MAP: u64 = EXTENT - 1;
/// A step reads at most 4 MiB of each drive.
const MOST_STEP_ROWS: u64 = 1024;

/// How far a scrub has come. It leaves out the segments that are newer than it.
pub struct Scrubber {
    /// The last that it gave.
    cursor: u64,
    walk: Walk,
    /// The share of all rows that lay before its first cursor.
    skipped: f64,
    unvouched: Unvouched,
    /// Where the check of the map goes on.
    next_block: VolumeBlock,
}

impl Scrubber {
    /// One more than the number of the segment at which a scrub would resume. That is the first
    /// whose losses are not all named yet.
    fn cursor(&self) -> u64 {
        let current = self.walk.current().map(|(id, _)| id);
        let first = self.unvouched.first_segment().or(current);
        first.map_or(AT_THE_MAP, |id| u64::from(id.0) + 1)
    }
}

fn segment_at(cursor: u64) -> SegmentId {
    SegmentId(u32::try_from(cursor.saturating_sub(1)).unwrap_or(u32::MAX))
}

impl Core {
    pub fn scrub(&self, cursor: u64, findings: &mut Findings) -> IoResult<u64> {
        let kept = &mut *self.scrubber.lock();
        let mut scrubber = match kept.take() {
            Some(scrubber) if scrubber.cursor == cursor => scrubber,
            _ => self.begin_scrub(cursor)?,
        };
        if scrubber.walk.current().is_some() {
            self.scrub_stripes(&mut scrubber, findings)?;
        } else if scrubber.next_block.0 < self.limits.capacity {
            self.scrub_leaves(&mut scrubber, findings)?;
        } else {
            let state = &mut self.state.lock();
            let manifest = state.root.manifest.clone();
            self.scrub_blobs(state, blob::MANIFEST, &manifest, findings)?;
            if findings.found > 0 {
                self.checkpoint(state)?;
            }
            return Ok(EXTENT);
        }
        scrubber.cursor = scrubber.cursor();
        Ok(kept.insert(scrubber).cursor)
    }

    fn begin_scrub(&self, cursor: u64) -> IoResult<Scrubber> {
        let skipped = self.rows_before(cursor);
        let state = &mut self.state.lock();
        // Zones that are known to have failed are dealt with first, and not found again.
        let failed: Vec<_> = (state.segments.condemned().map(|it| it.segment.id)).collect();
        self.wait_until(state, |state| {
            !failed.iter().any(|&id| state.segments.is_condemned(id))
        })?;
        Ok(Scrubber {
            cursor,
            walk: Walk::new(state.segments.in_use(segment_at(cursor))),
            skipped,
            unvouched: Unvouched::default(),
            next_block: VolumeBlock(0),
        })
    }

    /// The share of all written rows that lies before a scrub's cursor.
    pub fn scrubbed(&self, cursor: u64) -> f64 {
        let under_way = self.scrubber.try_lock().and_then(|scrubber| {
            let scrubber = scrubber.as_ref().filter(|it| it.cursor == cursor)?;
            let walked = scrubber.walk.done(EXTENT) as f64 / EXTENT as f64;
            Some(scrubber.skipped + (1.0 - scrubber.skipped) * walked)
        });
        let is_over = (cursor >= EXTENT).then_some(1.0);
        (is_over.or(under_way)).unwrap_or_else(|| self.rows_before(cursor))
    }

    /// The same up to the start of the cursor's segment. This goes through all segments.
    fn rows_before(&self, cursor: u64) -> f64 {
        let (at, mut before, mut all) = (segment_at(cursor), 0, 0);
        let state = self.state.lock();
        for entry in (state.segments.all()).filter(|entry| entry.segment.kind != Kind::Map) {
            all += entry.rows;
            before += u64::from(entry.segment.id < at) * entry.rows;
        }
        before as f64 / all.max(1) as f64
    }

    fn scrub_stripes(&self, scrubber: &mut Scrubber, findings: &mut Findings) -> IoResult {
        let walk = &mut scrubber.walk;
        let segment = walk
            .current()
            .and_then(|(id, _)| self.state.lock().segments.pin(id));
        let Some(segment) = segment else {
            walk.leave();
            return Ok(());
        };
        let (id, mut repairs) = (segment.id, Vec::new());
        // It only reads, so a shorter step costs no more seeks, and takes less memory.
        let rows = (self.limits.step_rows / 2).min(MOST_STEP_ROWS);
        findings.blocks_read += walk.scanner.fill(self, &segment, rows)?;
        while let Some(found) = walk.scanner.next(self, &segment)? {
            scrubber.unvouched.note(&segment, &found);
            if let Found::Stripe(stripe) = found
                && (stripe.errors() > 0 || stripe.has_lost_blocks())
            {
                let errors = self.review(&segment, &stripe, findings)?;
                repairs.extend(errors.map(|errors| (stripe.row, errors)));
            }
        }
        drop(segment);
        if walk.scanner.is_done() {
            walk.leave();
        }
        if !repairs.is_empty() {
            let state = &mut self.state.lock();
            state
                .damaged
                .extend(repairs.iter().map(|&(row, _)| (id, row)));
            self.wait_until(state, |state| {
                !repairs
                    .iter()
                    .any(|&(row, _)| state.damaged.contains(&(id, row)))
            })?;
            findings.mended(repairs.iter().map(|(_, errors)| errors).sum());
        }
        Ok(())
    }

    /// Names a damaged stripe's lost blocks. If others live in it, tells how many errors moving
    /// those will put right. Damage where nothing lives does not count.
    fn review(
        &self,
        segment: &Segment,
        stripe: &Stripe,
        findings: &mut Findings,
    ) -> IoResult<Option<u64>> {
        let live = self.live_among(&mut self.state.lock(), Holding::all_in(segment, stripe))?;
        let lost: Vec<_> = live.iter().filter(|holding| holding.is_lost).collect();
        for holding in &lost {
            findings.unmended([holding.blocks.start]);
            self.name_if_still_there(holding)?;
        }
        if lost.len() == live.len() || stripe.errors() == 0 {
            return Ok(None);
        }
        let is_hit = |&column: &usize| {
            stripe.bad_headers.has(column) || stripe.bad.iter().any(|bad| bad.has(column))
        };
        for column in (0..segment.width())
            .filter(is_hit)
            .filter_map(|column| segment.column(&self.members, column))
        {
            column.member.note_error(format_args!(
                "the stripe at row {} of segment {} is damaged",
                stripe.row.0, segment.id.0
            ));
        }
        Ok(Some(stripe.errors().saturating_sub(lost.len() as u64)))
    }

    /// A client may have overwritten the blocks since they were found live.
    fn name_if_still_there(&self, holding: &Holding) -> IoResult {
        let state = &mut self.state.lock();
        let loaded = self.load_for(state, &std::iter::once(holding.blocks.clone()))?;
        let mut there = Vec::new();
        state
            .map
            .look_up(&holding.blocks, &loaded, |blocks, target| {
                there.extend((target == Target::At(holding.placement)).then_some(blocks));
            });
        there.into_iter().for_each(|it| self.name_lost(state, it));
        Ok(())
    }

    /// Checks the copies of some leaves, and counts the blocks in their range that are lost.
    fn scrub_leaves(&self, scrubber: &mut Scrubber, findings: &mut Findings) -> IoResult {
        let mut state = self.state.lock();
        let blocks = state.next_leaves(scrubber.next_block);
        scrubber.next_block = blocks.end;
        let leaves = state.map.leaves_from(blocks.start);
        let leaves = leaves.take_while(|(covers, _)| covers.start < blocks.end);
        let stored: Vec<_> = leaves.filter_map(|(_, leaf)| leaf.place()).collect();
        self.scrub_blobs(&mut state, blob::LEAF, &stored, findings)?;
        let certain = self.audit(&mut state, &blocks, &scrubber.unvouched)?;
        let mut doubtful: LostRanges = state.map.lost.within(blocks.clone()).collect();
        drop(state);
        let met = findings.suspect.overlapping(&blocks).cloned();
        certain
            .iter()
            .chain(met)
            .for_each(|it| _ = doubtful.remove(&it));
        doubtful.iter().try_for_each(|it| self.retry_lost(&it))?;
        for lost in self.state.lock().map.lost.within(blocks) {
            let unmet: Vec<Range<_>> = findings.suspect.gaps(&lost).collect();
            findings.found += unmet.len() as u64;
            findings.suspect.extend(unmet);
        }
        Ok(())
    }

    /// Reads every copy of some blobs, and has those with a bad one written anew.
    fn scrub_blobs(
        &self,
        state: &mut Guard<'_>,
        magic: Magic,
        places: &[Pointer],
        findings: &mut Findings,
    ) -> IoResult {
        // The manifest in an emptied segment is being replaced already.
        let pin = |&at: &Pointer| {
            let entry = state.segments.get(at.segment)?;
            (entry.stage != Stage::Emptied).then(|| (at, entry.segment.clone(), 0))
        };
        let mut jobs: Vec<_> = places.iter().filter_map(pin).collect();
        MutexGuard::unlocked(state, || {
            self.members.run(&mut jobs, |(at, segment, bad)| {
                let found = blob::read(&self.members, segment, *at, magic, true);
                // A leaf with no good copy cannot be mended, and its blocks are named as lost.
                *bad = if found.bytes.is_some() || magic == blob::MANIFEST {
                    found.bad
                } else {
                    0
                };
            });
        });
        let mut damaged = Vec::new();
        for (at, segment, bad) in jobs {
            findings.blocks_read += u64::from(at.blocks) * segment.width() as u64;
            damaged.extend((bad > 0).then_some((at.segment, bad)));
        }
        damaged
            .iter()
            .for_each(|&(id, _)| state.segments.condemn(id));
        self.wait_until(state, |state| {
            !damaged
                .iter()
                .any(|&(id, _)| state.segments.is_condemned(id))
        })?;
        findings.mended(damaged.iter().map(|(_, bad)| bad).sum());
        Ok(())
    }
}
