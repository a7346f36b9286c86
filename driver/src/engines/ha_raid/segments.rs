//! Which segments are open, free or worth cleaning. It does no I/O.

use std::collections::BTreeSet;

use super::map::{Segment, Shape};
use crate::base::units::ZoneIndex;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Use {
    Free,
    Open,
    Closed,
    /// Nothing lives in it, but the ledger on the drives may not know that yet.
    Emptied,
}

#[derive(Debug)]
struct Entry {
    segment: Segment,
    state: Use,
    /// Opened since the engine was, and so written to every member, rebuilt or not.
    fresh: bool,
    changed: bool,
}

#[derive(Debug)]
pub(super) struct Segments {
    shape: Shape,
    entries: Vec<Entry>,
    free: BTreeSet<ZoneIndex>,
    emptied: Vec<ZoneIndex>,
    /// Those whose entry in the ledger is out of date.
    changed: Vec<ZoneIndex>,
    last_opened: ZoneIndex,
    /// Blocks that clients have written, ever.
    pub clock: u64,
}

impl Segments {
    /// Segments that were open are not appended to again: a power cut leaves their zones uneven.
    pub fn new(shape: Shape, segments: &[Segment]) -> Self {
        let entry = |segment: Segment| Entry {
            segment,
            state: if segment.live == 0 {
                Use::Free
            } else {
                Use::Closed
            },
            fresh: false,
            changed: false,
        };
        let indexed = || (0..).map(ZoneIndex).zip(segments);
        let newest = indexed()
            .filter(|(_, s)| s.rows > 0)
            .max_by_key(|(_, segment)| segment.stamp);
        Self {
            shape,
            free: indexed()
                .filter(|(_, segment)| segment.live == 0)
                .map(|(index, _)| index)
                .collect(),
            emptied: Vec::new(),
            changed: Vec::new(),
            last_opened: newest.map_or(ZoneIndex(0), |(index, _)| index),
            clock: newest.map_or(0, |(_, segment)| segment.stamp),
            entries: segments.iter().copied().map(entry).collect(),
        }
    }

    pub fn get(&self, index: ZoneIndex) -> &Segment {
        &self.entries[index.0 as usize].segment
    }

    pub fn is_fresh(&self, index: ZoneIndex) -> bool {
        self.entries[index.0 as usize].fresh
    }

    pub fn is_closed(&self, index: ZoneIndex) -> bool {
        self.entries[index.0 as usize].state == Use::Closed
    }

    pub fn free(&self) -> u64 {
        self.free.len() as u64
    }

    /// Segments that the next commit frees.
    pub fn emptied(&self) -> u64 {
        self.emptied.len() as u64
    }

    pub fn changed(&self) -> u64 {
        self.changed.len() as u64
    }

    pub fn all(&self) -> impl Iterator<Item = Segment> {
        self.entries.iter().map(|entry| entry.segment)
    }

    fn update(&mut self, index: ZoneIndex, change: impl FnOnce(&mut Entry)) {
        let entry = &mut self.entries[index.0 as usize];
        change(entry);
        if !std::mem::replace(&mut entry.changed, true) {
            self.changed.push(index);
        }
        if entry.state == Use::Closed && entry.segment.live == 0 {
            entry.state = Use::Emptied;
            self.emptied.push(index);
        }
    }

    /// Takes the next free segment in circular order, which keeps seeks short.
    pub fn open(&mut self, cleaned: bool) -> Option<ZoneIndex> {
        let index = *self
            .free
            .range(self.last_opened..)
            .next()
            .or(self.free.first())?;
        self.free.remove(&index);
        self.last_opened = index;
        let segment = Segment {
            live: 0,
            rows: 0,
            stamp: self.clock,
            cleaned,
        };
        self.update(index, |entry| {
            (entry.segment, entry.state, entry.fresh) = (segment, Use::Open, true);
        });
        Some(index)
    }

    /// Adds rows to an open segment, and tells whether that filled and closed it.
    pub fn grow(&mut self, index: ZoneIndex, rows: u64, live: u64) -> bool {
        let (full, clock) = (self.get(index).rows + rows == self.shape.rows, self.clock);
        self.update(index, |entry| {
            entry.segment.rows += rows;
            entry.segment.live += live;
            entry.segment.stamp = clock;
            entry.state = if full { Use::Closed } else { Use::Open };
        });
        full
    }

    pub fn release(&mut self, index: ZoneIndex, blocks: u64) {
        self.update(index, |entry| {
            entry.segment.live = entry.segment.live.saturating_sub(blocks);
        });
    }

    pub fn take_changed(&mut self) -> Vec<ZoneIndex> {
        for index in &self.changed {
            self.entries[index.0 as usize].changed = false;
        }
        std::mem::take(&mut self.changed)
    }

    pub fn committed(&mut self) {
        for index in self.emptied.drain(..) {
            self.entries[index.0 as usize].state = Use::Free;
            self.free.insert(index);
        }
    }

    /// The closed segment with the best ratio of benefit to cost: the space that it gives back,
    /// times how long that is likely to stay free, over the reading and writing that it takes.
    /// It gives back at least a row, and has at most `most_live` blocks.
    /// When power cuts have eaten into the reserve, it is simply the emptiest.
    pub fn victim(&self, most_live: u64, urgent: bool) -> Option<ZoneIndex> {
        let size = self.shape.segment_blocks();
        let most_live = most_live.min(size - self.shape.data_columns);
        let score = |segment: &Segment| {
            let age = if urgent {
                1
            } else {
                self.clock.saturating_sub(segment.stamp) + size
            };
            (size - segment.live) as f64 * age as f64 / (size + segment.live) as f64
        };
        let closed = (0..).map(ZoneIndex).zip(&self.entries);
        let closed = closed.filter(|(_, e)| e.state == Use::Closed && e.segment.live <= most_live);
        let scored = closed.map(|(index, entry)| (score(&entry.segment), index));
        scored
            .max_by(|a, b| a.0.total_cmp(&b.0))
            .map(|(_, index)| index)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn segments(live_and_stamp: &[(u64, u64)]) -> Segments {
        let shape = Shape {
            segments: 4,
            rows: 25,
            columns: 5,
            data_columns: 4,
        };
        let segment = |&(live, stamp)| Segment {
            live,
            rows: 25,
            stamp,
            cleaned: false,
        };
        Segments::new(
            shape,
            &live_and_stamp.iter().map(segment).collect::<Vec<_>>(),
        )
    }

    #[test]
    fn an_old_segment_is_cleaned_before_a_young_one_that_is_emptier() {
        let segments = segments(&[(70, 100), (50, 10_000), (98, 0)]);
        assert_eq!(segments.victim(u64::MAX, false), Some(ZoneIndex(0)));
        assert_eq!(segments.victim(u64::MAX, true), Some(ZoneIndex(1)));
        assert_eq!(segments.victim(60, false), Some(ZoneIndex(1)));
    }

    #[test]
    fn an_emptied_segment_is_not_reused_before_a_commit() {
        let mut segments = segments(&[(1, 0)]);
        segments.release(ZoneIndex(0), 1);
        assert_eq!(segments.open(false), None);
        segments.committed();
        assert_eq!(segments.open(false), Some(ZoneIndex(0)));
    }
}
