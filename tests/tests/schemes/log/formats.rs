//! What format 4 adds: checksums that stale blocks fail, lineage, features, and the way there.

use std::ops::ControlFlow;

use shingle_driver::{Array, BLOCK_SIZE, MemberState, OpenOptions, Relabel, identify};
use shingle_emulator::{Fault, Mishap};
use shingle_tests::cases::{BLOCK, Case};
use shingle_tests::forge::{VERSION_AT, reseal};
use shingle_tests::rig::{Fate, LOG_MAGICS, Rig, SUPERBLOCK_MAGIC};
use shingle_tests::workload::Workload;

use crate::{scrub, used};

/// A block that ends in its own CRC, as ext4's superblock does.
fn sealed(block: u64, version: u64) -> Vec<u8> {
    let mut data = [block, version].map(u64::to_le_bytes).concat();
    data.resize(BLOCK_SIZE - 4, 0);
    data.extend(crc_fast::crc32_iscsi(&data).to_le_bytes());
    data
}

fn read(array: &Array, block: u64) -> Vec<u8> {
    let mut data = vec![0; BLOCK_SIZE];
    array.read(block * BLOCK, &mut data).unwrap();
    data
}

fn with_format(name: &str, format: u32) -> Rig {
    let mut case = Case::named(name);
    case.options.format = Some(format);
    Rig::create(case)
}

/// A copy of `rig` in which one drive is that of `other`.
fn mixed(rig: &Rig, other: &Rig, drive: usize) -> Rig {
    let mut emulators = rig.fork().emulators();
    emulators[drive] = other.emulator(drive).fork();
    Rig::of(emulators, rig.case.clone())
}

/// Changes every block of some kinds, and gives it the right checksum.
fn edit(rig: &Rig, magics: &[&[u8]], change: impl Fn(&mut Vec<u8>)) {
    for (index, disk) in rig.disks(&[]).iter().enumerate() {
        for (lba, mut block) in rig.blocks(index) {
            if magics.iter().any(|magic| block.starts_with(magic)) {
                change(&mut block);
                block.truncate(BLOCK_SIZE);
                reseal(&mut block);
                disk.drive().write(lba, &block).unwrap();
            }
        }
    }
}

#[test]
fn a_zones_earlier_life_passes_for_a_lost_write_only_in_format_3() {
    let wrong_reads = |format| {
        let rig = with_format("log4", format);
        let array = rig.open(&[]).unwrap();
        let blocks = 0..array.capacity() / BLOCK;
        let wrong_in_pass = |pass: u64| {
            let lie = Fault::one_write(pass as u32 / 2, Mishap::Lost);
            rig.emulator(pass as usize % 4).inject(lie).unwrap();
            let volume: Vec<_> = blocks.clone().flat_map(|it| sealed(it, pass)).collect();
            array.write(0, &volume).and(array.flush()).unwrap();
            // A read from the top of a column would bring its header along.
            blocks
                .clone()
                .rev()
                .filter(|&it| read(&array, it) != sealed(it, pass))
                .count()
        };
        (1..40).map(wrong_in_pass).sum::<usize>()
    };
    assert!(wrong_reads(3) > 0);
    assert_eq!(wrong_reads(4), 0);
}

#[test]
fn a_torn_flush_of_a_sealed_block_gives_one_of_its_last_two_versions() {
    let rig = with_format("log4_on_512_byte_disks", 4);
    let array = rig.open(&[]).unwrap();
    for version in 1..400 {
        let before = (version > 200 && version % 7 == 0).then(|| rig.fork());
        array
            .write(0, &sealed(0, version))
            .and(array.flush())
            .unwrap();
        for (before, drive) in before.iter().cycle().zip(0..3) {
            // The drive has kept the header, and not the block below it.
            let torn = mixed(&rig, before, drive);
            for (lba, block) in rig
                .blocks(drive)
                .iter()
                .filter(|it| it.1.starts_with(b"SHINGLE"))
            {
                torn.disk(drive)
                    .unwrap()
                    .drive()
                    .write(*lba, block)
                    .unwrap();
            }
            let found = read(&torn.open(&[]).unwrap(), 0);
            assert!(
                [version - 1, version]
                    .iter()
                    .any(|&it| found == sealed(0, it)),
                "{version}"
            );
        }
    }
}

#[test]
fn an_upgrade_survives_a_cut_at_any_command() {
    let (before, array, mut workload) = used(Case::named("log3"));
    workload.close(&array).unwrap();
    for commands in 0.. {
        let rig = before.fork();
        let array = rig.open(&[]).unwrap();
        rig.cut_after(commands);
        let is_done = array.upgrade().is_ok() && !rig.is_off();
        drop(array);
        rig.power_cycle(commands);
        workload
            .check_all(&rig.open(&[commands as usize % 4]).unwrap())
            .unwrap();
        let array = rig.open(&[]).unwrap();
        assert!(!is_done || array.status().format == 4);
        array.upgrade().unwrap();
        workload.check_all(&array).unwrap();
        assert!((0..4).all(|drive| rig.blocks(drive)[0].1[VERSION_AT] == 4));
        if is_done {
            return assert!(commands > 40);
        }
    }
}

/// Two copies of a closed array that were written apart. The second has the first's superblocks.
fn written_apart(without: &[usize]) -> (Rig, Rig, Workload) {
    let (ours, array, mut workload) = used(Case::named("log4"));
    workload.close(&array).unwrap();
    let (theirs, start) = (ours.fork(), ours.fork());
    let array = theirs.open(&[]).unwrap();
    let size = if without.is_empty() {
        BLOCK
    } else {
        array.capacity()
    };
    for _ in 0..2 {
        array.write(0, &vec![9; size as usize]).unwrap();
    }
    array.close().unwrap();
    let array = ours.open(without).unwrap();
    workload
        .write(&array, 0..1)
        .and(workload.close(&array))
        .unwrap();
    let source = if without.is_empty() { &ours } else { &start };
    for drive in 0..4 {
        for (lba, block) in source
            .blocks(drive)
            .iter()
            .filter(|it| it.1.starts_with(SUPERBLOCK_MAGIC))
        {
            theirs
                .disk(drive)
                .unwrap()
                .drive()
                .write(*lba, block)
                .unwrap();
        }
    }
    (ours, theirs, workload)
}

#[test]
fn roots_tell_copies_apart_whose_superblocks_are_alike() {
    let (ours, theirs, workload) = written_apart(&[]);
    for drive in 0..4 {
        let array = mixed(&ours, &theirs, drive).open(&[]).unwrap();
        assert_eq!(array.status().members[drive].state, MemberState::Failed);
        workload.check_all(&array).unwrap();
    }
    let halves = mixed(&mixed(&ours, &theirs, 0), &theirs, 1);
    assert!(
        halves
            .open(&[])
            .unwrap_err()
            .to_string()
            .contains("written apart")
    );
}

#[test]
fn a_drive_that_returns_with_a_strange_root_catches_up_in_full() {
    let (ours, theirs, workload) = written_apart(&[0]);
    let rig = mixed(&ours, &theirs, 0);
    let array = rig.open(&[0]).unwrap();
    array.rejoin(rig.disk(0).unwrap()).unwrap();
    assert!(array.rebuild(|_| ControlFlow::Continue(())).unwrap());
    assert_eq!(scrub(&array).errors_found, 0);
    array.close().unwrap();
    workload.check_all(&rig.open(&[1]).unwrap()).unwrap();
}

/// After the frame, the slot and the UUID.
const FEATURES_AT: usize = 33;

/// An array as a later release might leave it: with a feature, a section in its superblocks, and
/// more bytes at the end of all else.
fn with_feature(kind: u8) -> (Rig, Workload) {
    let mut case = Case::named("log4_on_512_byte_disks");
    case.options.name = "section".parse().ok();
    let (rig, array, mut workload) = used(case);
    workload.close(&array).unwrap();
    edit(&rig, &[SUPERBLOCK_MAGIC], |block| {
        block.splice(
            FEATURES_AT..=FEATURES_AT,
            [&[1, kind, 6], &b"future"[..], &[0]].concat(),
        );
        let name = block.windows(7).position(|it| it == b"section").unwrap();
        block[name - 3] = 99;
    });
    edit(&rig, &LOG_MAGICS, |block| {
        if block.ends_with(&[0; 100]) {
            block[BLOCK_SIZE - 4..].copy_from_slice(&[1, 99, 1, 7]);
        }
    });
    (rig, workload)
}

#[test]
fn a_feature_that_may_be_ignored_is_kept_and_flagged() {
    let (rig, mut workload) = with_feature(0);
    let array = rig.open(&[]).unwrap();
    workload
        .check_all(&array)
        .and(workload.run(&array, 50))
        .unwrap();
    assert_eq!((scrub(&array).errors_found, array.status().name), (0, None));
    array.close().unwrap();
    let superblock = &rig.blocks(0)[0].1;
    assert!(superblock[FEATURES_AT..].starts_with(b"\x01\x00\x06future\x01"));
    assert!(
        superblock
            .windows(10)
            .any(|it| it == b"\x63\x08\x07section")
    );
}

#[test]
fn other_features_are_refused_by_name_and_nothing_is_written() {
    for kind in [1, 2, 200] {
        let (rig, workload) = with_feature(kind);
        rig.tap(|_, _, change| -> Fate { panic!("{change:?}") });
        let (disks, mut options, mut relabel) =
            (rig.disks(&[]), OpenOptions::default(), Relabel::default());
        relabel.new_uuid = true;
        let uuid = &rig.blocks(0)[0].1[FEATURES_AT - 16..FEATURES_AT];
        for uuid in [None, shingle_driver::Uuid::from_slice(uuid).ok()] {
            options.uuid = uuid;
            let refusals = [
                Array::open(&disks, &options).unwrap_err(),
                Array::plan_repair(&disks, &options).unwrap_err(),
                Array::relabel(&disks, &options, &relabel).unwrap_err(),
            ];
            assert!(
                refusals
                    .iter()
                    .all(|it| it.to_string().contains("`future`")),
                "{refusals:?}"
            );
        }
        options.read_only = true;
        let opened = Array::open(&disks, &options);
        assert_eq!(
            [opened.is_ok(), identify(disks[0].drive()).is_ok()],
            [kind == 1; 2]
        );
        opened
            .inspect(|array| workload.check_all(array).unwrap())
            .ok();
    }
}
