//! Scrubbing: every stripe is checked against its own headers, and then the map.
//!
//! The map is asked only about stripes that are damaged, so a scrub runs at the drives' speed.

use std::ops::Range;
use std::sync::Arc;

use super::EXTENT;
use super::backlog::{Backlog, Waited};
use super::walk::Walk;
use crate::base::error::IoResult;
use crate::base::frame::Magic;
use crate::base::threads::{Mutex, MutexGuard};
use crate::base::units::{Address, VolumeBlock};
use crate::engines::log::format::blob::{self, Pointer};
use crate::engines::log::losses::{Unvouched, review_leaves, review_stripe};
use crate::engines::log::scheduler::Scheduler;
use crate::engines::log::segment::{Kind, SegmentId};
use crate::engines::log::segments::Stage;
use crate::engines::log::state::Guard;
use crate::engines::log::store::{Found, Store, Stripe};
use crate::storage::engine::Findings;

/// The cursor while the map is being checked.
const AT_THE_MAP: u64 = EXTENT - 1;
/// A step reads at most 4 MiB of each drive.
const MOST_STEP_ROWS: u64 = 1024;

/// How far a scrub has come. It leaves out the segments that are newer than it.
struct Pass {
    /// The last that it gave.
    cursor: u64,
    walk: Walk,
    /// The share of all rows that lay before its first cursor.
    skipped: f64,
    unvouched: Unvouched,
    /// Where the check of the map goes on.
    next_block: VolumeBlock,
    /// What the worker must do before the next step, and how many errors that puts right.
    backlog: Backlog,
    errors: u64,
    /// The count of leaks when it asked for the closing audit.
    leaks_before: Option<u64>,
}

impl Pass {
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

/// A step holds `pass` throughout, and takes the state's lock after it.
pub struct Scrubber {
    scheduler: Arc<Scheduler>,
    pass: Mutex<Option<Pass>>,
}

impl Scrubber {
    pub fn new(scheduler: &Arc<Scheduler>) -> Self {
        Self {
            scheduler: scheduler.clone(),
            pass: Mutex::default(),
        }
    }

    fn store(&self) -> &Store {
        &self.scheduler.store
    }

    pub fn step(&self, cursor: u64, findings: &mut Findings) -> IoResult<u64> {
        let kept = &mut *self.pass.lock();
        let mut pass = match kept.take() {
            Some(pass) if pass.cursor == cursor => pass,
            _ => self.begin_scrub(cursor),
        };
        let waited = pass
            .backlog
            .work_off(&self.scheduler, &mut self.scheduler.lock())?;
        match waited {
            Waited::NotYet => return Ok(kept.insert(pass).cursor),
            Waited::NoRoom => findings.found += std::mem::take(&mut pass.errors),
            Waited::Done => findings.mended(std::mem::take(&mut pass.errors)),
        }
        if pass.walk.current().is_some() {
            self.scrub_stripes(&mut pass, findings)?;
        } else if pass.next_block.0 < self.store().limits.capacity {
            self.scrub_leaves(&mut pass, findings)?;
        } else if let Some(before) = pass.leaks_before {
            let state = &mut self.scheduler.lock();
            findings.mended(state.schedule.leaks - before);
            if findings.found > 0 || state.schedule.checkpoints.is_owed() {
                self.scheduler.checkpoint(state)?;
            }
            return Ok(EXTENT);
        } else {
            let state = &mut self.scheduler.lock();
            let manifest = state.root.manifest.clone();
            self.scrub_blobs(state, (blob::MANIFEST, &manifest), &mut pass, findings);
            pass.leaks_before = Some(state.schedule.leaks);
            state.schedule.audits.want();
        }
        pass.cursor = pass.cursor();
        Ok(kept.insert(pass).cursor)
    }

    fn begin_scrub(&self, cursor: u64) -> Pass {
        let skipped = self.rows_before(cursor);
        let segments = &self.scheduler.lock().segments;
        Pass {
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
        let under_way = self.pass.try_lock().and_then(|pass| {
            let pass = pass.as_ref().filter(|it| it.cursor == cursor)?;
            let walked = pass.walk.done(EXTENT) as f64 / EXTENT as f64;
            Some(pass.skipped + (1.0 - pass.skipped) * walked)
        });
        let is_over = (cursor >= EXTENT).then_some(1.0);
        (is_over.or(under_way)).unwrap_or_else(|| self.rows_before(cursor))
    }

    /// The same up to the start of the cursor's segment. This goes through all segments.
    fn rows_before(&self, cursor: u64) -> f64 {
        let (at, mut before, mut all) = (segment_at(cursor), 0, 0);
        let state = self.scheduler.lock();
        for entry in (state.segments.all()).filter(|entry| entry.segment.kind != Kind::Map) {
            all += entry.rows;
            before += u64::from(entry.segment.id < at) * entry.rows;
        }
        before as f64 / all.max(1) as f64
    }

    fn scrub_stripes(&self, pass: &mut Pass, findings: &mut Findings) -> IoResult {
        let walk = &mut pass.walk;
        let segment = walk
            .current()
            .and_then(|(id, _)| self.scheduler.lock().segments.pin(id));
        let Some(segment) = segment else {
            walk.leave();
            return Ok(());
        };
        // It only reads, so a shorter step costs no more seeks, and takes less memory.
        let rows = (self.store().limits.step_rows / 2).min(MOST_STEP_ROWS);
        findings.blocks_read += walk.scanner.fill(self.store(), &segment, rows)?;
        while let Some(found) = walk.scanner.next(self.store(), &segment)? {
            pass.unvouched.note(&segment, &found);
            let Found::Stripe(stripe) = found else {
                continue;
            };
            if !stripe.is_damaged() && !self.may_hold_lost_blocks(&stripe) {
                continue;
            }
            // Damage where nothing lives does not count.
            let live = review_stripe(self.store(), &mut self.scheduler.lock(), &segment, &stripe)?;
            let lost = live.iter().filter(|run| run.is_lost);
            let lost = lost
                .inspect(|it| findings.unmended([it.blocks.start]))
                .count();
            if stripe.is_damaged() && lost < live.len() {
                pass.backlog.stripes.push((segment.id, stripe.row));
                pass.errors += stripe.errors().saturating_sub(lost as u64);
            }
            // Each of its bad blocks was tried alone, which takes long.
            if stripe.has_lost_blocks() {
                break;
            }
        }
        if walk.scanner.is_done() {
            walk.leave();
            if findings.rewrite_checksums && segment.version != self.store().limits.version {
                self.scheduler.lock().segments.condemn(segment.id);
                pass.backlog.segments.push(segment.id);
            }
        }
        Ok(())
    }

    /// Whether any block of a stripe is named as lost. Its drive may have recovered since, or it
    /// may only lie between two lost ones.
    fn may_hold_lost_blocks(&self, stripe: &Stripe) -> bool {
        let lost = &self.scheduler.lock().map.lost;
        let mut runs = stripe.summary.runs().take_while(|_| !lost.is_empty());
        runs.any(|(_, _, run)| lost.within(run.start.span(run.blocks)).next().is_some())
    }

    /// Checks the copies of some leaves, and counts the blocks in their range that are lost.
    fn scrub_leaves(&self, pass: &mut Pass, findings: &mut Findings) -> IoResult {
        let state = &mut self.scheduler.lock();
        let blocks = state.map.next_leaves(pass.next_block);
        pass.next_block = blocks.end;
        let stored = state.map.stored_leaves(&blocks);
        self.scrub_blobs(state, (blob::LEAF, &stored), pass, findings);
        review_leaves(self.store(), state, &blocks, &pass.unvouched)?;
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
        pass: &mut Pass,
        findings: &mut Findings,
    ) {
        // The manifest in an emptied segment is being replaced already.
        let pin = |&at: &Pointer| {
            let entry = state.segments.get(at.segment)?;
            (entry.stage != Stage::Emptied).then(|| (at, entry.segment.clone(), 0))
        };
        let mut jobs: Vec<_> = places.iter().filter_map(pin).collect();
        MutexGuard::unlocked(state, || {
            self.store().members.run(&mut jobs, |(at, segment, bad)| {
                let found = blob::read(&self.store().members, segment, *at, magic, true);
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
                pass.backlog.segments.push(at.segment);
                pass.errors += bad;
            }
        }
    }
}
