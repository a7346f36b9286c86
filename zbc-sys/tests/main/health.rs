//! Identities, and warnings and health pages in forms that the emulator does not send.

use std::sync::Mutex;

use fastrand::Rng;
use zbc_sys::{Data, Drive, HeadState, Identity, Lba, Power, Protocol, Reply, SenseCode};

use crate::captures::Captures;
use crate::retries::{drive, sense};
use crate::{hex, reply, scripted};

/// A logical unit's NAA designator, the name of its device and its serial number.
fn identity(unit: &str, device: &str, serial: &str) -> Identity {
    let designator = |association: u8, digits: &str| {
        let byte = |at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap();
        let bytes: Vec<_> = (0..digits.len()).step_by(2).map(byte).collect();
        [vec![1, association << 4 | 3, 0, bytes.len() as u8], bytes].concat()
    };
    let page = |code, body: &[u8]| [&[0, code, 0, body.len() as u8], body].concat();
    let port = designator(1, "5000cca2c271be1d");
    let list = [port, designator(0, unit), designator(2, device)].concat();
    Identity::from_pages(&page(0x83, &list), &page(0x80, serial.as_bytes()))
}

#[test]
fn drives_that_share_a_bogus_identifier_are_not_taken_for_one() {
    let sound = identity("5000cca2c271be1c", "", " 3FJ0K5UT");
    assert_eq!(sound.designator.as_deref(), Some("naa.5000cca2c271be1c"));
    assert!(sound.is_same_unit(&identity("5000cca2c271be1c", "", "3FJ0K5UT")));
    assert!(!sound.is_same_unit(&identity("5000cca2c271be1c", "", "3FJ0K5UU")));
    for (unit, serial) in [
        ("5000000000000001", "WD-3FJ0K5UT"),
        ("60014050000000000000000000000000", ""),
        ("ffffffffffffffff", "3FJ0K5UT"),
        ("3001234567891234", "3FJ0K5UT"),
        ("5000cca2c271be1c", "000000000000"),
        ("5000cca2c271be1c", "0123456789ABCDEF"),
        ("", "152D00539000"),
    ] {
        let bogus = identity(unit, "", serial);
        assert!(bogus.is_bogus() && !bogus.is_same_unit(&bogus), "{bogus:?}");
    }
    assert!(Identity::from_pages(&[0, 0x83, 0xFF, 0xFF, 1, 3, 0, 8, 0x50], &[0]).is_bogus());
}

#[test]
fn the_halves_of_a_drive_are_two_units_of_one_device() {
    let seagate = |digits| identity(&format!("6000c500{digits}000000000000"), "", "");
    let named = |unit, device| identity(unit, device, "");
    let halves = [
        (seagate("d81c4aef0000"), seagate("d81c4aef0001")),
        (
            named("5000cca2c271be10", "5000cca2c271be1f"),
            named("5000cca2c271be11", "5000cca2c271be1f"),
        ),
    ];
    for (first, second) in &halves {
        assert!(first.shares_device_with(second) && !first.is_same_unit(second));
        assert!(!first.shares_device_with(first));
        assert!(!first.shares_device_with(&seagate("d8147dd30001")));
    }
    let unnamed = |unit| named(unit, "5000000000000001");
    assert!(!unnamed("5000cca2c271be10").shares_device_with(&unnamed("5000cca2c271be11")));
}

#[test]
fn a_prediction_is_heard_in_each_way_that_a_drive_may_send_it() {
    for (key, commands) in [(0, 1), (1, 1), (6, 2)] {
        let mut answer = sense(SenseCode::new(key, 0x5D, 0x10));
        answer.transferred = 512;
        let (drive, sent) = drive(vec![Ok(answer)]);
        drive.read(Lba(0), &mut [0; 512]).unwrap();
        let trouble = drive.trouble();
        assert_eq!(
            (sent().len(), trouble.predictions, trouble.errors),
            (commands, 1, 0)
        );
    }
}

/// A drive that gives these answers to REQUEST SENSE, and refuses all else.
fn polled(codes: &[(u8, u8, u8)]) -> Drive {
    let (captures, codes) = (
        Captures::load("512"),
        Mutex::new(Vec::from(codes).into_iter()),
    );
    let device = scripted(move |cdb, data| {
        captures.identify(cdb, data, |data| {
            if cdb[0] != 0x03 {
                return Ok(sense(SenseCode::INVALID_OPCODE));
            }
            let (key, asc, ascq) = codes.lock().unwrap().next().unwrap_or_default();
            Ok(reply(&sense(SenseCode::new(key, asc, ascq)).sense, data))
        })
    });
    device.drive()
}

#[test]
fn request_sense_tells_of_power_predictions_and_a_drive_that_is_gone() {
    for (code, power) in [
        ((0, 0x5E, 0x02), Power::Standby),
        ((0, 0x5E, 0x09), Power::Standby),
        ((0, 0x5E, 0x05), Power::Idle),
        ((2, 0x04, 0x01), Power::Active),
        ((3, 0x11, 0x00), Power::Active),
    ] {
        let drive = polled(&[(0, 0x5D, 0x10), code]);
        assert_eq!(drive.power().unwrap(), Some(power));
        assert_eq!(drive.health().unwrap().predicted_failure, Some(true));
    }
    assert_eq!(polled(&[]).health().unwrap(), zbc_sys::Health::default());
    assert!(polled(&[(5, 0x25, 0)]).ping().is_err() && polled(&[(2, 4, 3)]).ping().is_err());
}

#[test]
fn the_way_that_libata_answers_request_sense_is_no_failure() {
    let (drive, sent) = drive(vec![Ok(sense(SenseCode::NONE))]);
    let drive = drive.persistent();
    drive.ping().unwrap();
    assert_eq!((sent(), drive.trouble().errors), (vec![0x03], 0));
}

#[test]
fn heads_are_decoded_in_every_state_and_other_elements_are_left_out() {
    let captures = Captures::load("512");
    let mut list = hex("00 00 00 08 00 00 00 07");
    list.resize(32, 0);
    let elements = [
        (1, 1),
        (1, 0x64),
        (2, 0x65),
        (9, 1),
        (1, 0xFD),
        (1, 0xFE),
        (1, 0),
        (1, 1),
    ];
    for (id, (kind, health)) in (1..).zip(elements) {
        list.extend(
            [
                [0, 0, 0, 0, 0, 0, 0, id],
                [0, 0, 0, 0, 0, 0, kind, health],
                [0; 8],
                [0; 8],
            ]
            .concat(),
        );
    }
    let device = scripted(move |cdb, data| match cdb[..2] {
        [0x9E, 0x17] => Ok(reply(&list, data)),
        _ => captures.identify(cdb, data, |data| Ok(reply(&[0, 3], data))),
    });
    let heads = device.drive().heads().unwrap();
    let found: Vec<_> = heads.iter().map(|head| (head.id.0, head.state)).collect();
    let expected = [
        (1, HeadState::Good),
        (2, HeadState::AtLimit),
        (3, HeadState::Bad),
        (5, HeadState::Failed),
        (6, HeadState::Removing),
        (7, HeadState::Unknown),
    ];
    assert_eq!(found, expected);
}

#[test]
fn arbitrary_log_pages_cause_no_panic() {
    let (captures, rng) = (Captures::load("512"), Mutex::new(Rng::with_seed(1)));
    let device = scripted(move |cdb, data| {
        captures.identify(cdb, data, |data| {
            let (rng, Data::In(buffer)) = (&mut *rng.lock().unwrap(), data) else {
                return Ok(Reply::good(0));
            };
            let common = [
                0, 0, 0, 1, 2, 3, 6, 8, 0x0D, 0x14, 0x15, 0x18, 0x2F, 0x60, 0xFF,
            ];
            buffer.fill_with(|| common[rng.usize(..common.len())]);
            buffer[..2].copy_from_slice(&[cdb[2], cdb[3]]);
            Ok(Reply::good(rng.usize(..=buffer.len())))
        })
    });
    let drive = Drive::with_protocol(device.clone(), Protocol::Scsi).unwrap();
    let decoded = (0..5000).filter(|_| {
        device.take();
        let _ = drive.set_recovery_limit(std::time::Duration::from_secs(7));
        drive
            .health()
            .is_ok_and(|health| health.link_errors.is_some())
    });
    assert!(decoded.count() > 10);
}
