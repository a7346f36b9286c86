//! Clones that have had a life of their own, and old copies.

use shingle_driver::{Array, Health, ManageError, OpenError};
use shingle_tests::model::contents;
use shingle_tests::rig::Rig;
use shingle_tests::workload::Workload;

use super::Shape;
use crate::bytes_written;

/// Originals and clones that have each been opened once since, and so have the same epoch.
fn two_histories() -> (Rig, Rig, Workload) {
    let (rig, array, mut workload) = Shape::of(4, 1).full();
    workload.close(&array).unwrap();
    let clones = rig.fork();
    let array = clones.open(&[]).unwrap();
    array.write(0, &contents(0..900, 99_999)).unwrap();
    array.close().unwrap();
    let array = rig.open(&[]).unwrap();
    workload.write(&array, 0..200).unwrap();
    workload.close(&array).unwrap();
    (rig, clones, workload)
}

/// The originals, but for the drives that the clones stand in for.
fn mixture(rig: &Rig, clones: &Rig, cloned: &[usize]) -> Rig {
    let drive = |index| if cloned.contains(&index) { clones } else { rig }.emulator(index);
    Rig::of((0..rig.count()).map(drive).collect(), rig.case.clone())
}

#[test]
fn a_clone_among_the_originals_is_left_out_and_harms_neither_set() {
    let (rig, clones, mut workload) = two_histories();
    let written = bytes_written(&clones);
    for cloned in (0..4).rev() {
        let array = mixture(&rig, &clones, &[cloned]).open(&[]).unwrap();
        assert_reached!(HistoriesDiffer);
        let status = array.status();
        assert!(status.state == Health::Degraded && !status.rejected[0].can_rejoin);
        workload.check_all(&array).unwrap();
        if cloned == 0 {
            workload.run(&array, 50).unwrap();
            let refusal = array.rejoin(clones.disk(0).unwrap()).unwrap_err();
            assert!(
                matches!(refusal, ManageError::Unsuitable { .. }),
                "{refusal}"
            );
            assert_reached!(RejoinRefused);
            array.rejoin(rig.disk(0).unwrap()).unwrap();
            workload.rebuild(&array).unwrap();
        }
        workload.close(&array).unwrap();
    }
    assert_eq!(bytes_written(&clones), written);
    workload.check_all(&rig.open(&[1]).unwrap()).unwrap();
}

#[test]
fn half_of_each_history_is_refused_untouched() {
    let (rig, clones, _) = two_histories();
    let mixed = mixture(&rig, &clones, &[1, 2]);
    let written = bytes_written(&mixed);
    assert!(matches!(mixed.open(&[]), Err(OpenError::Diverged { .. })));
    let options = <_>::default();
    assert!(Array::plan_repair(&mixed.disks(&[]), &options).is_err());
    assert_eq!(bytes_written(&mixed), written);
}

#[test]
fn a_salvage_or_repair_does_not_take_a_clone_for_a_member() {
    let (rig, clones, workload) = two_histories();
    let (mixed, mut options) = (
        mixture(&rig, &clones, &[3]),
        shingle_driver::OpenOptions::default(),
    );
    options.serial = true;
    let (array, diagnosis) = Array::salvage(&mixed.disks(&[]), &options).unwrap();
    assert_eq!(diagnosis.members[3], None);
    workload.check_all(&array).unwrap();
    let written = clones.emulator(3).counters().bytes_written();
    let repair = Array::plan_repair(&mixed.disks(&[]), &options).unwrap();
    repair.carry_out().unwrap();
    assert_eq!(clones.emulator(3).counters().bytes_written(), written);
    workload.check_all(&rig.open(&[]).unwrap()).unwrap();
}

#[test]
fn a_copy_that_was_taken_while_the_array_was_served_is_dropped_and_can_catch_up() {
    let (rig, array, mut workload) = Shape::of(3, 1).full();
    let old = rig.fork();
    workload.fill(&array).unwrap();
    drop(array);
    let mixed = mixture(&rig, &old, &[2]);
    let array = mixed.open(&[]).unwrap();
    assert_reached!(OldCopyDropped);
    assert_eq!(array.status().state, Health::Degraded);
    array.rejoin(mixed.disk(2).unwrap()).unwrap();
    workload.rebuild(&array).unwrap();
    workload.close(&array).unwrap();
    workload.check_all(&mixed.open(&[0]).unwrap()).unwrap();
}

/// Opens the array so many times, and writes to it each time.
fn run(rig: &Rig, times: usize) {
    for _ in 0..times {
        let array = rig.open(&[]).unwrap();
        array.write(0, &contents(0..1, 99_999)).unwrap();
        array.close().unwrap();
    }
}

#[test]
fn two_histories_that_could_each_open_are_refused_however_far_one_is_ahead() {
    for lead in [0, 1, 20, 100] {
        let (rig, array, mut workload) = Shape::of(4, 2).full();
        workload.close(&array).unwrap();
        let clones = rig.fork();
        run(&rig, 1);
        run(&clones, 1 + lead);
        let mixed = mixture(&rig, &clones, &[1, 2]);
        let written = bytes_written(&mixed);
        let refusal = mixed.open(&[]).unwrap_err();
        assert!(matches!(refusal, OpenError::Diverged { .. }), "{lead}");
        assert_eq!(bytes_written(&mixed), written);
        // As the error advises.
        assert_eq!(
            mixed.open(&[1, 2]).unwrap().status().state,
            Health::Degraded
        );
    }
}

#[test]
fn a_clone_that_is_far_ahead_does_not_keep_the_originals_from_opening() {
    let (rig, clones, workload) = two_histories();
    run(&clones, 10);
    let array = mixture(&rig, &clones, &[2]).open(&[]).unwrap();
    assert!(
        array.status().rejected[0]
            .to_string()
            .contains("another history")
    );
    workload.check_all(&array).unwrap();
}

#[test]
fn old_copies_that_could_open_by_themselves_are_only_stale() {
    let (rig, array, mut workload) = Shape::of(4, 2).full();
    workload.close(&array).unwrap();
    let old = rig.fork();
    run(&rig, 20);
    let array = mixture(&rig, &old, &[1, 2]).open(&[]).unwrap();
    assert!(
        array.status().rejected[0]
            .to_string()
            .contains("stale copy")
    );
}
