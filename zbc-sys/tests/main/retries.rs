//! What is retried, what is not, and what is checked afterwards.

use std::sync::Mutex;

use zbc_sys::{
    Drive, Error, ErrorKind, Lba, Reply, Sense, SenseCode, SenseFormat, Status, TransportError,
    ZoneCondition, ZoneKind,
};

use crate::captures::Captures;
use crate::{Answer, reply, scripted};

/// The write pointer of zone 2 in the recorded report.
pub const POINTER: Lba = Lba(0x4008);
pub const WRITE: u8 = 0x8A;
pub const REPORT: u8 = 0x95;

pub fn sense(code: SenseCode) -> Reply {
    Reply::check_condition(Sense::encode(SenseFormat::Fixed, code, None).raw().to_vec())
}

/// A drive that gives these answers first and then succeeds, and the opcodes that it has seen.
pub fn drive(answers: Vec<Answer>) -> (Drive, impl Fn() -> Vec<u8>) {
    let (captures, answers) = (Captures::load("512"), Mutex::new(answers.into_iter()));
    let device = scripted(move |cdb, data| {
        captures.identify(cdb, data, |data| match cdb[0] {
            REPORT => Ok(captures.get("report-zones-mid-zone-start").answer(data)),
            _ => answers
                .lock()
                .unwrap()
                .next()
                .unwrap_or(Ok(Reply::good(data.len()))),
        })
    });
    (device.drive(), move || {
        device.take().iter().map(|cdb| cdb[0]).collect()
    })
}

#[test]
fn busy_and_unit_attention_do_not_fail_a_command_or_hide_a_reset() {
    let status = |status| Ok(Reply::new(status, 0, Vec::new()));
    let other_attention = Ok(sense(SenseCode::new(6, 0x2A, 1)));
    let (drive, sent) = drive(vec![
        status(Status::BUSY),
        Ok(sense(SenseCode::new(6, 0x29, 2))),
        status(Status::TASK_SET_FULL),
        other_attention,
        Err(TransportError::Busy),
    ]);
    drive.write(POINTER, &[0; 512]).unwrap();
    assert_eq!((sent(), drive.resets_seen()), (vec![WRITE; 6], 1));
}

#[test]
fn retries_do_not_go_on_for_ever() {
    let (drive, sent) = drive((0..99).map(|_| Ok(sense(SenseCode::POWER_ON))).collect());
    assert_eq!(drive.flush().unwrap_err().kind(), ErrorKind::Busy);
    assert_eq!(sent().len(), 11);
}

#[test]
fn a_short_or_unexplained_transfer_is_no_success() {
    for answer in [
        Reply::good(512),
        Reply::check_condition(Vec::new()),
        Reply::new(Status::RESERVATION_CONFLICT, 1024, Vec::new()),
    ] {
        let (drive, sent) = drive(vec![Ok(answer)]);
        assert!(drive.read(Lba(0), &mut [0; 1024]).is_err());
        assert_eq!(sent().len(), 1);
    }
}

#[test]
fn a_timed_out_write_is_not_repeated_and_the_next_waits_for_a_report() {
    let (drive, sent) = drive(vec![
        Err(TransportError::Timeout),
        Err(TransportError::Timeout),
    ]);
    assert_eq!(
        drive.write(POINTER, &[0; 512]).unwrap_err().kind(),
        ErrorKind::Timeout
    );
    let error = drive.write(POINTER + 1, &[0; 512]).unwrap_err();
    assert!(matches!(
        error,
        Error::NotAtPointer {
            pointer: POINTER,
            ..
        }
    ));
    assert_eq!(sent(), [WRITE, REPORT]);
    drive.write(POINTER, &[0; 512]).unwrap_err();
    drive.write(POINTER, &[0; 512]).unwrap();
    assert_eq!(sent(), [WRITE, REPORT, WRITE]);
}

/// openzfs/zfs issue 10094 and libzbc issue 16: translators say "unaligned write" for link
/// errors and for any aborted command.
#[test]
fn the_pointer_is_not_blamed_without_a_report_that_agrees() {
    let (drive, _) = drive(
        (0..4)
            .map(|_| Ok(sense(SenseCode::UNALIGNED_WRITE)))
            .collect(),
    );
    let innocent = [
        drive.read(POINTER, &mut [0; 512]),
        drive.flush(),
        drive.write(POINTER, &[0; 512]),
    ];
    for error in innocent.map(Result::unwrap_err) {
        assert_eq!(
            (error.kind(), error.sense().unwrap().code()),
            (ErrorKind::Io, SenseCode::UNALIGNED_WRITE)
        );
    }
    drive.write(POINTER + 8, &[0; 512]).unwrap_err();
    let guilty = drive.write(POINTER + 8, &[0; 512]).unwrap_err();
    assert!(matches!(
        guilty,
        Error::NotAtPointer {
            pointer: POINTER,
            sense: Some(_),
            ..
        }
    ));
}

/// libzbc issue 52: gap and sequential-or-before zones broke tools.
#[test]
fn unknown_zone_types_and_conditions_are_reported_as_such() {
    let captures = Captures::load("512");
    let mut report = captures.get("report-zones-mixed").body;
    for (zone, bytes) in [(2, [4, 0x20]), (3, [5, 0x00]), (4, [0xB, 0x93])] {
        report[64 * (zone + 1)..][..2].copy_from_slice(&bytes);
    }
    let drive =
        scripted(move |cdb, data| captures.identify(cdb, data, |data| Ok(reply(&report, data))))
            .drive();
    let zones = drive.zones(Lba(0), 5).unwrap();
    assert_eq!(
        (zones[2].kind, zones[2].write_pointer),
        (ZoneKind::SequentialOrBefore, Some(POINTER))
    );
    assert_eq!(
        (zones[3].kind, zones[3].write_pointer),
        (ZoneKind::Gap, None)
    );
    assert_eq!(
        (zones[4].kind, zones[4].condition, zones[4].write_pointer),
        (ZoneKind::Unknown(0xB), ZoneCondition::Unknown(9), None)
    );
    assert!(zones[4].reset_advised && zones[4].non_sequential);
    assert_eq!(zones[4].kind.to_string(), "unknown-0xb");
}

#[test]
fn capacity_is_not_cut_to_the_conventional_zones() {
    let mut captures = Captures::load("512");
    let capacity = captures
        .0
        .iter_mut()
        .find(|capture| capture.cdb[0] == 0x9E)
        .unwrap();
    (capacity.body[5], capacity.body[6], capacity.body[12]) = (0, 0x3F, 0);
    let device = scripted(move |cdb, data| {
        captures.identify(cdb, data, |data| {
            Ok(captures.get("report-zones-fresh").answer(data))
        })
    });
    assert_eq!(device.drive().info().capacity_bytes(), 64 << 20);
}
