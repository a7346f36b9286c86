//! An audit goes through the whole map, a few leaves at a time. It names the blocks that lead to
//! nothing, and checks the segments' counts against what the map points to.
//!
//! One follows whenever a leaf is bad, or cleaning could not tell what a stripe held.

use super::walk::Unvouched;
use crate::base::error::IoResult;
use crate::engines::log::map::Recount;
use crate::engines::log::{Core, Guard, State};

impl Core {
    pub(super) fn audit_step(&self, state: &mut Guard<'_>) -> IoResult {
        if state.map.recount.is_none() {
            state.agenda.audits.begin();
        }
        let from = state
            .map
            .recount
            .get_or_insert_with(Recount::default)
            .reached;
        let blocks = state.next_leaves(from);
        // Only the keeper changes leaves, so these stay as they are.
        let stored = state.stored_leaves(&blocks);
        let loaded = self.load_leaves(state, &stored)?;
        self.review_map(state, &blocks, &loaded, &Unvouched::default());
        let State {
            map,
            segments,
            agenda,
            ..
        } = &mut **state;
        let mut recount = map.recount.take().unwrap_or_default();
        map.count_leaves(&mut recount, blocks.end, &loaded);
        if blocks.end.0 < self.limits.capacity {
            map.recount = Some(recount);
            return Ok(());
        }
        let leaks = map.finish_recount(recount, segments);
        if leaks > 0 {
            log::info!("{leaks} segments counted more blocks than live in them");
            agenda.checkpoints.want();
        }
        agenda.leaks += leaks;
        agenda.audits.finish();
        Ok(())
    }
}
