//! Where a ledger lies, and how tables are laid out in its pages.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::pages::PAGE_BYTES;
use crate::base::units::DriveBlock;
use crate::member::{Fault, Member, Outline};
use crate::storage::journal::{Journal, JournalArea, PAYLOAD};
use crate::storage::mirror::Mirror;
use crate::storage::request::{Planned, Request};

/// The most bytes that a record takes beyond the entries in it.
pub(crate) const RECORD_OVERHEAD: u64 = 10;
/// Bytes of commits between checkpoints, where conventional space allows.
const TAIL_BYTES: u64 = 32 << 20;
const LEAST_TAIL_BYTES: u64 = 8 * PAYLOAD as u64;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct LedgerPlan {
    pub(super) pages: Mirror,
    pub(super) journal: JournalArea,
    /// Records of this many bytes call for a commit.
    pub(super) commit_bytes: u64,
    /// The most that the engine records between two chances to commit.
    pub(super) step_bytes: u64,
}

impl LedgerPlan {
    /// Takes conventional space from the start of the request's, and no more than up to `limit`
    /// unless it must.
    pub fn new(
        request: &Request<'_>,
        pages: u64,
        step_bytes: u64,
        limit: DriveBlock,
    ) -> Planned<Self> {
        let pages = Mirror::new(request.start, pages, request.parity + 1, request.members);
        // A snapshot is one bit for each page, in records of a few hundred bytes.
        let fixed = pages.blocks / 7 + 2 * PAYLOAD as u64 + step_bytes;
        let room = JournalArea::bytes_in(limit.0.saturating_sub(pages.end().0));
        let wanted = TAIL_BYTES.min(8 * pages.blocks * PAGE_BYTES as u64);
        let tail = wanted.min(room.saturating_sub(fixed)).max(LEAST_TAIL_BYTES);
        let plan = Self {
            pages,
            journal: JournalArea::holding(pages.end(), fixed + tail),
            commit_bytes: tail / 8,
            step_bytes,
        };
        request.check_conventional(plan.end())?;
        Ok(plan)
    }

    pub fn end(&self) -> DriveBlock {
        self.journal.end()
    }

    pub fn is_valid(&self, plan: &Outline, pages: u64) -> bool {
        self.pages.is_valid(plan.members)
            && self.pages.blocks == pages
            && self.pages.copies == plan.parity as u64 + 1
            && self.journal.is_valid()
            && self.pages.end().max(self.end()).0 <= plan.footprint.conventional
            && self.commit_bytes.saturating_add(self.step_bytes) <= self.journal.bytes()
    }

    pub fn format(&self, member: &Member) -> Result<(), Fault> {
        Journal::format(member, self.journal, &[])
    }
}

/// An array of fixed-size entries in consecutive pages. No entry crosses a page.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Table {
    first_page: u64,
    pub width: usize,
    entries: u64,
    per_page: u64,
}

impl Table {
    pub fn new(first_page: u64, width: usize, entries: u64) -> Self {
        Self {
            first_page,
            width,
            entries,
            per_page: (PAGE_BYTES / width) as u64,
        }
    }

    pub fn per_page(&self) -> u64 {
        self.per_page
    }

    pub fn pages(&self) -> Range<u64> {
        self.first_page..self.first_page + self.entries.div_ceil(self.per_page)
    }

    pub fn page_of(&self, entry: u64) -> u64 {
        self.first_page + entry / self.per_page
    }

    /// The entries in one of its pages.
    pub fn entries_of(&self, page: u64) -> Range<u64> {
        let first = (page - self.first_page) * self.per_page;
        first..(first + self.per_page).min(self.entries)
    }

    /// The pages that hold some entries, and the bytes of each that do.
    pub(super) fn locate(self, entries: Range<u64>) -> impl Iterator<Item = (u64, Range<usize>)> {
        crate::base::units::cut(entries, self.per_page).map(move |part| {
            let start = (part.start % self.per_page) as usize * self.width;
            (
                self.page_of(part.start),
                start..start + (part.end - part.start) as usize * self.width,
            )
        })
    }

    /// Sets every entry of a page, if it is one of this table's.
    pub fn fill(&self, page: u64, bytes: &mut [u8], mut entry: impl FnMut(u64, &mut [u8])) {
        if self.pages().contains(&page) {
            self.entries_of(page)
                .zip(bytes.chunks_mut(self.width))
                .for_each(|(i, to)| entry(i, to));
        }
    }
}

/// Reads a little-endian number of up to eight bytes.
pub(crate) fn get(bytes: &[u8]) -> u64 {
    bytes
        .iter()
        .rev()
        .fold(0, |number, &byte| number << 8 | u64::from(byte))
}

/// Writes a little-endian number of up to eight bytes.
pub(crate) fn put(bytes: &mut [u8], number: u64) {
    bytes.copy_from_slice(&number.to_le_bytes()[..bytes.len()]);
}
