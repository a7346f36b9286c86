//! Where the blocks of the striped and ring engines go: pure address arithmetic.
//!
//! Rows are grouped into *stripes* of `track` rows, within which parity stays on one member and
//! each member's addresses are consecutive. In a stripe the volume runs through one *group* of data
//! members after another, a `chunk` at a time. RAID 0, RAID 5 and FT-mapping have one group and
//! chunks of one block.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::base::error::{IoError, IoResult};
use crate::base::units::{MemberBlock, Row, Slot, Unit, VolumeBlock, each, length};
use crate::storage::sheet::{Column, Sheet};

/// About this many rows are worked on at a time, and tracked as in flight together.
const WINDOW_ROWS: u64 = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Parity {
    None,
    /// Always on the last member.
    Fixed,
    /// On the last member in the first stripe, and one member earlier in each that follows.
    Rotating,
    /// Rotating, and moved to the first track of each band of as many tracks as members.
    FreeTrack,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Layout {
    pub members: u64,
    pub parity: Parity,
    pub track: u64,
    pub chunk: u64,
    pub group: u64,
}

/// The part of a request that lies in one window of one group.
#[derive(Clone, Debug)]
pub(crate) struct Piece {
    layout: Layout,
    pub window: Range<Row>,
    /// The group's data columns.
    columns: Range<u64>,
    /// The volume block in the window's first row and the group's first column.
    origin: VolumeBlock,
    pub blocks: Range<VolumeBlock>,
}

/// The rows of a piece on one member.
#[derive(Clone, Debug)]
pub(crate) struct Span {
    pub slot: Slot,
    pub rows: Range<Row>,
    column: u64,
}

impl Layout {
    pub fn is_valid(&self) -> bool {
        (1..=1024).contains(&self.chunk)
            && (1..1 << 40).contains(&self.track)
            && self.track.is_multiple_of(self.chunk)
            && (1..=self.data_members()).contains(&self.group)
    }

    pub fn data_members(&self) -> u64 {
        self.members - u64::from(self.parity != Parity::None)
    }

    pub fn parity_slot(&self, row: Row) -> Option<Slot> {
        let back = match self.parity {
            Parity::None => return None,
            Parity::Fixed => 0,
            Parity::Rotating | Parity::FreeTrack => row.0 / self.track % self.members,
        };
        Some(Slot((self.members - 1 - back) as usize))
    }

    /// Where a member keeps its block of a row.
    pub fn address(&self, slot: Slot, row: Row) -> MemberBlock {
        if self.parity != Parity::FreeTrack {
            return MemberBlock(row.0);
        }
        let stripe = row.0 / self.track % self.members;
        MemberBlock(match stripe.cmp(&self.parity_stripe(slot)) {
            std::cmp::Ordering::Less => row.0 + self.track,
            std::cmp::Ordering::Equal => row.0 - stripe * self.track,
            std::cmp::Ordering::Greater => row.0,
        })
    }

    /// The inverse of [`Self::address`].
    pub fn row(&self, slot: Slot, address: MemberBlock) -> Row {
        Row(match (self.parity, address.0 / self.track % self.members) {
            (Parity::FreeTrack, 0) => address.0 + self.parity_stripe(slot) * self.track,
            (Parity::FreeTrack, track) if track <= self.parity_stripe(slot) => {
                address.0 - self.track
            }
            _ => address.0,
        })
    }

    /// The stripe of each band in which a member holds the parity.
    fn parity_stripe(&self, slot: Slot) -> u64 {
        self.members - 1 - slot.0 as u64
    }

    /// The window that a row lies in. No window crosses a stripe.
    pub fn window(&self, row: Row) -> Range<Row> {
        let height = self.chunk * (WINDOW_ROWS / self.chunk).max(1);
        let within = row.0 % self.track;
        let start = row.0 - within % height;
        Row(start)..Row((start + height).min(row.0 - within + self.track))
    }

    /// Cuts rows at the edges of windows.
    pub fn windows(self, rows: Range<Row>) -> impl Iterator<Item = Range<Row>> {
        let from = move |start: Row| {
            (start < rows.end).then(|| start..self.window(start).end.min(rows.end))
        };
        std::iter::successors(from(rows.start), move |window| from(window.end))
    }

    /// The volume block that a member holds in a row, unless it holds the parity.
    pub fn block(&self, slot: Slot, row: Row) -> Option<VolumeBlock> {
        let column = match self.parity_slot(row) {
            Some(parity) if parity == slot => return None,
            Some(parity) if parity < slot => slot.0 as u64 - 1,
            _ => slot.0 as u64,
        };
        let columns = self.group_of(column);
        let within = row.0 % self.track;
        let before = (row.0 - within) * self.data_members() + columns.start * self.track;
        let width = columns.end - columns.start;
        Some(VolumeBlock(
            before + self.offset(width, column - columns.start, within),
        ))
    }

    fn group_of(&self, column: u64) -> Range<u64> {
        let first = column - column % self.group;
        first..(first + self.group).min(self.data_members())
    }

    /// How many blocks into a group a given row of one of its columns comes.
    fn offset(&self, width: u64, column: u64, row: u64) -> u64 {
        (row / self.chunk * width + column) * self.chunk + row % self.chunk
    }

    /// Cuts a request into pieces.
    pub fn pieces(self, blocks: Range<VolumeBlock>) -> impl Iterator<Item = Piece> {
        let from =
            move |start: VolumeBlock| (start < blocks.end).then(|| self.piece(start..blocks.end));
        std::iter::successors(from(blocks.start), move |piece| from(piece.blocks.end))
    }

    /// The first piece of a request.
    pub fn piece(self, blocks: Range<VolumeBlock>) -> Piece {
        let stripe_blocks = self.track * self.data_members();
        let (stripe, within) = (
            blocks.start.0 / stripe_blocks,
            blocks.start.0 % stripe_blocks,
        );
        let columns = self.group_of(within / self.track);
        let width = columns.end - columns.start;
        let within = within - columns.start * self.track;
        let line = within / (self.chunk * width) * self.chunk;
        let window = self.window(Row(stripe * self.track + line));
        let origin = VolumeBlock(blocks.start.0 - within + (window.start.0 % self.track) * width);
        let end = origin + (window.end - window.start) * width;
        Piece {
            layout: self,
            window,
            columns,
            origin,
            blocks: blocks.start..blocks.end.min(end),
        }
    }
}

impl Piece {
    pub fn width(&self) -> u64 {
        self.columns.end - self.columns.start
    }

    /// The start of the line that the piece starts in: a line is one chunk on each of its members.
    pub fn line_start(&self) -> VolumeBlock {
        let line = self.layout.chunk * self.width();
        self.origin + (self.blocks.start - self.origin) / line * line
    }

    /// The member that holds one of the group's columns.
    pub fn slot(&self, column: u64) -> Slot {
        let slot = Slot((self.columns.start + column) as usize);
        match self.layout.parity_slot(self.window.start) {
            Some(parity) if parity <= slot => Slot(slot.0 + 1),
            _ => slot,
        }
    }

    /// The rows that the piece has on each member, by rising slot.
    pub fn spans(&self) -> impl Iterator<Item = Span> {
        let chunk = self.layout.chunk;
        let line = chunk * self.width();
        let ends = [self.blocks.start, self.blocks.end].map(|block| block - self.origin);
        let ends = ends.map(|offset| (offset / line * chunk, offset % line));
        (0..self.width()).filter_map(move |column| {
            let [start, end] = ends.map(|(lines, rest)| {
                self.window.start + lines + rest.saturating_sub(column * chunk).min(chunk)
            });
            (start < end).then(|| Span {
                slot: self.slot(column),
                rows: start..end,
                column,
            })
        })
    }

    /// The volume block in one row of a span.
    pub fn block(&self, span: &Span, row: Row) -> VolumeBlock {
        self.origin
            + self
                .layout
                .offset(self.width(), span.column, row - self.window.start)
    }

    /// Where each row of a span lies in a buffer that holds the piece.
    fn places(&self, unit: Unit, span: &Span) -> impl Iterator<Item = Range<usize>> {
        each(span.rows.clone())
            .map(move |row| unit.at(self.block(span, row) - self.blocks.start, 1))
    }

    /// Picks a span's blocks out of the piece's payload.
    pub fn gather(&self, unit: Unit, span: &Span, payload: &[u8]) -> Vec<u8> {
        let mut column = Vec::with_capacity(unit.bytes(length(&span.rows)));
        self.places(unit, span)
            .for_each(|place| column.extend_from_slice(&payload[place]));
        column
    }

    /// Fills the piece's buffer from what was read for each of its spans.
    pub fn scatter_columns(&self, unit: Unit, columns: &[Column], buffer: &mut [u8]) {
        for (span, column) in self.spans().zip(columns) {
            self.scatter(unit, &span, &column.data, buffer);
        }
    }

    fn scatter(&self, unit: Unit, span: &Span, column: &[u8], buffer: &mut [u8]) {
        for (place, block) in self.places(unit, span).zip(column.chunks(unit.size())) {
            buffer[place].copy_from_slice(block);
        }
    }

    /// Fills the piece's buffer from whole rows, unless a block of it is unknown.
    pub fn scatter_sheet(&self, unit: Unit, sheet: &Sheet, buffer: &mut [u8]) -> IoResult {
        for span in self.spans() {
            if let Some(row) =
                each(span.rows.clone()).find(|&row| sheet.unknown(row).has(span.slot))
            {
                return Err(IoError::unrecoverable(self.block(&span, row)));
            }
            self.scatter(unit, &span, sheet.column(span.slot, &span.rows), buffer);
        }
        Ok(())
    }
}

/// The rows from the first to the last that some spans have.
pub(crate) fn hull(spans: &[Span]) -> Range<Row> {
    let start = spans
        .iter()
        .map(|span| span.rows.start)
        .min()
        .unwrap_or_default();
    start
        ..spans
            .iter()
            .map(|span| span.rows.end)
            .max()
            .unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn layout(members: u64, parity: Parity, track: u64, chunk: u64, group: u64) -> Layout {
        Layout {
            members,
            parity,
            track,
            chunk,
            group,
        }
    }

    /// What each member holds, a line for each address.
    fn picture(layout: Layout, rows: u64) -> Vec<String> {
        let cell = |slot, address| {
            let row = layout.row(Slot(slot), MemberBlock(address));
            let block = layout.block(Slot(slot), row);
            block.map_or(format!("P{}", row.0), |block| block.0.to_string())
        };
        let line = |address| (0..layout.members as usize).map(move |slot| cell(slot, address));
        (0..rows)
            .map(|address| line(address).collect::<Vec<_>>().join(" "))
            .collect()
    }

    #[test]
    fn ft_mapping_is_figure_4_of_the_ft_raid_paper() {
        assert_eq!(
            picture(layout(5, Parity::FreeTrack, 1, 1, 4), 5),
            [
                "P4 P3 P2 P1 P0",
                "0 1 2 3 7",
                "4 5 6 10 11",
                "8 9 13 14 15",
                "12 16 17 18 19"
            ]
        );
    }

    #[test]
    fn raid5_keeps_parity_in_its_stripe() {
        assert_eq!(
            picture(layout(3, Parity::Rotating, 1, 1, 2), 3),
            ["0 1 P0", "2 P1 3", "P2 4 5"]
        );
    }

    #[test]
    fn s_raid_fills_one_group_before_the_next() {
        assert_eq!(
            picture(layout(5, Parity::Fixed, 3, 1, 2), 3),
            ["0 1 6 7 P0", "2 3 8 9 P1", "4 5 10 11 P2"]
        );
        assert_eq!(
            picture(layout(5, Parity::Rotating, 2, 1, 2), 4),
            ["0 1 4 5 P0", "2 3 6 7 P1", "8 9 12 P2 13", "10 11 14 P3 15"]
        );
    }

    #[test]
    fn pieces_cover_a_request_exactly_once() {
        let mut rng = fastrand::Rng::with_seed(4);
        for _ in 0..300 {
            let parities = [
                Parity::None,
                Parity::Fixed,
                Parity::Rotating,
                Parity::FreeTrack,
            ];
            let (members, chunk) = (rng.u64(3..9), rng.u64(1..20));
            let (parity, track) = (rng.choice(parities).unwrap(), chunk * rng.u64(1..60));
            let layout = layout(members, parity, track, chunk, rng.u64(1..members));
            let start = VolumeBlock(rng.u64(..100_000));
            let request = start..start + rng.u64(1..3000);
            let mut seen = Vec::new();
            for piece in layout.pieces(request.clone()) {
                for span in piece.spans() {
                    for row in each(span.rows.clone()) {
                        assert!(piece.window.contains(&row));
                        assert_eq!(layout.row(span.slot, layout.address(span.slot, row)), row);
                        assert_eq!(layout.block(span.slot, row), Some(piece.block(&span, row)));
                        seen.push(piece.block(&span, row));
                    }
                }
            }
            seen.sort();
            assert_eq!(seen, each(request).collect::<Vec<_>>(), "{layout:?}");
        }
    }
}
