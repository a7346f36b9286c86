//! The striped engine as the array sees it. All its methods can run side by side.

use std::borrow::Borrow;
use std::ops::Range;

use super::Striped;
use super::sequential::Sequential;
use super::store::Store;
use crate::base::error::IoResult;
use crate::base::units::{Row, Slot, VolumeBlock};
use crate::member::UsedSpace;
use crate::storage::adapter::OlderEngine;
use crate::storage::engine::Findings;

/// Owns the engine, or borrows it.
pub(super) struct Handle<S>(pub S);

impl<S: Borrow<Sequential>> Handle<S> {
    fn front(&self) -> &Sequential {
        self.0.borrow()
    }

    fn striped(&self) -> &Striped {
        &self.front().inner
    }
}

impl<S: Borrow<Sequential> + Send + Sync> OlderEngine for Handle<S> {
    fn read(&self, start: VolumeBlock, buffer: &mut [u8]) -> IoResult {
        self.front().read(start, buffer)
    }

    /// S-RAID and LS-RAID serve one stream, and count on its order to let disks sleep.
    fn share(&self) -> Option<Box<dyn OlderEngine + '_>> {
        let shared = self.striped().plan.style.is_plain();
        shared.then(|| Box::new(Handle(self.front())) as _)
    }

    fn recover(&mut self) -> IoResult {
        self.front().restore_edges();
        self.striped().change_all(Store::restore_journal)?;
        self.striped().mend_lost()?;
        self.striped().flush()
    }

    fn write(&mut self, start: VolumeBlock, payload: &[u8]) -> IoResult {
        self.front().write(start, payload)
    }

    fn zero(&mut self, blocks: Range<VolumeBlock>) -> IoResult {
        self.front().zero(&blocks)
    }

    fn flush(&mut self) -> IoResult {
        self.front().empty()?;
        self.striped().sync_log.note_flush();
        self.striped().flush()
    }

    fn checkpoint(&mut self) -> IoResult {
        self.flush()?;
        (self.striped()).change_all(|store| store.writer().checkpoint())
    }

    fn needs_repair(&self) -> bool {
        !self.striped().damaged.lock().is_empty()
    }

    fn repair(&mut self) -> IoResult {
        self.striped().mend_damaged()
    }

    fn extent(&self) -> u64 {
        self.striped().plan.rows
    }

    fn work(&self) -> Vec<Range<u64>> {
        self.striped().written_stretches()
    }

    fn take_losses(&self) -> Vec<Range<VolumeBlock>> {
        self.striped().take_losses()
    }

    fn rebuild(&mut self, slot: Slot, cursor: u64) -> IoResult<u64> {
        Ok(self.striped().rebuild_step(slot, Row(cursor))?.0)
    }

    fn scrub(&mut self, cursor: u64, findings: &mut Findings) -> IoResult<u64> {
        Ok(self.striped().scrub_step(Row(cursor), findings)?.0)
    }

    fn used_space(&self, slot: Slot) -> UsedSpace {
        self.striped()
            .store(slot)
            .map(Store::used_space)
            .unwrap_or_default()
    }

    fn journal_damage(&self) -> u64 {
        let stores = self.striped().working();
        stores.map(|(_, store)| store.journal_damage()).sum()
    }

    fn used(&self) -> u64 {
        let (striped, last) = (self.striped(), Row(self.extent() - 1));
        let whole = striped.members.data_slots();
        let whole = whole.filter_map(|slot| striped.holder(slot, last));
        let (count, sum) = whole.fold((0, 0), |(count, sum), store| {
            (count + 1, sum + store.used())
        });
        (sum * striped.layout.data_members())
            .checked_div(count)
            .unwrap_or(0)
    }
}
