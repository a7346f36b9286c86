//! The block that makes a drive a member of an array.

use serde::{Deserialize, Serialize};
use uuid::Uuid;
use zbc_sys::{Drive, ErrorKind, Lba};

use crate::base::error::DiskError;
use crate::base::frame::{self, Magic, Rejected};
use crate::base::stats::Totals;
use crate::base::units::{BLOCK_SIZE, Slot};
use crate::catalog::plan::Plan;
use crate::catalog::scheme::Scheme;
use crate::member::{Geometry, MemberId};
use crate::storage::journal::encode;

const MAGIC: Magic = *b"SHINGLEA";

/// What all members hold alike.
///
/// On the drive it follows a [frame header](crate::base::frame) and the member's own slot, in the
/// postcard encoding, in the first and the last block of the leading conventional space.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Superblock {
    pub array: [u8; 16],
    pub epoch: u64,
    /// Set before the first write and cleared by closing.
    pub dirty: bool,
    pub totals: Totals,
    pub seats: Vec<Seat>,
    pub plan: Plan,
}

/// Who holds a slot.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Seat {
    pub id: MemberId,
    pub state: SeatState,
    pub errors: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum SeatState {
    Active,
    /// Everything before the cursor is durable on the member.
    Rebuilding {
        cursor: u64,
    },
    /// The member has missed writes.
    Out,
}

impl Superblock {
    pub fn uuid(&self) -> Uuid {
        Uuid::from_bytes(self.array)
    }

    pub fn encode(&self, slot: Slot) -> Vec<u8> {
        let (mut body, mut block) = (Vec::new(), Vec::new());
        encode(&mut body, &(slot, self));
        let version = match self.plan.footprint.free_track {
            0 => frame::FIRST_VERSION,
            _ => frame::MOVING_TRACKS_VERSION,
        };
        frame::seal(&mut block, MAGIC, version, &[&body]);
        block
    }

    pub fn decode(block: &[u8]) -> Result<(Slot, Self), Rejected> {
        let decoded = postcard::from_bytes::<(Slot, Self)>(frame::open(block, MAGIC)?);
        let valid = |(slot, superblock): &(Slot, Self)| {
            superblock.plan.is_valid()
                && superblock.seats.len() == superblock.plan.slots()
                && slot.0 < superblock.seats.len()
                && superblock.epoch < u64::MAX / 2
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
                    Ok(copy) => intact.push(copy),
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

/// What a drive says about the array that it belongs to.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Label {
    /// The array's identity.
    pub uuid: Uuid,
    /// The array's scheme.
    pub scheme: Scheme,
    /// The drive's place in it, from 0.
    pub slot: usize,
    /// How many drives it has, cache devices included.
    pub members: usize,
}

/// Tells which array a drive belongs to, if any. Never writes.
///
/// [`DiskError::NewerVersion`] and [`DiskError::DamagedSuperblock`] also mean that it holds one.
pub fn identify(drive: &Drive) -> Result<Option<Label>, DiskError> {
    let geometry = match Geometry::of(drive) {
        Err(DiskError::Unsupported(_)) => return Ok(None),
        geometry => geometry?,
    };
    let label = |(slot, superblock): (Slot, Superblock)| Label {
        uuid: superblock.uuid(),
        scheme: superblock.plan.scheme,
        slot: slot.0,
        members: superblock.seats.len(),
    };
    Ok(Superblock::read(drive, &geometry)?.map(label))
}
