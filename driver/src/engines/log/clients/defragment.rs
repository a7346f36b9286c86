//! Defragmenting: reading a range and writing it again, as a client would.

use std::ops::Range;

use super::read::read_directly;
use super::{survey, write};
use bytes::Bytes;

use crate::base::error::{IoError, IoResult};
use crate::base::marks::{Branch, reached};
use crate::base::units::{VolumeBlock, length};
use crate::engines::log::scheduler::Scheduler;
use crate::engines::log::segment::Effort;
use crate::engines::log::space::Space;

/// The next range that is worth it, unless the array has better uses for its room or its drives.
pub fn next_scattered(scheduler: &Scheduler) -> Option<Range<VolumeBlock>> {
    let state = &mut *scheduler.lock();
    let is_free = scheduler.store.members.lost() == 0 && !Space(state).is_short_of_room();
    is_free.then(|| state.scatter.take(&state.limits, &state.map))?
}

/// Tells how many blocks it wrote. Holes stay holes, and a range with a lost block stays as it is.
pub fn defragment(scheduler: &Scheduler, blocks: Range<VolumeBlock>) -> IoResult<u64> {
    let (found, mut next, mut written) = (survey(scheduler, blocks.clone())?, blocks.start, 0);
    for hole in found
        .holes
        .into_iter()
        .chain(std::iter::once(found.end..found.end))
    {
        let run = std::mem::replace(&mut next, hole.end)..hole.start;
        if run.is_empty() {
            continue;
        }
        let mut data = scheduler.store.unit.zeroed(length(&run));
        let read = read_directly(
            scheduler,
            scheduler.lock(),
            &run,
            &mut data,
            Effort::Patient,
        );
        match read.and_then(|()| write(scheduler, run.start, &data, Bytes::copy_from_slice)) {
            Ok(()) => written += length(&run),
            Err(IoError::Unrecoverable { .. } | IoError::MayBeOld { .. } | IoError::NoSpace) => {
                break;
            }
            Err(error) => return Err(error),
        }
        reached(Branch::Defragmented);
    }
    Ok(written)
}
