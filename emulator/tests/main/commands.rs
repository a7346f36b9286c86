//! Raw command bytes, as the kernel and other people's tools send them.

use fastrand::Rng;
use shingle_emulator::{Config, Emulator, Error, Fault, Profile};
use zbc_sys::{
    Data, Lba, Protocol, Sense, SenseCode, SenseFormat, Transport, ZoneCondition, ZoneFilter,
};

use crate::{BLOCK, Rig, blocks, tiny, variants};

fn hex(text: &str) -> Vec<u8> {
    text.split_whitespace()
        .map(|byte| u8::from_str_radix(byte, 16).unwrap())
        .collect()
}

/// The sense and the data that a command returns.
fn ask(rig: &Rig, cdb: &str) -> (Sense, Vec<u8>) {
    let mut buffer = vec![0; 2 * BLOCK];
    let reply = rig
        .emulator
        .execute(&hex(cdb), Data::In(&mut buffer))
        .unwrap();
    buffer.truncate(reply.transferred);
    (Sense::parse(reply.sense), buffer)
}

fn give(rig: &Rig, cdb: &str, data: &[u8]) -> Sense {
    Sense::parse(
        rig.emulator
            .execute(&hex(cdb), Data::Out(data))
            .unwrap()
            .sense,
    )
}

#[test]
fn no_command_gets_a_wrong_sense_code_or_length() {
    use SenseCode as Code;
    let rig = Rig::new(&tiny(Profile::HmSmr));
    for (cdb, code, length) in [
        ("00 00 00 00 00 00", Code::NONE, 0),
        ("03 00 00 00 fc 00", Code::NONE, 18),
        ("12 00 00 00 05 00", Code::NONE, 5),
        ("12 00 80 00 ff 00", Code::INVALID_FIELD, 0),
        ("12 01 d7 00 ff 00", Code::INVALID_FIELD, 0),
        ("1a 08 08 00 ff 00", Code::NONE, 24),
        ("1a 08 c8 00 ff 00", Code::SAVING_UNSUPPORTED, 0),
        ("5a 00 3f 00 00 00 00 01 00 00", Code::NONE, 72),
        ("25 00 00 00 00 00 00 00 00 00", Code::NONE, 8),
        ("a0 00 00 00 00 00 00 00 01 00 00 00", Code::NONE, 16),
        ("08 00 00 08 01 00", Code::NONE, 512),
        ("28 00 00 00 00 08 00 00 02 00", Code::NONE, 1024),
        ("28 00 00 00 00 08 00 00 00 00", Code::NONE, 0),
        ("28 20 00 00 00 08 00 00 02 00", Code::INVALID_FIELD, 0),
        ("a8 00 00 00 00 08 00 00 00 02 00 00", Code::NONE, 1024),
        ("2f 00 00 00 00 08 00 00 02 00", Code::NONE, 0),
        ("35 00 00 00 00 00 00 00 00 00", Code::NONE, 0),
        (
            "88 00 00 00 00 00 00 00 03 ff 00 00 00 02 00 00",
            Code::OUT_OF_RANGE,
            0,
        ),
        (
            "88 00 ff ff ff ff ff ff ff ff 00 00 00 02 00 00",
            Code::OUT_OF_RANGE,
            0,
        ),
        (
            "95 00 00 00 00 00 00 00 00 00 00 00 00 50 00 00",
            Code::NONE,
            80,
        ),
        (
            "95 00 00 00 00 00 00 00 04 00 00 00 02 00 00 00",
            Code::OUT_OF_RANGE,
            0,
        ),
        (
            "95 00 00 00 00 00 00 00 00 00 00 00 02 00 0f 00",
            Code::INVALID_FIELD,
            0,
        ),
        (
            "95 06 00 00 00 00 00 00 00 00 00 00 02 00 00 00",
            Code::INVALID_FIELD,
            0,
        ),
        (
            "94 04 00 00 00 00 00 00 04 00 00 00 00 00 00 00",
            Code::OUT_OF_RANGE,
            0,
        ),
        (
            "94 04 00 00 00 00 00 00 04 00 00 00 00 00 01 00",
            Code::NONE,
            0,
        ),
        (
            "94 04 00 00 00 00 00 00 00 00 00 00 00 02 01 00",
            Code::INVALID_FIELD,
            0,
        ),
        (
            "94 10 00 00 00 00 00 00 00 80 00 00 00 00 00 00",
            Code::INVALID_FIELD,
            0,
        ),
        (
            "85 08 0e 00 00 00 01 00 00 00 00 00 00 00 ec 00",
            Code::INVALID_OPCODE,
            0,
        ),
        ("da 00 00 00 00 00 80 00 08 00", Code::INVALID_OPCODE, 0),
        ("1b 00 00 00 00 00", Code::NONE, 0),
        ("00 00 00 00 00 00", Code::START_REQUIRED, 0),
    ] {
        let (sense, data) = ask(&rig, cdb);
        assert_eq!((sense.code(), data.len()), (code, length), "{cdb}");
    }
    assert!(
        rig.read(0, 0, 1).is_ok(),
        "a stopped drive is started again"
    );
}

#[test]
fn the_list_of_supported_commands_does_not_drift_from_the_decoder() {
    for config in variants(Profile::Ft) {
        let rig = Rig::new(&config);
        let list = ask(&rig, "a3 0c 00 00 00 00 00 00 10 00 00 00").1;
        for code in 0..=u8::MAX {
            let listed = list[4..].chunks(8).any(|command| command[0] == code);
            let refusal = ask(
                &rig,
                &format!("{code:02x} 00 00 00 01 00 00 00 00 00 00 00 00 00 ec 00"),
            )
            .0
            .code();
            let passed_on = code == 0xA1 && config.protocol == Protocol::Ata;
            assert_eq!(
                listed,
                passed_on || refusal != SenseCode::INVALID_OPCODE,
                "{code:02x}"
            );
            assert_eq!(
                ask(
                    &rig,
                    &format!("a3 0c 01 {code:02x} 00 00 00 00 10 00 00 00")
                )
                .1
                .get(1)
                    == Some(&1),
                !listed
            );
        }
    }
}

#[test]
fn a_zone_count_and_write_same_reach_exactly_their_range() {
    let rig = Rig::new(&tiny(Profile::HmSmr));
    assert_eq!(
        ask(&rig, "94 02 00 00 00 00 00 00 00 c0 00 00 00 02 00 00")
            .0
            .code(),
        SenseCode::NONE
    );
    assert_eq!(
        [2, 3, 4, 5].map(|zone| rig.zone(zone).condition == ZoneCondition::Full),
        [false, true, true, false]
    );
    assert_eq!(
        give(
            &rig,
            "93 00 00 00 00 00 00 00 00 80 00 00 00 10 00 00",
            &[7; 512]
        )
        .code(),
        SenseCode::NONE
    );
    assert!(rig.read(2, 0, 3).unwrap() == blocks(&[7, 7, 0]));
}

#[test]
fn the_sense_names_the_pointer_and_follows_mode_select() {
    let rig = Rig::new(&tiny(Profile::HmSmr));
    for format in [SenseFormat::Fixed, SenseFormat::Descriptor] {
        let sense = give(&rig, "2a 00 00 00 00 88 00 00 08 00", &blocks(&[1]));
        assert_eq!(
            (sense.code(), sense.format(), sense.information()),
            (SenseCode::UNALIGNED_WRITE, Some(format), Some(0x80))
        );
        let list = hex("00 00 00 00 0a 0a 04 00 00 00 00 00 00 00 00 00");
        assert_eq!(
            give(&rig, "15 10 00 00 10 00", &list).code(),
            SenseCode::NONE
        );
    }
}

/// The offsets are those that libzbc and libata read.
#[test]
fn ata_replies_are_not_at_other_offsets_than_hosts_expect() {
    let mut config = tiny(Profile::HmSmr);
    config.protocol = Protocol::Ata;
    let rig = Rig::new(&config);
    let signature = ask(&rig, "85 07 20 00 00 00 00 00 00 00 00 00 00 00 90 00").0;
    assert_eq!(
        [1, 3, 8, 9, 17, 19, 21].map(|byte| signature.raw()[byte]),
        [1, 0x1D, 9, 0x0C, 0xCD, 0xAB, 0x50]
    );
    let word = |page: u8, offset: usize| {
        let log = ask(
            &rig,
            &format!("85 0d 0e 00 00 00 01 00 30 00 {page:02x} 00 00 40 47 00"),
        )
        .1;
        u64::from_le_bytes(log[offset..][..8].try_into().unwrap()) ^ 1 << 63
    };
    assert_eq!(
        [
            word(9, 8),
            word(9, 40),
            word(2, 8),
            word(2, 16),
            word(3, 104),
            word(4, 8) >> 10 & 1
        ],
        [3, 3, 1024, 1 << 62 | 3 << 16, 0, 1]
    );
    let report = ask(&rig, "85 0d 0e 00 00 00 01 00 80 00 00 00 00 40 4a 00").1;
    assert_eq!(
        [0, 1, 8, 9, 64, 65, 72, 80, 88].map(|byte| report[byte]),
        [0x80, 3, 0xFF, 3, 2, 0x10, 0x40, 0x80, 0x80]
    );

    let failed = ask(&rig, "85 07 00 00 04 00 00 00 00 00 00 00 00 40 9f 00").0;
    assert_eq!(
        (failed.code(), failed.raw()[21] & 3),
        (SenseCode::INVALID_FIELD, 3)
    );
    let fetched = ask(&rig, "85 07 20 00 00 00 00 00 00 00 00 00 00 00 0b 00").0;
    assert_eq!([19, 17, 15].map(|byte| fetched.raw()[byte]), [5, 0x24, 0]);
    let identify = ask(&rig, "a1 08 0e 00 01 00 00 00 00 ec 00 00").1;
    assert_eq!(
        (
            identify
                .iter()
                .fold(0u8, |sum, &byte| sum.wrapping_add(byte)),
            &identify[54..58]
        ),
        (0, &b"melu"[..])
    );
}

#[test]
fn arbitrary_commands_cause_no_panic_and_break_no_invariant() {
    let scsi = hex(
        "00 03 08 0a 12 15 1a 1b 1d 25 28 2a 2f 35 4d 55 5a 85 85 85 85 88 8a 8a 8f 91 93 94 94 95 9e a0 a1 a3 a8 aa da",
    );
    let ata = hex("0b 24 25 2f 34 35 3d 42 47 4a 60 61 8a 90 9f 9f e0 e1 e5 ea ec ef");
    let mut rng = Rng::with_seed(1);
    let configs = [Profile::Ft, Profile::HmSmr, Profile::HaSmr]
        .into_iter()
        .flat_map(variants);
    for config in configs.chain([Config::new(Profile::Cmr), Config::new(Profile::Ssd)]) {
        let (emulator, mut succeeded) = (Emulator::in_memory(&config).unwrap(), 0);
        let _ = emulator
            .inject(Fault::ReadOnlyZone(3))
            .and(emulator.inject(Fault::Corrupt {
                lba: Lba(1),
                blocks: 9,
            }));
        let mut buffer = vec![0; 16 * BLOCK];
        for round in 0..30_000 {
            let sparseness = rng.u8(1..12);
            let byte = |rng: &mut Rng| {
                if rng.u8(..sparseness) > 0 {
                    0
                } else {
                    [rng.u8(..), rng.u8(..5), rng.u8(..) & 0xC8][rng.usize(..3)]
                }
            };
            let mut cdb: Vec<u8> = (0..16).map(|_| byte(&mut rng)).collect();
            cdb[0] = if rng.u8(..20) == 0 {
                rng.u8(..)
            } else {
                *rng.choice(&scsi).unwrap()
            };
            if cdb[0] == 0x85 {
                cdb[14] = *rng.choice(&ata).unwrap();
            }
            cdb.truncate(if rng.u8(..20) == 0 {
                rng.usize(..16)
            } else {
                16
            });
            buffer[..32].fill_with(|| byte(&mut rng));
            let length = if rng.bool() {
                buffer.len()
            } else {
                rng.usize(..600)
            };
            let data = match rng.u8(..8) {
                0 => Data::None,
                1 => Data::ElidedOut(length),
                2..5 => Data::In(&mut buffer[..length]),
                _ => Data::Out(&buffer[..length]),
            };
            let length = data.len();
            let reply = emulator.execute(&cdb, data).unwrap();
            assert!(reply.transferred <= length, "{cdb:02x?}");
            succeeded += usize::from(reply.sense.is_empty());
            if round % 1000 == 999 {
                emulator.power_cut(round);
            }
        }
        assert!(succeeded > 3000, "{succeeded}");
        let drive = emulator.drive().unwrap();
        if drive.info().model.is_zoned() {
            assert_eq!(drive.zones(Lba(0), 99).unwrap().len(), 16);
            assert_eq!(
                drive.count_zones(Lba(0), ZoneFilter::ExplicitOpen).unwrap(),
                0
            );
        }
    }
}

#[test]
fn an_impossible_drive_is_refused_with_a_reason() {
    let changes: [fn(&mut Config); 10] = [
        |config| config.size = 0,
        |config| config.size = u64::MAX,
        |config| config.size = 1 << 49,
        |config| config.zone_size = Some(5000),
        |config| config.zone_size = Some(8192),
        |config| config.conventional_zones = Some(u64::MAX),
        |config| config.tracks_per_band = Some(1),
        |config| config.track_size = Some(1 << 50),
        |config| config.max_transfer = 0,
        |config| config.serial = Some("\n".into()),
    ];
    for change in changes {
        let mut config = tiny(Profile::Ft);
        change(&mut config);
        assert!(
            matches!(Emulator::in_memory(&config), Err(Error::Config(_))),
            "{config:?}"
        );
    }
}
