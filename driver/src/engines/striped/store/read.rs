//! Reading a store: first where the blocks lie is looked up, and then, with no lock, they are read.

use std::ops::Range;

use super::Store;
use super::buffer::{BufferSlot, Entry};
use super::state::State;
use crate::base::units::{Address, DriveBlock, MemberBlock, each};
use crate::engines::striped::schemes::Style;
use crate::member::{BadBlocks, Fault, Member, Read};

/// Where the blocks of a read come from. They are counted from its start, and each list overrides
/// those before it.
#[derive(Default)]
pub(super) struct Sources {
    runs: Vec<(DriveBlock, Range<u64>)>,
    zeros: Vec<Range<u64>>,
    buffered: Vec<Buffered>,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Buffered {
    at: DriveBlock,
    target: u64,
    /// The end of a lower band may adjoin the next zone's free track, but no read may cross there.
    is_lower: bool,
}

impl Store {
    pub fn read(&self, at: MemberBlock, buffer: &mut [u8]) -> Result<BadBlocks, Fault> {
        let (state, count) = (self.state.read(), self.unit.blocks(buffer));
        let blocks = at.span(count);
        let lost = state.lost.overlapping(&blocks);
        let lost = lost.flat_map(|lost| each(lost.start.max(at)..lost.end.min(blocks.end)));
        let mut bad: BadBlocks = lost.map(|block| block - at).collect();
        if let Some(held) = self.read_held(&state, at, buffer) {
            bad.extend(held);
            return Ok(bad);
        }
        let sources = if let Some((index, on_drive)) = self.in_place(&state, at) {
            self.in_place_sources(&state, index..index + count, on_drive)
        } else {
            let entries: Vec<_> = state.buffer.within(blocks.clone()).collect();
            self.banded_sources(&state, &blocks, &entries)
        };
        let reads = state.reads.clone();
        let _on_its_way = reads.read();
        drop(state);
        bad.extend(self.fetch(Member::read, sources, buffer)?);
        Ok(bad)
    }

    fn in_place_sources(&self, state: &State, wanted: Range<u64>, at: DriveBlock) -> Sources {
        let within = |run: &Range<u64>| {
            run.start.max(wanted.start) - wanted.start..run.end.min(wanted.end) - wanted.start
        };
        // S-RAID does not know what was written, so it reads in any case.
        let runs = if self.plan.style == Style::SRaid {
            vec![(at, within(&wanted))]
        } else {
            let runs = state.initialised.overlapping(&wanted).map(within);
            runs.map(|run| (at + run.start, run)).collect()
        };
        let zeros = state.initialised.gaps(&wanted).map(|gap| within(&gap));
        Sources {
            runs,
            zeros: zeros.collect(),
            buffered: Vec::new(),
        }
    }

    /// Some blocks of a band: these entries from the buffer, and the others from its zones.
    pub(super) fn banded_sources(
        &self,
        state: &State,
        blocks: &Range<MemberBlock>,
        entries: &[Entry],
    ) -> Sources {
        let ((band, offset), count) = (self.plan.split(blocks.start), blocks.end - blocks.start);
        let mut sources = self.slot_sources(state, entries, |i| entries[i].0 - blocks.start);
        if entries.len() as u64 == count {
            return sources;
        }
        let stream = state.stream_of(band);
        let stream = stream.map(|stream| (stream.zone, stream.blocks));
        let mut done = 0;
        for (zone, blocks) in [stream, state.homes.get(band)].into_iter().flatten() {
            let end = blocks.saturating_sub(offset).min(count);
            if done < end {
                let at = self.member.zone_start(zone) + offset + done;
                sources.runs.push((at, done..end));
                done = end;
            }
        }
        sources.zeros.extend((done < count).then_some(done..count));
        sources
    }

    /// Each entry, as the block of the read that `target` gives for its index.
    pub(super) fn slot_sources(
        &self,
        state: &State,
        entries: &[Entry],
        target: impl Fn(usize) -> u64,
    ) -> Sources {
        let entries = entries.iter().enumerate();
        let places = entries.map(|(index, (_, slot))| Buffered {
            at: self.place(state, *slot),
            target: target(index),
            is_lower: state.buffer.lower_place(*slot).is_some(),
        });
        Sources {
            buffered: places.collect(),
            ..Sources::default()
        }
    }

    pub(super) fn place(&self, state: &State, slot: BufferSlot) -> DriveBlock {
        let (index, track) = (u64::from(slot.0), self.plan.free_track());
        match state.buffer.lower_place(slot) {
            Some((band, place)) => self.member.zone_start(state.lower_zone(band)) + place as u64,
            None if self.plan.buffer_bands() == 0 => self.plan.journal.end() + index,
            None => self.member.free_track(state.buffer_zone(index / track)) + index % track,
        }
    }

    pub(super) fn fetch(
        &self,
        read: Read,
        mut sources: Sources,
        buffer: &mut [u8],
    ) -> Result<BadBlocks, Fault> {
        let part = |run: &Range<u64>| self.unit.at(run.start, run.end - run.start);
        let mut bad = BadBlocks::new();
        for (at, run) in &sources.runs {
            let found = read(&self.member, *at, &mut buffer[part(run)])?;
            bad.extend(found.iter().map(|block| run.start + block));
        }
        for run in &sources.zeros {
            buffer[part(run)].fill(0);
            bad.retain(|block| !run.contains(block));
        }
        bad.retain(|block| sources.buffered.iter().all(|other| other.target != *block));
        sources.buffered.sort_unstable();
        for run in sources
            .buffered
            .chunk_by(|a, b| a.at + 1 == b.at && a.is_lower == b.is_lower)
        {
            let found = if let [Buffered { at, target, .. }] = run {
                let block = &mut buffer[self.unit.at(*target, 1)];
                read(&self.member, *at, block)?
            } else {
                let mut data = self.unit.zeroed(run.len() as u64);
                let found = read(&self.member, run[0].at, &mut data)?;
                for (Buffered { target, .. }, block) in
                    run.iter().zip(data.chunks(self.unit.size()))
                {
                    buffer[self.unit.at(*target, 1)].copy_from_slice(block);
                }
                found
            };
            bad.extend(found.into_iter().map(|index| run[index as usize].target));
        }
        Ok(bad)
    }
}
