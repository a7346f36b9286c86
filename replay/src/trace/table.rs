//! The formats that are a table with one request a row: MSR, SPC, DiskSim and SYSTOR.

use super::number::{self, is_numeric, quoted};
use super::{Format, Op, Parsed, Parser, Record, SECTOR, TimeUnit};

/// What a column holds.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    Time,
    Host,
    Volume,
    Type,
    Offset,
    Size,
    Unused,
}

const ROLES: usize = Role::Unused as usize + 1;

/// A table format.
pub struct Layout {
    pub format: Format,
    /// The columns in their usual order, each with the names a header may give it.
    columns: &'static [(Role, &'static [&'static str])],
    offset_unit: u64,
    size_unit: u64,
    time_unit: TimeUnit,
}

const TIME: (Role, &[&str]) = (Role::Time, &["timestamp", "time", "seconds", "ms"]);
const RESPONSE: (Role, &[&str]) = (Role::Unused, &[]);

pub const LAYOUTS: [Layout; 4] = [
    Layout {
        format: Format::Msr,
        columns: &[
            TIME,
            (Role::Host, &["hostname", "host"]),
            (Role::Volume, &["disknumber", "disk"]),
            (Role::Type, &["type"]),
            (Role::Offset, &["offset"]),
            (Role::Size, &["size"]),
            RESPONSE,
        ],
        offset_unit: 1,
        size_unit: 1,
        time_unit: TimeUnit::Tick,
    },
    Layout {
        format: Format::Spc,
        columns: &[
            (Role::Volume, &["asu", "volume"]),
            (Role::Offset, &["lba", "sector"]),
            (Role::Size, &["size", "bytes"]),
            (Role::Type, &["opcode", "op", "rw"]),
            TIME,
        ],
        offset_unit: SECTOR,
        size_unit: 1,
        time_unit: TimeUnit::S,
    },
    Layout {
        format: Format::Disksim,
        columns: &[
            TIME,
            (Role::Volume, &["device", "devno"]),
            (Role::Offset, &["sector", "blkno"]),
            (Role::Size, &["sectors", "bcount"]),
            (Role::Type, &["flag", "flags"]),
        ],
        offset_unit: SECTOR,
        size_unit: SECTOR,
        time_unit: TimeUnit::Ms,
    },
    Layout {
        format: Format::Systor,
        columns: &[
            TIME,
            RESPONSE,
            (Role::Type, &["iotype"]),
            (Role::Volume, &["lun"]),
            (Role::Offset, &["offset"]),
            (Role::Size, &["size"]),
        ],
        offset_unit: 1,
        size_unit: 1,
        time_unit: TimeUnit::S,
    },
];

/// The separators to try, in order. A space stands for any run of white space.
pub const SEPARATORS: [char; 5] = [';', '\t', '|', ',', ' '];

/// Splits a row, and strips spaces and quotes from its fields.
pub fn split(line: &str, separator: char) -> Vec<&str> {
    let mut in_quotes = false;
    let fields = line.split(|c: char| {
        in_quotes ^= c == '"';
        !in_quotes && (c == separator || separator == ' ' && c.is_whitespace())
    });
    let padding = |c: char| c.is_whitespace() || matches!(c, '"' | '\'');
    let mut row = Vec::with_capacity(8);
    row.extend(
        fields
            .filter(|field| separator != ' ' || !field.is_empty())
            .map(|field| field.trim_matches(padding)),
    );
    row
}

/// A reader for one file's table.
pub struct Table {
    layout: &'static Layout,
    separator: char,
    /// Where each role's column is.
    places: [Option<usize>; ROLES],
    /// The fewest fields a row may have, and the most that may be filled.
    widths: (usize, usize),
    named: bool,
}

impl Table {
    /// Takes the columns from `header` if it names them all, and otherwise in the usual order.
    pub fn new(layout: &'static Layout, separator: char, header: &str, first_row: &str) -> Self {
        let titles: Vec<String> = split(header, separator).into_iter().map(title).collect();
        let mut usual = [None; ROLES];
        let mut found = [None; ROLES];
        let mut named = true;
        for (place, &(role, names)) in layout.columns.iter().enumerate() {
            if role != Role::Unused {
                usual[role as usize] = Some(place);
                found[role as usize] = titles.iter().position(|t| names.contains(&t.as_str()));
                named &= found[role as usize].is_some();
            }
        }
        let width = split(first_row, separator).len();
        // A header split at spaces has more words than the rows have columns.
        named &= separator != ' ' || titles.len() == width;
        let places = if named { found } else { usual };
        let needed = places.iter().flatten().max().map_or(0, |last| last + 1);
        let most = match layout.format {
            // SPC allows further fields.
            Format::Spc => usize::MAX,
            _ if named => width.max(titles.len()),
            _ => width.max(layout.columns.len()),
        };
        Self {
            layout,
            separator,
            places,
            widths: (needed.max(width.min(layout.columns.len())), most),
            named,
        }
    }

    /// Whether a header named this format's columns.
    pub fn is_named(&self) -> bool {
        self.named
    }

    fn field<'a>(&self, row: &[&'a str], role: Role) -> &'a str {
        let place = self.places[role as usize];
        place.and_then(|place| row.get(place)).unwrap_or(&"")
    }

    /// Whether a line has the shape of this format's rows. Its numbers may still be bad.
    pub fn fits(&self, line: &str) -> bool {
        let row = split(line, self.separator);
        let numeric = |role| is_numeric(self.field(&row, role));
        let kind = self.field(&row, Role::Type);
        let filled = row.iter().filter(|field| !field.is_empty()).count();
        let distinct = match self.layout.format {
            _ if self.named => true,
            Format::Disksim => filled == self.layout.columns.len(),
            // Both keep the type in the fourth column. MSR spells it out and has more columns.
            Format::Spc => kind.len() == 1 || filled == self.layout.columns.len(),
            Format::Msr => kind.len() > 1 || !is_numeric(self.field(&row, Role::Host)),
            _ => true,
        };
        distinct
            && self.op(kind).is_ok()
            && [Role::Time, Role::Volume, Role::Offset, Role::Size].map(numeric) == [true; 4]
    }

    /// Refuses a header that gives the offset or the size in another unit than the format's.
    pub fn check_units(&self, header: &str, first_row: &str) -> Result<(), String> {
        let titles = split(header, self.separator);
        if titles.len() != split(first_row, self.separator).len() {
            return Ok(());
        }
        let Layout {
            offset_unit,
            size_unit,
            ..
        } = *self.layout;
        for (role, unit) in [(Role::Offset, offset_unit), (Role::Size, size_unit)] {
            let title = self.field(&titles, role);
            let lower = title.to_lowercase();
            let differs = |word: &str| match word {
                "byte" | "bytes" => unit != 1,
                "sector" | "sectors" | "blocks" | "lba" => unit != SECTOR,
                "kb" | "kib" | "mb" | "mib" | "gb" | "gib" | "pages" => true,
                _ => false,
            };
            if lower.split(|c: char| !c.is_alphabetic()).any(differs) {
                let unit = if unit == 1 {
                    "bytes"
                } else {
                    "512-byte sectors"
                };
                return Err(format!(
                    "the unit of the column {} is ambiguous: this format counts it in {unit}; \
                     convert the column, or correct the header",
                    quoted(title)
                ));
            }
        }
        Ok(())
    }

    /// `None` stands for the blank type that SYSTOR gives a request it saw only part of.
    fn op(&self, field: &str) -> Result<Option<Op>, String> {
        let is = |words: &[&str]| words.iter().any(|word| field.eq_ignore_ascii_case(word));
        Ok(Some(match self.layout.format {
            Format::Disksim => match number::whole(field, "flag")? {
                0 => Op::Write,
                1 => Op::Read,
                flag => return Err(format!("the flag {flag} must be 0 (write) or 1 (read)")),
            },
            Format::Systor if field.is_empty() => return Ok(None),
            _ if is(&["w", "write"]) => Op::Write,
            _ if is(&["r", "read"]) => Op::Read,
            _ if is(&["flush"]) => Op::Flush,
            _ if is(&["discard", "trim"]) => Op::Discard,
            _ => {
                return Err(format!(
                    "the type {} must be read or write; correct or remove the line",
                    quoted(field)
                ));
            }
        }))
    }
}

/// Reduces `Disk Number` or `Offset (bytes)` to a name to look up.
fn title(cell: &str) -> String {
    let lower = cell.to_lowercase();
    let name = lower.split(['(', '[']).next().unwrap_or_default();
    name.replace(|c: char| !c.is_alphanumeric(), "")
}

impl Parser for Table {
    fn format(&self) -> Format {
        self.layout.format
    }

    fn time_unit(&self) -> TimeUnit {
        self.layout.time_unit
    }

    fn parse(&mut self, line: &str, volume: &mut String) -> Result<Parsed, String> {
        let row = split(line, self.separator);
        let (fewest, most) = self.widths;
        if row.len() < fewest || row.iter().skip(most).any(|field| !field.is_empty()) {
            return Err(format!(
                "{} has {} fields where {fewest} are expected; correct or remove the line",
                quoted(line),
                row.len()
            ));
        }
        let field = |role| self.field(&row, role);
        let Some(op) = self.op(field(Role::Type))? else {
            return Ok(Parsed::Skip("without a type"));
        };
        if self.layout.format == Format::Msr {
            volume.push_str(field(Role::Host));
            volume.make_ascii_lowercase();
            volume.push('_');
        }
        volume.push_str(&number::whole(field(Role::Volume), "volume")?.to_string());
        let record = Record {
            time: number::time(field(Role::Time))?,
            op,
            offset: number::bytes(field(Role::Offset), "offset", self.layout.offset_unit)?,
            length: number::bytes(field(Role::Size), "size", self.layout.size_unit)?,
        };
        Ok(Parsed::Event(record.into()))
    }
}
