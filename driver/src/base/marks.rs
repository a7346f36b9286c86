//! Counts how often rare branches are reached, so that a test can show that it got there.
//!
//! Without the `simulator` feature nothing is counted.

macro_rules! branches {
    ($($(#[$about:meta])* $name:ident,)*) => {
        /// A branch that only faults or unusual timing lead to.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub enum Branch {
            $($(#[$about])* $name,)*
        }

        #[cfg(feature = "simulator")]
        const ALL: &[Branch] = &[$(Branch::$name,)*];
    };
}

branches! {
    /// Opening passed over a block that a power cut tore beyond its parity.
    TornBlockSkipped,
    /// Recovery had no room to copy every torn stripe.
    NoRoomForTorn,
    /// A member failed during recovery, so the engine was opened anew.
    OpenedAgain,
    /// Opening found a flushed block beyond its parity.
    LostOnOpening,
    /// Opening missed a flushed stripe, or part of its list of blocks.
    StripeMissing,
    /// Opening could not read where the next stripe would begin.
    TailUnreadable,
    /// Opening found that a member's roots are old.
    OldCopyDropped,
    /// Opening took the holes out of lost ranges that were joined.
    JoinedLossesSplit,
    /// Members had different histories.
    HistoriesDiffer,
    /// A drive that came back had run elsewhere.
    RejoinRefused,
    /// A column was taken as erased because of its header.
    StaleHeader,
    /// A client's read was served from a whole stripe.
    ReadRestored,
    /// A read took its checksums from the next stripe's header.
    ChecksumsFromBelow,
    /// That header did not give them.
    OwnHeaderReadAfterAll,
    /// A rebuild could not restore a block.
    FillerWritten,
    /// Cleaning met stripes that do not say what they hold.
    CleanedWithoutHeaders,
    /// Cleaning or a repair ran out of room.
    NoRoomToMove,
    /// A zone was retired.
    ZoneRetired,
    /// A zone had lost appended blocks.
    ShortZone,
    /// A new segment for cleaning or the map was refused, and given back at once.
    SegmentDiscarded,
    /// A member was dropped for its bad zones.
    DroppedForBadZones,
    /// Trims went past a queue that had no room.
    TrimWithoutRoom,
    /// Writes that had no room were carried over to the next engine.
    UnwrittenCarried,
    /// A leaf that was bad in every copy was given up.
    LeafGivenUp,
    /// A count of live blocks was too high.
    LeakMended,
    /// A scrub found a block sound that was named as lost.
    LostMarkCleared,
/// A replacement needed the other drives for some of a member's blocks.
CopiedFromParity,
/// A replacement took the slot before its copy was whole.
EarlyHandOver,
/// A change turned back because a new drive was gone.
TurnedBack,
/// A salvage or repair had more leaves than memory holds.
LeavesInScratch,
/// A read that timed out was left to parity.
ReadGivenUp,
/// A lane that had long had no writes lost its segment to another.
IdleLaneClosed,
/// Cleaning moved blocks that clients had been writing often.
HotSegmentCleaned,
/// Scattered blocks were written anew in order.
Defragmented,
}

#[cfg(feature = "simulator")]
thread_local! {
    static COUNTS: std::cell::RefCell<[u64; ALL.len()]> = const { std::cell::RefCell::new([0; _]) };
}

#[inline]
pub(crate) fn reached(branch: Branch) {
    #[cfg(feature = "simulator")]
    COUNTS.with_borrow_mut(|counts| counts[branch as usize] += 1);
    let _ = branch;
}

/// How often this thread of the system has reached each branch since the last call.
#[cfg(feature = "simulator")]
pub fn take_marks() -> std::collections::BTreeMap<Branch, u64> {
    ALL.iter().copied().zip(COUNTS.replace([0; _])).collect()
}
