//! Moving blocks into and through the write buffer: eviction, FT-GC and Shingled-GC.

use super::Writer;
use super::buffer::Entry;
use super::state::Record;
use crate::base::stats::{Event, Purpose};
use crate::base::units::{DriveBlock, MemberBlock};
use crate::engines::striped::schemes::StoreKind;
use crate::member::{Fault, Member};

/// Blocks of a request that go to consecutive places on the drive, and are not yet sent.
#[derive(Default)]
struct Run {
    first: u64,
    at: DriveBlock,
    count: u64,
}

impl Writer<'_> {
    pub(super) fn write_buffered(
        &mut self,
        at: MemberBlock,
        payload: &[u8],
        purpose: Purpose,
    ) -> Result<(), Fault> {
        let mut run = Run::default();
        let send = |writer: &Self, run: &mut Run| match std::mem::take(run) {
            Run { count: 0, .. } => Ok(()),
            run => writer.store.overwrite(
                run.at,
                &payload[writer.unit.at(run.first, run.count)],
                purpose,
            ),
        };
        for index in 0..self.unit.blocks(payload) {
            let block = at + index;
            let (slot, present) = loop {
                if let Some(found) = self.state.buffer.slot_for(block) {
                    break found;
                }
                // Making room commits, so what is recorded must have been sent.
                send(self, &mut run)?;
                self.make_room()?;
            };
            // If making room has lost this very block, it is about to be whole again.
            self.losses.retain(|&lost| lost != block);
            let place = self.store.place(&self.state, slot);
            if run.at + run.count != place {
                send(self, &mut run)?;
                (run.first, run.at) = (index, place);
            }
            run.count += 1;
            if !present {
                self.record(Record::Buffered { block, slot });
            } else if matches!(self.plan.store, StoreKind::Pack { .. })
                || self.store.policies.eviction().is_some()
            {
                self.edit(|state| state.buffer.touch(slot));
            }
        }
        send(self, &mut run)
    }

    fn make_room(&mut self) -> Result<(), Fault> {
        if !self.state.buffer.waits_for_commit() {
            match self.plan.store {
                StoreKind::Ft { .. } => self.ft_gc()?,
                StoreKind::Pack { .. } => self.pack()?,
                _ => self.evict()?,
            }
        }
        self.commit()
    }

    fn evict(&mut self) -> Result<(), Fault> {
        let victim = self.state.buffer.victim_of(self.store.policies.eviction());
        let band = victim.ok_or_else(|| self.member.fail("its buffer is both full and empty"))?;
        self.member.counters.count(Event::Collection, 1);
        self.rewrite(band, &self.state.buffer.of_band(band, false))
    }

    fn ft_gc(&mut self) -> Result<(), Fault> {
        let band = loop {
            match self.state.buffer.empty_lower_band() {
                Some((band, false)) => break band,
                Some((_, true)) => self.commit()?,
                None => self.shingled_gc()?,
            }
        };
        let entries = self.state.buffer.ft_gc();
        let data = self.read_entries(&entries)?;
        let zone = self.state.lower_zone(band);
        self.member.reset(zone)?;
        self.member.append(zone, 0, &data, Purpose::Gc)?;
        self.record_all(self.lowered(band, &entries));
        self.member.counters.count(Event::FtCollection, 1);
        Ok(())
    }

    /// Reads blocks that are to move inside the buffer.
    pub(super) fn read_entries(&mut self, entries: &[Entry]) -> Result<Vec<u8>, Fault> {
        let mut data = self.unit.zeroed(entries.len() as u64);
        let sources = (self.store).slot_sources(&self.state, entries, |index| index as u64);
        for index in self.store.fetch(Member::read_exactly, sources, &mut data)? {
            self.lose_in_transit(entries[index as usize].0);
        }
        Ok(data)
    }

    /// The records that put these blocks at the start of a lower band, in this order.
    pub(super) fn lowered(&self, band: usize, entries: &[Entry]) -> Vec<Record> {
        let moved = |(place, &(block, old)): (usize, &Entry)| {
            let slot = self.state.buffer.lower_slot(band, place);
            (slot != old).then_some(Record::Buffered { block, slot })
        };
        entries.iter().enumerate().filter_map(moved).collect()
    }

    fn shingled_gc(&mut self) -> Result<(), Fault> {
        self.member.counters.count(Event::Collection, 1);
        let mut bands = self.state.buffer.shingled_gc().into_iter();
        bands.try_for_each(|band| self.rewrite(band, &self.state.buffer.of_band(band, true)))
    }
}
