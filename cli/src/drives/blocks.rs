//! `shingle read`, `write` and `ftwrite`.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, IsTerminal, Read as _, Seek, Write as _};
use std::ops::Range;
use std::path::{Path, PathBuf};

use ftwrite_ext::FtWrite;
use serde_json::json;
use zbc_sys::{Access, Lba, Model, SenseCode, ZoneCondition, ZoneKind};

use super::device::Dev;
use super::guard::Consent;
use super::{Device, confirm};
use crate::failure::{Failure, Outcome};
use crate::say;

/// Bytes held in memory at a time.
const CHUNK: u64 = 4 << 20;

#[derive(Debug, clap::Args)]
pub struct Read {
    #[command(flatten)]
    dev: Dev,
    /// The first logical block
    #[arg(long, value_name = "N")]
    lba: u64,
    /// How many logical blocks. A terminal gets them in hexadecimal
    #[arg(long, value_name = "N")]
    blocks: u64,
}

#[derive(Debug, clap::Args)]
pub struct Write {
    #[command(flatten)]
    dev: Dev,
    /// The first logical block
    #[arg(long, value_name = "N")]
    lba: u64,
    /// The data, a whole number of blocks; `-` is standard input
    #[arg(long, value_name = "FILE")]
    input: PathBuf,
    #[command(flatten)]
    consent: Consent,
}

/// Checks the whole range at once, so that a command does not stop half-way.
fn on_drive(device: &Device, lba: u64, blocks: u64) -> Outcome<Range<u64>> {
    let capacity = device.drive.info().capacity_blocks;
    if lba >= capacity || blocks > capacity - lba {
        return Err(device.failure(zbc_sys::Error::OutOfRange {
            lba: Lba(lba),
            blocks,
            last: Lba(capacity - 1),
        }));
    }
    Ok(lba..lba + blocks)
}

/// Refuses a write that touches a gap or an inactive zone, or that would leave a hole in a
/// sequential-or-before one.
fn refuse_unusable(device: &Device, range: &Range<u64>) -> Outcome {
    let physical = device.blocks(device.drive.info().physical_block_size.into());
    for zone in device.walk(Lba(range.start)) {
        let zone = zone?;
        let (start, end) = (range.start.max(zone.start.0), range.end.min(zone.end().0));
        if start >= end {
            break;
        }
        let pointer = zone
            .write_pointer
            .filter(|_| zone.kind == ZoneKind::SequentialOrBefore);
        let problem = match pointer {
            _ if zone.kind == ZoneKind::Gap => "a gap zone, which has no blocks".into(),
            _ if zone.condition == ZoneCondition::Inactive => {
                "an inactive zone; `shingle zone activate` converts its realm".into()
            }
            Some(Lba(pointer))
                if start > pointer || (end > pointer && !end.is_multiple_of(physical)) =>
            {
                format!(
                    "a sequential-or-before zone; start at or below its write pointer, {pointer}, and end on a physical block"
                )
            }
            _ => continue,
        };
        return Err(device.failure(format_args!("block {start} is in {problem}")));
    }
    Ok(())
}

impl Read {
    pub fn run(self, json: bool) -> Outcome {
        if json {
            return Err(Failure::usage(
                "`read` prints the blocks themselves; leave out --json",
            ));
        }
        let device = self.dev.open(Access::ReadOnly)?;
        let (drive, failed) = (&device.drive, |error| device.failure(error));
        let block_size = u64::from(drive.info().logical_block_size);
        let mut range = on_drive(&device, self.lba, self.blocks)?;
        let (mut out, mut bytes) = (io::stdout().lock(), Vec::new());
        while !range.is_empty() {
            let mut end = range.end.min(range.start + device.blocks(CHUNK));
            // A drive may refuse one read across two zones.
            if drive.info().model.is_zoned() {
                end = end.min(drive.zone_at(Lba(range.start)).map_err(failed)?.end().0);
            }
            bytes.resize(((end - range.start) * block_size) as usize, 0);
            drive.read(Lba(range.start), &mut bytes).map_err(failed)?;
            print_blocks(&mut out, range.start * block_size, &bytes).map_err(Failure::Output)?;
            range.start = end;
        }
        out.flush().map_err(Failure::Output)
    }
}

/// Writes the bytes as they are, but to a terminal in hexadecimal, counted from `offset`.
pub(super) fn print_blocks(
    out: &mut io::StdoutLock<'_>,
    offset: u64,
    bytes: &[u8],
) -> io::Result<()> {
    const WIDTH: usize = 16;
    if !out.is_terminal() {
        return out.write_all(bytes);
    }
    for (offset, line) in (offset..).step_by(WIDTH).zip(bytes.chunks(WIDTH)) {
        let hex: Vec<_> = line.iter().map(|byte| format!("{byte:02x}")).collect();
        let text: String = line
            .iter()
            .map(|&byte| {
                if byte.is_ascii_graphic() {
                    byte.into()
                } else {
                    '.'
                }
            })
            .collect();
        writeln!(out, "{offset:012x}  {}  {text}", hex.join(" "))?;
    }
    Ok(())
}

impl Write {
    pub fn write(self, json: bool) -> Outcome {
        let device = self.dev.open(Access::Exclusive)?;
        let (drive, info) = (&device.drive, device.drive.info());
        self.consent.check_membership(&device)?;
        let zone = (info.model == Model::HostManaged).then(|| drive.zone_at(Lba(self.lba)));
        let zone = zone.transpose().map_err(|error| device.failure(error))?;
        let appends = zone.filter(|zone| zone.kind == ZoneKind::SequentialRequired);
        let (input, range) = self.load(
            &device,
            appends.map_or(info.capacity_blocks, |zone| zone.end().0),
        )?;

        // The drive sees the write in pieces, and would accept those before the one at fault.
        if info.model.is_zoned() {
            refuse_unusable(&device, &range)?;
        }
        if let Some(zone) = zone {
            let last = drive
                .zone_at(Lba(range.end - 1))
                .map_err(|error| device.failure(error))?;
            if last.start != zone.start
                && (appends.is_some() || last.kind == ZoneKind::SequentialRequired)
            {
                let boundary = if appends.is_some() {
                    zone.end()
                } else {
                    last.start
                };
                return Err(device.failure(format_args!(
                    "the write crosses the zone boundary at block {boundary}: {}",
                    SenseCode::WRITE_BOUNDARY
                )));
            }
        }
        if let Some(zone) = appends {
            let physical = info.physical_block_size;
            if !range.end.is_multiple_of(device.blocks(physical.into())) {
                return Err(device.failure(format_args!("unaligned write: in a sequential zone a write must end on a physical block of {physical} bytes; pad the input")));
            }
            if zone.condition == ZoneCondition::Full {
                return Err(device.failure(format_args!(
                    "the zone at block {} is full; reset it before writing to it",
                    zone.start
                )));
            }
            if range.start < (zone.start + device.track_blocks()).0 {
                return Err(device.failure(format_args!("unaligned write: block {} is on a free track; use `shingle ftwrite`, or write at the zone's write pointer", range.start)));
            }
        } else {
            self.confirm_in_place(&device, &range)?;
        }
        self.copy(&device, input, &range, json, |lba, bytes| {
            drive.write(lba, bytes)
        })
    }

    pub fn ftwrite(self, json: bool) -> Outcome {
        let device = self.dev.open(Access::Exclusive)?;
        let drive = &device.drive;
        let tracks = drive
            .free_tracks()
            .and_then(|tracks| tracks.ok_or(ftwrite_ext::Error::NotAdvertised));
        let tracks = tracks.map_err(|error| device.failure(error))?;
        self.consent.check_membership(&device)?;
        let zone = drive
            .zone_at(Lba(self.lba))
            .map_err(|error| device.failure(error))?;
        let free = zone.start.0..zone.start.0 + u64::from(tracks.track_blocks);
        let (input, range) = self.load(&device, free.end)?;
        if zone.kind == ZoneKind::Conventional {
            return Err(device.failure(format_args!(
                "block {} is in a conventional zone, which has no free track; use `shingle write`",
                self.lba
            )));
        }
        if range.end > free.end {
            return Err(device.failure(format_args!(
                "FTWrite must stay inside one free track; this zone's is blocks {} to {}",
                free.start,
                free.end - 1
            )));
        }
        let physical = drive.info().physical_block_size;
        if !(range.start | range.end).is_multiple_of(device.blocks(physical.into())) {
            return Err(device.failure(ftwrite_ext::Error::PartialPhysicalBlock(physical)));
        }
        self.confirm_in_place(&device, &range)?;
        self.copy(&device, input, &range, json, |lba, bytes| {
            drive.ftwrite(&tracks, lba, bytes)
        })
    }

    fn bad_input(&self, problem: impl Display) -> Failure {
        Failure::usage(format_args!("{}: {problem}", self.input.display()))
    }

    /// The input and the blocks that it covers. A stream is read until it passes block `limit`.
    fn load(&self, device: &Device, limit: u64) -> Outcome<(File, Range<u64>)> {
        let info = device.drive.info();
        let block_size = u64::from(info.logical_block_size);
        let most =
            limit.saturating_sub(self.lba) * block_size + u64::from(info.physical_block_size);
        let (file, bytes) = measure(&self.input, most)
            .map_err(|error| self.bad_input(format_args!("cannot read the input: {error}")))?;
        if bytes == 0 || !bytes.is_multiple_of(block_size) {
            return Err(self.bad_input(format_args!("the input has {bytes} bytes, but must be one or more whole {block_size}-byte blocks; pad it, for example with `truncate`")));
        }
        Ok((file, on_drive(device, self.lba, bytes / block_size)?))
    }

    fn confirm_in_place(&self, device: &Device, range: &Range<u64>) -> Outcome {
        if self.consent.yes {
            return Ok(());
        }
        let (name, blocks) = (
            device.path.display(),
            format!("blocks {} to {}", range.start, range.end - 1),
        );
        match device.signature() {
            Some(known) => confirm(
                &format!("this overwrites {blocks} of {name}, which holds {known}"),
                false,
            ),
            None => confirm(
                &format!("this overwrites the data in {blocks} of {name}"),
                !device.holds_data(range.clone(), u64::MAX)?,
            ),
        }
    }

    fn copy<E: Display>(
        &self,
        device: &Device,
        mut input: File,
        range: &Range<u64>,
        json: bool,
        write: impl Fn(Lba, &[u8]) -> Result<(), E>,
    ) -> Outcome {
        let (drive, step) = (&device.drive, device.blocks(CHUNK));
        let block_size = u64::from(drive.info().logical_block_size);
        let (resets, mut bytes) = (drive.resets_seen(), Vec::new());
        for lba in range.clone().step_by(step as usize) {
            bytes.resize((step.min(range.end - lba) * block_size) as usize, 0);
            input
                .read_exact(&mut bytes)
                .map_err(|error| self.bad_input(format_args!("cannot read the input: {error}")))?;
            write(Lba(lba), &bytes).map_err(|error| device.failure(error))?;
        }
        drive.flush().map_err(|error| device.failure(error))?;
        if drive.resets_seen() != resets {
            return Err(device.failure("the drive was reset meanwhile and may have lost the data; check its power, then write again"));
        }
        let blocks = range.end - range.start;
        if json {
            say!(
                "{}",
                json!({ "lba": range.start, "blocks": blocks, "bytes": blocks * block_size })
            );
        } else {
            say!(
                "{}: wrote {blocks} block(s) at {}",
                device.path.display(),
                range.start
            );
        }
        Ok(())
    }
}

/// Opens an input and finds its length. Up to `most` bytes of a stream go to a temporary file.
fn measure(path: &Path, most: u64) -> io::Result<(File, u64)> {
    /// A stream may be endless, and the temporary folder is not.
    const LONGEST_STREAM: u64 = 1 << 30;
    let source: Box<dyn io::Read> = if path == Path::new("-") {
        Box::new(io::stdin())
    } else {
        let file = File::open(path)?;
        let metadata = file.metadata()?;
        if metadata.is_file() {
            return Ok((file, metadata.len()));
        }
        Box::new(file)
    };
    let mut spool = tempfile::tempfile()?;
    let length = io::copy(&mut source.take(most.min(LONGEST_STREAM + 1)), &mut spool)?;
    if length > LONGEST_STREAM {
        return Err(io::Error::other(
            "a stream may have at most 1 GiB; put the data in a file",
        ));
    }
    spool.rewind()?;
    Ok((spool, length))
}
