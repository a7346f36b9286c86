//! What the superblocks remember of members' troubles, so that a restart silences no alarm.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::notes::Notes;
use super::superblock::{SlotState, Superblock};
use super::{Member, Members};
use crate::base::sections::Tag;
use crate::base::threads::unix_seconds;
use crate::base::units::Slot;

/// A bit for each slot.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(super) struct Alarms {
    /// The members that have had errors since the last scrub ended.
    unscrubbed: u64,
    /// Those that ail for a pile of errors, and when that ends, in seconds since 1970.
    piled: u64,
    until: u64,
}

impl Alarms {
    pub fn of(members: &Members) -> Self {
        let mut alarms = Self::default();
        for (Slot(slot), member) in members.working() {
            alarms.unscrubbed |= u64::from(member.has_unscrubbed_errors()) << slot;
            if let Some(left) = member.health.pile_lasts() {
                alarms.piled |= 1 << slot;
                alarms.until = alarms.until.max(unix_seconds() + left.as_secs());
            }
        }
        alarms
    }

    /// Earlier releases kept none, and took any finished scrub to have followed all errors.
    fn kept_in<P>(superblock: &Superblock<P>) -> Self {
        let notes = &superblock.notes;
        notes.sections.get(Tag::ALARMS).unwrap_or(Self {
            unscrubbed: notes.last_scrub.map_or(u64::MAX, |_| 0),
            ..Self::default()
        })
    }
}

impl Notes {
    /// For a slot that another drive takes.
    pub fn clear_alarms(&mut self, Slot(slot): Slot) {
        let cleared = self.sections.get(Tag::ALARMS).map(|old: Alarms| Alarms {
            unscrubbed: old.unscrubbed & !(1 << slot),
            piled: old.piled & !(1 << slot),
            ..old
        });
        self.sections.set(Tag::ALARMS, cleared);
    }
}

impl Member {
    /// Takes up what a superblock says of the member in a slot.
    pub fn recall<P>(&self, superblock: &Superblock<P>, Slot(slot): Slot) {
        let (record, alarms) = (superblock.records[slot], Alarms::kept_in(superblock));
        let has = |bits: u64| (bits >> slot) & 1 == 1;
        self.errors.store(record.errors, Relaxed);
        if !has(alarms.unscrubbed) {
            self.note_scrub();
        }
        if has(alarms.piled) {
            let left = alarms.until.saturating_sub(unix_seconds());
            self.health.resume_pile(Duration::from_secs(left));
        }
        if let SlotState::Rebuilding { cursor } = record.state {
            self.record_rebuilt(cursor);
        }
    }

    /// Says that a scrub has followed all its errors so far.
    pub fn note_scrub(&self) {
        self.scrubbed.store(self.errors.load(Relaxed), Relaxed);
    }

    pub fn has_unscrubbed_errors(&self) -> bool {
        self.errors.load(Relaxed) > self.scrubbed.load(Relaxed)
    }
}

impl Members {
    /// Whether a crash would now silence an alarm.
    pub fn has_unrecorded_alarm(&self) -> bool {
        let (now, kept) = (Alarms::of(self), Alarms::kept_in(&self.superblock()));
        (now.unscrubbed & !kept.unscrubbed) | (now.piled & !kept.piled) != 0
    }
}
