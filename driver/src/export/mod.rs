//! Serving a volume to other programs.
//!
//! [`NbdServer`] serves any [`BlockDevice`] over Unix and TCP sockets. With a [`WriteRecord`], what it
//! has answered survives its death.

mod array;
mod nbd;
mod pipeline;
mod record;
mod socket;
#[cfg(test)]
mod testing;
#[cfg(feature = "ublk")]
mod ublk;

use std::io;

use bytes::Bytes;

use crate::base::name::ArrayName;
use crate::base::units::BLOCK_BYTES;
#[cfg(feature = "tls")]
pub use nbd::TlsError;
pub use nbd::{NbdClients, NbdListener, NbdServer, TlsCertificates, serve_nbd_connection};
pub use record::{DriveIdentity, WriteRecord};
pub use socket::{PrivateSocket, SocketError};
#[cfg(feature = "ublk")]
pub use ublk::{UblkNode, UblkRecovery, UblkServer};

/// Bytes that can be exported. Offsets and lengths count bytes and need no alignment; an export
/// passes only ranges that are not empty and lie inside the device.
///
/// Methods are called from several threads at once.
pub trait BlockDevice: Send + Sync {
    /// The size in bytes. It may rise while the device is served, and never falls. An NBD client
    /// keeps the size that it was told, and gets the new one when it next connects.
    fn size(&self) -> u64;
    /// Whether clients are refused every change.
    fn is_read_only(&self) -> bool;
    /// Fills all of `buffer`, which holds leftovers of earlier requests.
    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()>;
    /// Stores `data`. It need not be durable before the next flush.
    fn write(&self, offset: u64, data: &[u8]) -> io::Result<()>;
    /// Like [`Self::write`], for memory that the device may keep instead of copying it.
    fn write_shared(&self, offset: u64, data: &Bytes) -> io::Result<()> {
        self.write(offset, data)
    }
    /// Makes a range read as zeros, and frees its space where possible.
    fn zero(&self, offset: u64, length: u64) -> io::Result<()>;
    /// Makes durable every change that has returned, on any thread.
    fn flush(&self) -> io::Result<()>;
    /// Whether changes to different places gain from being made side by side. If not, each
    /// client's changes come one at a time, in order.
    fn overlaps_changes(&self) -> bool {
        false
    }
    /// What people call it. The ublk device of an array gets this name too.
    fn name(&self) -> Option<ArrayName> {
        None
    }
    /// Whether the bytes lie on spinning drives, so that clients do well to sort their requests.
    fn is_rotational(&self) -> bool {
        false
    }
    /// The size of request that the device takes best: for an array, the data of one stripe. It is
    /// a multiple of 4096, and need not be a power of two.
    fn preferred_bytes(&self) -> u64 {
        BLOCK_BYTES
    }
    /// Whether [`Self::zero`] takes less time for this range than writing zeros would.
    fn zeroes_quickly(&self, _offset: u64, _length: u64) -> bool {
        false
    }
    /// Tells holes from data. The stretches follow each other from `offset` on. There is at least
    /// one and none is empty, but they may end before the range does, so that a call is short.
    fn stretches(&self, _offset: u64, length: u64) -> io::Result<Vec<Stretch>> {
        Ok(vec![Stretch::Data(length)])
    }
}

/// So many bytes of a device, all of one kind.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Stretch {
    /// They must be read to be known. They may be zeros, and reading them may fail.
    Data(u64),
    /// They take no space, and read as zeros.
    Hole(u64),
}

impl Stretch {
    /// How many bytes they are.
    pub fn bytes(self) -> u64 {
        let (Self::Data(bytes) | Self::Hole(bytes)) = self;
        bytes
    }
}
