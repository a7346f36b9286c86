//! Telling the newest copy of each block from the headers of stripes, which may come in any order.

use std::ops::Range;

use rangemap::RangeMap;

use super::Stuck;
use super::table::Table;
use crate::base::error::IoError;
use crate::base::units::{Address, BLOCK_SIZE, VolumeBlock};
use crate::engines::log::extent::{Chunk, Placement, Target, common};
use crate::engines::log::format::header::Summary;
use crate::engines::log::segment::{Segment, SegmentId, Serial};
use crate::engines::log::store::Store;

/// A map that has more extents is not put together, which bounds the memory.
pub const MOST_EXTENTS: usize = 1 << 22;
/// The most claims that are added between two times of forgetting their ages.
const MOST_AGES: usize = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Condition {
    Unreadable,
    /// Its segment lacks columns on drives that are here: it was only begun, or is being reused.
    Incomplete,
    /// Its stripe has bad blocks, or was torn by a power cut.
    Damaged,
    Intact,
}

/// Of two copies of a block, the one with the greater age counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Age {
    /// The stripe that first held the data.
    pub born: Serial,
    pub condition: Condition,
    /// The stripe that holds this copy, and its segment.
    pub serial: Serial,
    pub segment: SegmentId,
}

/// Each stripe has an age of its own, so claims that keep theirs do not merge into long extents.
/// Those of intact data are therefore forgotten now and then, and read again if they are needed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Claim {
    pub target: Target,
    age: Option<Age>,
}

impl Claim {
    pub fn is_readable(&self) -> bool {
        self.age
            .is_none_or(|age| age.condition != Condition::Unreadable)
    }
}

#[derive(Default)]
pub struct Newest {
    pub claims: RangeMap<VolumeBlock, Claim>,
    /// The latest birth that has been forgotten, and how many claims were left then.
    forgotten: (Serial, usize),
}

impl Newest {
    /// Enters a copy for those of its blocks that have no newer one.
    pub fn offer(
        &mut self,
        (store, table): (&Store, &Table),
        blocks: &Range<VolumeBlock>,
        target: Target,
        age: Age,
    ) -> Result<(), Stuck> {
        for part in self.outdone((store, table), blocks, age)? {
            let age = Some(age);
            self.claims.insert(part, Claim { target, age });
        }
        if self.claims.len() > self.forgotten.1 + store.limits.cached_extents.min(MOST_AGES) {
            self.forget();
        }
        if self.forgotten.1 > MOST_EXTENTS {
            return Err(Stuck::TooLarge);
        }
        Ok(())
    }

    fn forget(&mut self) {
        for (blocks, mut claim) in std::mem::take(&mut self.claims) {
            let is_data = claim.target != Target::Zero;
            if let Some(age) = claim
                .age
                .take_if(|it| is_data && it.condition == Condition::Intact)
            {
                self.forgotten.0 = self.forgotten.0.max(age.born);
            }
            self.claims.insert(blocks, claim);
        }
        self.forgotten.1 = self.claims.len();
    }

    /// Those of the blocks for which a copy of this age would count.
    pub fn outdone(
        &self,
        (store, table): (&Store, &Table),
        blocks: &Range<VolumeBlock>,
        age: Age,
    ) -> Result<Vec<Range<VolumeBlock>>, Stuck> {
        let mut parts: Vec<_> = self.claims.gaps(blocks).collect();
        for (covers, claim) in self.claims.overlapping(blocks) {
            let part = common(covers, blocks);
            match (claim.age, claim.target) {
                (Some(theirs), _) => parts.extend((age >= theirs).then_some(part)),
                (None, Target::At(placement)) if age.born <= self.forgotten.0 => {
                    for chunk in placement.chunks(part) {
                        let ages = ages_of(store, table, placement, &chunk);
                        let ages = ages.ok_or(IoError::Corrupt("header of a stripe"))?;
                        let older = ages.into_iter().filter(|(_, theirs)| age >= *theirs);
                        parts.extend(older.map(|(part, _)| part));
                    }
                }
                (None, _) => parts.push(part),
            }
        }
        Ok(parts)
    }
}

/// Reads again the ages of a chunk's blocks.
fn ages_of(
    store: &Store,
    table: &Table,
    placement: Placement,
    chunk: &Chunk,
) -> Option<Vec<(Range<VolumeBlock>, Age)>> {
    let segment = &table.drafts.get(&placement.segment)?.segment;
    let summary = header_for(store, segment, chunk)?;
    let runs = summary.parts[chunk.column].as_ref()?.runs.iter();
    let ages = runs.map(|run| {
        let age = Age {
            born: run.born,
            condition: Condition::Intact,
            serial: summary.serial,
            segment: segment.id,
        };
        (common(&run.start.span(run.blocks), &chunk.blocks), age)
    });
    Some(ages.filter(|(part, _)| !part.is_empty()).collect())
}

/// The first good header that says what a chunk's column holds.
fn header_for(store: &Store, segment: &Segment, chunk: &Chunk) -> Option<Summary> {
    (0..segment.width()).find_map(|after| {
        let (column, mut block) = ((chunk.column + after) % segment.width(), [0; BLOCK_SIZE]);
        let held = segment.column(&store.members, column)?;
        held.read_metadata(chunk.stripe, &mut block).ok()?;
        let summary = store.summary_in(&block, store.site(segment, chunk.stripe, column))?;
        summary
            .parts
            .get(chunk.column)?
            .is_some()
            .then_some(summary)
    })
}
