//! Keeps the superblocks' list of members true.
//!
//! A change takes two rounds. The first only raises the epoch, and the second carries the change.
//! A power cut thus leaves members at most one epoch apart, while a drive that saw neither round
//! is two behind. No data is written between the rounds, so one epoch behind has missed nothing.

use std::sync::atomic::Ordering::Relaxed;

use super::alarms::Alarms;
use super::{Member, Members, WHOLE};
use crate::base::epochs::Epoch;
use crate::base::error::IoResult;
use crate::base::frame::THIRD_VERSION;
use crate::base::sections::Tag;
use crate::base::stats::Purpose;
use crate::base::units::{BLOCK_SIZE, DriveBlock, Slot};
use crate::member::notes::Notes;
use crate::member::superblock::{SlotRecord, SlotState, Superblock};

#[derive(Debug)]
pub(super) struct Membership {
    current: Superblock,
    /// Whether every working member is known to hold `current`.
    level: bool,
}

impl Membership {
    pub fn new(current: Superblock) -> Self {
        let level = false;
        Self { current, level }
    }
}

impl Members {
    pub fn superblock(&self) -> Superblock {
        self.published.lock().clone()
    }

    /// The highest epoch that this process has read, or begun to write.
    pub fn newest_epoch(&self) -> u64 {
        self.membership.lock().current.epoch
    }

    /// Whether writing would make a member stale that the superblocks still count on.
    pub fn has_unrecorded_loss(&self) -> bool {
        let membership = self.membership.lock();
        let mut records = membership.current.records.iter().enumerate();
        records.any(|(slot, record)| !record.state.is_out() && self.get(Slot(slot)).is_none())
    }

    /// Records members that were dropped, or fails if the array cannot spare them.
    pub fn record_failures(&self) -> IoResult {
        if self.lost() == 0 {
            return Ok(());
        }
        self.check()?;
        if self.has_unrecorded_loss() {
            self.publish(true)?;
        }
        Ok(())
    }

    /// Durably records the members as they are now, and whether the array is in use.
    pub fn publish(&self, dirty: bool) -> IoResult {
        loop {
            self.check()?;
            let mut membership = self.membership.lock();
            if !std::mem::replace(&mut membership.level, true) {
                self.write_superblocks(&membership.current);
                self.check()?;
            }
            let superblock = &mut membership.current;
            superblock.advance();
            self.write_superblocks(superblock);
            self.check()?;

            superblock.advance();
            superblock.dirty = dirty;
            superblock.totals = self.counters.totals();
            // This comes before the counts of errors, so that those are never too low for it.
            let alarms = Alarms::of(self);
            self.notes(|notes| notes.sections.set(Tag::ALARMS, Some(alarms)));
            let before = superblock.records.clone();
            let can_dismiss = superblock.version() >= THIRD_VERSION;
            for (slot, record) in superblock.records.iter_mut().enumerate() {
                let is_dismissed = self.slots[slot]
                    .as_ref()
                    .is_some_and(|it| it.is_dismissed());
                match self.get(Slot(slot)) {
                    Some(member) => *record = record_of(member),
                    None if is_dismissed && can_dismiss => record.state = SlotState::Dismissed,
                    None if record.state.is_out() => {}
                    None => record.state = SlotState::Out,
                }
            }
            let is_out = |records: &[SlotRecord], id| {
                records.iter().any(|it| it.id == id && it.state.is_out())
            };
            let now = &superblock.records;
            let gone = now
                .iter()
                .map(|it| it.id)
                .filter(|&id| is_out(now, id) && !is_out(&before, id));
            (superblock.lineage).note_departures(|id| is_out(now, id), gone);
            // A member that has been dropped meanwhile may be one too many to record.
            self.check()?;
            superblock.notes = self.list_drives(&superblock.records);
            self.write_superblocks(superblock);
            let mut published = self.published.lock();
            let notes = std::mem::take(&mut published.notes);
            *published = Superblock {
                notes,
                ..superblock.clone()
            };
            drop(published);
            drop(membership);
            if !self.has_unrecorded_loss() {
                return Ok(());
            }
        }
    }

    /// Notes the drive in each slot, and gives all the notes.
    pub fn list_drives(&self, records: &[SlotRecord]) -> Notes {
        let present = records.iter().zip(&self.slots).map(|(record, member)| {
            let member = member.as_deref().filter(|member| member.id() == record.id);
            (record.id, member)
        });
        self.notes(|notes| {
            notes.list(present);
            notes.clone()
        })
    }

    /// Writes to the working members that the superblock lists.
    pub fn write_superblocks(&self, superblock: &Superblock) {
        (self.counters.observer()).tell(Epoch::Writing(superblock.epoch));
        let listed =
            |(slot, member): &(Slot, &Member)| superblock.records[slot.0].id == member.id();
        let mut jobs: Vec<_> = self.working().filter(listed).collect();
        self.run(&mut jobs, |(slot, member)| {
            // A fault has dropped the member, which the caller looks for.
            let _ = member.write_superblock(&superblock.encode(*slot));
        });
    }

    /// Counts the copies of the superblock that are not intact.
    pub fn damaged_superblocks(&self) -> u64 {
        let current = self.superblock();
        let count = |(_, member): (Slot, &Member)| damaged_copies(member, &current).len() as u64;
        self.working().map(count).sum()
    }

    /// Logs each copy of the superblock that is not intact, and writes it anew if it `may_write`.
    /// That changes no epoch and touches no other copy, so it makes no absent member stale.
    pub fn review_superblocks(&self, may_write: bool) {
        let current = self.superblock();
        self.run(&mut self.working().collect::<Vec<_>>(), |(slot, member)| {
            for at in damaged_copies(member, &current) {
                let is_repaired = may_write
                    && member.try_write(
                        at,
                        &member.geometry.stamp(&current.encode(*slot)),
                        Purpose::Metadata,
                    ) == Ok(Ok(()))
                    && member.flush().is_ok();
                (member.has_damaged_superblock).fetch_or(!is_repaired, Relaxed);
                let outcome = if is_repaired {
                    "was damaged, and is repaired"
                } else {
                    "is damaged"
                };
                let name = &member.disk.name;
                log::warn!(
                    "{name}: the copy of its superblock in block {} {outcome}",
                    at.0
                );
            }
        });
    }
}

fn damaged_copies(member: &Member, current: &Superblock) -> Vec<DriveBlock> {
    let is_damaged = |&at: &DriveBlock| {
        let mut block = [0; BLOCK_SIZE];
        member.read_metadata(at, &mut block).is_ok() && !current.is_like(&block)
    };
    let copies = member.geometry.superblocks().into_iter().flatten();
    copies.filter(is_damaged).collect()
}

pub(crate) fn record_of(member: &Member) -> SlotRecord {
    SlotRecord {
        id: member.id(),
        state: match member.recorded.load(Relaxed) {
            WHOLE => SlotState::Active,
            cursor => SlotState::Rebuilding { cursor },
        },
        errors: member.errors.load(Relaxed),
    }
}
