//! Home bands in sequential zones.
//!
//! A band is never rewritten over its only copy: the new version goes to a free zone, and the old
//! zone is reset only after the journal has let go of it. A block's newest value is in the buffer,
//! else in the stream, else in its home zone, else it is zero.
//!
//! A band that is replaced whole moves its parity to the new zone's free track as well, so that the
//! head passes over both in one sweep. Any other rewrite leaves the parity where it is.

use std::ops::Range;

use super::buffer::Entry;
use super::state::{Record, Stream};
use super::{COPY_BLOCKS, Pattern, Writer};
use crate::base::stats::{Event, Purpose};
use crate::base::units::{Address, MemberBlock, ZoneIndex, cut};
use crate::member::{Fault, Member};

impl Writer<'_> {
    /// Writes a band anew with these buffered blocks, given in order, merged in.
    pub(super) fn rewrite(&mut self, band: u64, entries: &[Entry]) -> Result<(), Fault> {
        let merged = entries
            .last()
            .map_or(0, |(block, _)| self.plan.split(*block).1 + 1);
        let blocks = self.state.band_length(band).max(merged);
        let zone = self.take_zone(self.state.own_zone(band))?;
        self.copy(band, zone, 0..blocks, entries)?;
        self.move_home(band, zone, blocks, entries);
        self.member.counters.count(Event::BandRewrite, 1);
        Ok(())
    }

    /// Makes a zone a band's home, in place of its old one, its stream and these buffered blocks.
    fn move_home(&mut self, band: u64, zone: ZoneIndex, blocks: u64, entries: &[Entry]) {
        let stream = self.state.stream_of(band);
        if let Some(stream) = stream {
            self.edit(|state| state.homes.retire(stream.zone));
        }
        let bands = band..band + 1;
        let moved = stream.map(|_| Record::Stream(None)).into_iter();
        let moved = moved.chain([Record::Home {
            bands,
            zone,
            blocks,
        }]);
        self.record_all(moved.chain(entries.iter().map(|(_, slot)| Record::Vacated(*slot))));
    }

    /// Replaces all of a band of FT-mapping, given as the parts of its parity and of its data.
    pub fn replace_band<Parts: Iterator<Item = Vec<u8>>>(
        &mut self,
        band: u64,
        parity: Parts,
        data: Parts,
    ) -> Result<(), Fault> {
        self.forget_read_ahead();
        let track = self.take_track(band)?;
        let zone = self.take_zone(track)?;
        let (mut at, mut blocks) = (self.member.free_track(track), 0);
        for part in parity {
            self.member.ftwrite(at, &part, Purpose::Parity)?;
            at = at + self.unit.blocks(&part);
        }
        for part in data {
            self.member.append(zone, blocks, &part, Purpose::Data)?;
            blocks += self.unit.blocks(&part);
        }

        let bands = band..band + 1;
        let (whole, in_place) = self.state.blocks_of(&bands);
        if track != self.state.own_zone(band) {
            self.record(Record::Tracks { bands, zone: track });
        }
        if self.state.initialised.gaps(&in_place).next().is_some() {
            self.record(Record::Initialised(in_place));
        }
        let overtaken: Vec<_> = self.state.buffer.within(whole.clone()).collect();
        self.move_home(band, zone, blocks, &overtaken);
        if self.state.lost.overlaps(&whole) {
            self.record(Record::Found(whole));
        }
        self.commit_if_due()
    }

    /// Chooses the free track for a band that is replaced whole: if it can, one whose zone is free
    /// too, and of those the first after the previous band's.
    fn take_track(&mut self, band: u64) -> Result<ZoneIndex, Fault> {
        let own = self.state.own_zone(band);
        if self.state.homes.is_free(own) {
            return Ok(own);
        }
        if self.state.tracks.free().next().is_none() {
            self.commit()?;
        }
        let previous = self.state.own_zone(band.saturating_sub(1));
        let rank = |&zone: &ZoneIndex| {
            let apart = !self.state.homes.is_free(zone);
            (apart, zone.0.wrapping_sub(previous.0))
        };
        let track = self.state.tracks.free().min_by_key(rank).unwrap_or(own);
        self.edit(|state| state.tracks.take(track));
        Ok(track)
    }

    /// Appends part of a band, with these buffered blocks merged in, to a zone.
    fn copy(
        &mut self,
        band: u64,
        zone: ZoneIndex,
        part: Range<u64>,
        entries: &[Entry],
    ) -> Result<(), Fault> {
        let mut data = std::mem::take(&mut self.scratch);
        for part in cut(part, COPY_BLOCKS) {
            let blocks = self.plan.join(band, part.start)..self.plan.join(band, part.end);
            let before = |limit| entries.partition_point(|(block, _)| *block < limit);
            let entries = &entries[before(blocks.start)..before(blocks.end)];
            data.resize(self.unit.bytes(part.end - part.start), 0);
            let sources = self.store.banded_sources(&self.state, &blocks, entries);
            for index in self.store.fetch(Member::read_exactly, sources, &mut data)? {
                let block = blocks.start + index;
                // A bad block that stays hidden by the buffer is no loss.
                let slot = self.state.buffer.slot_of(block);
                if slot.is_none_or(|slot| entries.contains(&(block, slot))) {
                    self.lose_in_transit(block);
                }
            }
            self.member.append(zone, part.start, &data, Purpose::Gc)?;
        }
        self.scratch = data;
        Ok(())
    }

    /// Resets and returns a free zone, as near to a given one as there is.
    pub(super) fn take_zone(&mut self, near: ZoneIndex) -> Result<ZoneIndex, Fault> {
        if self.state.homes.free().next().is_none() {
            self.commit()?;
        }
        let nearest = self.state.homes.nearest_free(near);
        let zone = nearest.ok_or_else(|| self.member.fail("its band map leaves no zone free"))?;
        self.edit(|state| state.homes.take(zone));
        self.member.reset(zone)?;
        Ok(zone)
    }

    /// Sends a write straight to a zone if it starts or continues a stream, and tells whether so.
    pub(super) fn write_stream(
        &mut self,
        at: MemberBlock,
        payload: &[u8],
        purpose: Purpose,
        pattern: Pattern,
    ) -> Result<bool, Fault> {
        let ((band, offset), count) = (self.plan.split(at), self.unit.blocks(payload));
        let reaches = |end| end == offset || (end < offset && pattern == Pattern::Ascending);
        let mut stream = match self.state.stream_of(band) {
            Some(stream) if self.uncommitted.stream_is_open && reaches(stream.blocks) => stream,
            _ if pattern != Pattern::Scattered && reaches(0) => {
                self.end_stream()?;
                let zone = self.take_zone(self.state.own_zone(band))?;
                self.uncommitted.stream_is_open = true;
                Stream {
                    band,
                    zone,
                    blocks: 0,
                }
            }
            _ => return Ok(false),
        };
        self.copy(band, stream.zone, stream.blocks..offset, &[])?;
        self.member.append(stream.zone, offset, payload, purpose)?;
        stream.blocks = offset + count;
        self.record(Record::Stream(Some(stream)));
        let overtaken: Vec<_> = self.state.buffer.within(at.span(count)).collect();
        overtaken
            .into_iter()
            .for_each(|(_, slot)| self.record(Record::Vacated(slot)));
        if stream.blocks == self.plan.band - self.plan.free_track() {
            self.end_stream()?;
        }
        Ok(true)
    }

    /// Makes the stream's zone its band's home, after copying what the stream did not replace.
    fn end_stream(&mut self) -> Result<(), Fault> {
        let Some(Stream {
            band,
            zone,
            blocks: streamed,
        }) = self.state.stream
        else {
            return Ok(());
        };
        let blocks = self.state.band_length(band);
        if streamed < blocks && !self.uncommitted.stream_is_open {
            return self.rewrite(band, &[]);
        }
        self.copy(band, zone, streamed..blocks, &[])?;
        let bands = band..band + 1;
        self.record_all([
            Record::Stream(None),
            Record::Home {
                bands,
                zone,
                blocks,
            },
        ]);
        Ok(())
    }
}
