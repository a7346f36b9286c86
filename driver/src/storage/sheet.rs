//! Whole rows in memory, with what could not be read restored from parity.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::base::parity;
use crate::base::units::{Address, Row, Slot, Unit, each, length};
use crate::member::{BadBlocks, Fault, Members};
use crate::storage::layout::Span;

/// A set of columns, a bit for each.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Slots(u64);

impl Slots {
    pub fn only(slot: Slot) -> Self {
        Self(1 << slot.0)
    }

    #[must_use]
    pub fn with(self, slot: Slot) -> Self {
        Self(self.0 | 1 << slot.0)
    }

    #[must_use]
    pub fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }

    #[must_use]
    pub fn among(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }

    pub fn has(self, slot: Slot) -> bool {
        (self.0 >> slot.0) & 1 == 1
    }

    /// Takes these slots out of a list. The last item moves into each place that is given up.
    pub fn vacate<T>(self, by_slot: &mut Vec<T>) -> Vec<T> {
        let slots = (0..by_slot.len())
            .rev()
            .filter(|&slot| self.has(Slot(slot)));
        slots.map(|slot| by_slot.swap_remove(slot)).collect()
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn count(self) -> usize {
        self.0.count_ones() as usize
    }

    pub fn iter(self) -> impl Iterator<Item = Slot> + Clone {
        (0..(u64::BITS - self.0.leading_zeros()) as usize)
            .map(Slot)
            .filter(move |&s| self.has(s))
    }
}

impl FromIterator<Slot> for Slots {
    fn from_iter<I: IntoIterator<Item = Slot>>(slots: I) -> Self {
        slots.into_iter().fold(Self::default(), Self::with)
    }
}

/// One member's blocks of some rows.
pub(crate) struct Column {
    pub slot: Slot,
    pub rows: Range<Row>,
    pub data: Vec<u8>,
    /// A fault stands for a member that does not hold the rows.
    pub bad: Result<BadBlocks, Fault>,
}

impl Column {
    /// A column that is yet to be read.
    pub fn new(unit: Unit, slot: Slot, rows: Range<Row>) -> Self {
        let (data, bad) = (unit.zeroed(length(&rows)), Err(Fault));
        Self {
            slot,
            rows,
            data,
            bad,
        }
    }

    pub fn is_intact(&self) -> bool {
        self.bad.as_ref().is_ok_and(Vec::is_empty)
    }
}

pub(crate) struct Sheet {
    pub rows: Range<Row>,
    /// The columns whose member does not hold these rows at all.
    pub absent: Slots,
    unit: Unit,
    parity: usize,
    columns: Vec<Vec<u8>>,
    /// For each row, the columns that could not be read.
    erased: Vec<Slots>,
}

impl Sheet {
    /// Takes every column of the same rows, in the order of the [code](crate::base::parity).
    pub fn new(unit: Unit, parity: usize, columns: Vec<Column>) -> Self {
        let rows = columns[0].rows.clone();
        let absent = columns.iter().filter(|column| column.bad.is_err());
        let absent: Slots = absent.map(|column| column.slot).collect();
        let mut erased = vec![absent; length(&rows) as usize];
        for column in &columns {
            for &row in column.bad.iter().flatten() {
                erased[row as usize] = erased[row as usize].with(column.slot);
            }
        }
        let columns = columns.into_iter().map(|column| column.data).collect();
        let mut sheet = Self {
            rows,
            absent,
            unit,
            parity,
            columns,
            erased,
        };
        for (run, erased) in sheet.runs(|row| sheet.erased(row)) {
            if (1..=parity).contains(&erased.count()) {
                sheet.compute(erased, &run);
            }
        }
        sheet
    }

    /// Computes one column from all the others under one parity, unless any of them is not intact.
    pub fn around(unit: Unit, slot: Slot, mut others: Vec<Column>) -> Option<Self> {
        others.iter().all(Column::is_intact).then_some(())?;
        others.insert(
            slot.0,
            Column::new(unit, slot, others.first()?.rows.clone()),
        );
        Some(Self::new(unit, 1, others))
    }

    pub fn erased(&self, row: Row) -> Slots {
        self.erased[(row - self.rows.start) as usize]
    }

    /// The columns of a row that could be neither read nor restored.
    pub fn unknown(&self, row: Row) -> Slots {
        Some(self.erased(row))
            .filter(|erased| erased.count() > self.parity)
            .unwrap_or_default()
    }

    /// The columns of a row whose member is there, and whose bad block has been restored.
    pub fn mendable(&self, row: Row) -> Slots {
        self.erased(row)
            .without(self.absent)
            .without(self.unknown(row))
    }

    fn place(&self, rows: &Range<Row>) -> Range<usize> {
        self.unit.at(rows.start - self.rows.start, length(rows))
    }

    pub fn column(&self, slot: Slot, rows: &Range<Row>) -> &[u8] {
        &self.columns[slot.0][self.place(rows)]
    }

    pub fn column_mut(&mut self, slot: Slot, rows: &Range<Row>) -> &mut [u8] {
        let place = self.place(rows);
        &mut self.columns[slot.0][place]
    }

    /// The runs of rows for which `key` gives the same value.
    pub fn runs<K: PartialEq>(&self, key: impl Fn(Row) -> K) -> Vec<(Range<Row>, K)> {
        let mut runs: Vec<(Range<Row>, K)> = Vec::new();
        for row in each(self.rows.clone()) {
            match (runs.last_mut(), key(row)) {
                (Some((run, last)), key) if *last == key => run.end = row + 1,
                (_, key) => runs.push((row.span(1), key)),
            }
        }
        runs
    }

    /// Computes some columns, no more than there are parities, from the others.
    pub fn compute(&mut self, slots: Slots, rows: &Range<Row>) {
        let place = self.place(rows);
        let (mut known, mut unknown) = (Vec::new(), Vec::new());
        for (slot, column) in self.columns.iter_mut().enumerate() {
            if slots.has(Slot(slot)) {
                known.push(None);
                unknown.push(&mut column[place.clone()]);
            } else {
                known.push(Some(&column[place.clone()]));
            }
        }
        parity::solve(self.parity, &known, &mut unknown);
    }

    /// The rows in which all columns are known and disagree with their parity.
    pub fn mismatches(&self) -> Vec<Row> {
        let holds = |rows: &Range<Row>| {
            let columns = self.columns.iter().map(|column| &column[self.place(rows)]);
            parity::holds(self.parity, &columns.collect::<Vec<_>>())
        };
        if self.parity == 0 || holds(&self.rows) {
            return Vec::new();
        }
        let known = each(self.rows.clone()).filter(|&row| self.unknown(row).count() == 0);
        known.filter(|row| !holds(&row.span(1))).collect()
    }

    /// Looks for a value of a block that passes `check`, by taking it for wrong, and with it each
    /// other block of its row in turn as far as parity allows. The sheet keeps what is found.
    pub fn search(&mut self, slot: Slot, row: Row, check: impl Fn(&[u8]) -> bool) -> bool {
        let (rows, least) = (row.span(1), self.erased(row).with(slot));
        let others = (0..self.columns.len())
            .map(Slot)
            .filter(|&other| !least.has(other));
        for guess in std::iter::once(least).chain(others.map(|other| least.with(other))) {
            if guess.count() > self.parity {
                break;
            }
            let before: Vec<_> = guess
                .iter()
                .map(|slot| self.column(slot, &rows).to_vec())
                .collect();
            self.compute(guess, &rows);
            if check(self.column(slot, &rows)) {
                self.erased[(row - self.rows.start) as usize] = guess;
                return true;
            }
            for (slot, block) in guess.iter().zip(before) {
                self.column_mut(slot, &rows).copy_from_slice(&block);
            }
        }
        false
    }
}

/// A member that a read would need, and does better to do without.
pub(crate) fn best_avoided(members: &Members, spans: &[Span]) -> Option<Slot> {
    let mut slots = spans.iter().map(|span| span.slot);
    slots.find(|&slot| {
        members
            .get(slot)
            .is_some_and(|it| it.health.is_best_avoided())
    })
}

/// Reads some members' blocks with `read`, or gives `None` if any of them is missing or bad.
/// Nothing is read unless every member `holds` its first row.
pub(crate) fn read_intact<W: Iterator<Item = (Slot, Range<Row>)> + Clone, E>(
    wanted: W,
    holds: impl Fn(Slot, Row) -> bool,
    read: impl FnOnce(W) -> Result<Vec<Column>, E>,
) -> Result<Option<Vec<Column>>, E> {
    if !wanted.clone().all(|(slot, rows)| holds(slot, rows.start)) {
        return Ok(None);
    }
    Ok(Some(read(wanted)?).filter(|columns| columns.iter().all(Column::is_intact)))
}
