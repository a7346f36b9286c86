//! A temporary file, for what a salvage or repair cannot keep in memory.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::base::units::BLOCK_BYTES;
use crate::engines::log::extent::Extent;
use crate::engines::log::format::blob::Pointer;
use crate::engines::log::format::manifest::{decode_extents, encode_extents};
use crate::engines::log::segment::SegmentId;

/// Leaves that lie in the file point to this segment, which no array can have.
pub const IN_SCRATCH: SegmentId = SegmentId(u32::MAX);

/// The file is made at the first append, and has no name. One thread appends at a time.
#[derive(Default)]
pub struct Scratch {
    file: OnceLock<File>,
    end: AtomicU64,
}

impl Scratch {
    /// Tells where the bytes begin.
    pub fn append(&self, bytes: &[u8]) -> io::Result<u64> {
        let file = match self.file.get() {
            Some(file) => file,
            None => tempfile::tempfile().map(|file| self.file.get_or_init(|| file))?,
        };
        let offset = self.end.fetch_add(bytes.len() as u64, Relaxed);
        file.write_all_at(bytes, offset).map(|()| offset)
    }

    pub fn read(&self, offset: u64, length: u64) -> io::Result<Vec<u8>> {
        let (file, mut bytes) = (
            self.file.get().ok_or(io::ErrorKind::NotFound)?,
            vec![0; length as usize],
        );
        file.read_exact_at(&mut bytes, offset).map(|()| bytes)
    }

    pub fn append_leaf(&self, extents: &[Extent]) -> io::Result<Pointer> {
        let mut bytes = Vec::new();
        encode_extents(&mut bytes, extents);
        let blocks = (bytes.len() as u64).div_ceil(BLOCK_BYTES);
        bytes.resize((blocks * BLOCK_BYTES) as usize, 0);
        let row = u32::try_from(self.append(&bytes)? / BLOCK_BYTES).map_err(io::Error::other)?;
        Ok(Pointer {
            segment: IN_SCRATCH,
            row,
            blocks: blocks as u32,
        })
    }

    pub fn read_leaf(&self, at: Pointer, capacity: u64) -> Option<Vec<Extent>> {
        let [offset, length] = [at.row, at.blocks].map(|it| u64::from(it) * BLOCK_BYTES);
        decode_extents(&self.read(offset, length).ok()?, capacity)
    }
}
