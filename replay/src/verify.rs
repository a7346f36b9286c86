//! Payloads that say which block and which write they belong to.

use std::ops::Range;

use rustc_hash::FxHashMap;

use super::trace::BLOCK;

const PATTERN: usize = 16;
const GROUP: u64 = 16;

/// A block that does not hold what was last written to it. Writes are numbered from 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[error(
    "block {block} should hold write {write} but reads as write {found_write} of block \
     {found_block} (write 0 is zeros)"
)]
pub struct Mismatch {
    /// The block that was read.
    pub block: u64,
    /// The write that it should hold.
    pub write: u64,
    /// The block that its contents were written to.
    pub found_block: u64,
    /// The write that its contents come from.
    pub found_write: u64,
}

/// Knows what each block of a volume must hold. A written block repeats its number and the
/// number of the write; any other block is zeros.
#[derive(Default)]
pub struct Verifier {
    /// The write that each block holds, or 0, by groups of neighbours.
    versions: FxHashMap<u64, [u64; GROUP as usize]>,
    writes: u64,
    checked: u64,
}

fn pattern(block: u64, version: u64) -> [u8; PATTERN] {
    if version == 0 {
        return [0; PATTERN];
    }
    (u128::from(version) << 64 | u128::from(block)).to_le_bytes()
}

impl Verifier {
    /// Fills `payload` for a write that starts at `first`.
    pub fn stamp(&mut self, first: u64, payload: &mut [u8]) {
        self.writes += 1;
        for (block, bytes) in (first..).zip(payload.chunks_mut(BLOCK as usize)) {
            self.versions.entry(block / GROUP).or_default()[(block % GROUP) as usize] = self.writes;
            bytes.as_chunks_mut().0.fill(pattern(block, self.writes));
        }
    }

    /// Notes that blocks now read as zeros.
    pub fn discard(&mut self, blocks: &Range<u64>) {
        let clear = |group: u64, versions: &mut [u64; GROUP as usize]| {
            for (block, version) in (group * GROUP..).zip(versions) {
                if blocks.contains(&block) {
                    *version = 0;
                }
            }
        };
        let groups = blocks.start / GROUP..blocks.end.div_ceil(GROUP);
        if groups.end - groups.start > self.versions.len() as u64 {
            for (&group, versions) in &mut self.versions {
                clear(group, versions);
            }
            return;
        }
        for group in groups {
            self.versions.entry(group).and_modify(|v| clear(group, v));
        }
    }

    /// Checks what a read from `first` returned. The error describes the first wrong block.
    pub fn check(&mut self, first: u64, payload: &[u8]) -> Result<(), Mismatch> {
        for (block, bytes) in (first..).zip(payload.chunks(BLOCK as usize)) {
            let group = self.versions.get(&(block / GROUP));
            let version = group.map_or(0, |versions| versions[(block % GROUP) as usize]);
            let expected = pattern(block, version);
            if let Some(&found) = bytes.as_chunks().0.iter().find(|&&found| found != expected) {
                let found = u128::from_le_bytes(found);
                return Err(Mismatch {
                    block,
                    write: version,
                    found_block: found as u64,
                    found_write: (found >> 64) as u64,
                });
            }
            self.checked += 1;
        }
        Ok(())
    }

    /// How many blocks were found right.
    pub fn checked(&self) -> u64 {
        self.checked
    }

    /// The stretches of blocks that were ever written, in order.
    pub fn written(&self) -> Vec<Range<u64>> {
        let mut groups: Vec<u64> = self.versions.keys().copied().collect();
        groups.sort_unstable();
        groups
            .into_iter()
            .map(|g| g * GROUP..(g + 1) * GROUP)
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stale_misplaced_and_damaged_blocks_are_caught() {
        let mut verifier = Verifier::default();
        let (mut old, mut new) = (vec![0; 8192], vec![0; 8192]);
        verifier.stamp(15, &mut old);
        verifier.stamp(15, &mut new);
        assert_eq!(verifier.check(15, &new), Ok(()));
        assert!(verifier.check(15, &old).is_err());
        assert!(verifier.check(16, &new[..4096]).is_err());
        assert!(verifier.check(15, &[0; 4096]).is_err());
        new[8191] ^= 1;
        assert!(verifier.check(15, &new).is_err());
        for range in [16..17, 16..1 << 40] {
            verifier.stamp(15, &mut new);
            verifier.discard(&range);
            new[4096..].fill(0);
            assert_eq!(verifier.check(15, &new), Ok(()));
        }
    }
}
