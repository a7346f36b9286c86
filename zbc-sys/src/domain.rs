//! Zone domains and realms, with which a host switches parts of a drive between conventional and
//! shingled recording.

use std::fmt;
use std::ops::Range;

use crate::{Lba, ZoneCondition, ZoneKind};

/// The number of a [`Domain`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DomainId(pub u8);

impl fmt::Display for DomainId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A range of addresses whose zones have one type.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Domain {
    /// Its number.
    pub id: DomainId,
    /// The type of its zones, if the drive states it.
    pub kind: Option<ZoneKind>,
    /// Its addresses.
    pub blocks: Range<Lba>,
    /// How many zones it has.
    pub zones: u64,
    /// Whether an activation can move the ends of neighbouring realms.
    pub shifting: bool,
}

/// A piece of the medium. It has addresses in several domains, and is active in one of them.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Realm {
    /// Its number.
    pub id: u32,
    /// The domain in which its zones can be used. Those in the others are inactive.
    pub active: DomainId,
    /// Whether the drive lets it change domains.
    pub may_activate: bool,
    /// Whether the drive lets its zones be reset.
    pub may_reset: bool,
    /// Its addresses in each domain in which it has any.
    pub extents: Vec<(DomainId, Range<Lba>)>,
}

impl Realm {
    /// Its addresses in a domain.
    pub fn extent(&self, domain: DomainId) -> Option<Range<Lba>> {
        let found = self.extents.iter().find(|(id, _)| *id == domain);
        found.map(|(_, blocks)| blocks.clone())
    }
}

/// Which zones an activation is for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ActivationTarget {
    /// Whole realms, named by their zones in the domain that is to be active.
    Zones {
        /// The first block of the first zone.
        start: Lba,
        /// How many zones.
        count: u16,
    },
    /// Every realm.
    All,
}

/// Why a drive does not activate zones: a set of bits, which is empty if it does.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Unmet(pub u8);

impl Unmet {
    /// The zones are active already.
    pub const NOT_INACTIVE: Self = Self(0x01);
    /// A zone that would become inactive is not empty.
    pub const NOT_EMPTY: Self = Self(0x02);
    /// The zones are not whole realms.
    pub const REALM_ALIGNMENT: Self = Self(0x04);
    /// The zones have several types.
    pub const SEVERAL_TYPES: Self = Self(0x08);
    /// A realm may not change domains.
    pub const RESTRICTED: Self = Self(0x10);
    /// The zones lie in several domains.
    pub const SEVERAL_DOMAINS: Self = Self(0x20);
    /// The drive's security settings forbid it.
    pub const SECURITY: Self = Self(0x40);

    /// Whether `reason` is among these.
    pub fn contains(self, reason: Self) -> bool {
        self.0 & reason.0 == reason.0
    }
}

impl fmt::Display for Unmet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let reasons = [
            (Self::NOT_INACTIVE, "the zones are active already"),
            (Self::NOT_EMPTY, "a zone is not empty"),
            (Self::REALM_ALIGNMENT, "the zones are not whole realms"),
            (Self::SEVERAL_TYPES, "the zones have several types"),
            (Self::RESTRICTED, "a realm may not be converted"),
            (Self::SEVERAL_DOMAINS, "the zones lie in several domains"),
            (Self::SECURITY, "the drive's security settings forbid it"),
        ];
        let given = reasons.iter().filter(|(reason, _)| self.contains(*reason));
        match given.map(|(_, text)| *text).collect::<Vec<_>>()[..] {
            [] => f.write_str("the drive gives no reason"),
            ref texts => f.write_str(&texts.join(", and ")),
        }
    }
}

/// A drive's answer to an activation, or to a query about one. A refusal is such an answer too.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Activation {
    /// Whether the zones were activated. A query activates none.
    pub activated: bool,
    /// Why they were not, or would not be.
    pub unmet: Unmet,
    /// The zone that is at fault.
    pub culprit: Option<Lba>,
    /// What the zones are afterwards. A long list may be cut short.
    pub changes: Vec<ZoneChange>,
}

impl Activation {
    /// Whether the drive has an objection.
    pub fn is_refused(&self) -> bool {
        self.unmet != Unmet::default() || self.culprit.is_some()
    }
}

/// Neighbouring zones that an activation changes alike.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct ZoneChange {
    /// Their domain.
    pub domain: DomainId,
    /// Their type.
    pub kind: ZoneKind,
    /// Their new condition.
    pub condition: ZoneCondition,
    /// The first block of the first one.
    pub start: Lba,
    /// How many there are.
    pub zones: u64,
}

/// The settings of a drive with zone domains.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct DomainControls {
    /// How many zones an activation over ATA is for, since that command has no room to say.
    pub zone_count: u32,
    /// The most zones in one activation, or 0 for any number.
    pub max_activation: u16,
    /// Whether reads of unwritten, inactive and gap zones succeed (URSWRZ).
    pub unrestricted_reads: bool,
}
