//! Serving a volume to other programs.
//!
//! [`NbdServer`] serves any [`BlockDevice`] over Unix and TCP sockets.

mod array;
mod nbd;
mod pipeline;
mod socket;
#[cfg(test)]
mod testing;
#[cfg(feature = "ublk")]
mod ublk;

use std::io;

pub use nbd::{NbdListener, NbdServer, serve_nbd_connection};
pub use socket::{PrivateSocket, SocketError};
#[cfg(feature = "ublk")]
pub use ublk::UblkServer;

/// Bytes that can be exported. Offsets and lengths count bytes and need no alignment; an export
/// passes only ranges that are not empty and lie inside the device.
///
/// Methods are called from several threads at once.
pub trait BlockDevice: Send + Sync {
    /// The size in bytes, which never changes.
    fn size(&self) -> u64;
    /// Whether clients are refused every change.
    fn is_read_only(&self) -> bool;
    /// Fills all of `buffer`, which holds leftovers of earlier requests.
    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()>;
    /// Stores `data`. It need not be durable before the next flush.
    fn write(&self, offset: u64, data: &[u8]) -> io::Result<()>;
    /// Makes a range read as zeros, and frees its space where possible.
    fn zero(&self, offset: u64, length: u64) -> io::Result<()>;
    /// Makes durable every change that has returned, on any thread.
    fn flush(&self) -> io::Result<()>;
    /// Whether changes to different places gain from being made side by side. If not, each
    /// client's changes come one at a time, in order.
    fn overlaps_changes(&self) -> bool {
        false
    }
}
