//! An operator who does what the array advises and nothing else, with blank drives at hand.

use std::ops::Range;

use shingle_driver::{Advice, Array, ManageError, OpenOptions, Status};
use shingle_emulator::Fault;

use super::changes::Request;
use super::clients::Client;
use super::commands::Operator;
use super::life::Life;
use super::server::{Server, Site};
use super::shelf::Bay;
use super::{count, fail, tell};
use crate::cases::BLOCK;

/// Following advice may lead to more, but not for longer than this.
const MOST_ROUNDS: usize = 16;

fn blocks_of(bytes: &Range<u64>) -> Range<u64> {
    bytes.start / BLOCK..bytes.end.div_ceil(BLOCK)
}

fn announce(advice: &Advice) {
    tell(format_args!("advice: {advice:?}"));
    let name = format!("{advice:?}");
    count(format_args!("advice: {}", name.split(' ').next().unwrap()));
}

/// Plugs in the members that are away, and tells whether there were any.
pub fn reconnect(site: &Site) -> bool {
    let mut away = site.shelf.with_plug(false);
    away.retain(|bay| site.ledger.borrow().weak.contains(bay));
    (away.iter()).for_each(|&bay| site.shelf.bays().drive(bay).is_plugged = true);
    !away.is_empty()
}

/// Follows the advice for an array that does not open.
pub fn follow_at_rest(life: &mut Life) {
    let site = life.site.clone();
    site.shelf.bays().trigger = None;
    let mut options = OpenOptions::default();
    (options.serial, options.keep_doubtful) = (true, life.rng.bool());
    let advice = match Array::inspect(&life.disks(), &options) {
        Ok(status) => status.advice(),
        // No drive is left to ask.
        Err(_) => vec![Advice::Reconnect],
    };
    advice.iter().for_each(announce);
    if advice.contains(&Advice::Reconnect) && reconnect(&site) {
        return;
    }
    // Opening names a repair too if drives that are all there have lost their superblocks.
    if !advice
        .iter()
        .any(|it| matches!(it, Advice::Repair | Advice::Reconnect))
    {
        return;
    }
    let repaired = Array::plan_repair(&life.disks(), &options).inspect(|repair| {
        let (diagnosis, model) = (repair.diagnosis(), &mut site.model.borrow_mut());
        tell(format_args!("    {diagnosis:?}"));
        if !diagnosis.warnings.is_empty() {
            model.allow_old_values(0..diagnosis.capacity_bytes / BLOCK);
        }
        let doubtful = diagnosis.doubtful_ranges.iter();
        doubtful.for_each(|bytes| model.allow_old_values(blocks_of(bytes)));
        model.unreadable.clear();
    });
    if let Err(error) = repaired.and_then(shingle_driver::Repair::carry_out) {
        tell(format_args!("the repair failed: {error}"));
    }
}

/// Follows the advice until there is none, and gives the last report.
pub fn follow(life: &mut Life) -> Status {
    // Errors stay counted, so one scrub answers all that came before it.
    let (mut scrubbed_errors, mut advice) = (0_u64, Vec::new());
    life.site.shelf.bays().trigger = None;
    for _ in 0..MOST_ROUNDS {
        let server = life.serve();
        server.array.probe();
        let status = server.status();
        let errors: u64 = status.members.iter().map(|member| member.errors).sum();
        advice = status.advice();
        advice.retain(|it| !matches!(it, Advice::Scrub { .. }) || errors > scrubbed_errors);
        advice.dedup_by(|a, b| matches!((a, b), (Advice::Scrub { .. }, Advice::Scrub { .. })));
        if advice.is_empty() {
            return status;
        }
        for one in &advice {
            announce(one);
            carry_out(life, &server, &status, one);
            if matches!(one, Advice::Scrub { .. }) {
                scrubbed_errors = server.status().members.iter().map(|it| it.errors).sum();
            }
        }
    }
    fail(format_args!("the advice does not work: {advice:?}"))
}

fn carry_out(life: &mut Life, server: &Server, status: &Status, advice: &Advice) {
    let (site, client) = (&server.site, Client(server));
    let mut operator = Operator {
        server,
        rng: life.rng.fork(),
        patience: 1.0,
    };
    match advice {
        Advice::Reconnect | Advice::Repair => {
            life.close();
            follow_at_rest(life);
        }
        Advice::Restart => life.close(),
        Advice::Acknowledge => {
            for bytes in &status.lost_ranges {
                site.model.borrow_mut().allow_old_values(blocks_of(bytes));
            }
            let acknowledged = server.array.acknowledge_missing_writes();
            operator.judge("acknowledge", acknowledged.map_err(ManageError::Io));
        }
        Advice::Restore => {
            // A scrub names all that is lost. It may be interrupted, and typed again.
            if life.rng.u8(..3) == 0 {
                for patience in [life.rng.f64().sqrt(), 1.0] {
                    operator.patience = patience;
                    operator.scrub(false);
                }
            }
            if life.rng.u8(..3) == 0 {
                client.zero_lost();
            }
            _ = (status.lost_ranges.iter()).all(|it| client.overwrite(blocks_of(it)));
        }
        Advice::Trim => {
            let size = client.blocks();
            let start = life.rng.u64(..=size / 2);
            if !client.trim(start..start + size / 2) && server.status().is_out_of_room {
                fail("the advice does not work: an array with no room refused a trim");
            }
            client.flush();
        }
        // An array that lacks a member recovers with its first write, which a scrub makes.
        Advice::Scrub { .. } | Advice::Recover => _ = operator.scrub(false),
        Advice::Replace { slot } => operator.replace(status.members[*slot].identity),
        Advice::PutBack { .. } if life.rng.bool() && put_back(&operator) => {}
        Advice::PutBack { .. } | Advice::Rebuild { .. } => operator.rebuild_onto_new(),
        Advice::CatchUp { name } => {
            let is_due = server.status().advice().contains(advice);
            if is_due && !operator.rejoin(Bay::named(name)) {
                site.shelf.bays().unplug(Bay::named(name));
                life.close();
            }
        }
        Advice::FinishRebuild { .. } => operator.finish_rebuild(),
        Advice::AwaitRemoval { .. } | Advice::FinishReshape => operator.move_data(),
        Advice::Resume if life.rng.bool() => operator.request(&Request::Resume),
        Advice::ReconnectReplacement if life.rng.bool() && reconnect(site) => life.close(),
        Advice::Resume | Advice::ReconnectReplacement => operator.request(&Request::Cancel),
        Advice::LeaveOut { name } => {
            site.shelf.bays().unplug(Bay::named(name));
            life.close();
        }
        other => fail(format_args!("the simulator does not know {other:?}")),
    }
}

/// Plugs in a drive that was away, and tells whether it got its slot back.
fn put_back(operator: &Operator<'_>) -> bool {
    let site = &operator.server.site;
    let away = site.shelf.with_plug(false).into_iter();
    let away = away
        .rev()
        .find(|bay| site.ledger.borrow().weak.contains(bay));
    away.is_some_and(|bay| {
        site.shelf.bays().drive(bay).is_plugged = true;
        operator.rejoin(bay)
    })
}

/// Takes away the faults that have yet to strike, and slowness.
pub fn stop_faults(life: &Life) {
    keep_faults(life, |fault| {
        !matches!(
            fault,
            Fault::Write { .. } | Fault::LinkError { .. } | Fault::Timeout(_) | Fault::Reissue(_)
        )
    });
    let bays = &mut life.site.shelf.bays();
    (bays.drives.iter_mut()).for_each(|drive| drive.slowness = std::time::Duration::ZERO);
}

fn keep_faults(life: &Life, is_kept: impl Fn(&Fault) -> bool) {
    for drive in &life.site.shelf.bays().drives {
        let faults = drive.emulator.faults();
        drive.emulator.clear_faults().unwrap();
        let kept = faults.into_iter().filter(&is_kept);
        kept.for_each(|fault| drive.emulator.inject(fault).unwrap());
    }
}

/// Follows the advice and scrubs. Only drives with bad zones then still count against the parity.
pub fn mend(life: &mut Life) {
    stop_faults(life);
    life.close();
    follow(life);
    let server = life.serve();
    let operator = Operator {
        server: &server,
        rng: life.rng.fork(),
        patience: 1.0,
    };
    let is_scrubbed = operator.scrub(true).is_some_and(|report| report.complete);
    let status = follow(life);
    keep_faults(life, |it| {
        matches!(
            it,
            Fault::ReadOnlyZone(_) | Fault::OfflineZone(_) | Fault::LostHead(_)
        )
    });
    let ledger = &mut *life.site.ledger.borrow_mut();
    ledger
        .with_bad_zones
        .retain(|bay| ledger.members.contains(bay));
    if is_scrubbed && !ledger.is_beyond_parity {
        (ledger.weak, ledger.parity) = (ledger.with_bad_zones.clone(), status.parity);
    }
}
