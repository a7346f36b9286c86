//! Blocks that a store has read before they are asked for. Writes keep them current.

use std::ops::Range;

use super::state::State;
use super::{Store, Writer};
use crate::base::units::{Address, MemberBlock, length};
use crate::member::{BadBlocks, Fault};

#[derive(Debug)]
pub(super) struct Ahead {
    blocks: Range<MemberBlock>,
    data: Vec<u8>,
    bad: Vec<MemberBlock>,
}

impl Ahead {
    fn covers(&self, blocks: &Range<MemberBlock>) -> bool {
        self.blocks.start <= blocks.start && blocks.end <= self.blocks.end
    }
}

impl Writer<'_> {
    /// Keeps these blocks in memory, unless the first `needed` of them are there already. They may
    /// be a whole band.
    pub fn read_ahead(&mut self, blocks: Range<MemberBlock>, needed: u64) -> Result<(), Fault> {
        let needed = blocks.start.span(needed);
        if self
            .state
            .ahead
            .as_ref()
            .is_some_and(|held| held.covers(&needed))
        {
            return Ok(());
        }
        self.forget_read_ahead();
        let (mut data, mut bad) = (self.unit.zeroed(length(&blocks)), Vec::new());
        let on_track = (self.plan.free_track())
            .saturating_sub(blocks.start.0 % self.plan.band)
            .min(length(&blocks));
        let (track, rest) = data.split_at_mut(self.unit.bytes(on_track));
        for (at, part) in [(blocks.start, track), (blocks.start + on_track, rest)] {
            if !part.is_empty() {
                bad.extend(
                    self.store
                        .read(at, part)?
                        .into_iter()
                        .map(|index| at + index),
                );
            }
        }
        self.edit(|state| state.ahead = Some(Ahead { blocks, data, bad }));
        Ok(())
    }

    pub fn forget_read_ahead(&mut self) {
        if self.state.ahead.is_some() {
            self.edit(|state| state.ahead.take());
        }
    }

    pub(super) fn update_held(&mut self, at: MemberBlock, payload: &[u8]) {
        let (unit, blocks) = (self.unit, at.span(self.unit.blocks(payload)));
        if !(self.state.ahead.as_ref()).is_some_and(|held| held.covers(&blocks)) {
            return self.forget_read_ahead();
        }
        self.edit(|state| {
            if let Some(held) = &mut state.ahead {
                let place = unit.at(at - held.blocks.start, length(&blocks));
                held.data[place].copy_from_slice(payload);
                held.bad.retain(|block| !blocks.contains(block));
            }
        });
    }
}

impl Store {
    /// Gives `None` unless all these blocks were read ahead.
    pub(super) fn read_held(
        &self,
        state: &State,
        at: MemberBlock,
        buffer: &mut [u8],
    ) -> Option<BadBlocks> {
        let blocks = at.span(self.unit.blocks(buffer));
        let held = state.ahead.as_ref().filter(|held| held.covers(&blocks))?;
        buffer.copy_from_slice(&held.data[self.unit.at(at - held.blocks.start, length(&blocks))]);
        let bad = held.bad.iter().filter(|block| blocks.contains(block));
        Some(bad.map(|&block| block - at).collect())
    }
}
