//! What opening a drive sends, and what it concludes.

use std::sync::Arc;

use zbc_sys::Data;
use zbc_sys::{Attachment, Drive, Lba, Model, Protocol, Reply, SenseCode};

use crate::captures::Captures;
use crate::retries::sense;
use crate::{Answer, Scripted, reply, scripted};

const SECTORS: u64 = 1 << 32;
const PASS_THROUGH: u8 = 0x85;

/// A SATA drive with the zoned page, and its translator.
#[derive(Clone, Copy)]
struct Sata {
    device_type: u8,
    /// The word at offset 56 of the zoned page.
    extensions: u64,
    /// The translator's view.
    sectors: u64,
    knows_read_16: bool,
}

const PLAIN: Sata = Sata {
    device_type: 0x14,
    extensions: 0,
    sectors: SECTORS,
    knows_read_16: true,
};

impl Sata {
    fn device(self) -> Arc<Scripted<impl Fn(&[u8], Data<'_>) -> Answer>> {
        scripted(move |cdb, data| {
            let mut page = [0; 512];
            let mut put =
                |at: usize, bytes: &[u8]| page[at..][..bytes.len()].copy_from_slice(bytes);
            match (cdb[0], cdb.get(14)) {
                (0x12, _) if cdb[1] == 0 => {
                    put(0, &[self.device_type]);
                    put(8, b"ATA     ");
                }
                (0x9E, _) => {
                    put(0, &(self.sectors - 1).to_be_bytes());
                    put(8, &512u32.to_be_bytes());
                }
                (0x88, _) if !self.knows_read_16 => return Ok(sense(SenseCode::INVALID_OPCODE)),
                (PASS_THROUGH, Some(0xEC)) => {
                    // Words 82 to 85: both caches exist, 48 bits, logs, and only look-ahead is on.
                    put(164, &[0x60, 0, 0, 0x04, 0x20, 0, 0x40, 0]);
                    put(200, &SECTORS.to_le_bytes());
                }
                (PASS_THROUGH, Some(0x2F)) => match (cdb[8], cdb[10]) {
                    (0x00, _) => put(2 * 0x30, &[10]),
                    (_, 0) => put(8, &[1, 9]),
                    _ => put(56, &(1 << 63 | self.extensions).to_le_bytes()),
                },
                (PASS_THROUGH, Some(0x4A)) => put(8, &(2 * SECTORS - 1).to_le_bytes()),
                _ => return Ok(Reply::good(data.len())),
            }
            Ok(reply(&page, data))
        })
    }
}

#[test]
fn sata_data_is_not_sent_unqueued_where_the_translator_can_carry_it() {
    let cut_short = Sata {
        sectors: SECTORS / 2,
        ..PLAIN
    };
    let old = Sata {
        knows_read_16: false,
        ..PLAIN
    };
    for (sata, forced, opcodes) in [
        (PLAIN, false, [0x88, 0x8A]),
        (PLAIN, true, [PASS_THROUGH; 2]),
        (cut_short, false, [PASS_THROUGH; 2]),
        (old, false, [PASS_THROUGH; 2]),
    ] {
        let device = sata.device();
        let drive = if forced {
            Drive::with_protocol(device.clone(), Protocol::Ata).unwrap()
        } else {
            device.drive()
        };
        device.take();
        drive.read(Lba(0), &mut [0; 512]).unwrap();
        drive.write(Lba(0), &[0; 512]).unwrap();
        let sent: Vec<_> = device.take().iter().map(|cdb| cdb[0]).collect();
        assert_eq!(
            (drive.info().protocol, sent),
            (Protocol::Ata, opcodes.into())
        );
    }
}

#[test]
fn opening_a_sata_drive_runs_no_diagnostic() {
    for device_type in [0x14, 0] {
        let device = Sata {
            device_type,
            ..PLAIN
        }
        .device();
        Drive::new(device.clone()).unwrap();
        let sent = device.take();
        let ata = sent.iter().filter(|cdb| cdb[0] == PASS_THROUGH);
        let commands: Vec<_> = ata.map(|cdb| cdb[14]).collect();
        assert!(commands.contains(&0xEC) && !commands.contains(&0x90));
    }
}

#[test]
fn a_drive_with_zone_domains_is_not_called_conventional() {
    let mut captures = Captures::load("512");
    for capture in &mut captures.0 {
        match capture.cdb[..3] {
            [0x12, 0, _] => capture.body[0] = 0,
            [0x12, 1, 0xB6] => capture.body[4] |= 0x20,
            _ => {}
        }
    }
    let scsi = scripted(move |cdb, data| {
        captures.identify(cdb, data, |data| {
            Ok(captures.get("report-zones-fresh").answer(data))
        })
    });
    let sata = |extensions| {
        Sata {
            device_type: 0,
            extensions,
            ..PLAIN
        }
        .device()
        .drive()
    };
    for drive in [scsi.drive(), sata(1), sata(2)] {
        let info = drive.info();
        assert!(info.zone_domains && info.attachment != Attachment::HidesZones);
        assert_eq!(info.model, Model::HostManaged);
        assert!(drive.zone_domains().is_some());
    }
    // IDENTIFY DEVICE counts the first domain, and the zone report all of them.
    assert_eq!(sata(1).info().capacity_blocks, 2 * SECTORS);
    assert!(!PLAIN.device().drive().info().zone_domains);
}

#[test]
fn cache_settings_are_not_misread() {
    let settings = |drive: Drive| {
        let caching = drive.caching().unwrap();
        (caching.write_cache, caching.look_ahead)
    };
    assert_eq!(settings(PLAIN.device().drive()), (Some(false), Some(true)));
    let page = [&[0x88, 18, 0x04][..], &[0; 9], &[0x20], &[0; 7]].concat();
    for (opcode, header, expected) in [
        (
            0x5A,
            vec![0, 34, 0, 0, 0, 0, 0, 8],
            (Some(true), Some(false)),
        ),
        (0x1A, vec![31, 0, 0, 8], (Some(true), Some(false))),
        (0x1A, vec![31, 0, 0, 200], (None, None)),
        (0x00, vec![], (None, None)),
    ] {
        let (captures, answer) = (
            Captures::load("512"),
            [&header[..], &[0; 8], &page].concat(),
        );
        let device = scripted(move |cdb, data| {
            captures.identify(cdb, data, |data| {
                Ok(if cdb[0] == opcode {
                    reply(&answer, data)
                } else {
                    sense(SenseCode::INVALID_OPCODE)
                })
            })
        });
        assert_eq!(settings(device.drive()), expected);
    }
}
