//! Scrubbing: every stripe is checked against its own headers, and then the map.
//!
//! The map is asked only about stripes that are damaged, so a scrub runs at the drives' speed.

use std::ops::Range;

use super::backlog::{Backlog, Waited};
use super::walk::{Unvouched, Walk};
use crate::base::error::IoResult;
use crate::base::frame::Magic;
use crate::base::threads::MutexGuard;
use crate::base::units::{Address, VolumeBlock};
use crate::engines::log::format::blob::{self, Pointer};
use crate::engines::log::read::{Found, Stripe};
use crate::engines::log::segment::{Kind, SegmentId};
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
    /// What the keeper must do before the next step, and how many errors that puts right.
    backlog: Backlog,
    errors: u64,
    /// The count of leaks when it asked for the closing audit.
    leaks_before: Option<u64>,
}

impl Scrubber {
    /// One more than the number of the segment at which a scrub would resume. That is the first
    /// whose losses are not all named yet, or whose repairs are not all done.
    fn cursor(&self) -> u64 {
        let unrepaired = self.backlog.stripes.first().map(|(id, _)| *id);
        let current = unrepaired.or(self.walk.current().map(|(id, _)| id));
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
            _ => self.begin_scrub(cursor),
        };
        let waited = self.work_off(&mut self.state.lock(), &mut scrubber.backlog)?;
        match waited {
            Waited::NotYet => return Ok(kept.insert(scrubber).cursor),
            Waited::NoRoom => findings.found += std::mem::take(&mut scrubber.errors),
            Waited::Done => findings.mended(std::mem::take(&mut scrubber.errors)),
        }
        if scrubber.walk.current().is_some() {
            self.scrub_stripes(&mut scrubber, findings)?;
        } else if scrubber.next_block.0 < self.limits.capacity {
            self.scrub_leaves(&mut scrubber, findings)?;
        } else if let Some(before) = scrubber.leaks_before {
            let state = &mut self.state.lock();
            findings.mended(state.agenda.leaks - before);
            if findings.found > 0 || state.agenda.checkpoints.is_owed() {
                self.checkpoint(state)?;
            }
            return Ok(EXTENT);
        } else {
            let state = &mut self.state.lock();
            let manifest = state.root.manifest.clone();
            self.scrub_blobs(state, (blob::MANIFEST, &manifest), &mut scrubber, findings);
            scrubber.leaks_before = Some(state.agenda.leaks);
            state.agenda.audits.want();
        }
        scrubber.cursor = scrubber.cursor();
        Ok(kept.insert(scrubber).cursor)
    }

    fn begin_scrub(&self, cursor: u64) -> Scrubber {
        let skipped = self.rows_before(cursor);
        let segments = &self.state.lock().segments;
        Scrubber {
            cursor,
            walk: Walk::new(segments.in_use(segment_at(cursor))),
            skipped,
            unvouched: Unvouched::default(),
            next_block: VolumeBlock(0),
            // Zones that are known to have failed are dealt with first, and not found again.
            backlog: Backlog {
                segments: segments.all_condemned().collect(),
                stripes: Vec::new(),
            },
            errors: 0,
            leaks_before: None,
        }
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
        // It only reads, so a shorter step costs no more seeks, and takes less memory.
        let rows = (self.limits.step_rows / 2).min(MOST_STEP_ROWS);
        findings.blocks_read += walk.scanner.fill(self, &segment, rows)?;
        while let Some(found) = walk.scanner.next(self, &segment)? {
            scrubber.unvouched.note(&segment, &found);
            let Found::Stripe(stripe) = found else {
                continue;
            };
            if !stripe.is_damaged() && !self.may_hold_lost_blocks(&stripe) {
                continue;
            }
            // Damage where nothing lives does not count.
            let live = self.review_stripe(&segment, &stripe)?;
            let lost = live.iter().filter(|holding| holding.is_lost);
            let lost = lost
                .inspect(|it| findings.unmended([it.blocks.start]))
                .count();
            if stripe.is_damaged() && lost < live.len() {
                scrubber.backlog.stripes.push((segment.id, stripe.row));
                scrubber.errors += stripe.errors().saturating_sub(lost as u64);
            }
        }
        if walk.scanner.is_done() {
            walk.leave();
        }
        Ok(())
    }

    /// Whether any block of a stripe is named as lost. Its drive may have recovered since, or it
    /// may only lie between two lost ones.
    fn may_hold_lost_blocks(&self, stripe: &Stripe) -> bool {
        let lost = &self.state.lock().map.lost;
        let mut runs = stripe.summary.runs().take_while(|_| !lost.is_empty());
        runs.any(|(_, _, run)| lost.within(run.start.span(run.blocks)).next().is_some())
    }

    /// Checks the copies of some leaves, and counts the blocks in their range that are lost.
    fn scrub_leaves(&self, scrubber: &mut Scrubber, findings: &mut Findings) -> IoResult {
        let state = &mut self.state.lock();
        let blocks = state.next_leaves(scrubber.next_block);
        scrubber.next_block = blocks.end;
        let stored = state.stored_leaves(&blocks);
        self.scrub_blobs(state, (blob::LEAF, &stored), scrubber, findings);
        self.review_leaves(state, &blocks, &scrubber.unvouched)?;
        for lost in state.map.lost.within(blocks) {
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
        (magic, places): (Magic, &[Pointer]),
        scrubber: &mut Scrubber,
        findings: &mut Findings,
    ) {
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
        for (at, segment, bad) in jobs {
            findings.blocks_read += u64::from(at.blocks) * segment.width() as u64;
            if bad > 0 {
                state.segments.condemn(at.segment);
                scrubber.backlog.segments.push(at.segment);
                scrubber.errors += bad;
            }
        }
    }
}
