//! Why a replay was refused or failed.

use std::io;
use std::path::PathBuf;

use shingle_driver::{CreateError, IoError, ManageError, OpenError, Scheme, UnknownScheme};

use crate::memory::Shortage;
use crate::size::format_size;
use crate::trace::TraceError;
use crate::verify::Mismatch;

/// Why a replay was refused or failed. A message names a setting by its flag in `shingle replay`.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The trace cannot be used.
    #[error(transparent)]
    Trace(#[from] TraceError),
    /// A setting is out of range, or does not go with the others.
    #[error("{0}")]
    InvalidOption(String),
    /// No scheme has that name.
    #[error(transparent)]
    UnknownScheme(#[from] UnknownScheme),
    /// The folder of traces cannot be listed.
    #[error("{}: {source}; give --traces a folder of MSR traces", path.display())]
    Folder {
        /// The folder.
        path: PathBuf,
        /// The cause.
        source: io::Error,
    },
    /// The copies of the trace need a larger volume than a replay covers.
    #[error(
        "{copies} × {} is more than the {} that a replay covers; \
         use fewer --copies, a smaller --size or one --volume",
        format_size(*span_bytes),
        format_size(*limit_bytes)
    )]
    TooLarge {
        /// How many copies were asked for.
        copies: u64,
        /// The span of one.
        span_bytes: u64,
        /// The largest volume.
        limit_bytes: u64,
    },
    /// The work does not fit in memory.
    #[error(transparent)]
    Memory(#[from] Shortage),
    /// The emulator cannot make the drives that the array needs.
    #[error("no emulated drive fits these options: {0}")]
    NoDriveFits(#[source] shingle_emulator::Error),
    /// A drive did not answer when it was identified.
    #[error("{name}: {source}")]
    Drive {
        /// The drive's name.
        name: String,
        /// The cause.
        source: zbc_sys::Error,
    },
    /// The driver would not build the array.
    #[error("cannot build {scheme}: {source}")]
    Create {
        /// The array's scheme.
        scheme: Scheme,
        /// The cause.
        source: CreateError,
    },
    /// The array on scratch drives did not open.
    #[error(transparent)]
    Open(#[from] OpenError),
    /// A request to the array failed.
    #[error(transparent)]
    Io(#[from] IoError),
    /// A rebuild was refused or failed.
    #[error(transparent)]
    Rebuild(#[from] ManageError),
    /// A verified read returned something else than was written.
    #[error(transparent)]
    Mismatch(#[from] Mismatch),
    /// A run began and did not reach the end of the trace.
    #[error("{scheme}, after {done} requests: {source}")]
    Run {
        /// The array's scheme.
        scheme: Scheme,
        /// How many of the trace's requests were done.
        done: u64,
        /// The cause.
        source: Box<Error>,
    },
    /// A [custom scheme](crate::lab::CustomScheme) failed, or was caught with a wrong block.
    #[error("{name}, after {done} requests: {source}")]
    CustomRun {
        /// The scheme's name.
        name: String,
        /// How many of the trace's requests were done.
        done: u64,
        /// The cause.
        source: Box<Error>,
    },
    /// What a custom scheme returned.
    #[error(transparent)]
    Custom(crate::lab::SchemeError),
    /// A chart or a table could not be made.
    #[error("{0}")]
    Render(String),
}

impl Error {
    /// Whether the caller's trace or settings are at fault, and not a drive or this machine.
    pub fn is_bad_input(&self) -> bool {
        match self {
            Self::Trace(error) => !matches!(error, TraceError::Spool(_)),
            Self::Run { source, .. } | Self::CustomRun { source, .. } => source.is_bad_input(),
            Self::Create { source, .. } => matches!(source, CreateError::InvalidOption(_)),
            Self::InvalidOption(_)
            | Self::UnknownScheme(_)
            | Self::Folder { .. }
            | Self::TooLarge { .. }
            | Self::Memory(_)
            | Self::NoDriveFits(_) => true,
            _ => false,
        }
    }

    pub(crate) fn invalid(cause: impl Into<String>) -> Self {
        Self::InvalidOption(cause.into())
    }
}

/// The outcome of anything in this crate.
pub type Result<T = (), E = Error> = std::result::Result<T, E>;
