//! Addresses and sizes that must not be mixed up.

use std::ops::{Add, Range, Sub};

use serde::{Deserialize, Serialize};

/// Bytes in a block, the unit in which arrays map, protect and write data.
pub const BLOCK_SIZE: usize = 4096;
pub(crate) const BLOCK_BYTES: u64 = BLOCK_SIZE as u64;

/// No array addresses this many blocks (4 PiB), so sums of addresses cannot overflow.
pub(crate) const MAX_BLOCKS: u64 = 1 << 40;

macro_rules! address {
    ($($(#[$doc:meta])* $name:ident;)*) => {$(
        $(#[$doc])*
        #[derive(
            Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
        )]
        pub(crate) struct $name(pub u64);

        impl Add<u64> for $name {
            type Output = Self;
            fn add(self, count: u64) -> Self {
                Self(self.0 + count)
            }
        }

        impl Sub for $name {
            type Output = u64;
            fn sub(self, earlier: Self) -> u64 {
                self.0 - earlier.0
            }
        }

        impl Address for $name {}
    )*};
}

address! {
    /// A block of the volume that clients see.
    VolumeBlock;
    /// A block of a drive, counted in 4 KiB from its start.
    DriveBlock;
    /// A block of one member's share of a striped array, before its store places it on the drive.
    MemberBlock;
    /// One block on each member, protected together.
    Row;
    /// One of the sequential zones that an array uses, counted from the first of them.
    ZoneIndex;
}

/// What all address types can do.
pub(crate) trait Address: Copy + Ord + Add<u64, Output = Self> + Sub<Output = u64> {
    fn span(self, count: u64) -> Range<Self> {
        self..self + count
    }
}

/// How many addresses a range holds.
pub(crate) fn length<A: Address>(range: &Range<A>) -> u64 {
    range.end - range.start
}

/// Every address of a range.
pub(crate) fn each<A: Address>(range: Range<A>) -> impl Iterator<Item = A> {
    (0..length(&range)).map(move |offset| range.start + offset)
}

/// Cuts a range at every multiple of `grain`.
pub(crate) fn cut(range: Range<u64>, grain: u64) -> impl Iterator<Item = Range<u64>> {
    let mut at = range.start;
    std::iter::from_fn(move || {
        let piece = at..((at / grain + 1) * grain).min(range.end);
        at = piece.end;
        (!piece.is_empty()).then_some(piece)
    })
}

/// A member's position in its array.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct Slot(pub usize);

/// How many bytes of memory stand for one block of payload.
///
/// A simulation may elide payloads. One zero byte then stands for each block, so that the engines
/// run unchanged but have next to nothing to copy. Metadata is never elided.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Unit(usize);

impl Unit {
    pub const REAL: Self = Self(BLOCK_SIZE);
    pub const ELIDED: Self = Self(1);

    pub fn size(self) -> usize {
        self.0
    }

    pub fn bytes(self, blocks: u64) -> usize {
        blocks as usize * self.0
    }

    pub fn blocks(self, payload: &[u8]) -> u64 {
        (payload.len() >> self.0.trailing_zeros()) as u64
    }

    /// Where `count` blocks lie in a buffer, from its block `first` on.
    pub fn at(self, first: u64, count: u64) -> Range<usize> {
        self.bytes(first)..self.bytes(first + count)
    }

    pub fn zeroed(self, blocks: u64) -> Vec<u8> {
        vec![0; self.bytes(blocks)]
    }

    /// Each block of a payload, or none if it is elided.
    pub fn real_blocks(self, payload: &[u8]) -> impl Iterator<Item = &[u8]> {
        let real = if self == Self::REAL { payload } else { &[] };
        real.chunks(BLOCK_SIZE)
    }

    /// A block that lies among the payload, and so is elided with it.
    pub fn block(self, make: impl FnOnce() -> Vec<u8>) -> Vec<u8> {
        if self == Self::REAL {
            make()
        } else {
            self.zeroed(1)
        }
    }
}

/// The CRC-32C that guards every structure and, where a scheme has them, every block.
pub(crate) fn checksum(bytes: &[u8]) -> u32 {
    crc_fast::crc32_iscsi(bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_checksum_is_crc32c() {
        assert_eq!(checksum(b"123456789"), 0xE306_9283);
    }

    #[test]
    fn cutting_keeps_the_ragged_ends() {
        assert_eq!(cut(3..9, 4).collect::<Vec<_>>(), [3..4, 4..8, 8..9]);
        assert_eq!(cut(5..5, 4).count(), 0);
    }
}
