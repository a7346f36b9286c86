//! Which of the blocks that a store writes in place hold anything, for a copy of its member.

use super::Store;
use crate::base::units::{Address, cut};
use crate::engines::striped::schemes::StoreKind;
use crate::member::UsedSpace;

impl Store {
    pub fn used_space(&self) -> UsedSpace {
        let (state, mut used_space) = (self.state.read(), UsedSpace::default());
        let (first, track) = (self.plan.journal.end(), self.plan.free_track());
        if self.plan.store == StoreKind::Direct {
            let rows = 0..self.plan.rows;
            let gaps = state.initialised.gaps(&rows);
            used_space.vacant = gaps.map(|gap| first + gap.start..first + gap.end).collect();
        } else if track > 0 {
            let written = state
                .initialised
                .iter()
                .flat_map(|run| cut(run.clone(), track));
            let parity = written.map(|run| {
                let start = self.member.free_track(state.own_zone(run.start / track));
                (start + run.start % track).span(run.end - run.start)
            });
            let buffer = (0..self.plan.buffer_bands())
                .map(|band| self.member.free_track(state.buffer_zone(band)).span(track));
            used_space.tracks = parity.chain(buffer).collect();
        }
        used_space
    }
}
