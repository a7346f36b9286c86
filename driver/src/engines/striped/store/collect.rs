//! Moving blocks into and through the write buffer: eviction, FT-GC and Shingled-GC.

use super::Store;
use super::buffer::{BufferSlot, Entry};
use super::state::Record;
use crate::base::stats::{Event, Purpose};
use crate::base::units::{DriveBlock, MemberBlock};
use crate::engines::striped::schemes::StoreKind;
use crate::member::{BadBlocks, Fault, Member, Read};

/// Blocks of a request that go to consecutive places on the drive, and are not yet sent.
#[derive(Default)]
struct Run {
    first: u64,
    at: DriveBlock,
    count: u64,
}

impl Store {
    fn place(&self, slot: BufferSlot) -> DriveBlock {
        let (index, track) = (u64::from(slot.0), self.plan.free_track());
        match (self.plan.store, self.state.buffer.lower_place(slot)) {
            (_, Some((band, place))) => {
                self.member.zone_start(self.state.buffer_zone(band as u64)) + place as u64
            }
            (StoreKind::Ft { .. }, None) => {
                self.member
                    .free_track(self.state.buffer_zone(index / track))
                    + index % track
            }
            _ => self.plan.journal.end() + index,
        }
    }

    /// Reads each entry into the block of `buffer` that `target` gives for its index.
    pub(super) fn read_slots(
        &self,
        read: Read,
        entries: &[Entry],
        target: impl Fn(usize) -> u64,
        buffer: &mut [u8],
    ) -> Result<BadBlocks, Fault> {
        let places = entries
            .iter()
            .enumerate()
            .map(|(i, (_, slot))| (self.place(*slot), target(i)));
        let mut places: Vec<_> = places.collect();
        places.sort_unstable();
        let mut bad = BadBlocks::new();
        for run in places.chunk_by(|a, b| a.0 + 1 == b.0) {
            let found = if let [(at, target)] = run {
                read(&self.member, *at, &mut buffer[self.unit.at(*target, 1)])?
            } else {
                let mut data = self.unit.zeroed(run.len() as u64);
                let found = read(&self.member, run[0].0, &mut data)?;
                for ((_, target), block) in run.iter().zip(data.chunks(self.unit.size())) {
                    buffer[self.unit.at(*target, 1)].copy_from_slice(block);
                }
                found
            };
            bad.extend(found.into_iter().map(|index| run[index as usize].1));
        }
        Ok(bad)
    }

    pub(super) fn write_buffered(
        &mut self,
        at: MemberBlock,
        payload: &[u8],
        purpose: Purpose,
    ) -> Result<(), Fault> {
        let mut run = Run::default();
        let send = |store: &Self, run: &mut Run| match std::mem::take(run) {
            Run { count: 0, .. } => Ok(()),
            run => store.overwrite(
                run.at,
                &payload[store.unit.at(run.first, run.count)],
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
            let place = self.place(slot);
            if run.at + run.count != place {
                send(self, &mut run)?;
                (run.first, run.at) = (index, place);
            }
            run.count += 1;
            if !present {
                self.record(Record::Buffered { block, slot });
            }
        }
        send(self, &mut run)
    }

    fn make_room(&mut self) -> Result<(), Fault> {
        if !self.state.buffer.waits_for_commit() {
            match self.plan.store {
                StoreKind::Ft { .. } => self.ft_gc()?,
                _ => self.evict()?,
            }
        }
        self.commit()
    }

    fn evict(&mut self) -> Result<(), Fault> {
        let victim = self.state.buffer.victim();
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
        let mut data = self.unit.zeroed(entries.len() as u64);
        for index in self.read_slots(
            Member::read_exactly,
            &entries,
            |index| index as u64,
            &mut data,
        )? {
            self.lose_in_transit(entries[index as usize].0);
        }
        let zone = self.state.buffer_zone(band as u64);
        self.member.reset(zone)?;
        self.member.append(zone, 0, &data, Purpose::Gc)?;
        for (place, (block, _)) in entries.into_iter().enumerate() {
            let slot = self.state.buffer.lower_slot(band, place);
            self.record(Record::Buffered { block, slot });
        }
        self.member.counters.count(Event::FtCollection, 1);
        Ok(())
    }

    fn shingled_gc(&mut self) -> Result<(), Fault> {
        self.member.counters.count(Event::Collection, 1);
        let mut bands = self.state.buffer.shingled_gc().into_iter();
        bands.try_for_each(|band| self.rewrite(band, &self.state.buffer.of_band(band, true)))
    }
}
