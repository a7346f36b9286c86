//! `--columns`: what a table holds, in the user's words.

use std::str::FromStr;

use super::header::{Header, Title};
use super::ops::Ops;
use super::{ByRole, Places, Role};
use crate::Choice;
use crate::trace::number::quoted;
use crate::trace::{TimeUnit, Unit};

/// What a table's columns hold. It is parsed from a list such as
/// `time=1:ms,volume=2,offset=3:sectors,size=len:bytes,op=5,write=1`.
///
/// A column is a position from 1 or a title in the header, and may be followed by its unit.
/// `offset`, `size` and `op` are needed; `time`, `host` and `volume` are not. `write` and `read`
/// list the values of `op` with `/` between them, where those are not words such as `W` and
/// `read`. `write=all` stands in for `op` in a trace of writes alone.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Columns {
    picks: ByRole<Pick>,
    pub(super) offset_unit: Option<Unit>,
    pub(super) size_unit: Option<Unit>,
    pub(super) time_unit: Option<TimeUnit>,
    /// `None` leaves the values to speak for themselves.
    pub(super) ops: Option<Ops>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Pick {
    Place(usize),
    Title(String),
}

/// Why a list of columns cannot be understood.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}; write it like time=1:ms,volume=2,offset=3:sectors,size=4:bytes,op=5,write=1")]
pub struct ColumnsError(String);

fn unit<T: Choice>(name: Option<&str>) -> Result<Option<T>, String> {
    let unknown = |name| {
        let names: Vec<_> = T::ALL.iter().map(|unit| unit.name()).collect();
        format!("the unit {} is none of {}", quoted(name), names.join(", "))
    };
    name.map(|name| T::named(name.trim()).ok_or_else(|| unknown(name)))
        .transpose()
}

impl Columns {
    fn add(&mut self, role: Role, value: &str) -> Result<(), String> {
        let (column, unit_name) = value
            .rsplit_once(':')
            .map_or((value, None), |(c, u)| (c.trim(), Some(u)));
        match role {
            Role::Offset => self.offset_unit = unit(unit_name)?,
            Role::Size => self.size_unit = unit(unit_name)?,
            Role::Time => self.time_unit = unit(unit_name)?,
            _ if unit_name.is_some() => return Err(format!("{} has no unit", role.key())),
            _ => {}
        }
        let pick = match column.parse::<u16>() {
            Ok(0) => return Err("columns count from 1".into()),
            Ok(place) => Pick::Place(usize::from(place) - 1),
            Err(_) => Pick::Title(column.into()),
        };
        if self.picks[role].is_some() || self.picks.0.contains(&Some(pick.clone())) {
            return Err(format!("{} or its column is given twice", role.key()));
        }
        self.picks[role] = Some(pick);
        Ok(())
    }

    fn parse(text: &str) -> Result<Self, String> {
        let mut columns = Self {
            picks: ByRole::default(),
            offset_unit: None,
            size_unit: None,
            time_unit: None,
            ops: None,
        };
        let (mut writes, mut reads) = (Vec::new(), Vec::new());
        for entry in text.split(',') {
            let pair = entry
                .split_once('=')
                .filter(|(_, value)| !value.trim().is_empty());
            let (key, value) = pair.ok_or_else(|| format!("{} is not KEY=VALUE", quoted(entry)))?;
            let (key, value) = (key.trim().to_lowercase(), value.trim());
            let values = value.split('/').map(|value| value.trim().to_owned());
            match Role::ALL.into_iter().find(|role| role.key() == key) {
                Some(role) => columns.add(role, value)?,
                None if key == "write" => writes.extend(values),
                None if key == "read" => reads.extend(values),
                None => {
                    let keys = Role::ALL.map(Role::key).join(", ");
                    return Err(format!(
                        "the key {} is none of {keys}, write, read",
                        quoted(&key)
                    ));
                }
            }
        }
        let all_writes = writes == ["all"] && columns.picks[Role::Op].is_none();
        let needed = [Role::Offset, Role::Size]
            .into_iter()
            .chain((!all_writes).then_some(Role::Op));
        if let Some(role) = needed
            .into_iter()
            .find(|&role| columns.picks[role].is_none())
        {
            return Err(format!("{} is missing", role.key()));
        }
        if writes.is_empty() && !reads.is_empty()
            || writes.iter().any(|value| reads.contains(value))
        {
            return Err("read needs write, with other values".into());
        }
        columns.ops = if all_writes {
            Some(Ops::AllWrites)
        } else if reads.is_empty() {
            let (other, has_words) = (None, false);
            (!writes.is_empty()).then_some(Ops::WritesListed {
                writes,
                other,
                has_words,
            })
        } else {
            Some(Ops::Listed { writes, reads })
        };
        Ok(columns)
    }

    /// Where the columns are under `header`. The error is a title that it lacks.
    pub(super) fn places(&self, header: &Header) -> Result<Places, &str> {
        let mut places = Places::default();
        for role in Role::ALL {
            places[role] = match &self.picks[role] {
                None => None,
                Some(Pick::Place(place)) => Some(*place),
                Some(Pick::Title(wanted)) => {
                    let (name, titles) = (Title::new(wanted).name, || header.titles.iter());
                    let exact = titles().position(|title| title.text.eq_ignore_ascii_case(wanted));
                    let alike = || titles().position(|title| title.name == name);
                    Some(exact.or_else(alike).ok_or(wanted.as_str())?)
                }
            };
        }
        Ok(places)
    }
}

impl FromStr for Columns {
    type Err = ColumnsError;

    fn from_str(text: &str) -> Result<Self, ColumnsError> {
        Self::parse(text).map_err(ColumnsError)
    }
}
