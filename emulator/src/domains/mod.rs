//! Zone domains and realms: where they lie, and which realms are active in which domain.
//!
//! The addresses hold domain 0, then gap zones, then domain 1. Domain 0 has conventional or
//! sequential-or-before zones, and domain 1 shingled ones. Each realm has zones in both.

mod access;
mod commands;

use std::ops::Range;

use zbc_sys::wire::domains::MAX_ZONE_COUNT;
use zbc_sys::{DomainControls, DomainId, ZoneKind};

pub(crate) use self::commands::Request;
use crate::{Config, Error};

pub(crate) const UNSHINGLED: DomainId = DomainId(0);
pub(crate) const SHINGLED: DomainId = DomainId(1);
pub(crate) const DOMAINS: [DomainId; 2] = [UNSHINGLED, SHINGLED];

/// The zones of one realm in a domain. Shingling fits a quarter more onto the same medium.
pub(crate) const fn realm_zones(domain: DomainId) -> usize {
    if domain.0 == UNSHINGLED.0 { 4 } else { 5 }
}

/// Where the domains lie, in zones.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Plan {
    pub realms: usize,
    /// The leading realms that a new drive has active in domain 0.
    pub unshingled_at_first: usize,
    /// The type of domain 0.
    kind: ZoneKind,
    /// The first zone of domain 1.
    shingled: usize,
    /// The settings of a new drive.
    pub controls: DomainControls,
}

impl Plan {
    /// Lays out `zones` zones. What whole realms leave over is the gap, of one zone at least.
    pub fn new(config: &Config, zones: usize) -> Result<Self, Error> {
        let (narrow, wide) = (realm_zones(UNSHINGLED), realm_zones(SHINGLED));
        let realms = zones.saturating_sub(1) / (narrow + wide);
        if realms == 0 {
            return Err(Error::Config(format!(
                "a realm and a gap need {} zones, and the size holds {zones}; give a larger size or smaller zones",
                narrow + wide + 1
            )));
        }
        let wanted = config.conventional_zones.map(|zones| zones as usize);
        let unshingled_at_first = wanted.map_or((realms / 100).max(1), |it| it.div_ceil(narrow));
        if unshingled_at_first > realms {
            return Err(Error::Config(format!(
                "the {realms} realms have {} conventional zones in all; ask for no more, or give a larger size",
                realms * narrow
            )));
        }
        let mut controls = DomainControls::default();
        controls.zone_count = wide as u32;
        controls.unrestricted_reads = config.unrestricted_reads;
        Ok(Self {
            realms,
            unshingled_at_first,
            kind: if config.sequential_or_before {
                ZoneKind::SequentialOrBefore
            } else {
                ZoneKind::Conventional
            },
            shingled: zones - realms * wide,
            controls,
        })
    }

    pub fn kind(&self, domain: DomainId) -> ZoneKind {
        if domain == UNSHINGLED {
            self.kind
        } else {
            ZoneKind::SequentialRequired
        }
    }

    /// The zones that these realms have in a domain.
    pub fn zones(&self, domain: DomainId, realms: &Range<usize>) -> Range<usize> {
        let first = if domain == UNSHINGLED {
            0
        } else {
            self.shingled
        };
        first + realms.start * realm_zones(domain)..first + realms.end * realm_zones(domain)
    }

    pub fn all_zones(&self, domain: DomainId) -> Range<usize> {
        self.zones(domain, &(0..self.realms))
    }

    /// A zone's domain and realm. A gap zone has neither.
    pub fn locate(&self, zone: usize) -> Option<(DomainId, usize)> {
        DOMAINS.into_iter().find_map(|domain| {
            let zones = self.all_zones(domain);
            (zones.contains(&zone)).then(|| (domain, (zone - zones.start) / realm_zones(domain)))
        })
    }

    pub fn kind_of(&self, zone: usize) -> ZoneKind {
        let place = self.locate(zone);
        place.map_or(ZoneKind::Gap, |(domain, _)| self.kind(domain))
    }

    /// The entries that follow the zones' in an image: one for each realm, and the settings.
    pub fn entries(&self) -> usize {
        self.realms + 1
    }
}

/// What a host has made of a drive's realms and settings: a view of [`Plan::entries`], which are
/// all zero on a new drive. One entry decides a whole realm, so no crash leaves half of one.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Realms<'a> {
    pub plan: &'a Plan,
    pub entries: &'a [u64],
}

/// In the entry of the settings, above the stored count of zones.
const MAX_ACTIVATION_SHIFT: u32 = 32;
const UNRESTRICTED_READS: u64 = 1 << 48;
const CONTROLS_SET: u64 = 1 << 63;

impl Realms<'_> {
    pub fn active(&self, realm: usize) -> DomainId {
        match self.entries[realm] {
            0 if realm < self.plan.unshingled_at_first => UNSHINGLED,
            0 => SHINGLED,
            entry => DomainId((entry - 1) as u8),
        }
    }

    /// The entry of a realm that is active in `domain`.
    pub fn realm_entry(domain: DomainId) -> u64 {
        u64::from(domain.0) + 1
    }

    pub fn is_inactive(&self, zone: usize) -> bool {
        let place = self.plan.locate(zone);
        place.is_some_and(|(domain, realm)| self.active(realm) != domain)
    }

    pub fn controls(&self) -> DomainControls {
        let (entry, mut controls) = (self.entries[self.plan.realms], self.plan.controls);
        if entry != 0 {
            controls.zone_count = entry as u32 & MAX_ZONE_COUNT;
            controls.max_activation = (entry >> MAX_ACTIVATION_SHIFT) as u16;
            controls.unrestricted_reads = entry & UNRESTRICTED_READS != 0;
        }
        controls
    }

    /// Settings that are back to those of a new drive leave no trace.
    pub fn controls_entry(&self, controls: DomainControls) -> u64 {
        if controls == self.plan.controls {
            return 0;
        }
        CONTROLS_SET
            | u64::from(controls.zone_count)
            | u64::from(controls.max_activation) << MAX_ACTIVATION_SHIFT
            | (u64::from(controls.unrestricted_reads) * UNRESTRICTED_READS)
    }

    /// Whether commands can have made these entries.
    pub fn is_sound(&self) -> bool {
        let (realms, controls) = self.entries.split_at(self.plan.realms);
        let last = Self::realm_entry(SHINGLED);
        realms.iter().all(|&entry| entry <= last)
            && controls == [self.controls_entry(self.controls())]
    }
}
