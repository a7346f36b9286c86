//! Adding, removing and replacing drives and taking them back: what each gives, costs and refuses.
//! Sizes are checked on drives of real size, and data on instant drives with zones of 256 KiB.

use std::ops::ControlFlow;

use shingle_driver::{Array, CreateOptions, Disk, Health, ManageError, MemberState, Reshape};
use shingle_emulator::{Config, Emulator, Fault, Profile};
use shingle_tests::cases::{BLOCK, Case};
use shingle_tests::rig::Rig;
use shingle_tests::workload::Workload;
use zbc_sys::Lba;

use crate::{bytes_written, scrub};

const TERABYTE: u64 = 1_000_000_000_000;
const ZONE: u64 = 64;

fn real_drives(terabytes: &[u64]) -> Vec<Disk> {
    let drive = |size: &u64| {
        let mut config = Config::new(Profile::HmSmr);
        (config.size, config.write_cache) = (size * TERABYTE, false);
        Disk::new(
            "drive",
            Emulator::in_memory(&config).unwrap().drive().unwrap(),
        )
    };
    terabytes.iter().map(drive).collect()
}

fn options(parity: usize, use_all: bool) -> CreateOptions {
    let mut options = CreateOptions::default();
    (options.parity, options.use_all) = (Some(parity), use_all);
    options
}

fn small_drive(zones: u64, conventional: u64) -> Config {
    let mut config = Case::named("log4").drives.swap_remove(0);
    (config.zone_size, config.size) = (Some(ZONE * BLOCK), zones * ZONE * BLOCK);
    config.conventional_zones = Some(conventional);
    config
}

/// An open array whose volume is full.
fn full(zones: &[u64], options: CreateOptions) -> (Rig, Array, Workload) {
    let mut case = Case::named("log4");
    case.drives = zones.iter().map(|&zones| small_drive(zones, 2)).collect();
    case.options = options;
    let rig = Rig::create(case);
    let array = rig.open(&[]).unwrap();
    let mut workload = Workload::new(&rig, &array, 1);
    workload.fill(&array).unwrap();
    (rig, array, workload)
}

fn new_drive(rig: &Rig, zones: u64, conventional: u64) -> Disk {
    let number = rig.add(&small_drive(zones, conventional));
    rig.disk(number).unwrap()
}

fn wish(edit: impl FnOnce(&mut Reshape)) -> Reshape {
    let mut reshape = Reshape::default();
    edit(&mut reshape);
    reshape
}

fn finish(array: &Array) {
    assert!(array.reshape(|_| ControlFlow::Continue(())).unwrap());
}

fn refusal<T: std::fmt::Debug>(outcome: Result<T, ManageError>) -> String {
    outcome.unwrap_err().to_string()
}

#[test]
fn unequal_drives_are_used_as_far_as_parity_allows() {
    let share = |terabytes: &[u64], parity| {
        let preview = Array::preview(&real_drives(terabytes), &options(parity, true));
        let ideal: u64 = terabytes[..terabytes.len() - parity].iter().sum();
        preview.unwrap().capacity_bytes as f64 / (ideal * TERABYTE) as f64
    };
    for (terabytes, parity) in [
        (&[4, 4, 4, 20, 20][..], 1),
        (&[8, 14, 26], 1),
        (&[2, 6, 10, 14, 18, 22, 26], 2),
    ] {
        // A tenth is spare, as on equal drives.
        assert!(share(terabytes, parity) > 0.899, "{terabytes:?}");
    }
    let drives = real_drives(&[4, 4, 20]);
    let unused = |use_all| Array::unused_bytes(&drives, &options(1, use_all)).unwrap();
    assert!(unused(false).abs_diff(16 * TERABYTE) < 1 << 30);
    // No other drive is large enough to protect those zones.
    assert_eq!(unused(true), unused(false));
}

#[test]
fn a_grown_array_is_as_large_as_one_created_on_the_same_drives() {
    for (before, added, parity, use_all) in [
        (&[20, 20, 20][..], &[20][..], 1, false),
        (&[20; 5], &[26, 20], 2, false),
        (&[14, 14, 20], &[8, 20, 26], 2, true),
    ] {
        let (old, new) = (real_drives(before), real_drives(added));
        let created = Array::preview(&[&old[..], &new].concat(), &options(parity, use_all));
        Array::create(&old, &options(1, false)).unwrap();
        let array = Array::open(&old, &<_>::default()).unwrap();
        let reshape = wish(|it| (it.add, it.parity, it.use_all) = (new, Some(parity), use_all));
        let forecast = array.begin_reshape(&reshape).unwrap();
        finish(&array);
        assert_eq!(array.capacity(), created.unwrap().capacity_bytes);
        assert_eq!(
            (forecast.capacity_bytes, forecast.bytes_to_move),
            (array.capacity(), 0)
        );
        array.write(array.capacity() - 1, &[1]).unwrap();
        array.close().unwrap();
    }
}

#[test]
fn one_more_equal_drive_is_enough_for_a_second_parity_on_small_drives_too() {
    for (size, zone) in [
        (256 << 20, 4 << 20),
        (8 << 30, 64 << 20),
        (64 << 30, 256 << 20),
    ] {
        for width in [3, 4, 5, 7, 12, 31] {
            let mut config = Config::new(Profile::HmSmr);
            (config.size, config.zone_size) = (size, Some(zone));
            let drive = |_| Emulator::in_memory(&config).unwrap().drive().unwrap();
            let drives = (0..=width).map(drive).map(|it| Disk::new("drive", it));
            let mut drives: Vec<_> = drives.collect();
            let add = drives.split_off(width);
            Array::create(&drives, &options(1, false)).unwrap();
            let array = Array::open(&drives, &<_>::default()).unwrap();
            let begun = array.begin_reshape(&wish(|it| (it.add, it.parity) = (add, Some(2))));
            let forecast = begun.unwrap_or_else(|error| panic!("{width} of {size}: {error}"));
            finish(&array);
            assert_eq!(array.status().parity, 2);
            assert_eq!(array.capacity(), forecast.capacity_bytes);
        }
    }
}

#[test]
fn a_full_volume_of_small_drives_gets_a_second_parity_from_one_more_drive() {
    let (rig, array, mut workload) = full(&[120; 5], options(1, false));
    let add = vec![new_drive(&rig, 120, 2)];
    let reshape = wish(|it| (it.add, it.parity) = (add, Some(2)));
    array.begin_reshape(&reshape).unwrap();
    finish(&array);
    (0..3000).for_each(|_| workload.small_write(&array).unwrap());
    workload.close(&array).unwrap();
    workload.check_all(&rig.open(&[0, 3]).unwrap()).unwrap();
}

#[test]
fn space_and_a_second_parity_are_claimed_only_when_the_last_segment_has_moved() {
    let (rig, array, mut workload) = full(&[80; 3], options(1, false));
    let (size, add) = (
        array.capacity(),
        [80, 110, 140].map(|it| new_drive(&rig, it, 1)),
    );
    let reshape = wish(|it| (it.add, it.parity, it.use_all) = (add.into(), Some(2), true));
    let forecast = array.begin_reshape(&reshape).unwrap();
    assert_eq!(forecast.bytes_to_move, size);
    let mut last = None;
    let moved = array.reshape(|progress| {
        assert_eq!((array.capacity(), array.status().parity), (size, 1));
        last = Some(progress);
        ControlFlow::Continue(())
    });
    assert!(moved.unwrap() && last.unwrap().fraction > 0.99);
    assert_eq!(array.capacity(), forecast.capacity_bytes);
    workload.model.lock().grow(array.capacity() / BLOCK);
    workload.check_all(&array).unwrap();
    workload.fill(&array).unwrap();
    (0..3000).for_each(|_| workload.small_write(&array).unwrap());
    workload.close(&array).unwrap();
    for without in [[0, 1], [2, 5], [4, 5]] {
        workload.check_all(&rig.open(&without).unwrap()).unwrap();
    }
}

#[test]
fn a_drive_is_given_back_only_if_the_volume_fits_without_it() {
    let (rig, array, mut workload) = full(&[60; 4], options(1, false));
    let (before, remove) = (bytes_written(&rig), wish(|it| it.remove = Some(1)));
    assert!(refusal(array.begin_reshape(&remove)).contains("would not fit"));
    assert!(
        refusal(array.begin_reshape(&wish(|it| it.parity = Some(2)))).contains("would not fit")
    );
    assert_eq!(bytes_written(&rig), before);

    let add = vec![new_drive(&rig, 60, 3)];
    let grown = array.begin_reshape(&wish(|it| (it.add, it.keep_size) = (add, true)));
    assert_eq!(grown.unwrap().capacity_bytes, array.capacity());
    assert!(refusal(array.begin_replace(0, new_drive(&rig, 60, 3))).contains("earlier change"));
    finish(&array);
    array.begin_reshape(&remove).unwrap();
    finish(&array);
    let names: Vec<_> = (array.status().members.into_iter().filter_map(|it| it.name)).collect();
    assert_eq!(names, ["drive0", "drive4", "drive2", "drive3"]);
    assert_eq!(
        shingle_driver::identify(rig.disk(1).unwrap().drive()).unwrap(),
        None
    );
    workload.close(&array).unwrap();
    workload.check_all(&rig.open(&[1, 3]).unwrap()).unwrap();
}

#[test]
fn a_replacement_loses_nothing_to_bad_sectors_on_the_old_drive_and_another() {
    let (rig, array, mut workload) = full(&[60; 5], options(1, false));
    for (drive, zone) in (2..59).flat_map(|zone| [(1, zone), (2, zone)]) {
        let lba = Lba((zone * ZONE + 10 * drive as u64) * rig.sectors(drive));
        let fault = Fault::Unreadable { lba, blocks: 16 };
        rig.emulator(drive).inject(fault).unwrap();
    }
    assert!(refusal(array.begin_replace(1, new_drive(&rig, 40, 2))).contains("would not fit"));
    array.begin_replace(1, new_drive(&rig, 60, 30)).unwrap();
    assert_eq!(array.status().state, Health::Clean);
    finish(&array);
    assert_eq!(array.status().members[1].name.as_deref(), Some("drive6"));
    workload.close(&array).unwrap();
    workload.check_all(&rig.open(&[1, 2]).unwrap()).unwrap();
}

#[test]
fn one_of_32_drives_can_be_replaced_and_no_33rd_added() {
    let drives = real_drives(&[1; 34]);
    Array::create(&drives[..32], &options(2, false)).unwrap();
    let array = Array::open(&drives[..32], &<_>::default()).unwrap();
    array.write(0, &vec![7; 8 << 20]).unwrap();
    let add = wish(|it| it.add = vec![drives[33].clone()]);
    assert!(refusal(array.begin_reshape(&add)).contains("3 to 32 drives"));
    array.begin_replace(0, drives[32].clone()).unwrap();
    array.close().unwrap();
    let array = Array::open(&drives[..33], &<_>::default()).unwrap();
    finish(&array);
    array.close().unwrap();
    let mut data = vec![0; 8 << 20];
    let array = Array::open(&drives[3..33], &<_>::default()).unwrap();
    array.read(0, &mut data).unwrap();
    assert!(data.iter().all(|&byte| byte == 7));
}

#[test]
fn larger_replacements_are_taken_up_by_growing() {
    let (rig, array, mut workload) = full(&[50; 3], options(1, false));
    let size = array.capacity();
    for slot in 0..3 {
        let forecast = array.preview_reshape(&Reshape::default()).unwrap();
        assert_eq!(forecast.capacity_bytes, size);
        assert_eq!(forecast.unused_bytes, slot as u64 * 50 * ZONE * BLOCK);
        array.begin_replace(slot, new_drive(&rig, 100, 1)).unwrap();
        finish(&array);
    }
    let forecast = array.begin_reshape(&Reshape::default()).unwrap();
    finish(&array);
    assert!(forecast.bytes_to_move == 0 && array.capacity() > 2 * size);
    workload.model.lock().grow(array.capacity() / BLOCK);
    workload.check_all(&array).unwrap();
    workload.fill(&array).unwrap();
}

#[test]
fn other_schemes_and_formats_refuse_untouched() {
    for name in ["log1", "ft_raid", "ha_raid_1"] {
        let rig = Rig::create(Case::named(name));
        let (array, spare) = (rig.open(&[0]).unwrap(), rig.add(&rig.case.drives[0]));
        let before = bytes_written(&rig);
        let add = wish(|it| it.add = rig.disk(spare).into_iter().collect());
        assert!(refusal(array.begin_reshape(&add)).contains("`log` of format 3 or 4"));
        assert!(refusal(array.rejoin(rig.disk(0).unwrap())).contains("`log` of format 3 or 4"));
        assert_eq!(bytes_written(&rig), before);
    }
}

#[test]
fn a_drive_that_was_away_copies_only_what_it_missed() {
    let (rig, array, mut workload) = full(&[200; 5], options(1, false));
    workload.write(&array, 0..500).unwrap();
    rig.emulator(3).inject(Fault::Dead).unwrap();
    workload.write(&array, 9000..9500).unwrap();
    workload.close(&array).unwrap();
    rig.emulator(3).power_cut(1);
    rig.emulator(3).clear_faults().unwrap();

    let array = rig.open(&[]).unwrap();
    assert!(array.status().rejected[0].can_rejoin);
    let written = || rig.emulator(3).counters().bytes_written();
    let before = written();
    assert_eq!(array.rejoin(rig.disk(3).unwrap()).unwrap(), 3);
    assert!(array.rebuild(|_| ControlFlow::Continue(())).unwrap());
    assert!(
        written() - before < before / 20,
        "{} after {before}",
        written()
    );
    assert_eq!(array.status().members[3].state, MemberState::Active);
    assert_eq!(scrub(&array).errors_found, 0);
    workload.close(&array).unwrap();
    workload.check_all(&rig.open(&[0]).unwrap()).unwrap();
}

#[test]
fn a_drive_that_an_operator_failed_does_not_come_back_by_itself() {
    let (rig, array, mut workload) = full(&[40; 3], options(1, false));
    array.fail_member(2).unwrap();
    assert!(refusal(array.rejoin(rig.disk(2).unwrap())).contains("for good"));
    workload.close(&array).unwrap();
    let array = rig.open(&[]).unwrap();
    assert!(!array.status().rejected[0].can_rejoin);
    assert!(refusal(array.rejoin(rig.disk(2).unwrap())).contains("for good"));
    assert!(refusal(array.rejoin(new_drive(&rig, 40, 1))).contains("not one of"));
}

#[test]
fn losing_both_a_member_and_its_smaller_replacement_is_one_loss() {
    let (rig, array, mut workload) = full(&[100; 3], options(1, false));
    array.begin_replace(0, new_drive(&rig, 99, 1)).unwrap();
    let halfway = |it: shingle_driver::Progress| match it.fraction {
        ..0.5 => ControlFlow::Continue(()),
        _ => ControlFlow::Break(()),
    };
    assert!(!array.reshape(halfway).unwrap());
    workload.close(&array).unwrap();

    let array = rig.open(&[0, 3]).unwrap();
    workload.run(&array, 50).unwrap();
    assert!(refusal(array.reshape(|_| ControlFlow::Continue(()))).contains("member 3 is gone"));
    assert_eq!(array.begin_rebuild(new_drive(&rig, 100, 1)).unwrap(), 0);
    workload.rebuild(&array).unwrap();
    workload.close(&array).unwrap();
    workload.check_all(&rig.open(&[0, 1, 3]).unwrap()).unwrap();
}

#[test]
fn a_drive_that_is_given_twice_does_not_get_two_slots() {
    let (rig, array, workload) = full(&[40; 3], options(1, false));
    let drive = new_drive(&rig, 40, 1);
    let twice = wish(|it| it.add = vec![drive.clone(), drive]);
    assert!(refusal(array.begin_reshape(&twice)).contains("given twice"));
    assert_eq!(array.status().members.len(), 3);
    workload.check_all(&array).unwrap();
}

#[test]
fn a_replacement_reads_and_writes_one_drive_and_goes_on_where_it_was_cut_off() {
    let (rig, array, mut workload) = full(&[200; 5], options(1, false));
    workload.close(&array).unwrap();
    let array = rig.open(&[]).unwrap();
    array.begin_replace(1, new_drive(&rig, 200, 30)).unwrap();
    rig.emulators().iter().for_each(Emulator::reset_counters);
    let halfway = |it: shingle_driver::Progress| match it.fraction {
        ..0.5 => ControlFlow::Continue(()),
        _ => ControlFlow::Break(()),
    };
    assert!(!array.reshape(halfway).unwrap());
    drop(array);
    rig.power_cycle(1);
    let array = rig.open(&[]).unwrap();
    finish(&array);
    let share = array.capacity() / 4;
    for (drive, emulator) in rig.emulators().iter().enumerate() {
        let (read, written) = (
            emulator.counters().bytes_read,
            emulator.counters().bytes_written(),
        );
        let is_about = |bytes: u64, is_copied: bool| {
            (share * u64::from(is_copied)..share * u64::from(is_copied) + share / 6)
                .contains(&bytes)
        };
        assert!(
            is_about(read, drive == 1) && is_about(written, drive == 5),
            "{drive}: {read} and {written} of {share}"
        );
    }
    workload.close(&array).unwrap();
    workload.check_all(&rig.open(&[0, 1]).unwrap()).unwrap();
}

#[test]
fn a_change_waits_for_a_dead_member_and_grows_only_once_that_is_rebuilt() {
    let (rig, array, mut workload) = full(&[60; 3], options(1, false));
    let (size, add) = (array.capacity(), vec![new_drive(&rig, 60, 1)]);
    array.begin_reshape(&wish(|it| it.add = add)).unwrap();
    let kill_last = |it: shingle_driver::Progress| {
        if it.fraction > 0.9 {
            rig.emulator(0).inject(Fault::Dead).unwrap();
        }
        ControlFlow::Continue(())
    };
    assert!(refusal(array.reshape(kill_last)).contains("member 0 is missing"));
    assert_eq!(array.capacity(), size);
    array.begin_replace(0, new_drive(&rig, 60, 1)).unwrap();
    finish(&array);
    assert!(array.capacity() > size && array.status().state == Health::Clean);
    workload.close(&array).unwrap();
    workload.check_all(&rig.open(&[0, 1]).unwrap()).unwrap();
}

#[test]
fn three_new_drives_and_a_second_parity_are_given_back_from_a_full_volume() {
    let (rig, array, mut workload) = full(&[80; 3], options(1, false));
    let (size, add) = (
        array.capacity(),
        [80, 110, 140].map(|it| new_drive(&rig, it, 1)),
    );
    let reshape = wish(|it| (it.add, it.parity, it.use_all) = (add.into(), Some(2), true));
    array.begin_reshape(&reshape).unwrap();
    (0..2).for_each(|_| workload.fill(&array).unwrap());
    array.cancel().unwrap();
    workload.close(&array).unwrap();
    let array = rig.open(&[]).unwrap();
    finish(&array);
    let status = array.status();
    assert_eq!(
        (status.members.len(), status.parity, status.capacity_bytes),
        (3, 1, size)
    );
    workload.fill(&array).unwrap();
    workload.close(&array).unwrap();
    workload
        .check_all(&rig.open(&[0, 3, 4, 5]).unwrap())
        .unwrap();
}
