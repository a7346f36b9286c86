//! Sorting any number of records about the volume by address, in bounded memory.
//!
//! The volume is cut into *windows*, each small enough for its map to fit in memory. A spool takes
//! records in any order, and gives them back a window at a time.

use std::collections::BTreeMap;
use std::io;
use std::marker::PhantomData;
use std::ops::Range;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::base::frame::encode;
use crate::base::units::{VolumeBlock, cut};
use crate::engines::log::plan::Limits;
use crate::engines::log::store::Scratch;

/// The blocks of a window on real drives, and the most windows that any volume has.
const WINDOW_BLOCKS: u64 = 1 << 19;
const MOST_WINDOWS: u64 = 1 << 21;
/// What a spool keeps in memory, for each block of a window: 16 MiB on real drives.
const BUFFER_BYTES: u64 = 32;
/// A chunk in the file begins with the offset and length of the window's chunk before it.
const LINK_BYTES: u64 = 16;

pub type Blocks = Range<VolumeBlock>;

/// Toy arrays get toy windows, so that small tests work as large arrays do.
pub fn window_blocks(limits: &Limits) -> u64 {
    (limits.cached_extents as u64)
        .clamp(1, WINDOW_BLOCKS)
        .max(limits.capacity / MOST_WINDOWS)
}

/// Cuts a range where windows meet.
pub fn windows(limits: &Limits, blocks: Blocks) -> impl Iterator<Item = Blocks> + use<> {
    cut(blocks.start.0..blocks.end.0, window_blocks(limits))
        .map(|it| VolumeBlock(it.start)..VolumeBlock(it.end))
}

#[derive(Default)]
struct Window {
    /// The offset and length of its last chunk in the file. A length of 0 means none.
    last: [u64; 2],
    /// The records since.
    buffer: Vec<u8>,
}

pub struct Spool<T> {
    limits: Limits,
    windows: BTreeMap<u64, Window>,
    buffered: u64,
    file: Scratch,
    record: PhantomData<T>,
}

impl<T: Serialize + DeserializeOwned> Spool<T> {
    pub fn new(limits: &Limits) -> Self {
        Self {
            limits: *limits,
            windows: BTreeMap::new(),
            buffered: 0,
            file: Scratch::default(),
            record: PhantomData,
        }
    }

    pub fn push(&mut self, blocks: Blocks, record: &T) -> io::Result<()> {
        let size = window_blocks(&self.limits);
        for part in windows(&self.limits, blocks) {
            let buffer = &mut self.windows.entry(part.start.0 / size).or_default().buffer;
            let before = buffer.len();
            encode(buffer, &(part, record));
            self.buffered += (buffer.len() - before) as u64;
        }
        if self.buffered > BUFFER_BYTES * size {
            for window in self.windows.values_mut().filter(|it| !it.buffer.is_empty()) {
                let link = window.last.map(u64::to_le_bytes);
                let chunk = [link.as_flattened(), &std::mem::take(&mut window.buffer)].concat();
                window.last = [self.file.append(&chunk)?, chunk.len() as u64];
            }
            self.buffered = 0;
        }
        Ok(())
    }

    /// Shows `visit` the records of one window, in the order in which they came.
    pub fn visit(&self, window: &Blocks, mut visit: impl FnMut(Blocks, T)) -> io::Result<()> {
        let Some(window) = self
            .windows
            .get(&(window.start.0 / window_blocks(&self.limits)))
        else {
            return Ok(());
        };
        let (mut chunks, mut link) = (Vec::new(), window.last);
        while let [offset, length] = link
            && length > 0
        {
            chunks.push((offset + LINK_BYTES, length - LINK_BYTES));
            let bytes = self.file.read(offset, LINK_BYTES)?;
            link = [0, 1].map(|index| u64::from_le_bytes(bytes.as_chunks().0[index]));
        }
        let mut decode = |mut bytes: &[u8]| {
            while !bytes.is_empty() {
                let ((blocks, record), rest) =
                    postcard::take_from_bytes(bytes).map_err(io::Error::other)?;
                visit(blocks, record);
                bytes = rest;
            }
            Ok(())
        };
        for (offset, length) in chunks.into_iter().rev() {
            decode(&self.file.read(offset, length)?)?;
        }
        decode(&window.buffer)
    }
}
