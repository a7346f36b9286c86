//! Link errors, deferred errors, slowness and absence. Commands are raw where `Drive` would retry.

use std::time::{Duration, Instant, SystemTime};

use shingle_emulator::{Emulator, Fault, Mishap, Profile};
use zbc_sys::{Data, Lba, Sense, SenseCode, Transport, TransportError};

use crate::{Rig, blocks, tiny, variants};

const HOUR: Duration = Duration::from_secs(3600);
const LINK_ERROR: SenseCode = SenseCode::new(0xB, 0x47, 0x00);

fn test_unit_ready(emulator: &Emulator) -> Result<Sense, TransportError> {
    Ok(Sense::parse(emulator.execute(&[0; 6], Data::None)?.sense))
}

/// One WRITE(16) of a block that is filled with `tag`.
fn write_once(rig: &Rig, lba: Lba, tag: u8) -> Sense {
    let count = rig.lba(0, 1).0 as u32;
    let cdb = [
        &[0x8A, 0][..],
        &lba.0.to_be_bytes(),
        &count.to_be_bytes(),
        &[0, 0],
    ];
    let reply = rig
        .emulator
        .execute(&cdb.concat(), Data::Out(&blocks(&[tag])));
    Sense::parse(reply.unwrap().sense)
}

#[test]
fn a_link_error_does_not_tell_whether_the_write_was_done() {
    for config in variants(Profile::HmSmr) {
        for done in [false, true] {
            let rig = Rig::new(&config);
            let (after, count) = (1, 1);
            let fault = Fault::LinkError { after, count, done };
            rig.emulator.inject(fault).unwrap();
            assert_eq!(write_once(&rig, rig.lba(2, 0), 1).code(), SenseCode::NONE);
            assert_eq!(rig.zone(2).write_pointer, Some(rig.lba(2, 1)));
            assert_eq!(write_once(&rig, rig.lba(2, 1), 2).code(), LINK_ERROR);
            let landed = u64::from(done);
            assert_eq!(rig.zone(2).write_pointer, Some(rig.lba(2, 1 + landed)));
            assert_eq!(rig.emulator.faults(), []);
        }
    }
}

#[test]
fn a_deferred_error_is_not_blamed_on_the_command_that_carries_it() {
    for config in variants(Profile::HmSmr) {
        let rig = Rig::new(&config);
        let fault = Fault::one_write(0, Mishap::Deferred);
        rig.emulator.inject(fault).unwrap();
        rig.write(0, 1, &[1]).unwrap();
        let sense = write_once(&rig, rig.lba(0, 2), 2);
        assert!(matches!(sense.raw()[0] & 0x7F, 0x71 | 0x73));
        assert_eq!(
            (sense.code(), sense.information()),
            (SenseCode::WRITE_ERROR, Some(rig.lba(0, 1).0))
        );
        assert!(rig.read(0, 1, 2).unwrap() == blocks(&[0, 0]));
    }
}

#[test]
fn a_slow_drive_does_not_overlap_its_commands() {
    let rig = Rig::new(&tiny(Profile::HmSmr));
    let delay = Duration::from_millis(30);
    rig.emulator.inject(Fault::Slow(delay)).unwrap();
    let start = Instant::now();
    std::thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| rig.read(0, 0, 1).unwrap());
        }
    });
    assert!(start.elapsed() >= 3 * delay);
}

#[test]
fn a_command_does_not_outwait_the_slowness_that_held_it() {
    let rig = Rig::new(&tiny(Profile::HmSmr));
    rig.emulator.inject(Fault::Slow(HOUR)).unwrap();
    std::thread::scope(|scope| {
        let reader = scope.spawn(|| rig.read(0, 0, 1).unwrap());
        while rig.emulator.counters().reads == 0 {
            std::thread::yield_now();
        }
        assert_eq!(
            test_unit_ready(&rig.emulator).unwrap().code(),
            SenseCode::NONE
        );
        assert!(!reader.is_finished());
        rig.emulator.clear_faults().unwrap();
    });
}

#[test]
fn a_vanished_drive_loses_and_says_no_more_than_it_was_told_to() {
    for (loses_cache, announced, news) in [
        (false, false, SenseCode::NONE),
        (false, true, SenseCode::new(0x6, 0x29, 0x07)),
        (true, false, SenseCode::NONE),
        (true, true, SenseCode::POWER_ON),
    ] {
        let rig = Rig::new(&tiny(Profile::HmSmr));
        rig.write(2, 0, &[1]).unwrap();
        rig.drive.flush().unwrap();
        rig.write(2, 1, &[2]).unwrap();
        rig.write(0, 0, &[2]).unwrap();
        let fault = Fault::Vanish {
            until: SystemTime::now() + HOUR,
            loses_cache,
            announced,
        };
        rig.emulator.inject(fault).unwrap();
        let absent = test_unit_ready(&rig.emulator);
        assert!(matches!(absent, Err(TransportError::Gone)));
        rig.emulator.clear_faults().unwrap();
        assert_eq!(test_unit_ready(&rig.emulator).unwrap().code(), news);
        let cached = if loses_cache { 0 } else { 2 };
        assert!(rig.read(2, 0, 2).unwrap() == blocks(&[1, cached]));
        assert!(rig.read(0, 0, 1).unwrap() == blocks(&[cached]));
    }
}

#[test]
fn an_absence_between_two_commands_still_costs_the_cache() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("d");
    let rig = Rig::on(Emulator::create(&path, &tiny(Profile::HmSmr)).unwrap());
    rig.write(2, 0, &[1]).unwrap();
    let fault = Fault::Vanish {
        until: SystemTime::now() + Duration::from_millis(10),
        loses_cache: true,
        announced: false,
    };
    Emulator::inject_into(&path, Some(fault)).unwrap();
    assert_eq!(rig.zone(2).write_pointer, Some(rig.lba(2, 0)));
    assert_eq!(rig.emulator.faults(), []);
}
