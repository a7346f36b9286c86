//! The two reports, activation and the settings.

use std::ops::Range;

use zbc_sys::wire::domains::{self as wire, HEADER, MAX_ZONE_COUNT, action};
use zbc_sys::wire::report::FILTER_MASK;
use zbc_sys::wire::scsi::ACTION_MASK;
use zbc_sys::{Activation, Domain, DomainControls, DomainId, Lba, Protocol, SenseCode, Unmet};
use zbc_sys::{ZoneCondition, ZoneKind};
use zerocopy::ByteOrder;

use super::{DOMAINS, Realms, SHINGLED, UNSHINGLED, realm_zones};
use crate::device::{Refusal, Session};
use crate::geometry::Geometry;
use crate::zones::{Phase, Zones};

/// The fields that ZBC IN and ZAC MANAGEMENT IN share.
pub(crate) struct Request {
    pub protocol: Protocol,
    /// With [`action::ALL`].
    pub action: u8,
    pub lba: u64,
    /// The filter of a report, or the domain of an activation.
    pub option: u8,
    /// The zones of an activation, or `None` for the stored count.
    pub zones: Option<u32>,
    /// The most bytes in the reply.
    pub allowed: usize,
}

/// A drive's domains as they are now.
struct View<'a> {
    geometry: &'a Geometry,
    zones: &'a Zones,
    realms: Realms<'a>,
}

/// Why realms cannot be activated, and the zone at fault.
type Objection = (Unmet, usize);

fn other(domain: DomainId) -> DomainId {
    if domain == SHINGLED {
        UNSHINGLED
    } else {
        SHINGLED
    }
}

impl View<'_> {
    fn blocks(&self, zones: &Range<usize>) -> Range<Lba> {
        Lba(self.geometry.start(zones.start))..Lba(self.geometry.start(zones.end))
    }

    fn domain(&self, id: DomainId) -> Domain {
        let (kind, zones) = (self.realms.plan.kind(id), self.realms.plan.all_zones(id));
        wire::domain(id, kind, self.blocks(&zones), zones.len() as u64)
    }

    fn report_domains<O: ByteOrder>(&self, request: &Request) -> Result<Vec<u8>, SenseCode> {
        let (realms, filter) = (self.realms.plan.realms, request.option & FILTER_MASK);
        // How many of its realms a listed domain has active.
        let wanted = match filter {
            0 => 0..=realms,
            1 => realms..=realms,
            2 => 1..=realms,
            3 => 0..=0,
            _ => return Err(SenseCode::INVALID_FIELD),
        };
        let is_listed = |domain: &Domain| {
            let active = (0..realms).filter(|&realm| self.realms.active(realm) == domain.id);
            request.lba < domain.blocks.end.0 && wanted.contains(&active.count())
        };
        let all = DOMAINS.into_iter().map(|id| self.domain(id));
        Ok(wire::encode_domains::<O>(
            &all.filter(is_listed).collect::<Vec<_>>(),
            DOMAINS.len() as u8,
            (Lba(request.lba), filter),
            request.allowed,
        ))
    }

    fn report_realms<O: ByteOrder>(&self, request: &Request) -> Result<Vec<u8>, SenseCode> {
        let plan = self.realms.plan;
        let wanted = match request.option & FILTER_MASK {
            0 => None,
            1 => Some(ZoneKind::SequentialOrBefore),
            2 => Some(ZoneKind::SequentialRequired),
            3 => Some(ZoneKind::SequentialPreferred),
            _ => return Err(SenseCode::INVALID_FIELD),
        };
        let place = plan.locate(self.geometry.zone_of(request.lba));
        let mut listed = (place.map_or(0, |(_, realm)| realm)..plan.realms).filter(|&realm| {
            wanted.is_none_or(|kind| plan.kind(self.realms.active(realm)) == kind)
        });
        let extent = |domain, realm: usize| self.blocks(&plan.zones(domain, &(realm..realm + 1)));
        let describe = |realm: usize| {
            let extents = DOMAINS.map(|domain| (domain, extent(domain, realm)));
            wire::realm(realm as u32, self.realms.active(realm), extents.into())
        };
        let room = request.allowed.saturating_sub(HEADER) / wire::realm_size(DOMAINS.len());
        let report = wire::Realms {
            listed: listed.clone().count(),
            realms: listed.by_ref().take(room).map(describe).collect(),
            next: listed.next().map(|realm| extent(UNSHINGLED, realm).start),
        };
        let domains = DOMAINS.len() as u8;
        Ok(wire::encode_realms::<O>(request.protocol, &report, domains))
    }

    /// The zones that an activation names.
    fn named_zones(&self, lba: u64, count: u32) -> Result<Range<usize>, SenseCode> {
        let (first, limit) = (
            self.geometry.zone_of(lba),
            self.realms.controls().max_activation,
        );
        let zones = first..first + count as usize;
        let is_too_many = zones.end > self.geometry.zones || (limit > 0 && count > limit.into());
        if lba != self.geometry.start(first) || zones.is_empty() || is_too_many {
            return Err(SenseCode::INVALID_FIELD);
        }
        Ok(zones)
    }

    /// The realms that these zones make up, which must all be inactive in `domain`.
    fn realms_of(&self, zones: &Range<usize>, domain: DomainId) -> Result<Vec<usize>, Objection> {
        let plan = self.realms.plan;
        let misaligned = |zone| (Unmet::REALM_ALIGNMENT, zone);
        let (named, first) = plan.locate(zones.start).ok_or(misaligned(zones.start))?;
        let end = plan.all_zones(named).end;
        if zones.end > end {
            let crossing = Unmet(Unmet::SEVERAL_DOMAINS.0 | Unmet::SEVERAL_TYPES.0);
            return Err((crossing, end));
        }
        let realms = first..first + zones.len() / realm_zones(named);
        let whole = plan.zones(named, &realms);
        if whole.start != zones.start {
            return Err(misaligned(zones.start));
        }
        if whole.end != zones.end {
            return Err(misaligned(whole.end));
        }
        let is_active = |&realm: &usize| self.realms.active(realm) == domain;
        match realms.clone().find(is_active) {
            Some(realm) => Err((
                Unmet::NOT_INACTIVE,
                plan.zones(domain, &(realm..realm + 1)).start,
            )),
            None => Ok(realms.collect()),
        }
    }

    /// The realms that an activation converts, in runs of neighbours. `None` names all.
    fn convertible(
        &self,
        zones: Option<&Range<usize>>,
        domain: DomainId,
    ) -> Result<Vec<Range<usize>>, Objection> {
        let plan = self.realms.plan;
        let realms = match zones {
            Some(zones) => self.realms_of(zones, domain)?,
            None => (0..plan.realms)
                .filter(|&realm| self.realms.active(realm) != domain)
                .collect(),
        };
        let runs: Vec<_> = (realms.chunk_by(|one, next| one + 1 == *next))
            .map(|run| run[0]..run[0] + run.len())
            .collect();
        let mut leaving = runs.iter().flat_map(|run| plan.zones(other(domain), run));
        let written = leaving.find(|&zone| self.zones.get(zone).phase != Phase::Empty);
        written.map_or(Ok(runs), |zone| Err((Unmet::NOT_EMPTY, zone)))
    }

    /// What an activation would do, in the order of the addresses, and the realms that it converts.
    fn assess(
        &self,
        zones: Option<&Range<usize>>,
        domain: DomainId,
    ) -> (Activation, Vec<Range<usize>>) {
        let mut answer = Activation::default();
        let runs = self.convertible(zones, domain);
        let runs = runs.unwrap_or_else(|(unmet, zone)| {
            (answer.unmet, answer.culprit) = (unmet, Some(Lba(self.geometry.start(zone))));
            Vec::new()
        });
        for changed in DOMAINS.map(|id| self.domain(id)) {
            let condition = match changed.kind {
                _ if changed.id != domain => ZoneCondition::Inactive,
                Some(ZoneKind::Conventional) => ZoneCondition::NotWritePointer,
                _ => ZoneCondition::Empty,
            };
            answer.changes.extend(runs.iter().map(|run| {
                let zones = self.realms.plan.zones(changed.id, run);
                let start = self.blocks(&zones).start;
                wire::change(&changed, condition, start, zones.len() as u64)
            }));
        }
        (answer, runs)
    }
}

impl Session<'_> {
    /// Runs an action of ZBC IN or ZAC MANAGEMENT IN other than REPORT ZONES.
    pub(crate) fn domain_command<O: ByteOrder>(
        &mut self,
        request: &Request,
    ) -> Result<Vec<u8>, Refusal> {
        let action = request.action & ACTION_MASK;
        let all = request.action & action::ALL != 0;
        if action == action::ACTIVATE && self.geometry.domains.is_some() {
            self.stumble()?;
            self.begin_change()?;
        }
        let view = View {
            geometry: self.geometry,
            zones: &self.state.zones,
            realms: self.state.zones.realms().ok_or(SenseCode::INVALID_FIELD)?,
        };
        self.check_range(if all { 0 } else { request.lba }, 0)?;
        let domain = DomainId(request.option);
        match action {
            action::REPORT_DOMAINS => return Ok(view.report_domains::<O>(request)?),
            action::REPORT_REALMS => return Ok(view.report_realms::<O>(request)?),
            action::ACTIVATE | action::QUERY if DOMAINS.contains(&domain) => {}
            _ => return Err(SenseCode::INVALID_FIELD.into()),
        }
        let count = (!all).then(|| (request.zones).unwrap_or(view.realms.controls().zone_count));
        let zones = count.map(|count| view.named_zones(request.lba, count));
        let (mut answer, runs) = view.assess(zones.transpose()?.as_ref(), domain);
        if action == action::ACTIVATE && !answer.is_refused() {
            self.convert(&runs, domain)?;
            answer.activated = true;
        }
        let allowed = request.allowed;
        Ok(wire::encode_activation::<O>(
            &answer, domain, count, allowed,
        ))
    }

    /// Activates realms, durably, and discards what their conventional zones held.
    fn convert(&mut self, runs: &[Range<usize>], domain: DomainId) -> Result<(), Refusal> {
        // A zone's reset must be durable before the zone becomes inactive.
        self.save()?;
        for realm in runs.iter().cloned().flatten() {
            self.state.zones.set_realm(realm, domain);
        }
        self.wake();
        self.save()?;
        let geometry = self.geometry;
        let Some(plan) = geometry.domains.filter(|_| domain == SHINGLED) else {
            return Ok(());
        };
        for zones in runs.iter().map(|run| plan.zones(UNSHINGLED, run)) {
            let bytes = geometry.bytes(&(geometry.start(zones.start)..geometry.start(zones.end)));
            match self.image {
                Some(image) => self.unlocked(|| image.zero(&bytes))?,
                None => self.state.memory.discard(&bytes, |_, _| {}),
            }
        }
        Ok(())
    }

    /// The settings, if the drive has zone domains.
    pub(crate) fn domain_controls(&self) -> Option<DomainControls> {
        Some(self.state.zones.realms()?.controls())
    }

    /// Changes the settings. An image that may be written keeps them.
    pub(crate) fn change_domain_controls(
        &mut self,
        change: impl FnOnce(&mut DomainControls),
    ) -> Result<(), Refusal> {
        self.take_turn();
        let mut controls = self.domain_controls().ok_or(SenseCode::INVALID_FIELD)?;
        change(&mut controls);
        if !(1..=MAX_ZONE_COUNT).contains(&controls.zone_count) {
            return Err(SenseCode::INVALID_FIELD.into());
        }
        self.state.zones.set_controls(controls);
        self.save()
    }
}
