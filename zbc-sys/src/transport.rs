//! The seam between a drive and whatever carries its commands.

use std::ops::{Deref, Range};
use std::time::Duration;
use std::{fmt, io};

use zerocopy::{Immutable, IntoBytes};

/// How long a command is given, unless the transport says otherwise.
pub(crate) const DEFAULT_TIMEOUT: Duration = Duration::from_secs(60);

/// Carries command blocks to one device. It neither retries nor splits.
pub trait Transport: Send + Sync {
    /// Runs one command. A refusal by the device is a [`Reply`], not an error.
    fn execute(&self, cdb: &[u8], data: Data<'_>) -> Result<Reply, TransportError>;

    /// The most bytes that one command may move.
    fn max_transfer(&self) -> usize;

    /// How long a command is given. A drive that is busy or not ready is waited for as long.
    fn timeout(&self) -> Duration {
        DEFAULT_TIMEOUT
    }

    /// What the log calls the device.
    fn name(&self) -> String {
        "drive".into()
    }
}

/// The data phase of a command.
#[derive(Debug)]
pub enum Data<'a> {
    /// No data.
    None,
    /// From the device.
    In(&'a mut [u8]),
    /// To the device.
    Out(&'a [u8]),
    /// From the device, with a length but no content. Only emulators accept it.
    ElidedIn(usize),
    /// To the device, with a length but no content. Only emulators accept it.
    ElidedOut(usize),
}

impl Data<'_> {
    /// The length in bytes.
    #[inline]
    pub fn len(&self) -> usize {
        match self {
            Self::None => 0,
            Self::In(buffer) => buffer.len(),
            Self::Out(buffer) => buffer.len(),
            Self::ElidedIn(bytes) | Self::ElidedOut(bytes) => *bytes,
        }
    }

    /// Whether no bytes move.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Borrows a range of the bytes, in the same direction. The range must lie within them.
    #[inline]
    pub fn slice(&mut self, range: Range<usize>) -> Data<'_> {
        match self {
            Self::None => Data::None,
            Self::In(buffer) => Data::In(&mut buffer[range]),
            Self::Out(buffer) => Data::Out(&buffer[range]),
            Self::ElidedIn(_) => Data::ElidedIn(range.len()),
            Self::ElidedOut(_) => Data::ElidedOut(range.len()),
        }
    }
}

/// A command descriptor block of up to 16 bytes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Cdb {
    bytes: [u8; 16],
    length: u8,
}

impl Cdb {
    /// The bytes of `layout`. More than 16 do not compile.
    #[inline]
    pub fn new<T: IntoBytes + Immutable>(layout: &T) -> Self {
        const { assert!(size_of::<T>() <= 16) };
        let mut bytes = [0; 16];
        bytes[..size_of::<T>()].copy_from_slice(layout.as_bytes());
        let length = size_of::<T>() as u8;
        Self { bytes, length }
    }
}

impl Deref for Cdb {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.bytes[..self.length.into()]
    }
}

/// A SCSI status byte.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Status(pub u8);

impl Status {
    /// The command succeeded.
    pub const GOOD: Self = Self(0x00);
    /// The sense data says what happened.
    pub const CHECK_CONDITION: Self = Self(0x02);
    /// Not run; try again.
    pub const BUSY: Self = Self(0x08);
    /// Another initiator has reserved the device.
    pub const RESERVATION_CONFLICT: Self = Self(0x18);
    /// Not run, because the queue is full; try again.
    pub const TASK_SET_FULL: Self = Self(0x28);
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::GOOD => f.write_str("good"),
            Self::CHECK_CONDITION => f.write_str("check condition"),
            Self::BUSY => f.write_str("busy"),
            Self::RESERVATION_CONFLICT => f.write_str("reserved by another host"),
            Self::TASK_SET_FULL => f.write_str("queue full"),
            Self(other) => write!(f, "status {other:02X}h"),
        }
    }
}

/// What a device answered.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Reply {
    /// The SCSI status.
    pub status: Status,
    /// How many bytes of the data phase moved.
    pub transferred: usize,
    /// The raw sense data, if any.
    pub sense: Vec<u8>,
}

impl Reply {
    /// Any answer.
    #[inline]
    pub fn new(status: Status, transferred: usize, sense: Vec<u8>) -> Self {
        Self {
            status,
            transferred,
            sense,
        }
    }

    /// Success, with `transferred` bytes moved.
    #[inline]
    pub fn good(transferred: usize) -> Self {
        Self::new(Status::GOOD, transferred, Vec::new())
    }

    /// CHECK CONDITION with this sense data, and no data moved.
    pub fn check_condition(sense: Vec<u8>) -> Self {
        Self::new(Status::CHECK_CONDITION, 0, sense)
    }
}

/// Why a command got no answer from the device.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum TransportError {
    /// The command may be done, partly done or not done.
    #[error("it timed out; check the drive's cable, power and health")]
    Timeout,
    /// A bus reset cut the command off. It may be done, partly done or not done.
    #[error("a bus reset interrupted it; check the drive's cable and power")]
    Reset,
    /// The device is no longer there.
    #[error("the drive is gone; reconnect or replace it")]
    Gone,
    /// The adapter or the kernel had no room for the command, and did not send it.
    #[error("the adapter stayed busy; try again later")]
    Busy,
    /// The data phase exceeds [`Transport::max_transfer`].
    #[error("{bytes} bytes exceed the transfer limit of {limit}")]
    TooLarge {
        /// The length of the data phase.
        bytes: usize,
        /// The limit.
        limit: usize,
    },
    /// A real device was given an elided data phase.
    #[error("only an emulated drive accepts a transfer without content")]
    Elided,
    /// The link, the adapter or its driver failed. The command may be done, partly done or not done.
    #[error(
        "the adapter failed (host status {host:02X}h, driver status {driver:02X}h); see the kernel log"
    )]
    Adapter {
        /// `host_status` of `SG_IO`.
        host: u16,
        /// `driver_status` of `SG_IO`.
        driver: u16,
    },
    /// The operating system refused or failed.
    #[error(transparent)]
    Io(#[from] io::Error),
}
