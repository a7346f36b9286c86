//! Sizing PRaid5's rings, and laying out its tables.

use serde::{Deserialize, Serialize};

use crate::base::units::MAX_BLOCKS;
use crate::member::{Footprint, Outline};
use crate::storage::layout::{Layout, Parity};
use crate::storage::ledger::{LedgerPlan, Prefill, RECORD_OVERHEAD, Table, get, put};
use crate::storage::request::{Planned, Request, blocks_option, invalid};

/// The paper's 512 KiB.
const DEFAULT_CHUNK: u64 = 128;
/// The paper's 256 MiB, unless that is too few zones for the two in reserve not to matter.
const DEFAULT_BAND: u64 = 1 << 16;
const DEFAULT_LEAST_ZONES: u64 = 64;
/// One zone stays free for collection, and the tail's is partly dead.
pub(super) const RESERVED_ZONES: u64 = 2;
const LEAST_ZONES: u64 = RESERVED_ZONES + 1;
/// A band's map is held in memory while it is written.
const MOST_POSITIONS: u64 = 1 << 20;
pub(super) const POSITION_BYTES: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct RingPlan {
    pub ledger: LedgerPlan,
    pub shape: Shape,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Shape {
    /// Blocks in a chunk.
    pub chunk: u64,
    /// Chunks in a zone.
    pub zone: u64,
    /// Zones in a band's ring.
    pub zones: u64,
    /// Stripes in a group, and so chunks that can live in a ring.
    pub stripes: u64,
    /// Bands on a member, and so groups in the array.
    pub bands: u64,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Tables {
    /// For each band and member, the position of the ring's head.
    pub heads: Table,
    /// For each stripe and member, the chunk's position plus one, then a bit for each lost block.
    pub chunks: Table,
}

impl Shape {
    pub fn positions(&self) -> u64 {
        self.zone * self.zones
    }

    /// The place in its ring that an entry of the chunk table gives.
    pub(super) fn place_in(&self, entry: &[u8]) -> Option<u64> {
        get(&entry[..POSITION_BYTES])
            .checked_sub(1)
            .filter(|&place| place < self.positions())
    }

    pub fn layout(&self, members: usize) -> Layout {
        let (members, chunk) = (members as u64, self.chunk);
        Layout {
            members,
            parity: Parity::Rotating,
            track: chunk,
            chunk,
            group: members - 1,
        }
    }

    pub(super) fn tables(&self, members: usize) -> Tables {
        let rings = self.bands * members as u64;
        let heads = Table::new(0, POSITION_BYTES, rings);
        let width = POSITION_BYTES + self.chunk.div_ceil(8) as usize;
        Tables {
            heads,
            chunks: Table::new(heads.pages().end, width, rings * self.stripes),
        }
    }

    /// The tables after every stripe has been written once, in order.
    pub(super) fn prefill(self, members: usize) -> Prefill {
        let tables = self.tables(members);
        Box::new(move |page, bytes| {
            tables
                .heads
                .fill(page, bytes, |_, entry| put(entry, self.stripes));
            tables.chunks.fill(page, bytes, |index, entry| {
                put(
                    &mut entry[..POSITION_BYTES],
                    index / members as u64 % self.stripes + 1,
                );
            });
        })
    }
}

impl RingPlan {
    pub fn is_valid(&self, plan: &Outline) -> bool {
        let Shape {
            chunk,
            zone,
            zones,
            stripes,
            bands,
        } = self.shape;
        plan.parity == 1
            && (1..=1024).contains(&chunk)
            && zone == plan.footprint.zone_blocks / chunk
            && (LEAST_ZONES..=MOST_POSITIONS).contains(&zones)
            && self.shape.positions() <= MOST_POSITIONS
            && (1..=(zones - RESERVED_ZONES) * zone).contains(&stripes)
            && (1..=plan.footprint.zones / zones).contains(&bands)
            && plan.capacity == bands * stripes * chunk * plan.data_members()
            && self
                .ledger
                .is_valid(plan, self.shape.tables(plan.members).chunks.pages().end)
    }
}

pub(crate) fn plan(request: Request<'_>) -> Planned<(Outline, RingPlan)> {
    let zone_blocks = request.zone_blocks;
    let chunk = request.chunk(DEFAULT_CHUNK.min(zone_blocks))?;
    let zone = zone_blocks / chunk;
    if zone == 0 {
        return Err(invalid("a chunk cannot be larger than a zone"));
    }
    let zones = match blocks_option("band", request.options.band_bytes, MAX_BLOCKS)? {
        Some(blocks) => (blocks + zone_blocks / 2) / zone_blocks,
        None if request.zones < LEAST_ZONES => return Err(request.too_small(0)),
        None => {
            let usual = (DEFAULT_BAND / zone_blocks)
                .max(DEFAULT_LEAST_ZONES)
                .min(MOST_POSITIONS / zone);
            // A little smaller, so that the bands use all the zones.
            request.zones / request.zones.div_ceil(usual.max(1))
        }
    };
    if zones < LEAST_ZONES || zones * zone > MOST_POSITIONS {
        return Err(invalid(format!(
            "a band must have at least {LEAST_ZONES} zones and at most {MOST_POSITIONS} chunks"
        )));
    }
    #[allow(clippy::cast_sign_loss)]
    let stripes = ((zones * zone) as f64 * (1.0 - request.spare()?)) as u64;
    let stripes = stripes.clamp(1, (zones - RESERVED_ZONES) * zone);
    let group_blocks = stripes * chunk * request.data_members();
    let bands = request.take(request.zones / zones, group_blocks)?;
    let shape = Shape {
        chunk,
        zone,
        zones,
        stripes,
        bands,
    };

    // Between two chances to commit, a zone is collected, or a stripe written.
    let tables = shape.tables(request.members);
    let chunk_bytes = (tables.chunks.width + POSITION_BYTES) as u64 + 2 * RECORD_OVERHEAD;
    let step_bytes = (zone + request.members as u64) * chunk_bytes;
    let ledger = LedgerPlan::new(&request, tables.chunks.pages().end, step_bytes, request.end)?;
    let footprint = Footprint {
        conventional: ledger.end().0,
        zones: bands * zones,
        zone_blocks,
        free_track: 0,
    };
    Ok((
        request.outline(bands * group_blocks, footprint),
        RingPlan { ledger, shape },
    ))
}
