//! Bad sectors and bad zones, on instant toy drives.

use std::ops::ControlFlow;

use shingle_driver::{Health, MemberState};
use shingle_emulator::Fault;
use shingle_tests::cases::{BLOCK, Case};
use shingle_tests::forge::Forgery;
use shingle_tests::model::contents;
use shingle_tests::rig::{HEADER_MAGIC, LEAF_MAGIC, LOG_MAGICS, MANIFEST_MAGIC, ROOT_MAGIC, Rig};
use shingle_tests::workload::Workload;

use crate::damage::{find, spoil};
use crate::{scrub, used};

/// A closed array whose map has several leaves.
fn closed(name: &str) -> (Rig, Workload) {
    let (rig, array, mut workload) = used(Case::named(name));
    (0..300).for_each(|_| workload.small_write(&array).unwrap());
    workload.close(&array).unwrap();
    (rig, workload)
}

#[test]
fn a_bad_block_of_any_structure_beside_a_dead_drive_costs_nothing() {
    let (rig, workload) = closed("log4");
    for magic in LOG_MAGICS {
        let places = find(&rig, |block| block.starts_with(magic));
        let ours: Vec<_> = places
            .into_iter()
            .filter(|(drive, _)| *drive == 0)
            .collect();
        assert!(!ours.is_empty());
        for (index, &place) in ours.iter().enumerate() {
            let rig = rig.fork();
            spoil(&rig, place, index % 2 == 0);
            workload
                .check_all(&rig.open(&[1 + index % 3]).unwrap())
                .unwrap();
        }
    }
}

#[test]
fn a_scrub_restores_every_copy_of_every_structure() {
    let (rig, workload) = closed("log4");
    let is_structure = |block: &[u8]| LOG_MAGICS.iter().any(|magic| block.starts_with(magic));
    for drive in 0..rig.count() {
        let places = find(&rig, is_structure).into_iter();
        places
            .filter(|place| place.0 == drive)
            .for_each(|place| spoil(&rig, place, true));
        let array = rig.open(&[]).unwrap();
        let report = scrub(&array);
        assert!(
            report.errors_found > 10 && report.errors_found == report.errors_repaired,
            "{report:?}"
        );
        assert_eq!(scrub(&array).errors_found, 0);
        workload.check_all(&array).unwrap();
        array.close().unwrap();
    }
}

#[test]
fn one_copy_of_the_root_is_enough() {
    let (rig, workload) = closed("log4");
    let roots = find(&rig, |block| block.starts_with(ROOT_MAGIC));
    assert_eq!(roots.len(), 2 * rig.count());
    roots[1..]
        .iter()
        .for_each(|&place| spoil(&rig, place, false));
    workload.check_all(&rig.open(&[]).unwrap()).unwrap();
}

#[test]
fn an_array_without_a_root_or_manifest_is_refused_by_name() {
    let (rig, _) = closed("log4");
    for (magic, name) in [(ROOT_MAGIC, "root"), (MANIFEST_MAGIC, "manifest")] {
        let rig = rig.fork();
        find(&rig, |block| block.starts_with(magic))
            .into_iter()
            .for_each(|place| spoil(&rig, place, true));
        let error = rig.open(&[]).unwrap_err().to_string();
        assert!(
            error.contains(&format!("{name} is damaged in every copy")),
            "{error}"
        );
    }
}

/// Checks that some blocks fail, that a scrub names them, and that writing them ends that.
fn assert_partly_lost(rig: &Rig, mut workload: Workload) {
    let array = rig.open(&[]).unwrap();
    workload.model.lock().may_lose = true;
    let named: u64 = scrub(&array)
        .suspect_ranges
        .iter()
        .map(|bytes| (bytes.end - bytes.start) / BLOCK)
        .sum();
    workload.check_all(&array).unwrap();
    let lost = workload.model.lock().lost();
    assert!(
        lost == named && (1..workload.blocks() / 2).contains(&lost),
        "{lost} lost, {named} named"
    );
    workload.model.lock().may_lose = false;
    workload.fill(&array).unwrap();
    workload.check_all(&array).unwrap();
    assert_eq!(scrub(&array).suspect_ranges, []);
}

#[test]
fn a_leaf_that_is_bad_in_every_copy_costs_only_its_range() {
    let (rig, workload) = closed("log4");
    let leaves = (0..rig.count()).flat_map(|drive| rig.blocks(drive));
    let leaves: Vec<_> = leaves
        .filter(|(_, block)| block.starts_with(LEAF_MAGIC))
        .collect();
    // Most leaves on the drives are old ones.
    let spoilt = leaves.iter().map(|(_, leaf)| {
        let rig = rig.fork();
        find(&rig, |block| block == leaf)
            .into_iter()
            .for_each(|place| spoil(&rig, place, true));
        rig
    });
    let mut hit = spoilt.filter(|rig| workload.check_all(&rig.fork().open(&[]).unwrap()).is_err());
    let rig = hit.next().unwrap();
    assert_partly_lost(&rig, Workload::resume(workload.model.lock().clone(), 1));
}

#[test]
fn a_stripe_without_any_header_costs_only_its_blocks() {
    let rig = Rig::create(Case::named("log4"));
    let array = rig.open(&[]).unwrap();
    let mut workload = Workload::new(&rig, &array, 1);
    workload.fill(&array).and(workload.close(&array)).unwrap();
    let headers = find(&rig, |block| block.starts_with(HEADER_MAGIC));
    let (_, first) = rig
        .blocks(0)
        .into_iter()
        .find(|(lba, _)| *lba == headers[0].1)
        .unwrap();
    // The array's identity and the segment's stamp.
    let of_segment = find(&rig, |block| {
        block.starts_with(HEADER_MAGIC) && block[16..40] == first[16..40]
    });
    of_segment
        .into_iter()
        .for_each(|place| spoil(&rig, place, true));
    assert_partly_lost(&rig, workload);
}

#[test]
fn a_rebuild_checks_what_it_copies() {
    let rig = Rig::create(Case::named("log4_two_parities"));
    let array = rig.open(&[]).unwrap();
    let mut workload = Workload::new(&rig, &array, 1);
    workload.fill(&array).and(workload.close(&array)).unwrap();
    let place = find(&rig, |block| block == contents(100..101, 1))[0];
    spoil(&rig, place, true);
    let [rebuilt, lost] = [1, 2].map(|after| (place.0 + after) % rig.count());
    let array = rig.open(&[rebuilt]).unwrap();
    rig.replace(rebuilt);
    array.begin_rebuild(rig.disk(rebuilt).unwrap()).unwrap();
    assert!(array.rebuild(|_| ControlFlow::Continue(())).unwrap());
    array.close().unwrap();
    workload
        .check_all(&rig.open(&[place.0, lost]).unwrap())
        .unwrap();
}

#[test]
fn bad_zones_are_retired_and_their_drives_stay() {
    for (seed, fault) in [Fault::ReadOnlyZone, Fault::OfflineZone]
        .into_iter()
        .enumerate()
    {
        // Conventional and sequential, used and unused.
        for zones in [[2, 30], [10, 12], [41, 5]] {
            let (rig, array, mut workload) = used(Case::named("log4"));
            for (drive, zone) in [1, 3].into_iter().zip(zones) {
                rig.emulator(drive).inject(fault(zone)).unwrap();
                let report = scrub(&array);
                assert_eq!(report.errors_found, report.errors_repaired);
            }
            drop(array);
            for round in 0..3 {
                rig.power_cycle(round + seed as u64);
                let array = rig.open(&[]).unwrap();
                workload.fill(&array).unwrap();
                workload
                    .run(&array, 100)
                    .and(workload.flush(&array))
                    .unwrap();
                workload.check_all(&array).unwrap();
                let members = array.status().members;
                assert!(
                    members
                        .iter()
                        .all(|member| member.state == MemberState::Active),
                    "{members:?}"
                );
            }
        }
    }
}

#[test]
fn a_drive_with_too_many_bad_zones_is_dropped_before_the_array_runs_out() {
    let (rig, array, mut workload) = used(Case::named("log4"));
    (1..44).for_each(|zone| rig.emulator(2).inject(Fault::ReadOnlyZone(zone)).unwrap());
    (0..3).for_each(|_| workload.fill(&array).unwrap());
    workload.check_all(&array).unwrap();
    let failure = array.status().members[2].failure.clone();
    assert_eq!(failure.as_deref(), Some("too many of its zones are bad"));
}

#[test]
fn no_flush_succeeds_over_writes_that_all_drives_have_forgotten() {
    for seed in 0..60 {
        let (rig, array, mut workload) = used(Case::named("log4"));
        workload.rng.seed(seed);
        workload.run(&array, 1 + seed as usize % 5).unwrap();
        // The drives lose their power, and the array does not.
        rig.power_cycle(seed);
        if workload
            .run(&array, 10)
            .and_then(|()| workload.flush(&array))
            .is_ok()
        {
            workload.check_all(&array).unwrap();
        }
        drop(array);
        rig.power_cycle(seed);
        workload.model.lock().power_cut();
        workload.check_all(&rig.open(&[]).unwrap()).unwrap();
    }
}

#[test]
fn a_replacement_may_have_bad_zones_and_one_conventional_zone() {
    let (rig, array, mut workload) = used(Case::named("log4"));
    let mut config = rig.case.drives[0].clone();
    config.conventional_zones = Some(1);
    let new = shingle_emulator::Emulator::in_memory(&config).unwrap();
    new.inject(Fault::ReadOnlyZone(9)).unwrap();
    array.fail_member(2).unwrap();
    let disk = shingle_driver::Disk::new("new", new.drive().unwrap());
    array.begin_rebuild(disk.clone()).unwrap();
    workload.rebuild(&array).unwrap();
    assert_eq!(array.status().state, Health::Clean);
    workload.close(&array).unwrap();
    let disks = [rig.disks(&[0, 2]), vec![disk]].concat();
    workload
        .check_all(&shingle_driver::Array::open(&disks, &<_>::default()).unwrap())
        .unwrap();
}

#[test]
fn forged_structures_cause_no_panic() {
    let forgery = Forgery::new(Case::named("log4_on_512_byte_disks"));
    let mut rng = fastrand::Rng::with_seed(9);
    let mut attempt = |magic| {
        let mut edits = vec![0; 4 * rng.usize(1..3)];
        rng.fill(&mut edits);
        forgery.attempt(magic, &edits)
    };
    let opened = LOG_MAGICS
        .repeat(50)
        .into_iter()
        .filter(|magic| attempt(magic))
        .count();
    assert!(
        (1..200).contains(&opened),
        "{opened} of 200 forgeries opened"
    );
}
