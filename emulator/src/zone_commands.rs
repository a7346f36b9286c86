//! The commands that report and change zones.

use std::ops::Range;

use zbc_sys::wire::report::{self, ENTRY};
use zbc_sys::{Model, SenseCode, Zone, ZoneFilter, ZoneOp};
use zerocopy::ByteOrder;

use crate::device::{Answer, Refusal, Session};

impl Session<'_> {
    /// The `count` zones from the one that starts at `lba`, or with `all` every sequential zone.
    fn named_zones(&self, lba: u64, count: u16, all: bool) -> Result<Range<usize>, Refusal> {
        let geometry = self.geometry;
        self.check_started()?;
        if all {
            let zones = geometry.conventional..geometry.zones;
            return if count == 0 {
                Ok(zones)
            } else {
                Err(SenseCode::INVALID_FIELD.into())
            };
        }
        let first = geometry.zone_of(self.check_range(lba, 0)?.start);
        let zones = first..first + usize::from(count.max(1));
        if lba != geometry.start(first) || first < geometry.conventional {
            return Err(SenseCode::INVALID_FIELD.into());
        }
        if zones.end > geometry.zones {
            return Err(SenseCode::OUT_OF_RANGE.into());
        }
        self.check_condition(&zones, true)?;
        Ok(zones)
    }

    /// Opens, closes, finishes, resets or sequentializes zones.
    pub fn zone_op(&mut self, op: ZoneOp, lba: u64, count: u16, all: bool) -> Answer {
        if op == ZoneOp::Sequentialize && self.geometry.model != Model::HostAware {
            return Err(SenseCode::INVALID_FIELD.into());
        }
        self.stumble()?;
        let zones = self.named_zones(lba, count, all)?;
        if let Some(realms) = self.state.zones.realms().filter(|_| !all) {
            realms.check_zone_op(op, zones.clone())?;
        }
        self.begin_change()?;
        let state = &*self.state;
        let healthy = zones
            .clone()
            .filter(|&zone| state.faults.condition(&(zone..zone + 1)).is_none());
        let selection = state.zones.select(op, healthy, all)?;
        let is_chosen = |drive: &Self, zone: usize| {
            selection.covers(drive.state.zones.get(zone).phase)
                && drive.state.faults.condition(&(zone..zone + 1)).is_none()
                && (drive.state.zones.realms()).is_none_or(|realms| realms.takes(op, zone))
        };
        if op == ZoneOp::Open && all {
            // Chosen beforehand, because freeing a slot closes zones that must stay closed.
            let closed: Vec<usize> = zones.filter(|&zone| is_chosen(self, zone)).collect();
            for zone in closed {
                self.state.zones.apply(selection, zone);
            }
        } else {
            for zone in zones {
                if is_chosen(self, zone) {
                    self.prepare_medium(op, zone);
                    self.state.zones.apply(selection, zone);
                }
            }
        }
        self.wake();
        if !self.state.write_cache {
            self.save()?;
        }
        Ok(0)
    }

    /// Frees the memory of a zone that is about to be reset, and lets the cache remember what a
    /// reset or finish replaces.
    fn prepare_medium(&mut self, op: ZoneOp, zone: usize) {
        let (geometry, state) = (self.geometry, &mut *self.state);
        let (before, cached) = (
            state.zones.get(zone),
            state.write_cache && self.image.is_none(),
        );
        if op == ZoneOp::Reset {
            let mut data = Vec::new();
            let held = geometry.bytes(&(geometry.floor(zone)..state.zones.data_end(zone)));
            let keep = self.config.keep_reset_data || state.faults.aims_at_writes();
            state.memory.discard(&held, |number, block| {
                if keep {
                    state.reset_data.set(number, block.clone());
                }
                data.extend(cached.then_some((number, block)));
            });
            if cached {
                state.cache.note_reset(zone, before, data);
            }
            state.counters.zone_resets += 1;
        } else if op == ZoneOp::Finish && cached {
            state.cache.note_zone(zone, before);
        }
    }

    fn describe(&self, index: usize) -> Zone {
        let mut zone = self.state.zones.describe(index);
        if let Some(condition) = self.state.faults.condition(&(index..index + 1)) {
            (zone.condition, zone.write_pointer) = (condition, None);
        }
        zone
    }

    /// A zone report of at most `allowed` bytes.
    pub fn report<O: ByteOrder>(
        &self,
        lba: u64,
        options: u8,
        allowed: usize,
    ) -> Result<Vec<u8>, Refusal> {
        let first = self.geometry.zone_of(self.check_range(lba, 0)?.start);
        let filter =
            ZoneFilter::from_code(options & report::FILTER_MASK).ok_or(SenseCode::INVALID_FIELD)?;
        let room = allowed
            .min(self.config.max_transfer)
            .saturating_sub(ENTRY)
            .div_ceil(ENTRY);
        let zones = first..self.geometry.zones;
        let mut matching = zones
            .clone()
            .map(|zone| self.describe(zone))
            .filter(|zone| filter.matches(zone));
        let shown: Vec<Zone> = matching.by_ref().take(room).collect();
        let listed = match filter {
            _ if options & report::PARTIAL != 0 => shown.len(),
            ZoneFilter::All => zones.len(),
            _ => shown.len() + matching.count(),
        };
        let mut reply = Vec::with_capacity((1 + shown.len()) * ENTRY);
        report::encode_header::<O>(listed, self.geometry.capacity - 1, &mut reply);
        for zone in &shown {
            report::encode_zone::<O>(zone, &mut reply);
        }
        Ok(reply)
    }
}
