//! The memory store: its size follows what was written.

use std::ops::Range;
use std::sync::Arc;

use rustc_hash::FxHashMap;

use crate::packing;

pub(crate) const BLOCK: usize = 4096;
const PATTERN: usize = 16;
const PAGE_BLOCKS: u64 = u64::BITS as u64;

/// The content of 4 KiB.
#[derive(Debug, Clone)]
pub(crate) enum Block {
    Unwritten,
    Pattern([u8; PATTERN]),
    /// The block itself, or if they are fewer, what [`packing::pack`] made of it.
    Bytes(Arc<[u8]>),
}

/// Up to 64 values, packed in the order of the bits that say which are present.
#[derive(Debug, Clone)]
struct Sparse<T> {
    present: u64,
    values: Vec<T>,
}

impl<T> Default for Sparse<T> {
    fn default() -> Self {
        Self {
            present: 0,
            values: Vec::new(),
        }
    }
}

impl<T> Sparse<T> {
    #[inline]
    fn place(&self, slot: u64) -> Result<usize, usize> {
        let rank = (self.present & ((1 << slot) - 1)).count_ones() as usize;
        if self.present >> slot & 1 == 1 {
            Ok(rank)
        } else {
            Err(rank)
        }
    }

    #[inline]
    fn get(&self, slot: u64) -> Option<&T> {
        self.place(slot).ok().map(|place| &self.values[place])
    }

    #[inline]
    fn set(&mut self, slot: u64, value: Option<T>) {
        match (self.place(slot), value) {
            (Ok(place), Some(value)) => self.values[place] = value,
            (Err(place), Some(value)) => {
                self.values.insert(place, value);
                self.present |= 1 << slot;
            }
            (Ok(place), None) => {
                self.values.remove(place);
                self.present &= !(1 << slot);
            }
            (Err(_), None) => {}
        }
    }
}

#[derive(Debug, Clone, Default)]
struct Page {
    patterns: Sparse<[u8; PATTERN]>,
    bytes: Sparse<Arc<[u8]>>,
}

/// Clones share their pages until one of them writes.
#[derive(Debug, Clone)]
pub(crate) struct Memory {
    pages: FxHashMap<u64, Arc<Page>>,
    garbage: bool,
    /// Whether blocks are compressed as they are written.
    pub packs: bool,
}

/// Fills `buffer` with what unwritten blocks at byte `offset` hold.
pub(crate) fn fill_unwritten(garbage: bool, offset: u64, buffer: &mut [u8]) {
    if !garbage {
        return buffer.fill(0);
    }
    for (sector, bytes) in (offset / 512..).zip(buffer.chunks_mut(512)) {
        fastrand::Rng::with_seed(sector).fill(bytes);
    }
}

/// Splits `length` bytes at `offset` into a block number, a place in it and a range of the whole.
fn pieces(offset: u64, length: usize) -> impl Iterator<Item = (u64, usize, Range<usize>)> {
    let mut done = 0;
    std::iter::from_fn(move || {
        let at = offset + done as u64;
        let within = at as usize % BLOCK;
        let range = done..length.min(done + BLOCK - within);
        done = range.end;
        (!range.is_empty()).then_some((at / BLOCK as u64, within, range))
    })
}

/// Repeats `pattern` over whole sectors, by doubling.
fn repeat(pattern: &[u8; PATTERN], buffer: &mut [u8]) {
    const SEED: usize = 256;
    buffer[..SEED].copy_from_slice([*pattern; SEED / PATTERN].as_flattened());
    let mut filled = SEED;
    while filled < buffer.len() {
        let more = filled.min(buffer.len() - filled);
        buffer.copy_within(..more, filled);
        filled += more;
    }
}

impl Memory {
    pub fn new(garbage: bool) -> Self {
        Self {
            pages: FxHashMap::default(),
            garbage,
            packs: false,
        }
    }

    pub fn get(&self, number: u64) -> Block {
        let (page, slot) = (
            self.pages.get(&(number / PAGE_BLOCKS)),
            number % PAGE_BLOCKS,
        );
        if let Some(pattern) = page.and_then(|page| page.patterns.get(slot)) {
            return Block::Pattern(*pattern);
        }
        let bytes = page.and_then(|page| page.bytes.get(slot));
        bytes.map_or(Block::Unwritten, |bytes| Block::Bytes(bytes.clone()))
    }

    pub fn set(&mut self, number: u64, block: Block) {
        let (key, slot) = (number / PAGE_BLOCKS, number % PAGE_BLOCKS);
        let (pattern, bytes) = match block {
            Block::Unwritten if !self.pages.contains_key(&key) => return,
            Block::Unwritten => (None, None),
            Block::Pattern(pattern) => (Some(pattern), None),
            Block::Bytes(bytes) => (None, Some(bytes)),
        };
        let page = Arc::make_mut(self.pages.entry(key).or_default());
        page.patterns.set(slot, pattern);
        page.bytes.set(slot, bytes);
        if page.patterns.present | page.bytes.present == 0 {
            self.pages.remove(&key);
        }
    }

    /// Copies whole sectors out of `block`, which is or was block `number`.
    pub fn expand(&self, number: u64, block: &Block, within: usize, buffer: &mut [u8]) {
        match block {
            Block::Unwritten => {
                fill_unwritten(self.garbage, number * BLOCK as u64 + within as u64, buffer);
            }
            Block::Pattern(pattern) => repeat(pattern, buffer),
            Block::Bytes(packed) if packed.len() < BLOCK => {
                buffer.copy_from_slice(&packing::unpack(packed)[within..within + buffer.len()]);
            }
            Block::Bytes(bytes) => buffer.copy_from_slice(&bytes[within..within + buffer.len()]),
        }
    }

    fn compact(&self, bytes: &[u8]) -> Block {
        match bytes.first_chunk::<PATTERN>() {
            Some(&pattern) if bytes[PATTERN..] == bytes[..BLOCK - PATTERN] => {
                let implied = pattern == [0; PATTERN] && !self.garbage;
                if implied {
                    Block::Unwritten
                } else {
                    Block::Pattern(pattern)
                }
            }
            _ => {
                let packed = self.packs.then(|| packing::pack(bytes)).flatten();
                Block::Bytes(packed.as_deref().unwrap_or(bytes).into())
            }
        }
    }

    pub fn read(&self, offset: u64, buffer: &mut [u8]) {
        for (number, within, range) in pieces(offset, buffer.len()) {
            self.expand(number, &self.get(number), within, &mut buffer[range]);
        }
    }

    pub fn write(&mut self, offset: u64, data: &[u8]) {
        for (number, within, range) in pieces(offset, data.len()) {
            let block = if range.len() == BLOCK {
                self.compact(&data[range])
            } else {
                let mut whole = [0; BLOCK];
                self.expand(number, &self.get(number), 0, &mut whole);
                whole[within..within + range.len()].copy_from_slice(&data[range]);
                self.compact(&whole)
            };
            self.set(number, block);
        }
    }

    /// Forgets the blocks that start within a range of bytes, and hands each to `removed`.
    pub fn discard(&mut self, bytes: &Range<u64>, mut removed: impl FnMut(u64, Block)) {
        if self.pages.is_empty() {
            return;
        }
        let blocks = bytes.start.div_ceil(BLOCK as u64)..bytes.end.div_ceil(BLOCK as u64);
        for key in blocks.start / PAGE_BLOCKS..blocks.end.div_ceil(PAGE_BLOCKS) {
            let Some(page) = self.pages.get(&key) else {
                continue;
            };
            let present = page.patterns.present | page.bytes.present;
            let span = key * PAGE_BLOCKS..(key + 1) * PAGE_BLOCKS;
            let doomed = crate::geometry::overlap(&blocks, &span);
            for number in doomed
                .clone()
                .rev()
                .filter(|number| present >> (number % PAGE_BLOCKS) & 1 == 1)
            {
                removed(number, self.get(number));
                if doomed != span {
                    self.set(number, Block::Unwritten);
                }
            }
            if doomed == span {
                self.pages.remove(&key);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn zero_and_pattern_blocks_do_not_keep_their_4_kib() {
        let mut memory = Memory::new(false);
        memory.write(1 << 40, &vec![0; 1 << 20]);
        assert!(memory.pages.is_empty());
        let pattern = b"sixteen bytes...".repeat(64 * BLOCK / PATTERN);
        memory.write(0, &pattern);
        let page = &memory.pages[&0];
        assert_eq!(
            (
                page.patterns.values.capacity(),
                page.bytes.values.capacity()
            ),
            (64, 0)
        );
        let mut back = vec![0; pattern.len() - 1024];
        memory.read(512, &mut back);
        assert_eq!(back, pattern[512..pattern.len() - 512]);
        memory.discard(&(0..1 << 20), |_, _| {});
        assert!(memory.pages.is_empty());
    }
}
