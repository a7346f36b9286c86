//! Spreading copies of a run of blocks over the members' conventional space.

use serde::{Deserialize, Serialize};

use crate::base::units::{DriveBlock, MAX_BLOCKS, Slot};

/// The blocks are cut into extents, and the copies of one extent after another are dealt to the
/// members in turn. Copies of a block thus lie on different members.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Mirror {
    start: DriveBlock,
    pub blocks: u64,
    pub extent: u64,
    pub copies: u64,
    members: u64,
}

impl Mirror {
    pub fn new(start: DriveBlock, blocks: u64, copies: usize, members: usize) -> Self {
        let (copies, members) = (copies as u64, members as u64);
        let extent = (blocks / (16 * members)).clamp(1, 64);
        Self {
            start,
            blocks,
            extent,
            copies,
            members,
        }
    }

    pub fn is_valid(&self, members: usize) -> bool {
        self.start.0 < MAX_BLOCKS
            && (1..1 << 32).contains(&self.blocks)
            && (1..=64).contains(&self.extent)
            && self.members == members as u64
            && self.copies <= self.members.min(3)
    }

    /// The end of the space that it takes on each member.
    pub fn end(&self) -> DriveBlock {
        let extents = self.blocks.div_ceil(self.extent) * self.copies;
        self.start + extents.div_ceil(self.members) * self.extent
    }

    /// Where each copy of a block lies.
    pub fn places(self, block: u64) -> impl Iterator<Item = (Slot, DriveBlock)> {
        (0..self.copies).map(move |copy| {
            let dealt = block / self.extent * self.copies + copy;
            let at = self.start + dealt / self.members * self.extent + block % self.extent;
            (Slot((dealt % self.members) as usize), at)
        })
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn no_two_copies_share_a_member_or_a_place() {
        for (blocks, copies, members) in [(1, 3, 3), (1000, 2, 5), (9999, 3, 4), (70_000, 3, 32)] {
            let mirror = Mirror::new(DriveBlock(7), blocks, copies, members);
            let mut taken = BTreeSet::new();
            for block in 0..blocks {
                let slots: BTreeSet<_> = mirror.places(block).map(|(slot, _)| slot).collect();
                assert_eq!(slots.len(), copies);
                for (slot, at) in mirror.places(block) {
                    assert!(
                        (DriveBlock(7)..mirror.end()).contains(&at) && taken.insert((slot, at))
                    );
                }
            }
        }
    }
}
