//! `FTWrite` against `docs/ftwrite.md`.
//!
//! A reset leaves a free track alone, so that of an empty zone may hold data. It is read first and
//! put back at the end.

use ftwrite_ext::{FreeTracks, FtWrite, OUTSIDE_FREE_TRACK, PARTIAL_PHYSICAL_BLOCK};
use zbc_sys::{Lba, Model, SenseCode, ZoneOp};

use super::limits::zones_beyond_limit;
use super::raw;
use super::site::Spare;
use super::states::State;
use super::trial::{Step, Stop, Trial, skip};

/// A longer track would not be kept in memory.
const LONGEST_TRACK: usize = 64 << 20;

impl From<ftwrite_ext::Error> for Stop {
    fn from(error: ftwrite_ext::Error) -> Self {
        match error {
            ftwrite_ext::Error::Drive(error) => error.into(),
            other => Self::Failed(other.to_string()),
        }
    }
}

/// The free track of one zone, and what it should hold.
struct Track<'a> {
    trial: &'a Trial<'a>,
    tracks: FreeTracks,
    zone: Spare,
    expected: Vec<u8>,
}

impl Track<'_> {
    /// Overwrites bytes of the track, and checks all of it.
    fn overwrite(&mut self, offset: usize, bytes: usize) -> Step {
        let (trial, lba) = (self.trial, self.zone.start + self.trial.blocks(offset));
        let data = trial.fresh(lba, bytes);
        trial.drive.ftwrite(&self.tracks, lba, &data)?;
        self.expected[offset..offset + bytes].copy_from_slice(&data);
        self.verify()
    }

    fn verify(&self) -> Step {
        let found = self.trial.read(self.zone.start, self.expected.len())?;
        self.trial.compare(self.zone.start, &self.expected, &found)
    }

    /// It goes on after an interruption, and tries again if the drive loses the write.
    fn restore(&self, original: &[u8]) -> Step {
        let (drive, start) = (self.trial.drive, self.zone.start);
        let attempt = || {
            let mut found = vec![0; original.len()];
            drive.read(start, &mut found)?;
            if found != original {
                drive.ftwrite(&self.tracks, start, original)?;
                drive.read(start, &mut found)?;
            }
            self.trial.compare(start, original, &found)
        };
        attempt().inspect_err(|_| drop(attempt()))
    }
}

fn advertised(trial: &Trial<'_>) -> Step<FreeTracks> {
    let tracks = trial.drive.free_tracks()?;
    tracks.map_or_else(|| skip("the drive does not advertise FTWrite"), Ok)
}

fn on_track(trial: &Trial<'_>, zone: Spare, test: impl FnOnce(&mut Track<'_>) -> Step) -> Step {
    let (tracks, bytes) = (advertised(trial)?, trial.bytes(zone.start, zone.floor));
    if bytes > LONGEST_TRACK {
        return skip("tracks are longer than 64 MiB");
    }
    let original = trial.read(zone.start, bytes)?;
    let mut track = Track {
        trial,
        tracks,
        zone,
        expected: original.clone(),
    };
    let outcome = test(&mut track);
    outcome.and(track.restore(&original))
}

pub(super) fn page(trial: &Trial<'_>) -> Step {
    let (tracks, zone) = (advertised(trial)?, trial.zone(0)?);
    let band = u64::from(tracks.track_blocks) * u64::from(tracks.tracks_per_band);
    let (model, blocks) = (trial.drive.info().model, zone.end.0 - zone.start.0);
    if model != Model::HostManaged {
        trial.deviate(format!("the drive is {model}, not host-managed"));
    }
    if blocks < band || zone.start + tracks.track_blocks.into() != zone.floor {
        trial.deviate(format!(
            "its bands of {band} blocks do not fit zones of {blocks}"
        ));
    }
    Ok(())
}

/// In every state of the zone, `FTWrite` changes its own blocks and nothing else.
pub(super) fn overwriting(trial: &Trial<'_>) -> Step {
    advertised(trial)?;
    let (before, zone) = trial.neighbours()?;
    let physical = trial.drive.info().physical_block_size as usize;
    on_track(trial, zone, |track| {
        let length = track.expected.len();
        // The head of a wrong drive would wipe the shingled track on one side or the other.
        let room = trial.bytes(before.floor, before.end);
        if room <= LONGEST_TRACK {
            trial.append(before, before.floor, room)?;
        }
        let shingled = length.min(trial.bytes(zone.floor, zone.end) - trial.unit);
        for state in State::ALL {
            let end = state.reach(trial, zone, shingled)?;
            track.verify()?;
            let described = trial.drive.zone_at(zone.start)?;
            let middle = length / physical / 2 * physical;
            for (offset, bytes) in [
                (0, length),
                (length - physical, physical),
                (0, physical),
                (middle, physical),
                (0, physical),
            ] {
                track.overwrite(offset, bytes)?;
            }
            trial.drive.flush()?;
            if trial.drive.zone_at(zone.start)? != described {
                trial.deviate(format!(
                    "FTWrite changes the condition or pointer of {}",
                    state.name
                ));
            }
            let mut apart = track.expected.clone();
            apart.extend(trial.read(zone.floor, trial.bytes(zone.floor, end))?);
            trial.compare(zone.start, &apart, &trial.read(zone.start, apart.len())?)?;
            trial.recycle(zone)?;
            track.verify()?;
        }
        Ok(())
    })
}

pub(super) fn refusals(trial: &Trial<'_>) -> Step {
    advertised(trial)?;
    let (before, zone) = trial.neighbours()?;
    let (info, unit) = (trial.drive.info(), trial.unit_blocks);
    let outside = OUTSIDE_FREE_TRACK;
    let mut cases = vec![
        ("behind the free track", zone.floor, unit, outside),
        (
            "over the free track's end",
            Lba(zone.floor.0 - unit),
            2 * unit,
            outside,
        ),
        (
            "over a zone's start",
            Lba(before.end.0 - unit),
            2 * unit,
            outside,
        ),
        (
            "past the last block",
            Lba(info.capacity_blocks),
            unit,
            SenseCode::OUT_OF_RANGE,
        ),
    ];
    if info.physical_block_size > info.logical_block_size {
        cases.extend([
            (
                "that ends inside a physical block",
                zone.start,
                1,
                PARTIAL_PHYSICAL_BLOCK,
            ),
            (
                "that starts inside a physical block",
                zone.start + 1,
                unit - 1,
                PARTIAL_PHYSICAL_BLOCK,
            ),
            ("both outside and unaligned", zone.floor + 1, 1, outside),
        ]);
    }
    cases.retain(|case| case.2 <= trial.blocks(info.max_transfer));
    on_track(trial, zone, |track| {
        let pointer = trial.append(zone, zone.floor, 2 * trial.unit)?;
        for (what, lba, blocks, code) in cases {
            let data = trial.fresh(lba, trial.bytes(lba, lba + blocks));
            let outcome = raw::ftwrite(trial.drive, lba, &data);
            trial.refuses(&format!("FTWrite {what}"), outcome, &[code])?;
        }
        trial.expect_pointer(zone, pointer)?;
        trial.recycle(zone)?;
        let outcome = trial
            .drive
            .write(zone.start, &trial.fresh(zone.start, trial.unit));
        trial.refuses(
            "WRITE to a free track",
            outcome,
            &[SenseCode::UNALIGNED_WRITE],
        )?;
        track.verify()
    })
}

pub(super) fn needs_no_slot(trial: &Trial<'_>) -> Step {
    advertised(trial)?;
    let (within, extra) = zones_beyond_limit(trial)?;
    on_track(trial, extra, |track| {
        for &zone in &within {
            trial.command(ZoneOp::Open, zone)?;
        }
        let length = track.expected.len();
        let outcome = track.overwrite(0, length);
        // The track is put back next, which a drive that fails here could not do without a slot.
        trial.recycle(within[0]).and(outcome)
    })
}
