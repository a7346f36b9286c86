//! Bringing an array back.

use std::ops::ControlFlow;
use std::time::Duration;

use shingle_driver::{
    Array, BLOCK_SIZE, CreateOptions, Disk, Health, OpenOptions, RejectionKind, Reshape,
};
use shingle_emulator::{Config, Emulator, Profile};
use shingle_tests::cases::{BLOCK, Case};
use shingle_tests::model::contents;
use shingle_tests::rig::{
    HEADER_MAGIC, LEAF_MAGIC, MANIFEST_MAGIC, ROOT_MAGIC, Rig, SUPERBLOCK_MAGIC,
};
use shingle_tests::workload::Workload;
use zbc_sys::{Lba, Zone, ZoneKind};

use super::{
    copy, filled, has, is_exact, plan, read_all, repair, shaped, spoil_all, spoil_newest_manifest,
    wipe, wipe_all,
};
use crate::damage::{find, spoil};
use crate::{scrub, used};

/// Checks that a repair loses nothing, and says so.
fn assert_comes_back(rig: &Rig, without: &[usize], workload: &Workload) {
    let diagnosis = repair(rig, without);
    // The missing drive of a mirror could have gone on alone.
    assert_eq!(is_exact(&diagnosis), !rig.case.is_mirror(), "{diagnosis:?}");
    copy(workload)
        .check_all(&rig.open(without).unwrap())
        .unwrap();
}

/// Checks that a repair gives no old data, and names the blocks that fail: `least` or a few more.
fn assert_names_its_loss(rig: &Rig, workload: &Workload, least: usize) {
    let lost = repair(rig, &[]).lost_ranges;
    let reads = read_all(&rig.open(&[]).unwrap(), workload);
    let are_named = reads.failed.iter().all(|&block| has(&lost, block));
    assert!(reads.old.is_empty() && are_named, "{reads:?}");
    assert!((least..100).contains(&reads.failed.len()), "{reads:?}");
}

fn after(rig: &Rig, workload: &mut Workload, work: impl FnOnce(&mut Workload, &Array)) {
    let array = rig.open(&[]).unwrap();
    work(workload, &array);
    workload.close(&array).unwrap();
}

#[test]
fn segments_alone_bring_back_an_array_that_lacks_a_drive() {
    for name in [
        "log4",
        "log4_two_parities",
        "log4_mirror",
        "log4_on_512_byte_disks",
    ] {
        let (rig, array, mut workload) = used(Case::named(name));
        workload.close(&array).unwrap();
        let absentee = rig.emulator(1).fork();
        wipe_all(&rig);
        let refusal = rig.open(&[1]).unwrap_err().to_string();
        assert!(refusal.contains("array repair"), "{refusal}");
        assert_comes_back(&rig, &[1], &workload);
        assert!(plan(&rig, &[1], true).unwrap().steps().is_empty());

        // The missing drive turns up with its superblocks, which must not overrule the others.
        let disks = [
            rig.disks(&[1]),
            vec![Disk::new("old", absentee.drive().unwrap())],
        ]
        .concat();
        let array = Array::open(&disks, &super::options(false)).unwrap();
        assert_eq!(array.status().rejected[0].name, "old");
        array.begin_rebuild(rig.disk(1).unwrap()).unwrap();
        workload.rebuild(&array).unwrap();
        assert_eq!(scrub(&array).errors_found, 0);
        workload.close(&array).unwrap();
        workload.check_all(&rig.open(&[0]).unwrap()).unwrap();
    }
}

#[test]
fn an_array_with_little_or_nothing_in_it_comes_back_whole() {
    for blocks in [0, 1] {
        let rig = Rig::create(shaped(7, 1));
        let array = rig.open(&[]).unwrap();
        let mut workload = Workload::new(&rig, &array, 1);
        workload.zero(&array, 0..1).unwrap();
        workload.write(&array, 0..blocks).unwrap();
        workload.flush(&array).unwrap();
        drop(array);
        rig.power_cycle(1);
        wipe_all(&rig);
        repair(&rig, &[]);
        let array = rig.open(&[]).unwrap();
        assert_eq!(array.status().state, Health::Clean);
        workload.check_all(&array).unwrap();
    }
}

#[test]
fn a_degraded_array_opens_when_one_drives_roots_are_unreadable() {
    let (rig, workload) = filled(shaped(5, 1));
    let places = find(&rig, |it| {
        it.starts_with(ROOT_MAGIC) || it.starts_with(MANIFEST_MAGIC)
    });
    let ours = places.into_iter().filter(|place| place.0 == 0);
    ours.for_each(|place| spoil(&rig, place, false));
    assert!(plan(&rig, &[3], true).unwrap().steps().is_empty());
    workload.check_all(&rig.open(&[3]).unwrap()).unwrap();
}

#[test]
fn a_closed_array_survives_losing_every_root_or_its_last_manifest() {
    for is_root in [true, false] {
        let (rig, mut workload) = filled(shaped(5, 1));
        after(&rig, &mut workload, |it, array| {
            it.zero(array, 5..9).unwrap();
        });
        if is_root {
            spoil_all(&rig, |block| block.starts_with(ROOT_MAGIC));
        } else {
            spoil_newest_manifest(&rig);
        }
        let refusal = rig.open(&[]).unwrap_err().to_string();
        assert!(
            refusal.contains("array repair") && refusal.contains("--salvage"),
            "{refusal}"
        );
        assert_comes_back(&rig, &[], &workload);
    }
}

#[test]
fn one_wiped_member_is_taken_back_beside_a_missing_one() {
    let (rig, workload) = filled(shaped(5, 1));
    wipe(&rig, &[SUPERBLOCK_MAGIC], |drive| drive == 3);
    let refusal = rig.open(&[0]).unwrap_err().to_string();
    assert!(refusal.contains("array repair"), "{refusal}");
    assert_comes_back(&rig, &[0], &workload);
}

#[test]
fn a_leaf_that_is_bad_in_every_copy_is_rebuilt_from_the_data() {
    let (rig, mut workload) = filled(shaped(5, 1));
    after(&rig, &mut workload, |it, array| {
        (0..300).for_each(|_| it.small_write(array).unwrap());
    });
    spoil_all(&rig, |block| block.starts_with(LEAF_MAGIC));
    assert!(copy(&workload).check_all(&rig.open(&[1]).unwrap()).is_err());
    assert_comes_back(&rig, &[1], &workload);
}

#[test]
fn a_rebuilt_leaf_does_not_pass_off_trimmed_data() {
    let (rig, mut workload) = filled(shaped(5, 1));
    // The segment that tells of the trim has nothing live, and is freed.
    after(&rig, &mut workload, |it, array| {
        it.zero(array, 10..20).unwrap();
    });
    spoil_all(&rig, |block| block.starts_with(LEAF_MAGIC));
    let kept = rig.fork();

    assert_names_its_loss(&rig, &workload, 10);

    let repair = plan(&kept, &[], true).unwrap();
    let diagnosis = repair.diagnosis().clone();
    repair.carry_out().unwrap();
    let reads = read_all(&kept.open(&[]).unwrap(), &workload);
    assert_eq!((reads.old, reads.failed), ((10..20).collect(), vec![]));
    assert!((10..20).all(|block| has(&diagnosis.doubtful_ranges, block)));
}

#[test]
fn a_rebuilt_leaf_does_not_pass_off_the_old_version_of_a_lost_block() {
    let (rig, mut workload) = filled(shaped(5, 1));
    let all_blocks = || (0..rig.count()).flat_map(|drive| rig.blocks(drive));
    let before: Vec<_> = all_blocks().map(|(_, block)| block).collect();
    after(&rig, &mut workload, |it, array| {
        it.write(array, 10..30).unwrap();
    });
    let is_new_header =
        |it: &[u8]| it.starts_with(HEADER_MAGIC) && !before.iter().any(|old| old == it);
    spoil_all(&rig, |block| {
        block.starts_with(LEAF_MAGIC) || is_new_header(block)
    });
    assert_names_its_loss(&rig, &workload, 20);
}

#[test]
fn a_rebuilt_leaf_does_not_take_an_old_version_for_one_that_looks_torn() {
    let (rig, mut workload) = filled(shaped(5, 1));
    // Both lie in one segment, so the old version makes up for the new one in its count.
    after(&rig, &mut workload, |it, array| {
        for _ in 2..=3 {
            it.write(array, 10..30).and(it.flush(array)).unwrap();
        }
    });
    let is_latest = |it: &[u8]| (10..30).any(|block| it == contents(block..block + 1, 3));
    (find(&rig, is_latest).into_iter()).for_each(|place| spoil(&rig, place, true));
    spoil_all(&rig, |block| block.starts_with(LEAF_MAGIC));
    assert_names_its_loss(&rig, &workload, 20);
}

#[test]
fn a_rebuilt_leaf_does_not_take_trimmed_blocks_for_others_that_look_torn() {
    let rig = Rig::create(shaped(5, 1));
    let mut workload = Workload::new(&rig, &rig.open(&[]).unwrap(), 1);
    after(&rig, &mut workload, |it, array| {
        for blocks in [10..30, 50..70] {
            it.write(array, blocks).and(it.flush(array)).unwrap();
        }
    });
    after(&rig, &mut workload, |it, array| {
        it.zero(array, 10..30).unwrap();
    });
    let is_live = |it: &[u8]| (50..70).any(|block| it == contents(block..block + 1, 2));
    (find(&rig, is_live).into_iter()).for_each(|place| spoil(&rig, place, true));
    spoil_all(&rig, |block| block.starts_with(LEAF_MAGIC));
    let lost = repair(&rig, &[]).lost_ranges;
    let reads = read_all(&rig.open(&[]).unwrap(), &workload);
    assert_eq!(reads.old, [0_u64; 0]);
    assert!((50..70).all(|block| has(&lost, block)));
}

#[test]
fn an_earlier_array_on_the_same_disks_stays_gone() {
    let (rig, array, mut earlier) = used(Case::named("log4_on_512_byte_disks"));
    earlier.close(&array).unwrap();
    let uuid = Array::create(&rig.disks(&[]), &rig.case.options).unwrap();
    let array = rig.open(&[]).unwrap();
    let mut workload = Workload::new(&rig, &array, 2);
    workload.write(&array, 50..200).unwrap();
    workload.close(&array).unwrap();
    wipe_all(&rig);
    let diagnosis = repair(&rig, &[2]);
    assert_eq!(diagnosis.uuid, uuid);
    assert!(
        diagnosis
            .findings
            .iter()
            .any(|it| it.contains("other arrays"))
    );
    workload.check_all(&rig.open(&[2]).unwrap()).unwrap();
}

#[test]
fn a_drive_that_was_replaced_or_went_stale_is_not_taken_for_a_member() {
    let (rig, mut workload) = filled(shaped(5, 2));
    let array = rig.open(&[1, 3]).unwrap();
    let replaced = rig.replace(1);
    array.begin_rebuild(rig.disk(1).unwrap()).unwrap();
    workload.rebuild(&array).and(workload.fill(&array)).unwrap();
    workload.close(&array).unwrap();
    let rig = Rig::of([rig.emulators(), vec![replaced]].concat(), rig.case.clone());
    wipe_all(&rig);
    // Its successor is not there to outdo it.
    let diagnosis = repair(&rig, &[1]);
    let rejected = diagnosis
        .rejected
        .iter()
        .map(|it| (it.name.as_str(), it.kind));
    let stale = ["drive5", "drive3"].map(|name| (name, RejectionKind::Stale));
    assert_eq!(rejected.collect::<Vec<_>>(), stale);
    workload.check_all(&rig.open(&[1]).unwrap()).unwrap();
}

#[test]
fn an_array_comes_back_at_every_stage_of_a_change_of_shape() {
    for (remove, parity) in [(None, Some(2)), (Some(0), None)] {
        let (rig, mut workload) = filled(shaped(4, 1));
        let blank = || Emulator::in_memory(&rig.case.drives[0]).unwrap();
        let rig = Rig::of(
            [rig.emulators(), vec![blank(), blank()]].concat(),
            rig.case.clone(),
        );
        let array = rig.open(&[4, 5]).unwrap();
        let mut change = Reshape::default();
        (change.add, change.remove, change.parity) = (rig.disks(&[0, 1, 2, 3]), remove, parity);
        array.begin_reshape(&change).unwrap();
        let examine = |workload: &Workload| {
            let rig = rig.fork();
            wipe_all(&rig);
            let diagnosis = repair(&rig, &[2]);
            assert!(diagnosis.lost_ranges.is_empty(), "{diagnosis:?}");
            let array = rig.open(&[2]).unwrap();
            copy(workload).check_all(&array).unwrap();
        };
        examine(&workload);
        let mut steps = 0;
        let watch = |_| {
            steps += 1;
            if steps % 32 == 1 {
                workload
                    .small_write(&array)
                    .and(workload.flush(&array))
                    .unwrap();
                examine(&workload);
            }
            ControlFlow::Continue(())
        };
        assert!(array.reshape(watch).unwrap());
        examine(&workload);
    }
}

#[test]
fn paced_drives_are_repaired_side_by_side_through_a_power_cut() {
    let mut case = shaped(5, 1);
    case.drives
        .iter_mut()
        .for_each(|it| (it.zone_size, it.size) = (Some(64 * BLOCK), 40 * 64 * BLOCK));
    let (rig, array, workload) = used(case);
    drop(array);
    rig.power_cycle(1);
    wipe_all(&rig);
    rig.emulators()
        .iter()
        .for_each(|it| it.set_pace(Some(0.05)).unwrap());
    let attempt = || Array::plan_repair(&rig.disks(&[2]), &OpenOptions::default())?.carry_out();
    rig.cut_after(70);
    assert!(attempt().is_err());
    rig.power_cycle(2);
    attempt().unwrap();
    rig.emulators()
        .iter()
        .for_each(|it| it.set_pace(None).unwrap());
    workload.check_all(&rig.open(&[2]).unwrap()).unwrap();
}

/// A search reads the same of a zone whether it is full or holds one block. So one drive is made to
/// look full by a block in each of its zones. The drives are instant, and their time is modelled.
#[test]
fn a_full_20_tb_drive_is_searched_with_one_read_a_zone() {
    let mut config = Config::new(Profile::HmSmr);
    (config.size, config.write_cache) = (20_000_000_000_000, false);
    let emulators: Vec<_> = (0..5)
        .map(|_| Emulator::in_memory(&config).unwrap())
        .collect();
    let disk = |(index, it): (usize, &Emulator)| Disk::new(index.to_string(), it.drive().unwrap());
    let disks: Vec<_> = emulators.iter().enumerate().map(disk).collect();
    Array::create(&disks, &CreateOptions::default()).unwrap();
    let array = Array::open(&disks, &OpenOptions::default()).unwrap();
    let (at, data) = (array.capacity() - 2048 * BLOCK, contents(0..2048, 1));
    array.write(at, &data).and(array.close()).unwrap();

    let drive = disks[0].drive();
    let zones = drive.zones(Lba(0), 1 << 17).unwrap();
    let sectors = BLOCK / u64::from(drive.info().logical_block_size);
    let mut header = [0; BLOCK_SIZE];
    let (empty, used): (Vec<&Zone>, Vec<&Zone>) =
        (zones[1..].iter()).partition(|zone| zone.write_pointer.is_none_or(|at| at == zone.start));
    drive.read(used[0].start, &mut header).unwrap();
    assert!(header.starts_with(HEADER_MAGIC));
    for zone in empty {
        drive.write(zone.start, &header).unwrap();
    }
    let conventional = zones
        .iter()
        .filter(|it| it.kind == ZoneKind::Conventional)
        .count();
    let ends = [
        0,
        sectors,
        zones[1].start.0 - 2 * sectors,
        zones[conventional].start.0 - sectors,
    ];
    for (disk, lba) in disks
        .iter()
        .flat_map(|disk| ends.map(|lba| (disk, Lba(lba))))
    {
        disk.drive().write(lba, &[0; BLOCK_SIZE]).unwrap();
    }

    emulators[0].reset_counters();
    let repair = Array::plan_repair(&disks[..4], &OpenOptions::default()).unwrap();
    assert!(is_exact(repair.diagnosis()) && !repair.steps().is_empty());
    repair.carry_out().unwrap();
    let counters = emulators[0].counters();
    println!("{} zones: {counters:?}", zones.len());
    assert!(counters.reads < zones.len() as u64 + 2000, "{counters:?}");
    assert!(counters.busy < Duration::from_secs(20 * 60), "{counters:?}");
    let mut read = vec![0; data.len()];
    let array = Array::open(&disks[..4], &OpenOptions::default()).unwrap();
    array.read(at, &mut read).unwrap();
    assert!(read == data);
}

#[test]
fn a_scrub_before_the_repair_of_a_leaf_costs_nothing() {
    let (rig, mut workload) = filled(shaped(5, 1));
    after(&rig, &mut workload, |it, array| {
        it.zero(array, 10..20).unwrap();
    });
    spoil_all(&rig, |block| block.starts_with(LEAF_MAGIC));
    let unscrubbed = repair(&rig.fork(), &[]).lost_ranges;
    let array = rig.open(&[]).unwrap();
    assert!(scrub(&array).errors_found > 0);
    array.close().unwrap();
    assert!(!rig.open(&[]).unwrap().status().lost_ranges.is_empty());
    assert_eq!(repair(&rig, &[]).lost_ranges, unscrubbed);
}

#[test]
fn what_was_cleaned_away_under_a_bad_leaf_does_not_come_back_as_zeros() {
    let (rig, workload) = filled(shaped(5, 1));
    spoil_all(&rig, |block| block.starts_with(LEAF_MAGIC));
    let (array, new) = (rig.open(&[]).unwrap(), rig.add(&rig.case.drives[0]));
    let mut reshape = shingle_driver::Reshape::default();
    reshape.add.extend(rig.disk(new));
    array.begin_reshape(&reshape).unwrap();
    let mut steps = 0..6;
    let some = |_| {
        steps
            .next()
            .map_or(ControlFlow::Break(()), |_| ControlFlow::Continue(()))
    };
    array.reshape(some).unwrap();
    array.close().unwrap();
    let lost = repair(&rig, &[]).lost_ranges;
    let reads = read_all(&rig.open(&[]).unwrap(), &workload);
    assert!(
        reads.old.is_empty() && !reads.failed.is_empty(),
        "{reads:?}"
    );
    assert!(reads.failed.iter().all(|&block| has(&lost, block)));
}
