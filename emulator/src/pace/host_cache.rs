//! The time that a write-back page cache in front of a drive saves. It holds no data.
//!
//! The limits are Linux's defaults. Dirty pages are written in the order of their addresses, and
//! only while no read waits.

use std::collections::{BTreeSet, VecDeque};
use std::ops::Range;

use rustc_hash::FxHashMap;

use super::arm::{Arm, Work};

const PAGE: u64 = 4096;
/// Pages are tracked, and grow old, in groups of this many.
const GROUP: u64 = u64::BITS as u64;
/// With more than this percentage of the cache dirty, write-back begins.
const BACKGROUND_PERCENT: u64 = 10;
/// With more than this, writers wait for it.
const THROTTLE_PERCENT: u64 = 20;
/// As many pages as are dirty are written back this often, in seconds.
const EXPIRY: f64 = 30.0;

/// A bit for each page.
#[derive(Debug, Clone, Copy, Default)]
struct Group {
    present: u64,
    dirty: u64,
    /// Whether it has been used since eviction last came by.
    referenced: bool,
}

#[derive(Debug, Clone, Default)]
pub(super) struct HostCache {
    /// All counts are of pages.
    capacity: u64,
    present: u64,
    dirty: u64,
    groups: FxHashMap<u64, Group>,
    /// Every group, in the order in which eviction comes by.
    ring: VecDeque<u64>,
    dirty_groups: BTreeSet<u64>,
    /// The page at which write-back goes on.
    cursor: u64,
    /// What the last expiry has yet to write, and when the next one is.
    expired: u64,
    next_expiry: f64,
    /// Since when write-back has had work without a break.
    writing_since: Option<f64>,
}

/// The groups that some bytes lie in, each with its bits.
fn masks(bytes: &Range<u64>) -> impl Iterator<Item = (u64, u64)> {
    let pages = bytes.start / PAGE..bytes.end.div_ceil(PAGE);
    (pages.start / GROUP..pages.end.div_ceil(GROUP)).map(move |group| {
        let before = pages.start.saturating_sub(group * GROUP);
        let after = ((group + 1) * GROUP).saturating_sub(pages.end);
        (group, u64::MAX << before & u64::MAX >> after)
    })
}

fn count(bits: u64) -> u64 {
    bits.count_ones().into()
}

impl HostCache {
    pub fn new(bytes: u64) -> Self {
        Self {
            capacity: bytes / PAGE,
            ..Self::default()
        }
    }

    /// Reads from the first page that is missing to the last, and tells when that is done.
    pub fn read(&mut self, arm: &mut Arm, bytes: &Range<u64>, now: f64, rivals: usize) -> f64 {
        self.catch_up(arm, now);
        let (mut first, mut end) = (None, 0);
        for (group, mask) in masks(bytes) {
            let missing = self.admit(group, mask, 0);
            if missing != 0 {
                first.get_or_insert(group * GROUP + u64::from(missing.trailing_zeros()));
                end = (group + 1) * GROUP - u64::from(missing.leading_zeros());
            }
        }
        self.evict();
        first.map_or(now, |first| {
            arm.run(Work::Read(first * PAGE..end * PAGE), now, rivals)
        })
    }

    /// Tells when the writer may go on.
    pub fn write(&mut self, arm: &mut Arm, bytes: &Range<u64>, now: f64) -> f64 {
        self.catch_up(arm, now);
        for (group, mask) in masks(bytes) {
            self.admit(group, mask, mask);
        }
        let done = self.write_down_to(self.capacity * THROTTLE_PERCENT / 100, arm, now);
        self.note_work(now);
        self.evict();
        done
    }

    /// Tells when no page is dirty any more.
    pub fn write_back(&mut self, arm: &mut Arm, now: f64) -> f64 {
        self.catch_up(arm, now);
        let done = self.write_down_to(0, arm, now);
        self.note_work(now);
        done.max(arm.next_change())
    }

    fn write_down_to(&mut self, dirty: u64, arm: &mut Arm, now: f64) -> f64 {
        let (since, mut done) = (self.writing_since.unwrap_or(now), now);
        while self.dirty > dirty {
            done = done.max(self.write_next(arm, since));
        }
        done
    }

    /// Takes pages in, and returns those that were missing.
    fn admit(&mut self, number: u64, present: u64, dirty: u64) -> u64 {
        let group = self.groups.entry(number).or_insert_with(|| {
            self.ring.push_back(number);
            Group::default()
        });
        let missing = present & !group.present;
        self.present += count(missing);
        self.dirty += count(dirty & !group.dirty);
        if group.dirty == 0 && dirty != 0 {
            self.dirty_groups.insert(number);
        }
        group.referenced |= missing != present;
        group.present |= present;
        group.dirty |= dirty;
        missing
    }

    /// Drops clean pages, and gives those that were used again a second chance.
    fn evict(&mut self) {
        while self.present > self.capacity
            && let Some(number) = self.ring.pop_front()
            && let Some(group) = self.groups.get_mut(&number)
        {
            if !std::mem::take(&mut group.referenced) {
                self.present -= count(group.present & !group.dirty);
                group.present = group.dirty;
            }
            if group.present == 0 {
                self.groups.remove(&number);
            } else {
                self.ring.push_back(number);
            }
        }
    }

    fn note_work(&mut self, now: f64) {
        let has_work = self.expired > 0 || self.dirty > self.capacity * BACKGROUND_PERCENT / 100;
        self.writing_since = has_work.then(|| self.writing_since.unwrap_or(now));
    }

    /// Does the write-back for which the drive has had time.
    fn catch_up(&mut self, arm: &mut Arm, now: f64) {
        while let Some(since) = self.writing_since
            && since.max(arm.next_change()) < now
        {
            self.write_next(arm, since);
            self.note_work(now);
        }
        if now >= self.next_expiry {
            (self.expired, self.next_expiry) = (self.dirty, now + EXPIRY);
            self.note_work(now);
        }
    }

    /// The first dirty page from `page` on.
    fn next_dirty(&self, page: u64) -> Option<u64> {
        self.dirty_groups.range(page / GROUP..).find_map(|number| {
            let bits = self.groups[number].dirty & u64::MAX << page.saturating_sub(number * GROUP);
            (bits != 0).then(|| number * GROUP + u64::from(bits.trailing_zeros()))
        })
    }

    /// Writes the next dirty pages that adjoin in one group, and tells when that is done.
    fn write_next(&mut self, arm: &mut Arm, queued: f64) -> f64 {
        let first = self.next_dirty(self.cursor).or_else(|| self.next_dirty(0));
        let first = first.expect("write-back runs only while pages are dirty");
        let (number, place) = (first / GROUP, first % GROUP);
        let group = self.groups.entry(number).or_default();
        let pages = u64::from((group.dirty >> place).trailing_ones());
        group.dirty &= !(u64::MAX >> (GROUP - pages) << place);
        if group.dirty == 0 {
            self.dirty_groups.remove(&number);
        }
        self.dirty -= pages;
        self.expired = self.expired.saturating_sub(pages);
        self.cursor = first + pages;
        let (bytes, cached) = (first * PAGE..self.cursor * PAGE, false);
        arm.run(Work::Write { bytes, cached }, queued, 0)
    }
}
