//! The array's lock in modelled time.
//!
//! A simulation makes one request after another, so the real lock is always free. This makes each
//! request wait, on the model clock, for those before it that would have kept it out.

use std::sync::Arc;
use std::time::Duration;

use crate::base::model_clock::ModelClock;
use crate::base::threads::Mutex;
use crate::member::Members;

#[derive(Default)]
pub(super) struct Turns {
    /// When the last request that had the array to itself ended.
    exclusive: Mutex<Duration>,
    /// When the last request of either kind ends.
    any: Mutex<Duration>,
}

/// Holds the modelled lock until it is dropped.
pub(super) struct Turn<'a> {
    turns: &'a Turns,
    clock: Arc<dyn ModelClock>,
    exclusive: bool,
}

impl Turns {
    /// `None` outside a simulation.
    pub fn shared(&self, members: &Members) -> Option<Turn<'_>> {
        self.take(members, false)
    }

    /// `None` outside a simulation.
    pub fn exclusive(&self, members: &Members) -> Option<Turn<'_>> {
        self.take(members, true)
    }

    fn take(&self, members: &Members, exclusive: bool) -> Option<Turn<'_>> {
        let clock = members.clock.get()?.clone();
        let ahead = if exclusive {
            &self.any
        } else {
            &self.exclusive
        };
        clock.wait_until(*ahead.lock());
        Some(Turn {
            turns: self,
            clock,
            exclusive,
        })
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let (now, mut any) = (self.clock.now(), self.turns.any.lock());
        *any = now.max(*any);
        if self.exclusive {
            *self.turns.exclusive.lock() = now;
        }
    }
}
