//! Writing blocks together with their parity.

use std::ops::Range;

use super::Striped;
use super::schemes::Style;
use super::store::{Pattern, Store};
use crate::base::error::{IoError, IoResult};
use crate::base::parity;
use crate::base::stats::Purpose;
use crate::base::units::{Address, Row, Slot, VolumeBlock, each, length};
use crate::storage::layout::{Piece, Span, hull};
use crate::storage::sheet::Slots;

/// A run of this many consecutive blocks is taken for a stream, and goes past the buffers.
pub(super) const STREAM_BLOCKS: u64 = 256;
/// How far ahead of a stream rows are recorded as in flight.
const INTENT_AHEAD_ROWS: u64 = 1 << 16;
/// A member with this many rows in flight forces a flush, which bounds the time of a recovery.
const INTENT_LIMIT_ROWS: u64 = 1 << 20;
/// Rows of old parity that LS-RAID reads at a time.
const PARITY_AHEAD_ROWS: u64 = 1024;

/// The consecutive blocks that have been written last.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Run {
    end: VolumeBlock,
    blocks: u64,
    unflushed: u64,
}

impl Run {
    fn extend(&mut self, blocks: &Range<VolumeBlock>) -> Self {
        if blocks.start != self.end {
            *self = Self::default();
        }
        self.end = blocks.end;
        self.blocks += length(blocks);
        self.unflushed += length(blocks);
        *self
    }

    pub fn flushed(&mut self) {
        self.unflushed = 0;
    }
}

/// What one member is to write.
struct Update {
    rows: Range<Row>,
    data: Vec<u8>,
    purpose: Purpose,
}

/// New parity for the rows of a piece, but for those in which it cannot be known.
struct NewParity {
    data: Vec<u8>,
    unknown: Vec<Range<Row>>,
}

impl Striped {
    pub(super) fn write_blocks(&self, start: VolumeBlock, payload: &[u8]) -> IoResult {
        let blocks = start.span(self.unit.blocks(payload));
        let run = self.run.lock().extend(&blocks);
        let mut at = start;
        while at < blocks.end {
            let rest = &payload[self.unit.bytes(at - start)..];
            if let Some(count) = self.write_group(at, rest, run)? {
                at = at + count;
                continue;
            }
            let piece = self.layout.piece(at..blocks.end);
            let part = &rest[..self.unit.bytes(length(&piece.blocks))];
            at = piece.blocks.end;
            // Two parts of neighbouring chunks may have no row in common, nor adjoin.
            let first =
                self.layout.chunk - (piece.blocks.start - piece.line_start()) % self.layout.chunk;
            if (first + 1..self.layout.chunk).contains(&length(&piece.blocks)) {
                let (middle, (head, tail)) = (
                    piece.blocks.start + first,
                    part.split_at(self.unit.bytes(first)),
                );
                self.write_piece(&self.layout.piece(piece.blocks.start..middle), head, run)?;
                self.write_piece(&self.layout.piece(middle..piece.blocks.end), tail, run)?;
            } else {
                self.write_piece(&piece, part, run)?;
            }
        }
        self.wake_ahead_of(&blocks);
        self.after_write(self.unit.blocks(payload))
    }

    fn after_write(&self, blocks: u64) -> IoResult {
        let mut flush = false;
        for (slot, store) in self.working() {
            flush |= store.intent_rows() > INTENT_LIMIT_ROWS;
            for block in store.take_new_losses() {
                let row = self.layout.row(slot, block);
                self.damaged.lock().insert(row.span(1));
            }
        }
        if flush {
            self.flush()?;
        }
        self.rest_idle_members(blocks)
    }

    /// Writes a piece whose rows have no gap.
    fn write_piece(&self, piece: &Piece, payload: &[u8], run: Run) -> IoResult {
        let spans: Vec<Span> = piece.spans().collect();
        let rows = hull(&spans);
        let gather = |span: &Span| {
            let data = piece.gather(self.unit, span, payload);
            let (rows, purpose) = (span.rows.clone(), Purpose::Data);
            (
                span.slot,
                Update {
                    rows,
                    data,
                    purpose,
                },
            )
        };
        let mut updates: Vec<_> = spans.iter().map(gather).collect();

        let _writing = self.begin_write(&rows);
        let parity_slot = self.layout.parity_slot(rows.start);
        let parity_slot = parity_slot.filter(|&slot| self.holder(slot, rows.start).is_some());
        let mut unknown = Vec::new();
        if let Some(slot) = parity_slot {
            self.read_parity_ahead(slot, &rows, run)?;
            let mut quick = None;
            let mut read = || quick = self.quick_parity(slot, &rows, &updates);
            if self.store(slot).is_some_and(|store| store.intends(&rows)) {
                read();
            } else {
                self.members
                    .executor
                    .overlap(|| self.intend(&rows, piece.width(), run), read)?;
            }
            let parity = match quick {
                Some(data) => NewParity { data, unknown },
                None => self.careful_parity(slot, &rows, &updates)?,
            };
            unknown = parity.unknown;
            let (rows, data, purpose) = (rows.clone(), parity.data, Purpose::Parity);
            updates.insert(
                updates.partition_point(|(other, _)| *other < slot),
                (
                    slot,
                    Update {
                        rows,
                        data,
                        purpose,
                    },
                ),
            );
        }

        updates.retain(|(slot, _)| self.holder(*slot, rows.start).is_some());
        self.note_use(updates.iter().map(|(slot, _)| *slot));
        let streaming = run.blocks >= STREAM_BLOCKS;
        let pattern = if streaming {
            Pattern::Sequential
        } else {
            Pattern::Scattered
        };
        let write = |store: &Store, slot, update: &mut Update| {
            let at = self.layout.address(slot, update.rows.start);
            store.write(at, &update.data, update.purpose, pattern)?;
            for rows in unknown.iter().filter(|_| Some(slot) == parity_slot) {
                store.lose(self.addresses(slot, rows));
            }
            Ok(())
        };
        // Waiting for a member's GC must not use up the threads that all requests share.
        let is_busy = |(slot, update): &mut (Slot, Update)| {
            let blocks = self.addresses(*slot, &update.rows);
            (self.store(*slot)).is_some_and(|store| store.is_busy_for(&blocks))
        };
        let busy: Vec<_> = updates.extract_if(.., is_busy).collect();
        self.change(updates, write)?;
        busy.into_iter()
            .try_for_each(|update| self.change([update], write))
    }

    /// Durably records rows as in flight on the members that hold their parity, and with them those
    /// that the present run is likely to reach at `width` blocks a row.
    pub(super) fn intend(&self, rows: &Range<Row>, width: u64, run: Run) -> IoResult {
        let layout = self.layout;
        let windows = layout.windows(rows.clone());
        let mut slots: Slots = windows
            .filter_map(|w| layout.parity_slot(w.start))
            .collect();
        let recorded = |slot| self.store(slot).is_none_or(|store| store.intends(rows));
        if slots.iter().all(recorded) {
            return Ok(());
        }
        let ahead = (run.unflushed / width).min(INTENT_AHEAD_ROWS);
        let last = Row((rows.end.0 - 1 + ahead).min(self.plan.rows - 1));
        let region = layout.window(rows.start).start..layout.window(last).end;
        // Members that each committed when the stream came to them would stall it one by one.
        if self.plan.style.is_plain() && ahead >= layout.track * layout.members {
            slots = self.members.data_slots().collect();
        }
        self.change(slots.iter().map(|slot| (slot, ())), |store, _, ()| {
            store.intend(&region)
        })
    }

    /// Reads old parity ahead, where the scheme does.
    fn read_parity_ahead(&self, slot: Slot, rows: &Range<Row>, run: Run) -> IoResult {
        if self.plan.style == Style::LsRaid && run.blocks >= STREAM_BLOCKS {
            let stripe_end = Row((rows.start.0 + 1).next_multiple_of(self.layout.track));
            let blocks = self.addresses(
                slot,
                &(rows.start..stripe_end.min(rows.start + PARITY_AHEAD_ROWS)),
            );
            self.change([(slot, ())], |store, _, ()| {
                store.writer().read_ahead(blocks.clone(), length(rows))
            })?;
        }
        Ok(())
    }

    /// Computes parity from the least reading, or gives `None` if something cannot be read.
    ///
    /// New parity is the new data XOR either the old data and old parity, or the rest of the row.
    fn quick_parity(
        &self,
        slot: Slot,
        rows: &Range<Row>,
        updates: &[(Slot, Update)],
    ) -> Option<Vec<u8>> {
        let (mut reads, mut at) = (Vec::new(), rows.start);
        while at < rows.end {
            let (mut written, mut end) = (Slots::default(), rows.end);
            for (slot, Update { rows, .. }) in
                updates.iter().filter(|(_, update)| update.rows.end > at)
            {
                if rows.start <= at {
                    written = written.with(*slot);
                }
                end = end.min(if rows.start <= at {
                    rows.end
                } else {
                    rows.start
                });
            }
            reads.extend(
                self.slots_to_read(slot, written, at)
                    .iter()
                    .map(|slot| (slot, at..end)),
            );
            at = end;
        }
        let old = self.read_intact(reads.into_iter())?;
        let old = old.iter().map(|column| (&column.rows, &column.data));
        let parts = updates
            .iter()
            .map(|(_, update)| (&update.rows, &update.data))
            .chain(old);

        let mut sum = self.unit.zeroed(length(rows));
        let whole = parts
            .clone()
            .filter(|(part, _)| *part == rows)
            .map(|(_, data)| Some(&data[..]));
        parity::xor(&mut sum, &whole.collect::<Vec<_>>());
        for (part, data) in parts.filter(|(part, _)| *part != rows) {
            parity::xor_into(
                &mut sum[self.unit.at(part.start - rows.start, length(part))],
                data,
            );
        }
        Some(sum)
    }

    fn slots_to_read(&self, parity: Slot, written: Slots, row: Row) -> Slots {
        let modify = written.with(parity);
        let rest = self.members.data_slots().collect::<Slots>().without(modify);
        let all_held = |slots: Slots| slots.iter().all(|slot| self.holder(slot, row).is_some());
        // The rest of a row lies in other groups, which may be asleep.
        let cheaper = rest.count()
            < if self.plan.style.is_plain() {
                modify.count()
            } else {
                1
            };
        if (cheaper && all_held(rest)) || !all_held(modify) {
            rest
        } else {
            modify
        }
    }

    /// Computes parity from whole rows, wherever all their data is known.
    fn careful_parity(
        &self,
        slot: Slot,
        rows: &Range<Row>,
        updates: &[(Slot, Update)],
    ) -> IoResult<NewParity> {
        let mut old = self.read_sheet(rows.clone());
        self.members.check()?;
        let replaced = |row: Row| -> Slots {
            updates
                .iter()
                .filter(|(_, u)| u.rows.contains(&row))
                .map(|(slot, _)| *slot)
                .collect()
        };
        let obstacle = |row| {
            old.unknown(row)
                .without(replaced(row))
                .iter()
                .find(|&other| other != slot)
        };
        let mut unknown = Vec::new();
        for (run, obstacle) in old.runs(obstacle) {
            let Some(obstacle) = obstacle else { continue };
            // A block of an absent member lives only in parity, so there is nowhere to put it.
            if each(run.clone())
                .any(|row| old.absent.iter().any(|absent| replaced(row).has(absent)))
            {
                let block = self.layout.block(obstacle, run.start);
                return Err(IoError::unrecoverable(block.unwrap_or_default()));
            }
            unknown.push(run);
        }
        updates.iter().for_each(|(slot, update)| {
            old.column_mut(*slot, &update.rows)
                .copy_from_slice(&update.data);
        });
        old.compute(Slots::only(slot), rows);
        let data = old.column(slot, rows).to_vec();
        Ok(NewParity { data, unknown })
    }

    /// Discards whole bands, and writes zeros over whatever else has been written.
    pub(super) fn zero_blocks(&self, blocks: Range<VolumeBlock>) -> IoResult {
        let group = self.plan.group();
        let bands = blocks.start.0.div_ceil(group)..blocks.end.0 / group;
        if !self.plan.style.is_plain() || bands.is_empty() {
            return self.write_zeros(blocks);
        }
        self.write_zeros(blocks.start..VolumeBlock(bands.start * group))?;
        self.write_zeros(VolumeBlock(bands.end * group)..blocks.end)?;
        if !self
            .members
            .data_slots()
            .filter_map(|slot| self.store(slot))
            .any(|s| s.has_any(&bands))
        {
            return Ok(());
        }
        let rows = Row(bands.start * self.plan.band)..Row(bands.end * self.plan.band);
        let writing = self.begin_write(&rows);
        self.change_all(|store| store.intend(&rows))?;
        (self.working()).for_each(|(_, store)| store.discard(bands.clone()));
        drop(writing);
        self.after_write(0)
    }

    fn write_zeros(&self, blocks: Range<VolumeBlock>) -> IoResult {
        for piece in self.layout.pieces(blocks) {
            let written = |span: Span| {
                let extent = |store: &Store| store.extent(&self.addresses(span.slot, &span.rows));
                let held = self.holder(span.slot, span.rows.start).map(extent);
                held.unwrap_or_else(|| self.written_rows(&span.rows)) > 0
            };
            if piece.spans().any(written) {
                self.write_blocks(piece.blocks.start, &self.unit.zeroed(length(&piece.blocks)))?;
            }
        }
        Ok(())
    }
}
