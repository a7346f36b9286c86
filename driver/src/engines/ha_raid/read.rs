//! Reading blocks, checking them, and restoring them from parity.

use std::ops::Range;

use super::HaRaid;
use super::map::{Mapping, Place};
use crate::base::error::{IoError, IoResult};
use crate::base::parity;
use crate::base::units::{Address, Row, Slot, Unit, VolumeBlock, ZoneIndex, checksum};
use crate::member::Member;
use crate::storage::sheet::{Column, Sheet};

/// The most rows that are read in one run, which bounds the memory for restoring them.
const RUN_ROWS: u64 = 512;

/// Consecutive volume blocks that lie down one column.
struct Run<'a> {
    first: VolumeBlock,
    top: Place,
    mappings: &'a [Mapping],
    buffer: &'a mut [u8],
    intact: bool,
}

impl HaRaid {
    pub(super) fn read_blocks(&self, start: VolumeBlock, mut buffer: &mut [u8]) -> IoResult {
        let count = self.unit.blocks(buffer);
        let mut mappings = Vec::with_capacity(count as usize);
        self.mappings(start.span(count), |_, mapping| mappings.push(mapping))?;
        let (mut runs, mut index) = (Vec::new(), 0);
        while index < count {
            let (first, mappings) = (start + index, &mappings[index as usize..]);
            let staged = self.staged_block(first);
            let rows = if staged.is_some() {
                1
            } else {
                self.run_length(first, mappings)
            };
            let (part, rest) = buffer.split_at_mut(self.unit.bytes(rows));
            let mappings = &mappings[..rows as usize];
            match (staged, mappings[0]) {
                (Some(data), _) => part.copy_from_slice(data),
                (None, Mapping::Zero) => part.fill(0),
                (None, Mapping::Lost) => return Err(IoError::unrecoverable(first)),
                (None, Mapping::At { place: top, .. }) => {
                    runs.push(Run {
                        first,
                        top,
                        mappings,
                        buffer: part,
                        intact: false,
                    });
                }
            }
            (buffer, index) = (rest, index + rows);
        }
        // Blocks that were dealt round-robin adjoin on their drives, if not in the volume.
        runs.sort_unstable_by_key(|run| run.top);
        let adjoin = |a: &Run<'_>, b: &Run<'_>| a.top.down(a.mappings.len() as u64) == b.top;
        let mut commands: Vec<_> = runs.chunk_by_mut(adjoin).collect();
        self.members.run(&mut commands, |runs| self.read_runs(runs));
        let (intact, failed): (Vec<_>, Vec<_>) = runs.into_iter().partition(|run| run.intact);
        for mut run in failed {
            if !self.stand_in(&mut run, &intact) {
                self.restore_run(&mut run)?;
            }
        }
        Ok(())
    }

    fn run_length(&self, first: VolumeBlock, mappings: &[Mapping]) -> u64 {
        let Mapping::At { place: top, .. } = mappings[0] else {
            return 1;
        };
        let follows = |&(row, mapping): &(u64, &Mapping)| {
            matches!(mapping, Mapping::At { place, .. } if *place == top.down(row))
                && !self.staged.contains_key(&(first + row))
        };
        1 + (1..RUN_ROWS)
            .zip(&mappings[1..])
            .take_while(follows)
            .count() as u64
    }

    /// The member to read a column from at first. One that ails is left for when parity fails.
    fn source(&self, segment: ZoneIndex, column: Slot) -> Option<&Member> {
        self.holder(segment, column)
            .filter(|member| !member.health.is_best_avoided())
    }

    /// Reads adjoining runs with one command.
    fn read_runs(&self, runs: &mut [Run<'_>]) {
        let top = runs[0].top;
        let Some(member) = self.source(top.segment, top.column) else {
            return;
        };
        let at = member.zone_start(top.segment) + top.row.0;
        let bad = if let [run] = runs {
            member.read(at, run.buffer)
        } else {
            let mut data = vec![0; runs.iter().map(|run| run.buffer.len()).sum()];
            let bad = member.read(at, &mut data);
            for run in runs.iter_mut() {
                let part = self
                    .unit
                    .at(run.top.row - top.row, run.mappings.len() as u64);
                run.buffer.copy_from_slice(&data[part]);
            }
            bad
        };
        for run in runs
            .iter_mut()
            .filter(|_| bad.as_ref().is_ok_and(Vec::is_empty))
        {
            run.intact = run.matches(self.unit);
        }
    }

    /// Computes a run of the one absent member, reading only those other columns that the request
    /// has not read anyway. Tells whether that gave the right blocks.
    fn stand_in(&self, run: &mut Run<'_>, intact: &[Run<'_>]) -> bool {
        let (top, count) = (run.top, run.mappings.len() as u64);
        let columns = (0..self.shape.columns).map(Slot);
        if columns
            .clone()
            .any(|column| self.source(top.segment, column).is_none() != (column == top.column))
        {
            return false;
        }
        let held = |column| {
            let top = Place { column, ..top };
            let before = intact[..intact.partition_point(|run| run.top <= top)].last()?;
            let same = (before.top.segment, before.top.column) == (top.segment, column);
            before
                .buffer
                .get(self.unit.at(same.then(|| top.row - before.top.row)?, count))
        };
        let mut known: Vec<_> = columns.clone().map(held).collect();
        let wanted = columns.filter(|&column| column != top.column && known[column.0].is_none());
        let read = self.read_columns(top.segment, &top.row.span(count), wanted);
        read.iter()
            .for_each(|column| known[column.slot.0] = Some(&column.data));
        parity::solve(self.members.outline.parity, &known, &mut [run.buffer]);
        read.iter().all(Column::is_intact) && run.matches(self.unit)
    }

    fn restore_run(&self, run: &mut Run<'_>) -> IoResult {
        let rows = run.top.row.span(run.mappings.len() as u64);
        let mut sheet = self.read_sheet(run.top.segment, &rows);
        for (block, mapping) in (0..).map(|index| run.first + index).zip(run.mappings) {
            let Mapping::At { place, checksum } = *mapping else {
                continue;
            };
            if !self.verify(&mut sheet, place, checksum) {
                return Err(IoError::unrecoverable(block));
            }
            run.buffer[self.unit.at(block - run.first, 1)]
                .copy_from_slice(sheet.column(place.column, &place.row.span(1)));
            if sheet.erased(place.row).without(sheet.absent).count() > 0 {
                let row = place.segment.0 * self.shape.rows + place.row.0;
                self.damaged.lock().insert(row..row + 1);
            }
        }
        Ok(())
    }

    fn read_columns(
        &self,
        segment: ZoneIndex,
        rows: &Range<Row>,
        wanted: impl Iterator<Item = Slot>,
    ) -> Vec<Column> {
        let mut columns: Vec<_> = wanted
            .map(|column| Column::new(self.unit, column, rows.clone()))
            .collect();
        self.members.run(&mut columns, |column| {
            if let Some(member) = self.holder(segment, column.slot) {
                column.bad =
                    member.read(member.zone_start(segment) + rows.start.0, &mut column.data);
            }
        });
        columns
    }

    pub(super) fn read_sheet(&self, segment: ZoneIndex, rows: &Range<Row>) -> Sheet {
        let columns = self.read_columns(segment, rows, (0..self.shape.columns).map(Slot));
        Sheet::new(self.unit, self.members.outline.parity, columns)
    }

    /// Whether the sheet has, or can be brought to have, the block with this checksum.
    pub(super) fn verify(&self, sheet: &mut Sheet, place: Place, sum: u32) -> bool {
        let matches = |block: &[u8]| checksum(block) == sum;
        if matches(sheet.column(place.column, &place.row.span(1))) {
            return true;
        }
        let before = sheet.erased(place.row);
        let found = sheet.search(place.column, place.row, matches);
        for column in sheet
            .erased(place.row)
            .with(place.column)
            .without(before)
            .iter()
        {
            if let Some(member) = self.holder(place.segment, column) {
                let (zone, row) = (place.segment.0, place.row.0);
                member.note_error(format_args!("block {row} of zone {zone} is corrupt"));
            }
        }
        found
    }
}

impl Run<'_> {
    /// Whether every block in the buffer has its checksum.
    fn matches(&self, unit: Unit) -> bool {
        let mut blocks = self.buffer.chunks(unit.size()).zip(self.mappings);
        blocks.all(|(block, mapping)| matches!(mapping, Mapping::At { checksum: sum, .. } if *sum == checksum(block)))
    }
}
