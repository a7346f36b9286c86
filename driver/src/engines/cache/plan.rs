//! Sizing the write cache, and placing its two copies.

use serde::{Deserialize, Serialize};

use crate::base::error::CreateError;
use crate::base::units::{DriveBlock, Slot};
use crate::member::{Disk, Footprint, Geometry, Outline};
use crate::storage::ledger::{LedgerPlan, RECORD_OVERHEAD, Table};
use crate::storage::mirror::Mirror;
use crate::storage::request::{Planned, Request, blocks_option, invalid};

/// The cache's index is held in memory, so its size is limited: 1 GiB by default, 16 at most.
const DEFAULT_SLOTS: u64 = 1 << 18;
const MOST_SLOTS: u64 = 1 << 22;
/// The most blocks that are written or destaged at a time.
const MOST_BATCH: u64 = 4096;
pub(super) const COPIES: usize = 2;
pub(super) const BLOCK_BYTES: usize = 5;
pub(super) const ENTRY_BYTES: usize = BLOCK_BYTES + size_of::<u32>();

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct CachePlan {
    pub ledger: LedgerPlan,
    pub slots: u64,
    /// Destaging begins with more blocks cached than this.
    pub watermark: u64,
    /// Each cache device holds a copy, after its first superblock.
    pub devices: usize,
    /// The copies that lie in the other members' conventional space.
    mirror: Mirror,
}

impl CachePlan {
    /// For each slot, its volume block plus one and that block's checksum.
    pub(super) fn table(slots: u64) -> Table {
        Table::new(0, ENTRY_BYTES, slots)
    }

    pub(super) fn batch(slots: u64) -> u64 {
        (slots / 8).clamp(1, MOST_BATCH)
    }

    pub(super) fn places(
        self,
        members: usize,
        slot: u64,
    ) -> impl Iterator<Item = (Slot, DriveBlock)> {
        let devices =
            (0..self.devices).map(move |device| (Slot(members + device), DriveBlock(1 + slot)));
        devices.chain(self.mirror.places(slot))
    }

    pub fn device_footprint(&self) -> Footprint {
        Footprint {
            conventional: 1 + self.slots,
            ..Footprint::default()
        }
    }

    pub fn is_valid(&self, plan: &Outline) -> bool {
        plan.parity == 1
            && (1..=MOST_SLOTS).contains(&self.slots)
            && self.watermark <= self.slots
            && self.devices <= COPIES
            && self.mirror.is_valid(plan.members)
            && (self.mirror.blocks, self.mirror.copies)
                == (self.slots, (COPIES - self.devices) as u64)
            && self.mirror.end().0 <= plan.footprint.conventional
            && self
                .ledger
                .is_valid(plan, Self::table(self.slots).pages().end)
    }
}

/// Plans the cache, and takes its space out of the request.
pub(crate) fn plan(
    request: &mut Request<'_>,
    devices: &[(&Disk, &Geometry)],
) -> Planned<CachePlan> {
    let options = request.options;
    let Some(copies) = COPIES.checked_sub(devices.len()) else {
        return Err(invalid(format!("a cache has at most {COPIES} devices")));
    };
    if let Some((disk, _)) = devices
        .iter()
        .find(|(_, geometry)| geometry.zones.is_some())
    {
        let (disk, reason) = (disk.name.clone(), "a cache device must not be zoned".into());
        return Err(CreateError::Unsuitable { disk, reason });
    }
    let watermark = options.cache_watermark.unwrap_or(0.8);
    if !(0.01..=1.0).contains(&watermark) {
        return Err(invalid("the cache watermark must be from 1% to 100%"));
    }

    let conventional = request.end.0.saturating_sub(request.start.0);
    let member = conventional + request.zones * request.zone_blocks;
    let on_members = (conventional / 3 * request.members as u64).checked_div(copies as u64);
    let on_devices = devices
        .iter()
        .map(|(_, geometry)| geometry.conventional.saturating_sub(2));
    let limits = on_devices
        .chain(on_members)
        .chain([member * request.data_members() / 25]);
    let default = limits.fold(DEFAULT_SLOTS, u64::min).max(1);
    let slots = blocks_option("cache", options.cache_bytes, MOST_SLOTS)?.unwrap_or(default);

    let mirror = Mirror::new(request.start, slots, copies, request.members);
    request.start = mirror.end();
    // A batch is written and another destaged between two chances to commit.
    let step_bytes = 3 * CachePlan::batch(slots) * (ENTRY_BYTES as u64 + RECORD_OVERHEAD);
    let limit = request.start + request.end.0.saturating_sub(request.start.0) / 2;
    let ledger = LedgerPlan::new(
        request,
        CachePlan::table(slots).pages().end,
        step_bytes,
        limit,
    )?;
    request.start = ledger.end();
    #[allow(clippy::cast_sign_loss)]
    let watermark = (slots as f64 * watermark) as u64;
    Ok(CachePlan {
        ledger,
        slots,
        watermark,
        devices: devices.len(),
        mirror,
    })
}
