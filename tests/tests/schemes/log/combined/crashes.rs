//! A crash, and then damage to what was written since the last checkpoint.

use shingle_driver::{Advice, Array, BLOCK_SIZE, IoError};
use shingle_emulator::{Fault, Mishap, Profile};
use shingle_tests::cases::BLOCK;
use shingle_tests::model::contents;
use shingle_tests::rig::Rig;

use super::{SHAPES, Shape, columns, dump, inject, sealed, segments};
use crate::scrub;

#[test]
fn on_a_full_volume_an_unreadable_or_corrupt_drive_costs_no_flushed_write() {
    for shape in SHAPES {
        let (rig, array, mut workload) = shape.full();
        for number in 0..120 {
            workload.write(&array, number % 8..number % 8 + 1).unwrap();
            workload.flush(&array).unwrap();
            if number % 10 != 9 {
                continue;
            }
            let (crashed, drive) = (rig.fork(), number as usize / 10 % shape.drives);
            let zones = shape.zone_blocks..shape.zones * shape.zone_blocks;
            inject(&crashed, drive, zones, number % 20 == 9);
            let array = crashed.open(&[]).unwrap();
            workload.check_all(&array).unwrap();
            assert_eq!(array.status().lost_ranges, []);
        }
    }
}

#[test]
fn a_drive_that_fails_during_recovery_leaves_torn_blocks_their_flushed_values() {
    for seed in 0..24 {
        let shape = SHAPES[seed % 3];
        let (rig, workload) = shape.torn(seed as u64);
        // It reads well, and refuses its superblock.
        let drive = rig.emulator(seed / 3 % shape.drives);
        drive.inject(Fault::ReadOnlyZone(0)).unwrap();
        let array = rig.open(&[]).unwrap();
        workload.check_all(&array).unwrap();
        assert_eq!(array.status().lost_ranges, []);
    }
    assert_reached!(OpenedAgain, TornBlockSkipped);
}

#[test]
fn torn_blocks_that_were_read_keep_that_value_if_a_second_drive_fails_during_recovery() {
    for seed in 0..24 {
        let (rig, workload) = Shape::of(4, 2).torn(seed as u64);
        let array = rig.open(&[seed % 4]).unwrap();
        let read_all = || {
            (1..800)
                .map(|it| read(&array, it).unwrap())
                .collect::<Vec<_>>()
        };
        workload.check_all(&array).unwrap();
        let before = read_all();
        let second = rig.emulator((seed + 1) % 4);
        second.inject(Fault::ReadOnlyZone(0)).unwrap();
        array.write(0, b"recover").and(array.flush()).unwrap();
        assert!(read_all() == before, "{seed}");
        assert_eq!(array.status().lost_ranges, []);
    }
    assert_reached!(OpenedAgain, UnwrittenCarried);
}

const FLUSHES: u64 = 100;

/// Crashes after so many flushed changes to one block each, of which the third is a trim. Then
/// one copy of their sync segment is gone, and some rows of the other are unreadable.
fn with_unreadable_rows(rows: std::ops::Range<u64>) -> (Rig, usize) {
    let shape = Shape {
        zone_blocks: 256,
        zones: 40,
        ..Shape::of(5, 1)
    };
    let (rig, array, _) = shape.empty();
    array.write(0, &contents(0..2 * FLUSHES, 1)).unwrap();
    array.close().unwrap();
    let array = rig.open(&[]).unwrap();
    for block in 0..FLUSHES {
        match block {
            2 => array.zero(block * BLOCK, BLOCK).unwrap(),
            _ => (array.write(block * BLOCK, &contents(block..block + 1, 2))).unwrap(),
        }
        array.flush().unwrap();
    }
    drop(array);
    let sync = columns(&segments(&dump(&rig), "sync")[0]);
    let (drive, start) = (sync[1].0, sync[1].1 * shape.zone_blocks);
    inject(&rig, drive, start + rows.start..start + rows.end, false);
    (rig, sync[0].0)
}

fn read(array: &Array, block: u64) -> Result<Vec<u8>, IoError> {
    let mut data = vec![0; BLOCK_SIZE];
    array.read(block * BLOCK, &mut data).map(|()| data)
}

#[test]
fn flushed_writes_that_cannot_be_found_are_errors_until_they_are_acknowledged() {
    // A write's header, the trim's, more rows than the tallest stripe has, and the last header.
    for (rows, first_found) in [(2..3, 2), (4..5, 3), (2..132, 67), (197..198, FLUSHES)] {
        let (rig, gone) = with_unreadable_rows(rows);
        let check = |array: &Array| {
            assert_eq!(array.status().advice()[0], Advice::Acknowledge);
            for block in (0..2 * FLUSHES).filter(|&block| block != 150) {
                let offset = block * BLOCK;
                if (first_found..FLUSHES).contains(&block) && block != 2 {
                    assert_eq!(read(array, block), Ok(contents(block..block + 1, 2)));
                } else if block != 2 {
                    assert_eq!(read(array, block), Err(IoError::MayBeOld { offset }));
                    assert!(
                        array
                            .status()
                            .lost_ranges
                            .iter()
                            .any(|it| it.contains(&offset))
                    );
                }
            }
        };
        let array = rig.open(&[gone]).unwrap();
        if first_found < FLUSHES {
            assert_reached!(StripeMissing);
        } else {
            assert_reached!(TailUnreadable);
        }
        check(&array);
        array.write(150 * BLOCK, &contents(150..151, 3)).unwrap();
        array.close().unwrap();

        let array = rig.open(&[gone]).unwrap();
        let report = scrub(&array);
        assert!(report.errors_found > report.errors_repaired);
        check(&array);
        assert_eq!(read(&array, 150), Ok(contents(150..151, 3)));
        array.acknowledge_missing_writes().unwrap();
        drop(array);
        let array = rig.open(&[gone]).unwrap();
        assert!(!array.status().may_miss_writes && array.status().lost_ranges.is_empty());
        assert_eq!(read(&array, 199), Ok(contents(199..200, 1)));
    }
}

#[test]
fn a_segment_whose_first_headers_are_all_corrupt_is_not_taken_for_unused() {
    let shape = Shape {
        zone_blocks: 256,
        zones: 40,
        ..Shape::of(3, 1)
    };
    let (rig, array, _) = shape.empty();
    for start in [0, 100, 200] {
        let data = contents(start..start + 80, 1);
        array
            .write(start * BLOCK, &data)
            .and(array.flush())
            .unwrap();
    }
    drop(array);
    for (drive, zone) in segments(&dump(&rig), "data").iter().flat_map(columns) {
        let first = zone * shape.zone_blocks;
        inject(&rig, drive, first..first + 1, true);
    }
    let array = rig.open(&[]).unwrap();
    assert_reached!(StripeMissing);
    assert_eq!(read(&array, 0), Err(IoError::MayBeOld { offset: 0 }));
    assert_eq!(read(&array, 200), Ok(contents(200..201, 1)));
}

#[test]
fn a_drive_that_is_put_back_in_time_ends_the_doubt() {
    let (rig, gone) = with_unreadable_rows(2..3);
    assert!(rig.open(&[gone]).unwrap().status().may_miss_writes);
    let array = rig.open(&[]).unwrap();
    assert!(!array.status().may_miss_writes);
    assert_eq!(read(&array, 1), Ok(contents(1..2, 2)));
}

#[test]
fn a_flushed_block_beyond_its_parity_is_named_before_anyone_reads_it() {
    let (rig, gone) = with_unreadable_rows(3..4);
    let status = rig.open(&[gone]).unwrap().status();
    assert_reached!(LostOnOpening);
    assert!(!status.may_miss_writes);
    assert_eq!(
        status.lost_ranges,
        std::slice::from_ref(&(BLOCK..2 * BLOCK))
    );
}

#[test]
fn blocks_above_a_write_pointer_do_not_count_although_their_checksums_match() {
    for seed in 0..12 {
        let mut case = Shape::of(4, 2).case();
        for drive in &mut case.drives {
            (drive.unrestricted_reads, drive.keep_reset_data) = (true, true);
        }
        let rig = Rig::create(case);
        let array = rig.open(&[]).unwrap();
        let write = |round: u64| {
            let data: Vec<_> = (0..400).flat_map(|it| sealed(round << 32 | it)).collect();
            array.write(0, &data).unwrap();
        };
        (0..8).for_each(write);
        array.flush().unwrap();
        write(8);
        drop(array);
        rig.power_cycle(seed);
        // Without a drive it is read before it recovers, and with all of them afterwards.
        for gone in [&[3][..], &[]] {
            let array = rig.open(gone).unwrap();
            for block in 0..400 {
                let data = read(&array, block).unwrap();
                assert!(
                    [7, 8]
                        .map(|round| sealed(round << 32 | block))
                        .contains(&data)
                );
            }
        }
    }
}

#[test]
fn blocks_under_a_stale_header_do_not_count_although_their_checksums_match() {
    for profile in [Profile::HmSmr, Profile::Cmr] {
        let mut case = Shape::of(3, 1).case();
        if profile == Profile::Cmr {
            case.drives = shingle_tests::cases::Case::named("log4_on_512_byte_disks").drives;
        }
        let rig = Rig::create(case);
        let array = rig.open(&[]).unwrap();
        for version in 0..900 {
            // Once every zone that is used has had an earlier life, one drive loses a write.
            let liar =
                (version > 600 && version % 7 == 0).then(|| rig.emulator(version as usize % 3));
            (liar.iter()).for_each(|it| it.inject(Fault::one_write(0, Mishap::Lost)).unwrap());
            array.write(0, &sealed(version)).and(array.flush()).unwrap();
            if let Some(liar) = liar {
                liar.clear_faults().unwrap();
                assert!(
                    read(&rig.fork().open(&[]).unwrap(), 0) == Ok(sealed(version)),
                    "{version}"
                );
            }
        }
        assert_reached!(StaleHeader);
    }
}
