//! A `--columns` list for a table that was refused. The user checks it; nothing is read by it.

use std::collections::BTreeSet;
use std::fmt::Write;

use super::cells::{Sample, likeliest_separator};
use super::header::{Header, Says};
use super::layouts::{is_fio_log, unit_of_date};
use super::ops::{self, Ops};
use super::{Places, Role};
use crate::Choice;
use crate::trace::{Line, Op, TimeUnit, Unit};

/// Finds a column for each role that the header leaves open, by what its values look like.
fn complete(places: &mut Places, sample: &Sample<'_>) {
    let numeric = |column| sample.numbers(column).len() == sample.rows();
    let whole = |column| numeric(column) && sample.share(column, |n| n.fract() == 0.0) > 0.99;
    let varies = |column| sample.distinct(column) > 1;
    let mut fill = |role: Role, merit: &dyn Fn(usize) -> Option<f64>| {
        let free = (0..sample.width())
            .rev()
            .filter(|&column| !places.0.contains(&Some(column)));
        let rated = free.filter_map(|column| Some((column, merit(column)?)));
        let best = rated
            .max_by(|a, b| a.1.total_cmp(&b.1))
            .map(|(column, _)| column);
        places[role] = places[role].or(best);
    };
    fill(Role::Op, &|column| {
        let all = |ops: Ops| sample.cells(column).all(|cell| ops.admits(cell));
        let coded = all(Ops::Flag(1)) || !numeric(column) && sample.distinct(column) == 2;
        // Of several flags, the last is likelier the type, and the first the volume.
        let merit = f64::from(u8::from(varies(column))) + column as f64 / 1e4;
        (all(Ops::Words).then_some(3.0)).or(coded.then_some(merit))
    });
    let rises = |column| numeric(column) && varies(column) && sample.rising(column) > 0.9;
    fill(Role::Time, &|column| {
        rises(column).then(|| f64::from(u8::from(!whole(column))))
    });
    fill(Role::Offset, &|column| {
        whole(column).then(|| sample.largest(column))
    });
    fill(Role::Size, &|column| {
        let round = |n: f64| n > 0.0 && n % 8.0 == 0.0;
        (whole(column) && sample.largest(column) > 0.0).then(|| sample.share(column, round))
    });
    fill(Role::Volume, &|column| {
        let few = sample.distinct(column) <= sample.rows().div_ceil(4);
        (few && whole(column)).then_some(0.0)
    });
}

/// `write=` and perhaps `read=`, with every value of the sample that looks like one or the other.
fn values_of_op(sample: &Sample<'_>, column: usize) -> String {
    // Only letters and digits may reach a command line.
    let plain = |cell: &&str| cell.chars().all(|c| c.is_ascii_alphanumeric());
    let values: BTreeSet<&str> = sample.cells(column).filter(plain).collect();
    let like = |op| {
        let means = |value: &str| ops::word(value).or(ops::spelt_like(value));
        let like = values
            .iter()
            .copied()
            .filter(|value| means(value) == Some(op));
        like.collect::<Vec<_>>().join("/")
    };
    let (writes, reads) = (like(Op::Write), like(Op::Read));
    if writes.is_empty() {
        // SCSI's codes for a write have this digit.
        let coded = values.iter().find(|value| value.contains('a'));
        format!("write={}", coded.unwrap_or(&"1"))
    } else if reads.is_empty()
        || values.len() == 2 && !values.iter().any(|it| ops::word(it).is_some())
    {
        format!("write={writes}")
    } else {
        format!("write={writes},read={reads}")
    }
}

fn guess(header: &Header, sample: &Sample<'_>) -> Option<String> {
    let mut places = header.places();
    complete(&mut places, sample);
    let (_, _, op) = (
        places[Role::Offset]?,
        places[Role::Size]?,
        places[Role::Op]?,
    );
    let mut list = String::new();
    for role in Role::ALL {
        let Some(column) = places[role] else {
            continue;
        };
        let says = header
            .titles
            .get(column)
            .map_or(Says::Nothing, |title| title.says);
        let unit = match (role, says) {
            (Role::Time, Says::Time(unit)) => unit.name(),
            (Role::Time, _) => unit_of_date(sample.largest(column))
                .unwrap_or(TimeUnit::S)
                .name(),
            (Role::Offset | Role::Size, Says::Size(unit)) => unit.name(),
            (Role::Offset | Role::Size, _) if sample.counts_bytes(column) => Unit::Bytes.name(),
            (Role::Offset | Role::Size, _) => Unit::Sectors.name(),
            _ => "",
        };
        let colon = if unit.is_empty() { "" } else { ":" };
        let _ = write!(list, "{}={}{colon}{unit},", role.key(), column + 1);
    }
    if sample.cells(op).any(|cell| ops::word(cell).is_none()) {
        list += &values_of_op(sample, op);
    }
    Some(list.trim_end_matches(',').into())
}

/// What to do about a table that begins with `rows`, below the lines of `preamble`.
pub fn advice(preamble: &[Line], rows: &[&str]) -> String {
    let sample = Sample::new(rows, likeliest_separator(rows.first().unwrap_or(&"")));
    if is_fio_log(&sample) {
        return if sample.width() > 4 && sample.largest(4) > f64::from(u16::MAX) {
            "it looks like a fio log with offsets; if so, use \
             --columns time=1:ms,op=3,size=4:bytes,offset=5:bytes,write=1,read=0"
        } else {
            "it looks like a fio latency, bandwidth or IOPS log, which holds no offsets; record \
             the job with write_iolog, or describe another kind of table with --columns"
        }
        .into();
    }
    let mut headers = preamble.iter().rev().map(|line| Header::new(&line.text));
    let header = headers
        .find(|header| header.width() == sample.width() && header.could_head(sample.width()));
    let header = header.unwrap_or_default();
    let named = header.places();
    let lacking = [Role::Offset, Role::Size, Role::Op]
        .into_iter()
        .find(|&role| named[role].is_none());
    let lack = lacking
        .filter(|_| named.width() > 0)
        .map(|role| format!("no title is known as the {}; ", role.key()));
    lack.unwrap_or_default() + &match guess(&header, &sample) {
        Some(list) => format!("check this guess, above all its units and what means a write, and give it: --columns {list}"),
        None => "a table can be described like this: --columns time=1:ms,op=2,offset=3:sectors,size=4:bytes".into(),
    }
}
