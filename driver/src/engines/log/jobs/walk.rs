//! A walk through a list of segments, a step at a time, as scrubs, rebuilds and copies take it.

use crate::base::units::Row;
use crate::engines::log::segment::{Kind, SegmentId};
use crate::engines::log::segments::Entry;
use crate::engines::log::store::Scanner;

#[derive(Default)]
pub struct Walk {
    /// The segments that are still to be read, the next one last, with their rows.
    segments: Vec<(SegmentId, u64)>,
    pub scanner: Scanner,
    /// Rows in the segments that are finished, and in all.
    rows_done: u64,
    rows_in_all: u64,
}

impl Walk {
    /// Takes those of the segments that hold stripes.
    pub fn new<'a>(entries: impl Iterator<Item = &'a Entry>) -> Self {
        let striped = entries.filter(|entry| entry.segment.kind != Kind::Map);
        Self::of(striped.map(|it| (it.segment.id, it.rows)))
    }

    /// Goes through so many rows of each segment.
    pub fn of(segments: impl Iterator<Item = (SegmentId, u64)>) -> Self {
        let mut segments: Vec<_> = segments.filter(|(_, rows)| *rows > 0).collect();
        segments.reverse();
        let mut walk = Self {
            rows_in_all: segments.iter().map(|(_, rows)| rows).sum(),
            segments,
            ..Self::default()
        };
        walk.enter();
        walk
    }

    fn enter(&mut self) {
        let rows = self.current().map_or(0, |(_, rows)| rows);
        self.scanner.restart(Row(0)..Row(rows));
    }

    /// The segment that the scanner is in, and its rows. `None` at the end.
    pub fn current(&self) -> Option<(SegmentId, u64)> {
        self.segments.last().copied()
    }

    /// Goes on to the next segment.
    pub fn leave(&mut self) {
        self.rows_done += self.segments.pop().map_or(0, |(_, rows)| rows);
        self.enter();
    }

    /// The share of all rows that has been passed, of `whole`.
    pub fn done(&self, whole: u64) -> u64 {
        let rows = u128::from(self.rows_done + self.scanner.position().0);
        (rows * u128::from(whole) / u128::from(self.rows_in_all.max(1))) as u64
    }
}
