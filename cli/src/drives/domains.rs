//! `shingle domains` and `shingle realms`.

use std::ops::Range;

use serde_json::{Value, json};
use zbc_sys::{Access, Domain, DomainId, Lba, Realm, ZoneDomains};

use super::device::Dev;
use super::{Device, one_of};
use crate::failure::Outcome;
use crate::say;
use crate::size::format_size;

#[derive(Debug, clap::Args)]
pub struct Domains {
    #[command(flatten)]
    dev: Dev,
    /// Set whether unwritten, inactive and gap zones can be read
    #[arg(long, value_parser = one_of([("on", true), ("off", false)]))]
    unrestricted_reads: Option<bool>,
    /// Set the most zones in one activation; 0 means any number
    #[arg(long, value_name = "N")]
    max_activation: Option<u16>,
    /// Set how many zones other programs activate with one ATA command
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..1 << 24))]
    zone_count: Option<u32>,
    /// Change the settings of an array's member too
    #[arg(long)]
    force: bool,
}

#[derive(Debug, clap::Args)]
pub struct Realms {
    #[command(flatten)]
    dev: Dev,
    /// Begin with the realm of this number
    #[arg(long, value_name = "N", default_value_t = 0)]
    start: u32,
    /// List at most this many realms
    #[arg(long, value_name = "N")]
    count: Option<usize>,
}

/// Both reports of a drive.
pub(super) struct Layout {
    pub domains: Vec<Domain>,
    pub realms: Vec<Realm>,
}

impl Layout {
    /// The type of a domain's zones, in words.
    pub fn kind(&self, id: DomainId) -> String {
        let domain = self.domains.iter().find(|domain| domain.id == id);
        let kind = domain.and_then(|domain| domain.kind);
        kind.map_or("unknown".into(), |kind| kind.to_string())
    }
}

impl Device {
    pub(super) fn zone_domains(&self) -> Outcome<ZoneDomains<'_>> {
        self.drive.zone_domains().ok_or_else(|| {
            self.failure(format_args!(
                "the drive is {} and has no zone domains or realms; `shingle emu create --profile xmr` makes one that has",
                self.drive.info().model
            ))
        })
    }

    pub(super) fn layout(&self) -> Outcome<Layout> {
        let (drive, failed) = (self.zone_domains()?, |error| self.failure(error));
        Ok(Layout {
            domains: drive.domains().map_err(failed)?,
            realms: drive.realms().map_err(failed)?,
        })
    }
}

pub(super) fn length(blocks: &Range<Lba>) -> u64 {
    blocks.end.0 - blocks.start.0
}

impl Domains {
    pub fn run(self, json: bool) -> Outcome {
        let changes = self.unrestricted_reads.is_some()
            || self.max_activation.is_some()
            || self.zone_count.is_some();
        let device = self.dev.open_to(changes)?;
        let (drive, failed) = (device.zone_domains()?, |error| device.failure(error));
        if changes {
            if !self.force {
                device.refuse_array_member()?;
            }
            let mut new = drive.controls().map_err(failed)?;
            new.unrestricted_reads = self.unrestricted_reads.unwrap_or(new.unrestricted_reads);
            new.max_activation = self.max_activation.unwrap_or(new.max_activation);
            new.zone_count = self.zone_count.unwrap_or(new.zone_count);
            drive.set_controls(new).map_err(failed)?;
            if drive.controls().map_err(failed)? != new {
                return Err(device.failure("the drive took the new settings, and reports others"));
            }
        }
        let controls = drive.controls().map_err(failed)?;
        let realms = match drive.realms() {
            Err(zbc_sys::Error::ZoneDomains) => None,
            realms => Some(realms.map_err(failed)?),
        };
        let block_size = u64::from(device.drive.info().logical_block_size);
        let active_bytes = |id: DomainId| {
            let active = realms.as_ref()?.iter().filter(|realm| realm.active == id);
            let blocks = active.filter_map(|realm| realm.extent(id));
            Some(blocks.fold(0, |sum: u64, it| {
                sum.saturating_add(length(&it) * block_size)
            }))
        };
        let domains = drive.domains().map_err(failed)?;
        if json {
            let row = |domain: &Domain| {
                json!({
                    "id": domain.id.0, "type": domain.kind.map(|kind| kind.to_string()),
                    "start": domain.blocks.start.0, "length": length(&domain.blocks),
                    "zones": domain.zones, "active_bytes": active_bytes(domain.id),
                    "shifting": domain.shifting,
                })
            };
            let rows: Vec<_> = domains.iter().map(row).collect();
            say!(
                "{}",
                json!({
                    "domains": rows, "unrestricted_reads": controls.unrestricted_reads,
                    "max_activation": controls.max_activation, "zone_count": controls.zone_count,
                })
            );
            return Ok(());
        }
        say!("domain  type                         start       length    zones  active");
        for domain in &domains {
            say!(
                "{:>6}  {:<20}  {:>12} {:>12} {:>8}  {}",
                domain.id,
                domain.kind.map_or("unknown".into(), |it| it.to_string()),
                domain.blocks.start,
                length(&domain.blocks),
                domain.zones,
                active_bytes(domain.id).map_or("unknown".into(), format_size)
            );
        }
        let reads = if controls.unrestricted_reads {
            "on"
        } else {
            "off"
        };
        let limit = match controls.max_activation {
            0 => "any number of".into(),
            most => format!("at most {most}"),
        };
        say!(
            "unrestricted reads {reads}; {limit} zones in an activation; stored count of zones {}",
            controls.zone_count
        );
        Ok(())
    }
}

impl Realms {
    pub fn run(self, json: bool) -> Outcome {
        let layout = self.dev.open(Access::ReadOnly)?.layout()?;
        let listed = layout.realms.iter().filter(|realm| realm.id >= self.start);
        let listed = listed.take(self.count.unwrap_or(usize::MAX));
        if json {
            let rows: Vec<_> = listed.map(|realm| describe(&layout, realm)).collect();
            say!("{}", json!({ "realms": rows }));
            return Ok(());
        }
        say!("  realm  active as                    start       length  inactive in");
        for realm in listed {
            let blocks = realm.extent(realm.active).unwrap_or_default();
            let others = realm.extents.iter().filter(|(id, _)| *id != realm.active);
            let others = others.map(|(id, blocks)| format!("domain {id} at {}", blocks.start));
            let limits = [
                (!realm.may_activate).then(|| "cannot be converted".into()),
                (!realm.may_reset).then(|| "cannot be reset".into()),
            ];
            let rest: Vec<_> = others.chain(limits.into_iter().flatten()).collect();
            say!(
                "{:>7}  {:<20}  {:>12} {:>12}  {}",
                realm.id,
                layout.kind(realm.active),
                blocks.start,
                length(&blocks),
                rest.join(", ")
            );
        }
        Ok(())
    }
}

fn describe(layout: &Layout, realm: &Realm) -> Value {
    let extent = |(id, blocks): &(DomainId, Range<Lba>)| {
        json!({
            "domain": id.0, "type": layout.kind(*id), "start": blocks.start.0,
            "length": length(blocks),
        })
    };
    json!({
        "id": realm.id, "active_domain": realm.active.0, "type": layout.kind(realm.active),
        "may_activate": realm.may_activate, "may_reset": realm.may_reset,
        "extents": realm.extents.iter().map(extent).collect::<Vec<_>>(),
    })
}
