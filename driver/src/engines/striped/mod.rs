//! The striped engine: a layout over one store for each member, with parity rewritten in place.
//!
//! Before rows are written, the member that holds their parity records them as in flight. If that
//! member is lost, so is the parity; if another is, the record survives. After a power cut such
//! parity counts as an unreadable block until it has been computed again.

mod group;
mod mend;
mod read;
pub(crate) mod schemes;
mod sequential;
mod sleep;
mod store;
mod sweep;
mod write;

use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;
use rangemap::RangeSet;

pub(crate) use schemes::StripedPlan;
use schemes::Style;
use sleep::Sleep;
use store::Store;

use crate::base::error::IoResult;
use crate::base::units::{Address, MemberBlock, Row, Slot, Unit, VolumeBlock, length};
use crate::member::{Fault, Members};
use crate::storage::engine::{Engine, Findings};
use crate::storage::layout::Layout;
use crate::storage::sheet::Slots;

pub(crate) fn open(members: &Arc<Members>, plan: &StripedPlan) -> Box<dyn Engine> {
    let striped = Striped::open(members, plan);
    if plan.style == Style::SRaid || members.outline.parity == 0 {
        return Box::new(striped);
    }
    Box::new(sequential::Sequential::new(striped))
}

struct Striped {
    members: Arc<Members>,
    plan: StripedPlan,
    layout: Layout,
    unit: Unit,
    /// By slot.
    stores: Vec<Option<Store>>,
    /// Rows in which reads met a bad block.
    damaged: Mutex<RangeSet<Row>>,
    run: write::Run,
    sleep: Sleep,
}

impl Striped {
    fn open(members: &Arc<Members>, plan: &StripedPlan) -> Self {
        let slots = members.slots[..members.outline.members].iter();
        let mut stores: Vec<_> = slots.map(|member| (member, None)).collect();
        let zones = members.outline.footprint.zones;
        members.run(&mut stores, |(member, store)| {
            *store = member
                .as_ref()
                .and_then(|member| Store::load(member, plan, zones).ok());
        });
        let mut striped = Self {
            members: members.clone(),
            plan: *plan,
            layout: plan.layout,
            unit: members.unit,
            stores: stores.into_iter().map(|(_, store)| store).collect(),
            damaged: Mutex::default(),
            run: write::Run::default(),
            sleep: Sleep::new(members.outline.members),
        };
        striped.distrust_parity_in_flight();
        striped
    }

    /// The store of a working member.
    fn store(&self, slot: Slot) -> Option<&Store> {
        self.stores[slot.0]
            .as_ref()
            .filter(|store| store.member.failure().is_none())
    }

    /// The store of a member that holds its block of this row. A rebuild's cursor counts rows,
    /// and stops only between windows.
    fn holder(&self, slot: Slot, row: Row) -> Option<&Store> {
        self.store(slot)
            .filter(|store| store.member.has_rebuilt(row.0))
    }

    fn holders(&self, row: Row) -> Slots {
        let holds = |&slot: &Slot| self.holder(slot, row).is_some();
        self.members.data_slots().filter(holds).collect()
    }

    fn addresses(&self, slot: Slot, rows: &Range<Row>) -> Range<MemberBlock> {
        self.layout.address(slot, rows.start).span(length(rows))
    }

    /// Runs jobs, given by rising slot, each on its own store.
    fn change<J: Send>(
        &mut self,
        jobs: impl IntoIterator<Item = (Slot, J)>,
        work: impl Fn(&mut Store, Slot, &mut J) -> Result<(), Fault> + Sync,
    ) -> IoResult {
        let mut stores = self.stores.iter_mut().enumerate();
        let jobs = jobs.into_iter().filter_map(|(slot, job)| {
            let store = stores.find(|(index, _)| *index == slot.0)?.1.as_mut()?;
            Some((slot, (store, slot, job)))
        });
        self.members
            .change(jobs, |_, (store, slot, job)| work(store, *slot, job))
    }

    fn change_all(&mut self, work: impl Fn(&mut Store) -> Result<(), Fault> + Sync) -> IoResult {
        let slots = self.members.data_slots().map(|slot| (slot, ()));
        self.change(slots, |store, _, ()| work(store))
    }
}

impl Engine for Striped {
    fn read(&self, start: VolumeBlock, buffer: &mut [u8]) -> IoResult {
        let mut pieces = self.layout.pieces(start.span(self.unit.blocks(buffer)));
        pieces.try_for_each(|piece| {
            let part = self
                .unit
                .at(piece.blocks.start - start, length(&piece.blocks));
            self.read_piece(&piece, &mut buffer[part])
        })
    }

    fn recover(&mut self) -> IoResult {
        self.change_all(Store::restore_journal)?;
        self.mend_lost()?;
        self.flush()
    }

    fn write(&mut self, start: VolumeBlock, payload: &[u8]) -> IoResult {
        self.write_blocks(start, payload)
    }

    fn zero(&mut self, blocks: Range<VolumeBlock>) -> IoResult {
        self.zero_blocks(blocks)
    }

    fn flush(&mut self) -> IoResult {
        self.change_all(Store::commit)?;
        self.run.flushed();
        self.change_all(|store| {
            store.clear_intents();
            store.commit()
        })
    }

    fn checkpoint(&mut self) -> IoResult {
        self.flush()?;
        self.change_all(Store::checkpoint)
    }

    fn needs_repair(&self) -> bool {
        !self.damaged.lock().is_empty()
    }

    fn repair(&mut self) -> IoResult {
        self.mend_damaged()
    }

    fn extent(&self) -> u64 {
        self.plan.rows
    }

    fn rebuild(&mut self, slot: Slot, cursor: u64) -> IoResult<u64> {
        Ok(self.rebuild_step(slot, Row(cursor))?.0)
    }

    fn scrub(&mut self, cursor: u64, findings: &mut Findings) -> IoResult<u64> {
        Ok(self.scrub_step(Row(cursor), findings)?.0)
    }

    fn journal_damage(&self) -> u64 {
        self.members
            .data_slots()
            .filter_map(|slot| self.store(slot))
            .map(Store::journal_damage)
            .sum()
    }

    fn used(&self) -> u64 {
        let whole = self
            .members
            .data_slots()
            .filter_map(|slot| self.holder(slot, Row(self.plan.rows - 1)));
        let (count, sum) = whole.fold((0, 0), |(count, sum), store| {
            (count + 1, sum + store.used())
        });
        (sum * self.layout.data_members())
            .checked_div(count)
            .unwrap_or(0)
    }
}
