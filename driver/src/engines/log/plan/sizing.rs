//! How large a volume some drives can carry: when a log is created, and when it is reshaped.

use super::{
    LEAST_HEAD_BLOCKS, LEAST_ZONE_BLOCKS, Limits, LogPlan, MOST_STREAMS, MOST_ZONES, check_drive,
    data_columns, data_zones,
};
use crate::base::units::{BLOCK_BYTES, Slot};
use crate::engines::log::format::elided::ElidedHeaders;
use crate::member::{Footprint, Geometry, MAX_MEMBERS, Outline};
use crate::storage::request::{Planned, Request};
use crate::storage::shape::{Change, DriveLimits, Shape, ShapeRequest};

/// The spare zones that each sequential writer with a segment of its own takes.
const SPARE_FOR_STREAM: u64 = 16;
/// Zones that are open besides those of sequential writers: other writes, cleaning, sync and map.
const OTHER_OPEN_ZONES: u64 = 4;
const LEAST_MEMBERS: usize = 3;

/// Plans a log of format 3, or gives `None` for drives whose zones are too small or too many.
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
        leaving: None,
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
fn ceiling(offered: &[u64], use_all: bool) -> u64 {
    let offered = offered.iter().copied();
    if use_all {
        offered.max()
    } else {
        offered.min()
    }
    .unwrap_or(0)
}

fn bad_zones(drive: &Geometry) -> u64 {
    drive.zones.map_or(0, |zones| zones.bad)
}

impl LogPlan {
    /// The plan under which data is moved to fulfil a wish, or why that cannot be done.
    pub fn reshaped(
        &self,
        outline: &Outline,
        request: &ShapeRequest,
    ) -> Result<(Outline, Self), String> {
        let zone_blocks = outline.footprint.zone_blocks;
        let offers = || request.drives.iter().flatten();
        for offer in offers() {
            let fits = check_drive(&offer.geometry, zone_blocks, 1);
            fits.map_err(|lack| format!("{} cannot join the array: {lack}", offer.name))?;
        }
        let use_all = self.use_all || request.use_all;
        let shape = self.requested_shape(request, zone_blocks, use_all)?;
        let bad =
            |offer: &Option<DriveLimits>| offer.as_ref().map_or(0, |it| bad_zones(&it.geometry));
        let max_open_zones = offers().map(|offer| offer.max_open_zones).min();
        let sizing = Sizing {
            spare: self.spare,
            zone_blocks,
            max_open_zones: max_open_zones.unwrap_or(u64::MAX),
            bad_zones: request.drives.iter().map(bad).collect(),
        };
        let mut streams = sizing.streams(&shape);
        let possible = match request.leaving.filter(|_| request.is_replacement) {
            // A replacement that is a little smaller takes the difference from the spare space.
            Some(old) => {
                streams = streams.min(self.streams);
                let is_as_large = shape.zones.last() >= shape.zones.get(old.0);
                (sizing.safe(&shape)).max(u64::from(is_as_large) * outline.capacity)
            }
            // Calling a change off leads back to the drives that held the volume before.
            None if self.change.is_some() => sizing.safe(&shape),
            None => sizing.capacity(&shape),
        };
        if possible < outline.capacity {
            return Err(format!(
                "the volume would not fit: it has {} bytes and cannot shrink, and {} drives with a \
                 parity of {} would hold {}",
                outline.capacity * BLOCK_BYTES,
                shape.staying().count(),
                shape.parity,
                possible * BLOCK_BYTES
            ));
        }
        if !sizing.limits(&shape).manifest_fits {
            return Err("the array would have too many zones for their size".into());
        }
        let keeps_size = request.keep_size || request.leaving.is_some();
        let change = Change {
            replaced: (request.leaving.filter(|_| request.is_replacement))
                .or(self.change.and_then(|it| it.replaced)),
            capacity: if keeps_size {
                outline.capacity
            } else {
                sizing.offered(&shape).max(outline.capacity)
            },
        };
        let plan = Self {
            streams,
            use_all,
            shape,
            change: Some(change),
            ..self.clone()
        };
        let parity = outline.parity.min(plan.shape.parity);
        Ok((plan.outline(Outline { parity, ..*outline }), plan))
    }

    fn requested_shape(
        &self,
        request: &ShapeRequest,
        zone_blocks: u64,
        use_all: bool,
    ) -> Result<Shape, String> {
        let mut shape = Shape {
            zones: self.shape.zones.clone(),
            parity: request.parity.unwrap_or(self.shape.parity),
            leaving: request.leaving,
        };
        shape.zones.resize(request.drives.len(), 0);
        if !(1..=2).contains(&shape.parity) {
            return Err(format!(
                "`log` has a parity of 1 or 2, not {}",
                shape.parity
            ));
        }
        let staying: Vec<_> = shape.staying().collect();
        if !(LEAST_MEMBERS..=MAX_MEMBERS).contains(&staying.len()) {
            return Err(format!(
                "an array has {LEAST_MEMBERS} to {MAX_MEMBERS} drives, not {}",
                staying.len()
            ));
        }
        let offered = |slot: &Slot| match &request.drives[slot.0] {
            Some(offer) => data_zones(&offer.geometry, zone_blocks).min(MOST_ZONES),
            None => shape.zones[slot.0].into(),
        };
        let offered: Vec<_> = staying.iter().map(offered).collect();
        // One small drive does not hold back a newcomer that is as large as the rest.
        let used = self.shape.zones.iter().copied().max().unwrap_or(0);
        let most = match request.leaving.filter(|_| request.is_replacement) {
            Some(old) => shape.zones[old.0].into(),
            None => ceiling(&offered, use_all).max(used.into()),
        };
        for (slot, offered) in staying.into_iter().zip(offered) {
            shape.zones[slot.0] = shape.zones[slot.0].max(offered.min(most) as u32);
        }
        Ok(shape)
    }

    /// The plan once all data has been moved. The last member takes the slot of one that has left.
    pub fn finished(&self, outline: &Outline, shortfall: u64) -> (Outline, Self) {
        let mut plan = self.clone();
        let planned = plan.change.take().map_or(0, |change| change.capacity);
        if let Some(slot) = plan.shape.leaving.take() {
            plan.shape.zones.swap_remove(slot.0);
        }
        let sizing = Sizing {
            spare: self.spare,
            zone_blocks: outline.footprint.zone_blocks,
            max_open_zones: self.streams + OTHER_OPEN_ZONES,
            bad_zones: vec![0; plan.shape.zones.len()],
        };
        let honoured = sizing.safe(&plan.shape).saturating_sub(shortfall);
        let outline = Outline {
            parity: plan.shape.parity,
            capacity: planned.min(honoured).max(outline.capacity),
            ..*outline
        };
        (plan.outline(outline), plan)
    }

    /// Makes an outline agree with the shape.
    fn outline(&self, mut outline: Outline) -> Outline {
        outline.members = self.shape.zones.len();
        outline.footprint.zones = self.shape.zones.iter().copied().max().map_or(0, u64::from);
        outline
    }
}

/// A log in any shape on some drives.
struct Sizing {
    spare: f64,
    zone_blocks: u64,
    max_open_zones: u64,
    /// By slot, the zones that are read-only or offline already.
    bad_zones: Vec<u64>,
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

    fn streams(&self, shape: &Shape) -> u64 {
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

    fn limits(&self, shape: &Shape) -> Limits {
        let (asked, streams) = (self.asked(shape), self.streams(shape));
        Limits::new(&self.good(shape), self.zone_blocks, asked, streams)
    }

    /// The largest volume that leaves a third of the spare space always cleaning's to use.
    fn safe(&self, shape: &Shape) -> u64 {
        (self.limits(shape).most_capacity as f64 * (1.0 - self.spare / 3.0)) as u64
    }

    fn capacity(&self, shape: &Shape) -> u64 {
        self.asked(shape).min(self.safe(shape))
    }

    /// The size that a volume gets. A second parity needs a larger reserve as well as a drive, so
    /// with one parity that much is left free, unless the drives are so small that it costs a tenth.
    fn offered(&self, shape: &Shape) -> u64 {
        let own = self.capacity(shape);
        if shape.parity > 1 {
            return own;
        }
        let mut zones: Vec<_> = self.good(shape).zones;
        if let Some(slot) = shape.leaving {
            zones.swap_remove(slot.0);
        }
        zones.extend(zones.iter().copied().max());
        let later = Self {
            bad_zones: vec![0; zones.len()],
            ..*self
        };
        let doubled = later.capacity(&Shape {
            zones,
            parity: 2,
            leaving: None,
        });
        if (own - own / 10..own).contains(&doubled) {
            doubled
        } else {
            own
        }
    }
}
