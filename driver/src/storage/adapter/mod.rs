//! Makes an [`Engine`] of an older one, by giving it a lock and a record of losses.

mod losses;
mod older;

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use super::engine::{Engine, Findings, REPORT_PATIENCE, Survey};
use super::turns::Turns;
use crate::base::error::{IoError, IoResult};
use crate::base::lost::LostRanges;
use crate::base::threads::{Mutex, RwLock, RwLockWriteGuard};
use crate::base::units::{Address, BLOCK_BYTES, Slot, VolumeBlock, length};
use crate::member::{Copied, Member, Members, Replacement};
use losses::LossTracker;
use zbc_sys::{ZoneOp, ZoneTarget};

pub(crate) use older::OlderEngine;

/// `engine` is taken before `losses`.
pub(crate) struct Adapter {
    members: Arc<Members>,
    /// Shared by reads, and by the changes of an engine that lets them overlap.
    engine: RwLock<Box<dyn OlderEngine>>,
    turns: Turns,
    losses: Mutex<LossTracker>,
    overlaps_changes: bool,
    /// Whether a flush has anything to do. One whose changes overlap knows that itself.
    is_unflushed: AtomicBool,
    /// Whether a read has met something to repair or to record.
    has_met_damage: AtomicBool,
    extent: u64,
    used: AtomicU64,
}

impl Adapter {
    pub fn new(members: &Arc<Members>, engine: Box<dyn OlderEngine>) -> Self {
        let overlaps_changes = engine.share().is_some();
        Self {
            members: members.clone(),
            turns: Turns::default(),
            losses: Mutex::default(),
            overlaps_changes,
            is_unflushed: false.into(),
            has_met_damage: engine.needs_repair().into(),
            extent: engine.extent(),
            used: 0.into(),
            engine: RwLock::new(engine),
        }
    }

    /// Runs something that writes, and names the losses that the engine has found by its end.
    fn change<T>(&self, work: impl FnOnce(&mut dyn OlderEngine) -> IoResult<T>) -> IoResult<T> {
        let work = |engine: &mut dyn OlderEngine| {
            let outcome = work(engine);
            self.losses.lock().name(&self.members, engine.take_losses());
            outcome
        };
        if self.overlaps_changes
            && let Some(mut engine) = self.engine.read().share()
        {
            return work(&mut *engine);
        }
        let mut engine = self.engine.write();
        let _turn = self.turns.exclusive(&self.members);
        let outcome = self
            .members
            .record_failures()
            .and_then(|()| work(&mut **engine));
        // A rebuild or scrub comes straight back, and must not starve clients.
        RwLockWriteGuard::unlock_fair(engine);
        outcome
    }

    /// The same for a client's change of these blocks.
    fn change_blocks(
        &self,
        blocks: Range<VolumeBlock>,
        work: impl FnOnce(&mut dyn OlderEngine) -> IoResult,
    ) -> IoResult {
        self.change(|engine| {
            self.is_unflushed.store(true, Relaxed);
            work(engine).inspect_err(|error| self.note_failure(error))?;
            let mut losses = self.losses.lock();
            // What was found before the change must not be named after it.
            losses.name(&self.members, engine.take_losses());
            losses.answered += 1;
            losses.found_sound(&self.members, blocks);
            Ok(())
        })
    }

    /// Names the block that a request has failed for, unless that is because drives went away.
    fn note_failure(&self, error: &IoError) {
        if let (&IoError::Unrecoverable { offset }, Ok(())) = (error, self.members.check()) {
            let (mut losses, block) = (self.losses.lock(), VolumeBlock(offset / BLOCK_BYTES));
            losses.name(&self.members, Vec::from([block.span(1)]));
            self.has_met_damage.fetch_or(losses.is_unsaved, Relaxed);
        }
    }

    /// Runs something that makes all answered changes durable.
    fn commit(&self, work: impl FnOnce(&mut dyn OlderEngine) -> IoResult) -> IoResult {
        self.change(|engine| {
            let covered = self.losses.lock().answered;
            work(engine)?;
            let mut losses = self.losses.lock();
            losses.name(&self.members, engine.take_losses());
            losses.end_flush(&self.members, covered);
            Ok(())
        })
    }

    /// Writes the superblocks if the lost ranges have changed.
    fn save_losses(&self) -> IoResult {
        if std::mem::take(&mut self.losses.lock().is_unsaved) {
            self.members.publish(true)?;
        }
        Ok(())
    }
}

impl Engine for Adapter {
    fn read(&self, start: VolumeBlock, buffer: &mut [u8]) -> IoResult {
        let (engine, _turn) = (self.engine.read(), self.turns.shared(&self.members));
        let outcome = engine.read(start, buffer);
        if engine.needs_repair() {
            self.has_met_damage.store(true, Relaxed);
        }
        outcome.inspect_err(|error| self.note_failure(error))
    }

    fn survey(&self, Range { end, .. }: Range<VolumeBlock>) -> IoResult<Survey<VolumeBlock>> {
        let holes = Vec::new();
        Ok(Survey { holes, end })
    }

    fn overlaps_changes(&self) -> bool {
        self.overlaps_changes
    }

    fn recover(&mut self) -> IoResult {
        let mut engine = self.engine.write();
        engine.recover()?;
        let replacement = self.members.replacement();
        let copied = replacement
            .as_ref()
            .and_then(|it| self.members.whole(it.slot));
        if let Some((to, old)) = replacement.zip(copied.filter(|it| it.successor().is_none())) {
            // An engine that has just been opened appends to no zone without resetting it.
            engine.flush()?;
            // A fault has dropped one of the two, which the array looks for.
            let _ = (to.drive.manage(ZoneOp::Reset, ZoneTarget::All))
                .and_then(|()| old.begin_copy(to.drive.clone(), engine.used_space(to.slot)));
        }
        Ok(())
    }

    fn write(&self, start: VolumeBlock, payload: &[u8]) -> IoResult {
        let blocks = start.span(self.members.unit.blocks(payload));
        self.change_blocks(blocks, |engine| engine.write(start, payload))
    }

    fn zero(&self, blocks: Range<VolumeBlock>) -> IoResult {
        self.change_blocks(blocks.clone(), |engine| engine.zero(blocks))
    }

    fn flush(&self) -> IoResult {
        self.commit(|engine| {
            if self.overlaps_changes || self.is_unflushed.load(Relaxed) {
                engine.flush()?;
                self.is_unflushed.store(false, Relaxed);
            }
            Ok(())
        })?;
        self.save_losses()
    }

    fn checkpoint(&self) -> IoResult {
        self.change(|engine| engine.checkpoint())
    }

    fn close(&self) -> IoResult {
        self.commit(|engine| engine.checkpoint())
    }

    fn needs_repair(&self) -> bool {
        self.has_met_damage.load(Relaxed)
    }

    fn repair(&self) -> IoResult {
        self.has_met_damage.store(false, Relaxed);
        self.save_losses()?;
        self.change(|engine| engine.repair())
    }

    fn idle(&self) -> IoResult<bool> {
        self.change(|engine| engine.idle())
    }

    fn extent(&self) -> u64 {
        self.extent
    }

    fn work(&self) -> Vec<Range<u64>> {
        self.engine.read().work()
    }

    fn rebuild(&self, slot: Slot, member: &Member) -> IoResult {
        self.change(|engine| {
            let next = engine.rebuild(slot, member.rebuilt.load(Relaxed))?;
            // Whatever records the cursor thus records the losses before it too.
            self.losses.lock().name(&self.members, engine.take_losses());
            member.rebuilt.store(next, Relaxed);
            Ok(())
        })
    }

    fn record_rebuild(&self, record: &dyn Fn() -> IoResult) -> IoResult {
        self.change(|engine| engine.flush().and_then(|()| record()))
    }

    fn scrub(&self, cursor: u64, findings: &mut Findings) -> IoResult<u64> {
        self.change(|engine| {
            self.is_unflushed.store(true, Relaxed);
            engine.scrub(cursor, findings)
        })
    }

    fn read_back(&self, blocks: Range<VolumeBlock>) -> IoResult {
        let (engine, count) = (self.engine.read(), length(&blocks));
        match engine.read(blocks.start, &mut self.members.unit.zeroed(count)) {
            Ok(()) => self.losses.lock().found_sound(&self.members, blocks),
            Err(IoError::Unrecoverable { .. }) if count == 1 => {}
            Err(IoError::Unrecoverable { .. }) => {
                drop(engine);
                let middle = blocks.start + count / 2;
                self.read_back(blocks.start..middle)?;
                self.read_back(middle..blocks.end)?;
            }
            Err(error) => return Err(error),
        }
        Ok(())
    }

    fn lost(&self) -> LostRanges {
        self.members.notes(|notes| notes.lost.clone())
    }

    /// Blocks that the member cannot read are then restored by a scrub.
    fn copy(&self, to: &Replacement) -> IoResult<Option<Copied>> {
        let copied = self.members.get(to.slot).and_then(|old| {
            let successor = old.successor()?;
            Some((successor.copy_some(old).ok()?, successor))
        });
        let successor = match copied {
            Some((None, successor)) => successor,
            Some((copied, _)) => return Ok(copied),
            None => {
                return self
                    .members
                    .record_failures()
                    .map(|()| Some(Copied::default()));
            }
        };
        // Holes also vanish by being moved, and what that loses is still to be named.
        let (cursor, mut findings) = (successor.mended.load(Relaxed), Findings::default());
        if cursor >= self.extent || (cursor == 0 && !successor.has_holes()) {
            return Ok(None);
        } else if cursor == 0 {
            log::warn!(
                "member {} has unreadable blocks: scrubbing to restore them",
                to.slot.0
            );
        }
        let next = self.scrub(cursor, &mut findings)?;
        successor.mended.store(next, Relaxed);
        Ok(Some(Copied {
            blocks: findings.blocks_read,
            fraction: self.scrubbed(next).min(1.0),
        }))
    }

    fn journal_damage(&self) -> u64 {
        self.engine.read().journal_damage()
    }

    fn used(&self) -> u64 {
        if let Some(engine) = self.engine.try_read_recursive_for(REPORT_PATIENCE) {
            self.used.store(engine.used(), Relaxed);
        }
        self.used.load(Relaxed)
    }
}
