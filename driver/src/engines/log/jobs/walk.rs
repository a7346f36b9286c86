//! A walk through a list of segments, a step at a time, as scrubs and rebuilds take it.

use std::collections::BTreeMap;
use std::ops::Range;

use rangemap::RangeSet;

use crate::base::units::{Address, Row, VolumeBlock};
use crate::engines::log::map::Placement;
use crate::engines::log::read::{Found, Scanner};
use crate::engines::log::segment::{Kind, Segment, SegmentId};
use crate::engines::log::segments::Entry;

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
        let striped = entries.filter(|entry| entry.segment.kind != Kind::Map && entry.rows > 0);
        let mut segments: Vec<_> = striped.map(|it| (it.segment.id, it.rows)).collect();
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

/// By segment and column: rows of headers that no longer say what lies under them. Only the map can
/// tell which blocks that costs.
#[derive(Default)]
pub struct Unvouched(BTreeMap<(SegmentId, usize), RangeSet<Row>>);

impl Unvouched {
    pub fn note(&mut self, segment: &Segment, found: &Found) {
        for column in found.columns_without_part(segment) {
            let rows = self.0.entry((segment.id, column)).or_default();
            rows.insert(found.row().span(1));
        }
    }

    pub fn first_segment(&self) -> Option<SegmentId> {
        self.0.keys().next().map(|(id, _)| *id)
    }

    /// Those of an extent's blocks that lie under such headers.
    pub fn among(
        &self,
        blocks: Range<VolumeBlock>,
        placement: Placement,
    ) -> impl Iterator<Item = Range<VolumeBlock>> {
        let id = placement.segment;
        let has_any = self.0.range((id, 0)..=(id, usize::MAX)).next().is_some();
        let chunks = placement.chunks(blocks).take_while(move |_| has_any);
        chunks.filter_map(move |chunk| {
            let rows = self.0.get(&(id, chunk.column))?;
            rows.contains(&chunk.stripe).then_some(chunk.blocks)
        })
    }
}
