//! Traces that are a table with one request a row.
//!
//! Nothing in such a row says what its numbers mean. That comes from `--columns`, from a header,
//! or from the row's likeness to a known layout, in that order: see [`choose`].

mod cells;
pub(super) mod choose;
mod columns;
mod draft;
mod guess;
pub(super) mod header;
mod layouts;
mod ops;

pub use columns::{Columns, ColumnsError};
pub(super) use guess::advice;

use super::number::{self, quoted};
use super::{Parsed, Parser, Record, Unit};
use ops::Ops;

/// What a column holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Role {
    Time,
    /// The first part of a volume's name.
    Host,
    Volume,
    Op,
    Offset,
    Size,
}

impl Role {
    const ALL: [Self; 6] = [
        Self::Time,
        Self::Host,
        Self::Volume,
        Self::Op,
        Self::Offset,
        Self::Size,
    ];

    /// Its key in `--columns`.
    fn key(self) -> &'static str {
        ["time", "host", "volume", "op", "offset", "size"][self as usize]
    }
}

/// Something for each [`Role`] that a table has.
#[derive(Clone, Debug, PartialEq, Eq)]
struct ByRole<T>([Option<T>; Role::ALL.len()]);

impl<T> Default for ByRole<T> {
    fn default() -> Self {
        Self(std::array::from_fn(|_| None))
    }
}

impl<T> std::ops::Index<Role> for ByRole<T> {
    type Output = Option<T>;

    fn index(&self, role: Role) -> &Option<T> {
        &self.0[role as usize]
    }
}

impl<T> std::ops::IndexMut<Role> for ByRole<T> {
    fn index_mut(&mut self, role: Role) -> &mut Option<T> {
        &mut self.0[role as usize]
    }
}

/// Where each role's column is, from 0.
type Places = ByRole<usize>;

impl Places {
    /// The fewest cells that hold them all.
    fn width(&self) -> usize {
        self.0.iter().flatten().max().map_or(0, |last| last + 1)
    }

    fn cell<'a>(&self, row: &[&'a str], role: Role) -> &'a str {
        self[role].and_then(|place| row.get(place)).unwrap_or(&"")
    }
}

/// A reader for one file's table.
struct Table {
    separator: char,
    places: Places,
    /// The fewest cells a row may have, and the most that may be filled.
    widths: (usize, usize),
    /// A column of free text that the separator may cut up, and the table's width without that.
    free_text: Option<(usize, usize)>,
    offset_unit: Unit,
    size_unit: Unit,
    ops: Ops,
    /// Whether a volume must be a number.
    numbered: bool,
    /// What stands between the host and the volume in a volume's name.
    joint: char,
}

/// Splits a row, and keeps only the first word of a column of free text.
fn row_of(line: &str, separator: char, free_text: Option<(usize, usize)>) -> Vec<&str> {
    let mut row = cells::split(line, separator);
    if let Some((column, width)) = free_text
        && separator == ' '
        && row.len() > width
    {
        row.drain(column + 1..=column + row.len() - width);
    }
    row
}

impl Parser for Table {
    fn parse(&mut self, line: &str, volume: &mut String) -> Result<Parsed, String> {
        let row = row_of(line, self.separator, self.free_text);
        let (fewest, most) = self.widths;
        if row.len() < fewest || cells::filled(&row) > most {
            return Err(format!(
                "{} has {} fields where {fewest} are expected; correct or remove the line",
                quoted(line),
                row.len()
            ));
        }
        let cell = |role| self.places.cell(&row, role);
        let Some(op) = self.ops.read(cell(Role::Op))? else {
            return Ok(Parsed::Skip("without a type"));
        };
        if self.places[Role::Host].is_some() {
            volume.push_str(cell(Role::Host));
            volume.make_ascii_lowercase();
            volume.push(self.joint);
        }
        match (self.places[Role::Volume], cell(Role::Volume)) {
            (None, _) => volume.push('0'),
            (_, name) if self.numbered || name.is_empty() => {
                volume.push_str(&number::whole(name, "volume")?.to_string());
            }
            (_, name) => volume.push_str(name),
        }
        let time = self.places[Role::Time].map(|_| number::time(cell(Role::Time)));
        let record = Record {
            time: time.transpose()?.unwrap_or(0.0),
            op,
            offset: number::bytes(cell(Role::Offset), "offset", self.offset_unit.bytes())?,
            length: number::bytes(cell(Role::Size), "size", self.size_unit.bytes())?,
        };
        Ok(Parsed::Event(record.into()))
    }
}
