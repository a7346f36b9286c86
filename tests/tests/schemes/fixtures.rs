//! Arrays that earlier releases wrote, and that every later one must open.
//!
//! A fixture is its drives' emulator images, one after another, gzipped. Each array was flushed
//! but not closed, so that its journals have something to replay. Never change or remove one.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::path::{Path, PathBuf};

use shingle_driver::{Array, Disk, Health};
use shingle_emulator::Emulator;
use shingle_tests::cases::{BLOCK, Case};
use shingle_tests::forge::VERSION_AT;
use tempfile::TempDir;
use zbc_sys::{Access, Lba};

/// Each one's format version and case.
const FIXTURES: &[(u8, &str)] = &[
    (1, "ft_raid"),
    (1, "ls_raid5"),
    (1, "log1_two_parities"),
    (1, "ha_raid_1"),
    (1, "praid5"),
    (2, "ft_raid"),
    (3, "log3"),
    (3, "ft_pack"),
    (3, "ft_raid3"),
    (4, "log4"),
    // Upgraded between its writes.
    (4, "log3"),
];
const WRITES: u64 = 1500;
const ZEROED: std::ops::Range<u64> = 100..220;

fn path(version: u8, name: &str) -> PathBuf {
    // The folder says which format of `log` it is.
    let name = name.replace("log1", "log");
    Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("fixtures/v{version}/{name}.gz"))
}

/// Each write's block and contents.
fn writes(blocks: u64) -> impl Iterator<Item = (u64, Vec<u8>)> {
    (1..=WRITES).map(move |n| {
        (
            u64::midpoint(n * n, 7 * n) % blocks,
            n.to_le_bytes().repeat(BLOCK as usize / 8),
        )
    })
}

fn expected(capacity: u64) -> Vec<u8> {
    let mut volume = vec![0; capacity as usize];
    for (block, data) in writes(capacity / BLOCK) {
        volume[(block * BLOCK) as usize..][..data.len()].copy_from_slice(&data);
    }
    volume[(ZEROED.start * BLOCK) as usize..(ZEROED.end * BLOCK) as usize].fill(0);
    volume
}

fn assert_whole(name: &str, disks: &[Disk]) -> Array {
    let array = Array::open(disks, &<_>::default()).unwrap();
    let mut volume = vec![1; array.capacity() as usize];
    array.read(0, &mut volume).unwrap();
    assert!(volume == expected(array.capacity()), "{name}");
    array
}

fn unpack(version: u8, name: &str) -> (TempDir, Vec<Disk>) {
    unpack_images(version, name, Case::named(name).drives.len())
}

fn unpack_images(version: u8, name: &str, count: usize) -> (TempDir, Vec<Disk>) {
    let (folder, mut images) = (tempfile::tempdir().unwrap(), Vec::new());
    flate2::read::GzDecoder::new(File::open(path(version, name)).unwrap())
        .read_to_end(&mut images)
        .unwrap();
    let open = |(index, image)| {
        let path = folder.path().join(format!("{index}"));
        fs::write(&path, image).unwrap();
        let emulator = Emulator::open(path, Access::Exclusive).unwrap();
        Disk::new(name, emulator.drive().unwrap())
    };
    let images = images.chunks(images.len() / count);
    let disks = images.enumerate().map(open).collect();
    (folder, disks)
}

fn version_of(disk: &Disk) -> u8 {
    let mut block = [0; BLOCK as usize];
    disk.drive().read(Lba(0), &mut block).unwrap();
    block[VERSION_AT]
}

#[test]
fn arrays_of_every_format_version_open_whole() {
    for &(version, name) in FIXTURES {
        let (_folder, disks) = unpack(version, name);
        assert_whole(name, &disks[1..]);
        assert!(disks.iter().all(|disk| version_of(disk) == version));
        let array = assert_whole(name, &disks);
        assert_eq!(
            (array.status().state, crate::scrub(&array).errors_found),
            (Health::Clean, 0)
        );
        array.close().unwrap();
        assert_whole(name, &disks[..disks.len() - 1]);
    }
}

#[test]
fn writing_takes_only_ft_mapped_arrays_to_version_2() {
    for &(version, name) in FIXTURES {
        let (_folder, disks) = unpack(version, name);
        let array = assert_whole(name, &disks);
        let volume = expected(array.capacity());
        array.write(0, &vec![7; volume.len()]).unwrap();
        array.write(0, &volume).and(array.flush()).unwrap();
        drop(array);
        let now = if name == "ft_raid" { 2 } else { version };
        assert!(disks.iter().all(|disk| version_of(disk) == now), "{name}");
        assert_whole(name, &disks[1..]);
        assert_eq!(crate::scrub(&assert_whole(name, &disks)).errors_found, 0);
    }
}

#[test]
fn a_released_log_is_upgraded_and_a_half_upgraded_one_finished() {
    for version in [3, 4] {
        let (_folder, disks) = unpack(version, "log3");
        let array = assert_whole("log3", &disks);
        array.upgrade().unwrap();
        assert!(array.status().old_checksum_bytes > 0);
        let mut options = shingle_driver::ScrubOptions::default();
        options.rewrite_checksums = true;
        array
            .scrub(&options, |_| std::ops::ControlFlow::Continue(()))
            .unwrap();
        array.close().unwrap();
        let status = assert_whole("log3", &disks[1..]).status();
        assert_eq!((status.format, status.old_checksum_bytes), (4, 0));
    }
}

/// The `shingle` of 854e0df was killed while it moved the data of member 1 to the fifth drive.
#[test]
fn a_replacement_that_an_earlier_release_began_is_finished_or_called_off() {
    for (is_cancelled, departed) in [(false, 1), (true, 4)] {
        let (_folder, mut disks) = unpack_images(3, "log3_replacing", 5);
        let array = assert_whole("replacing", &disks);
        assert_eq!(array.status().reshaping.unwrap().leaving, Some(1));
        let ticket = if is_cancelled {
            array.cancel()
        } else {
            array.resume()
        };
        assert!(
            array
                .reshape(|_| std::ops::ControlFlow::Continue(()))
                .unwrap()
        );
        assert!(array.has_reached(ticket.unwrap()));
        array.close().unwrap();
        disks.remove(departed);
        assert_eq!(
            assert_whole("replaced", &disks).status().state,
            Health::Clean
        );
        assert_whole("replaced", &disks[1..]);
    }
}

#[test]
#[ignore = "writes the fixtures that are missing, for a new format version"]
fn write_missing_fixtures() {
    for (version, name) in FIXTURES
        .iter()
        .copied()
        .filter(|(version, name)| !path(*version, name).exists())
    {
        let (case, folder) = (Case::named(name), tempfile::tempdir().unwrap());
        let paths: Vec<_> = (0..case.drives.len())
            .map(|n| folder.path().join(format!("{n}")))
            .collect();
        let create = |(path, config)| {
            Disk::new(
                name,
                Emulator::create(path, config).unwrap().drive().unwrap(),
            )
        };
        let disks: Vec<_> = paths.iter().zip(&case.drives).map(create).collect();
        Array::create(&disks, &case.options).unwrap();
        let array = Array::open(&disks, &<_>::default()).unwrap();
        // The second pass moves the parity of FT-mapping.
        let zeros = vec![0; array.capacity() as usize];
        (0..2).for_each(|_| array.write(0, &zeros).unwrap());
        for (count, (block, data)) in (0..).zip(writes(array.capacity() / BLOCK)) {
            if (version, name, count) == (4, "log3", WRITES - 100) {
                array.upgrade().unwrap();
            }
            array.write(block * BLOCK, &data).unwrap();
        }
        array
            .zero(ZEROED.start * BLOCK, (ZEROED.end - ZEROED.start) * BLOCK)
            .and(array.flush())
            .unwrap();
        // Where there is a sync log, a last block is left in it alone.
        let last = array.capacity() - BLOCK;
        for data in [
            &[1; BLOCK as usize],
            &expected(array.capacity())[last as usize..],
        ] {
            array.write(last, data).and(array.flush()).unwrap();
        }
        drop((array, disks));
        let mut packed = flate2::write::GzEncoder::new(
            File::create(path(version, name)).unwrap(),
            flate2::Compression::best(),
        );
        paths
            .iter()
            .for_each(|path| packed.write_all(&fs::read(path).unwrap()).unwrap());
        packed.finish().unwrap();
    }
    arrays_of_every_format_version_open_whole();
}
