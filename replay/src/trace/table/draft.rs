//! Settles the units and the write values of a table whose columns are placed, or refuses it.

use super::cells::{Sample, filled, split};
use super::header::{Header, Says, Title};
use super::layouts::{Layout, unit_of_date};
use super::ops::Ops;
use super::{Places, Role, Table, advice, row_of};
use crate::Choice;
use crate::trace::detect::{Found, Refusal, Start};
use crate::trace::number::{self, quoted};
use crate::trace::{Basis, Dialect, Format, Line, TimeUnit, Unit, Units};

/// A table whose columns are placed, and whose units are still open.
pub(super) struct Draft<'a> {
    pub layout: Option<&'static Layout>,
    pub separator: char,
    pub places: Places,
    pub header: Option<(&'a Line, Header)>,
    pub warnings: Vec<String>,
}

/// Blames a line, and adds what to do.
pub(super) fn refusal(start: &Start<'_>, line: &Line, cause: &str) -> Refusal {
    Refusal {
        line: line.number,
        cause: format!("{cause}; {}", advice(start.preamble, &start.rows)),
    }
}

impl Draft<'_> {
    fn title(&self, role: Role) -> Option<&Title> {
        self.header.as_ref()?.1.titles.get(self.places[role]?)
    }

    /// The unit of the offsets or the sizes, and how sure it is.
    fn unit(
        &self,
        start: &Start<'_>,
        sample: &Sample<'_>,
        role: Role,
    ) -> Result<(Unit, Basis), String> {
        let of = |offset, size| if role == Role::Offset { offset } else { size };
        let listed = start
            .options
            .columns
            .as_ref()
            .and_then(|c| of(c.offset_unit, c.size_unit));
        if let Some(unit) = listed.or(start.options.unit) {
            return Ok((unit, Basis::Certain));
        }
        let usual = self
            .layout
            .and_then(|layout| of(Some(layout.offset_unit), Some(layout.size_unit)));
        let name = self.title(role).map_or_else(
            || format!("the {}", role.key()),
            |title| format!("the column {}", quoted(&title.text)),
        );
        let counts_bytes = self.places[role].is_some_and(|column| sample.counts_bytes(column));
        match (
            self.title(role).map_or(Says::Nothing, |title| title.says),
            usual,
        ) {
            (Says::Size(unit), _) if usual.is_none_or(|usual| usual == unit) => {
                Ok((unit, Basis::Stated))
            }
            (Says::Nothing, Some(usual)) if start.options.format.is_some() => {
                Ok((usual, Basis::Stated))
            }
            (Says::Nothing, Some(usual)) => Ok((usual, Basis::Assumed)),
            (Says::Nothing, None) if counts_bytes => Ok((Unit::Bytes, Basis::Assumed)),
            (_, Some(usual)) => Err(format!(
                "the unit of {name} is ambiguous: this format counts it in {}",
                usual.name()
            )),
            (_, None) => {
                let first = self.places[role].and_then(|column| sample.cells(column).next());
                number::whole(first.unwrap_or("0"), role.key())?;
                Err(format!("the unit of {name} is ambiguous"))
            }
        }
    }

    fn time_unit(&self, start: &Start<'_>, sample: &Sample<'_>) -> (Option<TimeUnit>, Basis) {
        let Some(column) = self.places[Role::Time] else {
            return (None, Basis::Unknown);
        };
        let listed = start
            .options
            .columns
            .as_ref()
            .and_then(|columns| columns.time_unit);
        let said = match self.title(Role::Time).map(|title| title.says) {
            Some(Says::Time(unit)) => Some(unit),
            _ => None,
        };
        let usual = self.layout.map(|layout| layout.time_unit);
        let choices = [
            (listed, Basis::Certain),
            (said, Basis::Stated),
            (
                usual.or(unit_of_date(sample.largest(column))),
                Basis::Assumed,
            ),
        ];
        let known = choices.into_iter().find(|(unit, _)| unit.is_some());
        known.unwrap_or((Some(TimeUnit::S), Basis::Unknown))
    }

    fn ops(&self, start: &Start<'_>, sample: &Sample<'_>) -> Result<Ops, String> {
        let listed = start
            .options
            .columns
            .as_ref()
            .and_then(|columns| columns.ops.clone());
        let said = self
            .title(Role::Op)
            .and_then(Title::write_flag)
            .map(Ops::Flag);
        let column = self.places[Role::Op].unwrap_or(0);
        let worded = sample.rows() == 0 || sample.cells(column).any(|cell| Ops::Words.admits(cell));
        let usual = self.layout.map(|layout| layout.ops.clone());
        (listed
            .or(said.filter(|_| !worded))
            .or(usual)
            .or(worded.then_some(Ops::Words)))
        .ok_or_else(|| {
            let name = self
                .title(Role::Op)
                .map_or_else(|| (column + 1).to_string(), |title| quoted(&title.text));
            format!("nothing says which value of the column {name} means a write")
        })
    }

    /// Refuses titles that leave a choice, and warns of those that may matter and are not used.
    fn check_titles(&mut self) -> Result<(), String> {
        let Some((_, header)) = &self.header else {
            return Ok(());
        };
        let unused = header.titles.iter().enumerate();
        let unused = unused.filter(|&(place, title)| {
            !title.text.is_empty() && !self.places.0.contains(&Some(place))
        });
        let unused: Vec<&Title> = unused.map(|(_, title)| title).collect();
        if let Some((role, title)) = unused.iter().find_map(|title| Some((title.role?, title))) {
            return Err(format!(
                "{} is a second column for the {}",
                quoted(&title.text),
                role.key()
            ));
        }
        if self.layout.is_none() && self.places[Role::Volume].is_none() && !unused.is_empty() {
            let names: Vec<_> = unused.iter().map(|title| quoted(&title.text)).collect();
            self.warnings.push(format!(
                "all rows are taken as one volume; if one of {} names it, say so with --columns",
                names.join(", ")
            ));
        }
        Ok(())
    }

    pub fn finish(mut self, start: &Start<'_>) -> Result<Found, Refusal> {
        let sample = start.sample(self.separator);
        let blamed = self.header.as_ref().map_or(start.line, |(line, _)| line);
        let refuse = |cause: String| refusal(start, blamed, &cause);
        let free_text = self
            .layout
            .and_then(Layout::free_text)
            .filter(|_| self.layout.is_some_and(|l| l.places() == self.places));
        let width = row_of(&start.line.text, self.separator, free_text).len();
        if start.options.columns.is_none() {
            self.check_titles().map_err(refuse)?;
        } else if width < self.places.width() {
            let cause = format!(
                "{} has no column {}",
                quoted(&start.line.text),
                self.places.width()
            );
            return Err(refusal(start, start.line, &cause));
        }
        let (offset, offset_basis) = self.unit(start, &sample, Role::Offset).map_err(refuse)?;
        let (size, size_basis) = self.unit(start, &sample, Role::Size).map_err(refuse)?;
        let (time, times) = self.time_unit(start, &sample);
        let ops = self.ops(start, &sample).map_err(refuse)?;
        let format = self.layout.map_or(Format::Table, |layout| layout.format);
        let usual = self.layout.map_or(width, |layout| layout.columns.len());
        let most = match &self.header {
            _ if format == Format::Spc => usize::MAX,
            Some((_, header)) => width.max(header.titles.len()),
            None => width.max(usual),
        };
        let dialect = Dialect {
            format,
            units: Units {
                offset,
                size,
                time,
                write_values: ops.write_values(),
            },
            sizes: if size_basis == Basis::Certain {
                offset_basis
            } else {
                size_basis
            },
            times,
            warnings: self.warnings,
        };
        let filled = filled(&split(&start.line.text, self.separator)).min(width);
        let table = Table {
            separator: self.separator,
            widths: (self.places.width().max(filled.min(usual)), most),
            places: self.places,
            free_text,
            offset_unit: offset,
            size_unit: size,
            ops,
            numbered: self.layout.is_some(),
            joint: if format == Format::Fiu { ',' } else { '_' },
        };
        Ok((Box::new(table), dialect))
    }
}

impl<'a> Start<'a> {
    pub(super) fn sample(&self, separator: char) -> Sample<'a> {
        Sample::new(&self.rows, separator)
    }
}
