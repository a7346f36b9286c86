//! Whether a drive holds anything, and what.

use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};

use ftwrite_ext::FtWrite;
use zbc_sys::{ErrorKind, Lba, Model, Zone, ZoneCondition, ZoneFilter, ZoneKind};

use super::Device;
use crate::failure::Outcome;

/// Every signature lies within this many bytes from the start.
const HEAD: u64 = 256 << 10;
/// How much is searched for data before a drive counts as blank, holes of an image apart.
const SEARCH: u64 = 64 << 20;
const STEP: u64 = 1 << 20;

/// A byte offset, the bytes there and what they mean. The weakest evidence comes last.
const SIGNATURES: &[(usize, &[u8], &str)] = &[
    (0, b"LUKS\xBA\xBE", "an encrypted LUKS volume"),
    (0, b"\xFC\x4E\x2B\xA9", "a member of an md array"),
    (0x1000, b"\xFC\x4E\x2B\xA9", "a member of an md array"),
    (0x218, b"LVM2 001", "an LVM physical volume"),
    (0, b"DBZD", "a dm-zoned volume"),
    (0x1018, b"\xC6\x85\x73\xF6", "a bcache device"),
    (0, b"XFSB", "an XFS file system"),
    (0, b"SFOZ", "a zonefs file system"),
    (0, b"QFI\xFB", "a qcow2 image"),
    (0x400, b"\x10\x20\xF5\xF2", "an F2FS file system"),
    (0x1_0040, b"_BHRfS_M", "a Btrfs file system"),
    (0x40, b"_BHRfS_M", "a zoned Btrfs file system"),
    (0x2_0000, b"\x0C\xB1\xBA\x00", "a member of a ZFS pool"),
    (3, b"NTFS    ", "an NTFS file system"),
    (3, b"EXFAT   ", "an exFAT file system"),
    (0x52, b"FAT32   ", "a FAT file system"),
    (0x8001, b"CD001", "an ISO 9660 file system"),
    (0xFF6, b"SWAPSPACE2", "swap space"),
    (0x200, b"EFI PART", "a GPT partition table"),
    (0x1000, b"EFI PART", "a GPT partition table"),
    (0x438, b"\x53\xEF", "an ext2, ext3 or ext4 file system"),
    (0x406, b"\x34\x34\x18\x01", "a NILFS2 file system"),
    (
        0x1FE,
        b"\x55\xAA",
        "an MBR partition table or a boot sector",
    ),
];

fn signature(head: &[u8]) -> Option<&'static str> {
    let found = |&&(offset, magic, _): &&(usize, &[u8], &str)| {
        head.get(offset..)
            .is_some_and(|rest| rest.starts_with(magic))
    };
    SIGNATURES.iter().find(found).map(|signature| signature.2)
}

pub(super) fn is_zero(bytes: &[u8]) -> bool {
    bytes
        .first()
        .is_none_or(|&first| first == 0 && bytes[1..] == bytes[..bytes.len() - 1])
}

/// What a file or an ordinary disk holds, or `None` if it is blank.
pub(super) fn of_file(mut file: &File) -> io::Result<Option<String>> {
    let size = file.seek(SeekFrom::End(0))?;
    let mut bytes = Vec::new();
    for offset in (0..size.min(SEARCH))
        .step_by(STEP as usize)
        .chain([size.saturating_sub(STEP)])
    {
        bytes.resize(STEP.min(size - offset) as usize, 0);
        file.read_exact_at(&mut bytes, offset)?;
        if !is_zero(&bytes) {
            return Ok(Some(
                signature(&bytes)
                    .filter(|_| offset == 0)
                    .unwrap_or("data")
                    .into(),
            ));
        }
    }
    let metadata = file.metadata()?;
    Ok((metadata.is_file() && size > SEARCH && metadata.blocks() > 0).then(|| "data".into()))
}

impl Device {
    /// What the drive holds, in words, or `None` if it is blank.
    pub fn contents(&self) -> Outcome<Option<String>> {
        if let Some(known) = self
            .array_membership()
            .or_else(|| self.signature().map(Into::into))
        {
            return Ok(Some(known));
        }
        let (info, track) = (self.drive.info(), self.track_blocks());
        let written = if info.model.is_zoned() {
            self.written_zones(track)?
        } else {
            0
        };
        if written > 0 {
            return Ok(Some(format!("data in {written} sequential zone(s)")));
        }
        Ok(self.find_stray_data()?.map(|_| "data".into()))
    }

    /// The first blocks that are written in place and keep the drive from counting as blank.
    pub(super) fn find_stray_data(&self) -> Outcome<Option<Range<u64>>> {
        let end = self.drive.info().capacity_blocks;
        match self.find_data(0..end, SEARCH)? {
            None => self.find_data(end.saturating_sub(self.blocks(STEP))..end, STEP),
            found => Ok(found),
        }
    }

    pub(super) fn blocks(&self, bytes: u64) -> u64 {
        bytes / u64::from(self.drive.info().logical_block_size)
    }

    /// The length of a free track, or 0 on a drive without them.
    pub(super) fn track_blocks(&self) -> u64 {
        self.checked_track_blocks().unwrap_or(0)
    }

    /// The same, where a failure to find out must not pass for a drive without them.
    pub(super) fn checked_track_blocks(&self) -> Outcome<u64> {
        let tracks = self.drive.free_tracks();
        let tracks = tracks.map_err(|error| self.failure(error))?;
        Ok(tracks.map_or(0, |tracks| tracks.track_blocks.into()))
    }

    /// The file system, volume or partition table that the drive begins with.
    pub(super) fn signature(&self) -> Option<&'static str> {
        let info = self.drive.info();
        let readable = match self.drive.zone_at(Lba(0)) {
            Ok(zone) => zone.write_pointer.unwrap_or(zone.end()).0,
            Err(_) => info.capacity_blocks,
        };
        let mut head = vec![
            0;
            (readable.min(self.blocks(HEAD)) * u64::from(info.logical_block_size))
                as usize
        ];
        self.drive.read(Lba(0), &mut head).ok()?;
        signature(&head)
    }

    /// How many sequential zones a reset would take data from.
    pub(super) fn written_zones(&self, track: u64) -> Outcome<usize> {
        let count = |filter| self.drive.count_zones(Lba(0), filter);
        let counted = || -> Result<usize, zbc_sys::Error> {
            let reserved =
                self.drive
                    .zones_matching(Lba(0), usize::MAX, ZoneFilter::ExplicitOpen)?;
            let reserved = reserved
                .iter()
                .filter(|zone| is_written(zone, track))
                .count();
            Ok(reserved
                + count(ZoneFilter::ImplicitOpen)?
                + count(ZoneFilter::Closed)?
                + count(ZoneFilter::Full)?)
        };
        counted().map_err(|error| self.failure(error))
    }

    /// Whether the blocks of `range` that can be overwritten in place hold anything but zeros,
    /// as far as reading `budget` bytes shows. Unreadable blocks count as data.
    pub(super) fn holds_data(&self, range: Range<u64>, budget: u64) -> Outcome<bool> {
        Ok(self.find_data(range, budget)?.is_some())
    }

    fn find_data(&self, range: Range<u64>, budget: u64) -> Outcome<Option<Range<u64>>> {
        let (info, track) = (self.drive.info(), self.track_blocks());
        let (mut lba, mut budget, mut bytes) = (range.start, self.blocks(budget), Vec::new());
        while budget > 0 {
            let stored = self
                .emulator
                .as_ref()
                .map_or(Some(Lba(lba)), |emulator| emulator.next_stored(Lba(lba)));
            let Some(Lba(start)) = stored.filter(|stored| stored.0 < range.end) else {
                break;
            };
            let mut end = range.end.min(start + self.blocks(STEP));
            if info.model.is_zoned() {
                let zone = self
                    .drive
                    .zone_at(Lba(start))
                    .map_err(|error| self.failure(error))?;
                let in_place = match zone.kind {
                    _ if zone.condition == ZoneCondition::Inactive => zone.start,
                    _ if info.model == Model::HostAware => zone.end(),
                    ZoneKind::Conventional => zone.end(),
                    ZoneKind::SequentialOrBefore => zone.write_pointer.unwrap_or(zone.end()),
                    _ => zone.start + track,
                };
                end = end.min(in_place.0);
                if start >= end {
                    // A real drive has thousands of such zones, and each look costs a command.
                    budget = budget.saturating_sub(self.blocks(HEAD));
                    lba = zone.end().0;
                    continue;
                }
            }
            bytes.resize(
                ((end - start) * u64::from(info.logical_block_size)) as usize,
                0,
            );
            match self.drive.read(Lba(start), &mut bytes) {
                Ok(()) if is_zero(&bytes) => {}
                Err(error) if matches!(error.kind(), ErrorKind::Gone | ErrorKind::Timeout) => {
                    return Err(self.failure(error));
                }
                _ => return Ok(Some(start..end)),
            }
            budget = budget.saturating_sub(end - start);
            lba = end;
        }
        Ok(None)
    }
}

/// Whether a reset would take data from the zone.
pub(super) fn is_written(zone: &Zone, track: u64) -> bool {
    zone.condition == ZoneCondition::Full
        || zone
            .write_pointer
            .is_some_and(|pointer| pointer > zone.start + track)
}
