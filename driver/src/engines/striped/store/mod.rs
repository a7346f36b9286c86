//! One member's share of a striped array, as a plain disk that survives power cuts.
//!
//! A block reads as zeros until it is written, holds an old or a newer value after a power cut,
//! and is durable after a commit. The store keeps all it knows in its own member's journal, so it
//! needs no other member. No read or write crosses a stripe, but for those of a whole band.

mod ahead;
mod bands;
mod buffer;
mod collect;
mod map;
mod state;

use std::ops::Range;
use std::sync::Arc;

use ahead::Ahead;
pub(crate) use buffer::Policy;
pub(super) use state::Edge;
use state::{Record, State};

use super::schemes::{StoreKind, StripedPlan, Style};
use crate::base::frame;
use crate::base::stats::Purpose;
use crate::base::units::{Address, DriveBlock, MemberBlock, Row, Unit, ZoneIndex, cut, each};
use crate::member::{BadBlocks, Fault, Member};
use crate::storage::journal::{self, Journal};

/// Records that may wait in memory for a commit.
const PENDING_LIMIT: usize = 1 << 16;
/// Blocks copied or zeroed at a time.
const COPY_BLOCKS: u64 = 2048;

/// What is likely to be written next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Pattern {
    Scattered,
    /// The blocks that follow.
    Sequential,
    /// Later blocks, after a gap or not, and none before.
    Ascending,
}

#[derive(Debug)]
pub(super) struct Store {
    pub member: Arc<Member>,
    plan: StripedPlan,
    unit: Unit,
    journal: Journal,
    state: State,
    pending: Vec<Record>,
    /// Whether the stream's zone is known to end where the stream does.
    stream_is_open: bool,
    ahead: Option<Ahead>,
    /// Blocks found unreadable while they were being moved.
    pub new_losses: Vec<MemberBlock>,
}

impl Store {
    pub fn format(member: &Member, plan: &StripedPlan, prefilled: bool) -> Result<(), Fault> {
        let mut records = Vec::new();
        let in_place = (plan.bands() * State::in_place_band(plan)).min(plan.rows);
        if prefilled && in_place > 0 {
            frame::encode(&mut records, &Record::Initialised(0..in_place));
        }
        if prefilled && plan.store != StoreKind::Direct {
            let (bands, blocks) = (0..plan.bands(), plan.band - plan.free_track());
            frame::encode(
                &mut records,
                &Record::Home {
                    bands,
                    zone: ZoneIndex(0),
                    blocks,
                },
            );
        }
        Journal::format(member, plan.journal, &records)
    }

    pub fn load(member: &Arc<Member>, plan: &StripedPlan, zones: u64) -> Result<Self, Fault> {
        let (journal, records) = Journal::load(member, plan.journal)?;
        let mut state = State::new(plan, zones);
        journal::replay(&records, |record| state.apply(&record))
            .and_then(|()| state.loaded())
            .ok_or_else(|| member.fail("its journal holds an impossible record"))?;
        Ok(Self {
            member: member.clone(),
            plan: *plan,
            unit: member.unit(),
            journal,
            state,
            pending: Vec::new(),
            stream_is_open: false,
            ahead: None,
            new_losses: Vec::new(),
        })
    }

    /// Changes the state now, and the journal at the next commit.
    fn record(&mut self, record: Record) {
        let applied = self.state.apply(&record);
        debug_assert!(applied.is_some(), "{record:?}");
        match (self.pending.last_mut(), record) {
            (Some(Record::Initialised(last)), Record::Initialised(next))
                if last.end == next.start =>
            {
                last.end = next.end;
            }
            (Some(Record::Stream(last)), Record::Stream(next)) => *last = next,
            (_, record) => self.pending.push(record),
        }
    }

    /// Makes every write durable: first the blocks, then the records that point to them.
    pub fn commit(&mut self) -> Result<(), Fault> {
        self.member.flush()?;
        if self.pending.is_empty() {
            return Ok(());
        }
        let mut records = Vec::new();
        self.pending
            .iter()
            .for_each(|record| frame::encode(&mut records, record));
        if records.len() as u64 > self.journal.room() {
            return self.checkpoint();
        }
        self.journal.append(&self.member, &records)?;
        self.pending.clear();
        self.state.committed();
        Ok(())
    }

    fn commit_if_due(&mut self) -> Result<(), Fault> {
        if self.pending.len() > PENDING_LIMIT {
            self.commit()?;
        }
        Ok(())
    }

    /// Commits by writing a snapshot.
    pub fn checkpoint(&mut self) -> Result<(), Fault> {
        self.member.flush()?;
        let mut records = Vec::new();
        self.state
            .snapshot()
            .for_each(|record| frame::encode(&mut records, &record));
        let generation = self.journal.position().generation + 1;
        self.journal.restart(&self.member, generation, &records)?;
        self.pending.clear();
        self.state.committed();
        Ok(())
    }

    /// Writes the journal anew if any block of it was found with one copy only.
    pub fn restore_journal(&mut self) -> Result<(), Fault> {
        if self.journal.lacks_copies() {
            self.checkpoint()
        } else {
            Ok(())
        }
    }

    pub fn journal_damage(&self) -> u64 {
        self.journal.damage(&self.member).unwrap_or(0)
    }

    /// Where a block lies in the part that is written in place, if it does.
    fn in_place(&self, block: MemberBlock) -> Option<(u64, DriveBlock)> {
        if self.plan.store == StoreKind::Direct {
            return Some((block.0, self.plan.journal.end() + block.0));
        }
        let (band, offset) = (block.0 / self.plan.band, block.0 % self.plan.band);
        let track = self.plan.free_track();
        let on_drive = || self.member.free_track(self.state.own_zone(band)) + offset;
        (offset < track).then(|| (band * track + offset, on_drive()))
    }

    pub fn read(&self, at: MemberBlock, buffer: &mut [u8]) -> Result<BadBlocks, Fault> {
        let blocks = at.span(self.unit.blocks(buffer));
        let mut bad = match (self.read_held(at, buffer), self.in_place(at)) {
            (Some(bad), _) => bad,
            (_, Some((index, on_drive))) => self.read_in_place(index, on_drive, buffer)?,
            (_, None) => self.read_banded(at, buffer)?,
        };
        for lost in self.state.lost.overlapping(&blocks) {
            let lost = lost.start.max(at)..lost.end.min(blocks.end);
            bad.extend(each(lost).map(|block| block - at));
        }
        Ok(bad)
    }

    fn read_in_place(
        &self,
        index: u64,
        at: DriveBlock,
        buffer: &mut [u8],
    ) -> Result<BadBlocks, Fault> {
        let wanted = index..index + self.unit.blocks(buffer);
        let mut bad = BadBlocks::new();
        // S-RAID does not know what was written, so it reads in any case.
        let blind = self.plan.style == Style::SRaid;
        if blind
            || self
                .state
                .initialised
                .get(&index)
                .is_some_and(|run| run.end >= wanted.end)
        {
            bad = self.member.read(at, buffer)?;
            if !blind {
                return Ok(bad);
            }
            bad.retain(|block| self.state.initialised.contains(&(index + block)));
        } else {
            for run in self.state.initialised.overlapping(&wanted) {
                let run = run.start.max(index) - index..run.end.min(wanted.end) - index;
                let part = &mut buffer[self.unit.at(run.start, run.end - run.start)];
                bad.extend(
                    self.member
                        .read(at + run.start, part)?
                        .iter()
                        .map(|b| run.start + b),
                );
            }
        }
        for gap in self.state.initialised.gaps(&wanted) {
            buffer[self.unit.at(gap.start - index, gap.end - gap.start)].fill(0);
        }
        Ok(bad)
    }

    /// How many of these blocks there are up to the last that may be other than zero.
    pub fn extent(&self, blocks: &Range<MemberBlock>) -> u64 {
        let count = blocks.end - blocks.start;
        let written = match self.in_place(blocks.start) {
            Some((index, _)) => {
                let last = self
                    .state
                    .initialised
                    .overlapping(index..index + count)
                    .next_back();
                last.map_or(0, |run| run.end - index)
            }
            None => self.banded_extent(blocks),
        };
        let lost = self.state.lost.overlapping(blocks).next_back();
        written
            .max(lost.map_or(0, |run| run.end - blocks.start))
            .min(count)
    }

    pub fn write(
        &mut self,
        at: MemberBlock,
        payload: &[u8],
        purpose: Purpose,
        pattern: Pattern,
    ) -> Result<(), Fault> {
        let blocks = at.span(self.unit.blocks(payload));
        self.update_held(at, payload);
        let known_losses = self.new_losses.len();
        match self.in_place(at) {
            Some((index, on_drive)) => self.write_in_place(index, on_drive, payload, purpose)?,
            None if self.write_stream(at, payload, purpose, pattern)? => {}
            None => self.write_buffered(at, payload, purpose)?,
        }
        if self.state.lost.overlaps(&blocks) {
            self.record(Record::Found(blocks));
            // Making room for the last of the blocks may have lost one of the first.
            for index in known_losses..self.new_losses.len() {
                self.lose(self.new_losses[index].span(1));
            }
        }
        self.commit_if_due()
    }

    fn write_in_place(
        &mut self,
        index: u64,
        at: DriveBlock,
        payload: &[u8],
        purpose: Purpose,
    ) -> Result<(), Fault> {
        let end = index + self.unit.blocks(payload);
        let band_start = index - index % State::in_place_band(&self.plan);
        let written = self
            .state
            .initialised
            .get(&band_start)
            .map_or(band_start, |run| run.end);
        // Each band is written without holes, which bounds the number of ranges to track.
        for gap in cut(written..index, COPY_BLOCKS) {
            let zeros = self.unit.zeroed(gap.end - gap.start);
            self.overwrite(
                DriveBlock(at.0 - (index - gap.start)),
                &zeros,
                Purpose::Padding,
            )?;
        }
        self.overwrite(at, payload, purpose)?;
        if written < end {
            self.record(Record::Initialised(written..end));
        }
        Ok(())
    }

    /// Writes to a free track or to conventional space, whichever the block lies in.
    fn overwrite(&self, at: DriveBlock, payload: &[u8], purpose: Purpose) -> Result<(), Fault> {
        if at.0 < self.member.geometry.conventional {
            self.member.write(at, payload, purpose)
        } else {
            self.member.ftwrite(at, payload, purpose)
        }
    }

    /// Makes sure that the journal lists these rows as in flight.
    pub fn intend(&mut self, rows: &Range<Row>) -> Result<(), Fault> {
        if self.intends(rows) {
            return Ok(());
        }
        self.record(Record::Intent(rows.clone()));
        self.commit()
    }

    pub fn intends(&self, rows: &Range<Row>) -> bool {
        self.state
            .intents
            .get(&rows.start)
            .is_some_and(|run| run.end >= rows.end)
    }

    pub fn intents(&self) -> Vec<Range<Row>> {
        self.state.intents.iter().cloned().collect()
    }

    pub fn intent_rows(&self) -> u64 {
        self.state.intent_rows
    }

    pub fn clear_intents(&mut self) {
        if self.state.intent_rows > 0 {
            self.record(Record::IntentsCleared);
        }
    }

    pub fn lose(&mut self, blocks: Range<MemberBlock>) {
        self.record(Record::Lost(blocks));
    }

    pub fn lost(&self) -> impl Iterator<Item = Range<MemberBlock>> {
        self.state.lost.iter().cloned()
    }

    pub fn has_any(&self, bands: &Range<u64>) -> bool {
        self.state.has_any(bands)
    }

    pub fn discard(&mut self, bands: Range<u64>) {
        self.ahead = None;
        self.record(Record::Discarded(bands));
    }

    pub fn used(&self) -> u64 {
        self.state.used()
    }

    pub fn edge(&self, which: usize) -> Option<&Edge> {
        self.state.edges[which].as_ref()
    }

    pub fn keep_edge(&mut self, which: usize, edge: Edge) {
        self.pending
            .retain(|old| !matches!(old, Record::Edge { which: w, .. } if *w == which));
        self.record(Record::Edge { which, edge });
    }
}
