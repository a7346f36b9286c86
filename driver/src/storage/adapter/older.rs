//! What the engines before `log` of format 3 or 4 offer.

use std::ops::Range;

use crate::base::error::IoResult;
use crate::base::units::{Slot, VolumeBlock};
use crate::member::UsedSpace;
use crate::storage::engine::Findings;

/// Its methods are those of [`Engine`](crate::storage::engine::Engine), but a change needs the engine
/// to itself, and it keeps no record of what is lost.
pub(crate) trait OlderEngine: Send + Sync {
    fn read(&self, start: VolumeBlock, buffer: &mut [u8]) -> IoResult;

    /// A second handle to the same engine, if changes through several handles may run side by side
    /// and beside reads. Otherwise the adapter lets changes take turns.
    fn share(&self) -> Option<Box<dyn OlderEngine + '_>> {
        None
    }

    fn recover(&mut self) -> IoResult;

    fn write(&mut self, start: VolumeBlock, payload: &[u8]) -> IoResult;

    /// Writes runs of blocks, given in rising order.
    fn write_runs(&mut self, runs: &[(VolumeBlock, &[u8])]) -> IoResult {
        runs.iter()
            .try_for_each(|(start, payload)| self.write(*start, payload))
    }

    fn zero(&mut self, blocks: Range<VolumeBlock>) -> IoResult;

    fn flush(&mut self) -> IoResult;

    fn checkpoint(&mut self) -> IoResult;

    fn needs_repair(&self) -> bool;

    fn repair(&mut self) -> IoResult;

    fn idle(&mut self) -> IoResult<bool> {
        Ok(false)
    }

    fn extent(&self) -> u64;

    fn work(&self) -> Vec<Range<u64>> {
        Vec::new()
    }

    /// Gives each lost block once that a rebuild, a scrub or cleaning has come across.
    fn take_losses(&self) -> Vec<Range<VolumeBlock>> {
        Vec::new()
    }

    /// Restores a short piece of a member from `cursor` on, and returns the next cursor.
    fn rebuild(&mut self, slot: Slot, cursor: u64) -> IoResult<u64>;

    fn scrub(&mut self, cursor: u64, findings: &mut Findings) -> IoResult<u64>;

    fn used_space(&self, _slot: Slot) -> UsedSpace {
        UsedSpace::default()
    }

    fn journal_damage(&self) -> u64;

    fn used(&self) -> u64;
}
