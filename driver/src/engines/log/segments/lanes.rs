//! Which lanes may have a segment open.
//!
//! Clients and cleaning can always have one each. All their further lanes share as many as the plan
//! has streams, since the drives' open zones and the spare space were reckoned with those.

use super::{Lane, Segments};
use crate::base::marks::{Branch, reached};
use crate::engines::log::segment::Class;

/// A lane may lose its segment once others have filled so many without it.
const IDLE_SEGMENTS: u64 = 8;

impl Lane {
    pub(super) fn class(self) -> Class {
        match self {
            Self::Hot => Class::HOT,
            Self::Cleaning(class) => class,
            Self::Buffer(_) | Self::Sync | Self::Map => Class::default(),
        }
    }

    /// Whether each can take the other's stripes.
    fn is_like(self, other: Self) -> bool {
        matches!(
            (self, other),
            (Self::Buffer(_) | Self::Hot, Self::Buffer(_) | Self::Hot)
                | (Self::Cleaning(_), Self::Cleaning(_))
        )
    }
}

impl Segments {
    fn open_like(&self, lane: Lane) -> impl Iterator<Item = Lane> {
        self.open.keys().copied().filter(move |it| it.is_like(lane))
    }

    /// A lane with an open segment that can take the stripes of this one.
    pub fn any_open_beside(&self, lane: Lane) -> Option<Lane> {
        self.open_like(lane).next()
    }

    /// Tells whether a lane of clients or of cleaning may open a segment. For that it may close the
    /// segment of one that is idle.
    pub fn admit(&mut self, lane: Lane) -> bool {
        let further = |lane| self.open_like(lane).count().saturating_sub(1);
        let in_all = further(Lane::Hot) + further(Lane::Cleaning(Class::default()));
        if self.any_open_beside(lane).is_none() || in_all < self.limits.streams {
            return true;
        }
        let others = self
            .open
            .iter()
            .filter(|&(&it, _)| it.is_like(lane) || further(it) > 0);
        let others = others
            .filter_map(|(_, &id)| self.get(id))
            .filter(|it| !it.appending);
        let idle =
            others.filter(|it| self.appended - it.last_used > IDLE_SEGMENTS * self.limits.rows);
        let Some(id) = idle.min_by_key(|it| it.last_used).map(|it| it.segment.id) else {
            return false;
        };
        reached(Branch::IdleLaneClosed);
        self.close(id);
        true
    }
}
