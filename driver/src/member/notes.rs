//! What an array writes down for its operator, in the rest of each superblock's block.
//!
//! The notes follow the plan, after one byte that gives their layout. Earlier releases left zeros
//! there and never look, so the notes need no format version of their own.

use serde::{Deserialize, Serialize};

use super::lineage::Lineage;
use super::{Member, MemberId, Members};
use crate::base::frame::encode;
use crate::base::lost::LostRanges;

const LAYOUT: u8 = 1;
/// A serial number is cut to this length, so that the widest array's fit in the block.
const SERIAL_BYTES: usize = 36;
/// The most that one lost range takes: two numbers below 2^42.
const RANGE_BYTES: usize = 12;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Notes {
    occupants: Vec<Occupant>,
    pub last_scrub: Option<FinishedScrub>,
    pub paused_scrub: Option<PausedScrub>,
    /// Empty if the engine keeps that record itself.
    pub lost: LostRanges,
}

/// The drive in a seat.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Occupant {
    id: MemberId,
    serial: String,
    /// A member that is copied to another drive keeps its identity, since its journals carry that.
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

impl Occupant {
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
    pub(super) fn decode(annex: &[u8]) -> (Self, Lineage) {
        let notes = annex.strip_prefix(&[LAYOUT]);
        let notes = notes.and_then(|notes| postcard::take_from_bytes(notes).ok());
        let (notes, rest) = notes.unwrap_or_default();
        (notes, postcard::from_bytes(rest).unwrap_or_default())
    }

    /// Gives at most `room` bytes, with the lineage last. Lost ranges are joined until they fit.
    pub(super) fn encode(&self, lineage: &Lineage, room: usize) -> Vec<u8> {
        let (mut notes, mut annex) = (self.clone(), vec![LAYOUT]);
        let mut lost = std::mem::take(&mut notes.lost);
        encode(&mut annex, &(&notes, lineage));
        if annex.len() + 1 + RANGE_BYTES > room {
            // Only a superblock that this code did not write is so full.
            return Vec::new();
        }
        lost.limit((room - annex.len() - 1) / RANGE_BYTES);
        notes.lost = lost;
        annex.truncate(1);
        encode(&mut annex, &(&notes, lineage));
        annex
    }

    fn occupant(&self, id: MemberId) -> Option<&Occupant> {
        self.occupants.iter().find(|occupant| occupant.id == id)
    }

    /// The serial number of the drive that last held a seat.
    pub fn serial(&self, id: MemberId) -> Option<&str> {
        let serial = self.occupant(id)?.serial.as_str();
        (!serial.is_empty()).then_some(serial)
    }

    /// Whether these notes and others have the member on different drives.
    pub fn disagree_on(&self, id: MemberId, other: &Self) -> bool {
        let both = self.occupant(id).zip(other.occupant(id));
        both.is_some_and(|(ours, theirs)| ours.copy != theirs.copy)
    }

    /// Notes that a member is now on the drive of this copy of it.
    pub fn move_to(&mut self, copy: &Member) {
        let drawn = (crate::base::random_id() as u32).max(1);
        self.occupants.retain(|occupant| occupant.id != copy.id());
        self.occupants.push(Occupant::of(copy, drawn));
    }

    /// Keeps an entry for each of these seats, and brings those of present drives up to date.
    pub fn list<'a>(&mut self, seats: impl Iterator<Item = (MemberId, Option<&'a Member>)>) {
        let entry = |(id, member): (MemberId, Option<&Member>)| {
            let known = self.occupant(id);
            let copy = known.map_or(0, |known| known.copy);
            let present = member.map(|member| Occupant::of(member, copy));
            present.or_else(|| known.cloned())
        };
        self.occupants = seats.filter_map(entry).collect();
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
    use crate::base::stats::Totals;
    use crate::base::units::{Address, MAX_BLOCKS, Slot, VolumeBlock};
    use crate::member::superblock::{Seat, SeatState};

    #[test]
    fn the_fullest_superblock_still_names_every_lost_block() {
        const SEATS: usize = 34;
        const PLAN_BYTES: usize = 650;
        let (id, most) = (MemberId(u64::MAX), u64::MAX);
        let seat = Seat {
            id,
            state: SeatState::Rebuilding { cursor: most },
            errors: most,
        };
        let mut envelope = Vec::new();
        let totals: Totals = [most; _];
        let fields = (
            Slot(SEATS),
            [0u8; 16],
            most,
            true,
            totals,
            vec![seat; SEATS],
        );
        encode(&mut envelope, &fields);
        let room = crate::base::frame::BODY_SIZE - envelope.len() - PLAN_BYTES;

        let (serial, copy) = ("x".repeat(SERIAL_BYTES), u32::MAX);
        let blocks = (1..5000).map(|n| VolumeBlock(MAX_BLOCKS - n * n - 1));
        let notes = Notes {
            occupants: vec![Occupant { id, serial, copy }; SEATS],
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
        let mut lineage = Lineage::default();
        (0..4).for_each(|_| lineage.advance());
        let state = SeatState::Out;
        lineage.note_departures(&[], &[Seat { state, ..seat }; SEATS]);
        let annex = notes.encode(&lineage, room);
        let (read, read_lineage) = Notes::decode(&annex);
        assert_eq!(read_lineage, lineage);
        assert!(annex.len() <= room && read.lost.iter().count() >= 20);
        assert_eq!(read.occupants, notes.occupants);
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
