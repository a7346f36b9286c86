//! What an engine is given to plan a new array from.

use crate::base::error::CreateError;
use crate::base::name::ArrayName;
use crate::base::units::{BLOCK_BYTES, DriveBlock};
use crate::member::{Footprint, Geometry, Outline};

/// A RAID scheme. It is parsed from its name, in any letter case, and displayed as its name.
#[derive(Clone, Copy, PartialEq, Eq, Hash, serde::Serialize)]
pub struct Scheme(pub(crate) u8);

/// How to format an array. `None` takes the scheme's default, and a scheme ignores what it does
/// not use: see [`CreateOptions::unused_by`].
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct CreateOptions {
    /// By default `ft-raid` where every drive has free tracks, otherwise `log`.
    pub scheme: Option<Scheme>,
    /// The version of the format. `log` has 4 by default, or 3, or 1 on drives whose zones are too small
    /// or too few for those. `ft-raid` has 3 by default, or 2. The others have no choice.
    pub format: Option<u32>,
    /// What to call the array. Only `log` of format 4 can have a name.
    pub name: Option<ArrayName>,
    /// How many members the array can lose.
    pub parity: Option<usize>,
    /// Use no more of the drives than a volume of this size needs. Rounded up.
    pub capacity_bytes: Option<u64>,
    /// Each member's conventional buffer, or its FT-buffer, which is rounded to whole bands.
    pub buffer_bytes: Option<u64>,
    /// A FIFO buffer updates a block where it is, instead of giving it a new slot.
    pub fifo_in_place: bool,
    /// The fraction of a log's or ring's space that is kept from the volume for cleaning.
    pub spare: Option<f64>,
    /// Use all of unequal drives, as far as parity allows. Only `log` of format 3 or 4 can.
    pub use_all: bool,
    /// What is written to one member before moving to the next.
    pub chunk_bytes: Option<u64>,
    /// Data disks in an S-RAID or LS-RAID group.
    pub group_size: Option<usize>,
    /// Stripes after which S-RAID 5 and LS-RAID 5 move the parity.
    pub stripe_group: Option<u64>,
    /// The size of a PRaid5 ring on each member, rounded to whole zones.
    pub band_bytes: Option<u64>,
    /// The persistent write cache of `praid5`. Setting it gives `raid5` the same cache.
    pub cache_bytes: Option<u64>,
    /// How many of the drives given, counted from the last, hold only the cache: 0, 1 or 2.
    pub cache_devices: usize,
    /// How full the cache gets before it is destaged, as a fraction.
    pub cache_watermark: Option<f64>,
    /// Disks inside HA-RAID's window.
    pub window: Option<usize>,
    /// Requests after which the window moves on by one disk.
    pub window_period: Option<u64>,
    /// Writes that make a block hot for HA-RAID, before the threshold first adapts.
    pub hot_threshold: Option<u32>,
    /// Block writes after which HA-RAID halves its counts and adapts the threshold.
    pub decay_interval: Option<u64>,
}

/// What all the drives have in common, in blocks, and what the user asked for.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Request<'a> {
    /// The scheme's name, for messages.
    pub scheme: &'static str,
    pub options: &'a CreateOptions,
    /// Those that hold data and parity.
    pub drives: &'a [Geometry],
    pub members: usize,
    pub parity: usize,
    pub prefilled: bool,
    pub is_simulated: bool,
    /// The conventional space that is still to be had. It leaves out both superblocks.
    pub start: DriveBlock,
    pub end: DriveBlock,
    /// Sequential zones; none on ordinary disks, unless the scheme lays out its own.
    pub zones: u64,
    /// Blocks that ordinary writes reach in each.
    pub zone_blocks: u64,
    pub free_track: u64,
    pub tracks_per_band: u64,
    pub max_open_zones: u64,
}

pub(crate) type Planned<T> = Result<T, CreateError>;

impl Request<'_> {
    pub fn data_members(&self) -> u64 {
        (self.members - self.parity) as u64
    }

    /// How many of something to use, of which each holds `blocks` of the volume.
    pub fn take(&self, available: u64, blocks: u64) -> Planned<u64> {
        let asked = self.options.capacity_bytes;
        let wanted = asked.map(|bytes| bytes.div_ceil(BLOCK_BYTES).div_ceil(blocks).max(1));
        match wanted {
            None if available > 0 => Ok(available),
            Some(wanted) if wanted <= available => Ok(wanted),
            _ => Err(self.too_small(available * blocks)),
        }
    }

    pub fn too_small(&self, possible: u64) -> CreateError {
        CreateError::TooSmall(format!(
            "`{}` has room for a volume of only {} bytes on them; use larger drives or smaller zones",
            self.scheme,
            possible * BLOCK_BYTES
        ))
    }

    /// Refuses a plan that uses conventional space up to `end`.
    pub fn check_conventional(&self, end: DriveBlock) -> Planned<()> {
        if end <= self.end {
            return Ok(());
        }
        Err(CreateError::ConventionalSpace {
            needed: (end.0 + 1).saturating_mul(BLOCK_BYTES),
            present: (self.end.0 + 1) * BLOCK_BYTES,
        })
    }

    /// The chunk size in blocks.
    pub fn chunk(&self, default: u64) -> Planned<u64> {
        blocks_option("chunk", self.options.chunk_bytes, 1024).map(|c| c.unwrap_or(default))
    }

    pub fn spare(&self) -> Planned<f64> {
        match self.options.spare.unwrap_or(0.1) {
            spare if (0.01..=0.9).contains(&spare) => Ok(spare),
            _ => Err(invalid("the spare space must be from 1% to 90%")),
        }
    }

    pub fn outline(&self, capacity: u64, footprint: Footprint) -> Outline {
        Outline {
            members: self.members,
            parity: self.parity,
            capacity,
            prefilled: self.prefilled,
            footprint,
            replaced: None,
        }
    }
}

/// Rounds a size option up to blocks, and refuses one that is zero or above `most` blocks.
pub(crate) fn blocks_option(name: &str, bytes: Option<u64>, most: u64) -> Planned<Option<u64>> {
    match bytes.map(|bytes| bytes.div_ceil(BLOCK_BYTES)) {
        Some(blocks) if !(1..=most).contains(&blocks) => Err(invalid(format!(
            "the {name} size must be from {BLOCK_BYTES} to {} bytes",
            most * BLOCK_BYTES
        ))),
        blocks => Ok(blocks),
    }
}

pub(crate) fn invalid(message: impl Into<String>) -> CreateError {
    CreateError::InvalidOption(message.into())
}
