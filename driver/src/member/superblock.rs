//! The block that makes a drive a member of an array.

use std::cmp::Reverse;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use uuid::Uuid;
use zbc_sys::{Drive, ErrorKind, Lba};

use crate::base::error::DiskError;
use crate::base::frame::{self, Magic, Rejected, encode};
use crate::base::sections::Sections;
use crate::base::stats::Totals;
use crate::base::units::{BLOCK_SIZE, Slot};
use crate::member::geometry::STAMP_BYTES;
use crate::member::lineage::Lineage;
use crate::member::notes::Notes;
use crate::member::{Geometry, MemberId};

pub(crate) const MAGIC: Magic = *b"SHINGLEA";

/// What all members hold alike.
///
/// On the drive it follows a [frame header](crate::base::frame) and the member's own slot, in the
/// postcard encoding, in the first and the last block of the leading conventional space.
/// This layer owns the envelope, and leaves the meaning of the plan `P` to the layers above.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Superblock<P = SealedPlan> {
    pub array: [u8; 16],
    pub epoch: u64,
    /// Set before the first write and cleared by closing.
    pub dirty: bool,
    pub totals: Totals,
    pub records: Vec<SlotRecord>,
    pub plan: P,
    /// They follow the plan, in an encoding of their own.
    #[serde(skip)]
    pub notes: Notes,
    #[serde(skip)]
    pub lineage: Lineage,
}

/// What the envelope needs to know of the plan that it carries.
pub(crate) trait Contents: Serialize + DeserializeOwned {
    fn is_valid(&self) -> bool;
    /// How many drives a valid plan has.
    fn slots(&self) -> usize;
    /// The oldest format version whose readers understand the array.
    fn version(&self) -> u32;

    /// Puts what has no place in the plan's own bytes into sections.
    fn store(&self, sections: &mut Sections);

    /// Takes that from them again.
    fn restore(&mut self, sections: &Sections);
}

/// A plan that is already encoded, for writing out again as it is.
#[derive(Clone, Debug)]
pub(crate) struct SealedPlan {
    bytes: Vec<u8>,
    version: u32,
}

/// Who holds a slot.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct SlotRecord {
    pub id: MemberId,
    pub state: SlotState,
    pub errors: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum SlotState {
    Active,
    /// Everything before the cursor is durable on the member.
    Rebuilding {
        cursor: u64,
    },
    /// The member has missed writes.
    Out,
    /// The same, and it is not to come back by itself. Only arrays of format 3 record this.
    Dismissed,
}

impl SlotState {
    pub fn is_out(self) -> bool {
        matches!(self, Self::Out | Self::Dismissed)
    }
}

impl<P> Superblock<P> {
    pub fn uuid(&self) -> Uuid {
        Uuid::from_bytes(self.array)
    }

    /// Orders the superblocks of one array. Within an epoch, added drives count only once all of them
    /// are known to have a superblock, and a replacement counts as soon as it has one.
    pub fn recency(&self) -> impl Ord + use<P> {
        (
            self.epoch,
            Reverse(self.records.len()),
            self.notes.replacement().is_none(),
        )
    }

    /// Begins a round of superblocks.
    pub fn advance(&mut self) {
        self.epoch += 1;
        self.lineage.advance();
    }

    /// Whether `other` is of this one's history, and of its epoch or the one before.
    pub fn continues(&self, other: &Self) -> bool {
        let Some(epochs @ 0..=1) = self.epoch.checked_sub(other.epoch) else {
            return false;
        };
        // Without tokens, two closed arrays that have written different amounts still differ.
        let are_closed = epochs == 0 && !self.dirty && !other.dirty;
        let descends = self.lineage.descends_from(&other.lineage, epochs);
        descends.unwrap_or(!are_closed || self.totals == other.totals)
    }

    fn has_slots(&self, slot: Slot, records: usize) -> bool {
        self.records.len() == records && slot.0 < records && self.epoch < u64::MAX / 2
    }

    pub fn with_plan<Q>(&self, plan: Q) -> Superblock<Q> {
        Superblock {
            array: self.array,
            epoch: self.epoch,
            dirty: self.dirty,
            totals: self.totals,
            records: self.records.clone(),
            plan,
            notes: self.notes.clone(),
            lineage: self.lineage.clone(),
        }
    }
}

impl Superblock {
    pub fn version(&self) -> u32 {
        self.plan.version
    }

    pub fn encode(&self, slot: Slot) -> Vec<u8> {
        let (mut envelope, mut block) = (Vec::new(), Vec::new());
        encode(&mut envelope, &(slot, self.with_plan(())));
        let SealedPlan { bytes, version } = &self.plan;
        let room = frame::BODY_SIZE.saturating_sub(envelope.len() + bytes.len() + STAMP_BYTES);
        let notes = self.notes.encode(&self.lineage, room);
        frame::seal(&mut block, MAGIC, *version, &[&envelope, bytes, &notes]);
        block
    }

    /// Whether a block is an intact superblock with the same plan as this one.
    pub fn is_like(&self, block: &[u8]) -> bool {
        let body = frame::open(block, MAGIC).unwrap_or_default();
        postcard::take_from_bytes::<(Slot, Superblock<()>)>(body).is_ok_and(
            |((slot, other), plan)| {
                other.has_slots(slot, self.records.len()) && plan.starts_with(&self.plan.bytes)
            },
        )
    }
}

impl<P: Contents> Superblock<P> {
    pub fn sealed(&self) -> Superblock {
        let (mut bytes, version) = (Vec::new(), self.plan.version());
        encode(&mut bytes, &self.plan);
        let mut sealed = self.with_plan(SealedPlan { bytes, version });
        self.plan.store(&mut sealed.notes.sections);
        sealed
    }

    pub fn decode(block: &[u8]) -> Result<(Slot, Self), Rejected> {
        let decoded = postcard::take_from_bytes::<(Slot, Self)>(frame::open(block, MAGIC)?);
        let decoded = decoded.map(|((slot, mut superblock), trailer)| {
            (superblock.notes, superblock.lineage) = Notes::decode(trailer);
            superblock.plan.restore(&superblock.notes.sections);
            (slot, superblock)
        });
        let valid = |(slot, superblock): &(Slot, Self)| {
            superblock.plan.is_valid() && superblock.has_slots(*slot, superblock.plan.slots())
        };
        decoded.ok().filter(valid).ok_or(Rejected::Damaged)
    }

    /// Reads the newer of a drive's two copies, if it has any.
    pub fn read(drive: &Drive, geometry: &Geometry) -> Result<Option<(Slot, Self)>, DiskError> {
        let (mut intact, mut trouble) = (Vec::new(), None);
        for at in geometry.superblocks().into_iter().flatten() {
            let mut block = [0; BLOCK_SIZE];
            match drive.read(Lba(at.0 * geometry.sectors), &mut block) {
                Err(error) if error.kind() == ErrorKind::Medium => trouble = Some(error.into()),
                Err(error) => return Err(error.into()),
                Ok(()) => match Self::decode(&block) {
                    Ok(copy) => intact.push(geometry.check_stamp(&block).map(|()| copy)?),
                    Err(Rejected::Newer(version)) => return Err(DiskError::NewerVersion(version)),
                    Err(Rejected::Damaged) => trouble = Some(DiskError::DamagedSuperblock),
                    Err(Rejected::Foreign) => {}
                },
            }
        }
        let newest = intact.into_iter().max_by_key(|(_, copy)| copy.epoch);
        match (newest, trouble) {
            (None, Some(error)) => Err(error),
            (newest, _) => Ok(newest),
        }
    }
}
