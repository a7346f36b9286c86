//! Scrubbing: every stripe is checked against its own headers, and then the map.
//!
//! The map is asked only about stripes that are damaged, so a scrub runs at the drives' speed.

use std::collections::BTreeMap;
use std::ops::Range;

use parking_lot::MutexGuard;
use rangemap::RangeSet;

use super::Holding;
use crate::base::error::IoResult;
use crate::base::frame::Magic;
use crate::base::units::{Address, Row, VolumeBlock};
use crate::engines::log::format::blob::{self, Pointer};
use crate::engines::log::map::Target;
use crate::engines::log::read::{Found, Scanner, Stripe};
use crate::engines::log::segment::{Kind, Segment, SegmentId};
use crate::engines::log::segments::Stage;
use crate::engines::log::{Core, EXTENT, Guard};
use crate::storage::engine::Findings;

/// Leaves that one step checks.
const LEAVES_IN_STEP: usize = 8;

/// How far a scrub has come. It leaves out the segments that are newer than it.
#[derive(Default)]
pub struct Scrubber {
    /// Unset in an engine that was opened in the middle of a scrub, which then starts over.
    has_begun: bool,
    /// Those that are still to be read, the next one last, with their rows.
    segments: Vec<(SegmentId, u64)>,
    scanner: Scanner,
    is_inside_segment: bool,
    rows_done: u64,
    rows_in_all: u64,
    /// By segment and column: rows of headers that no longer say what lies under them.
    unvouched: BTreeMap<(SegmentId, usize), RangeSet<Row>>,
    /// Where the check of the map goes on.
    next_block: VolumeBlock,
}

impl Core {
    pub fn scrub(&self, cursor: u64, findings: &mut Findings) -> IoResult<u64> {
        let scrubber = &mut *self.scrubber.lock();
        if cursor == 0 || !scrubber.has_begun {
            let state = &mut self.state.lock();
            // Zones that are known to have failed are dealt with first, and not found again.
            self.wait_until(state, |state| state.segments.condemned().next().is_none())?;
            let striped = state
                .segments
                .all()
                .filter(|entry| entry.segment.kind != Kind::Map && entry.rows > 0);
            let mut segments: Vec<_> = striped
                .map(|entry| (entry.segment.id, entry.rows))
                .collect();
            segments.reverse();
            let rows_in_all = segments.iter().map(|(_, rows)| rows).sum();
            *scrubber = Scrubber {
                has_begun: true,
                segments,
                rows_in_all,
                ..Scrubber::default()
            };
        }
        if !scrubber.segments.is_empty() {
            self.scrub_stripes(scrubber, findings)?;
        } else if scrubber.next_block.0 < self.limits.capacity {
            self.scrub_leaves(scrubber, findings)?;
        } else {
            let state = &mut self.state.lock();
            let manifest = state.root.manifest.clone();
            self.scrub_blobs(state, blob::MANIFEST, &manifest, findings)?;
            if findings.repaired > 0 {
                self.checkpoint(state)?;
            }
            *scrubber = Scrubber::default();
            return Ok(EXTENT);
        }
        let done = u128::from(scrubber.rows_done) * u128::from(EXTENT - 2);
        Ok(1 + (done / u128::from(scrubber.rows_in_all.max(1))) as u64)
    }

    fn scrub_stripes(&self, scrubber: &mut Scrubber, findings: &mut Findings) -> IoResult {
        let Some(&(id, rows)) = scrubber.segments.last() else {
            return Ok(());
        };
        let scanner = &mut scrubber.scanner;
        if !std::mem::replace(&mut scrubber.is_inside_segment, true) {
            scanner.restart(Row(0)..Row(rows));
        }
        let (before, mut repairs) = (scanner.position(), Vec::new());
        let segment = self.state.lock().segments.pin(id);
        if let Some(segment) = &segment {
            findings.blocks_read += scanner.fill(self, segment, self.limits.step_rows)?;
            while let Some(found) = scanner.next(self, segment)? {
                let (row, summary) = match &found {
                    Found::Gap(row) => (*row, None),
                    Found::Stripe(stripe) => (stripe.row, Some(&stripe.summary)),
                };
                let is_unvouched =
                    |&column: &usize| summary.is_none_or(|summary| summary.parts[column].is_none());
                for column in (0..segment.data_columns()).filter(is_unvouched) {
                    scrubber
                        .unvouched
                        .entry((id, column))
                        .or_default()
                        .insert(row.span(1));
                }
                if let Found::Stripe(stripe) = found
                    && (stripe.errors() > 0 || stripe.has_lost_blocks())
                {
                    repairs.extend(
                        self.review(segment, &stripe, findings)?
                            .map(|errors| (stripe.row, errors)),
                    );
                }
            }
        }
        let is_done = segment.is_none() || scanner.is_done();
        drop(segment);
        scrubber.rows_done += if is_done {
            Row(rows)
        } else {
            scanner.position()
        } - before;
        if is_done {
            scrubber.segments.pop();
            scrubber.is_inside_segment = false;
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
        lost.iter()
            .for_each(|holding| findings.unmended([holding.blocks.start]));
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

    /// Checks the copies of some leaves, and names the blocks that the map knows to be lost.
    fn scrub_leaves(&self, scrubber: &mut Scrubber, findings: &mut Findings) -> IoResult {
        let state = &mut self.state.lock();
        let (mut blocks, mut stored) = (scrubber.next_block.span(0), Vec::new());
        for (covers, leaf) in state.map.leaves_from(blocks.start).take(LEAVES_IN_STEP) {
            blocks.end = covers.end;
            stored.extend(leaf.place());
        }
        scrubber.next_block = blocks.end;
        self.scrub_blobs(state, blob::LEAF, &stored, findings)?;
        let loaded = self.load_for(state, &std::iter::once(blocks.clone()))?;
        let mut name = |blocks: Range<VolumeBlock>| {
            findings.found += 1;
            findings.suspect.insert(blocks);
        };
        state
            .map
            .look_up(&blocks, &loaded, |blocks, target| match target {
                Target::Zero => {}
                Target::Lost => name(blocks),
                Target::At(placement) if state.segments.get(placement.segment).is_none() => {
                    name(blocks);
                }
                Target::At(placement) => {
                    let id = placement.segment;
                    let has_doubts = scrubber
                        .unvouched
                        .range((id, 0)..=(id, usize::MAX))
                        .next()
                        .is_some();
                    for chunk in placement.chunks(blocks).take_while(|_| has_doubts) {
                        let rows = scrubber.unvouched.get(&(id, chunk.column));
                        if rows.is_some_and(|rows| rows.contains(&chunk.stripe)) {
                            name(chunk.blocks);
                        }
                    }
                }
            });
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
