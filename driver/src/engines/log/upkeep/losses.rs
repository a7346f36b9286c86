//! Naming the blocks that are lost, where only the map can tell which they are.

use std::ops::Range;

use super::walk::Unvouched;
use crate::base::error::{IoError, IoResult};
use crate::base::lost::LostRanges;
use crate::base::threads::MutexGuard;
use crate::base::units::{Address, VolumeBlock, cut, length};
use crate::engines::log::map::Target;
use crate::engines::log::{Core, Guard, State};

/// Leaves that one step looks through.
const LEAVES_IN_STEP: usize = 8;
/// Blocks that are read at a time to see whether they are still lost.
const RETRY_BLOCKS: u64 = 256;

impl State {
    /// The blocks that the next few leaves cover.
    pub(super) fn next_leaves(&self, from: VolumeBlock) -> Range<VolumeBlock> {
        let last = self.map.leaves_from(from).take(LEAVES_IN_STEP).last();
        from..last.map_or(from, |(covers, _)| covers.end)
    }
}

impl Core {
    /// Records blocks as lost, and has the next checkpoint come soon.
    pub fn name_lost(&self, state: &mut State, blocks: Range<VolumeBlock>) {
        if state.map.name_unreadable(blocks) {
            state.agenda.want_checkpoint();
            self.note_damage(state);
        }
    }

    /// Names those of the blocks that the map leads to nothing sound for, and gives them.
    pub(super) fn audit(
        &self,
        state: &mut Guard<'_>,
        blocks: &Range<VolumeBlock>,
        unvouched: &Unvouched,
    ) -> IoResult<LostRanges> {
        let loaded = self.load_for(state, &std::iter::once(blocks.clone()))?;
        let mut lost = LostRanges::default();
        state
            .map
            .look_up(blocks, &loaded, |blocks, target| match target {
                Target::Zero => {}
                Target::At(placement) if state.segments.is_in_use(placement.segment) => {
                    let parts = unvouched.among(blocks, placement);
                    parts.for_each(|part| _ = lost.insert(part));
                }
                Target::Lost | Target::At(_) => _ = lost.insert(blocks),
            });
        lost.iter().for_each(|blocks| self.name_lost(state, blocks));
        Ok(lost)
    }

    /// Looks through the whole map, if cleaning may have left live blocks behind.
    pub(super) fn audit_if_due(&self, state: &mut Guard<'_>) -> IoResult {
        let (met, mut next) = (state.agenda.blind_spots, VolumeBlock(0));
        while state.agenda.has_blind_spots() && next.0 < self.limits.capacity {
            let blocks = state.next_leaves(next);
            self.audit(state, &blocks, &Unvouched::default())?;
            next = blocks.end;
            MutexGuard::bump(state);
        }
        state.agenda.blind_spots_audited = met;
        Ok(())
    }

    /// Takes the name off those of the blocks that can be read after all: a drive may have
    /// recovered, or they were named only because they lie between lost ones.
    pub(super) fn retry_lost(&self, blocks: &Range<VolumeBlock>) -> IoResult {
        for piece in cut(blocks.start.0..blocks.end.0, RETRY_BLOCKS) {
            let mut rest = VolumeBlock(piece.start)..VolumeBlock(piece.end);
            let mut tried = rest.clone();
            while !rest.is_empty() {
                let buffer = &mut self.unit.zeroed(length(&tried));
                match self.read_directly(self.state.lock(), &tried, buffer) {
                    Ok(()) => {
                        let state = &mut self.state.lock();
                        // What is only in a buffer is not yet safe from a power cut.
                        let on_drives: Vec<_> = state.buffers.gaps(&tried).collect();
                        on_drives
                            .iter()
                            .for_each(|it| _ = state.map.lost.remove(it));
                    }
                    Err(IoError::Unrecoverable { .. }) if length(&tried) > 1 => {
                        tried = rest.start.span(1);
                        continue;
                    }
                    Err(IoError::Unrecoverable { .. }) => {}
                    Err(error) => return Err(error),
                }
                rest.start = tried.end;
                tried = rest.start.span(1);
            }
        }
        Ok(())
    }
}
