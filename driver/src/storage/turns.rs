//! A readers-writer lock in modelled time.
//!
//! A simulation makes one request after another, so the real lock is always free. This makes each
//! request wait, on the model clock, for those before it that would have kept it out.

use std::sync::Arc;
use std::time::Duration;

use crate::base::threads::Mutex;
use crate::member::Members;

#[derive(Default)]
pub(crate) struct Turns {
    /// When the last request that held it alone ended.
    exclusive: Mutex<Duration>,
    /// When the last request of either kind ends.
    any: Mutex<Duration>,
}

/// Holds the modelled lock until it is dropped.
pub(crate) struct Turn<'a> {
    turns: &'a Turns,
    members: Arc<Members>,
    exclusive: bool,
}

impl Turns {
    /// `None` outside a simulation.
    pub fn shared(&self, members: &Arc<Members>) -> Option<Turn<'_>> {
        self.take(members, false)
    }

    /// `None` outside a simulation.
    pub fn exclusive(&self, members: &Arc<Members>) -> Option<Turn<'_>> {
        self.take(members, true)
    }

    fn take(&self, members: &Arc<Members>, exclusive: bool) -> Option<Turn<'_>> {
        members.executor.is_modelled().then_some(())?;
        let ahead = if exclusive {
            &self.any
        } else {
            &self.exclusive
        };
        members.executor.model_wait(*ahead.lock());
        Some(Turn {
            turns: self,
            members: members.clone(),
            exclusive,
        })
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let (now, mut any) = (self.members.executor.model_now(), self.turns.any.lock());
        *any = now.max(*any);
        if self.exclusive {
            *self.turns.exclusive.lock() = now;
        }
    }
}
