//! Where a block device lies on those below it, through partitions, LUKS and linear LVM.

use std::process::{Command, Stdio};

use rangemap::RangeSet;

use super::mounts::Device;
use super::{Bytes, common, span};

const SECTOR_BYTES: u64 = 512;

#[derive(Debug, thiserror::Error)]
pub enum TraceError {
    #[error("{0} is a `{1}` device of device-mapper, whose blocks have no fixed place")]
    Target(Device, String),
    #[error("cannot read the table of {0} with `dmsetup`: {1}")]
    Table(Device, String),
}

/// Some bytes of the upper device, and where they begin on a lower one.
#[derive(Clone, Debug, PartialEq, Eq)]
struct Piece {
    bytes: Bytes,
    lower: Device,
    start: u64,
}

/// Where a device's bytes lie on the volume.
#[derive(Debug)]
pub struct Placement(Vec<(Bytes, u64)>);

impl Placement {
    /// For a device that lies in one piece from `offset` on.
    pub fn from_offset(device: Device, offset: u64) -> Self {
        Self(vec![(0..device.size(), offset)])
    }

    /// Follows a device down to those that `is_volume` picks. What lies elsewhere is left out.
    pub fn trace(device: Device, is_volume: &dyn Fn(Device) -> bool) -> Result<Self, TraceError> {
        if is_volume(device) {
            return Ok(Self::from_offset(device, 0));
        }
        let mut placed = Vec::new();
        let pieces = if device.lies_on(is_volume) {
            pieces(device)?
        } else {
            Vec::new()
        };
        for piece in pieces {
            let taken = span(piece.start, piece.bytes.end - piece.bytes.start);
            for (bytes, start) in Self::trace(piece.lower, is_volume)?.0 {
                let part = bytes.start.max(taken.start)..bytes.end.min(taken.end);
                if !part.is_empty() {
                    let above = span(
                        piece.bytes.start + (part.start - taken.start),
                        part.end - part.start,
                    );
                    placed.push((above, start + (part.start - bytes.start)));
                }
            }
        }
        Ok(Self(placed))
    }

    pub fn is_elsewhere(&self) -> bool {
        self.0.is_empty()
    }

    /// The device's own bytes that lie in these of the volume.
    pub fn bytes_in(&self, of_volume: &RangeSet<u64>) -> RangeSet<u64> {
        let mut own = RangeSet::new();
        for (bytes, start) in &self.0 {
            let below = span(*start, bytes.end - bytes.start);
            let lift = |address: u64| bytes.start + (address - start);
            own.extend(common(of_volume, &below).map(|it| lift(it.start)..lift(it.end)));
        }
        own
    }
}

impl Device {
    pub fn size(self) -> u64 {
        self.sectors("size").unwrap_or(0)
    }

    fn sectors(self, attribute: &str) -> Option<u64> {
        bytes_of(&self.attribute(attribute)?)
    }

    /// The whole disk, if this is a partition.
    fn disk(self) -> Option<Self> {
        self.attribute("partition")?;
        Self::parse(&self.attribute("../dev")?)
    }

    fn lies_on(self, is_volume: &dyn Fn(Self) -> bool) -> bool {
        let used = std::fs::read_dir(self.folder().join("slaves"))
            .into_iter()
            .flatten()
            .flatten();
        let used = used
            .filter_map(|it| Self::parse(&std::fs::read_to_string(it.path().join("dev")).ok()?));
        used.chain(self.disk())
            .any(|lower| is_volume(lower) || lower.lies_on(is_volume))
    }
}

fn bytes_of(sectors: &str) -> Option<u64> {
    sectors.parse::<u64>().ok()?.checked_mul(SECTOR_BYTES)
}

fn pieces(device: Device) -> Result<Vec<Piece>, TraceError> {
    if let Some((lower, start)) = device.disk().zip(device.sectors("start")) {
        return Ok(vec![Piece {
            bytes: 0..device.size(),
            lower,
            start,
        }]);
    }
    let mut command = Command::new("dmsetup");
    command.args([
        "table",
        "--major",
        &device.major.to_string(),
        "--minor",
        &device.minor.to_string(),
    ]);
    let output = command
        .stdin(Stdio::null())
        .output()
        .map_err(|error| TraceError::Table(device, error.to_string()))?;
    if !output.status.success() {
        let complaint = String::from_utf8_lossy(&output.stderr);
        return Err(TraceError::Table(
            device,
            complaint.trim().replace('\n', " "),
        ));
    }
    let table = String::from_utf8_lossy(&output.stdout);
    let piece = |line: &str| {
        let target = || line.split(' ').nth(2).unwrap_or_default().into();
        parse_table_line(line).ok_or_else(|| TraceError::Target(device, target()))
    };
    table.lines().map(piece).collect()
}

fn parse_table_line(line: &str) -> Option<Piece> {
    match line.split(' ').collect::<Vec<_>>()[..] {
        [first, length, "linear", lower, start]
        | [first, length, "crypt", _, _, _, lower, start, ..] => Some(Piece {
            bytes: span(bytes_of(first)?, bytes_of(length)?),
            lower: Device::parse(lower)?,
            start: bytes_of(start)?,
        }),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_targets_with_a_fixed_place_are_followed() {
        let piece = Piece {
            bytes: 512..1536,
            lower: Device { major: 8, minor: 1 },
            start: 2048,
        };
        for line in [
            "1 2 linear 8:1 4",
            "1 2 crypt aes-xts-plain64 :64:logon:x 0 8:1 4 1 sector_size:4096",
        ] {
            assert_eq!(parse_table_line(line).as_ref(), Some(&piece));
        }
        for line in ["0 8 thin 253:2 1", "0 8 striped 2 128 8:1 0 8:2 0", ""] {
            assert_eq!(parse_table_line(line), None);
        }
    }

    #[test]
    fn a_range_across_two_pieces_is_parted_at_100_tb() {
        const FAR: u64 = 100_000_000_000_000;
        let placement = Placement(vec![(0..100, FAR + 100), (FAR..FAR + 50, FAR + 50)]);
        let found = placement.bytes_in(&RangeSet::from_iter([0..9, FAR + 90..FAR + 110]));
        assert_eq!(Vec::from_iter(found), [0..10, FAR + 40..FAR + 50]);
    }
}
