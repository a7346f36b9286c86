//! Sizing a log.

use serde::{Deserialize, Serialize};

use super::map::{BLOCK_RECORD_BYTES, SEGMENT_RECORD_BYTES, Tables};
use super::window::WindowPlan;
use crate::base::units::{BLOCK_BYTES, MAX_BLOCKS};
use crate::member::{Footprint, Outline};
use crate::storage::ledger::{DIRTY_PAGES, LedgerPlan};
use crate::storage::request::{Planned, Request};

/// The most rows in a stripe, and in one step of cleaning: 512 KiB on each drive.
const MOST_ROWS: u64 = 128;
/// A separate stream for hot blocks ties up a segment, which takes this many spare ones to afford.
const SPARE_FOR_HOT_STREAM: f64 = 12.0;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct LogPlan {
    pub ledger: LedgerPlan,
    /// Rows in a full stripe.
    pub height: u64,
    /// Segments that are open at a time: one for cleaning, one for writes, and maybe one for hot ones.
    pub streams: usize,
    /// Free segments that only cleaning may use. Nothing is committed while the last one is in
    /// use, so there are more where a whole segment may change too many pages for one commit.
    pub reserve: u64,
    pub window: Option<WindowPlan>,
}

/// Rows that cleaning and scrubbing take at a time.
pub(super) fn step_rows(segment_rows: u64) -> u64 {
    (segment_rows / 4).clamp(1, MOST_ROWS)
}

impl LogPlan {
    pub fn is_valid(&self, plan: &Outline) -> bool {
        let Footprint {
            zones, zone_blocks, ..
        } = plan.footprint;
        zone_blocks >= 2
            && (1..MAX_BLOCKS - 1).contains(&(zones * zone_blocks * plan.members as u64))
            && (1..=1024.min(zone_blocks)).contains(&self.height)
            && (2..=3).contains(&self.streams)
            && (1..=3).contains(&self.reserve)
            && plan.capacity <= zones * zone_blocks * plan.data_members()
            && self.window.is_none_or(|window| window.is_valid(plan))
            && self.ledger.is_valid(plan, Tables::of(plan).pages())
    }
}

pub(crate) fn plan_log(request: Request<'_>) -> Planned<(Outline, LogPlan)> {
    plan(&request, step_rows(request.zone_blocks), None)
}

pub(crate) fn plan_ha_raid(request: Request<'_>) -> Planned<(Outline, LogPlan)> {
    let height = request.chunk(1)?.min(request.zone_blocks);
    plan(&request, height, Some(WindowPlan::new(&request)?))
}

fn plan(
    request: &Request<'_>,
    height: u64,
    window: Option<WindowPlan>,
) -> Planned<(Outline, LogPlan)> {
    let spare = request.spare()?;
    let sized = |zones| Sizing {
        request,
        spare,
        height,
        window,
        zones,
    };
    let Some(bytes) = request.options.capacity_bytes else {
        // The maps of many drives with two parities just outgrow 1% of conventional space.
        let smaller = (1..=20).map(|percent| request.zones - request.zones * percent / 100);
        let all = sized(request.zones).plan(None);
        return all.or_else(|error| {
            smaller
                .into_iter()
                .find_map(|z| sized(z).plan(None).ok())
                .ok_or(error)
        });
    };
    let wanted = bytes.div_ceil(BLOCK_BYTES).max(1);
    let least = wanted / (request.zone_blocks * request.data_members()).max(1);
    let enough = (least..request.zones).find(|&zones| sized(zones).capacity() >= wanted);
    sized(enough.unwrap_or(request.zones)).plan(Some(wanted))
}

/// A log on some number of zones.
struct Sizing<'a> {
    request: &'a Request<'a>,
    spare: f64,
    height: u64,
    window: Option<WindowPlan>,
    zones: u64,
}

impl Sizing<'_> {
    fn segment_blocks(&self) -> u64 {
        self.request.zone_blocks * self.request.data_members()
    }

    fn streams(&self) -> u64 {
        let affordable = self.zones as f64 * self.spare >= SPARE_FOR_HOT_STREAM;
        2 + u64::from(affordable && self.window.is_none() && self.request.max_open_zones >= 3)
    }

    fn tables(&self, capacity: u64) -> Tables {
        Tables::new(
            capacity,
            self.zones,
            self.request.zone_blocks * self.request.members as u64,
        )
    }

    fn reserve(&self) -> u64 {
        let pages = self.tables(self.zones * self.segment_blocks()).pages();
        if self.segment_blocks().min(pages) <= DIRTY_PAGES as u64 {
            1
        } else {
            3
        }
    }

    /// Small enough that some closed segment always has a whole row to give back.
    #[allow(clippy::cast_sign_loss)]
    fn capacity(&self) -> u64 {
        let asked = (self.zones * self.segment_blocks()) as f64 * (1.0 - self.spare);
        let closed = self.zones.saturating_sub(self.streams() + self.reserve());
        (asked as u64).min(
            closed
                * self
                    .segment_blocks()
                    .saturating_sub(self.request.data_members()),
        )
    }

    fn plan(&self, wanted: Option<u64>) -> Planned<(Outline, LogPlan)> {
        let (request, possible) = (self.request, self.capacity());
        let capacity = wanted.unwrap_or(possible);
        if !(1..=possible).contains(&capacity) {
            return Err(request.too_small(possible));
        }
        // Between two chances to commit, every stream may be sealed and a whole segment cleaned.
        let rows = self.streams() * self.height + step_rows(request.zone_blocks);
        let blocks = rows * request.data_members() + self.segment_blocks();
        let tables = self.tables(capacity);
        let segments = self
            .zones
            .min(blocks.max(tables.forward.per_page()) + self.streams());
        let step_bytes = blocks * BLOCK_RECORD_BYTES + segments * SEGMENT_RECORD_BYTES;
        let log = LogPlan {
            ledger: LedgerPlan::new(request, tables.pages(), step_bytes, request.end)?,
            height: self.height,
            streams: self.streams() as usize,
            reserve: self.reserve(),
            window: self.window,
        };
        let footprint = Footprint {
            conventional: log.ledger.end().0,
            zones: self.zones,
            zone_blocks: request.zone_blocks,
            free_track: 0,
        };
        Ok((request.outline(capacity, footprint), log))
    }
}
