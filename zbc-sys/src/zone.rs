//! Zones, and what can be asked of them.

use std::fmt;
use std::ops::{Add, AddAssign};

/// The address of a logical block.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Lba(pub u64);

impl Add<u64> for Lba {
    type Output = Self;

    #[inline]
    fn add(self, blocks: u64) -> Self {
        Self(self.0 + blocks)
    }
}

impl AddAssign<u64> for Lba {
    #[inline]
    fn add_assign(&mut self, blocks: u64) {
        self.0 += blocks;
    }
}

impl fmt::Display for Lba {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// An enum with a wire code and a name for each variant. A device may send any code, so a field
/// of a reply is `open` and keeps unknown ones; a field of a command is `closed`.
macro_rules! coded {
    ($(#[$doc:meta])* open $name:ident { $($(#[$about:meta])* $variant:ident = $code:literal $text:literal,)* }) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[non_exhaustive]
        pub enum $name {
            $($(#[$about])* $variant,)*
            /// A code that this crate does not know.
            Unknown(u8),
        }

        impl $name {
            /// From the code in a zone descriptor.
            #[inline]
            pub fn from_code(code: u8) -> Self {
                match code { $($code => Self::$variant,)* other => Self::Unknown(other) }
            }

            /// The code in a zone descriptor.
            #[inline]
            pub fn code(self) -> u8 {
                match self { $(Self::$variant => $code,)* Self::Unknown(other) => other }
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                match self {
                    $(Self::$variant => f.pad($text),)*
                    Self::Unknown(code) => f.pad(&format!("unknown-{code:#x}")),
                }
            }
        }
    };
    ($(#[$doc:meta])* closed $name:ident { $($(#[$about:meta])* $variant:ident = $code:literal $text:literal,)* }) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum $name { $($(#[$about])* $variant,)* }

        impl $name {
            /// From the code in a command.
            pub fn from_code(code: u8) -> Option<Self> {
                match code { $($code => Some(Self::$variant),)* _ => None }
            }

            /// The code in a SCSI command. ATA has the same, but for [`ZoneOp::Sequentialize`].
            pub fn code(self) -> u8 {
                match self { $(Self::$variant => $code,)* }
            }

            /// The name in messages.
            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $text,)* }
            }
        }
    };
}

coded! {
    /// How a zone may be written.
    open ZoneKind {
        /// Anywhere, in any order.
        Conventional = 0x1 "conventional",
        /// Only at the write pointer.
        SequentialRequired = 0x2 "sequential-required",
        /// Anywhere, but best at the write pointer.
        SequentialPreferred = 0x3 "sequential-preferred",
        /// At or before the write pointer.
        SequentialOrBefore = 0x4 "sequential-or-before",
        /// Not at all: addresses without blocks.
        Gap = 0x5 "gap",
    }
}

coded! {
    /// The state of a zone.
    open ZoneCondition {
        /// The zone has no write pointer.
        NotWritePointer = 0x0 "not-write-pointer",
        /// Nothing is written.
        Empty = 0x1 "empty",
        /// Opened by a write; the drive may close it.
        ImplicitOpen = 0x2 "implicit-open",
        /// Opened by command; it holds an open slot until it is closed, full or reset.
        ExplicitOpen = 0x3 "explicit-open",
        /// Partly written, and not open.
        Closed = 0x4 "closed",
        /// Not activated.
        Inactive = 0x5 "inactive",
        /// Failed, but still readable.
        ReadOnly = 0xD "read-only",
        /// Written to its end, or finished.
        Full = 0xE "full",
        /// Failed, and unreadable.
        Offline = 0xF "offline",
    }
}

coded! {
    /// Which zones a report lists.
    closed ZoneFilter {
        /// Every zone.
        All = 0x00 "all",
        /// Empty zones.
        Empty = 0x01 "empty",
        /// Implicitly open zones.
        ImplicitOpen = 0x02 "implicit-open",
        /// Explicitly open zones.
        ExplicitOpen = 0x03 "explicit-open",
        /// Closed zones.
        Closed = 0x04 "closed",
        /// Full zones.
        Full = 0x05 "full",
        /// Read-only zones.
        ReadOnly = 0x06 "read-only",
        /// Offline zones.
        Offline = 0x07 "offline",
        /// Inactive zones.
        Inactive = 0x08 "inactive",
        /// Zones that the drive advises resetting.
        ResetAdvised = 0x10 "reset-advised",
        /// Zones that were written out of order.
        NonSequential = 0x11 "non-sequential",
        /// Every zone that is not a gap.
        NotGap = 0x3E "not-gap",
        /// Zones without a write pointer.
        NotWritePointer = 0x3F "not-write-pointer",
    }
}

coded! {
    /// A change to a zone's condition.
    closed ZoneOp {
        /// Give up the zone's open slot.
        Close = 0x01 "CLOSE ZONE",
        /// Make the zone full.
        Finish = 0x02 "FINISH ZONE",
        /// Reserve an open slot for the zone.
        Open = 0x03 "OPEN ZONE",
        /// Make the zone empty, which discards its data.
        Reset = 0x04 "RESET WRITE POINTER",
        /// Have the drive rewrite in order a sequential-preferred zone that was written out of order.
        Sequentialize = 0x10 "SEQUENTIALIZE ZONE",
    }
}

/// Which zones a [`ZoneOp`] applies to.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ZoneTarget {
    /// The zone that starts here.
    At(Lba),
    /// Open: the closed zones. Close: the open ones. Finish: the open and closed ones, but not
    /// the empty ones. Reset: the open, closed and full ones. Sequentialize: those written out
    /// of order.
    All,
}

impl ZoneKind {
    /// Whether zones of this kind have a write pointer.
    pub fn has_pointer(self) -> bool {
        matches!(
            self,
            Self::SequentialRequired | Self::SequentialPreferred | Self::SequentialOrBefore
        )
    }
}

impl ZoneCondition {
    /// Whether the write pointer means anything in this condition.
    pub fn has_pointer(self) -> bool {
        self.is_open() || matches!(self, Self::Empty | Self::Closed)
    }

    /// Whether the zone holds an open slot.
    #[inline]
    pub fn is_open(self) -> bool {
        matches!(self, Self::ImplicitOpen | Self::ExplicitOpen)
    }
}

impl ZoneFilter {
    /// Whether a report with this filter lists `zone`.
    pub fn matches(self, zone: &Zone) -> bool {
        zone.condition
            == match self {
                Self::All => return true,
                Self::ResetAdvised => return zone.reset_advised,
                Self::NonSequential => return zone.non_sequential,
                Self::NotGap => return zone.kind != ZoneKind::Gap,
                Self::Empty => ZoneCondition::Empty,
                Self::ImplicitOpen => ZoneCondition::ImplicitOpen,
                Self::ExplicitOpen => ZoneCondition::ExplicitOpen,
                Self::Closed => ZoneCondition::Closed,
                Self::Full => ZoneCondition::Full,
                Self::ReadOnly => ZoneCondition::ReadOnly,
                Self::Offline => ZoneCondition::Offline,
                Self::Inactive => ZoneCondition::Inactive,
                Self::NotWritePointer => ZoneCondition::NotWritePointer,
            }
    }
}

/// One zone, as reported.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Zone {
    /// How it may be written.
    pub kind: ZoneKind,
    /// Its state.
    pub condition: ZoneCondition,
    /// Its first block.
    pub start: Lba,
    /// Its length in logical blocks.
    pub length: u64,
    /// Where the next write goes. Conventional, full, read-only and offline zones have none.
    pub write_pointer: Option<Lba>,
    /// The drive advises a reset.
    pub reset_advised: bool,
    /// It was written out of order since its last reset.
    pub non_sequential: bool,
}

impl Zone {
    /// A zone with no write pointer and no flags.
    pub fn new(kind: ZoneKind, condition: ZoneCondition, start: Lba, length: u64) -> Self {
        Self {
            kind,
            condition,
            start,
            length,
            write_pointer: None,
            reset_advised: false,
            non_sequential: false,
        }
    }

    /// The first block after the zone.
    pub fn end(&self) -> Lba {
        self.start + self.length
    }

    /// Whether `lba` lies in the zone.
    pub fn contains(&self, lba: Lba) -> bool {
        (self.start..self.end()).contains(&lba)
    }
}
