//! Why a drive could not be made or opened.

use std::io;

/// A failure to make, open or change an emulated drive. Messages leave the path to the caller.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The request describes an impossible drive or fault.
    #[error("{0}")]
    Config(String),
    /// The file or disk does not begin with an image header.
    #[error("it is not an emulator image; make one with `shingle emu create`")]
    NotAnImage,
    /// The image was made by a later release, and is left untouched.
    #[error("the image has format version {0} and this program knows version 1; upgrade it")]
    NewerVersion(u32),
    /// A structure of the image is damaged.
    #[error("the image is damaged: {0}; restore it from a copy or create it again")]
    Corrupt(&'static str),
    /// Another process owns the image, or the kernel holds the disk.
    #[error("it is in use by another process, or mounted; stop that first")]
    InUse,
    /// This system does not allow what an [`crate::Interposer`] needs.
    #[error(
        "emulated drives cannot be given to a program here: {0}; as root, `shingle emu attach` does without that"
    )]
    Forbidden(String),
    /// The program of an [`crate::Interposer`] could not be started.
    #[error("{0}")]
    Program(#[source] io::Error),
    /// The operating system refused or failed.
    #[error(transparent)]
    Io(#[from] io::Error),
}
