//! The one thread at a time that changes where a store's blocks lie.

use parking_lot::{MutexGuard, RwLockUpgradableReadGuard};

use super::state::{Record, State};
use super::{COPY_BLOCKS, Pattern, Store};
use crate::base::stats::Purpose;
use crate::base::units::{Address, DriveBlock, MemberBlock, Unit, cut};
use crate::engines::striped::schemes::StripedPlan;
use crate::member::{Fault, Member};

/// What each writer leaves for the next.
#[derive(Debug, Default)]
pub(super) struct Uncommitted {
    /// Records that no commit has taken yet.
    pub pending: Vec<Record>,
    /// How often a commit has taken some.
    pub seals: u64,
    /// Whether the stream's zone is known to end where the stream does.
    pub stream_is_open: bool,
}

/// The right to change a store's state. Readers go on meanwhile, so every change must leave a
/// state in which each block that they may ask for is found.
pub(in crate::engines::striped) struct Writer<'a> {
    pub(super) store: &'a Store,
    pub(super) member: &'a Member,
    pub(super) plan: &'a StripedPlan,
    pub(super) unit: Unit,
    pub(super) state: RwLockUpgradableReadGuard<'a, State>,
    pub(super) uncommitted: MutexGuard<'a, Uncommitted>,
    /// Blocks that this writer has found unreadable while it moved them.
    pub(super) losses: Vec<MemberBlock>,
    /// What bands are copied through. One GC copies many, and fresh pages cost as much as a copy.
    pub(super) scratch: Vec<u8>,
}

impl Store {
    pub fn writer(&self) -> Writer<'_> {
        self.writer_at(self.uncommitted.lock())
    }

    pub(super) fn writer_at<'a>(&'a self, uncommitted: MutexGuard<'a, Uncommitted>) -> Writer<'a> {
        Writer {
            store: self,
            member: &self.member,
            plan: &self.plan,
            unit: self.unit,
            state: self.state.upgradable_read(),
            uncommitted,
            losses: Vec::new(),
            scratch: Vec::new(),
        }
    }
}

impl Writer<'_> {
    /// Keeps readers out for the length of `change`, which must not use the drive.
    pub(super) fn edit<T>(&mut self, change: impl FnOnce(&mut State) -> T) -> T {
        self.state.with_upgraded(change)
    }

    /// Changes the state now, and the journal at the next commit.
    pub(super) fn record(&mut self, record: Record) {
        self.record_all([record]);
    }

    /// Like [`Self::record`], for changes that readers must see all at once.
    pub(super) fn record_all(&mut self, records: impl IntoIterator<Item = Record>) {
        let pending = &mut self.uncommitted.pending;
        self.state.with_upgraded(|state| {
            for record in records {
                let applied = state.apply(&record);
                debug_assert!(applied.is_some(), "{record:?}");
                match (pending.last_mut(), record) {
                    (Some(Record::Initialised(last)), Record::Initialised(next))
                        if last.end == next.start =>
                    {
                        last.end = next.end;
                    }
                    (Some(Record::Stream(last)), Record::Stream(next)) => *last = next,
                    (_, record) => pending.push(record),
                }
            }
        });
    }

    pub(super) fn lose_in_transit(&mut self, block: MemberBlock) {
        self.record(Record::Lost(block.span(1)));
        self.losses.push(block);
        self.store.new_losses.lock().push(block);
    }

    pub(super) fn write(
        mut self,
        at: MemberBlock,
        payload: &[u8],
        purpose: Purpose,
        pattern: Pattern,
    ) -> Result<(), Fault> {
        let blocks = at.span(self.unit.blocks(payload));
        self.update_held(at, payload);
        match self.store.in_place(&self.state, at) {
            Some((index, on_drive)) => self.write_in_place(index, on_drive, payload, purpose)?,
            None if self.write_stream(at, payload, purpose, pattern)? => {}
            None => self.write_buffered(at, payload, purpose)?,
        }
        if self.state.lost.overlaps(&blocks) {
            self.record(Record::Found(blocks));
            // Making room for the last of the blocks may have lost one of the first.
            for block in std::mem::take(&mut self.losses) {
                self.record(Record::Lost(block.span(1)));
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
        let band_start = index - index % State::in_place_band(self.plan);
        let written = self
            .state
            .initialised
            .get(&band_start)
            .map_or(band_start, |run| run.end);
        // Each band is written without holes, which bounds the number of ranges to track.
        for gap in cut(written..index, COPY_BLOCKS) {
            let zeros = self.unit.zeroed(gap.end - gap.start);
            self.store.overwrite(
                DriveBlock(at.0 - (index - gap.start)),
                &zeros,
                Purpose::Padding,
            )?;
        }
        self.store.overwrite(at, payload, purpose)?;
        if written < end {
            self.record(Record::Initialised(written..end));
        }
        Ok(())
    }
}
