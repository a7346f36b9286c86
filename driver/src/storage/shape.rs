//! The shape of an array that can change it, and what its engine does to bring a change about.

use serde::{Deserialize, Serialize};

use crate::base::error::IoResult;
use crate::base::units::Slot;
use crate::member::{Geometry, Member};

/// Where new data may go, and with what redundancy.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Shape {
    /// By slot, how many of the drive's zones the array uses.
    pub zones: Vec<u32>,
    pub parity: usize,
    /// A member that is being emptied. It gets no new data.
    pub leaving: Option<Slot>,
}

/// A change of shape for which data is still being moved.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Change {
    /// The member whose place the last one has come to take. No segment lies on both. It is the
    /// one that is leaving, unless the replacement has been called off and the last one is.
    pub replaced: Option<Slot>,
    /// Blocks in the volume once it is done.
    pub capacity: u64,
}

/// What an operator asks for.
pub(crate) struct ShapeRequest {
    /// By slot, newcomers last. `None` for a member that is not there, or was not looked at.
    pub drives: Vec<Option<DriveLimits>>,
    pub leaving: Option<Slot>,
    pub is_replacement: bool,
    pub parity: Option<usize>,
    pub keep_size: bool,
    pub use_all: bool,
}

/// What a drive has to give.
pub(crate) struct DriveLimits {
    pub name: String,
    pub geometry: Geometry,
    pub max_open_zones: u64,
}

/// The outcome of one step of a change.
pub(crate) enum Moved {
    Some {
        blocks: u64,
        fraction: f64,
    },
    /// All data has the new shape. The drives hold this many blocks fewer than the shape says,
    /// because zones are bad or a few segments are narrower than they could be.
    All {
        shortfall: u64,
    },
}

/// An engine whose members may come, go and be away.
pub(crate) trait Elastic {
    /// About how many blocks of the volume a change to this shape would move.
    fn blocks_to_move(&self, shape: &Shape) -> u64;

    /// Frees enough zones for the engine to go on in this shape, and tells whether it could.
    fn make_room(&self, shape: &Shape) -> IoResult<bool>;

    /// Moves some of the data that does not have the engine's shape yet.
    fn move_some(&self) -> IoResult<Moved>;

    /// Finds what a member that was away has missed, for a rebuild to restore. That must be made
    /// durable before the member has its slot.
    fn expect_return(&self, slot: Slot, member: &Member);
}

impl Shape {
    /// The slots that take new data.
    pub fn staying(&self) -> impl Iterator<Item = Slot> + Clone {
        let slots = (0..self.zones.len()).map(Slot);
        slots.filter(|&slot| Some(slot) != self.leaving)
    }
}
