//! PRaid5's persistent write cache, in front of another engine.
//!
//! Every block is in it twice. A commit flushes the engine behind it first, so a block leaves the
//! cache on the drives only once it is durable there.

mod copies;
mod index;
mod plan;

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use index::{Held, Index};
use plan::{BLOCK_BYTES, COPIES, ENTRY_BYTES};
pub(crate) use plan::{CachePlan, plan};

use crate::base::error::{IoError, IoResult};
use crate::base::stats::{Event, Purpose};
use crate::base::units::{Address, Slot, Unit, VolumeBlock, checksum, each};
use crate::member::{Members, UsedSpace};
use crate::storage::adapter::OlderEngine;
use crate::storage::engine::Findings;
use crate::storage::ledger::{Ledger, LedgerOwner, Table, get, put};
use crate::storage::losses::Losses;

/// Slots that one step of a rebuild or scrub covers.
const STEP_SLOTS: u64 = 1024;

/// How the engine behind the cache groups its rows, which decides what is destaged together.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Grouping {
    pub group_rows: u64,
    pub stripe_rows: u64,
    /// Whether stripes that are cached whole go before the coldest blocks, as under bcache.
    pub whole_stripes_first: bool,
}

impl Grouping {
    /// For an engine that has no groups: as in the PRaid5 paper's baseline.
    pub const USUAL: Self = Self {
        group_rows: 1 << 16,
        stripe_rows: 128,
        whole_stripes_first: true,
    };
}

pub(crate) struct Cached {
    inner: Box<dyn OlderEngine>,
    members: Arc<Members>,
    plan: CachePlan,
    grouping: Grouping,
    unit: Unit,
    table: Table,
    ledger: Ledger,
    index: Index,
    /// Blocks of which reads met a bad copy.
    damaged: Mutex<BTreeSet<VolumeBlock>>,
    losses: Losses,
}

fn held_in(ledger: &Ledger, table: Table, slots: Range<u64>) -> IoResult<Vec<Held>> {
    let (mut slot, mut held) = (slots.start, Vec::new());
    ledger.scan(table, slots, |entry| {
        let checksum = get(&entry[BLOCK_BYTES..]) as u32;
        let block = get(&entry[..BLOCK_BYTES]).checked_sub(1).map(VolumeBlock);
        held.extend(block.map(|block| Held {
            block,
            slot,
            checksum,
        }));
        slot += 1;
    })?;
    Ok(held)
}

impl Cached {
    pub fn open(
        members: &Arc<Members>,
        plan: &CachePlan,
        inner: Box<dyn OlderEngine>,
        grouping: Grouping,
    ) -> IoResult<Self> {
        let (ledger, table) = (
            Ledger::open(members, &plan.ledger, None)?,
            CachePlan::table(plan.slots),
        );
        let held = Some(held_in(&ledger, table, 0..plan.slots)?);
        // Without its entry, a cached block would silently give way to an older value.
        let held = held.filter(|held| {
            held.iter()
                .all(|held| held.block.0 < members.outline.capacity)
        });
        let index = held.and_then(|held| Index::new(plan.slots, held));
        Ok(Self {
            inner,
            members: members.clone(),
            plan: *plan,
            grouping,
            unit: members.unit,
            table,
            ledger,
            index: index.ok_or(IoError::Corrupt("cache table"))?,
            damaged: Mutex::default(),
            losses: Losses::default(),
        })
    }

    fn forget(&mut self, held: Held) -> IoResult {
        self.index.remove(held.block);
        self.ledger.zero(self.table, held.slot..held.slot + 1)
    }

    fn write_batch(&mut self, start: VolumeBlock, payload: &[u8]) -> IoResult {
        while self.index.free() < self.unit.blocks(payload) {
            if !self.index.has_retired() && !self.destage()? {
                return Err(IoError::NoSpace);
            }
            self.commit()?;
        }
        let mut blocks = Vec::new();
        for (index, data) in (0..).zip(payload.chunks(self.unit.size())) {
            let (held, left) = self
                .index
                .place(start + index, checksum(data))
                .ok_or(IoError::NoSpace)?;
            if let Some(left) = left {
                self.ledger.zero(self.table, left..left + 1)?;
            }
            let mut entry = [0; ENTRY_BYTES];
            put(&mut entry[..BLOCK_BYTES], held.block.0 + 1);
            put(&mut entry[BLOCK_BYTES..], held.checksum.into());
            self.ledger.set(self.table, held.slot, &entry)?;
            blocks.push(held);
        }
        self.store(
            &blocks,
            payload,
            |_| true,
            None,
            [Purpose::Data, Purpose::Parity],
        )?;
        let (written, size) = (start.span(blocks.len() as u64), self.stripe_blocks());
        if self.grouping.whole_stripes_first && size <= CachePlan::batch(self.plan.slots) {
            self.index.note_whole(&written, size);
        }
        if self.index.len() > self.plan.watermark {
            self.destage()?;
        }
        self.commit_if_due()
    }

    fn stripe_blocks(&self) -> u64 {
        self.grouping.stripe_rows * self.members.outline.data_members()
    }

    /// Moves one batch to the engine behind, and tells whether there was any.
    fn destage(&mut self) -> IoResult<bool> {
        let group = self.grouping.group_rows * self.members.outline.data_members();
        let (stripe, most) = (self.stripe_blocks(), CachePlan::batch(self.plan.slots));
        let whole = self.index.take_whole(stripe);
        let blocks = whole.unwrap_or_else(|| self.index.coldest(group, stripe, most));
        let fetched = self.fetch(&blocks, false)?;
        let (mut runs, mut first) = (Vec::new(), 0);
        let items: Vec<_> = blocks.iter().zip(&fetched.found).collect();
        for run in items.chunk_by(|a, b| a.0.block + 1 == b.0.block && a.1 == b.1) {
            let data = &fetched.data[self.unit.at(first, run.len() as u64)];
            runs.extend(run[0].1.then_some((run[0].0.block, data)));
            first += run.len() as u64;
        }
        let before = self.members.counters.totals()[Purpose::Data as usize];
        let outcome = self.inner.write_runs(&runs);
        let moved = self.members.counters.totals()[Purpose::Data as usize].wrapping_sub(before);
        self.members
            .counters
            .recount(Purpose::Data, Purpose::Gc, moved);
        // What cannot be read, or cannot be put beside a lost block, stays in the cache.
        let written = match outcome {
            Err(IoError::Unrecoverable { .. }) => false,
            outcome => outcome.map(|()| true)?,
        };
        for (held, &found) in items {
            if found && written {
                self.forget(*held)?;
            } else {
                self.index.pin(held.block);
            }
        }
        Ok(!blocks.is_empty())
    }

    fn check(&mut self, blocks: &[Held], findings: &mut Findings) -> IoResult {
        let fetched = self.fetch(blocks, true)?;
        findings.blocks_read += (COPIES * blocks.len()) as u64;
        let mendable = |index: usize| fetched.found[index] && fetched.damaged[index];
        self.store(
            blocks,
            &fetched.data,
            mendable,
            None,
            [Purpose::Repair; COPIES],
        )?;
        let mended = (0..blocks.len()).filter(|&index| mendable(index)).count() as u64;
        self.members.counters.count(Event::Repair, mended);
        findings.mended(mended);
        for block in fetched.lost(blocks) {
            findings.unmended([block]);
            self.losses.note(block);
        }
        Ok(())
    }

    /// A cursor runs through the engine behind, then through the slots, then through the ledger.
    fn stage_of(&self, cursor: u64) -> Stage {
        match cursor.checked_sub(self.inner.extent()) {
            None => Stage::Inner,
            Some(slot) if slot < self.plan.slots => {
                Stage::Slots(slot..self.plan.slots.min(slot + STEP_SLOTS))
            }
            Some(beyond) => Stage::Ledger(beyond - self.plan.slots),
        }
    }
}

enum Stage {
    Inner,
    Slots(Range<u64>),
    Ledger(u64),
}

impl LedgerOwner for Cached {
    fn ledger(&self) -> &Ledger {
        &self.ledger
    }

    fn ledger_mut(&mut self) -> &mut Ledger {
        &mut self.ledger
    }

    fn commit(&mut self) -> IoResult {
        self.inner.flush()?;
        self.ledger.commit()?;
        self.index.committed();
        Ok(())
    }

    fn has_damaged_data(&self) -> bool {
        !self.damaged.lock().is_empty()
    }

    fn mend_damaged_data(&mut self) -> IoResult {
        let damaged = std::mem::take(self.damaged.get_mut()).into_iter();
        let blocks: Vec<_> = damaged.filter_map(|block| self.index.get(block)).collect();
        self.check(&blocks, &mut Findings::default())
    }
}

impl OlderEngine for Cached {
    fn read(&self, start: VolumeBlock, buffer: &mut [u8]) -> IoResult {
        let end = start + self.unit.blocks(buffer);
        let blocks: Vec<_> = self.index.within(start..end).collect();
        let fetched = self.fetch(&blocks, false)?;
        let mut next = start;
        for (index, block) in blocks
            .iter()
            .map(|held| held.block)
            .chain([end])
            .enumerate()
        {
            if next < block {
                self.inner
                    .read(next, &mut buffer[self.unit.at(next - start, block - next)])?;
            }
            if block < end {
                if !fetched.found[index] {
                    return Err(IoError::unrecoverable(block));
                }
                buffer[self.unit.at(block - start, 1)]
                    .copy_from_slice(&fetched.data[self.unit.at(index as u64, 1)]);
                self.damaged
                    .lock()
                    .extend(fetched.damaged[index].then_some(block));
            }
            next = block.span(1).end;
        }
        Ok(())
    }

    fn recover(&mut self) -> IoResult {
        self.inner.recover()?;
        self.ledger.recover()
    }

    fn write(&mut self, start: VolumeBlock, payload: &[u8]) -> IoResult {
        let batch = CachePlan::batch(self.plan.slots);
        let mut parts = (0..).zip(payload.chunks(self.unit.bytes(batch)));
        parts.try_for_each(|(index, part)| self.write_batch(start + index * batch, part))
    }

    fn zero(&mut self, blocks: Range<VolumeBlock>) -> IoResult {
        self.inner.zero(blocks.clone())?;
        for held in self.index.within(blocks).collect::<Vec<_>>() {
            self.forget(held)?;
            self.commit_if_due()?;
        }
        Ok(())
    }

    fn flush(&mut self) -> IoResult {
        self.commit()
    }

    fn checkpoint(&mut self) -> IoResult {
        self.commit()?;
        self.inner.checkpoint()?;
        self.ledger.checkpoint()
    }

    fn needs_repair(&self) -> bool {
        self.inner.needs_repair() || self.has_damage()
    }

    fn repair(&mut self) -> IoResult {
        self.mend_damage()?;
        self.inner.repair()
    }

    fn idle(&mut self) -> IoResult<bool> {
        let busy = self.index.len() > self.plan.watermark / 2 && self.destage()?;
        if busy {
            self.commit()?;
        }
        Ok(busy)
    }

    fn extent(&self) -> u64 {
        self.inner.extent() + self.plan.slots + self.ledger.pages()
    }

    fn work(&self) -> Vec<Range<u64>> {
        self.inner.work()
    }

    /// What the engine behind has lost of a cached block is only an old value.
    fn take_losses(&self) -> Vec<Range<VolumeBlock>> {
        let behind = self.inner.take_losses().into_iter().flat_map(each);
        let uncached = behind.filter(|&block| self.index.get(block).is_none());
        uncached.for_each(|block| self.losses.note(block));
        self.losses.take()
    }

    fn rebuild(&mut self, slot: Slot, cursor: u64) -> IoResult<u64> {
        let before = self.inner.extent();
        Ok(match self.stage_of(cursor) {
            Stage::Inner if slot.0 >= self.members.outline.members => before,
            Stage::Inner => self.inner.rebuild(slot, cursor)?,
            Stage::Slots(slots) => {
                let mut blocks = held_in(&self.ledger, self.table, slots.clone())?;
                let members = self.members.outline.members;
                blocks.retain(|held| {
                    self.plan
                        .places(members, held.slot)
                        .any(|(holder, _)| holder == slot)
                });
                let fetched = self.fetch(&blocks, false)?;
                fetched
                    .lost(&blocks)
                    .for_each(|block| self.losses.note(block));
                self.store(
                    &blocks,
                    &fetched.data,
                    |_| true,
                    Some(slot),
                    [Purpose::Repair; COPIES],
                )?;
                before + slots.end
            }
            Stage::Ledger(page) => before + self.plan.slots + self.ledger.rebuild(slot, page)?,
        })
    }

    fn scrub(&mut self, cursor: u64, findings: &mut Findings) -> IoResult<u64> {
        let before = self.inner.extent();
        Ok(match self.stage_of(cursor) {
            Stage::Inner => self.inner.scrub(cursor, findings)?,
            Stage::Slots(slots) => {
                self.check(&held_in(&self.ledger, self.table, slots.clone())?, findings)?;
                before + slots.end
            }
            Stage::Ledger(page) => before + self.plan.slots + self.ledger.scrub(page, findings)?,
        })
    }

    fn used_space(&self, slot: Slot) -> UsedSpace {
        let is_device = slot.0 >= self.members.outline.members;
        if is_device {
            UsedSpace::default()
        } else {
            self.inner.used_space(slot)
        }
    }

    fn journal_damage(&self) -> u64 {
        self.inner.journal_damage() + self.ledger.journal_damage()
    }

    fn used(&self) -> u64 {
        self.inner.used().max(self.index.len())
    }
}
