//! What a command block is called, and whether it changes a drive.

use std::fmt;

use crate::wire::ata::PassThrough;
use crate::wire::padded;
use crate::wire::scsi::{ACTION_MASK, START, opcode};

/// A command block, as far as this crate knows it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Command {
    /// The name in the standards. For ATA PASS-THROUGH it is that of the ATA command inside.
    pub name: Option<&'static str>,
    /// Whether it may change the drive's data, zones or settings. An unknown command may.
    pub changes: bool,
    is_ata: bool,
}

/// A name, and whether the command changes the drive.
type Entry = (&'static str, bool);

const fn reads(name: &'static str) -> Entry {
    (name, false)
}

const fn changes(name: &'static str) -> Entry {
    (name, true)
}

impl Command {
    /// Looks up any bytes.
    pub fn of(cdb: &[u8]) -> Self {
        let (is_ata, entry) = match *cdb {
            [opcode::ATA_PASS_THROUGH_16, ..] if cdb.len() >= 16 => {
                let task: PassThrough = padded(cdb);
                let feature = task.feature.get() as u8;
                (true, passed_through(task.protocol, task.command, feature))
            }
            [opcode::ATA_PASS_THROUGH_12, ..] if cdb.len() >= 12 => {
                (true, passed_through(cdb[1], cdb[9], cdb[3]))
            }
            [code, flags, _, _, byte_4, _, ..] => (false, scsi(code, flags & ACTION_MASK, byte_4)),
            _ => (false, None),
        };
        Self {
            name: entry.map(|(name, _)| name),
            changes: entry.is_none_or(|(_, changes)| changes),
            is_ata,
        }
    }
}

impl fmt::Display for Command {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let set = if self.is_ata { "ATA " } else { "" };
        write!(f, "{set}{}", self.name.unwrap_or("unknown command"))
    }
}

/// The vendor codes of `FTWrite` mean something else on a drive that does not advertise it.
const FTWRITE: Entry = changes("FTWrite or another vendor command");

fn scsi(code: u8, action: u8, byte_4: u8) -> Option<Entry> {
    Some(match (code, action) {
        (0x00, _) => reads("TEST UNIT READY"),
        (0x03, _) => reads("REQUEST SENSE"),
        (0x04, _) => changes("FORMAT UNIT"),
        (0x07, _) => changes("REASSIGN BLOCKS"),
        (0x08, _) => reads("READ(6)"),
        (0x0A, _) => changes("WRITE(6)"),
        (0x12, _) => reads("INQUIRY"),
        (0x15, _) => changes("MODE SELECT(6)"),
        (0x1A, _) => reads("MODE SENSE(6)"),
        // A reader must be able to start a stopped drive.
        (0x1B, _) => ("START STOP UNIT", byte_4 != START),
        (0x1C, _) => reads("RECEIVE DIAGNOSTIC RESULTS"),
        (0x1D, _) => changes("SEND DIAGNOSTIC"),
        (0x25, _) => reads("READ CAPACITY(10)"),
        (0x28, _) => reads("READ(10)"),
        (0x2A, _) => changes("WRITE(10)"),
        (0x2F, _) => reads("VERIFY(10)"),
        (0x35, _) => reads("SYNCHRONIZE CACHE(10)"),
        (0x37, _) => reads("READ DEFECT DATA(10)"),
        (0x3B, _) => changes("WRITE BUFFER"),
        (0x3C, _) => reads("READ BUFFER(10)"),
        (0x41, _) => changes("WRITE SAME(10)"),
        (0x42, _) => changes("UNMAP"),
        (0x48, _) => changes("SANITIZE"),
        (0x4C, _) => changes("LOG SELECT"),
        (0x4D, _) => reads("LOG SENSE"),
        (0x55, _) => changes("MODE SELECT(10)"),
        (0x5A, _) => reads("MODE SENSE(10)"),
        (0x5E, _) => reads("PERSISTENT RESERVE IN"),
        (0x5F, _) => changes("PERSISTENT RESERVE OUT"),
        (0x88, _) => reads("READ(16)"),
        (0x8A, _) => changes("WRITE(16)"),
        (0x8F, _) => reads("VERIFY(16)"),
        (0x91, _) => reads("SYNCHRONIZE CACHE(16)"),
        (0x93, _) => changes("WRITE SAME(16)"),
        (0x94, 0x01) => changes("CLOSE ZONE"),
        (0x94, 0x02) => changes("FINISH ZONE"),
        (0x94, 0x03) => changes("OPEN ZONE"),
        (0x94, 0x04) => changes("RESET WRITE POINTER"),
        (0x94, 0x10) => changes("SEQUENTIALIZE ZONE"),
        (0x95, 0x00) => reads("REPORT ZONES"),
        (0x95, 0x06) => reads("REPORT REALMS"),
        (0x95, 0x07) => reads("REPORT ZONE DOMAINS"),
        (0x95, 0x08) => changes("ZONE ACTIVATE"),
        (0x95, 0x09) => reads("ZONE QUERY"),
        (0x9E, 0x10) => reads("READ CAPACITY(16)"),
        (0x9E, 0x12) => reads("GET LBA STATUS"),
        (0x9E, 0x17) => reads("GET PHYSICAL ELEMENT STATUS"),
        (0x9E, 0x18) => changes("REMOVE ELEMENT AND TRUNCATE"),
        (0x9E, 0x19) => changes("RESTORE ELEMENTS AND REBUILD"),
        (0x9E, 0x1A) => changes("REMOVE ELEMENT AND MODIFY ZONES"),
        (0xA0, _) => reads("REPORT LUNS"),
        (0xA3, 0x0C) => reads("REPORT SUPPORTED OPERATION CODES"),
        (0xA8, _) => reads("READ(12)"),
        (0xAA, _) => changes("WRITE(12)"),
        (0xB7, _) => reads("READ DEFECT DATA(12)"),
        (0xDA, _) => FTWRITE,
        _ => return None,
    })
}

fn passed_through(protocol: u8, command: u8, feature: u8) -> Option<Entry> {
    // With these two protocols the translator resets the drive, whatever the command.
    match protocol >> 1 & 0x0F {
        0 => Some(changes("hardware reset")),
        1 => Some(changes("software reset")),
        _ => ata(command, feature),
    }
}

fn ata(command: u8, feature: u8) -> Option<Entry> {
    Some(match (command, feature) {
        (0x06, _) => changes("DATA SET MANAGEMENT"),
        (0x0B, _) => reads("REQUEST SENSE DATA EXT"),
        (0x12, _) => reads("GET PHYSICAL ELEMENT STATUS"),
        (0x20, _) => reads("READ SECTORS"),
        (0x24, _) => reads("READ SECTORS EXT"),
        (0x25, _) => reads("READ DMA EXT"),
        (0x2F, _) => reads("READ LOG EXT"),
        (0x34, _) => changes("WRITE SECTORS EXT"),
        (0x35, _) => changes("WRITE DMA EXT"),
        (0x3D, _) => changes("WRITE DMA FUA EXT"),
        (0x3F, _) => changes("WRITE LOG EXT"),
        (0x42, _) => reads("READ VERIFY SECTORS EXT"),
        (0x45, _) => changes("WRITE UNCORRECTABLE EXT"),
        (0x47, _) => reads("READ LOG DMA EXT"),
        (0x4A, _) => match feature & ACTION_MASK {
            0x00 => reads("REPORT ZONES EXT"),
            0x06 => reads("REPORT REALMS EXT"),
            0x07 => reads("REPORT ZONE DOMAINS EXT"),
            0x08 => changes("ZONE ACTIVATE EXT"),
            0x09 => reads("ZONE QUERY EXT"),
            _ => return None,
        },
        (0x60, _) => reads("READ FPDMA QUEUED"),
        (0x61, _) => changes("WRITE FPDMA QUEUED"),
        (0x7C, _) => changes("REMOVE ELEMENT AND TRUNCATE"),
        (0x7D, _) => changes("RESTORE ELEMENTS AND REBUILD"),
        (0x7E, _) => changes("REMOVE ELEMENT AND MODIFY ZONES"),
        (0x8A, _) => FTWRITE,
        // It resets the drive's registers under any other user.
        (0x90, _) => changes("EXECUTE DEVICE DIAGNOSTIC"),
        (0x92, _) => changes("DOWNLOAD MICROCODE"),
        (0x9F, 0x01) => changes("CLOSE ZONE EXT"),
        (0x9F, 0x02) => changes("FINISH ZONE EXT"),
        (0x9F, 0x03) => changes("OPEN ZONE EXT"),
        (0x9F, 0x04) => changes("RESET WRITE POINTER EXT"),
        (0x9F, 0x05) => changes("SEQUENTIALIZE ZONE EXT"),
        (0xB0, 0xD0) => reads("SMART READ DATA"),
        (0xB0, 0xD1) => reads("SMART READ THRESHOLDS"),
        (0xB0, 0xD5) => reads("SMART READ LOG"),
        (0xB0, 0xD6) => changes("SMART WRITE LOG"),
        (0xB0, 0xDA) => reads("SMART RETURN STATUS"),
        (0xB0, _) => changes("SMART"),
        (0xB4, _) => changes("SANITIZE DEVICE"),
        (0xC8, _) => reads("READ DMA"),
        (0xE0, _) => changes("STANDBY IMMEDIATE"),
        (0xE1, 0x00) => reads("IDLE IMMEDIATE"),
        (0xE1, _) => changes("IDLE IMMEDIATE"),
        (0xE5, _) => reads("CHECK POWER MODE"),
        (0xE7, _) => reads("FLUSH CACHE"),
        (0xEA, _) => reads("FLUSH CACHE EXT"),
        (0xEC, _) => reads("IDENTIFY DEVICE"),
        (0xEF, _) => changes("SET FEATURES"),
        (0xF4, _) => changes("SECURITY ERASE UNIT"),
        _ => return None,
    })
}
