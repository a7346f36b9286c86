//! The shape of an array that can change it, and what its engine does to bring a change about.

use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::base::error::IoResult;
use crate::base::units::Slot;
use crate::member::{Geometry, MAX_SLOTS, Member};
use crate::storage::sheet::Slots;

/// Where new data may go, and with what redundancy.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Shape {
    /// By slot, how many of the drive's zones the array uses.
    pub zones: Vec<u32>,
    pub parity: usize,
    /// The members that are being emptied. They get no new data. The plan's own bytes name only one.
    #[serde(serialize_with = "store_last", deserialize_with = "restore_one")]
    pub leaving: Slots,
}

#[allow(clippy::trivially_copy_pass_by_ref)]
fn store_last<S: Serializer>(slots: &Slots, to: S) -> Result<S::Ok, S::Error> {
    slots.iter().last().serialize(to)
}

fn restore_one<'a, D: Deserializer<'a>>(from: D) -> Result<Slots, D::Error> {
    match Option::<Slot>::deserialize(from)? {
        Some(Slot(MAX_SLOTS..)) => Err(D::Error::custom("no such slot")),
        slot => Ok(slot.into_iter().collect()),
    }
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

/// What a change has started from, and what cancelling it goes back to.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Origin {
    /// As in the [`Shape`]. Members in later slots have come with the change.
    pub zones: Vec<u32>,
    pub parity: usize,
    pub use_all: bool,
    pub streams: u64,
}

/// What an operator asks for, counted from the [`Origin`].
pub(crate) struct ShapeRequest {
    /// By slot, newcomers last. `None` for a member that is not there, or was not looked at.
    pub drives: Vec<Option<DriveLimits>>,
    pub leaving: Slots,
    /// The leaving member whose place the last drive takes.
    pub replaced: Option<Slot>,
    pub parity: usize,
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
        slots.filter(|&slot| !self.leaving.has(slot))
    }
}
