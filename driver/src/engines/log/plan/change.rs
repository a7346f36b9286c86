//! The plans that a log has during a change of shape and after it.

use super::sizing::{OTHER_OPEN_ZONES, Sizing, bad_zones, ceiling};
use super::{LogPlan, MOST_ZONES, check_drive, data_zones};
use crate::base::sections::{Sections, Tag};
use crate::base::units::{BLOCK_BYTES, Slot};
use crate::member::{MAX_MEMBERS, Outline};
use crate::storage::shape::{Change, DriveLimits, Origin, Shape, ShapeRequest};
use crate::storage::sheet::Slots;

const LEAST_MEMBERS: usize = 3;

impl LogPlan {
    /// Where the change under way has started from, or else where the next one will. For a change
    /// that an earlier release has begun, this cannot tell added drives from the others.
    pub fn origin(&self, outline: &Outline) -> Origin {
        let is_replacement = self.change.is_some_and(|it| it.replaced.is_some());
        self.origin.clone().unwrap_or_else(|| Origin {
            zones: self.shape.zones[..outline.members - usize::from(is_replacement)].into(),
            parity: outline.parity,
            use_all: self.use_all,
            streams: self.streams,
        })
    }

    /// The members that have come with the change under way.
    pub fn newcomers(&self, outline: &Outline) -> Slots {
        (self.origin(outline).zones.len()..outline.members)
            .map(Slot)
            .collect()
    }

    /// The plan under which data is moved to fulfil a request, or why that cannot be done.
    pub fn reshaped(
        &self,
        outline: &Outline,
        request: &ShapeRequest,
    ) -> Result<(Outline, Self), String> {
        let (zone_blocks, origin) = (outline.footprint.zone_blocks, self.origin(outline));
        let offers = || request.drives.iter().flatten();
        for offer in offers() {
            let fits = check_drive(&offer.geometry, zone_blocks, 1);
            fits.map_err(|lack| format!("{} cannot join the array: {lack}", offer.name))?;
        }
        let use_all = origin.use_all || request.use_all;
        let mut shape = requested_shape(&origin, request, zone_blocks, use_all)?;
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
        let possible = match request.replaced {
            // A replacement that is a little smaller takes the difference from the spare space.
            Some(old) => {
                streams = streams.min(self.streams);
                let is_as_large = shape.zones.last() >= shape.zones.get(old.0);
                (sizing.safe(&shape)).max(u64::from(is_as_large) * outline.capacity)
            }
            // So does giving up a drive in the middle of a change.
            None if self.change.is_some() && !request.leaving.is_empty() => sizing.safe(&shape),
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
        let grows = !request.keep_size && request.leaving.is_empty();
        let change = Change {
            replaced: request.replaced,
            capacity: outline
                .capacity
                .max(u64::from(grows) * sizing.offered(&shape)),
        };
        // Zones that an earlier target has put to use may hold data.
        let pairs = shape.zones.iter_mut().zip(&self.shape.zones);
        pairs.for_each(|(zones, used)| *zones = *used.max(zones));
        if !sizing.limits(&shape).manifest_fits {
            return Err("the array would have too many zones for their size".into());
        }
        let is_known = self.origin.is_some() || self.change.is_none();
        let plan = Self {
            streams,
            use_all,
            shape,
            change: Some(change),
            origin: is_known.then_some(origin),
            ..self.clone()
        };
        Ok(plan.with_outline(*outline))
    }

    /// The plan that leads back to the origin. `None` if there is no change, or its origin is unknown.
    pub fn turned_back(&self, outline: &Outline) -> Option<(Outline, Self)> {
        (self.origin.is_some() || !self.shape.leaving.is_empty()).then_some(())?;
        let (origin, capacity) = (self.origin(outline), outline.capacity);
        let plan = Self {
            streams: origin.streams,
            use_all: origin.use_all,
            shape: Shape {
                zones: self.shape.zones.clone(),
                parity: origin.parity,
                leaving: self.newcomers(outline),
            },
            change: Some(Change {
                capacity,
                ..self.change?
            }),
            origin: Some(origin),
            ..self.clone()
        };
        Some(plan.with_outline(*outline))
    }

    /// The plan once all data has been moved. The last member takes the slot of one that has left.
    pub fn finished(&self, outline: &Outline, shortfall: u64) -> (Outline, Self) {
        let mut plan = Self {
            origin: None,
            ..self.clone()
        };
        let planned = plan.change.take().map_or(0, |change| change.capacity);
        std::mem::take(&mut plan.shape.leaving).vacate(&mut plan.shape.zones);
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
        plan.with_outline(outline)
    }

    /// Makes an outline agree with the shape.
    fn with_outline(self, mut outline: Outline) -> (Outline, Self) {
        outline.members = self.shape.zones.len();
        outline.parity = outline.parity.min(self.shape.parity);
        outline.footprint.zones = self.shape.zones.iter().copied().max().map_or(0, u64::from);
        (outline, self)
    }

    pub fn store(&self, sections: &mut Sections) {
        let target = self.origin.as_ref().map(|it| (self.shape.leaving, it));
        sections.set(Tag::TARGET, target);
    }

    pub fn restore(&mut self, sections: &Sections) {
        if let Some((leaving, origin)) = self.change.and(sections.get(Tag::TARGET)) {
            (self.shape.leaving, self.origin) = (leaving, Some(origin));
        }
    }
}

fn requested_shape(
    origin: &Origin,
    request: &ShapeRequest,
    zone_blocks: u64,
    use_all: bool,
) -> Result<Shape, String> {
    let mut shape = Shape {
        zones: origin.zones.clone(),
        parity: request.parity,
        leaving: request.leaving,
    };
    shape.zones.resize(request.drives.len(), 0);
    if !(1..=2).contains(&shape.parity) {
        return Err(format!(
            "`log` has a parity of 1 or 2, not {}",
            shape.parity
        ));
    }
    let count = shape.zones.len() - shape.leaving.count();
    if !(LEAST_MEMBERS..=MAX_MEMBERS).contains(&count) {
        return Err(format!(
            "an array has {LEAST_MEMBERS} to {MAX_MEMBERS} drives, not {count}"
        ));
    }
    let staying: Vec<_> = shape.staying().collect();
    let offered = |slot: &Slot| match &request.drives[slot.0] {
        Some(offer) => data_zones(&offer.geometry, zone_blocks).min(MOST_ZONES),
        None => shape.zones[slot.0].into(),
    };
    let offered: Vec<_> = staying.iter().map(offered).collect();
    // One small drive does not hold back a newcomer that is as large as the rest.
    let used = origin.zones.iter().copied().max().unwrap_or(0);
    let most = match request.replaced {
        Some(old) => shape.zones[old.0].into(),
        None => ceiling(&offered, use_all).max(used.into()),
    };
    for (slot, offered) in staying.into_iter().zip(offered) {
        shape.zones[slot.0] = shape.zones[slot.0].max(offered.min(most) as u32);
    }
    Ok(shape)
}
