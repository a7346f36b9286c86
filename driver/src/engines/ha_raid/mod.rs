//! HA-RAID's engine, which also opens `log` arrays of format 1.
//!
//! Blocks are gathered into stripes, and stripes are appended with their parity to *segments*.
//! Nothing is ever rewritten in place, and a stripe is durable before the map points to it, so
//! there is no write hole. Cleaning moves what still lives in a segment, and frees it.
//!
//! Its ledger has the segments' live counts, each block's place and checksum, and each place's
//! block. A segment is free once a commit has taken its count to zero. One that was open at a crash
//! or a close is not appended to again.
//!
//! Cleaning has a reserve of one to three segments. Nothing is committed while the last free one is
//! in use, so a power cut always leaves one. The volume is small enough that some closed segment
//! gives back at least a row.

mod append;
mod census;
mod clean;
mod deal;
mod map;
mod mend;
mod plan;
mod read;
mod segments;
mod window;

use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;
use rangemap::RangeSet;
use rustc_hash::FxHashMap;

use append::Stream;
use clean::Cleaner;
use map::{Mapping, SEGMENT_RECORD_BYTES, Segment, Shape, Tables};
pub(crate) use plan::{LogPlan, plan_ha_raid, plan_log};
use segments::Segments;
use window::Window;

use crate::base::error::IoResult;
use crate::base::units::{Slot, Unit, VolumeBlock, ZoneIndex, cut};
use crate::member::{Member, Members, UsedSpace};
use crate::storage::adapter::OlderEngine;
use crate::storage::engine::Findings;
use crate::storage::ledger::{Ledger, LedgerOwner};
use crate::storage::losses::Losses;

pub(crate) struct HaRaid {
    members: Arc<Members>,
    plan: LogPlan,
    unit: Unit,
    shape: Shape,
    tables: Tables,
    ledger: Ledger,
    segments: Segments,
    streams: Vec<Stream>,
    /// The stream and the place in it of each block that waits for its stripe to fill.
    staged: FxHashMap<VolumeBlock, (usize, usize)>,
    /// Room for a stripe's parity.
    scratch: Vec<u8>,
    window: Option<Window>,
    /// The rows in each column of the segment that [blocks are dealt to](deal), if they are.
    heights: Vec<u64>,
    deals_blocks: bool,
    cleaner: Cleaner,
    /// Rows, counted through all segments, in which reads met a bad block.
    damaged: Mutex<RangeSet<u64>>,
    losses: Losses,
    copying: Option<mend::Copying>,
    /// Segments whose entry was lost, until recovery has written it anew.
    recounted: Vec<ZoneIndex>,
}

impl HaRaid {
    pub fn open(members: &Arc<Members>, plan: &LogPlan) -> IoResult<Self> {
        let (array, unit) = (&members.outline, members.unit);
        let (shape, tables) = (Shape::of(array), Tables::of(array));
        let prefill = array
            .prefilled
            .then(|| map::prefill(array, plan.height, unit));
        let ledger = Ledger::open(members, &plan.ledger, prefill)?;
        let mut segments = Vec::new();
        let decode = |entry: &[u8]| segments.push(Segment::decode(shape, entry));
        ledger.scan(tables.segments, 0..shape.segments, decode)?;
        let lost = (0..)
            .map(ZoneIndex)
            .zip(&segments)
            .filter(|(_, segment)| segment.is_none());
        let recounted: Vec<_> = lost.map(|(index, _)| index).collect();
        let segments = census::complete(&ledger, tables, shape, &segments)?;
        Ok(Self {
            members: members.clone(),
            plan: *plan,
            unit,
            shape,
            tables,
            ledger,
            segments: Segments::new(shape, &segments),
            streams: (0..plan.streams).map(|_| Stream::default()).collect(),
            staged: FxHashMap::default(),
            scratch: Vec::new(),
            window: plan
                .window
                .map(|window| Window::new(window, array.members, array.parity)),
            heights: Vec::new(),
            deals_blocks: deal::suits(members, plan),
            cleaner: Cleaner::default(),
            damaged: Mutex::default(),
            losses: Losses::default(),
            copying: None,
            recounted,
        })
    }

    /// The member that holds a column of a segment. A rebuild's cursor counts rows.
    fn holder(&self, segment: ZoneIndex, column: Slot) -> Option<&Member> {
        let last_row = (segment.0 + 1) * self.shape.rows - 1;
        let member = self.members.get(self.shape.slot(segment, column))?;
        (member.has_rebuilt(last_row) || self.segments.is_fresh(segment)).then_some(member)
    }

    fn mappings(
        &self,
        blocks: Range<VolumeBlock>,
        mut visit: impl FnMut(VolumeBlock, Mapping),
    ) -> IoResult {
        let mut block = blocks.start;
        self.ledger
            .scan(self.tables.forward, blocks.start.0..blocks.end.0, |entry| {
                visit(block, self.shape.decode(entry));
                block = block + 1;
            })
    }

    fn mappings_in_page(&self, page: u64, visit: impl FnMut(VolumeBlock, Mapping)) -> IoResult {
        let entries = self.tables.forward.entries_of(page);
        self.mappings(VolumeBlock(entries.start)..VolumeBlock(entries.end), visit)
    }

    fn mapping(&self, block: VolumeBlock) -> IoResult<Mapping> {
        let mut found = Mapping::Zero;
        self.mappings(block..block + 1, |_, mapping| found = mapping)?;
        Ok(found)
    }

    /// Takes blocks that are about to be mapped anew off their segments' counts, and tells
    /// whether any of them was mapped.
    fn release(&mut self, blocks: Range<VolumeBlock>) -> IoResult<bool> {
        let (segments, shape, mut any) = (&mut self.segments, self.shape, false);
        self.ledger
            .scan(self.tables.forward, blocks.start.0..blocks.end.0, |entry| {
                let mapping = shape.decode(entry);
                any |= mapping != Mapping::Zero;
                if let Mapping::At { place, .. } = mapping {
                    segments.release(place.segment, 1);
                }
            })?;
        Ok(any)
    }
}

impl LedgerOwner for HaRaid {
    fn ledger(&self) -> &Ledger {
        &self.ledger
    }

    fn ledger_mut(&mut self) -> &mut Ledger {
        &mut self.ledger
    }

    /// Makes every appended stripe durable, and frees the segments that this empties.
    fn commit(&mut self) -> IoResult {
        for index in self.segments.take_changed() {
            self.ledger.set(
                self.tables.segments,
                index.0,
                &self.segments.get(index).encode(),
            )?;
        }
        self.ledger.commit()?;
        self.segments.committed();
        Ok(())
    }

    fn unrecorded_bytes(&self) -> u64 {
        self.segments.changed() * SEGMENT_RECORD_BYTES
    }

    fn has_damaged_data(&self) -> bool {
        !self.damaged.lock().is_empty()
    }

    fn mend_damaged_data(&mut self) -> IoResult {
        self.mend_damaged()
    }
}

impl OlderEngine for HaRaid {
    fn read(&self, start: VolumeBlock, buffer: &mut [u8]) -> IoResult {
        self.window.iter().for_each(Window::count_request);
        self.read_blocks(start, buffer)
    }

    fn recover(&mut self) -> IoResult {
        self.ledger.recover()?;
        self.restore_segment_table()
    }

    fn write(&mut self, start: VolumeBlock, payload: &[u8]) -> IoResult {
        let count = self.unit.blocks(payload);
        if let Some(window) = &mut self.window {
            window.count_request();
            (0..count).for_each(|index| window.count_write(start + index));
        }
        if self.deals_blocks {
            self.deal_blocks(start, payload)?;
        } else {
            self.write_blocks(start, payload)?;
        }
        self.pace_cleaning(count)
    }

    fn zero(&mut self, blocks: Range<VolumeBlock>) -> IoResult {
        self.unstage(&blocks);
        let forward = self.tables.forward;
        for part in cut(blocks.start.0..blocks.end.0, forward.per_page()) {
            let blank = self.ledger.is_blank(forward.page_of(part.start));
            if !blank && self.release(VolumeBlock(part.start)..VolumeBlock(part.end))? {
                self.ledger.zero(forward, part)?;
                self.commit_if_due()?;
            }
        }
        Ok(())
    }

    fn flush(&mut self) -> IoResult {
        self.seal_all()?;
        self.commit()
    }

    fn checkpoint(&mut self) -> IoResult {
        self.flush()?;
        self.ledger.checkpoint()
    }

    fn needs_repair(&self) -> bool {
        self.has_damage()
    }

    fn repair(&mut self) -> IoResult {
        if self.mend_damage()? {
            self.flush()?;
        }
        Ok(())
    }

    fn idle(&mut self) -> IoResult<bool> {
        self.clean_when_idle()
    }

    fn extent(&self) -> u64 {
        self.cursors().ledger + self.ledger.pages()
    }

    fn work(&self) -> Vec<Range<u64>> {
        let firsts = (0..).map(|index| index * self.shape.rows);
        let segments = firsts.zip(self.segments.all());
        let live = segments.filter(|(_, segment)| segment.live > 0);
        live.map(|(first, segment)| first..first + segment.rows)
            .collect()
    }

    fn take_losses(&self) -> Vec<Range<VolumeBlock>> {
        self.losses.take()
    }

    fn rebuild(&mut self, slot: Slot, cursor: u64) -> IoResult<u64> {
        self.rebuild_step(slot, cursor)
    }

    fn scrub(&mut self, cursor: u64, findings: &mut Findings) -> IoResult<u64> {
        self.scrub_step(cursor, findings)
    }

    fn used_space(&self, slot: Slot) -> UsedSpace {
        let indexes = (0..self.shape.segments).map(ZoneIndex);
        let rows = indexes.zip(self.segments.all()).map(|(index, segment)| {
            let is_in_use = segment.live > 0 || self.segments.is_fresh(index);
            if is_in_use { segment.rows } else { 0 }
        });
        UsedSpace {
            vacant: self.ledger.vacant(slot),
            tracks: Vec::new(),
            zones: Some(rows.collect()),
        }
    }

    fn journal_damage(&self) -> u64 {
        self.ledger.journal_damage()
    }

    fn used(&self) -> u64 {
        self.segments.all().map(|segment| segment.live).sum()
    }
}
