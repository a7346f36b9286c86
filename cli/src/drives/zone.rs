//! `shingle zone`.

use serde_json::json;
use zbc_sys::{Access, Lba, Zone, ZoneCondition, ZoneFilter, ZoneKind, ZoneOp, ZoneTarget};

use super::activate::Activate;
use super::contents::is_written;
use super::device::Dev;
use super::guard::Consent;
use super::{Device, confirm};
use crate::failure::Outcome;
use crate::say;

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// Reserve an open slot for a zone; with --all, for every closed zone
    Open(Arguments),
    /// Give up a zone's open slot; with --all, every zone's
    Close(Arguments),
    /// Make a zone full; with --all, every open or closed zone
    Finish(Arguments),
    /// Make a zone empty, which discards its data; with --all, every sequential zone
    Reset(Arguments),
    /// Have a host-aware drive put in order a zone that was written out of order; it keeps its data
    Sequentialize(Arguments),
    /// Convert realms of a hybrid drive to conventional or sequential zones, which discards their data
    Activate(Activate),
}

#[derive(Debug, clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    dev: Dev,
    #[command(flatten)]
    which: Which,
    /// This many zones, from the one that is named on
    #[arg(long, value_name = "N", conflicts_with = "all", value_parser = clap::value_parser!(u32).range(1..))]
    count: Option<u32>,
    #[command(flatten)]
    consent: Consent,
}

#[derive(Debug, clap::Args)]
#[group(required = true, multiple = false)]
struct Which {
    /// The zone with this index, counted from 0
    #[arg(long, value_name = "N")]
    zone: Option<usize>,
    /// The zone that starts at this block
    #[arg(long)]
    lba: Option<u64>,
    /// Every zone that the command suits
    #[arg(long)]
    all: bool,
}

impl Command {
    pub fn run(self, json: bool) -> Outcome {
        match self {
            Self::Open(it) => it.run(ZoneOp::Open, "opened", json),
            Self::Close(it) => it.run(ZoneOp::Close, "closed", json),
            Self::Finish(it) => it.run(ZoneOp::Finish, "finished", json),
            Self::Reset(it) => it.run(ZoneOp::Reset, "reset", json),
            Self::Sequentialize(it) => it.run(ZoneOp::Sequentialize, "sequentialized", json),
            Self::Activate(command) => command.run(json),
        }
    }
}

impl Arguments {
    fn run(self, op: ZoneOp, done: &str, json: bool) -> Outcome {
        let device = self.dev.open(Access::Exclusive)?;
        let (drive, name) = (&device.drive, device.path.display());
        let failed = |error| device.failure(error);
        let chosen = self
            .which
            .find(&device, op, self.count.unwrap_or(1) as usize)?;
        self.consent.check_membership(&device)?;
        if op == ZoneOp::Reset && !self.consent.yes {
            confirm_reset(&device, chosen.as_deref())?;
        }
        let Some(chosen) = chosen else {
            let sent = drive.zone_op(op, ZoneTarget::All);
            sent.and_then(|()| drive.flush()).map_err(failed)?;
            if json {
                say!("{}", json!({ "all": true }));
            } else {
                say!("{name}: {done} every zone that can be {done}");
            }
            return Ok(());
        };
        // One command for each zone, because Linux's translator refuses a count.
        let send = |(sent, (index, zone)): (usize, &(usize, Zone))| {
            drive
                .zone_op(op, ZoneTarget::At(zone.start))
                .map_err(|error| match sent {
                    0 => failed(error),
                    _ => device.failure(format_args!(
                        "zone {index}: {error}; the {sent} zone(s) before it were {done}"
                    )),
                })
        };
        let sent = chosen.iter().enumerate().try_for_each(send);
        sent.and(drive.flush().map_err(failed))?;
        let mut rows = Vec::new();
        let after = device.walk(chosen[0].1.start);
        let after = after.filter(|zone| !matches!(zone, Ok(zone) if zone.kind == ZoneKind::Gap));
        for ((index, _), zone) in chosen.iter().zip(after) {
            let condition = zone?.condition;
            if json {
                rows.push(json!({ "index": index, "condition": condition.to_string() }));
            } else {
                say!("{name}: zone {index} is {condition}");
            }
        }
        match (&rows[..], self.count) {
            ([], _) => {}
            ([only], None) => say!("{only}"),
            _ => say!("{}", json!({ "zones": rows })),
        }
        Ok(())
    }
}

/// Asks if resetting these zones, or with `None` all, would discard data.
fn confirm_reset(device: &Device, chosen: Option<&[(usize, Zone)]>) -> Outcome {
    let track = device.track_blocks();
    let count = match chosen {
        Some(zones) => zones.iter().filter(|it| is_written(&it.1, track)).count(),
        None => device.written_zones(track)?,
    };
    let what = match chosen {
        Some([(index, _)]) => format!("zone {index}"),
        _ => format!("{count} zone(s)"),
    };
    let known = device.signature().map(|it| format!(", which holds {it}"));
    let (name, known) = (device.path.display(), known.unwrap_or_default());
    let danger = format!("this discards the data in {what} of {name}{known}");
    confirm(&danger, count == 0)
}

/// Why the drive would refuse the command for this zone.
fn objection(op: ZoneOp, zone: &Zone) -> Option<String> {
    let kind = zone.kind;
    Some(match op {
        _ if !kind.has_pointer() => {
            format!("is {kind} and has no write pointer; name a sequential zone")
        }
        _ if zone.condition == ZoneCondition::Inactive => {
            "is inactive; `shingle zone activate` converts its realm".into()
        }
        ZoneOp::Sequentialize if kind != ZoneKind::SequentialPreferred => format!(
            "is {kind}, and only the sequential-preferred zones of a host-aware drive can be sequentialized"
        ),
        ZoneOp::Open | ZoneOp::Close if kind == ZoneKind::SequentialOrBefore => {
            format!("is {kind}, so it can only be finished or reset")
        }
        _ => return None,
    })
}

impl Which {
    /// The `wanted` zones from the one that was named, with their indices, if `op` suits them all.
    /// Gap zones after the first zone are passed over.
    fn find(
        &self,
        device: &Device,
        op: ZoneOp,
        wanted: usize,
    ) -> Outcome<Option<Vec<(usize, Zone)>>> {
        let failed = |error| device.failure(error);
        let count = device
            .drive
            .count_zones(Lba(0), ZoneFilter::All)
            .map_err(failed)?;
        let first = match (self.zone, self.lba) {
            (Some(index), _) => index,
            (None, Some(lba)) => device.zone_index(Lba(lba)).map_err(failed)?,
            (None, None) => return Ok(None),
        };
        let last = first.saturating_add(wanted - 1);
        if last >= count {
            return Err(device.failure(format_args!(
                "zone {last} is out of range: the drive has {count} zones, counted from 0"
            )));
        }
        let start = match self.lba {
            Some(lba) => Lba(lba),
            None => nth_zone(device, first)?.start,
        };
        let (mut zones, mut gaps) = (Vec::new(), 0);
        for (index, zone) in (first..=last).zip(device.walk(start)) {
            let zone = zone?;
            if zone.kind == ZoneKind::Gap && index > first {
                gaps += 1;
                continue;
            }
            if let Some(problem) = objection(op, &zone) {
                return Err(device.failure(format_args!("zone {index} {problem}")));
            }
            if zone.start < start {
                return Err(device.failure(format_args!(
                    "block {start} is not the start of a zone: zone {index} starts at {}",
                    zone.start
                )));
            }
            zones.push((index, zone));
        }
        if zones.len() + gaps < wanted {
            return Err(device.failure(FEWER_ZONES));
        }
        Ok(Some(zones))
    }
}

const FEWER_ZONES: &str = "the drive reports fewer zones than it counts";

fn nth_zone(device: &Device, index: usize) -> Outcome<Zone> {
    // Nearly every drive has zones of one size, which saves reporting them all.
    let guess = || {
        let lba = Lba(device
            .drive
            .zone_at(Lba(0))
            .ok()?
            .length
            .checked_mul(index as u64)?);
        device
            .drive
            .zone_at(lba)
            .ok()
            .filter(|_| device.zone_index(lba).is_ok_and(|found| found == index))
    };
    if let Some(zone) = guess() {
        return Ok(zone);
    }
    for (number, zone) in device.walk(Lba(0)).enumerate() {
        if zone.is_err() || number == index {
            return zone;
        }
    }
    Err(device.failure(FEWER_ZONES))
}
