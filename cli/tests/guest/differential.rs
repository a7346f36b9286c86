//! One seeded stream of valid and invalid commands, sent to the emulator and to `scsi_debug`.
//! This runs inside the guest.

use std::collections::BTreeMap;
use std::process::Command;
use std::sync::Arc;

use fastrand::Rng;
use shingle_emulator::{Config, Emulator, Profile, Sector};
use zbc_sys::{
    Access, Data, Drive, Lba, Sense, SenseCode, SgIo, Status, Transport, Zone, ZoneCondition,
    ZoneOp,
};

const COMMANDS: usize = 4000;
const MAX_OPEN: usize = 3;
const READ: u8 = 0x88;
const WRITE: u8 = 0x8A;
const ZBC_OUT: u8 = 0x94;
const ZBC_IN: u8 = 0x95;

#[derive(Debug, Clone, Copy)]
struct Request {
    opcode: u8,
    action: u8,
    lba: u64,
    length: u32,
    options: u8,
}

struct Outcome {
    status: Status,
    code: SenseCode,
    data: Vec<u8>,
}

impl Request {
    fn random(rng: &mut Rng, zones: &[Zone], physical: u64) -> Self {
        let zone = zones[rng.usize(..zones.len())];
        let pointer = zone.write_pointer.unwrap_or(zone.start).0;
        let anywhere = [
            zone.start.0,
            zone.end().0 - physical,
            zone.end().0,
            pointer + physical,
            pointer + 1,
            u64::from(u32::MAX),
        ];
        let wrong = rng.u8(..5) == 0;
        let mut place = |right| {
            if wrong {
                anywhere[rng.usize(..anywhere.len())]
            } else {
                right
            }
        };
        let (at_pointer, at_start) = (place(pointer), place(zone.start.0));
        // The guest is slow, so a write to the end of a zone is usually cut short.
        let longest = if rng.u8(..4) == 0 {
            zone.length
        } else {
            8 * physical
        };
        let rest = zone.end().0.saturating_sub(at_pointer).min(longest);
        let lengths = [
            physical,
            physical,
            2 * physical,
            16 * physical,
            physical + 1,
            rest,
            rest + physical,
        ];
        let blocks = lengths[rng.usize(..lengths.len())] as u32;
        let (opcode, action, lba, length, options) = match rng.u8(..40) {
            0..14 => (WRITE, 0, at_pointer, blocks, 0),
            14..19 => (READ, 0, at_start, blocks, 0),
            19..33 => (ZBC_OUT, [1, 2, 3, 3, 4, 4][rng.usize(..6)], at_start, 0, 0),
            33 => (ZBC_OUT, rng.u8(1..=4), 0, 0, 1),
            34..38 => (
                ZBC_IN,
                0,
                at_start,
                64 * rng.u32(1..12),
                [0, 1, 2, 3, 4, 5, 6, 7, 0x0F, 0x10, 0x11, 0x3F][rng.usize(..12)]
                    | (rng.u8(..) & 0x80),
            ),
            38 => (0x91, 0, 0, 0, 0),
            _ => ([ZBC_OUT, 0xC0][rng.usize(..2)], 9, at_start, 0, 0),
        };
        Self {
            opcode,
            action,
            lba,
            length,
            options,
        }
    }

    fn send(self, device: &dyn Transport, block_size: usize, tag: u8) -> Outcome {
        let cdb = [
            &[self.opcode, self.action][..],
            &self.lba.to_be_bytes(),
            &self.length.to_be_bytes(),
            &[self.options, 0],
        ]
        .concat();
        let bytes = self.length as usize * if self.opcode == ZBC_IN { 1 } else { block_size };
        let mut data = vec![tag; bytes];
        let phase = if self.opcode == WRITE {
            Data::Out(&data)
        } else {
            Data::In(&mut data)
        };
        let reply = device.execute(&cdb, phase).unwrap();
        data.truncate(if reply.status == Status::GOOD {
            reply.transferred
        } else {
            0
        });
        Outcome {
            status: reply.status,
            code: Sense::parse(reply.sense).code(),
            data,
        }
    }

    /// Why the two are meant to differ on this command, if they are. `docs/emulator.md` has the
    /// same list. Such a command is not sent, so that the two stay in step.
    fn known_difference(self, zones: &[Zone]) -> Option<&'static str> {
        let count = |condition| {
            zones
                .iter()
                .filter(|zone| zone.condition == condition)
                .count()
        };
        let (implicit, closed) = (
            count(ZoneCondition::ImplicitOpen),
            count(ZoneCondition::Closed),
        );
        let open = implicit + count(ZoneCondition::ExplicitOpen);
        let target = zones
            .iter()
            .find(|zone| zone.start.0 == self.lba)
            .map(|zone| zone.condition);
        let unopened = matches!(target, Some(ZoneCondition::Empty | ZoneCondition::Closed));
        match (self.opcode, ZoneOp::from_code(self.action), self.options) {
            (READ | WRITE, ..) if self.length == 0 => Some("a transfer of no blocks is no error"),
            (ZBC_OUT, Some(ZoneOp::Finish), 0) if unopened && open == MAX_OPEN => {
                Some("FINISH ZONE needs an open slot")
            }
            (ZBC_OUT, Some(ZoneOp::Open), 1)
                if open + closed > MAX_OPEN && open - implicit + closed <= MAX_OPEN =>
            {
                Some("OPEN ZONE with ALL keeps to the limit")
            }
            _ => None,
        }
    }
}

pub fn run() {
    for (sector, options) in [
        (Sector::Emulated512, "sector_size=512 physblk_exp=3"),
        (Sector::Native4096, "sector_size=4096 dsense=1"),
    ] {
        let shell = |line: &str| {
            assert!(
                Command::new("sh")
                    .args(["-c", line])
                    .status()
                    .unwrap()
                    .success()
            );
        };
        shell(&format!(
            "modprobe scsi_debug zbc=managed dev_size_mb=8 zone_size_mb=1 zone_nr_conv=2 zone_max_open={MAX_OPEN} delay=0 {options}"
        ));
        let mut config = Config::new(Profile::HmSmr);
        (config.size, config.zone_size, config.conventional_zones) =
            (8 << 20, Some(1 << 20), Some(2));
        (config.max_open, config.sector) = (MAX_OPEN as u32, sector);
        compare(
            &Emulator::in_memory(&config).unwrap(),
            &Arc::new(SgIo::open("/dev/sg0", Access::Exclusive).unwrap()),
        );
        shell("modprobe -r scsi_debug");
    }
}

fn compare(ours: &Emulator, theirs: &Arc<SgIo>) {
    let drives = [ours.drive().unwrap(), Drive::new(theirs.clone()).unwrap()];
    let block_size = drives[0].info().logical_block_size as usize;
    let physical = (4096 / block_size) as u64;
    let report = |drive: &Drive| drive.zones(Lba(0), 8).unwrap();
    let (mut rng, mut seen, mut zones) = (
        Rng::with_seed(block_size as u64),
        BTreeMap::new(),
        report(&drives[0]),
    );
    for number in 0..COMMANDS {
        let request = Request::random(&mut rng, &zones, physical);
        if let Some(reason) = request.known_difference(&zones) {
            *seen.entry(format!("left out: {reason}")).or_insert(0) += 1;
            continue;
        }
        let tag = rng.u8(1..);
        let (our, their) = (
            request.send(ours, block_size, tag),
            request.send(&**theirs, block_size, tag),
        );
        let before = std::mem::replace(&mut zones, report(&drives[0]));
        assert_eq!(
            (our.status, our.code),
            (their.status, their.code),
            "command {number}, {request:?}, on {before:#?}"
        );
        assert!(
            our.data == their.data,
            "the data of command {number}, {request:?}"
        );
        assert_eq!(
            zones,
            report(&drives[1]),
            "after command {number}, {request:?}, on {before:#?}"
        );
        *seen.entry(our.code.to_string()).or_insert(0) += 1;
    }
    println!("{seen:#?}");
    let codes = seen.keys().filter(|key| key.contains("(sense ")).count();
    assert_eq!(codes, 8, "the stream no longer meets every sense code");
}
