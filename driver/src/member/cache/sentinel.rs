//! Telling whether a zoned drive has kept its power, without reading anything back.
//!
//! A zone that was opened by a command stays *explicitly* open while it is written, and no zone is
//! open after a loss of power. A write can open it again only implicitly. So a member keeps one
//! such zone, its *sentinel*, and knows that the cache is intact for as long as that stands.
//!
//! The zone remains the engine's to use. Filling or resetting it would end the sentinel, so another
//! zone takes over first. Once none stands, only an audit may post one, because that vouches for
//! every write before it.

use std::ops::Range;

use zbc_sys::{Zone, ZoneCondition, ZoneFilter, ZoneOp};

use super::{Fault, Member};
use crate::base::units::{DriveBlock, ZoneIndex};

/// The old sentinel and the new one are open together, and writes need a third zone.
const LEAST_OPEN_ZONES: u32 = 3;

type Posted = Result<Option<ZoneIndex>, zbc_sys::Error>;

impl Member {
    /// Whether writes that no write pointer vouches for need a sentinel or an audit. An ordinary
    /// disk can have no sentinel, and reading all back would halve its speed.
    pub(super) fn needs_sentinel(&self) -> bool {
        self.geometry.zones.is_some() && !self.is_simulated
    }

    /// Makes sure that a sentinel stands, if the drive has a zone for one. The caller is an audit
    /// that has yet to flush.
    pub(super) fn post_sentinel(&self) {
        let limit = self.disk.drive.info().max_open_zones;
        if self.needs_sentinel() && limit.is_none_or(|limit| limit >= LEAST_OPEN_ZONES) {
            let standing = self.find_zone(ZoneFilter::ExplicitOpen, ZoneIndex(0), None);
            let posted =
                standing.and_then(|it| it.map_or_else(|| self.open_another(None), |_| Ok(it)));
            // After an error the next flush audits again, and a real fault shows in any command.
            *self.sentinel.lock() = posted.unwrap_or_default();
        }
    }

    /// Call after a read. Had it met a lost write, parity would be computed from old data. An engine
    /// that checks its own data needs no such care.
    pub(super) fn vouch_for_read(&self, blocks: &Range<DriveBlock>) -> Result<(), Fault> {
        let zone = self.zone_at(blocks.start);
        let is_exposed = self.needs_sentinel() && !self.is_tolerant();
        if is_exposed
            && self.unflushed.lock().concerns(blocks, zone)
            && self.command(|| self.sentinel_stands())? != Some(true)
        {
            self.audit()?;
        }
        self.check()
    }

    /// `None` if none was posted.
    pub(super) fn sentinel_stands(&self) -> Option<bool> {
        let sentinel = *self.sentinel.lock();
        sentinel.map(|zone| self.stands(zone).unwrap_or(false))
    }

    fn stands(&self, zone: ZoneIndex) -> Result<bool, zbc_sys::Error> {
        let found = self.disk.drive.zone_at(self.lba(self.free_track(zone)))?;
        Ok(found.condition == ZoneCondition::ExplicitOpen)
    }

    /// Call before a zone is filled or reset.
    pub(super) fn relieve_sentinel(&self, zone: ZoneIndex) -> Result<(), Fault> {
        if *self.sentinel.lock() != Some(zone) {
            return Ok(());
        }
        self.command(|| {
            let mut sentinel = self.sentinel.lock();
            if *sentinel == Some(zone) {
                *sentinel = self.hand_over(zone).unwrap_or_default();
            }
        })
    }

    /// The new sentinel speaks for earlier writes only if the old one outlasted its opening.
    fn hand_over(&self, old: ZoneIndex) -> Posted {
        let new = self.open_another(Some(old))?;
        if !self.stands(old)? {
            return Ok(None);
        }
        let closed = self.disk.drive.zone_op(ZoneOp::Close, self.target(old));
        closed.map(|()| new)
    }

    /// Opens a zone, if possible one that an engine is unlikely to use soon.
    fn open_another(&self, than: Option<ZoneIndex>) -> Posted {
        let zones = self.geometry.zones.map_or(0, |zones| zones.all);
        let (first, last) = (ZoneIndex(0), ZoneIndex(zones.saturating_sub(1)));
        for (filter, from) in [
            (ZoneFilter::Empty, last),
            (ZoneFilter::Closed, first),
            (ZoneFilter::Empty, first),
            (ZoneFilter::ImplicitOpen, first),
        ] {
            if let Some(zone) = self.find_zone(filter, from, than)? {
                self.disk.drive.zone_op(ZoneOp::Open, self.target(zone))?;
                return Ok(Some(zone));
            }
        }
        Ok(None)
    }

    /// The first zone from one on that passes a filter.
    fn find_zone(&self, filter: ZoneFilter, from: ZoneIndex, except: Option<ZoneIndex>) -> Posted {
        let start = |zone| self.lba(self.free_track(zone));
        // A drive's last zone may be short, and then has no number.
        let number = |found: &Zone| {
            let zone = self.zone_at(DriveBlock(found.start.0 / self.geometry.sectors))?;
            (self.geometry.sequential(zone).is_some() && start(zone) == found.start).then_some(zone)
        };
        let found = self.disk.drive.zones_matching(start(from), 2, filter)?;
        Ok((found.iter().filter_map(number)).find(|&zone| Some(zone) != except))
    }
}
