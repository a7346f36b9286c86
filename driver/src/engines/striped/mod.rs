//! The striped engine: a layout over one store for each member, with parity rewritten in place.
//!
//! Before rows are written, the member that holds their parity records them as in flight. If that
//! member is lost, so is the parity; if another is, the record survives. After a power cut such
//! parity counts as an unreadable block until it has been computed again.
//!
//! Requests lock the rows that they use, one range at a time, and otherwise run side by side.
//!
//! Such an *intent* covers 256 rows, or up to 65,536 ahead of a stream. A flush commits every
//! store, and then again to clear the intents of the writes that had ended when it began. A member
//! with 4 GiB under intents forces a flush, which bounds recovery. Stores track what has been
//! written, so a new array needs no initial sync.
//!
//! S-RAID, LS-RAID and arrays behind a write cache take one request at a time. A step of a rebuild
//! keeps writes from all rows that are not yet rebuilt.

mod flush;
mod group;
mod handle;
mod mend;
mod read;
pub(crate) mod schemes;
mod sequential;
mod sleep;
mod store;
mod sweep;
mod sync_log;
mod write;

use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;
use rangemap::RangeSet;

pub(crate) use schemes::StripedPlan;
use sleep::Sleep;
use store::Store;
use sync_log::SyncLog;

use crate::base::error::IoResult;
use crate::base::policy::SharedPolicies;
use crate::base::range_locks::RangeLocks;
use crate::base::units::{Address, MemberBlock, Row, Slot, Unit, length};
use crate::member::{Fault, Members};
use crate::storage::adapter::OlderEngine;
use crate::storage::layout::Layout;
use crate::storage::losses::Losses;
use crate::storage::sheet::Slots;

pub(crate) fn open(
    members: &Arc<Members>,
    plan: &StripedPlan,
    policies: &SharedPolicies,
) -> Box<dyn OlderEngine> {
    let striped = Striped::open(members, plan, policies);
    Box::new(handle::Handle(sequential::Sequential::new(striped)))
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
    losses: Losses,
    /// Shared by reads, and exclusive to whatever writes a row.
    rows: RangeLocks<Row>,
    flushes: flush::Flushes,
    sync_log: SyncLog,
    run: Mutex<write::Run>,
    sleep: Mutex<Sleep>,
    policies: SharedPolicies,
}

impl Striped {
    fn open(members: &Arc<Members>, plan: &StripedPlan, policies: &SharedPolicies) -> Self {
        let slots = members.slots[..members.outline.members].iter();
        let mut stores: Vec<_> = slots.map(|member| (member, None)).collect();
        let zones = members.outline.footprint.zones;
        members.run(&mut stores, |(member, store)| {
            *store = member
                .as_ref()
                .and_then(|member| Store::load(member, plan, zones, policies).ok());
        });
        let stores: Vec<_> = stores.into_iter().map(|(_, store)| store).collect();
        let striped = Self {
            members: members.clone(),
            plan: *plan,
            layout: plan.layout,
            unit: members.unit,
            sync_log: SyncLog::load(stores.iter().flatten()),
            stores,
            damaged: Mutex::default(),
            losses: Losses::default(),
            rows: RangeLocks::default(),
            flushes: flush::Flushes::default(),
            run: Mutex::default(),
            policies: policies.clone(),
            sleep: Mutex::new(Sleep::new(members.outline.members)),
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

    fn working(&self) -> impl Iterator<Item = (Slot, &Store)> {
        let slots = self.members.data_slots();
        slots.filter_map(|slot| Some((slot, self.store(slot)?)))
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

    /// Runs jobs, each on its own store.
    fn change<J: Send>(
        &self,
        jobs: impl IntoIterator<Item = (Slot, J)>,
        work: impl Fn(&Store, Slot, &mut J) -> Result<(), Fault> + Sync,
    ) -> IoResult {
        let jobs = jobs.into_iter();
        let jobs = jobs.filter_map(|(slot, job)| Some((slot, (self.store(slot)?, slot, job))));
        self.members
            .change(jobs, |_, (store, slot, job)| work(store, *slot, job))
    }

    fn change_all(&self, work: impl Fn(&Store) -> Result<(), Fault> + Sync) -> IoResult {
        let slots = self.members.data_slots().map(|slot| (slot, ()));
        self.change(slots, |store, _, ()| work(store))
    }
}
