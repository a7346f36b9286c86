//! The header that superblocks and journal blocks share.
//!
//! | offset | size | field |
//! |---|---|---|
//! | 0 | 8 | magic number |
//! | 8 | 4 | CRC-32C of bytes 12 to 4095, little-endian |
//! | 12 | 4 | format version, little-endian |
//! | 16 | 4080 | body |
//!
//! Every later format keeps this header, so that it is recognised and refused.

use uuid::Uuid;
use zerocopy::little_endian::U32;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use crate::base::units::{BLOCK_SIZE, checksum};

/// A structure carries the oldest version whose readers understand it and all that it leads to.
pub(crate) const FIRST_VERSION: u32 = 1;
/// From this version on, FT-mapping may move a band's parity to another free track.
pub(crate) const MOVING_TRACKS_VERSION: u32 = 2;
/// This version adds `ft-pack` and the sync log of `ft-raid`, and gives `log` an engine of its own.
pub(crate) const THIRD_VERSION: u32 = 3;
/// This version is for that engine alone. It has other checksums of data, and features.
pub(crate) const FOURTH_VERSION: u32 = 4;
pub(crate) const BODY_SIZE: usize = BLOCK_SIZE - size_of::<Header>();
const CHECKED_FROM: usize = std::mem::offset_of!(Header, version);

pub(crate) type Magic = [u8; 8];

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable)]
#[repr(C)]
struct Header {
    magic: Magic,
    checksum: U32,
    version: U32,
}

/// Why a block is not the structure that was looked for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Rejected {
    Foreign,
    Damaged,
    Newer(u32),
    /// Its array has a feature of this name, without which it cannot be read.
    Needs(Uuid, String),
}

/// Appends one block to `out`. The parts of its body must fit in [`BODY_SIZE`].
pub(crate) fn seal(out: &mut Vec<u8>, magic: Magic, version: u32, body: &[&[u8]]) {
    let start = out.len();
    out.resize(start + size_of::<Header>(), 0);
    body.iter().for_each(|part| out.extend_from_slice(part));
    debug_assert!(out.len() <= start + BLOCK_SIZE);
    out.resize(start + BLOCK_SIZE, 0);
    let block = &mut out[start..];
    let mut header = Header {
        magic,
        checksum: 0.into(),
        version: version.into(),
    };
    block[..size_of::<Header>()].copy_from_slice(header.as_bytes());
    header.checksum = checksum(&block[CHECKED_FROM..]).into();
    block[..size_of::<Header>()].copy_from_slice(header.as_bytes());
}

/// Replaces the last bytes of a sealed block, and seals it again. Any other block is left alone.
pub(crate) fn amend(block: &mut [u8], tail: &[u8]) {
    let at = std::mem::offset_of!(Header, checksum)..CHECKED_FROM;
    if block[at.clone()] == checksum(&block[CHECKED_FROM..]).to_le_bytes() {
        block[BLOCK_SIZE - tail.len()..].copy_from_slice(tail);
        let sum = checksum(&block[CHECKED_FROM..]);
        block[at].copy_from_slice(&sum.to_le_bytes());
    }
}

/// Checks a block, and returns its version and body.
pub(crate) fn open(block: &[u8], magic: Magic) -> Result<(u32, &[u8]), Rejected> {
    let (header, body) = Header::ref_from_prefix(block).map_err(|_| Rejected::Foreign)?;
    if header.magic != magic {
        return Err(Rejected::Foreign);
    }
    if header.checksum != checksum(&block[CHECKED_FROM..]) {
        return Err(Rejected::Damaged);
    }
    match header.version.get() {
        version @ FIRST_VERSION..=FOURTH_VERSION => Ok((version, body)),
        0 => Err(Rejected::Damaged),
        newer => Err(Rejected::Newer(newer)),
    }
}

/// Appends a record in the postcard encoding.
pub(crate) fn encode(out: &mut Vec<u8>, record: &impl serde::Serialize) {
    let written = postcard::to_io(record, out);
    debug_assert!(written.is_ok(), "a vector takes any record");
}
