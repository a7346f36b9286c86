//! From the slots that a root speaks of to those that the members have now.
//!
//! The superblocks change first and the root follows. So one change of members may lie between the
//! two: a drive in another's place, new drives after the last, or the last in the place of one that
//! was emptied.

use super::format::root::Root;
use super::segment::{Segment, Zone};
use crate::member::superblock::SlotRecord;

/// By the root's slot: the slot of the same drive now, or `None` if that drive is no member.
pub(super) struct SlotMap(Vec<Option<u8>>);

impl SlotMap {
    pub fn new(root: &Root, records: &[SlotRecord]) -> Self {
        let slot_of = |&id| Some(records.iter().position(|record| record.id == id)? as u8);
        Self(root.records.iter().map(slot_of).collect())
    }

    /// The zone as it is called now, if its drive is still a member.
    pub fn kept(&self, zone: Zone) -> Option<Zone> {
        let slot = (*self.0.get(zone.slot().0)?)?;
        Some(Zone { slot, ..zone })
    }

    /// The segment as it is now. A drive that has taken another's place holds none of its columns.
    pub fn translate(&self, segment: &Segment) -> Option<Segment> {
        let now = segment.renumbered(|zone| self.kept(zone).unwrap_or(zone));
        for (column, &zone) in segment.zones.iter().enumerate() {
            if self.kept(zone).is_none() {
                (column < u32::BITS as usize).then(|| now.set_absent(column, true))?;
            }
        }
        Some(now)
    }
}
