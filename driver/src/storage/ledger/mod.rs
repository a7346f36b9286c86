//! Tables that are too large for memory and change atomically: the maps of the log and ring
//! engines and of the write cache.
//!
//! Their pages are mirrored in conventional space, one copy more than the array has parities, and
//! cached. Changes are committed to the journals of that many members, and reach the pages at the
//! next checkpoint. A page on a drive therefore never holds anything uncommitted.
//!
//! A commit first flushes every member, so that data and parity are durable. Recovery gives the
//! newest journal to all its holders, because its last commit may have reached only one.

mod owner;
mod pages;
mod plan;
mod read_ahead;
mod record;
mod upkeep;

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use fixedbitset::FixedBitSet;
use lru::LruCache;
use parking_lot::Mutex;
use rustc_hash::{FxBuildHasher, FxHashMap};

pub(crate) use owner::LedgerOwner;
use pages::{PAGE_BYTES, Page, Pages};
pub(crate) use plan::{LedgerPlan, RECORD_OVERHEAD, Table, get, put};
use read_ahead::ReadAhead;
use record::Record;

use crate::base::error::{IoError, IoResult};
use crate::base::frame;
use crate::base::units::{Slot, cut};
use crate::member::Members;
use crate::storage::journal::{self, Journal};

/// Changed pages that force a checkpoint, and so the most that opening reads: 128 MiB.
pub(crate) const DIRTY_PAGES: usize = 1 << 15;
/// Pages that are kept in memory, changed or not: 256 MiB.
const CACHED_PAGES: usize = 1 << 16;
/// Pages that one record of a snapshot covers.
const SNAPSHOT_PAGES: usize = 2048;

/// Gives a blank page other contents than zeros.
pub(crate) type Prefill = Box<dyn Fn(u64, &mut [u8]) + Send + Sync>;

pub(crate) struct Ledger {
    plan: LedgerPlan,
    pages: Pages,
    prefill: Option<Prefill>,
    zeros: Arc<Page>,
    /// By slot, for the members that hold one.
    journals: Vec<Option<Journal>>,
    /// The journal as it was found, until recovery has given it to all that hold one.
    found: Vec<u8>,
    pending: Vec<u8>,
    /// The pages that are on the drives. The others are blank.
    written: FixedBitSet,
    dirty: FxHashMap<u64, Arc<Page>>,
    clean: Mutex<LruCache<u64, Arc<Page>, FxBuildHasher>>,
    read_ahead: Mutex<ReadAhead>,
    damaged: Mutex<BTreeSet<u64>>,
}

impl Ledger {
    pub fn open(
        members: &Arc<Members>,
        plan: &LedgerPlan,
        prefill: Option<Prefill>,
    ) -> IoResult<Self> {
        let (mut journals, mut newest) = (Vec::new(), None);
        for slot in (0..plan.pages.copies as usize).map(Slot) {
            let loaded = members
                .get(slot)
                .and_then(|member| Journal::load(member, plan.journal).ok());
            journals.push(loaded.map(|(journal, records)| {
                // A member that has just joined holds an empty journal, of generation 0.
                if newest
                    .as_ref()
                    .is_none_or(|(position, _)| journal.position() > *position)
                {
                    newest = Some((journal.position(), records));
                }
                journal
            }));
        }
        members.check()?;
        let mut ledger = Self {
            plan: *plan,
            pages: Pages::new(members, plan.pages),
            prefill,
            zeros: Arc::new([0; PAGE_BYTES]),
            journals,
            found: Vec::new(),
            pending: Vec::new(),
            written: FixedBitSet::with_capacity(plan.pages.blocks as usize),
            dirty: FxHashMap::default(),
            clean: Mutex::new(LruCache::unbounded_with_hasher(FxBuildHasher)),
            read_ahead: Mutex::default(),
            damaged: Mutex::default(),
        };
        let (_, found) = newest.unwrap_or_default();
        let replayed = journal::replay(&found, |record| ledger.apply(&record, false).ok());
        members.check()?;
        replayed.ok_or(IoError::Corrupt("journal"))?;
        ledger.found = found;
        Ok(ledger)
    }

    /// Whether a page holds only zeros, as far as is known without reading it.
    pub fn is_blank(&self, page: u64) -> bool {
        self.prefill.is_none() && !self.written[page as usize] && !self.dirty.contains_key(&page)
    }

    /// Returns a page, and its sectors that could not be read this time.
    fn page(&self, number: u64, read_ahead: bool) -> IoResult<(Arc<Page>, u8)> {
        if let Some(page) = self.dirty.get(&number) {
            return Ok((page.clone(), 0));
        }
        if self.prefill.is_none() && !self.written[number as usize] {
            return Ok((self.zeros.clone(), 0));
        }
        if let Some(page) = self.clean.lock().get(&number) {
            return Ok((page.clone(), 0));
        }
        let wanted = if read_ahead {
            self.read_ahead.lock().missed(number)
        } else {
            1
        };
        let on_drive = |&page: &u64| {
            page < self.pages() && (self.prefill.is_some() || self.written[page as usize])
        };
        let end = number + (number..number + wanted).take_while(on_drive).count() as u64;
        let mut extents: Vec<_> = cut(number..end, self.plan.pages.extent)
            .map(|pages| (pages, Ok(Vec::new())))
            .collect();
        let read = |(pages, loaded): &mut (Range<u64>, _)| {
            *loaded = self
                .pages
                .read_or(pages.clone(), |page| self.prefilled(page));
        };
        self.pages.members.run(&mut extents, read);
        let extents = extents
            .into_iter()
            .map(|(_, loaded)| loaded)
            .collect::<IoResult<Vec<_>>>()?;
        let loaded: Vec<_> = extents.into_iter().flatten().collect();
        // Reading across a changed page saves a seek, but what the drives have of it is old.
        let unchanged = |(number, _): &(u64, _)| !self.dirty.contains_key(number);
        for (number, loaded) in (number..).zip(&loaded).filter(unchanged) {
            if loaded.damaged && loaded.missing == 0 {
                self.damaged.lock().insert(number);
            }
            // What could not be read this time may be the next.
            if loaded.missing == 0 {
                self.keep(number, loaded.page.clone());
            }
        }
        Ok((loaded[0].page.clone(), loaded[0].missing))
    }

    /// What a simulation takes the drives to hold of a page that it never wrote.
    fn prefilled(&self, number: u64) -> Option<Arc<Page>> {
        let prefill = self.prefill.as_ref();
        let prefill = prefill.filter(|_| !self.written[number as usize])?;
        let mut page = [0; PAGE_BYTES];
        prefill(number, &mut page);
        Some(Arc::new(page))
    }

    fn keep(&self, number: u64, page: Arc<Page>) -> Arc<Page> {
        self.clean.lock().put(number, page.clone());
        self.shrink_cache();
        page
    }

    fn shrink_cache(&self) {
        let mut clean = self.clean.lock();
        while clean.len() > 1 && clean.len() + self.dirty.len() > CACHED_PAGES {
            clean.pop_lru();
        }
    }

    /// Shows each of some entries to `visit`, in order. An entry that is damaged in every copy
    /// has all its bits set.
    pub fn scan(
        &self,
        table: Table,
        entries: Range<u64>,
        mut visit: impl FnMut(&[u8]),
    ) -> IoResult {
        table.locate(entries).try_for_each(|(page, bytes)| {
            self.page(page, true)?.0[bytes]
                .chunks(table.width)
                .for_each(&mut visit);
            Ok(())
        })
    }

    /// Sets consecutive entries.
    pub fn set(&mut self, table: Table, first: u64, mut entries: &[u8]) -> IoResult {
        for (page, place) in table.locate(first..first + (entries.len() / table.width) as u64) {
            let (bytes, rest) = entries.split_at(place.len());
            entries = rest;
            self.record(&Record::set(page, place.start, table.width, bytes))?;
        }
        Ok(())
    }

    pub fn zero(&mut self, table: Table, entries: Range<u64>) -> IoResult {
        table
            .locate(entries)
            .try_for_each(|(page, bytes)| self.record(&Record::Zero { page, bytes }))
    }

    /// Makes pages blank, so that changing them needs no read.
    pub fn forget(&mut self, pages: Range<u64>) -> IoResult {
        self.record(&Record::Forget(pages))
    }

    fn record(&mut self, record: &Record<'_>) -> IoResult {
        self.apply(record, true)?;
        frame::encode(&mut self.pending, record);
        Ok(())
    }

    fn apply(&mut self, record: &Record<'_>, live: bool) -> IoResult {
        let (total, corrupt) = (self.plan.pages.blocks, || IoError::Corrupt("journal"));
        match record {
            Record::Set { page, .. }
            | Record::Zero { page, .. }
            | Record::Lost { page, .. }
            | Record::Count { page, .. }
                if *page < total =>
            {
                record
                    .change(self.page_mut(*page, live)?)
                    .ok_or_else(corrupt)?;
            }
            Record::Forget(pages) if pages.end <= total => {
                for page in pages.clone() {
                    self.written.remove(page as usize);
                    self.dirty.remove(&page);
                    self.clean.get_mut().pop(&page);
                }
            }
            Record::Written { first, bits } => {
                for bit in (0..8 * bits.len()).filter(|bit| (bits[bit / 8] >> (bit % 8)) & 1 == 1) {
                    let page = first.checked_add(bit).filter(|&page| (page as u64) < total);
                    self.written.insert(page.ok_or_else(corrupt)?);
                }
            }
            _ => return Err(corrupt()),
        }
        Ok(())
    }

    /// The page as it is to be changed. Outside replay, what it has lost is journalled.
    fn page_mut(&mut self, number: u64, live: bool) -> IoResult<&mut Page> {
        if !self.dirty.contains_key(&number) {
            let (page, missing) = self.page(number, live)?;
            self.adopt(number, page, if live { missing } else { 0 });
        }
        Ok(Arc::make_mut(
            self.dirty
                .entry(number)
                .or_insert_with(|| self.zeros.clone()),
        ))
    }

    fn adopt(&mut self, number: u64, page: Arc<Page>, sectors: u8) {
        if sectors != 0 {
            frame::encode(
                &mut self.pending,
                &Record::Lost {
                    page: number,
                    sectors,
                },
            );
        }
        self.clean.get_mut().pop(&number);
        self.dirty.insert(number, page);
        self.shrink_cache();
    }

    /// Like [`Self::scan`], for a caller that frees whatever the entries do not point to. Entries
    /// that cannot be read are given up for good, or they might come back pointing to other data.
    pub fn survey(
        &mut self,
        table: Table,
        entries: Range<u64>,
        mut visit: impl FnMut(&[u8]),
    ) -> IoResult {
        for (number, bytes) in table.locate(entries) {
            let (page, missing) = self.page(number, true)?;
            page[bytes].chunks(table.width).for_each(&mut visit);
            if missing != 0 {
                self.adopt(number, page, missing);
            }
        }
        Ok(())
    }

    /// Whether a commit is due, with this many bytes of records still to be added to it.
    pub fn is_full(&self, more: u64) -> bool {
        self.pending.len() as u64 + more >= self.plan.commit_bytes
            || self.dirty.len() >= DIRTY_PAGES
    }

    /// Makes every write to the members durable, and then every change to the tables.
    pub fn commit(&mut self) -> IoResult {
        self.append()?;
        let short =
            |journal: &Journal| journal.room() < self.plan.commit_bytes + self.plan.step_bytes;
        let members = &self.pages.members;
        let mut journals = self.journals.iter().enumerate();
        if self.dirty.len() >= DIRTY_PAGES
            || journals
                .any(|(slot, j)| members.get(Slot(slot)).is_some() && j.as_ref().is_some_and(short))
        {
            self.checkpoint()?;
        }
        Ok(())
    }

    fn append(&mut self) -> IoResult {
        self.pages.members.flush()?;
        if !self.pending.is_empty() {
            let jobs = holders(&mut self.journals);
            self.pages.members.change(jobs, |member, journal| {
                journal.append(member, &self.pending)
            })?;
            self.pending.clear();
        }
        Ok(())
    }

    /// Commits, writes the changed pages, and only then empties the journal.
    pub fn checkpoint(&mut self) -> IoResult {
        self.append()?;
        let mut dirty: Vec<_> = self
            .dirty
            .iter()
            .map(|(number, page)| (*number, page.clone()))
            .collect();
        dirty.sort_unstable_by_key(|(number, _)| *number);
        self.pages.write(&dirty, None)?;
        self.pages.members.flush()?;
        self.dirty.clear();
        for (number, page) in dirty {
            self.written.insert(number as usize);
            self.keep(number, page);
        }
        self.restart(&self.snapshot())
    }

    fn snapshot(&self) -> Vec<u8> {
        let mut records = Vec::new();
        let words = self
            .written
            .as_slice()
            .chunks(SNAPSHOT_PAGES / usize::BITS as usize);
        for (index, words) in words
            .enumerate()
            .filter(|(_, words)| words.iter().any(|&w| w != 0))
        {
            let bits = words.iter().flat_map(|word| word.to_le_bytes()).collect();
            frame::encode(
                &mut records,
                &Record::Written {
                    first: index * SNAPSHOT_PAGES,
                    bits,
                },
            );
        }
        records
    }

    fn restart(&mut self, records: &[u8]) -> IoResult {
        let generations = self
            .journals
            .iter()
            .flatten()
            .map(|journal| journal.position().generation);
        let generation = generations.max().unwrap_or(0) + 1;
        let jobs = holders(&mut self.journals);
        self.pages.members.change(jobs, |member, journal| {
            journal.restart(member, generation, records)
        })
    }

    /// Readies the ledger for changes.
    pub fn recover(&mut self) -> IoResult {
        let found = std::mem::take(&mut self.found);
        // The last commit may have reached one journal only. Pages must not get ahead of the others.
        if !self.dirty.is_empty() {
            self.restart(&found)?;
        }
        self.checkpoint()
    }
}

fn holders(journals: &mut [Option<Journal>]) -> impl Iterator<Item = (Slot, &mut Journal)> {
    let journals = journals.iter_mut().enumerate();
    journals.filter_map(|(slot, journal)| Some((Slot(slot), journal.as_mut()?)))
}
