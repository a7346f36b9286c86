//! Zone domains and realms. Only a realm whose zones are shingled and empty is written to or
//! converted, since nothing tells whether a conventional one holds data.

use std::ops::Range;

use zbc_sys::{Activation, ActivationTarget, DomainId, Lba, Realm, SenseCode, Unmet, Zone};
use zbc_sys::{ZoneCondition, ZoneDomains, ZoneKind, ZoneOp, ZoneTarget};

use super::site::Spare;
use super::trial::{Step, Stop, Trial, skip};

fn failed<T>(cause: impl Into<String>) -> Step<T> {
    Err(Stop::Failed(cause.into()))
}

fn commands<'a>(trial: &Trial<'a>) -> Step<ZoneDomains<'a>> {
    (trial.drive.zone_domains()).map_or_else(|| skip("this command set hides the domains"), Ok)
}

fn realms(trial: &Trial<'_>) -> Step<Vec<Realm>> {
    match commands(trial)?.realms() {
        Err(zbc_sys::Error::ZoneDomains) => skip("the drive reports no realms"),
        realms => Ok(realms?),
    }
}

/// The zones of a report that make up these blocks exactly.
fn exactly<'a>(zones: &'a [Zone], blocks: &Range<Lba>) -> Option<&'a [Zone]> {
    let first = zones.binary_search_by_key(&blocks.start, |it| it.start);
    let last = zones.binary_search_by_key(&blocks.end, Zone::end);
    zones.get(first.ok()?..=last.ok()?)
}

/// Do the reports of domains, realms and zones agree?
pub(super) fn reports(trial: &Trial<'_>) -> Step {
    let zones = trial.drive.zones(Lba(0), usize::MAX)?;
    commands(trial)?.controls()?;
    for domain in commands(trial)?.domains()? {
        let is_right = exactly(&zones, &domain.blocks).is_some_and(|own| {
            let is_typed = |zone: &Zone| domain.kind.is_none_or(|kind| kind == zone.kind);
            own.len() as u64 == domain.zones && own.iter().all(is_typed)
        });
        if !is_right {
            return failed(format!("domain {} has other zones than it says", domain.id));
        }
    }
    for realm in realms(trial)? {
        for (domain, blocks) in &realm.extents {
            let agrees = |zone: &Zone| match zone.condition {
                ZoneCondition::ReadOnly | ZoneCondition::Offline => true,
                condition => (condition == ZoneCondition::Inactive) != (*domain == realm.active),
            };
            if !exactly(&zones, blocks).is_some_and(|own| own.iter().all(agrees)) {
                return failed(format!(
                    "realm {} is active in domain {}, and its zones in domain {domain} disagree",
                    realm.id, realm.active
                ));
            }
        }
    }
    Ok(())
}

/// A realm's zones in one domain.
#[derive(Clone, Copy)]
struct Side {
    domain: DomainId,
    start: Lba,
    count: u16,
}

impl Side {
    fn target(self) -> ActivationTarget {
        ActivationTarget::Zones {
            start: self.start,
            count: self.count,
        }
    }

    fn is_active(self, trial: &Trial<'_>) -> Step<bool> {
        Ok(trial.drive.zone_at(self.start)?.condition != ZoneCondition::Inactive)
    }
}

/// A realm that holds nothing, and that may be converted.
struct Vacant {
    first: Spare,
    here: Side,
    there: Side,
}

fn vacant(trial: &Trial<'_>) -> Step<Vacant> {
    let zones = trial.drive.zones(Lba(0), usize::MAX)?;
    let side = |domain, blocks: &Range<Lba>| {
        let count = exactly(&zones, blocks)?.len().try_into().ok()?;
        let start = blocks.start;
        Some(Side {
            domain,
            start,
            count,
        })
    };
    let is_empty = |zone: &Zone| {
        (zone.kind, zone.condition) == (ZoneKind::SequentialRequired, ZoneCondition::Empty)
    };
    // Converting a realm with shifting boundaries would change its neighbours.
    let is_fixed = commands(trial)?.domains()?.iter().all(|it| !it.shifting);
    let examine = |realm: &Realm| {
        let blocks = realm.extent(realm.active)?;
        let (other, others) = realm.extents.iter().find(|it| it.0 != realm.active)?;
        let is_vacant = exactly(&zones, &blocks)?.iter().all(is_empty);
        (is_fixed && is_vacant && realm.may_activate && realm.may_reset).then_some(Vacant {
            first: *trial
                .site
                .spares
                .iter()
                .find(|it| it.start == blocks.start)?,
            here: side(realm.active, &blocks)?,
            there: side(*other, others)?,
        })
    };
    match realms(trial)?.iter().find_map(examine) {
        Some(realm) => Ok(realm),
        None => skip(
            "no realm with fixed boundaries is shingled and empty; `shingle zone activate` makes one",
        ),
    }
}

fn expect_reason(trial: &Trial<'_>, what: &str, answer: &Activation, reason: Unmet) {
    if !answer.unmet.contains(reason) {
        trial.deviate(format!("{what} is answered with: {}", answer.unmet));
    }
}

pub(super) fn queries(trial: &Trial<'_>) -> Step {
    let (Vacant { first, here, there }, drive) = (vacant(trial)?, commands(trial)?);
    let ask = |side: Side| drive.query(side.domain, side.target());
    let answer = ask(there)?;
    if answer.activated || there.is_active(trial)? {
        drive.activate(here.domain, here.target())?;
        return failed("a query converted a realm");
    }
    if answer.is_refused() {
        trial.deviate(format!(
            "a query for an empty realm is refused: {}",
            answer.unmet
        ));
    }
    let what = "a query for an active realm";
    expect_reason(trial, what, &ask(here)?, Unmet::NOT_INACTIVE);
    if there.count > 1 {
        let answer = ask(Side { count: 1, ..there })?;
        expect_reason(
            trial,
            "a query for part of a realm",
            &answer,
            Unmet::REALM_ALIGNMENT,
        );
    }
    trial.append(trial.take(first), first.floor, trial.unit)?;
    let what = "a query for a written realm";
    expect_reason(trial, what, &ask(there)?, Unmet::NOT_EMPTY);
    Ok(())
}

pub(super) fn unusable_zones(trial: &Trial<'_>) -> Step {
    let start = vacant(trial)?.there.start;
    let written = trial.drive.write(start, &trial.fresh(start, trial.unit));
    trial.refuses(
        "a write to an inactive zone",
        written,
        &[SenseCode::ZONE_INACTIVE],
    )?;
    // A drive that took a write to a gap might put it anywhere, so a gap is only read.
    let zones = trial.drive.zones(Lba(0), usize::MAX)?;
    if let Some(gap) = zones.iter().find(|zone| zone.kind == ZoneKind::Gap) {
        let read = trial
            .drive
            .read(gap.start, &mut vec![0; trial.block_size()]);
        if read.is_err() || !trial.drive.info().unrestricted_reads {
            trial.refuses("a read of a gap zone", read, &[SenseCode::GAP_ZONE])?;
        }
    }
    Ok(())
}

/// A written realm must stay as it is. An empty one goes to another domain and back.
pub(super) fn conversion(trial: &Trial<'_>) -> Step {
    let (Vacant { first, here, there }, drive) = (vacant(trial)?, commands(trial)?);
    let activate = |side: Side| drive.activate(side.domain, side.target());
    let visit = || {
        trial.append(trial.take(first), first.floor, trial.unit)?;
        if activate(there)?.activated {
            return failed("a realm was converted although a zone of it was written");
        }
        trial.recycle(first)?;
        let answer = activate(there)?;
        if !there.is_active(trial)? || here.is_active(trial)? {
            return failed(format!(
                "an empty realm was not converted: {}",
                answer.unmet
            ));
        }
        let data = trial.fresh(there.start, trial.unit);
        trial.drive.write(there.start, &data)?;
        trial.compare(there.start, &data, &trial.read(there.start, data.len())?)
    };
    let visited = visit();
    if !here.is_active(trial)? {
        if trial.drive.zone_at(there.start)?.kind.has_pointer() {
            (trial.drive).zone_op(ZoneOp::Reset, ZoneTarget::At(there.start))?;
        }
        let answer = activate(here)?;
        if !here.is_active(trial)? {
            return failed(format!(
                "the realm at block {} was not converted back: {}",
                there.start, answer.unmet
            ));
        }
    }
    visited
}
