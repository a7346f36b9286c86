//! Filling the volume of a simulation without writing it.

use super::extent::{Placement, Target};
use super::segment::Kind;
use super::state::State;
use super::store::{Store, prefilled};
use crate::base::error::{IoError, IoResult};
use crate::base::units::{Address, Row, VolumeBlock, cut};

/// Lays the volume out as one sequential writer would have.
pub fn prefill(store: &Store, state: &mut State) -> IoResult {
    let (limits, mut next) = (&store.limits, VolumeBlock(0));
    let (end, pitch) = (VolumeBlock(limits.capacity), limits.height + 1);
    while next < end {
        let mut segment = state
            .segments
            .design(Kind::Data, &store.members)
            .ok_or(IoError::NoSpace)?;
        segment.prefilled = Some(next);
        let data = segment.data_columns() as u64;
        let id = state.segments.add(segment, None);
        let mut row = Row(0);
        // Full stripes, and then a shorter one in the rows that are left.
        for rows in cut(0..limits.rows, limits.rows / pitch * pitch) {
            let height = prefilled::stripe(limits, row, data).1;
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
