//! What gaps, inactive zones and sequential-or-before zones add to the rules for reads, writes
//! and zone commands. The rules for shingled zones apply after these.

use std::ops::Range;

use zbc_sys::{SenseCode, ZoneKind, ZoneOp};

use super::Realms;
use crate::geometry::{Geometry, overlap};
use crate::zones::{Phase, Zones};

type Verdict = Result<(), SenseCode>;

fn refuse_if(holds: bool, code: SenseCode) -> Verdict {
    if holds { Err(code) } else { Ok(()) }
}

/// For each zone of a range that is not full: the part that lies in it, and its write pointer.
fn unfilled<'a>(
    zones: &'a Zones,
    geometry: &'a Geometry,
    range: &'a Range<u64>,
) -> impl Iterator<Item = (Range<u64>, u64)> + 'a {
    let open = |&zone: &usize| zones.get(zone).phase != Phase::Full;
    geometry.zones_of(range).filter(open).map(|zone| {
        let part = overlap(range, &(geometry.start(zone)..geometry.end(zone)));
        (part, zones.data_end(zone))
    })
}

impl Realms<'_> {
    fn check_usable(&self, zone: usize) -> Verdict {
        refuse_if(self.plan.locate(zone).is_none(), SenseCode::GAP_ZONE)?;
        refuse_if(self.is_inactive(zone), SenseCode::ZONE_INACTIVE)
    }

    /// The one type of these zones, if they have one.
    fn common_kind(&self, zones: &Range<usize>) -> Option<ZoneKind> {
        let kind = self.plan.kind_of(zones.start);
        (self.plan.kind_of(zones.end - 1) == kind).then_some(kind)
    }

    pub fn check_read(&self, zones: &Zones, geometry: &Geometry, range: &Range<u64>) -> Verdict {
        let mut touched = geometry.zones_of(range);
        let kind = self.common_kind(&touched);
        let kind = kind.ok_or(SenseCode::READ_BOUNDARY)?;
        if kind == ZoneKind::Conventional || self.controls().unrestricted_reads {
            return Ok(());
        }
        if kind != ZoneKind::SequentialOrBefore {
            return self.check_usable(touched.start);
        }
        touched.try_for_each(|zone| self.check_usable(zone))?;
        let unwritten = unfilled(zones, geometry, range).any(|(part, pointer)| part.end > pointer);
        refuse_if(unwritten, SenseCode::READ_INVALID_DATA)
    }

    pub fn check_write(&self, zones: &Zones, geometry: &Geometry, range: &Range<u64>) -> Verdict {
        let mut touched = geometry.zones_of(range);
        self.check_usable(touched.start)?;
        let kind = self.common_kind(&touched);
        let kind = kind.ok_or(SenseCode::WRITE_BOUNDARY)?;
        if kind == ZoneKind::SequentialRequired {
            return Ok(());
        }
        touched.try_for_each(|zone| self.check_usable(zone))?;
        let is_misplaced = |(part, pointer): (Range<u64>, u64)| {
            part.start > pointer || (part.end > pointer && !geometry.is_aligned(part.end))
        };
        refuse_if(
            kind.has_pointer() && unfilled(zones, geometry, range).any(is_misplaced),
            SenseCode::UNALIGNED_WRITE,
        )
    }

    /// Checks a zone command that names these zones, of which the first is not conventional.
    pub fn check_zone_op(&self, op: ZoneOp, mut zones: Range<usize>) -> Verdict {
        zones.try_for_each(|zone| {
            self.check_usable(zone)?;
            refuse_if(!self.takes(op, zone), SenseCode::INVALID_FIELD)
        })
    }

    /// A sequential-or-before zone is neither opened nor closed by command.
    pub fn takes(&self, op: ZoneOp, zone: usize) -> bool {
        matches!(op, ZoneOp::Finish | ZoneOp::Reset)
            || self.plan.kind_of(zone) != ZoneKind::SequentialOrBefore
    }
}
