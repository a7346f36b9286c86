//! Rebuilds and scrubs: where they go on, what they record and how they count their progress.

use std::ops::ControlFlow;
use std::time::{Duration, SystemTime};

use shingle_driver::{Array, Health, OpenOptions, Progress, ScrubOptions};
use shingle_tests::cases::Case;
use shingle_tests::rig::Rig;
use shingle_tests::workload::Workload;

use super::{filled, go_on, spoil_on};
use crate::scrub;

// A scrub of the smallest S-RAID 4 takes one step.
for_cases! { |case| !case.is_elastic() && !case.name.ends_with("s_raid4") => a_scrub_goes_on_where_it_was_stopped_or_cut }
for_cases! { |case| case.parity > 0 && !case.is_mirror() && !case.name.ends_with("s_raid4") => the_last_scrub_is_kept_with_all_its_counts }
for_cases! { |case| !case.is_elastic() && case.parity == 2 => two_members_are_rebuilt_in_one_pass }
for_cases! { |case| !case.is_elastic() && case.parity > 0 && !case.name.starts_with("s_") && !case.name.starts_with("ls_") =>
    progress_counts_the_work_of_a_partly_used_array
}

/// Scrubs until half is done, and then calls `halfway`. Gives every report of progress.
fn scrub_half(array: &Array, mut halfway: impl FnMut() -> ControlFlow<()>) -> Vec<Progress> {
    let mut seen = Vec::new();
    let _ = array.scrub(&ScrubOptions::default(), |progress| {
        seen.push(progress);
        assert_eq!(array.status().scrub_paused_at, None);
        if progress.fraction < 0.5 {
            go_on(progress)
        } else {
            halfway()
        }
    });
    seen
}

fn a_scrub_goes_on_where_it_was_stopped_or_cut(case: Case) {
    let (rig, _) = filled(case);
    let whole = scrub_half(&rig.fork().open(&[]).unwrap(), || ControlFlow::Continue(()));
    for is_cut in [false, true] {
        let rig = rig.fork();
        let first = scrub_half(&rig.open(&[]).unwrap(), || {
            if is_cut {
                rig.cut_after(0);
            }
            ControlFlow::Break(())
        });
        rig.power_cycle(1);
        let array = rig.open(&[]).unwrap();
        let (status, reached) = (array.status(), first.last().unwrap().fraction);
        let paused = status.scrub_paused_at.unwrap_or(0.0);
        let before = first.iter().rev().nth(1).map_or(0.0, |it| it.fraction);
        let least = if is_cut { before - 1.0 / 16.0 } else { reached };
        assert!((least..=reached).contains(&paused) && status.last_scrub.is_none());

        let mut options = ScrubOptions::default();
        options.restart = true;
        let (mut again, other) = (Vec::new(), rig.fork());
        let note = |progress| {
            again.push(progress);
            ControlFlow::Continue(())
        };
        other.open(&[]).unwrap().scrub(&options, note).unwrap();
        assert_eq!(again.len(), whole.len());

        let rest = scrub_half(&array, || ControlFlow::Continue(()));
        assert!(rest[0].fraction > paused);
        assert!(is_cut || first.len() + rest.len() == whole.len());
        assert_eq!(array.status().scrub_paused_at, None);
    }
}

fn the_last_scrub_is_kept_with_all_its_counts(case: Case) {
    let (rig, workload) = filled(case);
    spoil_on(&rig, 0, (0..workload.blocks()).step_by(7));
    let whole = scrub(&rig.fork().open(&[]).unwrap());
    let begun = SystemTime::now() - Duration::from_secs(60);
    let array = rig.open(&[]).unwrap();
    scrub_half(&array, || ControlFlow::Break(()));
    array.close().unwrap();
    let report = scrub(&rig.open(&[]).unwrap());
    // Repairs may move blocks, and a block that has moved is no longer bad.
    assert!(
        report.errors_found > whole.errors_found * 3 / 4,
        "{report:?} of {whole:?}"
    );

    rig.power_cycle(1);
    let status = Array::inspect(&rig.disks(&[]), &OpenOptions::default()).unwrap();
    let last = status.last_scrub.unwrap();
    assert_eq!(
        (last.errors_found, last.errors_repaired),
        (report.errors_found, report.errors_found)
    );
    assert!(last.finished > begun && last.finished < begun + Duration::from_secs(3600));
}

fn two_members_are_rebuilt_in_one_pass(case: Case) {
    let (rig, workload) = filled(case);
    // The second drive comes at once, or when the first is partly rebuilt, or not at all.
    let read = [Some(0), Some(7), None].map(|steps_before| {
        let rig = rig.fork();
        let array = rig.open(&[1, 2]).unwrap();
        let join = |slot| {
            rig.replace(slot);
            array.begin_rebuild(rig.disk(slot).unwrap()).unwrap();
        };
        join(1);
        if let Some(steps) = steps_before {
            (0..steps).for_each(|_| _ = array.rebuild(|_| ControlFlow::Break(())).unwrap());
            join(2);
        }
        rig.emulator(0).reset_counters();
        assert!(array.rebuild(go_on).unwrap());
        let read = rig.emulator(0).counters().bytes_read;
        if steps_before.is_some() {
            assert_eq!(array.status().state, Health::Clean);
            array.close().unwrap();
            workload.check_all(&rig.open(&[0, 3]).unwrap()).unwrap();
        }
        read
    });
    assert!(read[0].max(read[1]) < read[2] * 5 / 4, "{read:?}");
}

fn progress_counts_the_work_of_a_partly_used_array(mut case: Case) {
    for drive in &mut case.drives {
        drive.size *= 16;
        drive.conventional_zones = drive.conventional_zones.map(|count| count * 16);
    }
    let rig = Rig::create(case);
    let array = rig.open(&[]).unwrap();
    let mut workload = Workload::new(&rig, &array, 1);
    workload.write(&array, 0..workload.blocks() / 4).unwrap();
    workload.flush(&array).unwrap();
    let scrubbed = scrub_half(&array, || ControlFlow::Continue(()));
    array.fail_member(1).unwrap();
    rig.replace(1);
    array.begin_rebuild(rig.disk(1).unwrap()).unwrap();
    let mut rebuilt = Vec::new();
    let note = |progress: Progress| {
        let shown = array.status().members[1].rebuilt;
        assert!(shown.is_none_or(|shown| (shown - progress.fraction).abs() < 0.01));
        rebuilt.push(progress);
        ControlFlow::Continue(())
    };
    array.rebuild(note).unwrap();
    for seen in [scrubbed, rebuilt] {
        let all = seen.last().unwrap();
        assert!(all.fraction >= 1.0 && seen.is_sorted_by(|a, b| a.fraction <= b.fraction));
        for Progress {
            fraction, bytes, ..
        } in &seen
        {
            let done = *bytes as f64 / all.bytes as f64;
            assert!(
                (fraction - done).abs() < 0.25,
                "{fraction} with {done} done"
            );
        }
    }
}

#[test]
fn a_scrub_waits_for_one_that_is_running_and_can_be_stopped_meanwhile() {
    let (rig, _) = filled(Case::named("log4"));
    let array = rig.open(&[]).unwrap();
    std::thread::scope(|scope| {
        let mut second = None;
        let first = array.scrub(&ScrubOptions::default(), |_| {
            second.get_or_insert_with(|| {
                let stopped = array.scrub(&ScrubOptions::default(), |progress| {
                    assert_eq!(progress.bytes, 0);
                    ControlFlow::Break(())
                });
                assert!(!stopped.unwrap().complete);
                scope.spawn(|| scrub(&array))
            });
            ControlFlow::Continue(())
        });
        assert!(first.unwrap().complete && second.unwrap().join().unwrap().complete);
    });
}
