//! What can go wrong, by operation.

use uuid::Uuid;

/// Why a drive could not be examined.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum DiskError {
    /// A command failed.
    #[error(transparent)]
    Drive(#[from] zbc_sys::Error),
    /// The drive's blocks, zones or tracks are laid out in a way that arrays cannot use.
    #[error("{0}")]
    Unsupported(String),
    /// A later release wrote the drive's array. It was left untouched.
    #[error("it holds an array of format version {0}, which needs a newer release of Shingle")]
    NewerVersion(u32),
    /// The drive holds an array that cannot be read without a feature of a later release.
    #[error("its array has the feature `{}`, which needs a newer release of Shingle", feature.escape_debug())]
    UnknownFeature {
        /// The array's identity.
        uuid: Uuid,
        /// The feature's name.
        feature: String,
    },
    /// The drive belongs to an array, but neither copy of its superblock is intact.
    #[error("both copies of its superblock are damaged")]
    DamagedSuperblock,
    /// The drive has zone domains, and its realms are not active as when it joined its array.
    #[error(
        "its realms were converted after it joined its array, so its data has moved or is gone; rebuild onto it"
    )]
    RealmsConverted,
}

/// Why an array was not created. Only [`CreateError::Io`] leaves the drives changed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum CreateError {
    /// An option is out of range, or does not go with the scheme or the number of drives.
    #[error("{0}")]
    InvalidOption(String),
    /// The scheme cannot run on one of the drives.
    #[error("{disk}: {reason}")]
    Unsuitable {
        /// The drive's name.
        disk: String,
        /// What it lacks, and what to do.
        reason: String,
    },
    /// The drives have too few zones or blocks.
    #[error("the drives are too small: {0}")]
    TooSmall(String),
    /// The drives' conventional zones cannot hold the metadata, buffer or cache.
    #[error(
        "the drives need {needed} bytes of conventional zones for this array and have {present}: \
         use drives with more, or a smaller buffer or cache"
    )]
    ConventionalSpace {
        /// Bytes that each drive needs.
        needed: u64,
        /// Bytes that the smallest has.
        present: u64,
    },
    /// A drive could not be examined.
    #[error("{disk}: {source}")]
    Disk {
        /// The drive's name.
        disk: String,
        /// The cause.
        source: DiskError,
    },
    /// Formatting began and failed.
    #[error(transparent)]
    Io(#[from] IoError),
}

/// Why an array was not opened.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum OpenError {
    /// None of the drives is a member of an array, or of the one asked for.
    #[error("no array found{0}")]
    NoArray(String),
    /// The drives belong to several arrays, and none has most of them.
    #[error("the drives belong to several arrays ({0}): name the drives or the UUID of one")]
    SeveralArrays(String),
    /// Two drives claim the same place and are equally recent.
    #[error("{first} and {second} are copies of the same member: leave one of them out")]
    Duplicate {
        /// One of the drives.
        first: String,
        /// The other.
        second: String,
    },
    /// Two sets of members each ran without the other, so there are two versions of the volume.
    #[error(
        "two halves of the array each ran without the other, [{first}] and [{second}]: \
         open the half whose data you want, then rebuild onto the other"
    )]
    Diverged {
        /// The drives of one half.
        first: String,
        /// The drives of the other.
        second: String,
    },
    /// More members are missing than the parity covers.
    #[error("array {uuid} has lost more members than it can spare ({spare}): {causes}")]
    TooFewMembers {
        /// The array.
        uuid: Uuid,
        /// How many members it can do without.
        spare: usize,
        /// What is wrong with each.
        causes: String,
    },
    /// A drive must not be touched, so the array is not either.
    #[error("{disk}: {source}")]
    Disk {
        /// The drive's name.
        disk: String,
        /// The cause.
        source: DiskError,
    },
    /// The array cannot be opened, salvaged or repaired as it is. This says why, and what to do.
    #[error("{0}")]
    Refused(String),
    /// Loading or recovering the array's state failed.
    #[error(transparent)]
    Io(#[from] IoError),
}

/// Why a request to an open array failed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum IoError {
    /// The request reaches past the end of the volume.
    #[error("the request reaches past the end of the volume")]
    OutOfRange,
    /// The array was opened read-only.
    #[error("the array is open read-only")]
    ReadOnly,
    /// The array was closed.
    #[error("the array is closed")]
    Closed,
    /// Too many members failed. The array opens again once they are back.
    #[error("the array has failed ({0}): reconnect the drives and open it again")]
    Failed(String),
    /// Neither a block nor the parity that covers it can be trusted. The rest is unharmed.
    #[error("the block at byte {offset} is lost beyond repair: restore it from a backup")]
    Unrecoverable {
        /// Where the block lies in the volume.
        offset: u64,
    },
    /// Flushed writes may be missing, and nothing tells which blocks they were for.
    #[error(
        "the block at byte {offset} may be old, because flushed writes cannot be found: restore it \
         from a backup, or accept it with `shingle array acknowledge`"
    )]
    MayBeOld {
        /// Where the block lies in the volume.
        offset: u64,
    },
    /// The array's metadata contradicts itself, so nothing more is written.
    #[error(
        "the array has stopped writing because {0}: stop it, and mend it with `shingle array repair`"
    )]
    Inconsistent(&'static str),
    /// Metadata and all its copies are damaged.
    #[error("the array's {0} is damaged in every copy")]
    Corrupt(&'static str),
    /// Cleaning could free no zone. Trimming part of the volume ends this, and so does rebuilding or
    /// replacing the members that [`crate::Status::advice`] names.
    #[error("no zone can be freed: trim part of the volume, or replace the drives with bad zones")]
    NoSpace,
}

/// Why a change to an array's membership was refused or failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ManageError {
    /// The array has no member with that number.
    #[error("the array has no working member {0}")]
    NoSuchMember(usize),
    /// Dropping the member would fail the array.
    #[error("the array cannot spare member {0}: it has no redundancy left")]
    NoRedundancy(usize),
    /// There is no place for a new drive.
    #[error("no member is missing, so there is nothing to rebuild")]
    NothingMissing,
    /// The new drive cannot take the missing member's place. It was left untouched.
    #[error("{disk} cannot join the array: {reason}")]
    Unsuitable {
        /// The drive's name.
        disk: String,
        /// What it lacks.
        reason: String,
    },
    /// The new drive failed.
    #[error("the new drive failed ({0}): try another drive")]
    TargetFailed(String),
    /// The change cannot be made, for this reason. Nothing was changed.
    #[error("{0}")]
    Refused(String),
    /// The array failed or refused.
    #[error(transparent)]
    Io(#[from] IoError),
}

pub(crate) type IoResult<T = ()> = Result<T, IoError>;

impl IoError {
    pub(crate) fn unrecoverable(block: crate::base::units::VolumeBlock) -> Self {
        Self::Unrecoverable {
            offset: block.0 * crate::base::units::BLOCK_BYTES,
        }
    }
}
