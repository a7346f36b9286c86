//! Flushing members.

use crate::base::error::IoResult;
use crate::base::threads::MutexGuard;
use crate::engines::log::segment::Zone;
use crate::engines::log::state::Guard;
use crate::engines::log::store::Store;
use crate::storage::sheet::Slots;

/// Flushes some members, and deals with the zones that turn out to have lost appended blocks.
pub fn flush_members(store: &Store, state: &mut Guard<'_>, slots: Slots) -> IoResult {
    let members = &store.members;
    let jobs = slots.iter().map(|slot| (slot, ()));
    MutexGuard::unlocked(state, || members.change(jobs, |member, ()| member.flush()))?;
    for (slot, member) in members.working() {
        for index in member.cache.take_short_zones() {
            let Some(entry) = state.segments.zone_is_short(Zone::of(slot, member, index)) else {
                continue;
            };
            let segment = &entry.segment;
            let lacks = |&column: &usize| {
                entry.short.has(column) || segment.column(members, column).is_none()
            };
            if (0..segment.width()).filter(lacks).count() > segment.parity.into() {
                // Nothing can restore those blocks, so to the array this is a power cut.
                let cause = "it lost writes that it had acknowledged; check its power and health";
                let short = entry
                    .short
                    .iter()
                    .filter_map(|column| segment.column(members, column));
                short.for_each(|column| _ = column.member.fail(cause));
            }
            state.wake_worker();
        }
    }
    if members.lost() == 0 {
        return Ok(());
    }
    MutexGuard::unlocked(state, || members.record_failures())
}
