//! What the mounted file systems on a volume keep in some of its bytes.
//!
//! Only their own records are read, through the kernel, and no file's data.

mod btrfs;
mod findings;
mod fsmap;
mod ioctl;
mod mounts;
mod stack;

use std::io;
use std::ops::Range;

use rangemap::RangeSet;

pub use findings::{Findings, Totals};
pub use mounts::{Device, Mount};
pub use stack::{Placement, TraceError};

/// Bytes of a device.
pub type Bytes = Range<u64>;

impl Mount {
    /// Whether [`Self::examine`] knows its kind of file system.
    pub fn is_known(&self) -> bool {
        ["ext2", "ext3", "ext4", "xfs", "btrfs"].contains(&self.kind.as_str())
    }

    /// Adds what some bytes of its device hold.
    pub fn examine(&self, bytes: RangeSet<u64>, findings: &mut Findings) -> io::Result<()> {
        let root = self.open()?;
        // Deleted files count as free only once that is written. A damaged volume may refuse.
        let _ = nix::unistd::syncfs(&root);
        match self.kind.as_str() {
            "btrfs" => btrfs::examine(self, &root, bytes, findings),
            _ => fsmap::examine(self, &root, &bytes, findings),
        }
    }
}

/// The parts of some bytes that are in a set.
fn common<'a>(set: &'a RangeSet<u64>, bytes: &'a Bytes) -> impl Iterator<Item = Bytes> {
    let parts = set
        .overlapping(bytes)
        .map(|it| it.start.max(bytes.start)..it.end.min(bytes.end));
    parts.filter(|part| !part.is_empty())
}

fn total(ranges: impl IntoIterator<Item = Bytes>) -> u64 {
    ranges.into_iter().map(|it| it.end - it.start).sum()
}

fn span(start: u64, length: u64) -> Bytes {
    start..start.saturating_add(length)
}
