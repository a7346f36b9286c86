//! Getting a store's records and intents into its journal.
//!
//! A commit first *seals* the writer's pending records, at a moment when all the blocks that they
//! point to have been sent. Whoever has the journal next writes all that is sealed and all intents
//! that are wanted, so threads that wait together share one commit, and the writer is free meanwhile.

use std::ops::Range;

use parking_lot::MutexGuard;
use rangemap::RangeSet;

use super::intents::Intents;
use super::state::{Record, State};
use super::{Store, Writer};
use crate::base::frame;
use crate::base::units::Row;
use crate::member::Fault;
use crate::storage::journal::Journal;

/// Records that may wait in memory for a commit.
const PENDING_LIMIT: usize = 1 << 16;

/// What waits for the journal.
#[derive(Debug, Default)]
pub(super) struct Unwritten {
    sealed: Vec<u8>,
    pub intents: Intents,
}

/// The journal has no room for a commit, so a snapshot is needed.
struct Full;

fn encode(out: &mut Vec<u8>, records: impl IntoIterator<Item = Record>) {
    for record in records {
        frame::encode(out, &record);
    }
}

impl Store {
    /// Makes every completed write durable: first the blocks, then the records that point to them.
    pub fn commit(&self) -> Result<(), Fault> {
        let seals = self.writer().seal();
        if let Err(Full) = self.append(self.journal.lock(), true)? {
            return self.writer().checkpoint();
        }
        // What later records have let go is not free yet. A writer that needs room will see to it.
        if let Some(uncommitted) = self.uncommitted.try_lock()
            && uncommitted.pending.is_empty()
            && uncommitted.seals == seals
        {
            self.writer_at(uncommitted).release();
        }
        Ok(())
    }

    /// Writes all that waits for the journal, after flushing the drive if asked or needed.
    fn append(
        &self,
        mut journal: MutexGuard<'_, Journal>,
        flush: bool,
    ) -> Result<Result<(), Full>, Fault> {
        let mut unwritten = self.unwritten.lock();
        let (intents, promise) = unwritten.intents.records(false);
        let sealed = unwritten.sealed.len();
        encode(&mut unwritten.sealed, intents);
        if unwritten.sealed.len() as u64 > journal.room() {
            unwritten.sealed.truncate(sealed);
            return Ok(Err(Full));
        }
        let records = std::mem::take(&mut unwritten.sealed);
        drop(unwritten);
        if flush || sealed > 0 {
            self.member.flush()?;
        }
        if !records.is_empty() {
            journal.append(&self.member, &records)?;
            self.unwritten.lock().intents.committed(promise);
        }
        Ok(Ok(()))
    }

    /// Commits intents, unless another thread's commit makes them `done` first.
    fn commit_intents(&self, done: impl Fn(&Intents) -> bool) -> Result<(), Fault> {
        let done = || done(&self.unwritten.lock().intents);
        if done() {
            return Ok(());
        }
        let journal = self.journal.lock();
        if done() || self.append(journal, false)?.is_ok() {
            return Ok(());
        }
        let mut writer = self.writer();
        if done() { Ok(()) } else { writer.checkpoint() }
    }

    /// Makes sure that the journal lists these rows as in flight.
    pub fn intend(&self, rows: &Range<Row>) -> Result<(), Fault> {
        {
            let intents = &mut self.unwritten.lock().intents;
            if intents.cover(rows) {
                return Ok(());
            }
            intents.want(rows);
        }
        self.commit_intents(|intents| !intents.wants(rows))
    }

    pub fn intends(&self, rows: &Range<Row>) -> bool {
        self.unwritten.lock().intents.cover(rows)
    }

    pub fn intents(&self) -> Vec<Range<Row>> {
        self.unwritten.lock().intents.all().collect()
    }

    pub fn intent_rows(&self) -> u64 {
        self.unwritten.lock().intents.rows()
    }

    /// Gives up the intents outside the rows that `keep` gives. No write can come to rely on an
    /// intent between the call of `keep` and that.
    pub fn retain_intents(&self, keep: impl FnOnce() -> RangeSet<Row>) {
        let intents = &mut self.unwritten.lock().intents;
        if intents.rows() > 0 {
            intents.retain(&keep());
        }
    }

    pub fn has_stale_intents(&self) -> bool {
        self.unwritten.lock().intents.are_stale()
    }

    /// Takes the intents that have been given up out of the journal.
    pub fn clear_stale_intents(&self) -> Result<(), Fault> {
        self.commit_intents(|intents| !intents.are_stale())
    }

    /// Writes the journal anew if any block of it was found with one copy only.
    pub fn restore_journal(&self) -> Result<(), Fault> {
        if self.journal.lock().lacks_copies() {
            self.writer().checkpoint()?;
        }
        Ok(())
    }

    pub fn journal_damage(&self) -> u64 {
        self.journal.lock().damage(&self.member).unwrap_or(0)
    }
}

impl Writer<'_> {
    /// Hands the pending records to the next commit, and returns how often that has been done.
    fn seal(&mut self) -> u64 {
        if !self.uncommitted.pending.is_empty() {
            self.uncommitted.seals += 1;
            let sealed = &mut self.store.unwritten.lock().sealed;
            encode(sealed, self.uncommitted.pending.drain(..));
        }
        self.uncommitted.seals
    }

    /// Commits, and frees all that has been let go.
    pub(super) fn commit(&mut self) -> Result<(), Fault> {
        self.seal();
        if let Err(Full) = self.store.append(self.store.journal.lock(), true)? {
            return self.checkpoint();
        }
        self.release();
        Ok(())
    }

    pub(super) fn commit_if_due(&mut self) -> Result<(), Fault> {
        if self.uncommitted.pending.len() > PENDING_LIMIT {
            self.commit()?;
        }
        Ok(())
    }

    /// Commits by writing a snapshot.
    pub fn checkpoint(&mut self) -> Result<(), Fault> {
        let mut journal = self.store.journal.lock();
        self.member.flush()?;
        let mut unwritten = self.store.unwritten.lock();
        let (intents, promise) = unwritten.intents.records(true);
        unwritten.sealed.clear();
        drop(unwritten);
        self.uncommitted.pending.clear();
        let mut records = Vec::new();
        encode(
            &mut records,
            intents.into_iter().chain(self.state.snapshot()),
        );
        let generation = journal.position().generation + 1;
        journal.restart(self.member, generation, &records)?;
        self.store.unwritten.lock().intents.committed(promise);
        drop(journal);
        self.release();
        Ok(())
    }

    /// Frees what the journal no longer refers to, once no read can still be on its way there.
    fn release(&mut self) {
        if self.state.has_retired() {
            let earlier_reads = self.edit(|state| std::mem::take(&mut state.reads));
            drop(earlier_reads.write());
            self.edit(State::committed);
        }
    }
}
