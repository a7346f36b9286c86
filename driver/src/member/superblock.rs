//! The block that makes a drive a member of an array.

use std::cmp::Reverse;

use serde::{Deserialize, Serialize};
use uuid::Uuid;
use zbc_sys::{Drive, ErrorKind, Lba};

use crate::base::error::DiskError;
use crate::base::frame::{self, FOURTH_VERSION, Magic, Rejected, encode};
use crate::base::sections::{Sections, Tag};
use crate::base::stats::Totals;
use crate::base::units::{BLOCK_SIZE, Slot};
use crate::member::features::Features;
use crate::member::geometry::STAMP_BYTES;
use crate::member::lineage::{Ancestry, Lineage};
use crate::member::notes::Notes;
use crate::member::{Geometry, MemberId};

pub(crate) const MAGIC: Magic = *b"SHINGLEA";

/// What all members hold alike.
///
/// On the drive it follows a [frame header](crate::base::frame) and the member's own slot, in the
/// postcard encoding, in the first and the last block of the leading conventional space.
/// This layer owns the envelope, and leaves the meaning of the plan `P` to the layers above.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Superblock<P = SealedPlan> {
    pub array: [u8; 16],
    /// Only format 4 has them. Any of them may change all that follows.
    pub features: Features,
    pub epoch: u64,
    /// Set before the first write and cleared by closing.
    pub dirty: bool,
    pub totals: Totals,
    pub records: Vec<SlotRecord>,
    pub plan: P,
    pub notes: Notes,
    pub lineage: Lineage,
    pub ancestry: Ancestry,
}

/// What the envelope needs to know of the plan that it carries.
pub(crate) trait Contents: Sized {
    fn encode(&self) -> Vec<u8>;

    /// Also gives the bytes that follow.
    fn decode(bytes: &[u8], version: u32) -> Option<(Self, &[u8])>;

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
    /// The same, and it is not to come back by itself. Arrays before format 3 do not record this.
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

    /// Whether `other` is an earlier state of this one's history. `None` if that is not known.
    pub fn descends_from(&self, other: &Self) -> Option<bool> {
        match self.epoch.checked_sub(other.epoch) {
            Some(epochs) => self.ancestry.descends_from(&other.ancestry, epochs),
            None => Some(false),
        }
    }

    fn has_slots(&self, slot: Slot, records: usize) -> bool {
        self.records.len() == records && slot.0 < records && self.epoch < u64::MAX / 2
    }

    pub fn with_plan<Q>(&self, plan: Q) -> Superblock<Q> {
        Superblock {
            array: self.array,
            features: self.features.clone(),
            epoch: self.epoch,
            dirty: self.dirty,
            totals: self.totals,
            records: self.records.clone(),
            plan,
            notes: self.notes.clone(),
            lineage: self.lineage.clone(),
            ancestry: self.ancestry.clone(),
        }
    }
}

impl Superblock {
    pub fn version(&self) -> u32 {
        self.plan.version
    }

    /// Begins a round of superblocks.
    pub fn advance(&mut self) {
        self.epoch += 1;
        self.lineage.advance(self.version());
        if self.version() >= FOURTH_VERSION {
            self.ancestry.extend(&self.lineage, self.records.len());
        }
        self.features.mark_ignored();
    }

    pub fn encode(&self, slot: Slot) -> Vec<u8> {
        let SealedPlan { bytes, version } = &self.plan;
        let (mut envelope, mut block) = (Vec::new(), Vec::new());
        encode(&mut envelope, &(slot, self.array));
        if *version >= FOURTH_VERSION {
            encode(&mut envelope, &self.features);
        }
        encode(
            &mut envelope,
            &(self.epoch, self.dirty, self.totals, &self.records),
        );
        let room = frame::BODY_SIZE.saturating_sub(envelope.len() + bytes.len() + STAMP_BYTES);
        let mut notes = self.notes.clone();
        let ancestry = Some(&self.ancestry).filter(|it| !it.is_empty());
        notes.sections.set(Tag::ANCESTRY, ancestry);
        let notes = notes.encode(&self.lineage, room);
        frame::seal(&mut block, MAGIC, *version, &[&envelope, bytes, &notes]);
        block
    }

    /// Whether a block is an intact superblock with the same plan as this one.
    pub fn is_like(&self, block: &[u8]) -> bool {
        open_envelope(block).is_ok_and(|(slot, other)| {
            other.has_slots(slot, self.records.len()) && other.plan.1.starts_with(&self.plan.bytes)
        })
    }
}

/// A superblock's version, and its bytes from the plan on.
type Rest<'a> = (u32, &'a [u8]);

fn open_envelope(block: &[u8]) -> Result<(Slot, Superblock<Rest<'_>>), Rejected> {
    let damaged = |_| Rejected::Damaged;
    let (version, body) = frame::open(block, MAGIC)?;
    let ((slot, array), rest) = postcard::take_from_bytes(body).map_err(damaged)?;
    let (features, rest) = match version {
        FOURTH_VERSION.. => postcard::take_from_bytes(rest).map_err(damaged)?,
        _ => (Features::default(), rest),
    };
    if let Some(name) = features.barring_reads() {
        return Err(Rejected::Needs(Uuid::from_bytes(array), name.into()));
    }
    let ((epoch, dirty, totals, records), rest) =
        postcard::take_from_bytes(rest).map_err(damaged)?;
    let superblock = Superblock {
        array,
        features,
        epoch,
        dirty,
        totals,
        records,
        plan: (version, rest),
        notes: Notes::default(),
        lineage: Lineage::default(),
        ancestry: Ancestry::default(),
    };
    Ok((slot, superblock))
}

impl<P: Contents> Superblock<P> {
    /// Orders the superblocks of one array. Within an epoch, added drives count only once all of them
    /// are known to have a superblock. A replacement or an upgrade counts as soon as one drive has it.
    pub fn recency(&self) -> impl Ord + use<P> {
        (
            self.epoch,
            Reverse(self.records.len()),
            self.notes.replacement().is_none(),
            self.plan.version(),
        )
    }

    pub fn sealed(&self) -> Superblock {
        let (bytes, version) = (self.plan.encode(), self.plan.version());
        let mut sealed = self.with_plan(SealedPlan { bytes, version });
        self.plan.store(&mut sealed.notes.sections);
        sealed
    }

    pub fn decode(block: &[u8]) -> Result<(Slot, Self), Rejected> {
        let (slot, envelope) = open_envelope(block)?;
        let (version, rest) = envelope.plan;
        let (plan, trailer) = P::decode(rest, version).ok_or(Rejected::Damaged)?;
        let mut superblock = envelope.with_plan(plan);
        (superblock.notes, superblock.lineage) = Notes::decode(trailer);
        superblock.ancestry = (superblock.notes.sections.take(Tag::ANCESTRY)).unwrap_or_default();
        superblock.plan.restore(&superblock.notes.sections);
        let is_valid =
            superblock.plan.is_valid() && superblock.has_slots(slot, superblock.plan.slots());
        is_valid
            .then_some((slot, superblock))
            .ok_or(Rejected::Damaged)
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
                    Err(Rejected::Needs(uuid, feature)) => {
                        return Err(DiskError::UnknownFeature { uuid, feature });
                    }
                    Err(Rejected::Damaged) => trouble = Some(DiskError::DamagedSuperblock),
                    Err(Rejected::Foreign) => {}
                },
            }
        }
        let newest = intact
            .into_iter()
            .max_by_key(|(_, copy)| (copy.epoch, copy.plan.version()));
        match (newest, trouble) {
            (None, Some(error)) => Err(error),
            (newest, _) => Ok(newest),
        }
    }
}
