//! Walks through a segment stripe by stripe, checks every block, and restores what it can.
//!
//! Recovery, cleaning, scrubs, rebuilds and reads that meet damage all see a segment through this.

use std::ops::Range;

use rangemap::RangeSet;

use super::append::solve;
use super::checksums::mismatches;
use super::{Found, Store, Stripe};
use crate::base::error::IoResult;
use crate::base::marks::{Branch, reached};
use crate::base::units::{Address, Row, Unit, each, length};
use crate::engines::log::extent::common;
use crate::engines::log::format::blob;
use crate::engines::log::format::header::{Label, Summary};
use crate::engines::log::segment::{Columns, Effort, MOST_HEIGHT, Segment};

/// Skipping fewer rows than about a track holds saves a drive no time. Toy zones skip all the same,
/// so that small tests read as large arrays do.
const LEAST_SKIPPED: u64 = 512;
const TOY_ROWS: u64 = 128;

/// How far the blocks count that lie under a bad header.
enum Trust {
    /// The header is from the zone's earlier life, may be so, or was not read.
    None,
    /// It is stale or only damaged. The blocks are used where parity cannot replace them.
    LastResort,
    /// It is a bad sector, which says nothing of them.
    Checksums,
}

#[derive(Default)]
struct Track {
    data: Vec<u8>,
    /// Rows that are not in `data`, and those of them that the drive failed to give.
    unread: RangeSet<Row>,
    failed: RangeSet<Row>,
    /// Rows from this one on were never written.
    end: Option<Row>,
}

#[derive(Default)]
pub struct Scanner {
    /// The rows that are in memory.
    held: Range<Row>,
    /// Where the next stripe begins.
    next: Row,
    end: Row,
    columns: Vec<Track>,
    avoided: Columns,
    /// Rows that are not read, and so count as lost.
    unneeded: RangeSet<Row>,
    skips_rows: bool,
    /// Whether the rows may have been written just before a power cut.
    expects_tears: bool,
    /// The columns that were not there at the last read, or were avoided.
    absent: Columns,
}

impl Scanner {
    pub fn new(rows: Range<Row>) -> Self {
        let mut scanner = Self::default();
        scanner.restart(rows);
        scanner
    }

    /// Goes on to other rows, of any segment, and keeps its memory.
    pub fn restart(&mut self, rows: Range<Row>) {
        (self.held, self.next, self.end) =
            (rows.start..rows.start, rows.start, rows.end.max(rows.start));
        self.expects_tears = false;
        self.columns
            .iter_mut()
            .for_each(|track| (track.unread, track.failed, track.end) = <_>::default());
    }

    /// Has some columns restored from parity instead of read.
    pub fn avoid(&mut self, columns: Columns) {
        self.avoided = columns;
    }

    /// Has some rows of data left unread, since a drive takes seconds over each bad block.
    pub fn pass_over(&mut self, rows: RangeSet<Row>) {
        self.unneeded = rows;
    }

    /// Has each drive skip its share of what parity can restore, where that saves time. The skipped
    /// blocks are read after all if others turn out to be bad.
    pub fn skip_restorable(&mut self, skips: bool) {
        self.skips_rows = skips;
    }

    /// Prepares for rows that a power cut may have torn, and reads no column beyond its write
    /// pointer. Tells whether all that are there have one.
    pub fn expect_tears(&mut self, store: &Store, segment: &Segment) -> bool {
        self.expects_tears = true;
        self.columns.resize_with(segment.width(), Track::default);
        let mut jobs: Vec<_> = self.columns.iter_mut().enumerate().collect();
        store.members.run(&mut jobs, |(column, track)| {
            let column = segment.column(&store.members, *column);
            track.end = column.map_or(Some(Row(0)), |column| column.pointer());
        });
        let ends = self
            .columns
            .iter()
            .map(|track| track.end.unwrap_or(self.end));
        self.end = self.end.min(ends.max().unwrap_or_default()).max(self.next);
        self.columns.iter().all(|track| track.end.is_some())
    }

    /// Whether no column shows what a row in memory holds: each is absent or cannot be read there.
    pub fn is_unreadable(&self, row: Row) -> bool {
        let mut columns = self.columns.iter().enumerate();
        columns.all(|(column, track)| self.absent.has(column) || track.failed.contains(&row))
    }

    /// Whether some column shows that a row in memory was not written in this life of its zone. A
    /// row that is damaged in every column does not.
    pub fn is_unused(&self, unit: Unit, row: Row) -> bool {
        let shows_it = |(column, track): (usize, &Track)| {
            let block = self.rows(unit, column, &row.span(1));
            if track.unread.contains(&row) {
                !self.absent.has(column) && !track.failed.contains(&row)
            } else {
                is_metadata(block) || block.iter().all(|&byte| byte == 0)
            }
        };
        self.columns.iter().enumerate().any(shows_it)
    }

    /// The row that the walk has reached.
    pub fn position(&self) -> Row {
        self.next
    }

    pub fn is_done(&self) -> bool {
        self.next >= self.end
    }

    /// Forgets the stripes so far, and reads up to `rows` more, unless it still holds a whole one.
    /// Tells how many blocks that was.
    pub fn fill(&mut self, store: &Store, segment: &Segment, rows: u64) -> IoResult<u64> {
        let rows = rows * u64::from(self.held.end - self.next <= MOST_HEIGHT);
        let new = self.held.end.span(rows.min(self.end - self.held.end));
        let kept = store
            .unit
            .at(self.next - self.held.start, self.held.end - self.next);
        self.held = self.next..new.end;
        self.columns.resize_with(segment.width(), Track::default);
        let bytes = store.unit.bytes(length(&self.held));
        for track in &mut self.columns {
            if !kept.is_empty() {
                track.data.copy_within(kept.clone(), 0);
            }
            track.data.resize(bytes.max(track.data.len()), 0);
        }
        self.read(store, segment, &new, Effort::Patient)?;
        Ok(length(&new) * (segment.width() - self.absent.count()) as u64)
    }

    fn read(
        &mut self,
        store: &Store,
        segment: &Segment,
        rows: &Range<Row>,
        effort: Effort,
    ) -> IoResult {
        if rows.is_empty() {
            return Ok(());
        }
        let (first, avoided, unneeded) = (self.held.start, self.avoided, &self.unneeded);
        let skippable = length(rows) * u64::from(segment.parity) / segment.width() as u64;
        let skips = self.skips_rows
            && effort == Effort::Patient
            && segment.data_columns() > 1
            && segment.is_whole(&store.members)
            && (skippable >= LEAST_SKIPPED || store.limits.rows < TOY_ROWS);
        let mut jobs: Vec<_> = self
            .columns
            .iter_mut()
            .enumerate()
            .map(|(column, track)| (column, track, false))
            .collect();
        store.members.run(&mut jobs, |(index, track, is_there)| {
            track.unread.insert(rows.clone());
            track.failed.remove(rows.clone());
            let Some(column) = segment
                .column(&store.members, *index)
                .filter(|_| !avoided.has(*index))
            else {
                return;
            };
            let written = Row(0)..track.end.unwrap_or(rows.end);
            let parts = if skips {
                share_of(segment, *index, rows)
            } else {
                [rows.clone(), Range::default()]
            };
            let parts = parts.map(|part| common(&part, &written));
            let parts = parts.iter().filter(|rows| !rows.is_empty());
            for rows in parts.flat_map(|rows| unneeded.gaps(rows)) {
                let data = &mut track.data[store.unit.at(rows.start - first, length(&rows))];
                let Ok(bad) = column.read(rows.start, data, effort) else {
                    return;
                };
                track.unread.remove(rows.clone());
                for bad in bad.into_iter().map(|bad| (rows.start + bad).span(1)) {
                    track.unread.insert(bad.clone());
                    track.failed.insert(bad);
                }
            }
            *is_there = true;
        });
        self.absent = Columns::NONE;
        jobs.into_iter()
            .filter(|job| !job.2)
            .for_each(|job| self.absent.add(job.0));
        // Blocks are not lost just because their drives went away.
        store.members.check()
    }

    /// Some of the rows that are in memory.
    pub fn rows(&self, unit: Unit, column: usize, rows: &Range<Row>) -> &[u8] {
        &self.columns[column].data[unit.at(rows.start - self.held.start, length(rows))]
    }

    /// What begins at the next row, or `None` until more is read.
    pub fn next(&mut self, store: &Store, segment: &Segment) -> IoResult<Option<Found>> {
        let row = self.next;
        if row >= self.held.end {
            return Ok(None);
        }
        let mut headers = self.headers(store, segment, row);
        if headers.is_none() && self.read_again(store, segment, &row.span(1))? {
            headers = self.headers(store, segment, row);
        }
        let Some((summary, vouched)) =
            headers.filter(|(summary, _)| row + summary.height < self.end)
        else {
            self.next = row + 1;
            return Ok(Some(Found::Gap(row)));
        };
        if row + summary.height >= self.held.end {
            return Ok(None);
        }
        let mut stripe = self.check(store.unit, segment, Stripe::new(row, summary), vouched);
        let rows = stripe.rows();
        let lacks_part = stripe.summary.parts.iter().any(Option::is_none);
        let mut data = each(row + 1..rows.end).zip(&stripe.lost);
        let lacks_block = data.any(|(row, lost)| lost.count() > 0 && !self.unneeded.contains(&row));
        if (lacks_part || lacks_block) && self.read_again(store, segment, &rows)? {
            let (mut summary, mut vouched) = (stripe.summary, Columns::NONE);
            if let Some((again, good)) = self.headers(store, segment, row) {
                summary.merge(again);
                vouched = good;
            }
            stripe = self.check(store.unit, segment, Stripe::new(row, summary), vouched);
        }
        self.next = rows.end;
        Ok(Some(Found::Stripe(stripe)))
    }

    /// A quick read gives up on more blocks than are bad. If it did on some of these rows, this
    /// tries each of their blocks, and tells so.
    fn read_again(
        &mut self,
        store: &Store,
        segment: &Segment,
        rows: &Range<Row>,
    ) -> IoResult<bool> {
        let skipped = |(column, track): (usize, &Track)| {
            let written = common(rows, &(Row(0)..track.end.unwrap_or(rows.end)));
            !self.absent.has(column) && !written.is_empty() && track.unread.overlaps(&written)
        };
        let is_due = self.avoided == Columns::NONE && self.columns.iter().enumerate().any(skipped);
        if is_due {
            self.read(store, segment, rows, Effort::Exact)?;
        }
        Ok(is_due)
    }

    /// What the headers in a row say between them, and which of them are good.
    fn headers(&self, store: &Store, segment: &Segment, row: Row) -> Option<(Summary, Columns)> {
        let (mut all, mut good) = (None::<Summary>, Columns::NONE);
        for (column, track) in self.columns.iter().enumerate() {
            let block =
                (!track.unread.contains(&row)).then(|| self.rows(store.unit, column, &row.span(1)));
            let found =
                block.and_then(|block| store.summary_in(block, store.site(segment, row, column)));
            let is_good = match (&mut all, found) {
                (_, None) => false,
                (Some(all), Some(found)) => all.merge(found),
                (all, found) => {
                    *all = found;
                    true
                }
            };
            if is_good {
                good.add(column);
            }
        }
        Some((all?, good))
    }

    /// Notes a column's bad blocks in the stripe, and adds it to the rows that must do without it.
    fn check_blocks(
        &self,
        (unit, segment): (Unit, &Segment),
        stripe: &mut Stripe,
        column: usize,
        erased: &mut [Columns],
    ) {
        let (track, rows, top) = (&self.columns[column], stripe.rows(), stripe.row + 1);
        let end = track.end.filter(|_| !self.absent.has(column));
        let unwritten = end.unwrap_or(rows.end).clamp(rows.start, rows.end)..rows.end;
        stripe.may_be_torn |= !unwritten.is_empty();
        let failed = track.failed.overlapping(&rows).map(|it| common(it, &rows));
        let missing = failed.chain([unwritten]).flat_map(each);
        stripe.bad.extend(missing.map(|row| (column, row)));
        let data = top..rows.end;
        if data.is_empty() {
            return;
        }
        let unread = track.unread.overlapping(&data).map(|it| common(it, &data));
        (unread.flat_map(each)).for_each(|row| erased[(row - top) as usize].add(column));
        for read in track.unread.gaps(&data) {
            let offsets = read.start - top..read.end - top;
            for offset in self
                .wrong((unit, segment), stripe, column, offsets)
                .collect::<Vec<_>>()
            {
                let row = top + offset;
                erased[offset as usize].add(column);
                stripe.note_wrong((column, row), self.rows(unit, column, &row.span(1)));
            }
        }
    }

    /// Judges a column whose own header is not good. Blocks from a zone's earlier life can match
    /// their checksums, and only the header shows that they are stale.
    fn check_header(&self, unit: Unit, stripe: &mut Stripe, column: usize) -> Trust {
        let (track, row) = (&self.columns[column], stripe.row);
        if track.failed.contains(&row) {
            return Trust::Checksums;
        } else if track.unread.contains(&row) {
            return Trust::None;
        }
        let block = self.rows(unit, column, &row.span(1));
        stripe.note_wrong((column, row), block);
        if self.expects_tears || is_metadata(block) {
            reached(Branch::StaleHeader);
            return Trust::None;
        }
        Trust::LastResort
    }

    /// Finds the stripe's bad blocks, and restores those that parity covers. The columns whose own
    /// header is good are `vouched` for.
    fn check(
        &mut self,
        unit: Unit,
        segment: &Segment,
        mut stripe: Stripe,
        vouched: Columns,
    ) -> Stripe {
        let (top, mut erased, mut suspect) = (stripe.row + 1, stripe.lost.clone(), Columns::NONE);
        for column in 0..segment.width() {
            self.check_blocks((unit, segment), &mut stripe, column, &mut erased);
            if vouched.has(column) {
                continue;
            }
            match self.check_header(unit, &mut stripe, column) {
                Trust::None => erased.iter_mut().for_each(|erased| erased.add(column)),
                Trust::LastResort => suspect.add(column),
                Trust::Checksums => {}
            }
        }
        let fits = |erased: &&mut Columns| erased.and(suspect).count() <= segment.parity.into();
        (erased.iter_mut().filter(fits)).for_each(|erased| *erased = erased.and(suspect));
        let mut end = 0;
        for alike in erased.chunk_by(PartialEq::eq) {
            let (offsets, unknown) = (end..end + alike.len() as u64, alike[0]);
            end = offsets.end;
            if unknown.count() > segment.parity.into() {
                stripe.lost[offsets.start as usize..end as usize].fill(unknown);
            } else if unknown.count() > 0 {
                let place = unit.at(top + offsets.start - self.held.start, alike.len() as u64);
                solve(
                    segment,
                    self.columns
                        .iter_mut()
                        .map(|track| &mut track.data[place.clone()]),
                    unknown,
                );
                for column in unknown.iter() {
                    let wrong: Vec<_> = self
                        .wrong((unit, segment), &stripe, column, offsets.clone())
                        .collect();
                    wrong
                        .into_iter()
                        .for_each(|offset| stripe.lost[offset as usize].add(column));
                }
            }
        }
        stripe
    }

    /// Those of a column's rows that fail their checksum, if it has any.
    fn wrong<'a>(
        &'a self,
        (unit, segment): (Unit, &'a Segment),
        stripe: &'a Stripe,
        column: usize,
        offsets: Range<u64>,
    ) -> impl Iterator<Item = u64> + 'a {
        let rows = stripe.row + 1 + offsets.start..stripe.row + 1 + offsets.end;
        let (part, data) = (
            stripe.summary.parts[column].iter(),
            self.rows(unit, column, &rows),
        );
        part.flat_map(move |part| {
            let found = segment.checksums(unit, (column, rows.start), data);
            mismatches(&part.checksums, offsets.start, found)
        })
    }
}

/// Whether a block is an intact header, leaf or manifest, of whatever segment.
fn is_metadata(block: &[u8]) -> bool {
    Label::peek(block).is_some() || blob::peek(block).is_some()
}

/// What a column reads of some rows, if each row is to lack as many columns as it has parities.
/// It starts again early, so as to have the header of the stripe in which it is next needed.
fn share_of(segment: &Segment, column: usize, rows: &Range<Row>) -> [Range<Row>; 2] {
    let (width, after) = (segment.width(), column + usize::from(segment.parity));
    let band = |index: usize| rows.start + length(rows) * index as u64 / width as u64;
    let lead = MOST_HEIGHT.min(length(rows) * u64::from(segment.parity) / width as u64 / 4);
    let early = |index: usize| Row(band(index).0.saturating_sub(lead)).max(rows.start);
    [
        early(after.saturating_sub(width))..band(column),
        early(after.min(width))..rows.end,
    ]
}
