//! The log's three tables: segments, volume block to place, and place to volume block.

use std::ops::Range;

use crate::base::units::{Row, Slot, Unit, VolumeBlock, ZoneIndex, checksum};
use crate::member::Outline;
use crate::storage::ledger::{Prefill, RECORD_OVERHEAD, Table, get, put};

const ADDRESS_BYTES: usize = 5;
const FORWARD_BYTES: usize = ADDRESS_BYTES + size_of::<u32>();
const REVERSE_BYTES: usize = ADDRESS_BYTES;
const SEGMENT_BYTES: usize = 16;
const LOST: u64 = (1 << (8 * ADDRESS_BYTES)) - 1;

/// The most that placing one block, or changing one segment, adds to a commit.
pub(super) const BLOCK_RECORD_BYTES: u64 =
    (FORWARD_BYTES + REVERSE_BYTES) as u64 + 2 * RECORD_OVERHEAD;
pub(super) const SEGMENT_RECORD_BYTES: u64 = SEGMENT_BYTES as u64 + 2 * RECORD_OVERHEAD;

#[derive(Clone, Copy, Debug)]
pub(super) struct Tables {
    pub segments: Table,
    pub forward: Table,
    /// Each segment's entries begin a page. An entry is a hint: the forward table has the last word.
    pub reverse: Table,
    stride: u64,
}

impl Tables {
    pub fn new(capacity: u64, segments: u64, places_in_segment: u64) -> Self {
        let per_page = Table::new(0, REVERSE_BYTES, 0).per_page();
        let stride = places_in_segment.next_multiple_of(per_page);
        let first = Table::new(0, SEGMENT_BYTES, segments);
        let forward = Table::new(first.pages().end, FORWARD_BYTES, capacity);
        let reverse = Table::new(forward.pages().end, REVERSE_BYTES, segments * stride);
        Self {
            segments: first,
            forward,
            reverse,
            stride,
        }
    }

    pub fn of(plan: &Outline) -> Self {
        let footprint = &plan.footprint;
        Self::new(
            plan.capacity,
            footprint.zones,
            footprint.zone_blocks * plan.members as u64,
        )
    }

    pub fn pages(&self) -> u64 {
        self.reverse.pages().end
    }

    pub fn reverse_pages(&self, segment: ZoneIndex) -> Range<u64> {
        let page = |segment: u64| self.reverse.page_of(segment * self.stride);
        page(segment.0)..page(segment.0 + 1)
    }

    pub fn reverse_index(&self, shape: Shape, place: Place) -> u64 {
        place.segment.0 * self.stride + place.column.0 as u64 * shape.rows + place.row.0
    }
}

/// A segment is the same zone on every member. Its columns are in the order of the parity code,
/// turned by one member for each segment.
#[derive(Clone, Copy, Debug)]
pub(super) struct Shape {
    pub segments: u64,
    pub rows: u64,
    pub columns: usize,
    pub data_columns: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Place {
    pub segment: ZoneIndex,
    pub column: Slot,
    pub row: Row,
}

impl Place {
    pub fn down(self, rows: u64) -> Self {
        Self {
            row: self.row + rows,
            ..self
        }
    }
}

/// Where a volume block is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Mapping {
    Zero,
    At {
        place: Place,
        checksum: u32,
    },
    /// It was damaged beyond repair, or its entry was.
    Lost,
}

impl Shape {
    pub fn of(plan: &Outline) -> Self {
        Self {
            segments: plan.footprint.zones,
            rows: plan.footprint.zone_blocks,
            columns: plan.members,
            data_columns: plan.data_members(),
        }
    }

    pub fn segment_blocks(self) -> u64 {
        self.rows * self.data_columns
    }

    pub fn slot(self, segment: ZoneIndex, column: Slot) -> Slot {
        Slot((column.0 + segment.0 as usize) % self.columns)
    }

    pub fn column(self, segment: ZoneIndex, slot: Slot) -> Slot {
        Slot((slot.0 + self.columns - segment.0 as usize % self.columns) % self.columns)
    }

    pub fn decode(self, entry: &[u8]) -> Mapping {
        let Some(address) = get(&entry[..ADDRESS_BYTES]).checked_sub(1) else {
            return Mapping::Zero;
        };
        let (column, row) = (address / self.rows, Row(address % self.rows));
        let (segment, column) = (column / self.columns as u64, column % self.columns as u64);
        if segment >= self.segments {
            return Mapping::Lost;
        }
        let place = Place {
            segment: ZoneIndex(segment),
            column: Slot(column as usize),
            row,
        };
        Mapping::At {
            place,
            checksum: get(&entry[ADDRESS_BYTES..FORWARD_BYTES]) as u32,
        }
    }

    pub fn encode(self, mapping: Mapping) -> [u8; FORWARD_BYTES] {
        let (address, checksum) = match mapping {
            Mapping::Zero => (0, 0),
            Mapping::Lost => (LOST, u32::MAX),
            Mapping::At { place, checksum } => {
                let column = place.segment.0 * self.columns as u64 + place.column.0 as u64;
                (column * self.rows + place.row.0 + 1, checksum)
            }
        };
        let mut entry = [0; FORWARD_BYTES];
        put(&mut entry[..ADDRESS_BYTES], address);
        put(&mut entry[ADDRESS_BYTES..], checksum.into());
        entry
    }
}

pub(super) fn encode_owner(block: Option<VolumeBlock>) -> [u8; REVERSE_BYTES] {
    let mut entry = [0; REVERSE_BYTES];
    put(&mut entry, block.map_or(0, |block| block.0 + 1));
    entry
}

pub(super) fn decode_owner(entry: &[u8]) -> Option<VolumeBlock> {
    get(entry).checked_sub(1).map(VolumeBlock)
}

/// An entry of the segment table.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Segment {
    /// Blocks that the forward table points to.
    pub live: u64,
    /// Rows that are written on every member.
    pub rows: u64,
    /// How many blocks clients had written when it was last appended to.
    pub stamp: u64,
    /// Whether cleaning filled it.
    pub cleaned: bool,
}

impl Segment {
    const FIELDS: [Range<usize>; 4] = [0..4, 4..8, 8..15, 15..16];

    pub fn encode(self) -> [u8; SEGMENT_BYTES] {
        let mut entry = [0; SEGMENT_BYTES];
        let values = [self.live, self.rows, self.stamp, self.cleaned.into()];
        Self::FIELDS
            .into_iter()
            .zip(values)
            .for_each(|(field, value)| put(&mut entry[field], value));
        entry
    }

    pub fn decode(shape: Shape, entry: &[u8]) -> Option<Self> {
        let [live, rows, stamp, cleaned] = Self::FIELDS.map(|field| get(&entry[field]));
        let segment = Self {
            live,
            rows,
            stamp,
            cleaned: cleaned == 1,
        };
        (rows <= shape.rows && live <= rows * shape.data_columns && cleaned <= 1).then_some(segment)
    }
}

/// The tables after the whole volume has been written with zeros, in stripes of `height` rows.
pub(super) fn prefill(plan: &Outline, height: u64, unit: Unit) -> Prefill {
    let (tables, shape, capacity) = (Tables::of(plan), Shape::of(plan), plan.capacity);
    let (per_segment, width) = (shape.segment_blocks(), shape.data_columns);
    let checksum = checksum(&unit.zeroed(1));
    let stripe_of = move |row: u64| {
        (
            row - row % height,
            height.min(shape.rows - (row - row % height)),
        )
    };
    Box::new(move |page, bytes| {
        tables.segments.fill(page, bytes, |index, entry| {
            let live = capacity
                .saturating_sub(index * per_segment)
                .min(per_segment);
            let rows = live
                .div_ceil(width)
                .next_multiple_of(height)
                .min(shape.rows);
            let stamp = capacity.min((index + 1) * per_segment);
            entry.copy_from_slice(
                &Segment {
                    live,
                    rows,
                    stamp,
                    cleaned: false,
                }
                .encode(),
            );
        });
        tables.forward.fill(page, bytes, |block, entry| {
            let (first, rows) = stripe_of(block % per_segment / width);
            let within = block % per_segment - first * width;
            let (column, row) = (Slot((within / rows) as usize), Row(first + within % rows));
            let place = Place {
                segment: ZoneIndex(block / per_segment),
                column,
                row,
            };
            entry.copy_from_slice(&shape.encode(Mapping::At { place, checksum }));
        });
        tables.reverse.fill(page, bytes, |index, entry| {
            let (column, row) = (
                index % tables.stride / shape.rows,
                index % tables.stride % shape.rows,
            );
            let (first, rows) = stripe_of(row);
            let block =
                index / tables.stride * per_segment + first * width + column * rows + row - first;
            let owner = (column < width && block < capacity).then_some(VolumeBlock(block));
            entry.copy_from_slice(&encode_owner(owner));
        });
    })
}
