//! An array's shape, fixed when it is created and kept in its superblocks.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::base::error::{CreateError, IoResult};
use crate::base::units::{BLOCK_BYTES, DriveBlock, MAX_BLOCKS, Slot};
use crate::catalog::options::CreateOptions;
use crate::catalog::scheme::Scheme;
use crate::engines::{cache, ha_raid, ring, striped};
use crate::member::{Fault, Footprint, Member, Members};
use crate::storage::engine::Engine;

pub(crate) const MAX_MEMBERS: usize = 32;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Plan {
    pub scheme: Scheme,
    /// Members with data and parity. Cache devices take the slots after theirs.
    pub members: usize,
    pub parity: usize,
    /// Blocks in the volume.
    pub capacity: u64,
    /// See [`crate::Simulation::full`].
    pub prefilled: bool,
    pub footprint: Footprint,
    pub engine: EnginePlan,
    pub cache: Option<cache::CachePlan>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum EnginePlan {
    Striped(striped::StripedPlan),
    Log(ha_raid::LogPlan),
    Ring(ring::RingPlan),
}

impl Plan {
    pub fn slots(&self) -> usize {
        self.members + self.cache.as_ref().map_or(0, |cache| cache.devices)
    }

    pub fn data_members(&self) -> u64 {
        (self.members - self.parity) as u64
    }

    /// The aligned runs of volume blocks that zeroing frees without writing.
    pub fn discard_grain(&self) -> u64 {
        match &self.engine {
            EnginePlan::Striped(striped) => striped.group(),
            EnginePlan::Log(_) => 1,
            EnginePlan::Ring(ring) => ring.shape.chunk * self.data_members(),
        }
    }

    pub fn footprint_of(&self, slot: Slot) -> Footprint {
        match &self.cache {
            Some(cache) if slot.0 >= self.members => cache.device_footprint(),
            _ => self.footprint,
        }
    }

    /// Whether engines can trust these numbers: every address that they give lies inside the
    /// footprint, and no sum or product of them overflows.
    pub fn is_valid(&self) -> bool {
        (2..=MAX_MEMBERS).contains(&self.members)
            && self.parity <= 2.min(self.members - 1)
            && (1..MAX_BLOCKS).contains(&self.capacity)
            && self.footprint.is_valid()
            && self.cache.as_ref().is_none_or(|cache| cache.is_valid(self))
            && match &self.engine {
                EnginePlan::Striped(striped) => striped.is_valid(self),
                EnginePlan::Log(log) => log.is_valid(self),
                EnginePlan::Ring(ring) => ring.is_valid(self),
            }
    }

    /// Writes the engine's empty metadata to a member that is joining.
    pub fn format(&self, slot: Slot, member: &Member, founding: bool) -> Result<(), Fault> {
        if slot.0 >= self.members {
            return Ok(());
        }
        if let Some(cache) = &self.cache {
            cache.ledger.format(member)?;
        }
        match &self.engine {
            EnginePlan::Striped(striped) => striped.format(member, self.prefilled && founding),
            EnginePlan::Log(log) => log.ledger.format(member),
            EnginePlan::Ring(ring) => ring.ledger.format(member),
        }
    }

    pub fn open(&self, members: &Arc<Members>) -> IoResult<Box<dyn Engine>> {
        let engine = match &self.engine {
            EnginePlan::Striped(plan) => striped::open(members, plan),
            EnginePlan::Log(plan) => Box::new(ha_raid::Log::open(members, plan)?),
            EnginePlan::Ring(plan) => Box::new(ring::Ring::open(members, plan)?),
        };
        Ok(match &self.cache {
            Some(plan) => Box::new(cache::Cached::open(members, plan, engine)?),
            None => engine,
        })
    }
}

/// What all the drives have in common, in blocks, and what the user asked for.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Request<'a> {
    pub scheme: Scheme,
    pub options: &'a CreateOptions,
    pub members: usize,
    pub parity: usize,
    pub prefilled: bool,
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

pub(crate) type Planned<T = Plan> = Result<T, CreateError>;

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

    pub fn plan(&self, capacity: u64, footprint: Footprint, engine: EnginePlan) -> Plan {
        Plan {
            scheme: self.scheme,
            members: self.members,
            parity: self.parity,
            capacity,
            prefilled: self.prefilled,
            footprint,
            engine,
            cache: None,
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
