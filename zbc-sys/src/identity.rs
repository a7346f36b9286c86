//! Which drive a device is, whatever the path to it.

use std::fmt::Write;

use crate::wire::scsi::VpdHeader;
use crate::wire::{padded, text};

/// What a designator names.
const UNIT: u8 = 0;
const TARGET_DEVICE: u8 = 2;
/// Its types, the preferred one first.
const NAA: u8 = 3;
const EUI: u8 = 2;

/// What a drive says it is. Designators are written as in sysfs: `naa.5000c500d81c4aef`.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Identity {
    /// The designator of the logical unit, or a SATA drive's world wide name.
    pub designator: Option<String>,
    /// The serial number; empty if the drive gives none.
    pub serial: String,
    /// The designator of the device that holds the logical unit.
    pub device: Option<String>,
}

impl Identity {
    /// Decodes VPD pages 83h and 80h with their headers, as sysfs keeps them. Either may be empty.
    pub fn from_pages(identification: &[u8], serial: &[u8]) -> Self {
        fn body(page: &[u8]) -> &[u8] {
            let rest = page.get(size_of::<VpdHeader>()..).unwrap_or_default();
            &rest[..rest
                .len()
                .min(padded::<VpdHeader>(page).length.get().into())]
        }
        Self::from_designators(body(identification), text(body(serial)))
    }

    pub(crate) fn from_designators(mut list: &[u8], serial: String) -> Self {
        let mut found = Vec::new();
        while let [_, flags, _, length, ref rest @ ..] = *list
            && let Some((bytes, later)) = rest.split_at_checked(length.into())
        {
            found.push((flags >> 4 & 3, flags & 0x0F, bytes));
            list = later;
        }
        let name = |wanted| {
            let fitting = found.iter().filter(|(association, kind, bytes)| {
                *association == wanted && [NAA, EUI].contains(kind) && bytes.len() >= 8
            });
            let &(_, kind, bytes) = fitting.max_by_key(|(_, kind, bytes)| (*kind, bytes.len()))?;
            Some(hexadecimal(
                if kind == NAA { "naa." } else { "eui." },
                bytes,
            ))
        };
        Self {
            designator: name(UNIT),
            serial,
            device: name(TARGET_DEVICE),
        }
    }

    pub(crate) fn of_ata(world_wide_name: Option<[u8; 8]>, serial: String) -> Self {
        Self {
            designator: world_wide_name.map(|name| hexadecimal("naa.", &name)),
            serial,
            device: None,
        }
    }

    /// Whether other drives may well say the same: it has no designator, or that or the serial
    /// number is a placeholder, such as some bridges give to all their drives.
    pub fn is_bogus(&self) -> bool {
        !self.designator.as_deref().is_some_and(is_plausible)
            || (!self.serial.is_empty() && is_placeholder(&self.serial))
    }

    /// Whether both are one logical unit, as on two paths to a drive. A bogus identity is no other.
    pub fn is_same_unit(&self, other: &Self) -> bool {
        !self.is_bogus() && (&self.designator, &self.serial) == (&other.designator, &other.serial)
    }

    /// Whether they are two logical units of one device, which fail together: the halves of a
    /// dual-actuator drive, or two volumes of one controller.
    pub fn shares_device_with(&self, other: &Self) -> bool {
        /// Seagate's halves have long designators that differ only in the second eight bytes.
        fn seagate(identity: &Identity) -> Option<&str> {
            let designator = identity.designator.as_deref()?;
            designator.strip_prefix("naa.6000c50")?.get(..9)
        }
        let named = self.device.as_deref().is_some_and(is_plausible) && self.device == other.device;
        let numbered = seagate(self).is_some() && seagate(self) == seagate(other);
        !self.is_bogus()
            && !other.is_bogus()
            && self.designator != other.designator
            && (named || numbered)
    }
}

fn hexadecimal(prefix: &str, bytes: &[u8]) -> String {
    bytes.iter().fold(prefix.into(), |mut text, byte| {
        // Writing to a string cannot fail.
        let _ = write!(text, "{byte:02x}");
        text
    })
}

/// Whether a designator names a maker, where its format has one, and a unit.
fn is_plausible(designator: &str) -> bool {
    let parts = match designator.split_at_checked("naa.5".len()) {
        Some(("naa.5" | "naa.6", digits)) => digits.split_at_checked(6),
        Some((_, digits)) => Some(("", digits)),
        None => None,
    };
    parts.is_some_and(|(maker, unit)| maker != "000000" && !is_placeholder(unit))
}

/// Zeros and then one repeated character, or digits that count up.
fn is_placeholder(text: &str) -> bool {
    let rest = text.trim_start_matches('0');
    rest.chars().all(|it| rest.starts_with(it)) || text.contains("12345678")
}
