//! Reads and writes: the firmware's checks, then what the head does to the medium.

use std::ops::Range;

use ftwrite_ext::{OUTSIDE_FREE_TRACK, PARTIAL_PHYSICAL_BLOCK};
use zbc_sys::{Data, SenseCode, TransportError, ZoneKind};

use crate::device::{Answer, Refusal, Session};
use crate::geometry::overlap;
use crate::memory::fill_unwritten;
use crate::pace::Work;
use crate::{Fault, Progress};

/// Where the head, which is two tracks wide, stands while it writes a track.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Head {
    /// Over the track and the next one.
    Forward,
    /// Over the track and the one before it, which for a free track is the guard region.
    ShiftedBack,
}

/// A write that has passed the firmware's checks.
pub(crate) struct Write<'a> {
    /// The zone in which it starts.
    pub zone: usize,
    pub range: Range<u64>,
    /// At least as long as the range. An elided write has none, and changes no block's content.
    pub payload: Option<&'a [u8]>,
    pub head: Head,
    pub fua: bool,
}

impl Write<'_> {
    /// The same write with other content.
    pub fn carrying<'a>(&self, payload: Option<&'a [u8]>) -> Write<'a> {
        Write {
            zone: self.zone,
            range: self.range.clone(),
            payload,
            head: self.head,
            fua: self.fua,
        }
    }
}

impl Session<'_> {
    /// The blocks and bytes of a transfer, if the data phase has room for them.
    #[inline]
    fn extent(&self, lba: u64, blocks: u64, room: usize) -> Result<(Range<u64>, usize), Refusal> {
        let range = self.check_range(lba, blocks)?;
        let length = (blocks << self.geometry.shift) as usize;
        if length > room {
            return Err(SenseCode::INVALID_FIELD.into());
        }
        Ok((range, length))
    }

    #[inline]
    pub fn read(&mut self, lba: u64, blocks: u64, data: Data<'_>) -> Answer {
        self.stumble()?;
        let room = if matches!(data, Data::In(_) | Data::ElidedIn(_)) {
            data.len()
        } else {
            0
        };
        let (range, length) = self.extent(lba, blocks, room)?;
        if length == 0 {
            return Ok(0);
        }
        let geometry = self.geometry;
        let faulty = self.state.faults.any();
        if faulty {
            self.check_condition(&geometry.zones_of(&range), false)?;
        }
        self.state.zones.check_read(
            geometry.zone_of(lba),
            &range,
            self.config.unrestricted_reads,
        )?;
        let bytes = geometry.bytes(&range);
        self.state.timeline.read(&bytes);
        self.aftermath.work = Some(Work::Read(bytes));
        if faulty && let Some((bad, keeps_trying)) = self.state.faults.first_unreadable(&range) {
            if keeps_trying && self.state.vitals.recovery_limits[0].is_zero() {
                return Err(Refusal::Transport(TransportError::Timeout));
            }
            return Err(Refusal::Sense(SenseCode::UNREADABLE, Some(bad)));
        }
        self.state.counters.reads += 1;
        self.state.counters.bytes_read += length as u64;
        if let Data::In(buffer) = data {
            self.load(&range, &mut buffer[..length])?;
            self.state
                .faults
                .corrupt(&range, geometry.shift, &mut buffer[..length]);
        }
        Ok(length)
    }

    /// Checks that blocks are readable.
    pub fn verify(&mut self, lba: u64, blocks: u64) -> Answer {
        self.read(lba, blocks, Data::ElidedIn(usize::MAX))
            .map(|_| 0)
    }

    /// Whatever lies above a zone's data is hidden, so a reset need not erase anything.
    fn load(&mut self, range: &Range<u64>, buffer: &mut [u8]) -> Result<(), Refusal> {
        let geometry = self.geometry;
        let sequential = geometry
            .zones_of(range)
            .filter(|&zone| zone >= geometry.conventional);
        let above = sequential.map(|zone| {
            overlap(
                range,
                &(self.state.zones.data_end(zone)..geometry.end(zone)),
            )
        });
        let hidden: Vec<_> = above.filter(|part| !part.is_empty()).collect();
        let offset = range.start << geometry.shift;
        if hidden.first() != Some(range) {
            match self.image {
                Some(image) => self.unlocked(|| image.read(offset, buffer))?,
                None => self.state.memory.read(offset, buffer),
            }
        }
        for part in hidden {
            let Range { start, end } = geometry.bytes(&part);
            let part = &mut buffer[(start - offset) as usize..(end - offset) as usize];
            fill_unwritten(self.config.garbage_when_unwritten, start, part);
        }
        Ok(())
    }

    /// WRITE with the head forward, `FTWrite` with it shifted back.
    #[inline]
    pub fn write(
        &mut self,
        lba: u64,
        blocks: u64,
        data: &Data<'_>,
        head: Head,
        fua: bool,
    ) -> Answer {
        self.stumble()?;
        let (room, payload) = match *data {
            Data::Out(payload) => (payload.len(), Some(payload)),
            Data::ElidedOut(bytes) => (bytes, None),
            _ => (0, None),
        };
        let (mut range, length) = self.extent(lba, blocks, room)?;
        self.begin_change()?;
        if length == 0 {
            return Ok(0);
        }
        let zone = self.geometry.zone_of(lba);
        let faulty = self.state.faults.any();
        if faulty {
            self.check_condition(&self.geometry.zones_of(&range), true)?;
        }
        match head {
            Head::Forward => self.state.zones.check_write(zone, &range)?,
            Head::ShiftedBack => self.check_free_track(zone, &range)?,
        }
        let cut = if faulty {
            self.cut_short(&mut range)?
        } else {
            None
        };
        if !range.is_empty() {
            let write = Write {
                zone,
                range,
                payload,
                head,
                fua,
            };
            if faulty && let Some(mishap) = self.next_mishap()? {
                self.bungle(&write, mishap)?;
            } else {
                self.record(&write)?;
                if faulty && self.state.faults.touches(&write.range) {
                    self.change_faults(|faults| faults.heal(&write.range))?;
                }
            }
        }
        match cut {
            None => Ok(length),
            Some(Fault::Reissue(_)) => self.write(lba, blocks, data, head, fua),
            Some(_) => Err(Refusal::Transport(TransportError::Timeout)),
        }
    }

    #[inline]
    fn check_free_track(&self, zone: usize, range: &Range<u64>) -> Result<(), Refusal> {
        let geometry = self.geometry;
        if zone < geometry.conventional || range.end > geometry.floor(zone) {
            return Err(OUTSIDE_FREE_TRACK.into());
        }
        if !geometry.is_aligned(range.start | range.end) {
            return Err(PARTIAL_PHYSICAL_BLOCK.into());
        }
        Ok(())
    }

    /// Uses up a pending timeout or reissue, if there is one, and shortens the write to what gets done.
    #[cold]
    fn cut_short(&mut self, range: &mut Range<u64>) -> Result<Option<Fault>, Refusal> {
        let Some((place, progress)) = self.state.faults.next_cut() else {
            return Ok(None);
        };
        let fault = self.state.faults.0[place];
        self.change_faults(|faults| {
            if let Some((place, _)) = faults.next_cut() {
                faults.0.remove(place);
            }
        })?;
        let physical = self.geometry.physical;
        range.end = match progress {
            Progress::NotDone => range.start,
            Progress::HalfDone => {
                (range.start.midpoint(range.end) / physical * physical).max(range.start)
            }
            Progress::Done => range.end,
        };
        Ok(Some(fault))
    }

    /// Carries out a write.
    #[inline]
    pub fn record(&mut self, write: &Write<'_>) -> Result<(), Refusal> {
        let Write {
            zone,
            ref range,
            payload,
            head,
            fua,
        } = *write;
        let geometry = self.geometry;
        let bytes = geometry.bytes(range);
        let payload = payload.map(|payload| &payload[..(bytes.end - bytes.start) as usize]);
        let cached = self.state.write_cache && !fua;
        let in_place =
            head == Head::ShiftedBack || range.end <= geometry.start(geometry.conventional);
        if in_place {
            if let Some(payload) = payload {
                self.overwrite(&bytes, payload, cached)?;
            }
        } else if geometry.kind(zone) == ZoneKind::SequentialRequired {
            self.append(zone, range, payload, cached)?;
        } else {
            self.write_anywhere(range, payload)?;
        }
        if payload.is_some() && zone >= geometry.conventional {
            self.spill(zone, range, head)?;
        }

        let physical = geometry.physical << geometry.shift;
        let whole = bytes.start & !(physical - 1)..(bytes.end + physical - 1) & !(physical - 1);
        let state = &mut *self.state;
        let counters = &mut state.counters;
        let (commands, total) = match head {
            Head::ShiftedBack => (&mut counters.ftwrites, &mut counters.ftwrite_bytes),
            Head::Forward if in_place => (
                &mut counters.conventional_writes,
                &mut counters.conventional_bytes,
            ),
            Head::Forward => (
                &mut counters.sequential_writes,
                &mut counters.sequential_bytes,
            ),
        };
        *commands += 1;
        *total += whole.end - whole.start;
        state.timeline.write(&bytes, cached);
        self.aftermath.work = Some(Work::Write { bytes, cached });
        if !cached && self.image.is_some() {
            self.save()?;
        }
        Ok(())
    }

    fn store(&mut self, offset: u64, payload: &[u8]) -> Result<(), Refusal> {
        match self.image {
            Some(image) => self.unlocked(|| image.write(offset, payload))?,
            None => self.state.memory.write(offset, payload),
        }
        Ok(())
    }

    pub fn overwrite(
        &mut self,
        bytes: &Range<u64>,
        payload: &[u8],
        cached: bool,
    ) -> Result<(), Refusal> {
        let state = &mut *self.state;
        if cached && self.image.is_none() {
            state.cache.note_overwrite(&state.memory, bytes);
        } else {
            state.cache.settle_blocks(bytes);
        }
        self.store(bytes.start, payload)
    }

    #[inline]
    fn append(
        &mut self,
        zone: usize,
        range: &Range<u64>,
        payload: Option<&[u8]>,
        cached: bool,
    ) -> Result<(), Refusal> {
        let state = &mut *self.state;
        match &state.zones.unsaved {
            // The saved pointer must stop covering the old data before any of that is replaced.
            Some(unsaved) if unsaved.resets.contains(&zone) && !state.defers_zones => {
                self.save()?;
            }
            Some(_) => {}
            None if cached => state.cache.note_zone(zone, state.zones.get(zone)),
            None => state.cache.settle_zone(zone),
        }
        let (data_end, shift) = (self.state.zones.data_end(zone), self.geometry.shift);
        if let Some(image) = self.image.filter(|_| range.start > data_end) {
            self.unlocked(|| image.zero(&(data_end << shift..range.start << shift)))?;
        }
        if let Some(payload) = payload {
            self.store(range.start << shift, payload)?;
        }
        self.state.zones.advance(zone, range);
        Ok(())
    }

    /// Writes to zones that have a write pointer and can be overwritten. A drive in memory caches
    /// none of these.
    fn write_anywhere(
        &mut self,
        range: &Range<u64>,
        payload: Option<&[u8]>,
    ) -> Result<(), Refusal> {
        let geometry = self.geometry;
        for zone in geometry.zones_of(range) {
            let part = overlap(range, &(geometry.start(zone)..geometry.end(zone)));
            let within = geometry.bytes(&(part.start - range.start..part.end - range.start));
            let payload =
                payload.map(|payload| &payload[within.start as usize..within.end as usize]);
            if zone >= geometry.conventional {
                self.append(zone, &part, payload, false)?;
            } else if let Some(payload) = payload {
                self.overwrite(&geometry.bytes(&part), payload, false)?;
            }
        }
        Ok(())
    }

    /// The other half of the head wipes the same stretch of a neighbouring track. That does harm
    /// only where the band holds data, which no write that the firmware accepts can reach.
    fn spill(&mut self, zone: usize, written: &Range<u64>, head: Head) -> Result<(), Refusal> {
        let (geometry, track) = (self.geometry, self.geometry.track);
        let neighbour = match head {
            // A write longer than a track goes on to rewrite part of what it wiped.
            Head::Forward => written.end.max(written.start + track)..written.end + track,
            Head::ShiftedBack => {
                written.start.saturating_sub(track)..written.end.saturating_sub(track)
            }
        };
        let harmed = overlap(
            &neighbour,
            &(geometry.start(zone)..self.state.zones.data_end(zone)),
        );
        if harmed.is_empty() {
            return Ok(());
        }
        let bytes = geometry.bytes(&harmed);
        let mut noise = vec![0; (bytes.end - bytes.start) as usize];
        fill_unwritten(true, bytes.start, &mut noise);
        self.store(bytes.start, &noise)
    }

    /// Writes inside a band with the head forward and no regard for the write pointer.
    pub fn write_unchecked(&mut self, lba: u64, payload: &[u8]) -> Result<(), Refusal> {
        let geometry = self.geometry;
        let range = self.check_range(lba, payload.len() as u64 >> geometry.shift)?;
        let zone = geometry.zone_of(lba);
        let whole = payload.len().trailing_zeros() >= geometry.shift;
        if geometry.track == 0
            || zone < geometry.conventional
            || range.end > geometry.end(zone)
            || !whole
        {
            return Err(SenseCode::INVALID_FIELD.into());
        }
        self.begin_change()?;
        self.save()?;
        self.store(lba << geometry.shift, payload)?;
        self.spill(zone, &range, Head::Forward)
    }
}
