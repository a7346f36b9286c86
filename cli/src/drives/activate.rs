//! `shingle zone activate`.

use std::ops::Range;

use serde_json::json;
use zbc_sys::{Access, Activation, ActivationTarget, DomainId, Lba, Realm, Unmet, Zone};
use zbc_sys::{ZoneCondition, ZoneKind, ZoneOp, ZoneTarget};

use super::contents::is_written;
use super::device::Dev;
use super::domains::Layout;
use super::guard::Consent;
use super::{Device, confirm, one_of};
use crate::failure::Outcome;
use crate::say;

/// The zone types that each name stands for, the preferred one first.
const CONVENTIONAL: [ZoneKind; 2] = [ZoneKind::Conventional, ZoneKind::SequentialOrBefore];
const SEQUENTIAL: [ZoneKind; 2] = [ZoneKind::SequentialRequired, ZoneKind::SequentialPreferred];
/// The seconds that a drive is given for each command, unless --timeout says otherwise.
pub(super) const ACTIVATION_TIMEOUT: u32 = 120;

#[derive(Debug, clap::Args)]
pub struct Activate {
    #[command(flatten)]
    dev: Dev,
    /// The realm with this number, as `shingle realms` lists it
    #[arg(long, value_name = "N")]
    realm: u32,
    /// How many realms, from that one on
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..))]
    count: u32,
    /// What they become; conventional means sequential-or-before on a drive that has only that
    #[arg(long = "as", value_name = "TYPE", value_parser = one_of([("conventional", CONVENTIONAL), ("sequential", SEQUENTIAL)]))]
    kinds: [ZoneKind; 2],
    /// Say what would happen, and change nothing
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    consent: Consent,
}

/// The move of one realm to another domain, to which the drive has no lasting objection.
pub(super) struct Conversion<'a> {
    device: &'a Device,
    realm: u32,
    domain: DomainId,
    target: ActivationTarget,
    /// The zones that become inactive.
    leaving: Vec<Zone>,
}

impl<'a> Conversion<'a> {
    pub fn plan(device: &'a Device, realm: &Realm, domain: DomainId) -> Outcome<Self> {
        let zones = |blocks: Range<Lba>| -> Outcome<Vec<Zone>> {
            let inside =
                |zone: &Outcome<Zone>| zone.as_ref().map_or(true, |it| it.start < blocks.end);
            device.walk(blocks.start).take_while(inside).collect()
        };
        let id = realm.id;
        let fixed = || {
            device.failure(format_args!(
                "the drive does not let realm {id} be converted so"
            ))
        };
        let coming = realm.extent(domain).filter(|_| realm.may_activate);
        let coming = coming.ok_or_else(fixed)?;
        let conversion = Self {
            device,
            realm: id,
            domain,
            target: ActivationTarget::Zones {
                start: coming.start,
                count: zones(coming)?.len().try_into().map_err(|_| fixed())?,
            },
            leaving: zones(realm.extent(realm.active).unwrap_or_default())?,
        };
        let answer = device.zone_domains()?.query(domain, conversion.target);
        let answer = answer.map_err(|error| conversion.failure(error))?;
        // Zones that are not empty will be reset.
        if answer.is_refused() && answer.unmet != Unmet::NOT_EMPTY {
            return Err(conversion.refusal(&answer));
        }
        Ok(conversion)
    }

    fn failure(&self, cause: impl std::fmt::Display) -> crate::failure::Failure {
        (self.device).failure(format_args!(
            "realm {} was not converted: {cause}",
            self.realm
        ))
    }

    fn refusal(&self, answer: &Activation) -> crate::failure::Failure {
        let place = answer.culprit.map(|lba| format!(", at block {lba}"));
        self.failure(format_args!(
            "{}{}",
            answer.unmet,
            place.unwrap_or_default()
        ))
    }

    /// The drive would not object to the loss of conventional zones, so those are read.
    fn loses_data(&self) -> Outcome<bool> {
        for zone in &self.leaving {
            if is_written(zone, 0)
                || zone.condition == ZoneCondition::ReadOnly
                || self
                    .device
                    .holds_data(zone.start.0..zone.end().0, u64::MAX)?
            {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Empties the realm and activates it.
    pub fn carry_out(&self) -> Outcome {
        let (drive, failed) = (&self.device.drive, |error| self.failure(error));
        let is_in_use = |zone: &&Zone| is_written(zone, 0) || zone.condition.is_open();
        for zone in self.leaving.iter().filter(is_in_use) {
            let reset = drive.zone_op(ZoneOp::Reset, ZoneTarget::At(zone.start));
            reset.map_err(failed)?;
        }
        let domains = self.device.zone_domains()?;
        let answer = domains.activate(self.domain, self.target).map_err(failed)?;
        // A command that was sent twice finds its own work done.
        if !answer.activated && answer.unmet != Unmet::NOT_INACTIVE {
            return Err(self.refusal(&answer));
        }
        drive.flush().map_err(|error| self.device.failure(error))
    }
}

impl Activate {
    pub fn run(self, json: bool) -> Outcome {
        let device = (self.dev.with_default_timeout(ACTIVATION_TIMEOUT)).open(Access::Exclusive)?;
        let layout = device.layout()?;
        let (domain, realms) = self.find(&device, &layout)?;
        if !self.dry_run {
            self.consent.check_membership(&device)?;
        }
        let pending = realms.iter().filter(|realm| realm.active != domain);
        let plans = pending.map(|realm| Conversion::plan(&device, realm, domain));
        let plans = plans.collect::<Outcome<Vec<_>>>()?;
        let mut losses = Vec::new();
        for plan in plans.iter().filter(|_| self.dry_run || !self.consent.yes) {
            losses.extend(plan.loses_data()?.then_some(plan.realm));
        }
        let (name, kind) = (device.path.display(), layout.kind(domain));
        let converted: Vec<_> = plans.iter().map(|plan| plan.realm).collect();
        let loss = format!("the data in {}", list(&losses));
        if !self.dry_run {
            confirm(
                &format!("this discards {loss} of {name}"),
                losses.is_empty(),
            )?;
            plans.iter().try_for_each(Conversion::carry_out)?;
            if self
                .find(&device, &device.layout()?)?
                .1
                .iter()
                .any(|it| it.active != domain)
            {
                return Err(device.failure("the drive took the conversion, and does not report it"));
            }
        }
        if json {
            let mut object =
                json!({ "converted": converted, "type": kind, "dry_run": self.dry_run });
            if self.dry_run {
                object["holding_data"] = losses.into();
            }
            say!("{object}");
        } else if converted.is_empty() {
            say!("{name}: {kind} already, so there is nothing to convert");
        } else if !self.dry_run {
            say!("{name}: made {} {kind}", list(&converted));
        } else if losses.is_empty() {
            say!(
                "{name}: would make {} {kind}, and lose no data",
                list(&converted)
            );
        } else {
            say!(
                "{name}: would make {} {kind}, and discard {loss}",
                list(&converted)
            );
        }
        Ok(())
    }

    /// The domain and the realms that the arguments name.
    fn find<'a>(&self, device: &Device, layout: &'a Layout) -> Outcome<(DomainId, &'a [Realm])> {
        let of_kind = |&kind| layout.domains.iter().find(|it| it.kind == Some(kind));
        let domain = self.kinds.iter().find_map(of_kind).ok_or_else(|| {
            device.failure(format_args!(
                "the drive has no domain of {} zones",
                self.kinds[0]
            ))
        })?;
        let first = layout.realms.iter().position(|it| it.id == self.realm);
        let realms = first.and_then(|first| layout.realms[first..].get(..self.count as usize));
        let realms = realms.ok_or_else(|| {
            device.failure(format_args!(
                "realm {} is out of range: the drive has {} realms, which `shingle realms` lists",
                u64::from(self.realm) + u64::from(self.count) - 1,
                layout.realms.len()
            ))
        })?;
        Ok((domain.id, realms))
    }
}

/// Such as "realm 3" or "realms 3 to 7, 9".
fn list(realms: &[u32]) -> String {
    let runs = realms
        .chunk_by(|one, next| one + 1 == *next)
        .map(|run| match run {
            [first, .., last] => format!("{first} to {last}"),
            _ => run[0].to_string(),
        });
    let noun = if realms.len() == 1 { "realm" } else { "realms" };
    format!("{noun} {}", runs.collect::<Vec<_>>().join(", "))
}
