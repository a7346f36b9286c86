//! How large a volume some drives can carry.

use super::{
    LEAST_HEAD_BLOCKS, LEAST_ZONE_BLOCKS, Limits, LogPlan, MOST_STREAMS, MOST_ZONES, data_columns,
    data_zones,
};
use crate::base::units::BLOCK_BYTES;
use crate::engines::log::format::elided::ElidedHeaders;
use crate::member::{Footprint, Geometry, Outline};
use crate::storage::request::{Planned, Request};
use crate::storage::shape::Shape;

/// The spare zones that each sequential writer with a segment of its own takes.
const SPARE_FOR_STREAM: u64 = 16;
/// Zones that are open besides those of sequential writers: other writes, cleaning, sync and map.
pub(super) const OTHER_OPEN_ZONES: u64 = 4;

/// Plans a log, or gives `None` for drives whose zones are too small or too many.
/// Unless the user `insists`, the same goes for drives with very few zones.
pub(crate) fn plan(request: &Request<'_>, insists: bool) -> Planned<Option<(Outline, LogPlan)>> {
    let (spare, drives, use_all) = (request.spare()?, request.drives, request.options.use_all);
    let zone_blocks = if drives.iter().any(|drive| drive.zones.is_some()) {
        request.zone_blocks
    } else {
        request.zone_blocks.max(LEAST_ZONE_BLOCKS)
    };
    let has_head = |drive: &Geometry| drive.conventional >= LEAST_HEAD_BLOCKS;
    if zone_blocks < LEAST_ZONE_BLOCKS || !drives.iter().all(has_head) {
        return Ok(None);
    }
    let offered: Vec<_> = (drives.iter().map(|drive| data_zones(drive, zone_blocks))).collect();
    let zones = ceiling(&offered, use_all);
    if zones > MOST_ZONES || offered.contains(&0) {
        return Ok(None);
    }
    let sizing = Sizing {
        spare,
        zone_blocks,
        max_open_zones: request.max_open_zones,
        bad_zones: drives.iter().map(bad_zones).collect(),
    };
    let up_to = |most: u64| Shape {
        zones: offered.iter().map(|&own| own.min(most) as u32).collect(),
        parity: request.parity,
        leaving: <_>::default(),
    };
    let (all, possible) = (up_to(zones), sizing.offered(&up_to(zones)));
    // On a few zones the reserves take most of the room.
    if (2 * possible < sizing.asked(&all) && !insists) || !sizing.limits(&all).manifest_fits {
        return Ok(None);
    }
    let wanted = (request.options.capacity_bytes).map(|bytes| bytes.div_ceil(BLOCK_BYTES).max(1));
    let capacity = wanted.unwrap_or(possible);
    if !(1..=possible).contains(&capacity) {
        return Err(request.too_small(possible));
    }
    let least = wanted.map_or(zones, |wanted| {
        (wanted / (zone_blocks * request.data_members())).max(1)
    });
    let is_enough = |&zones: &u64| sizing.offered(&up_to(zones)) >= capacity;
    let zones = (least..zones).find(is_enough).unwrap_or(zones);
    let plan = LogPlan {
        salt: crate::base::random_id().to_le_bytes(),
        streams: sizing.streams(&up_to(zones)),
        spare,
        use_all,
        shape: up_to(zones),
        change: None,
        origin: None,
        mark: None,
        map_scale: None,
        elided: ElidedHeaders::default(),
    };
    let footprint = Footprint {
        conventional: zone_blocks,
        zones,
        zone_blocks,
        free_track: 0,
    };
    Ok(Some((request.outline(capacity, footprint), plan)))
}

/// The most zones that are used on any of the drives.
pub(super) fn ceiling(offered: &[u64], use_all: bool) -> u64 {
    let offered = offered.iter().copied();
    if use_all {
        offered.max()
    } else {
        offered.min()
    }
    .unwrap_or(0)
}

pub(super) fn bad_zones(drive: &Geometry) -> u64 {
    drive.zones.map_or(0, |zones| zones.bad)
}

/// A log in any shape on some drives.
pub(super) struct Sizing {
    pub spare: f64,
    pub zone_blocks: u64,
    pub max_open_zones: u64,
    /// By slot, the zones that are read-only or offline already.
    pub bad_zones: Vec<u64>,
}

#[allow(clippy::cast_sign_loss)]
impl Sizing {
    fn good(&self, shape: &Shape) -> Shape {
        let pairs = shape.zones.iter().zip(&self.bad_zones);
        let good = pairs.map(|(&zones, &bad)| u64::from(zones).saturating_sub(bad) as u32);
        Shape {
            zones: good.collect(),
            ..*shape
        }
    }

    fn columns(shape: &Shape) -> u64 {
        let zones = shape.staying().map(|slot| shape.zones[slot.0].into());
        data_columns(zones, shape.parity)
    }

    pub fn streams(&self, shape: &Shape) -> u64 {
        let zones = Self::columns(shape) / (shape.staying().count() - shape.parity) as u64;
        let may_open = self.max_open_zones.saturating_sub(OTHER_OPEN_ZONES);
        let affordable = (zones as f64 * self.spare) as u64 / SPARE_FOR_STREAM;
        affordable.min(may_open).min(MOST_STREAMS)
    }

    /// The volume that leaves the spare space that was asked for.
    fn asked(&self, shape: &Shape) -> u64 {
        let blocks = Self::columns(&self.good(shape)) * self.zone_blocks;
        (blocks as f64 * (1.0 - self.spare)) as u64
    }

    pub fn limits(&self, shape: &Shape) -> Limits {
        let (asked, streams) = (self.asked(shape), self.streams(shape));
        Limits::new(&self.good(shape), self.zone_blocks, asked, streams)
    }

    /// The largest volume that leaves a third of the spare space always cleaning's to use.
    pub fn safe(&self, shape: &Shape) -> u64 {
        (self.limits(shape).most_capacity as f64 * (1.0 - self.spare / 3.0)) as u64
    }

    pub fn capacity(&self, shape: &Shape) -> u64 {
        self.asked(shape).min(self.safe(shape))
    }

    /// The size that a volume gets. A second parity needs a larger reserve as well as a drive, so
    /// with one parity that much is left free, unless the drives are so small that it costs a tenth.
    pub fn offered(&self, shape: &Shape) -> u64 {
        let own = self.capacity(shape);
        if shape.parity > 1 {
            return own;
        }
        let good = self.good(shape).zones;
        let mut zones: Vec<_> = shape.staying().map(|slot| good[slot.0]).collect();
        zones.extend(zones.iter().copied().max());
        let later = Self {
            bad_zones: vec![0; zones.len()],
            ..*self
        };
        let doubled = later.capacity(&Shape {
            zones,
            parity: 2,
            leaving: <_>::default(),
        });
        if (own - own / 10..own).contains(&doubled) {
            doubled
        } else {
            own
        }
    }
}
