//! Telling holes from data, so that a backup need not read what was never written.

use std::ops::Range;

use crate::base::error::IoResult;
use crate::base::units::VolumeBlock;
use crate::engines::log::extent::Target;
use crate::engines::log::leaves::load_for;
use crate::engines::log::scheduler::Scheduler;
use crate::engines::log::state::State;
use crate::storage::engine::Survey;

/// One survey looks at no more leaves than this, and no more pending extents and buffered pieces.
/// That bounds what it reads from the drives, and how long it keeps others from the state.
const MOST_LEAVES: usize = 4;
const MOST_EXTENTS: usize = 4096;

/// A lost range counts as data. As a hole it would be copied as zeros, with no error.
pub fn survey(scheduler: &Scheduler, blocks: Range<VolumeBlock>) -> IoResult<Survey<VolumeBlock>> {
    let mut state = scheduler.lock();
    let blocks = blocks.start..survey_end(&state, &blocks);
    let loaded = load_for(
        &scheduler.store,
        &mut state,
        &std::iter::once(blocks.clone()),
    )?;
    let buffered = state.buffers.overlapping(&blocks);
    let written = buffered.filter(|(_, written)| !written.is_trim());
    let mut data: Vec<_> = written.map(|(part, _)| part).collect();
    for gap in state.buffers.gaps(&blocks) {
        state.map.look_up(&gap, &loaded, |part, target| {
            if target != Target::Zero {
                data.push(part);
            }
        });
    }
    data.extend(state.map.lost.within(blocks.clone()));
    data.extend(state.map.doubtful.within(blocks.clone()));
    drop(state);

    data.sort_unstable_by_key(|part| part.start);
    let (mut holes, mut next) = (Vec::new(), blocks.start);
    for part in data
        .into_iter()
        .chain(std::iter::once(blocks.end..blocks.end))
    {
        if next < part.start {
            holes.push(next..part.start);
        }
        next = next.max(part.end);
    }
    Ok(Survey {
        holes,
        end: blocks.end,
    })
}

/// Where a survey of these blocks must stop to stay within its limits.
fn survey_end(state: &State, blocks: &Range<VolumeBlock>) -> VolumeBlock {
    let leaf = state.map.leaves_from(blocks.start).nth(MOST_LEAVES);
    let piece = state.buffers.overlapping(blocks).nth(MOST_EXTENTS);
    let mut pending = state.map.to_absorb(blocks.start, MOST_LEAVES, MOST_EXTENTS);
    let limits = [
        leaf.map(|(covers, _)| covers.start),
        piece.map(|(part, _)| part.start),
        pending.pop().map(|(part, _)| part.end),
    ];
    limits.into_iter().flatten().fold(blocks.end, Ord::min)
}
