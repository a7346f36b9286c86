//! Gathering blocks into stripes, and appending those.

use std::borrow::Cow;
use std::ops::Range;

use super::HaRaid;
use super::map::{Mapping, Place, encode_owner};
use super::plan::step_rows;
use crate::base::error::{IoError, IoResult};
use crate::base::parity;
use crate::base::stats::Purpose;
use crate::base::units::{Address, Row, Slot, VolumeBlock, ZoneIndex, checksum, each, length};
use crate::storage::ledger::LedgerOwner;

/// The stream that cleaning writes to.
pub(super) const CLEANED: usize = 0;
pub(super) const COLD: usize = 1;
const HOT: usize = 2;
/// A request of this many rows is a stripe of its own, appended without being copied.
const DIRECT_ROWS: u64 = 32;

/// A stripe in the making. Its segment always has room for it.
#[derive(Debug, Default)]
pub(super) struct Stream {
    pub segment: Option<ZoneIndex>,
    blocks: Vec<VolumeBlock>,
    data: Vec<u8>,
}

/// Data for whole rows, one column after another.
struct Stripe<'a> {
    /// The columns that take the data; the others take parity.
    columns: Vec<Slot>,
    /// `None` for padding.
    owners: Vec<Option<VolumeBlock>>,
    data: Cow<'a, [u8]>,
}

impl HaRaid {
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
                    self.seal_whole_stripes()?;
                    self.make_room()?;
                    self.open_segment(stream)?;
                }
                let rows = ((count - done).min(self.room(stream)) / width).min(self.plan.height);
                if rows >= DIRECT_ROWS.min(self.plan.height) && self.window.is_none() {
                    taken = rows * width;
                    self.append_directly(stream, block, &payload[self.unit.at(done, taken)])?;
                } else {
                    self.gather(stream, block, data, self.burst_rows())?;
                }
                self.commit_if_due()?;
            }
            done += taken;
            self.segments.clock += taken;
        }
        self.seal_whole_stripes()
    }

    /// The rows of one request that are appended together. HA-RAID's stripes may be one row high,
    /// and a command for each would cost far more than the data in it.
    fn burst_rows(&self) -> u64 {
        let stripes = step_rows(self.shape.rows) / self.plan.height;
        self.plan.height
            * if self.window.is_some() {
                stripes.max(1)
            } else {
                1
            }
    }

    fn seal_whole_stripes(&mut self) -> IoResult {
        let stripe = (self.plan.height * self.shape.data_columns) as usize;
        for stream in 0..self.streams.len() {
            let staged = self.streams[stream].blocks.len();
            if staged >= stripe {
                self.seal_first(stream, staged - staged % stripe)?;
                self.commit_if_due()?;
            }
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

    pub(super) fn open_segment(&mut self, stream: usize) -> IoResult {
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
        self.gather(stream, block, data, self.plan.height)
    }

    /// Like [`Self::stage`], but appends only once there are so many rows.
    fn gather(&mut self, stream: usize, block: VolumeBlock, data: &[u8], rows: u64) -> IoResult {
        if self.streams[stream].segment.is_none() {
            self.open_segment(stream)?;
        }
        let target = &mut self.streams[stream];
        self.staged.insert(block, (stream, target.blocks.len()));
        target.blocks.push(block);
        target.data.extend_from_slice(data);
        if target.blocks.len() as u64 >= rows * self.shape.data_columns || self.room(stream) == 0 {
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

    /// Appends what a stream has gathered, with a last stripe as short as it can be.
    pub(super) fn seal(&mut self, stream: usize) -> IoResult {
        self.seal_first(stream, self.streams[stream].blocks.len())
    }

    fn seal_first(&mut self, stream: usize, count: usize) -> IoResult {
        let source = &mut self.streams[stream];
        let Some(segment) = source.segment.filter(|_| count > 0) else {
            return Ok(());
        };
        let (mut blocks, mut data) = (
            std::mem::take(&mut source.blocks),
            std::mem::take(&mut source.data),
        );
        source.blocks = blocks.split_off(count);
        let rest = data.split_off(self.unit.bytes(count as u64));
        for block in &blocks {
            self.staged.remove(block);
        }
        for (index, &block) in source.blocks.iter().enumerate() {
            self.staged.insert(block, (stream, index));
        }
        let width = self.shape.data_columns;
        data.resize(self.unit.bytes((count as u64).next_multiple_of(width)), 0);
        let cells = self.plan.height * width;
        let parts = blocks
            .chunks(cells as usize)
            .zip(data.chunks(self.unit.bytes(cells)));
        let stripes: Vec<_> = parts
            .map(|(blocks, data)| self.lay_out(segment, blocks, data))
            .collect();
        let appended = self.append(stream, &stripes);
        data.clear();
        data.extend_from_slice(&rest);
        self.streams[stream].data = data;
        appended
    }

    /// Makes a stripe of some blocks, whose data is padded to whole rows.
    fn lay_out<'a>(
        &mut self,
        segment: ZoneIndex,
        blocks: &[VolumeBlock],
        data: &'a [u8],
    ) -> Stripe<'a> {
        let (width, cells) = (
            self.shape.data_columns as usize,
            self.unit.blocks(data) as usize,
        );
        let Some(window) = &mut self.window else {
            return Stripe {
                columns: (0..width).map(Slot).collect(),
                owners: (0..cells).map(|cell| blocks.get(cell).copied()).collect(),
                data: data.into(),
            };
        };
        let arranged = window.arrange(blocks, cells / width);
        let (mut owners, mut dealt) = (vec![None; cells], vec![0; data.len()]);
        let blocks = blocks.iter().zip(data.chunks(self.unit.size()));
        for ((block, bytes), cell) in blocks.zip(arranged.cells) {
            owners[cell] = Some(*block);
            dealt[self.unit.at(cell as u64, 1)].copy_from_slice(bytes);
        }
        let column = |&slot| self.shape.column(segment, slot);
        Stripe {
            columns: arranged.slots.iter().map(column).collect(),
            owners,
            data: dealt.into(),
        }
    }

    fn append_directly(&mut self, stream: usize, start: VolumeBlock, data: &[u8]) -> IoResult {
        let blocks = start.span(self.unit.blocks(data));
        self.unstage(&blocks);
        let columns = (0..self.shape.data_columns as usize).map(Slot).collect();
        let (owners, data) = (each(blocks).map(Some).collect(), data.into());
        self.append(
            stream,
            &[Stripe {
                columns,
                owners,
                data,
            }],
        )?;
        if self.room(stream) == 0 {
            self.seal(stream)
        } else {
            Ok(())
        }
    }

    fn append(&mut self, stream: usize, stripes: &[Stripe<'_>]) -> IoResult {
        let segment = self.streams[stream].segment.ok_or(IoError::NoSpace)?;
        let purpose = if stream == CLEANED {
            Purpose::Gc
        } else {
            Purpose::Data
        };
        self.write_stripes(segment, stripes, purpose)?;
        (stripes.iter()).try_for_each(|stripe| self.map_stripe(stream, segment, stripe, purpose))
    }

    fn map_stripe(
        &mut self,
        stream: usize,
        segment: ZoneIndex,
        stripe: &Stripe<'_>,
        purpose: Purpose,
    ) -> IoResult {
        let first = self.segments.get(segment).rows;
        let rows = stripe.owners.len() / stripe.columns.len();
        let live = stripe.owners.iter().flatten().count() as u64;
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

    /// Writes stripes and their parity, with one command for each member.
    fn write_stripes(
        &mut self,
        segment: ZoneIndex,
        stripes: &[Stripe<'_>],
        purpose: Purpose,
    ) -> IoResult {
        let (first, parity) = (self.segments.get(segment).rows, self.members.outline.parity);
        let column_bytes = |stripe: &Stripe<'_>| stripe.data.len() / stripe.columns.len();
        let needed = parity * stripes.iter().map(column_bytes).sum::<usize>();
        if self.scratch.len() < needed {
            self.scratch.resize(needed, 0);
        }
        let mut scratch = &mut self.scratch[..];
        // For each column, its part of every stripe, and how many blocks of those are parity.
        let mut columns = vec![(Vec::new(), 0); self.shape.columns];
        for stripe in stripes {
            let (bytes, mut known) = (column_bytes(stripe), vec![None; self.shape.columns]);
            for (column, data) in stripe.columns.iter().zip(stripe.data.chunks(bytes)) {
                known[column.0] = Some(data);
            }
            let ours;
            (ours, scratch) = scratch.split_at_mut(parity * bytes);
            let mut checks: Vec<_> = ours.chunks_mut(bytes).collect();
            parity::solve(parity, &known, &mut checks);
            let mut checks = checks.into_iter().map(|check| &*check);
            for (data, (parts, checked)) in known.into_iter().zip(&mut columns) {
                let check = data.map_or_else(|| checks.next(), |_| None);
                *checked += check.map_or(0, |check| self.unit.blocks(check));
                parts.extend(data.or(check));
            }
        }
        let slots = (0..).map(|column| self.shape.slot(segment, Slot(column)));
        let jobs = slots.take(columns.len()).zip(columns);
        self.members.change(jobs, |member, (parts, checked)| {
            let appended = match parts[..] {
                [only] => member.append(segment, first, only, purpose),
                _ => member.append(segment, first, &parts.concat(), purpose),
            };
            member.counters.recount(purpose, Purpose::Parity, *checked);
            appended
        })
    }

    /// Points the tables to blocks that have been written down a column from `top`.
    pub(super) fn map_column(
        &mut self,
        top: Place,
        owners: &[Option<VolumeBlock>],
        data: &[u8],
    ) -> IoResult {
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
