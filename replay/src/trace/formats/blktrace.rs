//! blktrace's binary output: the records of `linux/blktrace_api.h`, in the byte order of the
//! machine that was traced. There is one file for each processor.
//!
//! | field | version 7 | version 8 |
//! |---|---|---|
//! | magic and version, 4 bytes | 0 | 0 |
//! | nanoseconds, 8 | 8 | 8 |
//! | sector, 8 | 16 | 16 |
//! | bytes, 4 | 24 | 24 |
//! | action and categories | 28, 4 bytes | 32, 8 bytes |
//! | device, 4 | 36 | 40 |
//! | length of the payload that follows the record, 2 | 46 | 50 |
//! | end | 48 | 64 |

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fmt::Write;
use std::io::{self, BufRead, BufReader, Read};
use std::path::{Path, PathBuf};

use super::OTHER_EVENT;
use super::stages::{Action, Flags, Stages};
use crate::trace::number::is_digits;
use crate::trace::{Builder, Op, Parsed, SECTOR, TraceError};

/// The upper three bytes of the first field. The lowest is the version.
const MAGIC: u64 = 0x65_6174;
const CATEGORY_SHIFT: u32 = 16;
const WRITE: u64 = 1 << 1;
const FLUSH: u64 = 1 << 2;
const PASS_THROUGH: u64 = 1 << 9;
const NOTIFY: u64 = 1 << 10;
const DISCARD: u64 = 1 << 13;
const FUA: u64 = 1 << 15;
const MINOR_BITS: u32 = 20;

/// Whether a file begins with a record.
pub fn fits(head: &[u8]) -> bool {
    matches!(
        head,
        [0..0x20, 0x74, 0x61, 0x65, ..] | [0x65, 0x61, 0x74, 0..0x20, ..]
    ) && head.contains(&0)
}

/// The files of every processor, if `path` is named like one of them: `sda.blktrace.0`.
pub fn siblings(path: &Path) -> io::Result<Vec<PathBuf>> {
    let parts = |path: &Path| {
        let (device, rest) = path.file_name()?.to_str()?.rsplit_once(".blktrace.")?;
        let (cpu, ending) = rest.split_once('.').unwrap_or((rest, ""));
        is_digits(cpu).then(|| (device.to_owned(), ending.to_owned()))
    };
    let (Some(wanted), Some(folder)) = (parts(path), path.parent()) else {
        return Ok(Vec::new());
    };
    let mut found = Vec::new();
    for entry in Path::new(".").join(folder).read_dir()? {
        let path = folder.join(entry?.file_name());
        if parts(&path).as_ref() == Some(&wanted) {
            found.push(path);
        }
    }
    found.sort();
    Ok(found)
}

/// Records compare by their time.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Raw {
    nanoseconds: u64,
    sector: u64,
    bytes: u64,
    action: u64,
    device: u64,
}

impl Raw {
    fn parse(&self, stages: &mut Stages, volume: &mut String) -> Parsed {
        let has = |category: u64| (self.action >> CATEGORY_SHIFT) & category != 0;
        let action = match self.action & 0xff {
            _ if has(NOTIFY) => return Parsed::Skip("notes"),
            _ if has(PASS_THROUGH) => return Parsed::Skip("pass-through commands"),
            1 => Action::Queued,
            4 => Action::Allocated,
            6 => Action::Requeued,
            7 => Action::Issued,
            8 => Action::Completed,
            12 => Action::Inserted,
            15 => Action::Remapped,
            _ => return Parsed::Skip(OTHER_EVENT),
        };
        let op = if has(DISCARD) {
            Some(Op::Discard)
        } else if has(WRITE) {
            Some(Op::Write)
        } else {
            (self.bytes > 0).then_some(Op::Read)
        };
        let flags = Flags {
            op,
            flush_before: has(FLUSH),
            flush_after: has(FUA),
        };
        let (major, minor) = (self.device >> MINOR_BITS, self.device % (1 << MINOR_BITS));
        let _ = write!(volume, "{major},{minor}");
        // A flush has no sector, and shows any number in its place.
        let offset = if self.bytes == 0 {
            0
        } else {
            self.sector.saturating_mul(SECTOR)
        };
        stages.event(
            volume,
            action,
            flags,
            self.nanoseconds as f64,
            offset,
            self.bytes,
        )
    }
}

/// One file's records.
pub struct Records<'a> {
    input: BufReader<Box<dyn Read + 'a>>,
    name: String,
    count: u64,
}

impl<'a> Records<'a> {
    pub fn new(input: Box<dyn Read + 'a>, name: &str) -> Self {
        Self {
            input: BufReader::new(input),
            name: name.into(),
            count: 0,
        }
    }

    fn error(&self, cause: &str) -> TraceError {
        TraceError::File {
            name: self.name.clone(),
            cause: format!("record {}: {cause}", self.count),
        }
    }

    fn next(&mut self) -> Result<Option<Raw>, TraceError> {
        self.count += 1;
        self.decode().map_err(|error| {
            self.error(&match error.kind() {
                io::ErrorKind::Unsupported => error.to_string(),
                _ => format!("the file is damaged or cut short ({error}); capture it again"),
            })
        })
    }

    fn decode(&mut self) -> io::Result<Option<Raw>> {
        if self.input.fill_buf()?.is_empty() {
            return Ok(None);
        }
        let mut record = [0; 64];
        self.input.read_exact(&mut record[..48])?;
        let big_endian = record[0] == 0x65;
        let field = |record: &[u8], at: usize, length: usize| {
            let bytes = record[at..at + length].iter();
            let append = |number: u64, &byte: &u8| number << 8 | u64::from(byte);
            if big_endian {
                bytes.fold(0, append)
            } else {
                bytes.rev().fold(0, append)
            }
        };
        let magic = field(&record, 0, 4);
        let (action, device, payload) = match (magic >> 8, magic & 0xff) {
            (MAGIC, 7) => (field(&record, 28, 4), 36, 46),
            (MAGIC, 8) => {
                self.input.read_exact(&mut record[48..])?;
                (field(&record, 32, 8), 40, 50)
            }
            (MAGIC, version) => {
                let cause = format!(
                    "blktrace version {version} is not known; use `blkparse -i FILE | shingle replay -`"
                );
                return Err(io::Error::new(io::ErrorKind::Unsupported, cause));
            }
            _ => return Err(io::Error::other("no magic number")),
        };
        let payload = field(&record, payload, 2);
        if io::copy(&mut self.input.by_ref().take(payload), &mut io::sink())? < payload {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        Ok(Some(Raw {
            nanoseconds: field(&record, 8, 8),
            sector: field(&record, 16, 8),
            bytes: field(&record, 24, 4),
            action,
            device: field(&record, device, 4),
        }))
    }
}

/// Gives `builder` the requests of all the files, merged by time.
pub fn merge(mut files: Vec<Records<'_>>, builder: &mut Builder) -> Result<(), TraceError> {
    let mut heads = BinaryHeap::new();
    for (index, file) in files.iter_mut().enumerate() {
        heads.extend(file.next()?.map(|raw| Reverse((raw, index))));
    }
    let (mut stages, mut volume) = (Stages::default(), String::new());
    while let Some(Reverse((raw, index))) = heads.pop() {
        let file = &mut files[index];
        volume.clear();
        match raw.parse(&mut stages, &mut volume) {
            Parsed::Skip(reason) => builder.skip(reason),
            Parsed::Event(event) => {
                let number = builder.admit(&volume, &event.record);
                builder.push_event(number.map_err(|cause| file.error(&cause))?, &event)?;
            }
        }
        heads.extend(file.next()?.map(|raw| Reverse((raw, index))));
    }
    Ok(())
}
