//! A trace's records in an unnamed temporary file, which any number of threads can read.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::FileExt;

use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use super::{Op, Record};

const OPS: [Op; 4] = [Op::Read, Op::Write, Op::Flush, Op::Discard];
const ENTRIES_A_READ: usize = 4096;

/// One record as stored.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Entry {
    time: f64,
    offset: u64,
    length: u64,
    pub volume: u32,
    op: u16,
    pub stage: u8,
    /// Non-zero for a flush that shares its line with a write.
    pub implied: u8,
}

impl Entry {
    pub fn new(volume: u32, stage: u8, implied: bool, record: &Record) -> Self {
        Self {
            time: record.time,
            offset: record.offset,
            length: record.length,
            volume,
            op: OPS.iter().position(|&op| op == record.op).unwrap_or(0) as u16,
            stage,
            implied: implied.into(),
        }
    }

    pub fn record(&self) -> Record {
        Record {
            time: self.time,
            op: OPS[usize::from(self.op)],
            offset: self.offset,
            length: self.length,
        }
    }
}

/// A spool being filled.
pub struct Writer {
    file: BufWriter<File>,
    entries: usize,
}

impl Writer {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            file: BufWriter::with_capacity(1 << 16, tempfile::tempfile()?),
            entries: 0,
        })
    }

    pub fn push(&mut self, entry: &Entry) -> io::Result<()> {
        self.entries += 1;
        self.file.write_all(entry.as_bytes())
    }

    pub fn finish(self) -> io::Result<Spool> {
        Ok(Spool {
            file: self.file.into_inner()?,
            entries: self.entries,
        })
    }
}

/// A filled spool.
pub struct Spool {
    file: File,
    entries: usize,
}

impl Spool {
    /// Calls `visit` with each entry in order, until it fails.
    pub fn each<E>(
        &self,
        unreadable: impl Fn(io::Error) -> E,
        mut visit: impl FnMut(&Entry) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut buffer = vec![Entry::new_zeroed(); ENTRIES_A_READ];
        for first in (0..self.entries).step_by(ENTRIES_A_READ) {
            let batch = &mut buffer[..ENTRIES_A_READ.min(self.entries - first)];
            let at = (first * size_of::<Entry>()) as u64;
            (self.file.read_exact_at(batch.as_mut_bytes(), at)).map_err(&unreadable)?;
            batch.iter().try_for_each(&mut visit)?;
        }
        Ok(())
    }
}
