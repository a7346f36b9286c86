//! The extents that overrule a checkpoint's leaves, for one window of the volume.

use rangemap::{RangeMap, RangeSet};

use super::Stuck;
use super::basis::Basis;
use super::later::Later;
use super::newest::Condition;
use super::spool::Blocks;
use crate::base::lost::LostRanges;
use crate::base::units::VolumeBlock;
use crate::engines::log::extent::Target;

#[derive(Default)]
pub struct Overrides {
    pub extents: RangeMap<VolumeBlock, Target>,
    pub lost: LostRanges,
    /// Blocks that may have an earlier value.
    pub doubtful: RangeSet<VolumeBlock>,
}

impl Overrides {
    /// The pending extents, and what was written after them.
    pub fn of(basis: &Basis, later: &Later, window: &Blocks) -> Result<Self, Stuck> {
        let (newest, doubtful) = later.newest_in(window)?;
        let mut overrides = Self {
            extents: basis.pending_in(window).collect(),
            lost: basis.manifest.lost.within(window.clone()).collect(),
            doubtful,
        };
        for (blocks, claim) in newest.0 {
            overrides.set(
                blocks,
                claim.target,
                claim.age.condition != Condition::Unreadable,
            );
        }
        Ok(overrides)
    }

    pub fn set(&mut self, blocks: Blocks, target: Target, is_readable: bool) {
        if is_readable && target != Target::Lost {
            self.lost.remove(&blocks);
        } else {
            self.lost.insert(blocks.clone());
        }
        self.extents.insert(blocks, target);
    }

    /// Maps those of the blocks that have no extent yet, and gives them.
    pub fn fill(&mut self, blocks: &Blocks, target: Target) -> Vec<Blocks> {
        let gaps: Vec<_> = self.extents.gaps(blocks).collect();
        for gap in &gaps {
            self.extents.insert(gap.clone(), target);
            if target == Target::Lost {
                self.lost.insert(gap.clone());
            }
        }
        gaps
    }
}
