//! Finds where a table's columns are, or refuses it.

use super::cells::{SEPARATORS, filled, likeliest_separator, split};
use super::draft::{Draft, refusal};
use super::header::{Header, Says, describe_columns};
use super::layouts::{LAYOUTS, Layout, is_fio_log};
use super::ops::Ops;
use super::{Columns, Places, Role, advice, row_of};
use crate::Choice;
use crate::trace::detect::{Found, Refusal, Start, is_mostly_numbers};
use crate::trace::number::{is_numeric, quoted};
use crate::trace::{Format, Line};

/// Returns the reader for a table that begins at `start`, or `None` if that is no row.
pub(in crate::trace) fn table(start: &Start<'_>) -> Result<Option<Found>, Refusal> {
    let draft = match &start.options.columns {
        Some(columns) => by_columns(start, columns)?,
        None => by_header(start).map_or_else(|| by_likeness(start), |draft| Ok(Some(draft)))?,
    };
    draft.map(|draft| draft.finish(start)).transpose()
}

fn layouts(start: &Start<'_>) -> impl Iterator<Item = &'static Layout> {
    LAYOUTS.iter().filter(|layout| start.allows(layout.format))
}

/// The lines before the first row as headers, the nearest first.
fn headers<'a>(start: &Start<'a>) -> impl Iterator<Item = (&'a Line, Header)> {
    start
        .preamble
        .iter()
        .rev()
        .map(|line| (line, Header::new(&line.text)))
}

/// The separator under which the offset and the size are numbers.
fn separator_for(line: &str, places: &Places) -> Option<char> {
    SEPARATORS.into_iter().find(|&separator| {
        let row = split(line, separator);
        let numeric = |role| is_numeric(places.cell(&row, role));
        row.len() >= places.width() && numeric(Role::Offset) && numeric(Role::Size)
    })
}

fn by_columns<'a>(start: &Start<'a>, columns: &Columns) -> Result<Option<Draft<'a>>, Refusal> {
    let line = &start.line.text;
    let (header, places) = match columns.places(&Header::default()) {
        Ok(places) => (None, places),
        Err(title) => {
            let placed =
                headers(start).find_map(|header| Some((columns.places(&header.1).ok()?, header)));
            match placed {
                Some((places, header)) => (Some(header), places),
                None if !is_mostly_numbers(line) => return Ok(None),
                None => {
                    let nearest = headers(start)
                        .next()
                        .unwrap_or((start.line, Header::default()));
                    let lacking = columns.places(&nearest.1).err().unwrap_or(title);
                    let cause = format!("no header has the column {}", quoted(lacking));
                    return Err(refusal(start, nearest.0, &cause));
                }
            }
        }
    };
    // A line of numbers is a request, and its faults get named.
    let damaged = || is_mostly_numbers(line).then(|| likeliest_separator(line));
    let Some(separator) = separator_for(line, &places).or_else(damaged) else {
        return Ok(None);
    };
    let width = filled(&split(line, separator));
    let header =
        header.or_else(|| headers(start).find(|(_, h)| h.width() == width && h.could_head(width)));
    Ok(Some(Draft {
        layout: None,
        separator,
        places,
        header,
        warnings: Vec::new(),
    }))
}

fn by_header<'a>(start: &Start<'a>) -> Option<Draft<'a>> {
    let (source, header) = headers(start).find(|(_, header)| header.is_complete())?;
    let (line, places) = (&start.line.text, header.places());
    let damaged = || is_mostly_numbers(line).then(|| likeliest_separator(line));
    let separator = separator_for(line, &places).or_else(damaged)?;
    let row = split(line, separator);
    let sample = start.sample(separator);
    let title = |role| places[role].map(|place| &header.titles[place]);
    let typed = |ops: &Ops| {
        sample
            .cells(places[Role::Op].unwrap_or(0))
            .any(|cell| ops.admits(cell))
    };
    let flagged = title(Role::Op).is_some_and(|title| title.write_flag().is_some());
    let named = |layout: &&Layout| {
        let mut columns = layout.columns.iter().flatten();
        (flagged || typed(&layout.ops))
            && columns.all(|&(role, names)| {
                title(role).is_some_and(|title| names.contains(&title.name.as_str()))
                    || role == Role::Op && flagged
            })
    };
    // Other titles may stand over a known layout, if they contradict nothing in it. What a 0 or
    // a 1 means is not known from the order of the columns alone.
    let alike = |layout: &&Layout| {
        let agrees = |role, unit| {
            title(role).is_some_and(|t| t.says == Says::Nothing || t.says == Says::Size(unit))
        };
        layout.places() == places
            && (start.options.format.is_some()
                || !matches!(layout.ops, Ops::Flag(_)) && layout.fits(line, separator))
            && agrees(Role::Offset, layout.offset_unit)
            && agrees(Role::Size, layout.size_unit)
    };
    let layout = layouts(start)
        .find(named)
        .or_else(|| layouts(start).find(alike));
    let width = filled(&row_of(line, separator, layout.and_then(Layout::free_text)));
    let covered = match layout.map(|layout| layout.format) {
        // SPC allows further fields.
        Some(Format::Spc) if !header.spaced => true,
        _ if header.spaced => width == header.width(),
        _ => width <= header.titles.len(),
    };
    let readable =
        covered && row.len() >= places.width() && (layout.is_some() || start.allows(Format::Table));
    readable.then(|| Draft {
        layout,
        separator,
        places,
        header: Some((source, header)),
        warnings: Vec::new(),
    })
}

fn by_likeness<'a>(start: &Start<'a>) -> Result<Option<Draft<'a>>, Refusal> {
    let (line, given) = (&start.line.text, start.options.format.is_some());
    let fitting = layouts(start).filter_map(|layout| {
        let separator = SEPARATORS
            .into_iter()
            .find(|&separator| layout.fits(line, separator))?;
        let sample = start.sample(separator);
        let objection = match layout.format {
            _ if given => None,
            Format::Disksim if is_fio_log(&sample) => {
                Some("its offsets would all be in the first 3 sectors")
            }
            _ => layout.objection(&sample),
        };
        Some((layout, separator, objection))
    });
    // With the format given, a line of numbers is a request, and its faults get named.
    let forced = layouts(start)
        .next()
        .filter(|_| given && is_mostly_numbers(line));
    let best = fitting.min_by_key(|(_, _, objection)| objection.is_some());
    let Some((layout, separator, objection)) =
        best.or_else(|| Some((forced?, likeliest_separator(line), None)))
    else {
        return Ok(None);
    };
    let format = layout.format.name();
    if let Some(objection) = objection {
        let cause = format!(
            "{} has the shape of --format {format}, but {objection}",
            quoted(line)
        );
        return Err(refusal(start, start.line, &cause));
    }
    let width = filled(&row_of(line, separator, layout.free_text()));
    let described = describe_columns(start.preamble.iter().map(|line| line.text.as_str()));
    let titles = headers(start)
        .find(|(_, header)| header.could_head(width))
        .map(|(line, _)| line);
    let mut warnings = Vec::new();
    if let Some(unread) = titles.or(start.preamble.last().filter(|_| described)) {
        let cause = format!(
            "{} seems to describe the columns, and is not understood",
            quoted(&unread.text)
        );
        if !given {
            let cause = format!(
                "{cause}; give --format {format} if the rows are in that format, or else describe them:"
            );
            return Err(Refusal {
                line: unread.number,
                cause: format!("{cause} {}", advice(start.preamble, &start.rows)),
            });
        }
        warnings.push(format!(
            "{cause}; they are read as --format {format} has them"
        ));
    }
    Ok(Some(Draft {
        layout: Some(layout),
        separator,
        places: layout.places(),
        header: None,
        warnings,
    }))
}
