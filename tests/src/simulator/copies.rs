//! Drives that come back as an older copy, or as a clone that has had a life of its own.

use shingle_driver::{Array, OpenError, OpenOptions};
use shingle_emulator::Emulator;

use super::clients::Client;
use super::commands::Operator;
use super::life::Life;
use super::server::Server;
use super::shelf::{Bay, Shelf};
use super::world::{End, Kind, pick};
use super::{count, fail, tell};
use crate::cases::BLOCK;

#[derive(Default)]
pub struct Copies {
    old: Option<(Bay, Emulator)>,
    clones: Vec<(Bay, Emulator)>,
}

impl Copies {
    /// Makes copies, or uses those that it has. Tells whether it used any.
    pub fn play(&mut self, life: &mut Life, kind: Kind) -> bool {
        let members = life.site.ledger.borrow().members.clone();
        let copy = |&bay: &Bay| (bay, life.site.shelf.emulator(bay).fork());
        if kind == Kind::OldCopy {
            let Some((bay, old)) = self.old.take() else {
                self.old = life.rng.choice(&members).map(copy);
                return false;
            };
            return swap_in(life, bay, old);
        }
        // Beyond parity, the originals alone may fail any check.
        if life.site.ledger.borrow().is_beyond_parity {
            return false;
        }
        if self.clones.is_empty() {
            if life.rng.bool() {
                life.close();
            }
            let copy = |&bay: &Bay| (bay, life.site.shelf.emulator(bay).fork());
            self.clones = members.iter().map(copy).collect();
            self.rehearse(life);
            return false;
        }
        let (bay, clone) = self.clones.swap_remove(life.rng.usize(..self.clones.len()));
        self.clones.clear();
        let is_member = members.contains(&bay) && life.site.shelf.bays().drive(bay).is_plugged;
        if is_member || !life.is_served() {
            try_among_originals(life, bay, &clone)
        } else {
            offer_to_server(life, &clone)
        }
    }

    /// Serves the clones once, and writes other data to them.
    fn rehearse(&mut self, life: &mut Life) {
        let shelf = Shelf::new(life.rng.u64(..));
        let written = |(_, clone): &(Bay, Emulator)| clone.counters().bytes_written();
        let mut before = self
            .clones
            .iter()
            .map(written)
            .collect::<Vec<_>>()
            .into_iter();
        let bays: Vec<_> = (self.clones.iter().map(|(_, it)| shelf.add(it.clone()))).collect();
        let disks = shelf.disks(shelf.process(), &bays);
        // Each opening raises the epoch, so the clones may end up far ahead of the originals.
        for _ in 0..pick(&mut life.rng, &[0, 0, 1, 8]) {
            _ = Array::open(&disks, &OpenOptions::default())
                .map(|array| array.write(0, &[0xC1; BLOCK as usize]).and(array.close()));
        }
        // Clones of a served array's drives may be too few, if its members were changing.
        let Ok(array) = Array::open(&disks, &OpenOptions::default()) else {
            return self.clones.clear();
        };
        let blocks = array.capacity() / BLOCK;
        let mut outcome = Ok(());
        for _ in 0..life.rng.u8(1..60) {
            let offset = life.rng.u64(..blocks.saturating_sub(8).max(1)) * BLOCK;
            let data = vec![0xC1; blocks.min(8) as usize * BLOCK as usize];
            outcome = outcome.and(array.write(offset, &data));
        }
        let ended = if life.rng.bool() {
            array.close()
        } else {
            array.flush()
        };
        // The clone of a stale member is left out there too, and so has no history of its own.
        let has_run = outcome.and(ended).is_ok();
        self.clones
            .retain(|it| has_run && before.next() != Some(written(it)));
    }
}

fn swap_in(life: &mut Life, bay: Bay, old: Emulator) -> bool {
    if life.site.shelf.bays().drive(bay).is_plugged {
        life.close();
    }
    let ledger = &mut life.site.ledger.borrow_mut();
    // What the drive held is gone for good, so the others must be enough.
    if !ledger.can_spare(bay) || ledger.is_beyond_parity {
        return false;
    }
    tell(format_args!("    {bay:?} is now an older copy of itself"));
    ledger.weaken(bay);
    ledger.has_silent_harm = true;
    life.site.shelf.bays().drive(bay).emulator = old;
    true
}

/// The mixture must be refused, or give the originals' data. The clone must stay as it is.
fn try_among_originals(life: &mut Life, bay: Bay, clone: &Emulator) -> bool {
    life.close();
    let (site, written) = (life.site.clone(), clone.counters().bytes_written());
    // With one data column, a clone alone is a whole array.
    let is_mirror = site.ledger.borrow().members.len() <= site.ledger.borrow().most_parity + 1;
    if is_mirror || !site.ledger.borrow().weak.is_empty() {
        return false;
    }
    tell(format_args!("    a clone stands in for {bay:?}"));
    site.shelf.bays().trigger = None;
    let original = std::mem::replace(&mut site.shelf.bays().drive(bay).emulator, clone.clone());
    match Array::open(&life.disks(), &OpenOptions::default()) {
        Ok(array) => {
            count("a clone was left out");
            Client(&Server::new(&site, site.shelf.process(), array)).read_all();
        }
        Err(OpenError::Diverged { .. } | OpenError::TooFewMembers { .. }) => {
            count("a mixture was refused");
        }
        Err(error) => fail(format_args!("with a clone, opening failed: {error}")),
    }
    site.shelf.bays().end(End::Kill);
    site.model.borrow_mut().crash();
    site.shelf.bays().drive(bay).emulator = original;
    if clone.counters().bytes_written() != written {
        fail("two histories were mixed: the clone was written to");
    }
    true
}

/// The clone of a member that is away must not be taken for it.
fn offer_to_server(life: &mut Life, clone: &Emulator) -> bool {
    let (server, bay) = (life.serve(), life.site.shelf.add(clone.clone()));
    let operator = Operator {
        server: &server,
        rng: life.rng.fork(),
        patience: 1.0,
    };
    server.array.probe();
    if operator.rejoin(bay) {
        fail("two histories were mixed: a clone rejoined");
    }
    life.site.shelf.bays().unplug(bay);
    true
}
