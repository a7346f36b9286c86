//! Why a command failed.

use std::io;
use std::time::Duration;

use crate::{Lba, Model, Sense, SenseCode, Status, TransportError};

/// A failed command. `command` is its name in the standards.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs)] // The messages explain the fields.
pub enum Error {
    /// The drive refused the command or failed at it.
    #[error("{command} failed: {sense}")]
    Sense { command: &'static str, sense: Sense },
    /// The drive answered with a status that carries no sense.
    #[error("{command} failed: the drive answers \"{status}\"")]
    Status {
        command: &'static str,
        status: Status,
    },
    /// The drive did not answer.
    #[error("{command} failed: {cause}")]
    Transport {
        command: &'static str,
        cause: TransportError,
    },
    /// The answer makes no sense.
    #[error("the reply to {command} is unusable: {problem}")]
    BadReply {
        command: &'static str,
        problem: &'static str,
    },
    /// A zone report confirms that a write missed the write pointer.
    #[error("unaligned write: block {lba} is not the zone's write pointer; write at {pointer}, or reset the zone{}", sense.as_ref().map(brief).unwrap_or_default())]
    NotAtPointer {
        lba: Lba,
        pointer: Lba,
        sense: Option<Sense>,
    },
    /// The drive's side said "unaligned write" where that cannot be the cause. Translators use
    /// the code for link errors and for any aborted command.
    #[error(
        "{command} failed{}, which claims an unaligned write where there is none; suspect the cable, the adapter or an unsupported command",
        brief(sense)
    )]
    Misreported { command: &'static str, sense: Sense },
    /// In place of running the command, the drive kept reporting that earlier ones had failed.
    #[error("{command} failed, because the drive could not carry out earlier commands: {sense}")]
    Deferred { command: &'static str, sense: Sense },
    /// A flush has succeeded, but the drive has said that a write before it failed.
    #[error(
        "the drive could not store a write that it had acknowledged; check its health, then write again"
    )]
    LostWrite,
    /// The drive reported success, and not all of the data moved.
    #[error("the reply to {command} is unusable: only part of the data moved")]
    ShortTransfer { command: &'static str },
    /// A drive with zone domains refuses to report realms.
    #[error(
        "the drive has zone domains but reports no realms, and Shingle needs those to convert it or to keep an array on it"
    )]
    ZoneDomains,
    /// The buffer is not a whole number of logical blocks.
    #[error("{bytes} bytes are not a whole number of {block_size}-byte blocks")]
    PartialBlock { bytes: usize, block_size: u32 },
    /// The blocks do not exist.
    #[error("{blocks} block(s) at {lba} are out of range: the drive's last block is {last}")]
    OutOfRange { lba: Lba, blocks: u64, last: Lba },
    /// A zone command was meant for a drive without zones.
    #[error(
        "the drive is {model} and shows no zones: only host-managed and host-aware drives do, while a drive-managed one is shingled inside but is used like a conventional disk"
    )]
    NotZoned { model: Model },
    /// The drive does not offer what was asked of it.
    #[error("the drive or its adapter lacks {feature}")]
    Lacks { feature: &'static str },
    /// A limit on error recovery does not fit the drive's field for it.
    #[error("the drive takes no limit above {most:?}")]
    LimitTooLong { most: Duration },
    /// The device is a tape, an enclosure or the like.
    #[error("the device is not a disk (SCSI device type {device_type:02X}h)")]
    NotADisk { device_type: u8 },
}

fn brief(sense: &Sense) -> String {
    let SenseCode { key, asc, ascq } = sense.code();
    format!(" (sense {key:X}/{asc:02X}/{ascq:02X})")
}

/// What a caller can do about an [`Error`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// These blocks cannot be read or written; others may be fine.
    Medium,
    /// The command may be done, partly done or not done.
    Timeout,
    /// The drive is no longer there.
    Gone,
    /// The drive stayed busy through every retry.
    Busy,
    /// A sequential write was not at the write pointer, or did not end on a physical block.
    UnalignedWrite,
    /// The transfer crosses a zone boundary that it may not cross.
    ZoneBoundary,
    /// The drive does not read above a write pointer.
    Unwritten,
    /// Every open slot is held by an explicitly open zone.
    TooManyOpenZones,
    /// The zone or the drive is read-only.
    ReadOnly,
    /// The zone is offline, inactive or a gap.
    Offline,
    /// The address is past the last block.
    OutOfRange,
    /// The command is wrong in another way, such as a write to a full zone.
    InvalidRequest,
    /// The drive or transport lacks the command.
    Unsupported,
    /// The operating system forbids the command.
    PermissionDenied,
    /// The reply makes no sense.
    BadReply,
    /// The drive, link or adapter failed in another way.
    Io,
}

impl Error {
    /// The class of failure.
    pub fn kind(&self) -> ErrorKind {
        match self {
            Self::Sense { sense, .. } => sense_kind(sense.code()),
            Self::Status {
                status: Status::BUSY | Status::TASK_SET_FULL,
                ..
            } => ErrorKind::Busy,
            Self::Status { .. } | Self::Misreported { .. } | Self::Deferred { .. } => ErrorKind::Io,
            Self::Transport { cause, .. } => transport_kind(cause),
            Self::BadReply { .. } | Self::ShortTransfer { .. } => ErrorKind::BadReply,
            Self::LostWrite => ErrorKind::Medium,
            Self::NotAtPointer { .. } => ErrorKind::UnalignedWrite,
            Self::PartialBlock { .. } | Self::LimitTooLong { .. } => ErrorKind::InvalidRequest,
            Self::OutOfRange { .. } => ErrorKind::OutOfRange,
            Self::NotZoned { .. }
            | Self::NotADisk { .. }
            | Self::ZoneDomains
            | Self::Lacks { .. } => ErrorKind::Unsupported,
        }
    }

    /// The sense data, where the drive sent any.
    pub fn sense(&self) -> Option<&Sense> {
        match self {
            Self::Sense { sense, .. }
            | Self::Misreported { sense, .. }
            | Self::Deferred { sense, .. } => Some(sense),
            Self::NotAtPointer { sense, .. } => sense.as_ref(),
            _ => None,
        }
    }

    /// Whether the device answered, and the answer was no. Optional features are absent then.
    pub(crate) fn is_refusal(&self) -> bool {
        let refused = |key| key == SenseCode::ILLEGAL_KEY || key == SenseCode::ABORTED_KEY;
        let answered = !matches!(self.kind(), ErrorKind::Gone | ErrorKind::Timeout);
        answered && self.sense().is_some_and(|sense| refused(sense.code().key))
    }

    pub(crate) fn bad_reply(command: &'static str) -> impl Fn(&'static str) -> Self {
        move |problem| Self::BadReply { command, problem }
    }
}

fn sense_kind(code: SenseCode) -> ErrorKind {
    match code {
        SenseCode::UNALIGNED_WRITE => ErrorKind::UnalignedWrite,
        SenseCode::WRITE_BOUNDARY | SenseCode::READ_BOUNDARY => ErrorKind::ZoneBoundary,
        SenseCode::READ_INVALID_DATA => ErrorKind::Unwritten,
        SenseCode::NO_ZONE_RESOURCES => ErrorKind::TooManyOpenZones,
        SenseCode::ZONE_READ_ONLY | SenseCode::WRITE_PROTECTED => ErrorKind::ReadOnly,
        SenseCode::ZONE_OFFLINE | SenseCode::ZONE_INACTIVE | SenseCode::GAP_ZONE => {
            ErrorKind::Offline
        }
        SenseCode::OUT_OF_RANGE => ErrorKind::OutOfRange,
        SenseCode::INVALID_OPCODE => ErrorKind::Unsupported,
        SenseCode::NO_SUCH_UNIT => ErrorKind::Gone,
        SenseCode::TIMED_OUT => ErrorKind::Timeout,
        _ if code.is_passing() => ErrorKind::Busy,
        _ => match code.key {
            SenseCode::MEDIUM_KEY => ErrorKind::Medium,
            SenseCode::ILLEGAL_KEY => ErrorKind::InvalidRequest,
            SenseCode::ATTENTION_KEY => ErrorKind::Busy,
            _ => ErrorKind::Io,
        },
    }
}

fn transport_kind(cause: &TransportError) -> ErrorKind {
    match cause {
        TransportError::Timeout | TransportError::Reset => ErrorKind::Timeout,
        TransportError::Gone => ErrorKind::Gone,
        TransportError::Busy => ErrorKind::Busy,
        TransportError::TooLarge { .. } => ErrorKind::InvalidRequest,
        TransportError::Elided => ErrorKind::Unsupported,
        TransportError::Io(error) if error.kind() == io::ErrorKind::PermissionDenied => {
            ErrorKind::PermissionDenied
        }
        TransportError::Adapter { .. } | TransportError::Io(_) => ErrorKind::Io,
    }
}
