//! Laying blocks out in stripes, and appending those to a segment.

use std::ops::Range;

use super::Store;
use crate::base::error::IoResult;
use crate::base::parity;
use crate::base::stats::Purpose;
use crate::base::units::{Address, Row, Unit, VolumeBlock, length};
use crate::engines::log::extent::Placement;
use crate::engines::log::format::header::{self, MOST_TRIMS, Part, Run, Summary};
use crate::engines::log::segment::{Columns, Segment, Serial};

/// Blocks that follow each other in the volume.
pub struct Payload<'a> {
    pub start: VolumeBlock,
    pub data: &'a [u8],
    /// The stripe that first held them, if they are being moved.
    pub born: Option<Serial>,
}

/// What is to be appended, as far as it fits.
pub struct Load<'a> {
    pub payloads: &'a [Payload<'a>],
    pub trims: &'a [Range<VolumeBlock>],
    /// Clients' stripes count on from this. Cleaning's all carry it.
    pub serial: Serial,
    pub durable: Serial,
    /// [`Purpose::Data`] for clients, and otherwise why the blocks are moved.
    pub purpose: Purpose,
}

/// Blocks of one payload in one stripe.
pub struct Placed {
    pub item: usize,
    pub blocks: Range<VolumeBlock>,
    pub placement: Placement,
}

#[derive(Default)]
pub struct Appended {
    pub end: Row,
    pub stripes: u64,
    /// How many of the first trims were written.
    pub trims: usize,
    /// The first blocks of the payloads, in order.
    pub placed: Vec<Placed>,
    /// The columns whose zone refused. If there are any, nothing counts as written.
    pub refused: Columns,
}

/// Keeps the memory for the columns of one append for the next.
#[derive(Default)]
pub struct Appender(Vec<Vec<u8>>);

/// A place in the payloads: an item, and the blocks of it that lie before.
#[derive(Clone, Copy, Default)]
struct Cursor {
    item: usize,
    done: u64,
}

/// Some blocks of an item, and the column that takes them.
struct Slice {
    column: usize,
    from: Cursor,
    blocks: u64,
}

struct Builder<'a> {
    unit: Unit,
    segment: &'a Segment,
    load: &'a Load<'a>,
    columns: &'a mut [Vec<u8>],
    first: Row,
    next: Cursor,
    /// By column.
    padding: Vec<u64>,
    summaries: Vec<(Row, Summary)>,
    appended: Appended,
}

impl Appender {
    /// Appends up to a burst of stripes from `row` on. The caller keeps others from the segment.
    pub fn append(
        &mut self,
        store: &Store,
        segment: &Segment,
        row: Row,
        load: &Load<'_>,
    ) -> IoResult<Appended> {
        let (unit, limits) = (store.unit, &store.limits);
        if self.0.len() < segment.width() {
            self.0
                .resize(segment.width(), unit.zeroed(limits.burst_rows));
        }
        let mut builder = Builder {
            unit,
            segment,
            load,
            columns: &mut self.0[..segment.width()],
            first: row,
            next: Cursor::default(),
            padding: vec![0; segment.width()],
            summaries: Vec::new(),
            appended: Appended {
                end: row,
                ..Appended::default()
            },
        };
        builder.fill(limits.height, Row(limits.rows), row + limits.burst_rows);
        let Builder {
            padding,
            summaries,
            mut appended,
            ..
        } = builder;
        for (at, summary) in &summaries {
            for (column, rows) in self.0.iter_mut().enumerate().take(segment.width()) {
                rows[unit.at(*at - row, 1)]
                    .copy_from_slice(&store.header(summary, store.site(segment, *at, column)));
            }
        }

        let bytes = unit.bytes(appended.end - row);
        let purpose = |column| {
            if column < segment.data_columns() {
                load.purpose
            } else {
                Purpose::Parity
            }
        };
        let columns = &self.0;
        let answers = store.append_columns(segment, row, |column| {
            (&columns[column][..bytes], purpose(column))
        })?;
        for column in answers.written.iter() {
            let counters = &store.members.counters;
            counters.recount(purpose(column), Purpose::Metadata, appended.stripes);
            counters.recount(purpose(column), Purpose::Padding, padding[column]);
        }
        appended.refused = answers.refused;
        for (at, summary) in summaries {
            store.keep(segment, at, summary);
        }
        Ok(appended)
    }
}

impl Builder<'_> {
    /// Adds stripes that end by `segment_end`, for as long as they end by `burst_end` too.
    fn fill(&mut self, full_height: u64, segment_end: Row, burst_end: Row) {
        for trims in self.load.trims.chunks(MOST_TRIMS) {
            if self.appended.end >= segment_end.min(burst_end) {
                return;
            }
            let parts = vec![Part::default(); self.segment.width()];
            self.finish(0, trims.to_vec(), parts);
            self.appended.trims += trims.len();
        }
        let data = self.segment.data_columns() as u64;
        let copies = header::copies(self.segment.width(), self.segment.parity.into());
        let mut left: u64 = self
            .load
            .payloads
            .iter()
            .map(|payload| self.unit.blocks(payload.data))
            .sum();
        while left > 0 && self.appended.end + 1 < segment_end {
            let room = segment_end - self.appended.end - 1;
            let mut height = full_height.min(room).min(left.div_ceil(data));
            let (mut slices, mut runs) = self.deal(height);
            if !runs
                .iter()
                .all(|runs| header::fits(copies, height, runs.len()))
            {
                height = header::safe_height(copies);
                (slices, runs) = self.deal(height);
            }
            if self.appended.end + 1 + height > burst_end {
                return;
            }
            left -= self.copy(height, &slices);
            let parts = self.protect(height, runs);
            self.finish(height, Vec::new(), parts);
        }
    }

    fn serial(&self) -> Serial {
        let is_clients = self.load.purpose == Purpose::Data;
        Serial(self.load.serial.0 + u64::from(is_clients) * self.appended.stripes)
    }

    /// Which blocks the columns of a stripe would take, and the runs that each would list.
    fn deal(&self, height: u64) -> (Vec<Slice>, Vec<Vec<Run>>) {
        let (mut slices, mut next) = (Vec::new(), self.next);
        let mut all_runs = vec![Vec::<Run>::new(); self.segment.width()];
        for (column, runs) in all_runs
            .iter_mut()
            .enumerate()
            .take(self.segment.data_columns())
        {
            let mut room = height;
            while room > 0
                && let Some(payload) = self.load.payloads.get(next.item)
            {
                let blocks = room.min(self.unit.blocks(payload.data) - next.done);
                let (start, born) = (
                    payload.start + next.done,
                    payload.born.unwrap_or(self.serial()),
                );
                match runs.last_mut() {
                    Some(last) if (last.start + last.blocks, last.born) == (start, born) => {
                        last.blocks += blocks;
                    }
                    _ => runs.push(Run {
                        start,
                        blocks,
                        born,
                    }),
                }
                slices.push(Slice {
                    column,
                    from: next,
                    blocks,
                });
                next = self.after(next, blocks);
                room -= blocks;
            }
        }
        (slices, all_runs)
    }

    fn after(&self, Cursor { item, done }: Cursor, blocks: u64) -> Cursor {
        if done + blocks < self.unit.blocks(self.load.payloads[item].data) {
            Cursor {
                item,
                done: done + blocks,
            }
        } else {
            Cursor {
                item: item + 1,
                done: 0,
            }
        }
    }

    /// Copies blocks into the data columns, pads those with zeros, and tells how many it copied.
    fn copy(&mut self, height: u64, slices: &[Slice]) -> u64 {
        let (unit, stripe, data) = (self.unit, self.appended.end, self.segment.data_columns());
        let (top, mut index) = (stripe - self.first + 1, 0);
        for &Slice {
            column,
            from,
            blocks,
        } in slices
        {
            let payload = &self.load.payloads[from.item];
            self.columns[column][unit.at(top + index % height, blocks)]
                .copy_from_slice(&payload.data[unit.at(from.done, blocks)]);
            let start = payload.start + from.done;
            let placement = Placement::new(
                start,
                self.segment.id,
                (stripe, index),
                (height, data as u64),
            );
            match self.appended.placed.last_mut() {
                Some(last) if (last.item, last.placement) == (from.item, placement) => {
                    last.blocks.end = start + blocks;
                }
                _ => self.appended.placed.push(Placed {
                    item: from.item,
                    blocks: start.span(blocks),
                    placement,
                }),
            }
            self.next = self.after(from, blocks);
            index += blocks;
        }
        for column in (index / height) as usize..data {
            let filled = index.saturating_sub(column as u64 * height);
            self.columns[column][unit.at(top + filled, height - filled)].fill(0);
            self.padding[column] += height - filled;
        }
        index
    }

    /// Computes the stripe's parity and checksums.
    fn protect(&mut self, height: u64, runs: Vec<Vec<Run>>) -> Vec<Part> {
        let rows = self.unit.at(self.appended.end - self.first + 1, height);
        let mut parity_columns = Columns::NONE;
        (self.segment.data_columns()..self.segment.width())
            .for_each(|column| parity_columns.add(column));
        solve(
            self.segment,
            self.columns
                .iter_mut()
                .map(|column| &mut column[rows.clone()]),
            parity_columns,
        );
        let part = |(column, runs): (usize, Vec<Run>)| {
            let (place, rows) = (
                (column, self.appended.end + 1),
                &self.columns[column][rows.clone()],
            );
            let checksums = self.segment.checksums(self.unit, place, rows).collect();
            Part {
                checksums,
                runs: runs.into(),
            }
        };
        runs.into_iter().enumerate().map(part).collect()
    }

    fn finish(&mut self, height: u64, trims: Vec<Range<VolumeBlock>>, parts: Vec<Part>) {
        let summary = Summary {
            serial: self.serial(),
            durable: self.load.durable,
            height,
            trims,
            parts: parts.into_iter().map(Some).collect(),
        };
        self.summaries.push((self.appended.end, summary));
        self.appended.end = self.appended.end + 1 + height;
        self.appended.stripes += 1;
    }
}

impl Appended {
    /// Drops from a list the blocks that were placed. `blocks` gives each item's range.
    pub fn drain<T>(&self, items: &mut Vec<T>, blocks: impl Fn(&mut T) -> &mut Range<VolumeBlock>) {
        if let Some(last) = self.placed.last() {
            let rest = blocks(&mut items[last.item]);
            rest.start = last.blocks.end;
            let finished = last.item + usize::from(length(rest) == 0);
            items.drain(..finished);
        }
    }
}

/// Computes the `unknown` ones of a segment's columns, no more than it has parities, from the rest.
pub fn solve<'a>(segment: &Segment, columns: impl Iterator<Item = &'a mut [u8]>, unknown: Columns) {
    let (mut known, mut results) = (Vec::new(), Vec::new());
    for (column, rows) in columns.enumerate() {
        if unknown.has(column) {
            known.push(None);
            results.push(rows);
        } else {
            known.push(Some(&*rows));
        }
    }
    solve_into(segment, &known, &mut results);
}

/// Like [`parity::solve`], but any number of copies may stand for the parity of one column.
pub fn solve_into(segment: &Segment, known: &[Option<&[u8]>], results: &mut [&mut [u8]]) {
    match known.iter().flatten().next() {
        Some(copy) if segment.data_columns() == 1 => results
            .iter_mut()
            .for_each(|result| result.copy_from_slice(copy)),
        _ => parity::solve(segment.parity.into(), known, results),
    }
}
