//! Blocks that go bad, in data, parity and each kind of metadata.

use std::ops::ControlFlow;

use shingle_driver::{BLOCK_SIZE, Health, OpenError, ScrubOptions, identify};
use shingle_emulator::Fault;
use shingle_tests::cases::{BLOCK, Case};
use shingle_tests::forge::{Forgery, VERSION_AT, reseal};
use shingle_tests::model::contents;
use shingle_tests::rig::{JOURNAL_MAGIC, Rig, SUPERBLOCK_MAGIC};
use shingle_tests::workload::Workload;
use zbc_sys::Lba;

use crate::{bytes_written, scrub, used};

for_cases! { |case| !case.is_elastic() => each_metadata_block_is_covered_by_its_copy, metadata_lost_in_every_copy_never_gives_wrong_data, forged_metadata_causes_no_panic }
for_cases! { |case| case.parity > 0 => bad_sectors_under_load_cost_nothing }
// These spoil a block wherever it is found, which on a mirror is in every copy.
for_cases! { |case| case.parity > 0 && !case.is_mirror() => a_bad_sector_is_repaired_by_a_read_or_a_scrub }
for_cases! { |case| case.checksums && case.parity > 0 && !case.is_mirror() => silent_corruption_is_found_by_its_checksum }
for_cases! { |case| !case.checksums && case.parity > 0 => corruption_that_cannot_be_attributed_is_named }
for_cases! { |case| case.checksums || case.write_hole => a_block_beyond_repair_fails_alone_until_it_is_written }
for_cases! { |case| ["ha_raid_1", "ha_raid_2", "praid5"].contains(&case.name.as_str()) => scrub_keeps_both_copies_of_a_map_page_after_a_lost_write }

/// Where a map page's magic number follows its checksum.
const PAGE_MAGIC: (usize, &[u8]) = (4, b"SP\x01\x00");
const KINDS: [(usize, &[u8]); 3] = [(0, SUPERBLOCK_MAGIC), (0, JOURNAL_MAGIC), PAGE_MAGIC];
const TARGET: u64 = 100;

pub fn find(rig: &Rig, wanted: impl Fn(&[u8]) -> bool) -> Vec<(usize, Lba)> {
    let on_drive = |drive| {
        rig.blocks(drive)
            .into_iter()
            .map(move |(lba, block)| (drive, lba, block))
    };
    let blocks = (0..rig.count()).flat_map(on_drive);
    blocks
        .filter(|(_, _, block)| wanted(block))
        .map(|(drive, lba, _)| (drive, lba))
        .collect()
}

pub fn spoil(rig: &Rig, (drive, lba): (usize, Lba), silently: bool) {
    let blocks = rig.sectors(drive);
    let fault = if silently {
        Fault::Corrupt { lba, blocks }
    } else {
        Fault::Unreadable { lba, blocks }
    };
    rig.emulator(drive).inject(fault).unwrap();
}

/// A closed array whose volume was written once, and the places that hold one of its blocks.
fn filled(case: Case) -> (Rig, Workload, Vec<(usize, Lba)>) {
    let rig = Rig::create(case);
    let array = rig.open(&[]).unwrap();
    let mut workload = Workload::new(&rig, &array, 1);
    workload.fill(&array).unwrap();
    workload.close(&array).unwrap();
    let places = find(&rig, |block| block == contents(TARGET..TARGET + 1, 1));
    assert!(!places.is_empty());
    (rig, workload, places)
}

fn each_metadata_block_is_covered_by_its_copy(case: Case) {
    let (rig, _, workload) = used(case);
    for (at, magic) in KINDS
        .into_iter()
        .filter(|&kind| kind != PAGE_MAGIC || rig.case.parity > 0)
    {
        let places = find(&rig, |block| block[at..].starts_with(magic));
        for place in places.into_iter().filter(|(drive, _)| *drive == 0) {
            let rig = rig.fork();
            spoil(&rig, place, place.1.0 / rig.sectors(place.0) % 2 == 0);
            let array = rig.open(&[]).unwrap();
            assert_eq!(array.status().state, Health::Clean);
            workload.check_all(&array).unwrap();
            let report = scrub(&array);
            assert_eq!(report.errors_found, report.errors_repaired);
            assert!(report.errors_found == 0 || scrub(&array).errors_found == 0);
        }
    }
}

fn metadata_lost_in_every_copy_never_gives_wrong_data(case: Case) {
    let (rig, array, mut workload) = used(case);
    workload.close(&array).unwrap();
    for (at, magic) in KINDS {
        let places = find(&rig, |block| block[at..].starts_with(magic));
        // On one drive, it costs at most that member.
        for drive in (0..rig.count()).filter(|_| rig.case.parity > 0) {
            let rig = rig.fork();
            places
                .iter()
                .filter(|place| place.0 == drive)
                .for_each(|&place| spoil(&rig, place, true));
            workload.check_all(&rig.open(&[]).unwrap()).unwrap();
        }
        let rig = rig.fork();
        places.iter().for_each(|&place| spoil(&rig, place, true));
        assert!(rig.open(&[]).is_err() || (at, magic) == PAGE_MAGIC);
    }
    // Each map page in turn: reads that it served fail, also once it can be read again.
    let pages = find(&rig, |block| {
        block[PAGE_MAGIC.0..].starts_with(PAGE_MAGIC.1)
    });
    for (drive, lba) in pages.into_iter().filter(|(drive, _)| *drive < 2) {
        let page = rig
            .blocks(drive)
            .into_iter()
            .find(|(at, _)| *at == lba)
            .unwrap()
            .1;
        let rig = rig.fork();
        find(&rig, |block| block == page)
            .into_iter()
            .for_each(|place| spoil(&rig, place, true));
        let mut workload = Workload::resume(workload.model.lock().clone(), 1);
        workload.model.lock().may_lose = true;
        let array = match rig.open(&[]) {
            Err(error)
                if error
                    .to_string()
                    .contains("cache table is damaged in every copy") =>
            {
                continue;
            }
            array => array.unwrap(),
        };
        workload.check_all(&array).unwrap();
        (0..300).for_each(|_| workload.small_write(&array).unwrap());
        workload.flush(&array).unwrap();
        rig.emulators()
            .iter()
            .for_each(|drive| drive.clear_faults().unwrap());
        rig.power_cycle(1);
        let array = rig.open(&[]).unwrap();
        workload.run(&array, 100).unwrap();
        workload.check_all(&array).unwrap();
    }
}

fn scrub_keeps_both_copies_of_a_map_page_after_a_lost_write(case: Case) {
    let is_page = |block: &[u8]| block[PAGE_MAGIC.0..].starts_with(PAGE_MAGIC.1);
    let pages = |rig: &Rig, drive| {
        let mut blocks = rig.blocks(drive);
        blocks.retain(|(_, block)| is_page(block));
        blocks
    };
    let all = |rig: &Rig| {
        (0..rig.count())
            .map(|drive| pages(rig, drive))
            .collect::<Vec<_>>()
    };
    let (rig, mut workload, _) = filled(case);
    let old = all(&rig);
    let array = rig.open(&[]).unwrap();
    workload.run(&array, 100).unwrap();
    workload.close(&array).unwrap();
    let mut tried = 0;
    for (drive, (old, new)) in old.iter().zip(all(&rig)).enumerate() {
        for (lba, block) in old.iter().filter(|page| !new.contains(page)) {
            let rig = rig.fork();
            let lying = rig.emulator(drive).drive().unwrap();
            lying.write(*lba, block).unwrap();
            // An old page may contradict the others, and then the array is refused.
            let Ok(array) = rig.open(&[]) else { continue };
            let before = all(&rig);
            let report = scrub(&array);
            assert!(report.errors_found > report.errors_repaired);
            assert!(all(&rig) == before, "a page was overwritten");
            tried += 1;
        }
    }
    assert!(tried > 1);
}

fn forged_metadata_causes_no_panic(case: Case) {
    let forgery = Forgery::new(case);
    let mut rng = fastrand::Rng::with_seed(9);
    let mut attempt = |magic| {
        let mut edits = vec![0; 4 * rng.usize(1..3)];
        rng.fill(&mut edits);
        forgery.attempt(magic, &edits)
    };
    let opened = [SUPERBLOCK_MAGIC, JOURNAL_MAGIC]
        .repeat(40)
        .into_iter()
        .filter(|magic| attempt(magic))
        .count();
    assert!((1..80).contains(&opened), "{opened} of 80 forgeries opened");
}

#[test]
fn a_commit_lost_in_the_middle_of_a_journal_is_not_taken_for_its_end() {
    let rig = Rig::create(Case::named("raid0"));
    let array = rig.open(&[]).unwrap();
    for block in [0, 30, 60] {
        array.write(block * BLOCK, &[1]).and(array.flush()).unwrap();
    }
    let journal = find(&rig, |block| block.starts_with(JOURNAL_MAGIC));
    let ours: Vec<_> = journal
        .into_iter()
        .filter(|(drive, _)| *drive == 0)
        .collect();
    ours.chunks(ours.len() / 2)
        .for_each(|copy| spoil(&rig, copy[1], true));
    let error = rig.open(&[]).unwrap_err().to_string();
    assert!(
        error.contains("drive0: its journal is damaged in both copies"),
        "{error}"
    );
}

#[test]
fn a_newer_format_is_refused_untouched() {
    let rig = Rig::create(Case::named("log1"));
    let drive = rig.emulator(2).drive().unwrap();
    let mut block = [0; BLOCK_SIZE];
    drive.read(Lba(0), &mut block).unwrap();
    block[VERSION_AT] = 5;
    reseal(&mut block);
    drive.write(Lba(0), &block).unwrap();
    let before = bytes_written(&rig);
    let error = rig.open(&[]).unwrap_err();
    assert!(
        matches!(error, OpenError::Disk { .. }) && error.to_string().contains("version 5"),
        "{error}"
    );
    assert!(identify(&drive).is_err() && bytes_written(&rig) == before);
}

#[test]
fn ft_pack_and_the_sync_log_have_a_version_that_the_first_release_refuses() {
    for (name, version) in [("ft_raid", 2), ("ft_raid3", 3), ("ft_pack", 3)] {
        let superblock = &Rig::create(Case::named(name)).blocks(0)[0].1;
        assert_eq!(superblock[VERSION_AT], version, "{name}");
    }
}

fn is_repaired(case: Case, silently: bool) {
    let (rig, workload, places) = filled(case);
    for by_scrub in [false, true] {
        let rig = rig.fork();
        places
            .iter()
            .for_each(|&place| spoil(&rig, place, silently));
        let array = rig.open(&[]).unwrap();
        if by_scrub {
            let report = scrub(&array);
            assert_eq!((report.errors_found, report.errors_repaired), (1, 1));
        }
        workload.check_all(&array).unwrap();
        assert_eq!(
            (array.stats().blocks_repaired, scrub(&array).errors_found),
            (1, 0)
        );
        let status = array.status();
        assert!(
            status.state == Health::Clean && status.members.iter().any(|member| member.errors > 0)
        );
        array.close().unwrap();
        workload
            .check_all(&rig.open(&[(places[0].0 + 1) % rig.count()]).unwrap())
            .unwrap();
    }
}

fn a_bad_sector_is_repaired_by_a_read_or_a_scrub(case: Case) {
    is_repaired(case, false);
}

fn silent_corruption_is_found_by_its_checksum(case: Case) {
    is_repaired(case, true);
}

#[test]
fn two_parities_cover_corruption_beside_a_missing_drive() {
    let (rig, workload, places) = filled(Case::named("log1_two_parities"));
    spoil(&rig, places[0], true);
    for missing in (0..rig.count()).filter(|&drive| drive != places[0].0) {
        workload.check_all(&rig.open(&[missing]).unwrap()).unwrap();
    }
}

fn bad_sectors_under_load_cost_nothing(case: Case) {
    let (rig, array, mut workload) = used(case);
    for _ in 0..20 {
        // Errors on one drive never meet in a row.
        for _ in 0..10 {
            let block = workload.rng.u64(..rig.case.drives[1].size / BLOCK);
            spoil(&rig, (1, Lba(block * rig.sectors(1))), false);
        }
        workload.run(&array, 20).unwrap();
    }
    workload.check_all(&array).unwrap();
    let report = scrub(&array);
    assert_eq!(
        (report.errors_found, array.status().state),
        (report.errors_repaired, Health::Clean)
    );
    workload.close(&array).unwrap();
    workload.check_all(&rig.open(&[0]).unwrap()).unwrap();
}

fn corruption_that_cannot_be_attributed_is_named(case: Case) {
    let (rig, _, places) = filled(case);
    places.iter().for_each(|&place| spoil(&rig, place, true));
    let array = rig.open(&[]).unwrap();
    let report = scrub(&array);
    assert_eq!((report.errors_found, report.errors_repaired), (1, 0));
    assert!(
        report
            .suspect_ranges
            .iter()
            .any(|bytes| bytes.contains(&(TARGET * BLOCK)))
    );
    let mut options = ScrubOptions::default();
    options.rewrite_parity = true;
    assert_eq!(
        array
            .scrub(&options, |_| ControlFlow::Continue(()))
            .unwrap()
            .errors_repaired,
        1
    );
    assert_eq!(scrub(&array).errors_found, 0);
}

fn a_block_beyond_repair_fails_alone_until_it_is_written(case: Case) {
    let (rig, mut workload, places) = filled(case);
    places.iter().for_each(|&place| spoil(&rig, place, false));
    let without: Vec<_> = (0..rig.count())
        .filter(|&drive| drive != places[0].0)
        .take(rig.case.parity)
        .collect();
    let array = rig.open(&without).unwrap();
    workload.model.lock().may_lose = true;
    for slot in without {
        rig.replace(slot);
        array.begin_rebuild(rig.disk(slot).unwrap()).unwrap();
    }
    array.rebuild(|_| ControlFlow::Continue(())).unwrap();
    workload.check_all(&array).unwrap();
    assert!((1..=1 + rig.case.parity as u64).contains(&workload.model.lock().lost()));
    assert!(
        scrub(&array)
            .suspect_ranges
            .iter()
            .any(|bytes| bytes.contains(&(TARGET * BLOCK)))
    );
    workload.model.lock().may_lose = false;
    workload.fill(&array).unwrap();
    workload.check_all(&array).unwrap();
    assert_eq!(scrub(&array).suspect_ranges, []);
}
