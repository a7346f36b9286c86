//! Telling whether a zoned drive has kept its power, without reading anything back.
//!
//! A zone that was opened by a command stays *explicitly* open while it is written, and no zone is
//! open after a loss of power. A write can open it again only implicitly. So a member keeps one
//! such zone, its *sentinel*, and knows that the cache is intact for as long as that stands.
//!
//! The zone remains the engine's to use. Filling or resetting it would end the sentinel, so another
//! zone takes over first. Once none stands, only an audit may post one, because that vouches for
//! every write before it.

use std::fmt::Debug;
use std::sync::Arc;

use zbc_sys::{Drive, Zone, ZoneCondition, ZoneFilter, ZoneOp};

use crate::base::threads::Mutex;
use crate::base::units::{DriveBlock, ZoneIndex};
use crate::member::device::Device;

/// The old sentinel and the new one are open together, and writes need a third zone.
const LEAST_OPEN_ZONES: u32 = 3;

type Posted = Result<Option<ZoneIndex>, zbc_sys::Error>;

#[derive(Debug)]
pub struct Sentinel {
    device: Arc<Device>,
    /// Whether writes that no write pointer vouches for need a sentinel or an audit. An ordinary
    /// disk can have no sentinel, and reading all back would halve its speed.
    pub is_needed: bool,
    pub zone: Mutex<Option<ZoneIndex>>,
}

impl Sentinel {
    pub(super) fn new(device: &Arc<Device>) -> Self {
        Self {
            device: device.clone(),
            is_needed: device.geometry.zones.is_some(),
            zone: Mutex::default(),
        }
    }

    fn drive(&self) -> &Drive {
        &self.device.disk.drive
    }

    /// Makes sure that a sentinel stands, if the drive has a zone for one. The caller is an audit
    /// that has yet to flush.
    pub(super) fn post(&self) {
        let limit = self.drive().info().max_open_zones;
        if self.is_needed && limit.is_none_or(|limit| limit >= LEAST_OPEN_ZONES) {
            let standing = self.find_zone(ZoneFilter::ExplicitOpen, ZoneIndex(0), None);
            let posted =
                standing.and_then(|it| it.map_or_else(|| self.open_another(None), |_| Ok(it)));
            // After an error the next flush audits again, and a real fault shows in any command.
            *self.zone.lock() = posted.unwrap_or_default();
        }
    }

    /// `None` if none was posted.
    pub(super) fn stands(&self) -> Option<bool> {
        let sentinel = *self.zone.lock();
        sentinel.map(|zone| self.is_open(zone).unwrap_or(false))
    }

    fn is_open(&self, zone: ZoneIndex) -> Result<bool, zbc_sys::Error> {
        let found = self
            .drive()
            .zone_at(self.device.lba(self.device.free_track(zone)))?;
        Ok(found.condition == ZoneCondition::ExplicitOpen)
    }

    /// The new sentinel speaks for earlier writes only if the old one outlasted its opening.
    pub(super) fn hand_over(&self, old: ZoneIndex) -> Posted {
        let new = self.open_another(Some(old))?;
        if !self.is_open(old)? {
            return Ok(None);
        }
        let closed = self.drive().zone_op(ZoneOp::Close, self.device.target(old));
        closed.map(|()| new)
    }

    /// Opens a zone, if possible one that an engine is unlikely to use soon.
    fn open_another(&self, than: Option<ZoneIndex>) -> Posted {
        let zones = self.device.geometry.zones.map_or(0, |zones| zones.all);
        let (first, last) = (ZoneIndex(0), ZoneIndex(zones.saturating_sub(1)));
        for (filter, from) in [
            (ZoneFilter::Empty, last),
            (ZoneFilter::Closed, first),
            (ZoneFilter::Empty, first),
            (ZoneFilter::ImplicitOpen, first),
        ] {
            if let Some(zone) = self.find_zone(filter, from, than)? {
                self.drive()
                    .zone_op(ZoneOp::Open, self.device.target(zone))?;
                return Ok(Some(zone));
            }
        }
        Ok(None)
    }

    /// The first zone from one on that passes a filter.
    fn find_zone(&self, filter: ZoneFilter, from: ZoneIndex, except: Option<ZoneIndex>) -> Posted {
        let start = |zone| self.device.lba(self.device.free_track(zone));
        // A drive's last zone may be short, and then has no number.
        let number = |found: &Zone| {
            let zone = self
                .device
                .zone_at(DriveBlock(found.start.0 / self.device.geometry.sectors))?;
            (self.device.geometry.sequential(zone).is_some() && start(zone) == found.start)
                .then_some(zone)
        };
        let found = self.drive().zones_matching(start(from), 2, filter)?;
        Ok((found.iter().filter_map(number)).find(|&zone| Some(zone) != except))
    }
}
