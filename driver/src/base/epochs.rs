//! Lets something outside the array follow the epoch of its superblocks.
//!
//! Whoever writes to an array first raises the epoch by two, in two rounds. So an observer that notes
//! each round before it is written can tell later whether anyone else has written since.

use std::fmt;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;

use uuid::Uuid;

#[derive(Clone, Copy, Debug)]
#[cfg_attr(not(feature = "ublk"), allow(dead_code))]
pub(crate) enum Epoch {
    /// The newest that the drives of this array hold, as they are put together.
    Found(Uuid, u64),
    /// The superblocks are about to be written with this one.
    Writing(u64),
}

/// The default one is nobody.
#[derive(Clone, Default)]
pub(crate) struct EpochObserver(pub Option<Arc<dyn Fn(Epoch) + Send + Sync>>);

impl EpochObserver {
    pub fn tell(&self, epoch: Epoch) {
        if let Some(listener) = &self.0 {
            listener(epoch);
        }
    }
}

impl fmt::Debug for EpochObserver {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("EpochObserver")
    }
}

/// Options are the same whoever listens.
impl PartialEq for EpochObserver {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl Eq for EpochObserver {}
impl UnwindSafe for EpochObserver {}
impl RefUnwindSafe for EpochObserver {}
