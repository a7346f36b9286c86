//! Telling which array a drive belongs to, without opening it.

use uuid::Uuid;
use zbc_sys::{Drive, Lba};

use crate::base::error::DiskError;
use crate::base::name::ArrayName;
use crate::base::units::{BLOCK_SIZE, Slot};
use crate::catalog::plan::Plan;
use crate::catalog::scheme::Scheme;
use crate::member::Geometry;
use crate::member::superblock::Superblock;

/// What a drive says about the array that it belongs to.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Label {
    /// The array's identity.
    pub uuid: Uuid,
    /// Its name, if it has one.
    pub name: Option<ArrayName>,
    /// The array's scheme.
    pub scheme: Scheme,
    /// The drive's place in it, from 0.
    pub slot: usize,
    /// How many drives it has, cache devices included.
    pub members: usize,
}

/// Tells which array a drive belongs to, if any. Never writes.
///
/// [`DiskError::NewerVersion`], [`DiskError::UnknownFeature`] and [`DiskError::DamagedSuperblock`]
/// also mean that it holds one.
pub fn identify(drive: &Drive) -> Result<Option<Label>, DiskError> {
    let geometry = match Geometry::of(drive) {
        Err(DiskError::Unsupported(_)) => return Ok(None),
        geometry => geometry?,
    };
    let label = |(slot, superblock): (Slot, Superblock<Plan>)| Label {
        uuid: superblock.uuid(),
        name: superblock.notes.name(),
        scheme: superblock.plan.scheme,
        slot: slot.0,
        members: superblock.records.len(),
    };
    Ok(Superblock::read(drive, &geometry)?.map(label))
}

/// Overwrites a drive's superblocks, whatever they hold. The caller makes sure that no array uses it.
pub fn erase_label(drive: &Drive) -> Result<(), DiskError> {
    let geometry = Geometry::of(drive)?;
    for at in geometry.superblocks().into_iter().flatten() {
        drive.write(Lba(at.0 * geometry.sectors), &[0; BLOCK_SIZE])?;
    }
    Ok(drive.flush()?)
}
