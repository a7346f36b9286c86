//! Telling the newest copy of each block from the headers of stripes, which may come in any order.

use rangemap::RangeMap;
use serde::{Deserialize, Serialize};

use super::spool::Blocks;
use crate::base::units::VolumeBlock;
use crate::engines::log::extent::{Target, common};
use crate::engines::log::segment::{Segment, SegmentId, Serial};
use crate::engines::log::store::{StoredRun, Stripe};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Condition {
    Unreadable,
    /// Its segment lacks columns on drives that are here: it was only begun, or is being reused.
    Incomplete,
    /// Its stripe has bad blocks, or was torn by a power cut.
    Damaged,
    Intact,
}

/// Of two copies of a block, the one with the greater age counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Age {
    /// The stripe that first held the data.
    pub born: Serial,
    pub condition: Condition,
    /// The stripe that holds this copy, and its segment.
    pub serial: Serial,
    pub segment: SegmentId,
}

/// What one stripe says of some blocks.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Claim {
    pub target: Target,
    pub age: Age,
    /// Whether they are a client's write that a power cut may have kept from being completed.
    pub looks_torn: bool,
}

impl Claim {
    pub fn of_trim(segment: &Segment, stripe: &Stripe) -> Self {
        let serial = stripe.summary.serial;
        Self {
            target: Target::Zero,
            age: Age {
                born: serial,
                condition: Condition::Intact,
                serial,
                segment: segment.id,
            },
            looks_torn: false,
        }
    }

    pub fn of_run(
        segment: &Segment,
        stripe: &Stripe,
        run: &StoredRun,
        condition: Condition,
    ) -> Self {
        Self {
            target: Target::At(run.placement),
            age: Age {
                born: run.born,
                condition,
                ..Self::of_trim(segment, stripe).age
            },
            looks_torn: run.looks_torn(stripe),
        }
    }
}

/// The claims that count, in one window of the volume.
#[derive(Default)]
pub struct Newest(pub RangeMap<VolumeBlock, Claim>);

impl Newest {
    /// Enters a copy for those of its blocks that have no newer one.
    pub fn offer(&mut self, blocks: &Blocks, claim: Claim) {
        for part in self.outdone(blocks, claim.age) {
            self.0.insert(part, claim);
        }
    }

    /// Those of the blocks for which a copy of this age would count.
    pub fn outdone(&self, blocks: &Blocks, age: Age) -> Vec<Blocks> {
        let older = self
            .0
            .overlapping(blocks)
            .filter(|(_, theirs)| age >= theirs.age);
        self.0
            .gaps(blocks)
            .chain(older.map(|(covers, _)| common(covers, blocks)))
            .collect()
    }
}
