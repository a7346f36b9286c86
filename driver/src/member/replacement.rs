//! The drive that a member is being copied to.
//!
//! It has no slot, and nothing depends on it until the copy is whole. Its superblock is only a label:
//! one of epoch 0, which is never the newest, that tells how much of the copy is durable.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use serde::{Deserialize, Serialize};

use super::notes::Notes;
use super::superblock::SlotState;
use super::{Fault, Member, MemberId, Members};
use crate::base::sections::Tag;
use crate::base::units::Slot;

#[derive(Debug)]
pub(crate) struct Replacement {
    pub slot: Slot,
    /// It has a number and counters of its own.
    pub drive: Arc<Member>,
    /// How far the copy has come, in the engine's own measure.
    pub copied: AtomicU64,
}

/// What the members' superblocks and the label say of a replacement.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct ReplacementNote {
    pub member: MemberId,
    pub drive: MemberId,
    /// All before this is durable on the drive.
    pub cursor: u64,
}

impl Replacement {
    pub fn new(slot: Slot, drive: Member, cursor: u64) -> Arc<Self> {
        let (drive, copied) = (Arc::new(drive), cursor.into());
        Arc::new(Self {
            slot,
            drive,
            copied,
        })
    }

    pub fn works(&self) -> bool {
        self.drive.failure().is_none()
    }
}

impl ReplacementNote {
    /// The same, with no more progress than the drive's own label vouches for.
    pub fn as_far_as(self, label: &Notes) -> Self {
        let cursor = label
            .replacement()
            .map_or(0, |own| own.cursor.min(self.cursor));
        Self { cursor, ..self }
    }
}

impl Notes {
    pub fn replacement(&self) -> Option<ReplacementNote> {
        self.sections.get(Tag::REPLACEMENT)
    }

    pub fn set_replacement(&mut self, note: Option<ReplacementNote>) {
        self.sections.set(Tag::REPLACEMENT, note);
    }
}

impl Members {
    /// The replacement that the superblocks speak of, whether or not its drive is here.
    pub fn planned_replacement(&self) -> Option<(Slot, ReplacementNote)> {
        let published = self.published.lock();
        let note = published.notes.replacement()?;
        let slot = published
            .records
            .iter()
            .position(|it| it.id == note.member)?;
        Some((Slot(slot), note))
    }

    pub fn replacement(&self) -> Option<Arc<Replacement>> {
        self.replacement.lock().clone()
    }

    /// A drive may be given only while no engine is open, since it must see each zone from its start.
    pub fn set_replacement(&self, new: Option<Arc<Replacement>>) {
        let old = std::mem::replace(&mut *self.replacement.lock(), new);
        let copied = old.and_then(|old| self.slots[old.slot.0].as_ref());
        copied.inspect(|member| member.end_copy());
    }

    /// Makes what has been copied durable, and labels the drive. Gives the note for the members.
    pub fn label(&self, replacement: &Replacement, cursor: u64) -> Result<ReplacementNote, Fault> {
        let (mut label, slot) = (self.superblock(), replacement.slot);
        let note = ReplacementNote {
            member: label.records[slot.0].id,
            drive: replacement.drive.id(),
            cursor,
        };
        label.epoch = 0;
        label.notes.set_replacement(Some(note));
        label
            .records
            .iter_mut()
            .for_each(|it| it.state = SlotState::Active);
        let own = &mut label.records[slot.0];
        (own.id, own.state) = (note.drive, SlotState::Rebuilding { cursor: 0 });
        replacement.drive.flush()?;
        replacement.drive.write_superblock(&label.encode(slot))?;
        Ok(note)
    }
}
