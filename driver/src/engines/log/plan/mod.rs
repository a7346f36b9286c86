//! What the superblocks say of a log.

mod change;
mod limits;
mod sizing;

use std::num::NonZeroUsize;

use serde::{Deserialize, Serialize};

pub(super) use limits::{Limits, data_columns};
pub(crate) use sizing::plan;

use super::format::elided::ElidedHeaders;
use super::format::root::Root;
use super::version::Version;
use crate::base::units::{BLOCK_BYTES, MAX_BLOCKS, Slot};
use crate::member::{Fault, Geometry, MAX_MEMBERS, Member, Outline};
use crate::storage::shape::{Change, Origin, Shape};

/// Smaller zones, or more of them, are left to format 1.
pub(super) const LEAST_ZONE_BLOCKS: u64 = 16;
pub(super) const MOST_ZONES: u64 = 1 << 20;
const LEAST_HEAD_BLOCKS: u64 = 4;
/// Sequential writers that can have a segment of their own.
const MOST_STREAMS: u64 = 16;

/// Unlike the plans of other engines, this one changes when the array is reshaped. The parity in
/// the outline is then what all data has, and the one in the shape is what new data gets.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct LogPlan {
    /// Drawn at random, so that a root from another array is never taken for this one's.
    pub(super) salt: [u8; 8],
    /// Sequential writers that can have a segment of their own.
    pub(super) streams: u64,
    /// The share of the space that is kept from the volume, for cleaning.
    spare: f64,
    /// Whether a drive's zones are used beyond the count that all drives have.
    use_all: bool,
    pub shape: Shape,
    pub change: Option<Change>,
    /// Where the change has started from. Earlier releases did not record that.
    #[serde(skip)]
    pub origin: Option<Origin>,
    /// Format 4 has this where format 3 has the array's UUID: in headers, leaves and manifests.
    #[serde(skip)]
    pub mark: Option<[u8; 16]>,
    #[serde(skip)]
    pub map_scale: Option<NonZeroUsize>,
    #[serde(skip)]
    pub(super) elided: ElidedHeaders,
}

impl LogPlan {
    pub fn is_valid(&self, outline: &Outline) -> bool {
        let (shape, zone_blocks) = (&self.shape, outline.footprint.zone_blocks);
        let sizes = || shape.zones.iter().copied().map(u64::from);
        let is_sound = shape.zones.len() == outline.members
            && (1..=2).contains(&shape.parity)
            && (1..=shape.parity).contains(&outline.parity)
            && (shape.parity + 1..=MAX_MEMBERS).contains(&shape.staying().count())
            && (shape.leaving.iter()).all(|slot| slot.0 < outline.members && self.change.is_some())
            && (self.change.and_then(|change| change.replaced))
                .is_none_or(|slot| slot.0 < outline.members - 1)
            && zone_blocks >= LEAST_ZONE_BLOCKS
            && sizes().all(|zones| (1..=MOST_ZONES).contains(&zones))
            && sizes().sum::<u64>() * zone_blocks < MAX_BLOCKS
            && self.streams <= MOST_STREAMS
            && (0.0..1.0).contains(&self.spare)
            && self.origin.as_ref().is_none_or(|origin| {
                let mut pairs = origin.zones.iter().zip(&shape.zones);
                (1..=2).contains(&origin.parity)
                    && (origin.parity + 1..=shape.zones.len()).contains(&origin.zones.len())
                    && pairs.all(|(then, now)| (1..=*now).contains(then))
                    && origin.streams <= MOST_STREAMS
            });
        let target = self
            .change
            .map_or(outline.capacity, |change| change.capacity);
        is_sound && (outline.capacity..=self.room(outline)).contains(&target)
    }

    /// Blocks that the zones have for data, the spare space included.
    pub fn room(&self, outline: &Outline) -> u64 {
        let zones = self
            .shape
            .staying()
            .map(|slot| self.shape.zones[slot.0].into());
        data_columns(zones, self.shape.parity) * outline.footprint.zone_blocks
    }

    pub fn format_version(&self) -> Version {
        self.mark.map_or(Version::Third, |_| Version::Fourth)
    }

    /// Whether both are plans of one array, at any times in its life.
    pub fn is_kin(&self, other: &Self) -> bool {
        self.salt == other.salt
    }

    pub(super) fn limits(&self, outline: &Outline, shape: &Shape) -> Limits {
        let zone_blocks = outline.footprint.zone_blocks;
        let mut limits = Limits::new(shape, zone_blocks, outline.capacity, self.streams);
        limits.version = self.format_version();
        if let Some(scale) = self.map_scale {
            limits.cached_extents /= scale;
            limits.dirty_extents = (limits.dirty_extents / scale).max(2 * limits.leaf_extents);
            limits.pending_extents = (limits.pending_extents / scale).max(1);
        }
        limits
    }

    /// Makes a joining member's head that of a new array, or of no array.
    pub fn format(
        &self,
        outline: &Outline,
        member: &Member,
        is_new_array: bool,
    ) -> Result<(), Fault> {
        Root::format(
            member,
            outline.footprint.zone_blocks,
            is_new_array.then(|| (self.salt, self.format_version())),
        )
    }

    /// Blocks of data in a full stripe.
    pub fn stripe_blocks(&self, outline: &Outline) -> u64 {
        let limits = self.limits(outline, &self.shape);
        limits.height * limits.data
    }

    /// Says what a drive lacks, if it cannot fill a slot. Its count of conventional zones does
    /// not matter.
    pub fn check(&self, outline: &Outline, slot: Slot, geometry: &Geometry) -> Result<(), String> {
        let zones = self.shape.zones.get(slot.0).copied().unwrap_or(0);
        check_drive(geometry, outline.footprint.zone_blocks, zones.into())
    }

    /// Blocks of the drive in a slot that the array has no use for.
    pub fn unused(&self, outline: &Outline, slot: Slot, geometry: &Geometry) -> u64 {
        let zone_blocks = outline.footprint.zone_blocks;
        let mut sizes: Vec<_> = self
            .shape
            .staying()
            .map(|it| self.shape.zones[it.0])
            .collect();
        sizes.sort_unstable_by_key(|&zones| std::cmp::Reverse(zones));
        // A segment needs more drives than it has parities.
        let reach = sizes.get(self.shape.parity).copied().unwrap_or(0);
        let used = self
            .shape
            .zones
            .get(slot.0)
            .map_or(0, |&own| own.min(reach));
        data_zones(geometry, zone_blocks).saturating_sub(used.into()) * zone_blocks
    }
}

fn check_drive(geometry: &Geometry, zone_blocks: u64, zones: u64) -> Result<(), String> {
    let own_blocks = geometry.zones.map(|zones| zones.pitch - zones.free_track);
    let lack = |what, has, needs| Err(format!("it has {has} {what}, and a member needs {needs}"));
    if let Some(blocks) = own_blocks.filter(|&blocks| blocks < zone_blocks) {
        let bytes = |blocks| blocks * BLOCK_BYTES;
        return lack("bytes in a zone", bytes(blocks), bytes(zone_blocks));
    }
    if geometry.conventional < LEAST_HEAD_BLOCKS {
        return lack("conventional zones at its start", 0, 1);
    }
    match data_zones(geometry, zone_blocks) {
        own if own < zones => {
            let bytes = |zones| (zones + 1) * zone_blocks * BLOCK_BYTES;
            lack("usable bytes", bytes(own), bytes(zones))
        }
        _ => Ok(()),
    }
}

/// The zones of a drive after its head.
pub(super) fn data_zones(geometry: &Geometry, zone_blocks: u64) -> u64 {
    match geometry.zones {
        Some(zones) => (geometry.conventional / zones.pitch).saturating_sub(1) + zones.regular,
        None => (geometry.conventional / zone_blocks).saturating_sub(1),
    }
}
