//! Choices that a researcher may make in the driver's place, to measure an idea.
//!
//! A policy only picks among candidates that are all safe to pick, so a poor one costs writes and
//! never data.

use std::cmp::Ordering;
use std::fmt;
use std::sync::{Arc, OnceLock};

/// A home band that has blocks in a member's conventional buffer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct BufferedBand {
    /// Its number on the member.
    pub band: u64,
    /// How many of its blocks are buffered, and would be freed by rewriting it.
    pub blocks: u64,
    /// How many blocks the buffer has been given since the last one of this band.
    pub age: u64,
}

/// Chooses what leaves a full conventional buffer that updates in place: that of `ft-c-m`, or of
/// `ft-c-f` and `smr-raid5` with `fifo_in_place`.
pub trait EvictionPolicy: Send + Sync {
    /// The band with the highest score is rewritten.
    fn score(&self, band: &BufferedBand) -> f64;
}

/// A full segment of `log` that cleaning would gain room from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ClosedSegment {
    /// The blocks that cleaning it would move.
    pub live_blocks: u64,
    /// About how many blocks it has room for.
    pub blocks: u64,
    /// How many segments have been opened since it was.
    pub age: u64,
}

/// Chooses the segment that `log` cleans next.
pub trait CleaningPolicy: Send + Sync {
    /// The segment with the highest score is cleaned.
    fn score(&self, segment: &ClosedSegment) -> f64;
}

/// The choices to make in the driver's place. They are never written to the drives.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct Policies {
    /// Replaces MOST or FIFO.
    pub eviction: Option<Arc<dyn EvictionPolicy>>,
    /// Replaces the weighing of segments by their dead blocks and age, in a `log` of format 3 or 4.
    pub cleaning: Option<Arc<dyn CleaningPolicy>>,
    /// Leaves the sync log of `ft-raid` and `ft-pack` unused, as in the paper, which has none.
    pub without_sync_log: bool,
}

impl fmt::Debug for Policies {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Policies").finish_non_exhaustive()
    }
}

/// Where an engine finds the policies that its array is given after it has opened.
#[derive(Clone, Debug, Default)]
pub(crate) struct SharedPolicies(Arc<OnceLock<Policies>>);

impl SharedPolicies {
    pub fn set(&self, policies: Policies) {
        self.0.get_or_init(|| policies);
    }

    pub fn allow_sync_log(&self) -> bool {
        self.0.get().is_none_or(|it| !it.without_sync_log)
    }

    pub fn has_cleaning(&self) -> bool {
        self.0.get().is_some_and(|it| it.cleaning.is_some())
    }

    /// Orders segments by the cleaning policy, the first to clean least. Without one all are equal.
    /// Each is given as the fields of a [`ClosedSegment`].
    pub fn cleaning_order(&self, segments: [(u64, u64, u32); 2]) -> Ordering {
        let Some(policy) = self.0.get().and_then(|it| it.cleaning.as_deref()) else {
            return Ordering::Equal;
        };
        let [a, b] = segments.map(|(live_blocks, blocks, age)| {
            policy.score(&ClosedSegment {
                live_blocks,
                blocks,
                age: age.into(),
            })
        });
        b.total_cmp(&a)
    }

    pub fn eviction(&self) -> Option<&dyn EvictionPolicy> {
        self.0.get()?.eviction.as_deref()
    }
}

/// Policies do not make one plan differ from another.
impl PartialEq for SharedPolicies {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}
