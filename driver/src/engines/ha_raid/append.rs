//! Gathering blocks into stripes, and appending those.

use std::ops::Range;

use super::Log;
use super::map::{Mapping, Place, encode_owner};
use crate::base::error::{IoError, IoResult};
use crate::base::parity;
use crate::base::stats::Purpose;
use crate::base::units::{Address, Row, Slot, VolumeBlock, ZoneIndex, checksum, each, length};
use crate::storage::ledger::LedgerOwner;

/// The stream that cleaning writes to.
pub(super) const CLEANED: usize = 0;
const COLD: usize = 1;
const HOT: usize = 2;
/// A request of this many rows is a stripe of its own, appended without being copied.
const DIRECT_ROWS: u64 = 32;

/// A stripe in the making. Its segment always has room for it.
#[derive(Debug, Default)]
pub(super) struct Stream {
    segment: Option<ZoneIndex>,
    blocks: Vec<VolumeBlock>,
    data: Vec<u8>,
}

/// Data for whole rows, one column after another.
struct Stripe<'a> {
    /// The columns that take the data; the others take parity.
    columns: Vec<Slot>,
    /// `None` for padding.
    owners: Vec<Option<VolumeBlock>>,
    data: &'a [u8],
}

impl Log {
    pub(super) fn staged_block(&self, block: VolumeBlock) -> Option<&[u8]> {
        let &(stream, index) = self.staged.get(&block)?;
        Some(&self.streams[stream].data[self.unit.at(index as u64, 1)])
    }

    pub(super) fn write_blocks(&mut self, start: VolumeBlock, payload: &[u8]) -> IoResult {
        let (count, width, mut done) = (self.unit.blocks(payload), self.shape.data_columns, 0);
        while done < count {
            let (block, data) = (start + done, &payload[self.unit.at(done, 1)]);
            let mut taken = 1;
            if let Some(&(stream, index)) = self.staged.get(&block) {
                self.streams[stream].data[self.unit.at(index as u64, 1)].copy_from_slice(data);
            } else {
                let stream = self.stream_for(block)?;
                if self.streams[stream].segment.is_none() {
                    self.make_room()?;
                    self.open_segment(stream)?;
                }
                let rows = ((count - done).min(self.room(stream)) / width).min(self.plan.height);
                if rows >= DIRECT_ROWS.min(self.plan.height) && self.window.is_none() {
                    taken = rows * width;
                    self.append_directly(stream, block, &payload[self.unit.at(done, taken)])?;
                } else {
                    self.stage(stream, block, data)?;
                }
                self.commit_if_due()?;
            }
            done += taken;
            self.segments.clock += taken;
        }
        Ok(())
    }

    /// A block is hot if it is rewritten before clients have written as much as the spare space,
    /// for then its segment has a chance to empty itself before it must be cleaned.
    fn stream_for(&self, block: VolumeBlock) -> IoResult<usize> {
        if self.streams.len() <= HOT {
            return Ok(COLD);
        }
        let Mapping::At { place, .. } = self.mapping(block)? else {
            return Ok(COLD);
        };
        let old = self.segments.get(place.segment);
        let young = self.segments.clock.saturating_sub(old.stamp) < self.spare_blocks();
        Ok(if young && !old.cleaned { HOT } else { COLD })
    }

    pub(super) fn spare_blocks(&self) -> u64 {
        self.shape.segments * self.shape.segment_blocks() - self.members.outline.capacity
    }

    /// Blocks that a stream can still take without a new segment.
    pub(super) fn room(&self, stream: usize) -> u64 {
        let Stream {
            segment, blocks, ..
        } = &self.streams[stream];
        let rows = segment.map_or(0, |segment| {
            self.shape.rows - self.segments.get(segment).rows
        });
        rows * self.shape.data_columns - blocks.len() as u64
    }

    fn open_segment(&mut self, stream: usize) -> IoResult {
        let segment = self
            .segments
            .open(stream == CLEANED)
            .ok_or(IoError::NoSpace)?;
        self.streams[stream].segment = Some(segment);
        self.ledger.forget(self.tables.reverse_pages(segment))?;
        let slots = self.members.data_slots().map(|slot| (slot, ()));
        self.members
            .change(slots, |member, ()| member.reset(segment))
    }

    /// Adds a block that is not staged already, and appends the stripe if that fills it.
    pub(super) fn stage(&mut self, stream: usize, block: VolumeBlock, data: &[u8]) -> IoResult {
        if self.streams[stream].segment.is_none() {
            self.open_segment(stream)?;
        }
        let target = &mut self.streams[stream];
        self.staged.insert(block, (stream, target.blocks.len()));
        target.blocks.push(block);
        target.data.extend_from_slice(data);
        if target.blocks.len() as u64 == self.plan.height * self.shape.data_columns
            || self.room(stream) == 0
        {
            self.seal(stream)?;
        }
        Ok(())
    }

    pub(super) fn unstage(&mut self, blocks: &Range<VolumeBlock>) {
        let doomed: Vec<_> = if length(blocks) < self.staged.len() as u64 {
            each(blocks.clone())
                .filter(|block| self.staged.contains_key(block))
                .collect()
        } else {
            let staged = self.streams.iter().flat_map(|stream| &stream.blocks);
            staged
                .copied()
                .filter(|block| blocks.contains(block))
                .collect()
        };
        for block in doomed {
            let Some((stream, index)) = self.staged.remove(&block) else {
                continue;
            };
            let Stream { blocks, data, .. } = &mut self.streams[stream];
            blocks.swap_remove(index);
            let end = self.unit.bytes(blocks.len() as u64);
            data.copy_within(end.., self.unit.bytes(index as u64));
            data.truncate(end);
            if let Some(&moved) = blocks.get(index) {
                self.staged.insert(moved, (stream, index));
            }
        }
    }

    pub(super) fn seal_all(&mut self) -> IoResult {
        (0..self.streams.len()).try_for_each(|stream| self.seal(stream))
    }

    /// Appends what a stream has gathered, in a stripe as short as it can be.
    pub(super) fn seal(&mut self, stream: usize) -> IoResult {
        let Stream {
            segment: Some(segment),
            blocks,
            data,
        } = &mut self.streams[stream]
        else {
            return Ok(());
        };
        if blocks.is_empty() {
            return Ok(());
        }
        let (segment, blocks, mut data) = (*segment, std::mem::take(blocks), std::mem::take(data));
        for block in &blocks {
            self.staged.remove(block);
        }
        let width = self.shape.data_columns as usize;
        let cells = blocks.len().next_multiple_of(width);
        data.resize(self.unit.bytes(cells as u64), 0);
        let mut columns: Vec<_> = (0..width).map(Slot).collect();
        let mut owners: Vec<_> = (0..cells).map(|cell| blocks.get(cell).copied()).collect();
        if let Some(window) = &mut self.window {
            let arranged = window.arrange(&blocks, cells / width);
            columns = arranged
                .slots
                .iter()
                .map(|&slot| self.shape.column(segment, slot))
                .collect();
            let gathered = std::mem::replace(&mut data, self.unit.zeroed(cells as u64));
            owners.fill(None);
            for ((block, bytes), cell) in blocks
                .iter()
                .zip(gathered.chunks(self.unit.size()))
                .zip(arranged.cells)
            {
                owners[cell] = Some(*block);
                data[self.unit.at(cell as u64, 1)].copy_from_slice(bytes);
            }
        }
        self.append(
            stream,
            &Stripe {
                columns,
                owners,
                data: &data,
            },
        )?;
        data.clear();
        self.streams[stream].data = data;
        Ok(())
    }

    fn append_directly(&mut self, stream: usize, start: VolumeBlock, data: &[u8]) -> IoResult {
        let blocks = start.span(self.unit.blocks(data));
        self.unstage(&blocks);
        let columns = (0..self.shape.data_columns as usize).map(Slot).collect();
        self.append(
            stream,
            &Stripe {
                columns,
                owners: each(blocks).map(Some).collect(),
                data,
            },
        )?;
        if self.room(stream) == 0 {
            self.seal(stream)
        } else {
            Ok(())
        }
    }

    fn append(&mut self, stream: usize, stripe: &Stripe<'_>) -> IoResult {
        let segment = self.streams[stream].segment.ok_or(IoError::NoSpace)?;
        let (first, rows) = (
            self.segments.get(segment).rows,
            stripe.owners.len() / stripe.columns.len(),
        );
        let live = stripe.owners.iter().flatten().count() as u64;
        let purpose = if stream == CLEANED {
            Purpose::Gc
        } else {
            Purpose::Data
        };
        self.write_stripe(segment, first, stripe, purpose)?;
        if self.segments.grow(segment, rows as u64, live) {
            self.streams[stream].segment = None;
        }
        let parts = stripe
            .owners
            .chunks(rows)
            .zip(stripe.data.chunks(self.unit.bytes(rows as u64)));
        for (&column, (owners, data)) in stripe.columns.iter().zip(parts) {
            if self.holder(segment, column).is_some() {
                let padding = owners.iter().filter(|owner| owner.is_none()).count();
                self.members
                    .counters
                    .recount(purpose, Purpose::Padding, padding as u64);
            }
            self.map_column(
                Place {
                    segment,
                    column,
                    row: Row(first),
                },
                owners,
                data,
            )?;
        }
        Ok(())
    }

    fn write_stripe(
        &mut self,
        segment: ZoneIndex,
        first: u64,
        stripe: &Stripe<'_>,
        purpose: Purpose,
    ) -> IoResult {
        let (bytes, parity) = (
            stripe.data.len() / stripe.columns.len(),
            self.members.outline.parity,
        );
        let mut known = vec![None; self.shape.columns];
        for (column, data) in stripe.columns.iter().zip(stripe.data.chunks(bytes)) {
            known[column.0] = Some(data);
        }
        if self.scratch.len() < parity * bytes {
            self.scratch.resize(parity * bytes, 0);
        }
        let mut checks: Vec<_> = self.scratch.chunks_mut(bytes).take(parity).collect();
        parity::solve(parity, &known, &mut checks);
        let mut checks = checks.iter().map(|check| (&**check, Purpose::Parity));
        let jobs = known.iter().enumerate().filter_map(|(column, data)| {
            let job = data.map(|data| (data, purpose)).or_else(|| checks.next())?;
            Some((self.shape.slot(segment, Slot(column)), job))
        });
        self.members.change(jobs, |member, (data, purpose)| {
            member.append(segment, first, data, *purpose)
        })
    }

    /// Points the tables to blocks that have been written down a column from `top`.
    fn map_column(&mut self, top: Place, owners: &[Option<VolumeBlock>], data: &[u8]) -> IoResult {
        let used = owners
            .iter()
            .rposition(Option::is_some)
            .map_or(0, |last| last + 1);
        let reverse: Vec<_> = owners[..used]
            .iter()
            .map(|&owner| encode_owner(owner))
            .collect();
        let index = self.tables.reverse_index(self.shape, top);
        self.ledger
            .set(self.tables.reverse, index, reverse.as_flattened())?;

        let (mut row, mut entries) = (0, Vec::new());
        for run in owners.chunk_by(|a, b| a.is_some() && a.map(|block| block + 1) == *b) {
            let rows = row..row + run.len() as u64;
            row = rows.end;
            let Some(first) = run[0] else { continue };
            entries.clear();
            entries.extend(rows.map(|row| {
                let checksum = checksum(&data[self.unit.at(row, 1)]);
                self.shape.encode(Mapping::At {
                    place: top.down(row),
                    checksum,
                })
            }));
            self.release(first.span(run.len() as u64))?;
            self.ledger
                .set(self.tables.forward, first.0, entries.as_flattened())?;
        }
        Ok(())
    }
}
