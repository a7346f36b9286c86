//! Which values each block of the volume may have, now and after a crash.

use std::collections::BTreeSet;
use std::ops::Range;

use shingle_driver::BLOCK_SIZE;

const PATTERN: usize = 16;

/// What a write fills its blocks with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Payload {
    /// The block's address and the write's number.
    Counter,
    Zeros,
    /// One of three values, whatever the address.
    Repeat,
    /// A counter and then its CRC-32C, so that all such blocks have one CRC-32C.
    Sealed,
}

/// A write or trim, by its number. The first is the zeros of a new volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Version(usize);

#[derive(Clone)]
struct Block {
    now: Vec<Version>,
    after_crash: Vec<Version>,
    ever: Vec<Version>,
}

/// What a flush makes durable if it succeeds.
pub struct Flush {
    last: Version,
    values: Vec<(u64, Vec<Version>)>,
}

pub struct Model {
    blocks: Vec<Block>,
    payloads: Vec<Payload>,
    /// The blocks that a crash may change.
    unflushed: BTreeSet<u64>,
    /// Those whose last read failed, and that have not been written since.
    pub unreadable: BTreeSet<u64>,
}

/// Scrambled, so that no XOR of blocks looks like a block.
fn counter(block: u64, version: u64) -> [u8; PATTERN] {
    let tag = fastrand::Rng::with_seed(block << 32 | version).u64(..);
    (u128::from(tag) << 64 | u128::from(block << 32 | version)).to_le_bytes()
}

impl Model {
    pub fn new() -> Self {
        Self {
            blocks: Vec::new(),
            payloads: vec![Payload::Zeros],
            unflushed: BTreeSet::new(),
            unreadable: BTreeSet::new(),
        }
    }

    pub fn blocks(&self) -> u64 {
        self.blocks.len() as u64
    }

    /// Makes the volume at least this long. New blocks are zeros.
    pub fn grow(&mut self, blocks: u64) {
        let zeros = Block {
            now: vec![Version(0)],
            after_crash: vec![Version(0)],
            ever: vec![Version(0)],
        };
        self.blocks
            .resize(blocks.max(self.blocks()) as usize, zeros);
    }

    fn fill(&self, block: u64, version: Version, out: &mut [u8]) {
        let number = version.0 as u64;
        let pattern = match self.payloads[version.0] {
            Payload::Zeros => [0; PATTERN],
            Payload::Repeat => counter(u32::MAX.into(), number % 3),
            Payload::Counter => counter(block, number),
            Payload::Sealed => {
                let counter = counter(block, number);
                out.fill(0);
                out[..PATTERN].copy_from_slice(&counter);
                let crc = crc_fast::crc32_iscsi(&counter).to_le_bytes();
                return out[PATTERN..PATTERN + 4].copy_from_slice(&crc);
            }
        };
        out.as_chunks_mut().0.fill(pattern);
    }

    pub fn contents(&self, blocks: Range<u64>, version: Version) -> Vec<u8> {
        let mut data = vec![0; blocks.clone().count() * BLOCK_SIZE];
        let pairs = blocks.zip(data.chunks_mut(BLOCK_SIZE));
        pairs.for_each(|(block, out)| self.fill(block, version, out));
        data
    }

    /// A write that never ends may or may not have happened.
    pub fn begin_write(&mut self, blocks: Range<u64>, payload: Payload) -> Version {
        let version = Version(self.payloads.len());
        self.payloads.push(payload);
        for number in blocks {
            let block = &mut self.blocks[number as usize];
            for values in [&mut block.now, &mut block.after_crash, &mut block.ever] {
                values.push(version);
            }
            self.unflushed.insert(number);
            self.unreadable.remove(&number);
        }
        version
    }

    pub fn end_write(&mut self, blocks: Range<u64>, version: Version) {
        blocks.for_each(|number| self.blocks[number as usize].now.retain(|it| *it == version));
    }

    pub fn begin_flush(&self) -> Flush {
        let values = |&number: &u64| (number, self.blocks[number as usize].now.clone());
        Flush {
            last: Version(self.payloads.len() - 1),
            values: self.unflushed.iter().map(values).collect(),
        }
    }

    pub fn end_flush(&mut self, flush: Flush) {
        for (number, values) in flush.values {
            let kept = &mut self.blocks[number as usize].after_crash;
            kept.retain(|it| *it > flush.last || values.contains(it));
            if kept.len() == 1 {
                self.unflushed.remove(&number);
            }
        }
    }

    pub fn crash(&mut self) {
        self.unreadable.clear();
        for &number in &self.unflushed {
            let block = &mut self.blocks[number as usize];
            block.now.clone_from(&block.after_crash);
        }
    }

    /// Lets blocks have any value that they ever had.
    pub fn allow_old_values(&mut self, blocks: Range<u64>) {
        for number in blocks.start..blocks.end.min(self.blocks()) {
            let block = &mut self.blocks[number as usize];
            (block.now, block.after_crash) = (block.ever.clone(), block.ever.clone());
            self.unflushed.insert(number);
        }
    }

    /// Checks what a read gave, and from then on expects the same.
    pub fn see(&mut self, number: u64, data: &[u8]) -> Result<(), String> {
        self.unreadable.remove(&number);
        let (block, mut expected) = (&self.blocks[number as usize], [0; BLOCK_SIZE]);
        let mut matches = |version: &Version| {
            self.fill(number, *version, &mut expected);
            expected == data
        };
        let found: Vec<_> = block.now.iter().copied().filter(&mut matches).collect();
        if found.is_empty() {
            let allowed = &block.now;
            return Err(match block.ever.iter().copied().rfind(matches) {
                Some(old) => format!("old data: block {number} has {old:?}, not {allowed:?}"),
                None => format!("wrong data: block {number} has nothing that was written to it"),
            });
        }
        self.blocks[number as usize].now = found;
        Ok(())
    }

    /// The block whose only possible value begins with these bytes, if there is one.
    pub fn holder_of(&self, start: [u8; PATTERN]) -> Option<u64> {
        let low = u128::from_le_bytes(start) as u64;
        let (number, version) = (low >> 32, low & u64::from(u32::MAX));
        let block = self.blocks.get(number as usize)?;
        let is_current = block.after_crash == [Version(version as usize)];
        (is_current && start == counter(number, version)).then_some(number)
    }
}
