//! Health, heads, the limit on error recovery and power, through `zbc-sys`.

use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use shingle_emulator::{Emulator, Fault, Mishap, Profile, Progress, Translator};
use zbc_sys::{
    Access, Celsius, Command, Data, Drive, Error, ErrorKind, HeadId, HeadState, Lba, Power,
    Protocol, Reply, SenseCode, Transport, TransportError, ZoneCondition, ZoneFilter, ZoneOp,
};

use crate::{BLOCK, Rig, ZONE, blocks, code, tiny, variants};

fn rigs() -> impl Iterator<Item = Rig> {
    variants(Profile::HmSmr).map(|mut config| {
        config.size = 60 * ZONE * BLOCK as u64;
        Rig::new(&config)
    })
}

fn defects(count: u32, per_minute: u16, age: u64) -> Fault {
    Fault::Defects {
        count,
        per_minute,
        since: SystemTime::now() - Duration::from_secs(age),
    }
}

#[test]
fn health_follows_what_happens_to_the_drive() {
    for rig in rigs() {
        let new = rig.drive.health().unwrap();
        assert_eq!(
            (new.predicted_failure, new.grown_defects, new.link_errors),
            (Some(false), Some(0), Some(0))
        );
        for fault in [
            Fault::PredictsFailure,
            Fault::Worn {
                hours: 70_000,
                celsius: 51,
            },
            defects(300, 0, 0),
            defects(5, 1, 120),
            Fault::Unreadable {
                lba: Lba(0),
                blocks: 3,
            },
            Fault::LinkError {
                after: 0,
                count: 2,
                done: false,
            },
        ] {
            rig.emulator.inject(fault).unwrap();
        }
        rig.write(2, 0, &[1]).unwrap();
        rig.write(2, 0, &[1]).unwrap_err();
        rig.op(ZoneOp::Reset, 2).unwrap();
        rig.read(0, 0, 1).unwrap_err();
        let before = rig.drive.trouble();
        let old = rig.drive.clone().persistent().health().unwrap();
        assert_eq!(rig.drive.trouble(), before);
        assert_eq!(
            (
                old.predicted_failure,
                old.temperature,
                old.temperature_limit
            ),
            (Some(true), Some(Celsius(51)), Some(Celsius(60)))
        );
        assert_eq!(old.powered_on, Some(Duration::from_secs(70_000 * 3600)));
        let counts = [
            old.grown_defects,
            old.pending_defects,
            old.uncorrected_errors,
            old.link_errors,
        ];
        assert_eq!(counts, [307, 3, 1, 2].map(Some));
        let zones = [
            ("read_rule_violations", 0),
            ("write_rule_violations", 1),
            ("zones_emptied", 1),
        ];
        assert_eq!(old.zone_statistics, zones.into());
    }
}

#[test]
fn a_prediction_that_comes_with_a_read_is_counted_and_fails_nothing() {
    let rig = Rig::new(&tiny(Profile::HmSmr));
    rig.write(0, 0, &[7]).unwrap();
    rig.emulator.inject(Fault::PredictsFailure).unwrap();
    for _ in 0..2 {
        assert_eq!(rig.read(0, 0, 1).unwrap(), blocks(&[7]));
        let trouble = rig.drive.trouble();
        assert_eq!((trouble.predictions, trouble.errors), (1, 0));
    }
}

#[test]
fn polling_leaves_a_drive_asleep_until_it_is_started() {
    for rig in rigs() {
        assert_eq!(rig.drive.power().unwrap(), Some(Power::Active));
        rig.drive.standby().unwrap();
        rig.drive.ping().unwrap();
        assert_eq!(rig.drive.health_if_awake().unwrap(), None);
        let unidentified = Power::of(Arc::new(rig.emulator.clone()), None);
        assert_eq!(unidentified.unwrap(), Some(Power::Standby));
        assert!(rig.emulator.counters().asleep);
        rig.drive.start().unwrap();
        assert!(!rig.emulator.counters().asleep);
        assert!(rig.drive.health_if_awake().unwrap().is_some());
    }
    let rig = Rig::new(&tiny(Profile::HmSmr));
    rig.emulator
        .execute(&[0x1B, 0, 0, 0, 0, 0], Data::None)
        .unwrap();
    rig.drive.ping().unwrap();
    assert_eq!(rig.drive.health_if_awake().unwrap(), None);
    assert_eq!(rig.drive.power().unwrap(), Some(Power::Stopped));
    rig.drive.start().unwrap();
    assert_eq!(rig.drive.power().unwrap(), Some(Power::Active));
}

#[test]
fn polling_hides_neither_a_reset_nor_a_failed_write() {
    for rig in rigs() {
        for (resets, poll) in (1..).zip([Drive::ping, |drive: &Drive| drive.power().map(drop)]) {
            rig.emulator.power_cut(0);
            poll(&rig.drive).unwrap();
            assert_eq!(rig.drive.resets_seen(), resets);
            rig.emulator
                .inject(Fault::one_write(0, Mishap::Deferred))
                .unwrap();
            rig.write(1, 0, &[1]).unwrap();
            poll(&rig.drive).unwrap();
            assert_eq!(rig.drive.take_failed_writes(), [Some(rig.lba(1, 0))]);
        }
    }
}

#[test]
fn a_recovery_limit_turns_a_timeout_into_a_medium_error_until_power_is_lost() {
    for rig in rigs() {
        let (drive, limit) = (&rig.drive, Duration::from_millis(30_100));
        rig.emulator
            .inject(Fault::ReadTimeout {
                lba: Lba(0),
                blocks: 1,
            })
            .unwrap();
        assert_eq!(drive.recovery_limit().unwrap(), Some(Duration::ZERO));
        assert_eq!(rig.read(0, 0, 1).unwrap_err().kind(), ErrorKind::Timeout);
        assert_eq!(drive.set_recovery_limit(limit).unwrap(), limit);
        assert_eq!(code(rig.read(0, 0, 1)), SenseCode::UNREADABLE);
        // Too little for the drive's unit must not come to mean no limit.
        assert!(
            !drive
                .set_recovery_limit(Duration::from_nanos(1))
                .unwrap()
                .is_zero()
        );
        let too_long = drive.set_recovery_limit(Duration::from_secs(6554));
        assert!(matches!(too_long, Err(Error::LimitTooLong { .. })));
        rig.emulator.power_cut(0);
        assert_eq!(drive.recovery_limit().unwrap(), Some(Duration::ZERO));
        rig.write(0, 0, &[1]).unwrap();
        assert_eq!(rig.read(0, 0, 1).unwrap(), blocks(&[1]));
    }
}

#[test]
fn an_impatient_handle_reads_once_and_counts_the_timeout() {
    let rig = Rig::new(&tiny(Profile::HmSmr));
    rig.emulator
        .inject(Fault::ReadTimeout {
            lba: Lba(0),
            blocks: 1,
        })
        .unwrap();
    let drive = rig.drive.clone().persistent();
    for (drive, commands) in [(drive.clone().impatient(), 1), (drive, 6)] {
        rig.emulator.reset_counters();
        drive.read(Lba(0), &mut [0; BLOCK]).unwrap_err();
        assert_eq!(rig.emulator.counters().commands, commands);
        assert_eq!(drive.trouble().cache_warnings, commands);
    }
}

#[test]
fn a_write_that_the_kernel_reissued_is_finished_and_other_data_is_still_refused() {
    for mut rig in rigs() {
        rig.drive = rig.drive.persistent();
        let data = [1, 2, 3, 4, 5, 6, 7, 8];
        for (zone, progress) in (2..).zip([Progress::NotDone, Progress::HalfDone, Progress::Done]) {
            rig.emulator.inject(Fault::Reissue(progress)).unwrap();
            rig.write(zone, 0, &data).unwrap();
            assert_eq!(rig.read(zone, 0, data.len()).unwrap(), blocks(&data));
        }
        assert_eq!(rig.drive.trouble().errors, 2);
        rig.write(5, 0, &[1]).unwrap();
        let refused = rig.write(5, 0, &[2, 3]);
        assert!(matches!(refused, Err(Error::NotAtPointer { .. })));
    }
}

#[test]
fn a_lost_or_removed_head_costs_its_own_zones_only() {
    for rig in rigs() {
        let unsound = || -> Vec<_> {
            let heads = rig.drive.heads().unwrap().into_iter();
            let unsound = heads.filter(|head| head.state != HeadState::Good);
            unsound.map(|head| (head.id.0, head.state)).collect()
        };
        let offline = || rig.drive.count_zones(Lba(0), ZoneFilter::Offline).unwrap();
        rig.write(23, 0, &[1]).and(rig.write(24, 0, &[2])).unwrap();
        rig.emulator.inject(Fault::LostHead(HeadId(4))).unwrap();
        assert_eq!((unsound(), offline()), (vec![(4, HeadState::Bad)], 3));
        assert_eq!(code(rig.read(23, 0, 1)), SenseCode::ZONE_OFFLINE);
        for head in [4, 20] {
            rig.drive.remove_head(HeadId(head)).unwrap();
        }
        let removed = vec![(4, HeadState::Removed), (20, HeadState::Removed)];
        assert_eq!((unsound(), offline()), (removed, 6));
        assert_eq!(rig.zone(59).condition, ZoneCondition::Offline);
        assert_eq!(rig.read(24, 0, 1).unwrap(), blocks(&[2]));
        for head in [0, 4, 21, 0x1_0001] {
            assert_eq!(
                code(rig.drive.remove_head(HeadId(head))),
                SenseCode::INVALID_FIELD
            );
        }
    }
    let hybrid = Emulator::in_memory(&shingle_emulator::Config::new(Profile::Xmr)).unwrap();
    let refused = hybrid.drive().unwrap().remove_head(HeadId(1));
    assert!(matches!(refused, Err(Error::Lacks { .. })));
}

#[test]
fn an_image_keeps_these_faults() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("drive");
    let faults = [
        Fault::ReadTimeout {
            lba: Lba(9),
            blocks: 2,
        },
        Fault::Reissue(Progress::HalfDone),
        Fault::PredictsFailure,
        defects(u32::MAX, u16::MAX, 1),
        Fault::Worn {
            hours: u32::MAX,
            celsius: 127,
        },
        Fault::LostHead(HeadId(20)),
        Fault::RemovedHead(HeadId(1)),
    ];
    drop(Emulator::create(&path, &tiny(Profile::HmSmr)).unwrap());
    for fault in faults {
        Emulator::inject_into(&path, Some(fault)).unwrap();
    }
    assert_eq!(
        Emulator::open(&path, Access::ReadOnly).unwrap().faults(),
        faults
    );
}

#[test]
fn a_sata_drive_says_the_same_of_itself_as_its_translator() {
    let mut config = tiny(Profile::HmSmr);
    config.protocol = Protocol::Ata;
    let (one, other) = (Rig::new(&config), Rig::new(&config));
    let scsi = Drive::with_protocol(Arc::new(one.emulator.clone()), Protocol::Scsi).unwrap();
    let identity = one.drive.identity().unwrap();
    assert!(identity.is_same_unit(&scsi.identity().unwrap()));
    assert!(!identity.is_same_unit(&other.drive.identity().unwrap()));
    assert!(scsi.set_recovery_limit(Duration::from_secs(7)).is_err());
}

/// Notes the names of commands, and can refuse those of ZBC.
struct Recorder(Emulator, Mutex<Vec<String>>, bool);

impl Transport for Recorder {
    fn execute(&self, cdb: &[u8], data: Data<'_>) -> Result<Reply, TransportError> {
        self.1.lock().unwrap().push(Command::of(cdb).to_string());
        let is_refused = self.2 && [0x94, 0x95].contains(&cdb[0]);
        self.0
            .execute(if is_refused { &[0xFF; 6] } else { cdb }, data)
    }

    fn max_transfer(&self) -> usize {
        self.0.max_transfer()
    }
}

#[test]
fn zone_commands_go_by_ata_only_where_the_translator_cannot_queue_them() {
    let (scsi, ata) = (
        ["OPEN ZONE", "REPORT ZONES"],
        ["ATA OPEN ZONE EXT", "ATA REPORT ZONES EXT"],
    );
    for (translator, refuses, expected) in [
        (Translator::Full, false, &scsi[..]),
        (Translator::NoZones, false, &ata),
        (Translator::Full, true, &[scsi[0], ata[0], scsi[1], ata[1]]),
    ] {
        let mut config = tiny(Profile::HmSmr);
        (config.protocol, config.translator) = (Protocol::Ata, translator);
        let mut rig = Rig::new(&config);
        let recorder = Arc::new(Recorder(rig.emulator.clone(), Mutex::default(), refuses));
        rig.drive = Drive::new(recorder.clone()).unwrap();
        recorder.1.lock().unwrap().clear();
        rig.op(ZoneOp::Open, 2).unwrap();
        assert_eq!(rig.zone(2).condition, ZoneCondition::ExplicitOpen);
        assert_eq!(*recorder.1.lock().unwrap(), expected);
    }
}
