//! Drives that are missing, die, hang, come back, are copied or are replaced.

use std::ops::ControlFlow;

use shingle_driver::{
    Array, Disk, Health, IoError, ManageError, MemberState, OpenError, OpenOptions, RejectionKind,
};
use shingle_emulator::{Fault, Progress};
use shingle_tests::cases::Case;
use shingle_tests::rig::{Change, Fate, Rig};
use shingle_tests::workload::Workload;

use crate::{bytes_written, scrub, used};

for_cases! { |_| true => a_write_that_times_out_is_completed }
for_cases! { |case| !case.is_mirror() => too_many_losses_fail_cleanly_until_the_drives_return }
for_cases! { |case| case.parity > 0 =>
    reading_without_a_drive_does_not_make_it_stale,
    a_drive_that_dies_under_load_is_dropped_and_stays_out,
    a_drive_that_hangs_or_forgets_its_cache_is_dropped,
    a_drive_that_forgets_its_cache_spoils_no_parity,
    a_reset_with_nothing_cached_costs_no_member,
    drives_that_keep_dropping_out_together_stay_current,
    each_member_is_rebuilt_under_load,
    a_rebuild_resumes_after_a_power_cut,
    a_rebuild_copies_only_what_was_written,
    copies_and_strangers_are_named_and_never_mixed_in,
}

fn rejections(array: &Array) -> Vec<(String, RejectionKind)> {
    array
        .status()
        .rejected
        .into_iter()
        .map(|drive| (drive.name, drive.kind))
        .collect()
}

fn a_write_that_times_out_is_completed(case: Case) {
    let (rig, array, mut workload) = used(case);
    for round in 0..30 {
        let progress = [Progress::NotDone, Progress::HalfDone, Progress::Done][round % 3];
        let drive = rig.emulator(workload.rng.usize(..rig.count()));
        drive.clear_faults().unwrap();
        drive.inject(Fault::Timeout(progress)).unwrap();
        workload.run(&array, 10).unwrap();
    }
    workload.check_all(&array).unwrap();
    assert_eq!(
        (scrub(&array).errors_found, array.status().state),
        (0, Health::Clean)
    );
    assert!(
        array
            .status()
            .members
            .iter()
            .any(|member| member.errors > 0)
    );
}

fn too_many_losses_fail_cleanly_until_the_drives_return(case: Case) {
    let (rig, array, mut workload) = used(case);
    let dead: Vec<_> = (0..=rig.case.parity).collect();
    dead.iter()
        .for_each(|&drive| rig.emulator(drive).inject(Fault::Dead).unwrap());
    assert!(workload.fill(&array).is_err());
    assert!(matches!(array.read(0, &mut [0]), Err(IoError::Failed(_))));
    assert!(array.close().is_err());
    assert!(matches!(
        rig.open(&dead),
        Err(OpenError::TooFewMembers { .. })
    ));
    let status = Array::inspect(&rig.disks(&dead), &OpenOptions::default()).unwrap();
    assert_eq!(status.state, Health::Failed);

    dead.iter()
        .for_each(|&drive| rig.emulator(drive).clear_faults().unwrap());
    rig.power_cycle(1);
    workload.model.lock().power_cut();
    let array = rig.open(&[]).unwrap();
    assert_eq!(array.status().state, Health::Clean);
    workload.check_all(&array).unwrap();
}

fn reading_without_a_drive_does_not_make_it_stale(case: Case) {
    let (rig, _, workload) = used(case);
    rig.power_cycle(1);
    let before = bytes_written(&rig);
    for first in 0..rig.count() {
        let without: Vec<_> = (0..rig.case.parity)
            .map(|n| (first + 2 * n) % rig.count())
            .collect();
        let array = rig.open(&without).unwrap();
        assert_eq!(array.status().state, Health::Degraded);
        assert_eq!(array.status().members[first].state, MemberState::Missing);
        workload.check_all(&array).unwrap();
        array.flush().and(array.close()).unwrap();
    }
    assert_eq!(bytes_written(&rig), before);
    assert_eq!(rig.open(&[]).unwrap().status().state, Health::Clean);
}

fn a_drive_that_dies_under_load_is_dropped_and_stays_out(case: Case) {
    for (victim, commands) in (0..case.drives.len()).zip([0, 3, 17, 40, 71, 120]) {
        let (rig, array, mut workload) = used(case.clone());
        let mut count = 0;
        rig.tap(move |drives, _, _| {
            if count == commands {
                drives[victim].inject(Fault::Dead).unwrap();
            }
            count += 1;
            Fate::Pass
        });
        workload.run(&array, 150).unwrap();
        workload.check_all(&array).unwrap();
        workload.flush(&array).unwrap();
        assert_eq!(array.status().members[victim].state, MemberState::Failed);

        rig.emulator(victim).clear_faults().unwrap();
        rig.power_cycle(1);
        let array = rig.open(&[]).unwrap();
        assert_eq!(
            rejections(&array),
            [(format!("drive{victim}"), RejectionKind::Stale)]
        );
        workload.check_all(&array).unwrap();
        // The same drive can be rebuilt, whatever it still holds.
        array.begin_rebuild(rig.disk(victim).unwrap()).unwrap();
        workload.rebuild(&array).unwrap();
        workload.close(&array).unwrap();
        workload
            .check_all(&rig.open(&[(victim + 1) % rig.count()]).unwrap())
            .unwrap();
    }
}

fn a_drive_that_hangs_or_forgets_its_cache_is_dropped(case: Case) {
    for hangs in [true, false] {
        let (rig, array, mut workload) = used(case.clone());
        let mut written = false;
        rig.tap(move |drives, index, change| {
            match change {
                Change::Write(_) if index == 1 && hangs => {
                    drives[1].inject(Fault::Timeout(Progress::NotDone)).unwrap();
                }
                Change::Write(_) if index == 1 => written = true,
                Change::Flush if index == 1 && written => drives[1].power_cut(5),
                _ => {}
            }
            Fate::Pass
        });
        workload.fill(&array).unwrap();
        assert_eq!(array.status().members[1].state, MemberState::Failed);
        workload.check_all(&array).unwrap();
    }
}

fn a_drive_that_forgets_its_cache_spoils_no_parity(case: Case) {
    for victim in 0..case.drives.len() {
        let (rig, array, mut workload) = used(case.clone());
        for round in 0..3 {
            (40..48).for_each(|block| workload.write(&array, block..block + 1).unwrap());
            rig.emulator(victim).power_cut(round);
            workload.check(&array, 40..48).unwrap();
        }
        workload.flush(&array).unwrap();
        workload.check_all(&array).unwrap();
    }
}

fn a_reset_with_nothing_cached_costs_no_member(case: Case) {
    let (rig, array, mut workload) = used(case);
    workload.close(&array).unwrap();
    let array = rig.open(&[]).unwrap();
    for round in 0..20 {
        rig.power_cycle(round);
        workload.run(&array, 10).unwrap();
        workload.flush(&array).unwrap();
    }
    assert_eq!(array.status().state, Health::Clean);
    workload.check_all(&array).unwrap();
}

fn drives_that_keep_dropping_out_together_stay_current(case: Case) {
    let (rig, array, mut workload) = used(case);
    workload.close(&array).unwrap();
    let shelf = rig.case.parity + 1;
    // First when the epoch is raised, then twice when they are to catch up.
    for mut writes in [2, 0, 0] {
        rig.tap(move |drives, index, change| {
            if index == 0 && matches!(change, Change::Write(_)) {
                if writes == 0 {
                    drives[..shelf]
                        .iter()
                        .for_each(|drive| drive.inject(Fault::Dead).unwrap());
                }
                writes -= 1;
            }
            Fate::Pass
        });
        assert!(rig.open(&[]).unwrap().write(0, &[1]).is_err());
        rig.emulators()
            .iter()
            .for_each(|drive| drive.clear_faults().unwrap());
        rig.power_cycle(1);
    }
    workload.check_all(&rig.open(&[]).unwrap()).unwrap();
}

fn each_member_is_rebuilt_under_load(case: Case) {
    let (rig, array, mut workload) = used(case);
    assert!(matches!(
        array.begin_rebuild(rig.disk(0).unwrap()),
        Err(ManageError::Unsuitable { .. })
    ));
    for first in 0..rig.count() {
        let mut slots: Vec<_> = (0..rig.case.parity)
            .map(|n| (first + n) % rig.count())
            .collect();
        slots.sort_unstable();
        slots
            .iter()
            .for_each(|&slot| array.fail_member(slot).unwrap());
        workload.run(&array, 40).unwrap();
        for slot in slots {
            rig.replace(slot);
            assert_eq!(array.begin_rebuild(rig.disk(slot).unwrap()).unwrap(), slot);
        }
        workload.rebuild(&array).unwrap();
        assert_eq!(array.status().state, Health::Clean);
        workload.check_all(&array).unwrap();
    }
    assert_eq!(scrub(&array).errors_found, 0);
}

fn a_rebuild_resumes_after_a_power_cut(case: Case) {
    let (rig, array, workload) = used(case);
    array.fail_member(1).unwrap();
    rig.replace(1);
    array.begin_rebuild(rig.disk(1).unwrap()).unwrap();
    assert!(!array.rebuild(|_| ControlFlow::Break(())).unwrap());
    let reached = array.status().members[1].rebuilt;
    rig.power_cycle(1);
    let array = rig.open(&[]).unwrap();
    assert!(reached > Some(0.0) && array.status().members[1].rebuilt == reached);
    assert!(array.rebuild(|_| ControlFlow::Continue(())).unwrap());
    array.close().unwrap();
    workload.check_all(&rig.open(&[0]).unwrap()).unwrap();
}

fn a_rebuild_copies_only_what_was_written(case: Case) {
    let rig = Rig::create(case);
    let array = rig.open(&[]).unwrap();
    let mut workload = Workload::new(&rig, &array, 1);
    workload.write(&array, 0..workload.blocks() / 16).unwrap();
    array.fail_member(0).unwrap();
    rig.replace(0);
    array.begin_rebuild(rig.disk(0).unwrap()).unwrap();
    array.rebuild(|_| ControlFlow::Continue(())).unwrap();
    let share = array.capacity() / (rig.count() - rig.case.parity) as u64;
    assert!(
        array.stats().repair_bytes < share / 4,
        "{:?}",
        array.stats()
    );
    workload.close(&array).unwrap();
    workload.check_all(&rig.open(&[1]).unwrap()).unwrap();
}

fn copies_and_strangers_are_named_and_never_mixed_in(case: Case) {
    let (rig, array, mut workload) = used(case.clone());
    workload.close(&array).unwrap();
    let clone = Disk::new("clone", rig.emulator(1).fork().drive().unwrap());
    let stranger = Disk::new("stranger", Rig::create(case).emulator(1).drive().unwrap());
    let with = |without: &[usize], extra: &Disk| {
        Array::open(
            &[rig.disks(without), vec![extra.clone()]].concat(),
            &OpenOptions::default(),
        )
    };
    let error = with(&[], &clone).unwrap_err().to_string();
    assert!(error.contains("drive1 and clone are copies"), "{error}");

    workload.fill(&rig.open(&[]).unwrap()).unwrap();
    for (extra, kind) in [
        (&clone, RejectionKind::Stale),
        (&stranger, RejectionKind::Foreign),
    ] {
        let array = with(&[1], extra).unwrap();
        assert_eq!(rejections(&array), [(extra.name().into(), kind)]);
        assert_eq!(array.status().state, Health::Degraded);
        workload.check_all(&array).unwrap();
    }
    let tie = Array::open(&[rig.disk(0).unwrap(), stranger], &OpenOptions::default());
    assert!(matches!(tie, Err(OpenError::SeveralArrays(_))));
}

#[test]
fn two_halves_that_each_ran_alone_are_refused_by_name() {
    let mut case = Case::named("log1_two_parities");
    case.drives.truncate(4);
    let rig = Rig::create(case);
    for (without, value) in [([0, 1], 1), ([2, 3], 2)] {
        let array = rig.open(&without).unwrap();
        array.write(0, &[value]).and(array.close()).unwrap();
    }
    let error = rig.open(&[]).unwrap_err().to_string();
    assert!(
        error.contains("[drive1, drive0]") && error.contains("[drive3, drive2]"),
        "{error}"
    );
    for (without, value) in [([0, 1], 1), ([2, 3], 2)] {
        let mut byte = [0];
        rig.open(&without).unwrap().read(0, &mut byte).unwrap();
        assert_eq!(byte, [value]);
    }
}
