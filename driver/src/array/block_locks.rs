//! Keeps a write to part of a block apart from other writes to that block.

use std::ops::Range;

use parking_lot::{Condvar, Mutex};

use crate::base::units::VolumeBlock;

/// The blocks that are being written. A write of less than a block reads the rest first, so
/// without this it could bring back bytes that another write has just replaced.
#[derive(Default)]
pub(super) struct BlockLocks {
    held: Mutex<Vec<Range<VolumeBlock>>>,
    released: Condvar,
}

pub(super) struct Held<'a>(&'a BlockLocks, Range<VolumeBlock>);

impl BlockLocks {
    pub fn lock(&self, blocks: Range<VolumeBlock>) -> Held<'_> {
        let overlaps = |other: &Range<_>| other.start < blocks.end && blocks.start < other.end;
        let mut held = self.held.lock();
        while held.iter().any(overlaps) {
            self.released.wait(&mut held);
        }
        held.push(blocks.clone());
        Held(self, blocks)
    }
}

impl Drop for Held<'_> {
    fn drop(&mut self) {
        self.0.held.lock().retain(|blocks| *blocks != self.1);
        self.0.released.notify_all();
    }
}
