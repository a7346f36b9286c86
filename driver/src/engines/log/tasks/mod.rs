//! Background work, in steps that each take one turn. No step waits for another.

mod absorb;
mod audit;
mod checkpoint;
mod flush;
mod mover;
mod next;
mod no_room;
mod writer;

use super::schedule::Unfinished;
use super::space::Space;
use super::state::Guard;
use super::store::Store;
use crate::base::error::IoResult;
pub(super) use absorb::absorb_step;
use audit::audit_step;
use checkpoint::Checkpointer;
use mover::{Mover, Relocation};

pub use flush::flush_members;
pub use next::{Task, next_task};
pub use writer::Writer;

/// Does all upkeep. Only it changes leaves and frees segments.
#[derive(Default)]
pub struct Worker {
    checkpointer: Checkpointer,
    mover: Mover,
}

impl Worker {
    pub fn run(&mut self, store: &Store, state: &mut Guard<'_>, task: Task) -> IoResult {
        let last_turn = &mut state.schedule.last_turn;
        last_turn.audited = task == Task::Audit;
        if !last_turn.audited {
            last_turn.absorbed = task == Task::Absorb;
        }
        state.schedule.turns += 1;
        match task {
            Task::Checkpoint => self.checkpointer.step(store, state)?,
            Task::Absorb => absorb_step(store, state)?,
            Task::Begin(relocation) => self.mover.begin(state, relocation),
            Task::Choose => match Space(state).choose_victim() {
                Some(victim) => self.mover.begin(state, Relocation::Empty(victim)),
                None => state.schedule.no_victim_at = Some(state.segments.changes),
            },
            Task::Move => self.mover.step(store, state)?,
            Task::Audit => audit_step(store, state)?,
            Task::Remedy(remedy) => remedy.apply(store, state),
        }
        Ok(())
    }

    pub fn unfinished(&self) -> Unfinished {
        Unfinished {
            checkpoint: !self.checkpointer.is_idle(),
            relocation: !self.mover.is_idle(),
            live_blocks: self.mover.has_live_blocks(),
        }
    }
}
