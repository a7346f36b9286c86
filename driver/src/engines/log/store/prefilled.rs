//! What stands in for headers in a simulation that leaves payloads out, or starts with a full volume.
//!
//! The commands are those of a real array. Only their contents come from here.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use super::format::header::{Part, Run, Site, Summary};
use super::map::{Placement, Target};
use super::segment::{Kind, Segment, SegmentId, Serial};
use super::{Core, State, StripeAt};
use crate::base::error::{IoError, IoResult};
use crate::base::threads::Mutex;
use crate::base::units::{Address, BLOCK_SIZE, Row, Unit, VolumeBlock, checksum, cut};

/// The headers that the drives would hold. They go with the plan, so that they outlive an engine
/// as the drives do, and they are no part of what it says.
#[derive(Clone, Default)]
pub(super) struct Ghosts(Arc<Mutex<BTreeMap<StripeAt, Summary>>>);

impl PartialEq for Ghosts {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl fmt::Debug for Ghosts {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Ghosts")
    }
}

impl Core {
    /// What the header that was read from a site says, if it is good.
    pub fn summary_in(&self, block: &[u8], site: Site<'_>) -> Option<Summary> {
        match site.segment.prefilled {
            Some(first) => self.prefilled_summary(site.segment, first, site.row),
            None if self.unit == Unit::REAL => Summary::decode(block, site, self.limits.capacity),
            None => self
                .plan
                .ghosts
                .0
                .lock()
                .get(&(site.segment.id, site.row))
                .cloned(),
        }
    }

    pub fn keep_ghost(&self, segment: &Segment, row: Row, summary: Summary) {
        if self.unit != Unit::REAL {
            self.plan.ghosts.0.lock().insert((segment.id, row), summary);
        }
    }

    pub fn forget_ghosts(&self, id: SegmentId) {
        let mut ghosts = self.plan.ghosts.0.lock();
        let rows = ghosts
            .range((id, Row(0))..=(id, Row(u64::MAX)))
            .map(|(at, _)| *at);
        rows.collect::<Vec<_>>()
            .iter()
            .for_each(|at| _ = ghosts.remove(at));
    }

    /// The first block, counted from the segment's, and the height of each of its stripes.
    fn prefilled_stripe(&self, row: Row, columns: u64) -> (u64, u64) {
        let (height, stripe) = (self.limits.height, row.0 / (self.limits.height + 1));
        (
            stripe * height * columns,
            height.min(self.limits.rows - row.0 - 1),
        )
    }

    /// Lays the volume out as one sequential writer would have.
    pub fn prefill(&self, state: &mut State) -> IoResult {
        let (limits, mut next) = (&self.limits, VolumeBlock(0));
        let (end, pitch) = (VolumeBlock(limits.capacity), limits.height + 1);
        while next < end {
            let mut segment = state
                .segments
                .design(Kind::Data, &self.members)
                .ok_or(IoError::NoSpace)?;
            segment.prefilled = Some(next);
            let data = segment.data_columns() as u64;
            let id = state.segments.add(segment, None);
            let mut row = Row(0);
            // Full stripes, and then a shorter one in the rows that are left.
            for rows in cut(0..limits.rows, limits.rows / pitch * pitch) {
                let height = self.prefilled_stripe(row, data).1;
                let stripes = ((rows.end - rows.start) / (height + 1))
                    .min((end - next).div_ceil((height * data).max(1)));
                if height == 0 || stripes == 0 {
                    break;
                }
                let blocks = next.span((stripes * height * data).min(end - next));
                let placement = Placement::new(next, id, (row, 0), (height, data));
                (next, row) = (blocks.end, row + stripes * (height + 1));
                state
                    .map
                    .set(blocks, Target::At(placement), &mut state.segments);
            }
            state.segments.end_append(id, row);
            state.segments.close(id);
        }
        Ok(())
    }

    fn prefilled_summary(
        &self,
        segment: &Segment,
        first: VolumeBlock,
        row: Row,
    ) -> Option<Summary> {
        (row.0.is_multiple_of(self.limits.height + 1) && row.0 < self.limits.rows).then_some(())?;
        let (before, height) = self.prefilled_stripe(row, segment.data_columns() as u64);
        let checksums: Arc<[u32]> = match self.unit {
            Unit::REAL => vec![checksum(&[0; BLOCK_SIZE]); height as usize].into(),
            _ => Arc::default(),
        };
        let part = |column: usize| {
            let start = first + before + column as u64 * height;
            let blocks = height.min(self.limits.capacity.saturating_sub(start.0));
            let run = Run {
                start,
                blocks,
                born: Serial(0),
            };
            let runs = (blocks > 0 && column < segment.data_columns()).then_some(run);
            Some(Part {
                checksums: checksums.clone(),
                runs: runs.into_iter().collect(),
            })
        };
        Some(Summary {
            serial: Serial(0),
            durable: Serial(0),
            height,
            trims: Vec::new(),
            parts: (0..segment.width()).map(part).collect(),
        })
    }
}
