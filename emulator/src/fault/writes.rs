//! Writes that the drive acknowledges although they went wrong.

use std::fmt;
use std::ops::Range;

use zbc_sys::Lba;

use super::Fault;
use crate::device::{Refusal, Session};
use crate::geometry::overlap;
use crate::medium::{Head, Write};

/// What becomes of a write that the drive acknowledges. Except with [`Self::Ignored`], a
/// sequential zone's write pointer advances as if all were well.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Mishap {
    /// The blocks keep what they held. In a sequential zone that is the data from before a reset;
    /// for drives in memory, see [`crate::Config::keep_reset_data`].
    Lost,
    /// Nothing happens at all: the write pointer stays where it was.
    Ignored,
    /// As [`Self::Lost`], and the data replaces what lies at this address, in a zone of any kind.
    /// What would pass the drive's end is dropped.
    Misdirected(Lba),
    /// As [`Self::Misdirected`], to this many blocks after the right address, or before it if
    /// negative. Addresses wrap round the drive's ends.
    Shifted(i64),
    /// It is stored with one bit flipped in each logical block.
    Corrupted,
    /// As [`Self::Lost`], but the drive owns up: the next command is not run, and fails with a
    /// deferred write error that names the first block.
    Deferred,
}

impl fmt::Display for Mishap {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Lost => f.write_str("lost"),
            Self::Ignored => f.write_str("lost, leaving the write pointer behind"),
            Self::Misdirected(lba) => write!(f, "misdirected to block {lba}"),
            Self::Shifted(blocks) => write!(f, "misdirected by {blocks} block(s)"),
            Self::Corrupted => f.write_str("stored corrupted"),
            Self::Deferred => f.write_str("lost, with a deferred error"),
        }
    }
}

impl Session<'_> {
    /// Counts a write against the faults that aim at writes, and says what befalls it.
    #[cold]
    pub(crate) fn next_mishap(&mut self) -> Result<Option<Mishap>, Refusal> {
        let struck = self.count_down(|fault| matches!(fault, Fault::Write { .. }))?;
        Ok(match struck {
            Some(Fault::Write { mishap, .. }) => Some(mishap),
            _ => None,
        })
    }

    /// Carries out a checked write wrongly.
    #[cold]
    pub(crate) fn bungle(&mut self, write: &Write<'_>, mishap: Mishap) -> Result<(), Refusal> {
        let geometry = self.geometry;
        let stray = match mishap {
            Mishap::Ignored => return Ok(()),
            Mishap::Corrupted => {
                let spoilt = write
                    .payload
                    .map(|payload| flip_bits(payload, write.range.start, geometry.shift));
                return self.record(&write.carrying(spoilt.as_deref()));
            }
            Mishap::Lost => None,
            Mishap::Deferred => {
                self.state.deferred.get_or_insert(write.range.start);
                None
            }
            Mishap::Misdirected(lba) => Some(lba.0),
            Mishap::Shifted(blocks) => {
                let shifted = write.range.start.cast_signed() + blocks;
                let wrapped = shifted.rem_euclid(geometry.capacity.cast_signed());
                Some(wrapped.cast_unsigned())
            }
        };
        if write.head == Head::Forward {
            self.uncover_reset_data(&write.range);
        }
        self.record(&write.carrying(None))?;
        if let Some((start, payload)) = stray.zip(write.payload) {
            let end = start + (write.range.end - write.range.start);
            let bytes = geometry.bytes(&(start..end.min(geometry.capacity)));
            let length = (bytes.end - bytes.start) as usize;
            self.overwrite(&bytes, &payload[..length], false)?;
        }
        Ok(())
    }

    /// Puts back what resets took from the part of `range` that lies above a write pointer. An
    /// image needs no help, because its resets erase nothing.
    fn uncover_reset_data(&mut self, range: &Range<u64>) {
        if self.image.is_some() {
            return;
        }
        let (geometry, state) = (self.geometry, &mut *self.state);
        let zones = geometry.zones_of(range);
        for zone in zones.filter(|&zone| zone >= geometry.conventional) {
            let above = state.zones.data_end(zone)..geometry.end(zone);
            let bytes = geometry.bytes(&overlap(range, &above));
            let mut stale = vec![0; (bytes.end - bytes.start) as usize];
            state.reset_data.read(bytes.start, &mut stale);
            state.memory.write(bytes.start, &stale);
        }
    }
}

/// A copy of the blocks from `first` on, each with one bit flipped that its address chooses.
fn flip_bits(payload: &[u8], first: u64, shift: u32) -> Vec<u8> {
    let mut spoilt = payload.to_vec();
    for (lba, block) in (first..).zip(spoilt.chunks_mut(1 << shift)) {
        let bit = fastrand::Rng::with_seed(lba).usize(..block.len() * 8);
        block[bit / 8] ^= 1 << (bit % 8);
    }
    spoilt
}
