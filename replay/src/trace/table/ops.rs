//! The ways in which a table says whether a request reads or writes.

use crate::trace::Op;
use crate::trace::number::{self, is_numeric, quoted};

/// SCSI's READ and WRITE of 6, 10, 12 and 16 bytes, and its two SYNCHRONIZE CACHE commands.
const SCSI_READS: [u8; 4] = [0x08, 0x28, 0xa8, 0x88];
const SCSI_WRITES: [u8; 4] = [0x0a, 0x2a, 0xaa, 0x8a];
const SCSI_FLUSHES: [u8; 2] = [0x35, 0x91];

/// The values of the column that holds the operation.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Ops {
    /// `R`, `write` and the like.
    Words,
    /// The same, or nothing for a request that was seen only in part.
    WordsOrBlank,
    /// 0 or 1, of which this one is a write.
    Flag(u64),
    /// SCSI operation codes in hexadecimal.
    Scsi,
    /// The user's.
    Listed {
        writes: Vec<String>,
        reads: Vec<String>,
    },
    /// The user's writes, with no reads listed. One other value means a read, if the column has no
    /// further way to say read or write.
    WritesListed {
        writes: Vec<String>,
        other: Option<String>,
        has_words: bool,
    },
    /// There is no such column.
    AllWrites,
}

pub fn word(cell: &str) -> Option<Op> {
    let is = |words: &[&str]| words.iter().any(|word| cell.eq_ignore_ascii_case(word));
    [
        (&["w", "write"][..], Op::Write),
        (&["r", "read"], Op::Read),
        (&["flush"], Op::Flush),
        (&["discard", "trim"], Op::Discard),
    ]
    .into_iter()
    .find_map(|(words, op)| is(words).then_some(op))
}

/// What a value such as the kernel's `WS` or `RA` probably means.
pub fn spelt_like(cell: &str) -> Option<Op> {
    match cell.chars().find(|letter| "wWrR".contains(*letter))? {
        'w' | 'W' => Some(Op::Write),
        _ => Some(Op::Read),
    }
}

fn unlisted(value: &str) -> String {
    format!(
        "the type {} must be among the values of write= or read= in --columns; add it there, or \
         remove its lines",
        quoted(value)
    )
}

fn flag(cell: &str, write: u64) -> Result<Op, String> {
    let truth = ["false", "true"]
        .iter()
        .position(|word| cell.eq_ignore_ascii_case(word));
    match truth.map_or_else(|| number::whole(cell, "flag"), |truth| Ok(truth as u64))? {
        flag if flag == write => Ok(Op::Write),
        0 | 1 => Ok(Op::Read),
        flag => Err(format!(
            "the flag {flag} must be {write} (write) or {} (read)",
            1 - write
        )),
    }
}

fn scsi(cell: &str) -> Option<Op> {
    match u8::from_str_radix(cell.trim_start_matches("0x"), 16).ok()? {
        code if SCSI_READS.contains(&code) => Some(Op::Read),
        code if SCSI_WRITES.contains(&code) => Some(Op::Write),
        code if SCSI_FLUSHES.contains(&code) => Some(Op::Flush),
        _ => None,
    }
}

/// Numbers are compared by value, since a spreadsheet may turn `1` into `1.0`.
fn is_among(values: &[String], cell: &str) -> bool {
    let value = |text: &str| {
        is_numeric(text)
            .then(|| number::whole(text, "").ok())
            .flatten()
    };
    let same = |known: &String| {
        known.eq_ignore_ascii_case(cell)
            || value(known).is_some_and(|known| value(cell) == Some(known))
    };
    values.iter().any(same)
}

impl Ops {
    /// Whether a cell is one of the values.
    pub fn admits(&self, cell: &str) -> bool {
        self.clone().read(cell).is_ok()
    }

    /// `None` stands for a request that has no type.
    pub fn read(&mut self, cell: &str) -> Result<Option<Op>, String> {
        let unknown = |wanted: &str| {
            format!(
                "the type {} must be {wanted}; correct or remove the line",
                quoted(cell)
            )
        };
        Ok(Some(match self {
            Self::WordsOrBlank if cell.is_empty() => return Ok(None),
            Self::Words | Self::WordsOrBlank => {
                word(cell).ok_or_else(|| unknown("read or write"))?
            }
            Self::Flag(write) => flag(cell, *write)?,
            Self::Scsi => {
                scsi(cell).ok_or_else(|| unknown("a SCSI read or write, such as 28 or 2a"))?
            }
            Self::AllWrites => Op::Write,
            Self::Listed { writes, .. } | Self::WritesListed { writes, .. }
                if is_among(writes, cell) =>
            {
                Op::Write
            }
            Self::Listed { reads, .. } if is_among(reads, cell) => Op::Read,
            Self::Listed { .. } => word(cell).ok_or_else(|| unlisted(cell))?,
            Self::WritesListed {
                other, has_words, ..
            } => {
                let op = word(cell);
                *has_words |= matches!(op, Some(Op::Read | Op::Write));
                if op.is_none() {
                    let known = other.get_or_insert_with(|| cell.into());
                    let is_known = is_among(std::slice::from_ref(known), cell);
                    if !is_known || cell.is_empty() || spelt_like(cell) == Some(Op::Write) {
                        return Err(unlisted(cell));
                    }
                }
                match other {
                    Some(other) if *has_words => return Err(unlisted(other)),
                    _ => op.unwrap_or(Op::Read),
                }
            }
        }))
    }

    /// The values that mean a write, unless they speak for themselves.
    pub fn write_values(&self) -> Vec<String> {
        match self {
            Self::Flag(write) => vec![write.to_string()],
            Self::Scsi => SCSI_WRITES.map(|code| format!("{code:02x}")).into(),
            Self::Listed { writes, .. } | Self::WritesListed { writes, .. } => writes.clone(),
            Self::Words | Self::WordsOrBlank | Self::AllWrites => Vec::new(),
        }
    }
}
