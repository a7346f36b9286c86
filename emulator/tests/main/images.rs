//! The store in a file.

use std::fs;
use std::io::Read;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use ftwrite_ext::FtWrite;
use shingle_emulator::{Config, Emulator, Error, Fault, Profile};
use zbc_sys::ZoneCondition::{Closed, Empty, ExplicitOpen, Full, ImplicitOpen, ReadOnly};
use zbc_sys::{Access, ErrorKind, Lba, Protocol, ZoneOp, ZoneTarget};

use crate::{Rig, blocks, tiny};

/// A copy of an image that release 0.1 made.
fn version_1() -> (tempfile::TempDir, PathBuf, Vec<u8>) {
    let mut bytes = Vec::new();
    flate2::read::GzDecoder::new(&include_bytes!("../fixtures/version-1.img.gz")[..])
        .read_to_end(&mut bytes)
        .unwrap();
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("drive");
    fs::write(&path, &bytes).unwrap();
    (folder, path, bytes)
}

#[test]
fn an_image_of_format_version_1_still_opens_and_reading_changes_no_byte() {
    let (_folder, path, bytes) = version_1();
    let rig = Rig::on(Emulator::open(&path, Access::ReadOnly).unwrap());
    let info = rig.drive.info();
    assert_eq!(
        (
            info.protocol,
            &*info.serial,
            info.max_open_zones,
            info.capacity_bytes()
        ),
        (Protocol::Ata, "FIXTURE1", Some(3), 512 << 10)
    );
    assert_eq!(
        [2, 3, 4, 5, 6, 7].map(|zone| rig.zone(zone).condition),
        [ImplicitOpen, ExplicitOpen, Closed, Full, Empty, ReadOnly]
    );
    assert!(rig.read(0, 0, 2).unwrap() == blocks(b"A\0"));
    assert!(rig.read(2, 0, 3).unwrap() == blocks(b"AA\0"));
    assert_eq!(rig.read(1, 0, 1).unwrap_err().kind(), ErrorKind::Medium);
    for refused in [rig.write(0, 0, &[1]), rig.op(ZoneOp::Reset, 2)] {
        assert_eq!(refused.unwrap_err().kind(), ErrorKind::ReadOnly);
    }
    rig.drive.flush().unwrap();
    rig.emulator.inject(Fault::Dead).unwrap();
    drop(rig);
    assert!(fs::read(&path).unwrap() == bytes);
}

#[test]
fn a_damaged_or_newer_image_is_refused_untouched() {
    let (_folder, path, sound) = version_1();
    let open = |bytes: &[u8]| {
        fs::write(&path, bytes).unwrap();
        let error = Emulator::open(&path, Access::Exclusive).unwrap_err();
        assert!(fs::read(&path).unwrap() == bytes);
        error
    };
    let flipped = |offset: usize| {
        let mut bytes = sound.clone();
        bytes[offset] ^= 0x02;
        bytes
    };
    assert!(matches!(open(&flipped(0)), Error::NotAnImage));
    assert!(matches!(open(&[]), Error::NotAnImage));
    assert!(matches!(open(&flipped(8)), Error::NewerVersion(3)));
    for offset in (12..512).chain(4096..12288).step_by(97) {
        assert!(
            matches!(open(&flipped(offset)), Error::Corrupt(_)),
            "{offset}"
        );
    }
    for length in [100, 4096, sound.len() - 1] {
        assert!(
            matches!(open(&sound[..length]), Error::Corrupt(_)),
            "{length}"
        );
    }
}

#[test]
fn valid_checksums_on_arbitrary_fields_cause_no_panic() {
    let (_folder, path, sound) = version_1();
    let file = fs::File::options().write(true).open(&path).unwrap();
    let (mut rng, mut opened) = (fastrand::Rng::with_seed(1), 0);
    for _ in 0..3000 {
        let mut bytes = sound[..12288].to_vec();
        let sector = &mut bytes[4096 * rng.usize(..3)..][..512];
        sector[rng.usize(8..88)] = if rng.bool() { rng.u8(..) } else { rng.u8(..8) };
        let checksum = crc_fast::crc32_iscsi(&sector[..508]);
        sector[508..].copy_from_slice(&checksum.to_le_bytes());
        std::os::unix::fs::FileExt::write_all_at(&file, &bytes, 0).unwrap();
        if let Ok(Ok(drive)) =
            Emulator::open(&path, Access::ReadOnly).map(|emulator| emulator.drive())
        {
            opened += 1;
            let _ = (
                drive.zones(Lba(0), 99),
                drive.read(Lba(128), &mut [0; 8192]),
                drive.free_tracks(),
            );
        }
    }
    assert!(opened > 100);
}

#[test]
fn a_second_owner_is_refused_and_a_reader_is_not() {
    let (_folder, path, _) = version_1();
    let owner = Emulator::open(&path, Access::Exclusive)
        .unwrap()
        .drive()
        .unwrap();
    assert!(matches!(
        Emulator::open(&path, Access::Exclusive),
        Err(Error::InUse)
    ));
    assert!(matches!(
        Emulator::create(&path, &tiny(Profile::Ft)),
        Err(Error::InUse)
    ));
    assert!(
        Rig::on(Emulator::open(&path, Access::ReadOnly).unwrap())
            .read(0, 0, 1)
            .unwrap()
            == blocks(b"A")
    );
    Emulator::inject_into(&path, Some(Fault::Dead)).unwrap();
    assert_eq!(owner.flush().unwrap_err().kind(), ErrorKind::Gone);
    Emulator::inject_into(&path, None).unwrap();
    owner.flush().unwrap();
    drop(owner);
    assert_eq!(
        Emulator::open(&path, Access::Exclusive).unwrap().faults(),
        []
    );
}

#[test]
fn a_20_tb_drive_needs_no_file_beyond_what_ext4_allows() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("drive");
    let mut config = Config::new(Profile::Ft);
    config.size = 20 << 40;
    let drive = Emulator::create(&path, &config).unwrap().drive().unwrap();
    let last = drive
        .zone_at(Lba(drive.info().capacity_blocks - 1))
        .unwrap();
    // The second write lies across two of the file's slabs.
    let writes = [
        (last.write_pointer.unwrap(), vec![1; 4 << 20]),
        (Lba((1 << 21) - 8), blocks(&[2, 3])),
    ];
    writes
        .iter()
        .try_for_each(|(lba, data)| drive.write(*lba, data))
        .unwrap();
    drop(drive);

    let emulator = Emulator::open(&path, Access::Exclusive).unwrap();
    let drive = emulator.drive().unwrap();
    assert_eq!(drive.zone_at(last.start).unwrap().condition, Full);
    for (lba, data) in writes.into_iter().chain([(Lba(1 << 24), blocks(&[0]))]) {
        let mut back = vec![9; data.len()];
        drive.read(lba, &mut back).unwrap();
        assert!(back == data);
    }
    assert!(
        emulator
            .next_stored(Lba(1 << 23))
            .is_some_and(|lba| lba.0 > last.start.0 - (1 << 21))
    );
    let metadata = fs::metadata(&path).unwrap();
    assert!(metadata.len() < 4 << 30 && metadata.blocks() * 512 < 16 << 20);
}

#[test]
fn threads_on_one_image_do_not_disturb_each_other() {
    let folder = tempfile::tempdir_in("/dev/shm")
        .or_else(|_| tempfile::tempdir())
        .unwrap();
    let path = folder.path().join("drive");
    let rig = Rig::on(Emulator::create(&path, &tiny(Profile::HmSmr)).unwrap());
    std::thread::scope(|scope| {
        for zone in 2..8 {
            let rig = &rig;
            scope.spawn(move || {
                for tag in 1..=200 {
                    rig.drive
                        .zone_op(ZoneOp::Reset, ZoneTarget::At(rig.lba(zone, 0)))
                        .unwrap();
                    (0..3).for_each(|block| rig.write(zone, block, &[tag]).unwrap());
                    assert!(rig.read(zone, 0, 4).unwrap() == blocks(&[tag, tag, tag, 0]));
                }
            });
        }
    });
    drop(rig);
    let rig = Rig::on(Emulator::open(&path, Access::ReadOnly).unwrap());
    assert!((2..8).all(|zone| rig.zone(zone).write_pointer == Some(rig.lba(zone, 3))));
}
