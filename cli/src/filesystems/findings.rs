//! What has been found so far. The names of files wait in a temporary file, since any number may be hit.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Seek, Write};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use rangemap::RangeSet;

use super::{Bytes, common, total};

/// Beyond so many pieces, the rest of what is asked for is no longer kept track of.
const MOST_PIECES: usize = 1 << 20;

/// Bytes of the volume. Those that several files share count once.
#[derive(Clone, Copy, Debug, Default)]
pub struct Totals {
    pub in_files: u64,
    pub metadata: u64,
    pub free: u64,
    /// Whether a file system has failed to read its own records.
    pub has_read_errors: bool,
}

pub struct Findings {
    pub totals: Totals,
    names: BufWriter<File>,
}

impl Findings {
    pub fn new() -> io::Result<Self> {
        let (totals, names) = (Totals::default(), BufWriter::new(tempfile::tempfile()?));
        Ok(Self { totals, names })
    }

    pub(super) fn add_file(&mut self, path: &Path, bytes: u64) -> io::Result<()> {
        self.names.write_all(&bytes.to_ne_bytes())?;
        self.names.write_all(path.as_os_str().as_bytes())?;
        self.names.write_all(&[0])
    }

    /// Notes a part of a file system that could not be looked at.
    pub(super) fn add_problem(&mut self, place: &Path, error: &io::Error) {
        use nix::libc::{EBADMSG, EIO, EUCLEAN};
        self.totals.has_read_errors |=
            matches!(error.raw_os_error(), Some(EIO | EUCLEAN | EBADMSG));
        log::warn!(
            "cannot look at {}: {error}",
            place.display().to_string().escape_debug()
        );
    }

    /// Each file, with how many of its bytes are hit.
    pub fn into_files(self) -> io::Result<impl Iterator<Item = io::Result<(PathBuf, u64)>>> {
        let mut names = BufReader::new(self.names.into_inner()?);
        names.rewind()?;
        let mut next = move || {
            if names.fill_buf()?.is_empty() {
                return Ok(None);
            }
            let (mut bytes, mut name) = ([0; size_of::<u64>()], Vec::new());
            names.read_exact(&mut bytes)?;
            names.read_until(0, &mut name)?;
            name.pop();
            Ok(Some((
                OsString::from_vec(name).into(),
                u64::from_ne_bytes(bytes),
            )))
        };
        Ok(std::iter::from_fn(move || next().transpose()))
    }
}

/// The bytes that have no explanation yet.
pub(super) struct Unexplained {
    pub bytes: RangeSet<u64>,
    /// Cleared once some that have one could not be taken out.
    pub is_exact: bool,
}

impl Unexplained {
    pub fn new(bytes: RangeSet<u64>) -> Self {
        Self {
            bytes,
            is_exact: true,
        }
    }

    /// Takes some bytes out, and tells how many of them it had.
    pub fn take(&mut self, bytes: &Bytes) -> u64 {
        let had = total(common(&self.bytes, bytes));
        if had > 0 && self.bytes.len() >= MOST_PIECES {
            self.is_exact = false;
            return 0;
        } else if had > 0 {
            self.bytes.remove(bytes.clone());
        }
        had
    }

    /// How many are left, or 0 if that is not known.
    pub fn rest(&self) -> u64 {
        u64::from(self.is_exact) * total(self.bytes.iter().cloned())
    }
}
