//! What a line of titles says about the columns below it.

use super::cells::{SEPARATORS, split};
use super::{Places, Role};
use crate::trace::lines::words;
use crate::trace::number::is_numeric;
use crate::trace::{TimeUnit, Unit};

/// Titles in lower case, without their units and punctuation.
const NAMES: [(Role, &str); 6] = [
    (
        Role::Time,
        "time timestamp timestmap ts arrival arrivaltime requestarrivaltime issuetime starttime",
    ),
    (Role::Host, "host hostname major majordevicenumber"),
    (
        Role::Volume,
        "volume volumeid vol volid disk diskid disknumber diskno device deviceid devicenumber \
                    dev devid devno lun asu minor minordevicenumber",
    ),
    (
        Role::Op,
        "op opcode operation type iotype optype requesttype t rw rwbs readwrite writeorread \
                readorwrite direction flag flags iswrite write isread read",
    ),
    (
        Role::Offset,
        "offset iooffset address addr lba startlba lbn blkno",
    ),
    (Role::Size, "size iosize requestsize sz length len bcount"),
];

/// What a title says of its column's unit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Says {
    Nothing,
    Size(Unit),
    /// A unit such as `blocks`, which has no one size.
    Vague,
    Time(TimeUnit),
}

fn unit(word: &str) -> Says {
    match word {
        "b" | "byte" | "bytes" => Says::Size(Unit::Bytes),
        "sector" | "sectors" => Says::Size(Unit::Sectors),
        "kb" | "kib" => Says::Size(Unit::Kib),
        "block" | "blocks" | "page" | "pages" | "mb" | "mib" | "gb" | "gib" => Says::Vague,
        "s" | "sec" | "secs" | "seconds" => Says::Time(TimeUnit::S),
        "ms" | "msec" | "millis" | "milliseconds" => Says::Time(TimeUnit::Ms),
        "us" | "µs" | "μs" | "usec" | "micros" | "microseconds" => Says::Time(TimeUnit::Us),
        "100ns" | "ticks" => Says::Time(TimeUnit::Tick),
        "ns" | "nsec" | "nanos" | "nanoseconds" => Says::Time(TimeUnit::Ns),
        _ => Says::Nothing,
    }
}

/// One column's title.
#[derive(Clone, Debug)]
pub(super) struct Title {
    /// As written.
    pub text: String,
    /// `Disk Number` and `Offset (bytes)` are `disknumber` and `offset`.
    pub name: String,
    pub role: Option<Role>,
    pub says: Says,
}

impl Title {
    pub fn new(text: &str) -> Self {
        // A capital begins a word, but not in `KiB` or `kB`.
        let cased = text.replace("iB", "ib").replace("(kB", "(kb");
        let mut spaced = String::new();
        for (letter, before) in cased.chars().zip(" ".chars().chain(cased.chars())) {
            if letter.is_uppercase() && before.is_lowercase() {
                spaced.push(' ');
            }
            spaced.extend(letter.to_lowercase());
        }
        // FIU's description of its own format spells a sector out.
        let spaced = spaced.replace("512 bytes blocks", "sectors");
        let parts = spaced.split(|c: char| !c.is_alphanumeric());
        let parts = parts.filter(|part| !matches!(*part, "" | "in"));
        let (units, rest): (Vec<_>, Vec<_>) = parts.partition(|part| unit(part) != Says::Nothing);
        let name = if rest.is_empty() {
            units.first().copied().unwrap_or("").into()
        } else {
            rest.concat()
        };
        let says = match (units.last(), name.as_str()) {
            (Some(word), _) => unit(word),
            (None, "lba" | "startlba" | "lbn" | "blkno" | "bcount") => Says::Size(Unit::Sectors),
            _ => Says::Nothing,
        };
        let role = match (name.as_str(), says) {
            ("sector" | "block" | "page", _) | ("start" | "first", Says::Size(_)) => {
                Some(Role::Offset)
            }
            ("sectors" | "bytes" | "blocks" | "pages", _)
            | ("nr" | "num" | "n" | "count", Says::Size(_)) => Some(Role::Size),
            (_, Says::Time(_)) if rest.is_empty() && name != "s" => Some(Role::Time),
            _ => (NAMES.iter())
                .find(|(_, names)| names.split_whitespace().any(|known| known == name))
                .map(|&(role, _)| role),
        };
        Self {
            text: text.into(),
            name,
            role,
            says,
        }
    }

    /// The flag that means a write, if the title tells.
    pub fn write_flag(&self) -> Option<u64> {
        match self.name.as_str() {
            "iswrite" | "write" => Some(1),
            "isread" | "read" => Some(0),
            _ => None,
        }
    }
}

/// A line read as titles.
#[derive(Clone, Debug, Default)]
pub(super) struct Header {
    pub titles: Vec<Title>,
    /// Whether only spaces set the titles apart, as they do the words of a sentence.
    pub spaced: bool,
}

impl Header {
    /// Cuts a line, commented or not, in the way that gives most known titles.
    pub fn new(line: &str) -> Self {
        let line = line.strip_prefix("\"#").map_or_else(
            || line.trim_start_matches('#').into(),
            |rest| format!("\"{rest}"),
        );
        let line = line.trim_start_matches(' ');
        // A label, as in `Format: time,offset`, is no title.
        let label = line
            .split_once(':')
            .filter(|(label, _)| label.chars().all(|c| c.is_alphabetic() || c == ' '));
        let line = label.map_or(line, |(_, rest)| rest.trim_start_matches(' '));
        let cut = |separator| {
            let cells = if separator == ' ' {
                phrases(line)
            } else {
                split(line, separator)
                    .into_iter()
                    .map(String::from)
                    .collect()
            };
            Self {
                titles: cells.iter().map(|cell| Title::new(cell)).collect(),
                spaced: separator == ' ',
            }
        };
        let merit = |header: &Self| {
            (
                header.known(),
                !header.spaced && header.titles.len() > 2,
                header.titles.len(),
            )
        };
        SEPARATORS
            .into_iter()
            .rev()
            .map(cut)
            .max_by_key(merit)
            .unwrap_or_default()
    }

    fn known(&self) -> usize {
        self.titles
            .iter()
            .filter(|title| title.role.is_some())
            .count()
    }

    /// How many columns it covers.
    pub fn width(&self) -> usize {
        let last = self.titles.iter().rposition(|title| !title.text.is_empty());
        last.map_or(0, |last| last + 1)
    }

    /// Where the first column of each role is.
    pub fn places(&self) -> Places {
        let mut places = Places::default();
        for role in Role::ALL {
            places[role] = self
                .titles
                .iter()
                .position(|title| title.role == Some(role));
        }
        places
    }

    /// Whether it names all that a request needs.
    pub fn is_complete(&self) -> bool {
        let places = self.places();
        [Role::Op, Role::Offset, Role::Size]
            .iter()
            .all(|&role| places[role].is_some())
    }

    /// Whether it could be the header of rows of `width` cells, understood or not.
    pub fn could_head(&self, width: usize) -> bool {
        let named = self.titles.iter().filter(|title| !title.text.is_empty());
        let plain = !named.clone().any(|title| is_numeric(&title.text));
        plain && (named.count() == width && (!self.spaced || self.known() > 0) || self.known() >= 3)
    }
}

/// Cuts at spaces, but keeps `time (ms)` and `[ts in ns]` whole.
fn phrases(line: &str) -> Vec<String> {
    let mut phrases: Vec<String> = Vec::new();
    for word in line.split_whitespace() {
        let open = |text: &str| text.matches(['(', '[']).count() > text.matches([')', ']']).count();
        match phrases.last_mut() {
            Some(last)
                if open(last)
                    || word.starts_with('(')
                    || word.starts_with('[') && !last.starts_with('[') =>
            {
                last.extend([" ", word]);
            }
            _ => phrases.push(word.into()),
        }
    }
    phrases
}

/// Whether a line names the columns of a trace.
pub fn names_columns(line: &str) -> bool {
    /// Every title of an offset holds one of these. Looking for them spares most comments the rest.
    const HINTS: &str = "offset addr lb blk sector block page start first";
    let lower = line.to_ascii_lowercase();
    let hinted = HINTS.split(' ').any(|hint| lower.contains(hint));
    hinted && Header::new(line).is_complete()
}

/// Whether some lines of prose together speak of all that a request needs.
pub(super) fn describe_columns<'a>(lines: impl Iterator<Item = &'a str>) -> bool {
    let words = lines.flat_map(words).map(Title::new);
    Header {
        titles: words.collect(),
        spaced: true,
    }
    .is_complete()
}
