//! Failures that the kernel would retry for its own commands, and leaves to us.

use std::sync::Mutex;

use zbc_sys::{Data, Drive, Error, ErrorKind, Lba, Reply, SenseCode, Status, TransportError};

use crate::captures::Captures;
use crate::retries::{POINTER, REPORT, WRITE, drive, sense};
use crate::{Answer, reply, scripted};

const READ: u8 = 0x88;

fn code(key: u8, asc: u8, ascq: u8) -> Reply {
    sense(SenseCode::new(key, asc, ascq))
}

fn adapter(host: u16) -> Answer {
    Err(TransportError::Adapter { host, driver: 0 })
}

fn deferred(code: SenseCode) -> Reply {
    let mut reply = sense(code);
    reply.sense[0] = 0x71;
    reply
}

/// Answers after which a command may or may not have run.
fn interruptions() -> Vec<Answer> {
    let task_aborted = Reply::new(Status(0x40), 0, Vec::new());
    let replies = [
        code(0xB, 0x47, 0),
        code(0xB, 0x4B, 3),
        code(0xB, 0, 0),
        code(3, 0x0C, 0),
        task_aborted,
        Reply::check_condition(Vec::new()),
        Reply::good(0),
    ];
    let transport = [TransportError::Timeout, TransportError::Reset].map(Err);
    let hosts = [0x02, 0x06, 0x07, 0x0B, 0x0E].map(adapter);
    replies
        .map(Ok)
        .into_iter()
        .chain(transport)
        .chain(hosts)
        .collect()
}

#[test]
fn no_passing_failure_fails_a_read() {
    let not_ready = [1, 4, 5, 6, 7, 8, 9, 0x0A, 0x11, 0x14, 0x1A, 0x1B, 0x1D];
    let not_ready = not_ready.map(|ascq| Ok(code(2, 4, ascq)));
    let link_reset = Ok(sense(SenseCode::UNALIGNED_WRITE));
    for answer in interruptions()
        .into_iter()
        .chain(not_ready)
        .chain([link_reset])
    {
        let (drive, sent) = drive(vec![answer]);
        let drive = drive.persistent();
        drive.read(Lba(0), &mut [0; 512]).unwrap();
        assert_eq!(sent(), [READ; 2]);
        assert!(drive.trouble().cache_warnings > 0);
    }
}

#[test]
fn a_lasting_failure_is_not_retried() {
    let lasting = [
        (3, 0x11, 4),
        (4, 0x44, 0),
        (2, 4, 0x24),
        (2, 0x3A, 0),
        (0xB, 0x10, 1),
        (5, 0x24, 0),
    ];
    let lasting = lasting.map(|(key, asc, ascq)| Ok(code(key, asc, ascq)));
    for answer in lasting.into_iter().chain([Err(TransportError::Gone)]) {
        let (drive, sent) = drive(vec![answer]);
        drive.persistent().read(Lba(0), &mut [0; 512]).unwrap_err();
        assert_eq!(sent(), [READ]);
    }
}

#[test]
fn no_failure_is_retried_for_ever() {
    let kinds: [(fn() -> Answer, usize); 4] = [
        (|| adapter(7), 11),
        (|| Err(TransportError::Timeout), 6),
        (|| Err(TransportError::Busy), 11),
        (|| Ok(deferred(SenseCode::WRITE_ERROR)), 11),
    ];
    for (answer, attempts) in kinds {
        let (drive, sent) = drive((0..99).map(|_| answer()).collect());
        drive.persistent().flush().unwrap_err();
        assert_eq!(sent().len(), attempts);
    }
}

/// A drive whose first write gives `answer` after putting `landed` at [`POINTER`], and a view of
/// all that has been written from there on.
fn half_writing(answer: Answer, landed: Vec<u8>) -> (Drive, impl Fn() -> Vec<u8>) {
    let (captures, first) = (Captures::load("512"), Mutex::new(Some((answer, landed))));
    let stored = std::sync::Arc::new(Mutex::new(Vec::new()));
    let zone = stored.clone();
    let device = scripted(move |cdb, data| {
        let mut zone = zone.lock().unwrap();
        let pointer = (POINTER.0 + zone.len() as u64 / 512).to_be_bytes();
        captures.identify(cdb, data, |data| match (cdb[0], data) {
            (REPORT, data) => {
                let mut report = captures.get("report-zones-mid-zone-start").body;
                report[88..96].copy_from_slice(&pointer);
                Ok(reply(&report, data))
            }
            (WRITE, Data::Out(data)) => {
                if let Some((answer, landed)) = first.lock().unwrap().take() {
                    zone.extend(landed);
                    return answer;
                }
                if cdb[2..10] != pointer {
                    return Ok(sense(SenseCode::UNALIGNED_WRITE));
                }
                zone.extend(data);
                Ok(Reply::good(data.len()))
            }
            (_, data) => Ok(reply(&zone, data)),
        })
    });
    (device.drive().persistent(), move || {
        stored.lock().unwrap().clone()
    })
}

#[test]
fn an_interrupted_sequential_write_is_neither_doubled_nor_left_short() {
    let data = [[1; 512], [2; 512]].concat();
    for landed in [0, 512, 1024] {
        for answer in interruptions() {
            let (drive, stored) = half_writing(answer, data[..landed].to_vec());
            drive.write(POINTER, &data).unwrap();
            assert!(stored() == data);
            assert_eq!(drive.trouble().errors, 1);
        }
    }
    let (drive, stored) = half_writing(Err(TransportError::Busy), data.clone());
    drive.write(POINTER, &data).unwrap();
    assert!(stored() == data);
}

#[test]
fn a_pointer_that_other_data_has_moved_is_not_taken_for_success() {
    let (drive, stored) = half_writing(adapter(7), vec![9; 512]);
    let error = drive.write(POINTER, &[1; 512]).unwrap_err();
    assert!(matches!(error, Error::NotAtPointer { .. }), "{error}");
    assert!(stored() == [9; 512]);
}

#[test]
fn a_deferred_error_is_counted_and_not_blamed_on_the_command_that_got_it() {
    for code in [SenseCode::UNREADABLE, SenseCode::new(1, 0x0C, 1)] {
        let (drive, sent) = drive(vec![Ok(deferred(code))]);
        drive.write(POINTER, &[0; 512]).unwrap();
        assert_eq!(
            (sent(), drive.trouble().deferred_errors),
            (vec![WRITE; 2], 1)
        );
        // A write that the drive recovered is not lost.
        assert_eq!(drive.flush().is_ok(), code.key == 1);
    }
}

#[test]
fn a_flush_that_succeeds_the_second_time_does_not_hide_a_failed_write() {
    let (drive, _) = drive(vec![Ok(sense(SenseCode::WRITE_ERROR))]);
    assert!(matches!(drive.flush(), Err(Error::LostWrite)));
    drive.flush().unwrap();
    assert_eq!(drive.trouble().deferred_errors, 1);
    assert_eq!(drive.take_failed_writes(), [None]);
}

#[test]
fn a_lost_connection_is_not_taken_for_a_reset() {
    let (drive, _) = drive(vec![Ok(code(6, 0x29, 7)), Ok(code(2, 0x3A, 0))]);
    assert_eq!(drive.flush().unwrap_err().kind(), ErrorKind::Io);
    assert_eq!(
        (drive.resets_seen(), drive.trouble().cache_warnings),
        (0, 0)
    );
}
