//! One member's share of a striped array, as a plain disk that survives power cuts.
//!
//! A block reads as zeros until it is written, holds an old or a newer value after a power cut,
//! and is durable after a commit. The store keeps all it knows in its own member's journal, so it
//! needs no other member. No read or write crosses a stripe, but for those of a whole band.
//!
//! Any number of threads may use a store, as long as none writes a block that another is using.
//! One at a time, the [`Writer`], may place blocks and collect garbage. Reads, writes in place and
//! intents do not wait for it. Locks are taken in the order of the fields of [`Store`].
//!
//! A commit flushes the drive, appends the records that point to the new blocks, and flushes again.
//! What those records let go is reused only then, and only after the reads that may know of it have
//! ended.

mod ahead;
mod bands;
mod buffer;
mod collect;
mod commit;
mod intents;
mod map;
mod pack;
mod read;
mod state;
mod used_space;
mod writer;

use std::ops::Range;
use std::sync::Arc;

pub(crate) use buffer::Policy;
use commit::Unwritten;
use parking_lot::{Mutex, RwLock};
pub(super) use state::Edge;
use state::{Record, State};
use writer::{Uncommitted, Writer};

use super::schemes::{StoreKind, StripedPlan};
use super::sync_log::Blocks;
use crate::base::frame;
use crate::base::policy::SharedPolicies;
use crate::base::stats::Purpose;
use crate::base::units::{Address, DriveBlock, MemberBlock, Unit, VolumeBlock, ZoneIndex};
use crate::member::{Fault, Member};
use crate::storage::journal::{self, Journal};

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
    policies: SharedPolicies,
    uncommitted: Mutex<Uncommitted>,
    /// Changed only by the writer, which keeps readers out for no longer than that takes.
    state: RwLock<State>,
    /// Held while the journal is written.
    journal: Mutex<Journal>,
    unwritten: Mutex<Unwritten>,
    /// Blocks found unreadable while they were being moved.
    new_losses: Mutex<Vec<MemberBlock>>,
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

    pub fn load(
        member: &Arc<Member>,
        plan: &StripedPlan,
        zones: u64,
        policies: &SharedPolicies,
    ) -> Result<Self, Fault> {
        let (journal, records) = Journal::load(member, plan.journal)?;
        let (mut state, mut unwritten) = (State::new(plan, zones), Unwritten::default());
        let apply = |record| {
            state.apply(&record)?;
            unwritten.intents.replay(&record);
            Some(())
        };
        journal::replay(&records, apply)
            .and_then(|()| state.loaded())
            .ok_or_else(|| member.fail("its journal holds an impossible record"))?;
        Ok(Self {
            member: member.clone(),
            plan: *plan,
            unit: member.unit(),
            policies: policies.clone(),
            uncommitted: Mutex::default(),
            state: RwLock::new(state),
            journal: Mutex::new(journal),
            unwritten: Mutex::new(unwritten),
            new_losses: Mutex::default(),
        })
    }

    /// Where a block lies in the part that is written in place, if it does.
    fn in_place(&self, state: &State, block: MemberBlock) -> Option<(u64, DriveBlock)> {
        if self.plan.store == StoreKind::Direct {
            return Some((block.0, self.plan.journal.end() + block.0));
        }
        let (band, offset) = (block.0 / self.plan.band, block.0 % self.plan.band);
        let track = self.plan.free_track();
        let on_drive = || self.member.free_track(state.own_zone(band)) + offset;
        (offset < track).then(|| (band * track + offset, on_drive()))
    }

    /// How many of these blocks there are up to the last that may be other than zero.
    pub fn extent(&self, blocks: &Range<MemberBlock>) -> u64 {
        let (state, count) = (self.state.read(), blocks.end - blocks.start);
        let written = if let Some((index, _)) = self.in_place(&state, blocks.start) {
            let mut runs = state.initialised.overlapping(index..index + count);
            runs.next_back().map_or(0, |run| run.end - index)
        } else {
            let (band, offset) = self.plan.split(blocks.start);
            let in_zones = state.band_length(band).saturating_sub(offset);
            let rest = (blocks.start + in_zones).min(blocks.end)..blocks.end;
            let buffered = state.buffer.within(rest).next_back();
            buffered.map_or(in_zones, |(block, _)| block - blocks.start + 1)
        };
        let lost = state.lost.overlapping(blocks).next_back();
        written
            .max(lost.map_or(0, |run| run.end - blocks.start))
            .min(count)
    }

    pub fn write(
        &self,
        at: MemberBlock,
        payload: &[u8],
        purpose: Purpose,
        pattern: Pattern,
    ) -> Result<(), Fault> {
        match self.settled_place(&at.span(self.unit.blocks(payload))) {
            Some(on_drive) => self.overwrite(on_drive, payload, purpose),
            None => self.writer().write(at, payload, purpose, pattern),
        }
    }

    /// Whether writing these blocks now would mean waiting for the writer.
    pub fn is_busy_for(&self, blocks: &Range<MemberBlock>) -> bool {
        self.uncommitted.is_locked() && self.settled_place(blocks).is_none()
    }

    /// Where some blocks lie, if overwriting them there would change nothing else.
    fn settled_place(&self, blocks: &Range<MemberBlock>) -> Option<DriveBlock> {
        let state = self.state.read();
        let (index, on_drive) = self.in_place(&state, blocks.start)?;
        let written = state.initialised.get(&index)?.end - index >= blocks.end - blocks.start;
        (written && state.ahead.is_none() && !state.lost.overlaps(blocks)).then_some(on_drive)
    }

    /// Writes to a free track or to conventional space, whichever the block lies in.
    fn overwrite(&self, at: DriveBlock, payload: &[u8], purpose: Purpose) -> Result<(), Fault> {
        if at.0 < self.member.geometry.conventional {
            self.member.write(at, payload, purpose)
        } else {
            self.member.ftwrite(at, payload, purpose)
        }
    }

    pub fn lose(&self, blocks: Range<MemberBlock>) {
        self.writer().record(Record::Lost(blocks));
    }

    pub fn lost(&self) -> Vec<Range<MemberBlock>> {
        self.state.read().lost.iter().cloned().collect()
    }

    pub fn has_lost(&self, blocks: &Range<MemberBlock>) -> bool {
        self.state.read().lost.overlaps(blocks)
    }

    pub fn take_new_losses(&self) -> Vec<MemberBlock> {
        std::mem::take(&mut self.new_losses.lock())
    }

    pub fn has_any(&self, bands: &Range<u64>) -> bool {
        self.state.read().has_any(bands)
    }

    pub fn discard(&self, bands: Range<u64>) {
        let mut writer = self.writer();
        writer.forget_read_ahead();
        writer.record(Record::Discarded(bands));
    }

    pub fn used(&self) -> u64 {
        self.state.read().used()
    }

    /// This member's copies of blocks in the sync log.
    pub fn logged(&self) -> Blocks {
        let logged = &self.state.read().logged;
        let copies = logged.iter().map(|(at, data)| (*at, data[..].into()));
        copies.collect()
    }

    /// Records what it takes for those copies to be the blocks of `log` that are `ours`.
    pub fn keep_logged(&self, log: &Blocks, ours: impl Fn(VolumeBlock) -> bool) {
        let state = self.state.read();
        let gone = state.logged.keys().filter(|at| !log.contains_key(at));
        let mut records: Vec<_> = gone.copied().map(Record::Unlogged).collect();
        for (&block, data) in log {
            let kept = state.logged.get(&block);
            if kept.map_or_else(|| ours(block), |kept| kept[..] != data[..]) {
                let data = data.to_vec();
                records.push(Record::Logged { block, data });
            }
        }
        drop(state);
        if !records.is_empty() {
            self.writer().record_all(records);
        }
    }

    pub fn edge(&self, which: usize) -> Option<Edge> {
        self.state.read().edges[which].clone()
    }

    pub fn keep_edge(&self, which: usize, edge: Edge) {
        let mut writer = self.writer();
        let superseded = |old: &Record| matches!(old, Record::Edge { which: w, .. } if *w == which);
        writer.uncommitted.pending.retain(|old| !superseded(old));
        writer.record(Record::Edge { which, edge });
    }
}
