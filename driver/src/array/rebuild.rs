//! Failing and rebuilding members, for every engine alike.

use std::cmp::Reverse;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::create::enlist;
use super::reshape::refuse_member;
use super::{Array, Inner};
use crate::base::error::{IoError, IoResult, ManageError};
use crate::base::units::Slot;
use crate::member::{Disk, Geometry, Member, MemberId, Members, WHOLE};
use crate::storage::engine::Engine;

/// A rebuild records its cursor after this many bytes, or after a sixteenth of the member.
const REBUILD_CHECKPOINT_BYTES: u64 = 4 << 30;

/// How far a rebuild or scrub has come.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Progress {
    /// From 0 to 1, of the work that there was at the start.
    pub fraction: f64,
    /// Written by this rebuild, or read by this scrub, so far.
    pub bytes: u64,
}

impl Array {
    /// Drops a member, as if its drive had died.
    pub fn fail_member(&self, slot: usize) -> Result<(), ManageError> {
        {
            let members = &self.inner.read().members;
            expendable(members, slot)?;
        }
        let _joining = self.joining.lock();
        self.work(|members, _| {
            expendable(members, slot)?.dismiss("an operator failed it");
            Ok(members.settle()?)
        })
    }

    /// Accepts that flushed writes may be missing, as [`crate::Status::may_miss_writes`] tells. The
    /// blocks that may be old then read as they are. This cannot be undone.
    pub fn acknowledge_missing_writes(&self) -> Result<(), IoError> {
        if !self.inner.read().engine.trouble().may_miss_writes {
            return Ok(());
        }
        self.work(|_, engine| engine.acknowledge_missing_writes())
    }

    /// Puts a drive in the first slot that it can fill, destroying what it holds, and returns the
    /// slot. [`Array::rebuild`] then fills it.
    ///
    /// To resume an interrupted rebuild, open the array with that drive among its members instead.
    pub fn begin_rebuild(&self, disk: Disk) -> Result<usize, ManageError> {
        let geometry =
            Geometry::surveyed(&disk.drive).map_err(|error| unsuitable(&disk, &error))?;
        let _joining = self.joining.lock();
        let (slot, plan) = {
            let inner = self.inner.read();
            (vacancy(&inner, &disk, &geometry)?, inner.plan.clone())
        };
        // Emptying a drive takes long, so clients carry on meanwhile.
        let member = self.work(|old, _| {
            let (id, footprint) = (MemberId(crate::base::random_id()), plan.footprint_of(slot));
            let counters = old.counters.clone();
            let member = Member::new((disk, geometry), id, footprint, old.unit, counters);
            member.record_rebuilt(0);
            match enlist(&plan, slot, &member, false) {
                Ok(()) => Ok(member),
                Err(_) => Err(target_failed(&member)),
            }
        })?;
        self.command(|inner| {
            self.ending_on_error(inner, |inner| {
                inner.engine.close()?;
                self.book.collect(&inner.members, &*inner.engine);
                inner.adopt(slot, member)
            })?;
            Ok(slot.0)
        })
    }

    /// Fills every member that is being rebuilt, in one pass, while other requests go on. Blocks
    /// that cannot be restored do not stop it: they are named in [`crate::Status::lost_ranges`].
    ///
    /// `watch` is called between steps with the array unlocked, so it may sleep to limit the rate.
    /// If it breaks, this returns `false`, and a later call carries on from there.
    pub fn rebuild(
        &self,
        mut watch: impl FnMut(Progress) -> ControlFlow<()>,
    ) -> Result<bool, ManageError> {
        let (mut bytes, mut fraction, mut recorded) = (0, 0.0_f64, (0, 0.0));
        // The members of this pass. The last leads it, and the engine takes the others along.
        let mut pass = Vec::new();
        loop {
            let lacking = self.lacking();
            if lacking.iter().any(|id| !pass.contains(id)) {
                (pass, fraction, recorded.1) = (lacking, 0.0, 0.0);
                *self.inner.read().gauge.lock() = None;
            }
            let Some(&leader) = pass.last() else {
                return Ok(true);
            };
            let cursor = self.work(|members, engine| {
                let _alone = self.rebuilding.lock();
                self.rebuild_step(members, engine, leader, &mut bytes)
            })?;
            let Some(cursor) = cursor else {
                pass.pop();
                continue;
            };
            fraction = fraction.max(self.inner.read().gauge().rebuilt(cursor));
            let stop = watch(Progress { fraction, bytes }).is_break();
            let far = bytes - recorded.0 > REBUILD_CHECKPOINT_BYTES
                || (bytes > recorded.0 && fraction - recorded.1 > 1.0 / 16.0);
            if stop || far {
                self.work(|members, engine| {
                    let _alone = self.rebuilding.lock();
                    record_progress(members, engine)
                })?;
                recorded = (bytes, fraction);
            }
            if stop {
                return Ok(self.lacking().is_empty());
            }
        }
    }

    /// The members that are being rebuilt, with the one that is furthest behind last.
    fn lacking(&self) -> Vec<MemberId> {
        let members = &self.inner.read().members;
        let lacking = members.working().filter(|(_, member)| !member.is_whole());
        let place =
            |(slot, member): (Slot, &Member)| (member.rebuilt.load(Relaxed), slot, member.id());
        let mut lacking: Vec<_> = lacking.map(place).collect();
        lacking.sort_by_key(|&(cursor, slot, _)| Reverse((cursor, slot)));
        lacking.into_iter().map(|(.., id)| id).collect()
    }

    /// Returns the member's cursor, or `None` if it is whole or has left. Adds what the step wrote
    /// to `bytes`. Slots may be renumbered between two steps, so it goes by the member's identity.
    fn rebuild_step(
        &self,
        members: &Members,
        engine: &mut dyn Engine,
        id: MemberId,
        bytes: &mut u64,
    ) -> Result<Option<u64>, ManageError> {
        let mut seated = members.slots.iter().enumerate();
        let seated = seated.find_map(|(slot, member)| {
            Some((
                Slot(slot),
                member.as_deref().filter(|member| member.id() == id)?,
            ))
        });
        let Some((slot, member)) = seated.filter(|(_, member)| !member.is_whole()) else {
            return Ok(None);
        };
        let cursor = member.rebuilt.load(Relaxed);
        if member.failure().is_some() {
            return Err(target_failed(member));
        } else if cursor < engine.extent() {
            // Clients' data may be written at the same time, and does not count.
            let written = || {
                let stats = members.counters.stats();
                stats.repair_bytes.saturating_add(stats.metadata_bytes)
            };
            let before = written();
            let next = engine.rebuild(slot, cursor)?;
            // Whatever records the cursor thus records the losses before it too.
            self.book.collect(members, engine);
            member.rebuilt.store(next, Relaxed);
            *bytes += written().saturating_sub(before);
        } else {
            engine.record_rebuild()?;
            members.flush()?;
            member.record_rebuilt(WHOLE);
            members.publish(true)?;
        }
        if member.failure().is_some() {
            return Err(target_failed(member));
        }
        if member.is_whole() {
            log::info!("{} is rebuilt", member.disk.name);
        }
        Ok(Some(member.rebuilt.load(Relaxed)))
    }
}

impl Inner {
    /// Seats a formatted member, and opens the engine anew from what is now on the drives.
    pub(super) fn adopt(&mut self, slot: Slot, member: Member) -> IoResult {
        let old = &self.members;
        self.rejected
            .retain(|rejection| rejection.name != member.disk.name);
        let mut slots = old.slots.clone();
        slots[slot.0] = Some(Arc::new(member));
        self.members = Arc::new(old.renewed((old.superblock(), old.outline), slots));
        self.members.publish(true)?;
        self.reopen()
    }
}

fn record_progress(members: &Members, engine: &mut dyn Engine) -> IoResult {
    engine.record_rebuild()?;
    members.flush()?;
    for (_, member) in members.working() {
        member.record_rebuilt(member.rebuilt.load(Relaxed));
    }
    members.publish(true)
}

fn expendable(members: &Members, slot: usize) -> Result<&Member, ManageError> {
    let member = members
        .get(Slot(slot))
        .ok_or(ManageError::NoSuchMember(slot))?;
    if member.is_whole() && members.lost() >= members.outline.parity {
        return Err(ManageError::NoRedundancy(slot));
    }
    Ok(member)
}

/// The first empty slot that a drive can fill.
fn vacancy(inner: &Inner, disk: &Disk, geometry: &Geometry) -> Result<Slot, ManageError> {
    let members = &inner.members;
    refuse_member(members, disk, geometry)?;
    let mut refusal = ManageError::NothingMissing;
    for slot in (0..members.slots.len())
        .map(Slot)
        .filter(|&slot| members.get(slot).is_none() && !inner.plan.is_leaving(slot))
    {
        match inner.plan.check(slot, geometry) {
            Ok(()) => return Ok(slot),
            Err(reason) => refusal = unsuitable(disk, &reason),
        }
    }
    Err(refusal)
}

pub(super) fn unsuitable(disk: &Disk, reason: &dyn std::fmt::Display) -> ManageError {
    let (disk, reason) = (disk.name.clone(), reason.to_string());
    ManageError::Unsuitable { disk, reason }
}

pub(super) fn target_failed(member: &Member) -> ManageError {
    let cause = member.failure().unwrap_or_default();
    ManageError::TargetFailed(format!("{}: {cause}", member.disk.name))
}
