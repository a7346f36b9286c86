//! What is done to the metadata of an array without its server: relabelling, and forgery.

use std::sync::Arc;

use shingle_driver::{Array, OpenError, OpenOptions, Relabel};

use super::life::Life;
use super::shelf::{Structure, Trigger};
use super::world::{End, pick};
use super::{count, fail, tell};
use crate::cases::Case;
use crate::forge::{Forgery, WIPINGS};
use crate::rig::{LOG_MAGICS, Rig, SUPERBLOCK_MAGIC};

/// Repeats the command for as long as power cuts end it. Tells whether it was done.
pub fn relabel(life: &mut Life) -> bool {
    life.close();
    let (site, options) = (life.site.clone(), OpenOptions::default());
    if !site.ledger.borrow().harmed.is_empty() {
        return false;
    }
    let mut relabel = Relabel::default();
    (relabel.name, relabel.new_uuid) = (
        format!("n{}", life.rng.u32(..)).parse().ok(),
        life.rng.u8(..4) > 0,
    );
    let inspect = |life: &mut Life| {
        site.shelf.bays().trigger = None;
        Array::inspect(&life.disks(), &options)
            .unwrap_or_else(|error| fail(format_args!("a relabel has left no array: {error}")))
    };
    let before = inspect(life);
    let outcome = loop {
        let (end, after, commands) = (
            End::PowerCut,
            Some(Structure::Superblock),
            life.rng.u64(..400),
        );
        site.shelf.bays().trigger = life.rng.bool().then_some(Trigger {
            end,
            after,
            commands,
        });
        let process = site.shelf.process();
        let outcome = Array::relabel(&life.disks(), &options, &relabel);
        if site.shelf.process() == process {
            break outcome;
        }
        count("cut while relabelling");
        if inspect(life).members.iter().any(|it| !it.state.works()) {
            fail("a relabel has split the array");
        }
    };
    site.shelf.bays().end(End::Close);
    let now = inspect(life);
    match outcome {
        Ok(uuid)
            if uuid == now.uuid
                && now.name == relabel.name
                && (uuid != before.uuid) == relabel.new_uuid =>
        {
            return true;
        }
        Err(OpenError::Refused(reason)) if (now.uuid, now.name) == (before.uuid, before.name) => {
            tell(reason);
        }
        outcome => fail(format_args!(
            "a relabel has not done what it says: {outcome:?}"
        )),
    }
    false
}

/// Opens, uses, salvages or repairs a forged copy of the drives. Any of that may fail, but not panic.
pub fn forge(life: &mut Life) -> bool {
    let (shelf, rng) = (&life.site.shelf, &mut life.rng);
    if !life.site.ledger.borrow().harmed.is_empty() {
        return false;
    }
    let copies = shelf
        .with_plug(true)
        .into_iter()
        .map(|bay| shelf.emulator(bay).fork());
    let forgery = Forgery::of(Rig::of(copies.collect(), Arc::new(Case::named("log4"))));
    let magic = pick(rng, &[&LOG_MAGICS[..], &[SUPERBLOCK_MAGIC]].concat());
    let mut edits = vec![0; 4 * rng.usize(1..4)];
    rng.fill(&mut edits);
    let has_worked = if rng.bool() {
        forgery.attempt(magic, &edits)
    } else {
        forgery.attempt_rescue(magic, &edits, pick(rng, &WIPINGS))
    };
    count(if has_worked {
        "forgeries accepted"
    } else {
        "forgeries refused"
    });
    true
}
