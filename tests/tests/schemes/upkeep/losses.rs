//! What is lost is named, and stays named until it is overwritten. Format 3 keeps its own record.

use shingle_driver::{Array, OpenOptions};
use shingle_tests::cases::{BLOCK, Case};
use shingle_tests::model::contents;
use shingle_tests::rig::Rig;
use shingle_tests::workload::Workload;

use super::{filled, go_on, named, spoil_on, unreadable};
use crate::scrub;

for_cases! { |case| !case.is_elastic() && case.parity > 0 =>
    a_rebuild_names_exactly_what_it_loses,
    no_power_cut_leaves_a_lost_block_unnamed,
    lost_blocks_are_zeroed_only_while_all_members_are_whole,
}
for_cases! { |case| !case.is_elastic() =>
    what_a_read_or_a_scrub_finds_lost_is_recorded,
    a_scrub_stops_naming_blocks_that_have_come_back,
}

for_cases! { crate::upkeep::stands_for_its_engine => zeroing_spares_blocks_that_have_come_back }

/// An array without redundancy, whose first drive has bad sectors that nobody has met yet.
fn bare(case: Case) -> (Rig, Array, Workload) {
    let (rig, workload) = filled(case);
    spoil_on(&rig, 0, (20..140).step_by(5));
    let array = rig.open(&[]).unwrap();
    (1..=rig.case.parity).for_each(|slot| array.fail_member(slot).unwrap());
    workload.model.lock().may_lose = true;
    (rig, array, workload)
}

fn begin_rebuild(rig: &Rig, array: &Array) {
    for slot in 1..=rig.case.parity {
        rig.replace(slot);
        array.begin_rebuild(rig.disk(slot).unwrap()).unwrap();
    }
}

fn a_rebuild_names_exactly_what_it_loses(case: Case) {
    let (rig, array, mut workload) = bare(case);
    begin_rebuild(&rig, &array);
    assert_eq!(named(&array), [0; 0]);
    assert!(array.rebuild(go_on).unwrap());
    let lost = named(&array);
    assert!(!lost.is_empty());

    rig.power_cycle(1);
    let status = Array::inspect(&rig.disks(&[]), &OpenOptions::default()).unwrap();
    assert_eq!(status.lost_ranges, array.status().lost_ranges);
    let array = rig.open(&[]).unwrap();
    assert_eq!(unreadable(&array), lost);
    workload.check_all(&array).unwrap();
    let report = scrub(&array);
    assert!(report.errors_found > report.errors_repaired);
    assert_eq!(named(&array), lost);

    for (index, &block) in lost.iter().enumerate() {
        match index % 2 {
            0 => workload.write(&array, block..block + 1).unwrap(),
            _ => workload.zero(&array, block..block + 1).unwrap(),
        }
    }
    assert_eq!(named(&array), lost, "nothing is durable yet");
    workload.flush(&array).unwrap();
    rig.power_cycle(2);
    let array = rig.open(&[]).unwrap();
    assert_eq!((named(&array), unreadable(&array)), (vec![], vec![]));
    workload.check_all(&array).unwrap();
}

fn lost_blocks_are_zeroed_only_while_all_members_are_whole(case: Case) {
    let (rig, array, _) = bare(case);
    assert!(!unreadable(&array).is_empty());
    let is_refused = || matches!(array.zero_lost(&array.status().lost_ranges), Err(it) if it.to_string().contains("rebuild it first"));
    assert!(is_refused());
    begin_rebuild(&rig, &array);
    assert!(is_refused());
    assert!(array.rebuild(go_on).unwrap());
    let lost = unreadable(&array).len() as u64;
    assert_eq!(
        array.zero_lost(&array.status().lost_ranges).unwrap(),
        lost * BLOCK
    );
    assert_eq!((named(&array), unreadable(&array)), (vec![], vec![]));
}

fn no_power_cut_leaves_a_lost_block_unnamed(case: Case) {
    let (rig, array, _) = bare(case);
    begin_rebuild(&rig, &array);
    array.rebuild(go_on).unwrap();
    let block = named(&array)[0];
    array.close().unwrap();
    let (mut still_lost, new) = (0, contents(block..block + 1, 9));
    for commands in 0.. {
        let rig = rig.fork();
        let array = rig.open(&[]).unwrap();
        // The first write of all marks the array as in use, which is not the point here.
        array
            .write(0, &contents(0..1, 1))
            .and(array.flush())
            .unwrap();
        rig.cut_after(commands);
        let _ = array.write(block * BLOCK, &new).and(array.flush());
        let was_cut = rig.is_off();
        rig.power_cycle(commands);
        let (array, mut found) = (rig.open(&[]).unwrap(), vec![0; new.len()]);
        let is_named = named(&array).contains(&block);
        if array.read(block * BLOCK, &mut found).is_ok() {
            // A write that the cut took back may still have cured the sector.
            let is_right = found == new || (was_cut && found == contents(block..block + 1, 1));
            assert!(is_right, "a lost block reads as good");
        } else {
            assert!(is_named && was_cut);
            still_lost += 1;
        }
        if !was_cut || !is_named {
            assert!(!is_named && still_lost > 0);
            break;
        }
    }
}

fn what_a_read_or_a_scrub_finds_lost_is_recorded(case: Case) {
    let (rig, array, _) = bare(case);
    array.close().unwrap();
    let other = rig.fork();
    let lost = unreadable(&rig.open(&[]).unwrap());
    assert!(!lost.is_empty());
    scrub(&other.open(&[]).unwrap());
    for rig in [rig, other] {
        rig.power_cycle(1);
        assert_eq!(named(&rig.open(&[]).unwrap()), lost);
    }
}

fn a_scrub_stops_naming_blocks_that_have_come_back(case: Case) {
    let (rig, array, workload) = bare(case);
    assert!(!unreadable(&array).is_empty());
    rig.emulator(0).clear_faults().unwrap();
    // One that stops at once still counts what is recorded.
    let stopped = array.scrub(&<_>::default(), |_| std::ops::ControlFlow::Break(()));
    assert!(stopped.unwrap().errors_found > 0 && !named(&array).is_empty());
    assert_eq!((scrub(&array).errors_found, named(&array)), (0, vec![]));
    workload.model.lock().may_lose = false;
    workload.check_all(&array).unwrap();
}

fn zeroing_spares_blocks_that_have_come_back(case: Case) {
    let (rig, workload) = filled(case);
    (0..=rig.case.parity).for_each(|slot| spoil_on(&rig, slot, 0..400));
    let array = rig.open(&[]).unwrap();
    let before = unreadable(&array);
    assert_eq!(named(&array), before);
    (0..=rig.case.parity).for_each(|slot| rig.emulator(slot).clear_faults().unwrap());
    // What an engine has given up meanwhile stays lost.
    let left = unreadable(&array);
    assert!(left.len() < before.len(), "{before:?}");
    assert_eq!(
        array.zero_lost(&array.status().lost_ranges).unwrap(),
        left.len() as u64 * BLOCK
    );
    for block in before.into_iter().filter(|it| !left.contains(it)) {
        workload.check(&array, block..block + 1).unwrap();
    }
}
