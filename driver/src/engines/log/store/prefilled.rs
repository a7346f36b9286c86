//! The headers of a simulation that starts with a full volume, which no drive holds.

use std::sync::Arc;

use crate::base::units::{Row, Unit, VolumeBlock};
use crate::engines::log::format::header::{Part, Run, Summary};
use crate::engines::log::plan::Limits;
use crate::engines::log::segment::{Segment, Serial};

/// The first block, counted from the segment's, and the height of each of its stripes.
pub fn stripe(limits: &Limits, row: Row, columns: u64) -> (u64, u64) {
    let (height, stripe) = (limits.height, row.0 / (limits.height + 1));
    (
        stripe * height * columns,
        height.min(limits.rows - row.0 - 1),
    )
}

pub fn summary(
    limits: &Limits,
    unit: Unit,
    segment: &Segment,
    first: VolumeBlock,
    row: Row,
) -> Option<Summary> {
    (row.0.is_multiple_of(limits.height + 1) && row.0 < limits.rows).then_some(())?;
    let (before, height) = stripe(limits, row, segment.data_columns() as u64);
    let checksums: Arc<[u32]> = segment
        .checksums(unit, (0, row), &unit.zeroed(1))
        .flat_map(|sum| vec![sum; height as usize])
        .collect();
    let part = |column: usize| {
        let start = first + before + column as u64 * height;
        let blocks = height.min(limits.capacity.saturating_sub(start.0));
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
