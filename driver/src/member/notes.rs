//! What an array writes down for its operator, in the rest of each superblock's block.
//!
//! The notes follow the plan, after one byte that gives their layout. Earlier releases left zeros
//! there and never look, so the notes need no format version of their own.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::lineage::Lineage;
use super::{Member, MemberId, Members};
use crate::base::frame::encode;
use crate::base::lost::LostRanges;
use crate::base::name::ArrayName;
use crate::base::sections::{Sections, Tag};

const LAYOUT: u8 = 1;
/// A serial number is cut to this length, so that the widest array's fit in the block.
const SERIAL_BYTES: usize = 36;
/// The most that one lost range takes: two numbers below 2^42.
const RANGE_BYTES: usize = 12;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Notes {
    drives: Vec<DriveNote>,
    pub last_scrub: Option<FinishedScrub>,
    pub paused_scrub: Option<PausedScrub>,
    /// Empty if the engine keeps that record itself.
    pub lost: LostRanges,
    /// They follow the lineage.
    #[serde(skip)]
    pub sections: Sections,
}

/// A member on its present drive. Unlike a slot, this never comes to mean another drive.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Identity(u64);

/// The drive in a slot.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct DriveNote {
    id: MemberId,
    serial: String,
    /// A member that is copied to another drive keeps its number, since its metadata carries that.
    /// This is drawn at random then, and tells the two drives apart. Until then it is 0.
    copy: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct FinishedScrub {
    /// Seconds since 1970.
    pub finished: u64,
    pub found: u64,
    pub repaired: u64,
}

/// Where an unfinished scrub goes on, and what it has counted so far.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct PausedScrub {
    pub cursor: u64,
    pub fraction: f64,
    pub found: u64,
    pub repaired: u64,
    pub rewrite_parity: bool,
}

impl DriveNote {
    fn of(member: &Member, copy: u32) -> Self {
        let (id, mut serial) = (member.id(), member.disk.drive.info().serial.clone());
        while serial.len() > SERIAL_BYTES {
            serial.pop();
        }
        Self { id, serial, copy }
    }
}

impl Notes {
    /// Takes what follows the plan. Anything but notes counts as none.
    pub(super) fn decode(trailer: &[u8]) -> (Self, Lineage) {
        let notes = trailer.strip_prefix(&[LAYOUT]);
        let notes = notes.and_then(|notes| postcard::take_from_bytes(notes).ok());
        let (notes, rest): (Self, _) = notes.unwrap_or_default();
        let (lineage, rest) = postcard::take_from_bytes(rest).unwrap_or_default();
        let sections = postcard::from_bytes(rest).unwrap_or_default();
        (Self { sections, ..notes }, lineage)
    }

    /// Gives at most `room` bytes, with the lineage and the sections last. Lost ranges are joined until
    /// they fit, and serial numbers are left out if that is not enough.
    pub(super) fn encode(&self, lineage: &Lineage, room: usize) -> Vec<u8> {
        let (mut notes, mut trailer) = (self.clone(), vec![LAYOUT]);
        let mut lost = std::mem::take(&mut notes.lost);
        let mut fits = |notes: &Self| {
            trailer.truncate(1);
            encode(&mut trailer, &(notes, lineage, &self.sections));
            trailer.len() + 1 + RANGE_BYTES <= room
        };
        if !fits(&notes) {
            notes.drives.iter_mut().for_each(|it| it.serial.clear());
            if !fits(&notes) {
                // Only a superblock that this code did not write is so full.
                return Vec::new();
            }
        }
        lost.limit((room - trailer.len() - 1) / RANGE_BYTES);
        notes.lost = lost;
        trailer.truncate(1);
        encode(&mut trailer, &(&notes, lineage, &self.sections));
        trailer
    }

    fn drive(&self, id: MemberId) -> Option<&DriveNote> {
        self.drives.iter().find(|drive| drive.id == id)
    }

    /// The serial number of the drive that last held a slot.
    pub fn serial(&self, id: MemberId) -> Option<&str> {
        let serial = self.drive(id)?.serial.as_str();
        (!serial.is_empty()).then_some(serial)
    }

    pub fn identity(&self, id: MemberId) -> Identity {
        Identity(id.0 ^ self.drive(id).map_or(0, |drive| drive.copy.into()))
    }

    /// Whether an operator has paused the change that is under way, if there is one.
    pub fn is_paused(&self) -> bool {
        self.sections.get::<()>(Tag::PAUSED).is_some()
    }

    pub fn set_paused(&mut self, is_paused: bool) {
        self.sections.set(Tag::PAUSED, is_paused.then_some(()));
    }

    pub fn name(&self) -> Option<ArrayName> {
        self.sections.get::<String>(Tag::NAME)?.parse().ok()
    }

    pub fn set_name(&mut self, name: Option<&ArrayName>) {
        self.sections.set(Tag::NAME, name.map(ArrayName::as_str));
    }

    /// When a client last trimmed or zeroed a block, in seconds since 1970.
    pub fn last_trim(&self) -> Option<u64> {
        self.sections.get(Tag::LAST_TRIM)
    }

    pub fn set_last_trim(&mut self, seconds: u64) {
        self.sections.set(Tag::LAST_TRIM, Some(seconds));
    }

    /// The UUID that the array is being given.
    pub fn next_uuid(&self) -> Option<Uuid> {
        self.sections.get(Tag::NEXT_UUID).map(Uuid::from_bytes)
    }

    pub fn set_next_uuid(&mut self, uuid: Option<Uuid>) {
        self.sections
            .set(Tag::NEXT_UUID, uuid.map(Uuid::into_bytes));
    }

    /// Whether these notes and others have the member on different drives.
    pub fn disagree_on(&self, id: MemberId, other: &Self) -> bool {
        let both = self.drive(id).zip(other.drive(id));
        both.is_some_and(|(ours, theirs)| ours.copy != theirs.copy)
    }

    /// Notes that a member is now on the drive of this copy of it.
    pub fn move_to(&mut self, copy: &Member) {
        let drawn = (crate::base::random_id() as u32).max(1);
        self.drives.retain(|drive| drive.id != copy.id());
        self.drives.push(DriveNote::of(copy, drawn));
    }

    /// Keeps an entry for each of these slots, and brings those of present drives up to date.
    pub fn list<'a>(&mut self, records: impl Iterator<Item = (MemberId, Option<&'a Member>)>) {
        let entry = |(id, member): (MemberId, Option<&Member>)| {
            let known = self.drive(id);
            let copy = known.map_or(0, |known| known.copy);
            let present = member.map(|member| DriveNote::of(member, copy));
            present.or_else(|| known.cloned())
        };
        self.drives = records.filter_map(entry).collect();
    }
}

impl Members {
    /// Reads or changes the notes. The next [`Self::publish`] makes a change durable.
    pub fn notes<T>(&self, work: impl FnOnce(&mut Notes) -> T) -> T {
        work(&mut self.published.lock().notes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::frame::THIRD_VERSION;
    use crate::base::stats::Totals;
    use crate::base::units::{Address, MAX_BLOCKS, Slot, VolumeBlock};
    use crate::member::superblock::{SlotRecord, SlotState};

    #[test]
    fn the_fullest_superblock_still_names_every_lost_block() {
        const SLOTS: usize = 34;
        const PLAN_BYTES: usize = 650;
        let (id, most) = (MemberId(u64::MAX), u64::MAX);
        let record = SlotRecord {
            id,
            state: SlotState::Rebuilding { cursor: most },
            errors: most,
        };
        let mut envelope = Vec::new();
        let totals: Totals = [most; _];
        let fields = (
            Slot(SLOTS),
            [0u8; 16],
            most,
            true,
            totals,
            vec![record; SLOTS],
        );
        encode(&mut envelope, &fields);
        let room = crate::base::frame::BODY_SIZE - envelope.len() - PLAN_BYTES;

        let (serial, copy) = ("x".repeat(SERIAL_BYTES), u32::MAX);
        let blocks = (1..5000).map(|n| VolumeBlock(MAX_BLOCKS - n * n - 1));
        let mut notes = Notes {
            sections: Sections::default(),
            drives: vec![DriveNote { id, serial, copy }; SLOTS],
            last_scrub: Some(FinishedScrub {
                finished: most,
                found: most,
                repaired: most,
            }),
            paused_scrub: Some(PausedScrub {
                cursor: most,
                found: most,
                repaired: most,
                ..PausedScrub::default()
            }),
            lost: blocks.clone().map(|block| block.span(1)).collect(),
        };
        notes
            .sections
            .set(Tag::ALARMS, Some([u64::from(u32::MAX) << 2; 3]));
        notes.sections.set(Tag::REPLACEMENT, Some((id, id, 0)));
        notes.set_paused(true);
        notes.set_last_trim(u32::MAX.into());
        let mut lineage = Lineage::default();
        (0..4).for_each(|_| lineage.advance(THIRD_VERSION));
        lineage.note_departures(|_| true, [id; SLOTS].into_iter());
        let trailer = notes.encode(&lineage, room);
        let (read, read_lineage) = Notes::decode(&trailer);
        assert_eq!(read_lineage, lineage);
        assert!(trailer.len() <= room && read.lost.iter().count() >= 15);
        assert_eq!(read.drives, notes.drives);
        assert_eq!(read.sections, notes.sections);
        assert!(
            blocks
                .into_iter()
                .all(|b| read.lost.within(b.span(1)).count() == 1)
        );
    }

    #[test]
    fn the_zeros_of_an_earlier_release_are_no_notes() {
        assert_eq!(Notes::decode(&[0; 100]), <_>::default());
    }
}
