//! Moving a working member to another drive.

use std::ops::ControlFlow;

use shingle_driver::{Array, Health, ManageError, OpenOptions, RejectionKind, Wait};
use shingle_emulator::{Config, Emulator, Fault, Profile};
use shingle_tests::cases::Case;
use shingle_tests::rig::{Change, Fate, Rig};
use shingle_tests::workload::Workload;

use super::{filled, go_on, named, spoil_on, unreadable};
use crate::damage::spoil;
use crate::{scrub, used};

// The simulator has more of these for `log`.
for_cases! { |case| !case.is_mirror() =>
    each_member_is_replaced_under_load,
    a_power_cut_during_a_replacement_loses_nothing,
    a_replacement_is_paused_over_a_restart_and_then_finished_or_cancelled,
}

for_cases! { |case| !case.is_elastic() =>
    a_block_that_nothing_can_restore_stays_lost_on_the_new_drive,
    a_replacement_copies_only_what_was_written,
}
for_cases! { |case| !case.is_elastic() && case.parity > 0 =>
    bad_sectors_on_the_old_drive_and_elsewhere_cost_nothing,
    any_one_drive_may_die_during_a_replacement,
}
for_cases! { |case| !case.is_elastic() && case.drives[0].profile == shingle_emulator::Profile::HmSmr =>
    a_drive_with_more_conventional_zones_or_none_at_all_fits
}
for_cases! { |case| !case.is_elastic() && crate::upkeep::stands_for_its_engine(case) =>
    a_replacement_that_cannot_work_is_refused_untouched
}

/// Where a superblock has its epoch, which is 0 in the label of a replacement.
const EPOCH_AT: usize = 33;

/// The same drives, and a blank one after them.
fn with_extra(rig: &Rig, config: &Config) -> Rig {
    let drives = [rig.emulators(), vec![Emulator::in_memory(config).unwrap()]];
    Rig::of(drives.concat(), rig.case.clone())
}

fn begin(rig: &Rig, array: &Array, slot: usize) {
    array
        .begin_replace(slot, rig.disk(rig.count() - 1).unwrap())
        .unwrap();
}

/// Finishes a replacement, with requests between its steps.
fn reshape_under_load(array: &Array, workload: &mut Workload) {
    let load = |_| {
        workload.run(array, 2).unwrap();
        ControlFlow::Continue(())
    };
    assert!(array.reshape(load).unwrap());
}

/// Checks the closed array with all its members, and without a neighbour of the new one.
fn check_with_parity(rig: &Rig, workload: &Workload, slot: usize) {
    let array = rig.open(&[]).unwrap();
    assert_eq!(array.status().state, Health::Clean);
    workload.check_all(&array).unwrap();
    assert_eq!(scrub(&array).errors_found, 0);
    array.close().unwrap();
    if rig.case.parity > 0 {
        let neighbour = (slot + 1) % rig.case.drives.len();
        workload
            .check_all(&rig.open(&[neighbour]).unwrap())
            .unwrap();
    }
}

fn each_member_is_replaced_under_load(case: Case) {
    let (mut rig, array, mut workload) = used(case);
    for slot in 0..rig.count() {
        rig = with_extra(&rig, &rig.case.drives[slot]);
        begin(&rig, &array, slot);
        let name = Some(format!("drive{}", rig.count() - 1));
        assert!(!array.reshape(|_| ControlFlow::Break(())).unwrap());
        let status = array.status();
        let reshaping = status.reshaping.unwrap();
        assert_eq!(
            (reshaping.leaving, &reshaping.replacement),
            (Some(slot), &name)
        );
        assert_eq!(status.state, Health::Clean);
        reshape_under_load(&array, &mut workload);
        assert!(array.status().reshaping.is_none() && array.status().members[slot].name == name);
        workload.check_all(&array).unwrap();
    }
    workload.close(&array).unwrap();
    let status = rig.open(&[]).unwrap().status();
    assert_eq!(status.rejected.len(), rig.case.drives.len());
    assert!(
        status
            .rejected
            .iter()
            .all(|old| old.kind == RejectionKind::Blank)
    );
    check_with_parity(&rig, &workload, 0);
    if rig.case.parity > 0 {
        workload
            .check_all(&rig.open(&[rig.count() - 2]).unwrap())
            .unwrap();
    }
}

fn a_power_cut_during_a_replacement_loses_nothing(case: Case) {
    let (rig, array, mut workload) = used(case);
    workload.close(&array).unwrap();
    let rig = with_extra(&rig, &rig.case.drives[1]);
    let (array, new) = (rig.open(&[]).unwrap(), rig.count() - 1);
    // The old drive has errors where it holds headers of `log`.
    let mut places = rig.blocks(1);
    places.retain(|(_, block)| rig.case.parity > 0 && block.starts_with(b"SHINGLES"));
    (places.iter()).for_each(|&(lba, _)| spoil(&rig, (1, lba), false));
    // Copies of the drives: before some commands, and before each from when the new drive first
    // gets a superblock until the others have caught up with it.
    let (cuts, received) = std::sync::mpsc::channel();
    let (mut count, mut since_seated) = (0, None::<usize>);
    rig.tap(move |drives, index, change| {
        let is_seating = index == new
            && matches!(change, Change::Write(block) if block.starts_with(b"SHINGLEA") && block[EPOCH_AT] != 0);
        since_seated = since_seated
            .map(|count| count + 1)
            .or(is_seating.then_some(0));
        count += 1;
        if count % 23 == 0 || since_seated.is_some_and(|count| count < 8 || count % 5 == 0) {
            let _ = cuts.send(drives.iter().map(Emulator::fork).collect());
        }
        Fate::Pass
    });
    begin(&rig, &array, 1);
    assert!(array.reshape(go_on).unwrap());
    let mut holders = [0, 0];
    for (seed, drives) in (0..).zip(received.try_iter()) {
        let rig = Rig::of(drives, rig.case.clone());
        rig.power_cycle(seed);
        let mut disks = rig.disks(&[]);
        disks.rotate_left(seed as usize % rig.count());
        let array = Array::open(&disks, &OpenOptions::default()).unwrap();
        assert_eq!(array.status().state, Health::Clean);
        workload.check_all(&array).unwrap();
        let holder = array.status().members[1].name.clone();
        let is_new = holder == Some(format!("drive{new}"));
        holders[usize::from(is_new)] += 1;
        assert!(
            !is_new || array.status().members[1].errors == 0,
            "the old drive's errors"
        );

        // Whichever drive was left out is never mixed in later.
        array.write(0, &[1]).and(array.close()).unwrap();
        assert_eq!(rig.open(&[]).unwrap().status().members[1].name, holder);
    }
    assert!(holders[0] > 0 && holders[1] > 0, "{holders:?}");
}

fn a_replacement_is_paused_over_a_restart_and_then_finished_or_cancelled(case: Case) {
    let (rig, array, mut workload) = used(case);
    let (rig, new) = (with_extra(&rig, &rig.case.drives[1]), rig.count());
    begin(&rig, &array, 1);
    assert!(!array.reshape(|_| ControlFlow::Break(())).unwrap());
    array.pause().unwrap();
    workload.run(&array, 30).unwrap();
    workload.close(&array).unwrap();
    let wait = |array: &Array| array.status().reshaping.unwrap().wait;
    assert_eq!(wait(&rig.open(&[new]).unwrap()), Some(Wait::Replacement));
    for holder in [1, new] {
        let (rig, model) = (rig.fork(), workload.model.lock().clone());
        let (array, mut workload) = (rig.open(&[]).unwrap(), Workload::resume(model, 3));
        workload.run(&array, 30).unwrap();
        assert!(!array.reshape(go_on).unwrap() && wait(&array) == Some(Wait::Paused));
        let ticket = if holder == new {
            array.resume()
        } else {
            array.cancel()
        };
        reshape_under_load(&array, &mut workload);
        assert!(array.has_reached(ticket.unwrap()));
        assert_eq!(
            array.status().members[1].name,
            Some(format!("drive{holder}"))
        );
        workload.close(&array).unwrap();
        check_with_parity(&rig, &workload, 1);
    }
}

fn bad_sectors_on_the_old_drive_and_elsewhere_cost_nothing(case: Case) {
    let (rig, mut workload) = filled(case);
    let rig = with_extra(&rig, &rig.case.drives[1]);
    // All of another member's data is unreadable, which would ruin a rebuild.
    let other = rig.fork();
    spoil_on(&other, 0, 0..workload.blocks());
    let array = other.open(&[]).unwrap();
    begin(&other, &array, 1);
    assert!(array.reshape(go_on).unwrap());
    workload.check_all(&array).unwrap();

    // The old drive has bad sectors of every kind, which read well again once they are copied.
    let array = rig.open(&[]).unwrap();
    begin(&rig, &array, 1);
    let blocks = rig.blocks(1).into_iter().skip(2).step_by(3);
    blocks.for_each(|(lba, _)| spoil(&rig, (1, lba), false));
    let mut top = 0.0;
    let recover = |progress: shingle_driver::Progress| {
        top = progress.fraction.max(top);
        if top >= 1.0 {
            rig.emulator(1).clear_faults().unwrap();
        }
        go_on(progress)
    };
    assert!(array.reshape(recover).unwrap());
    assert_eq!(named(&array), [0; 0]);
    workload.check_all(&array).unwrap();
    workload.close(&array).unwrap();
    check_with_parity(&rig, &workload, 1);
}

fn a_block_that_nothing_can_restore_stays_lost_on_the_new_drive(case: Case) {
    let (rig, workload) = filled(case);
    spoil_on(&rig, 0, (20..140).step_by(5));
    let rig = with_extra(&rig, &rig.case.drives[0]);
    let array = rig.open(&[]).unwrap();
    (1..=rig.case.parity).for_each(|slot| array.fail_member(slot).unwrap());
    begin(&rig, &array, 0);
    assert!(array.reshape(go_on).unwrap());
    rig.power_cycle(1);
    let array = rig.open(&[0]).unwrap();
    let lost = named(&array);
    assert!(!lost.is_empty() && unreadable(&array) == lost);
    workload.model.lock().may_lose = true;
    workload.check_all(&array).unwrap();
}

fn any_one_drive_may_die_during_a_replacement(case: Case) {
    let (rig, array, mut workload) = used(case);
    workload.close(&array).unwrap();
    let (rig, new) = (with_extra(&rig, &rig.case.drives[1]), rig.count());
    for victim in [0, 1, new] {
        let (rig, model) = (rig.fork(), workload.model.lock().clone());
        let (array, mut workload) = (rig.open(&[]).unwrap(), Workload::resume(model, 3));
        begin(&rig, &array, 1);
        assert!(!array.reshape(|_| ControlFlow::Break(())).unwrap());
        rig.emulator(victim).inject(Fault::Dead).unwrap();
        let outcome = array.reshape(|_| {
            workload.run(&array, 2).unwrap();
            ControlFlow::Continue(())
        });
        assert_eq!(
            matches!(outcome, Err(ManageError::TargetFailed(_))),
            victim == new
        );
        workload.close(&array).unwrap();
        let array = rig.open(&[]).unwrap();
        let (status, holder) = (array.status(), if victim == new { 1 } else { new });
        assert_eq!(status.members[1].name, Some(format!("drive{holder}")));
        assert_eq!(status.state == Health::Clean, victim != 0);
        workload.check_all(&array).unwrap();
    }
}

#[test]
fn a_replacement_whose_member_is_rebuilt_elsewhere_meanwhile_reports_no_success() {
    let (rig, _) = filled(Case::named("raid5"));
    let rig = with_extra(&rig, &rig.case.drives[1]);
    let array = rig.open(&[]).unwrap();
    begin(&rig, &array, 1);
    let outcome = array.reshape(|progress| {
        array.fail_member(1).unwrap();
        rig.replace(1);
        array.begin_rebuild(rig.disk(1).unwrap()).unwrap();
        go_on(progress)
    });
    assert!(matches!(outcome, Err(ManageError::Refused(_))));
}

fn a_replacement_copies_only_what_was_written(mut case: Case) {
    for drive in &mut case.drives {
        drive.size *= 64;
        drive.conventional_zones = drive.conventional_zones.map(|count| count * 64);
    }
    let rig = Rig::create(case);
    let rig = with_extra(&rig, &rig.case.drives[0]);
    let array = rig.open(&[]).unwrap();
    let mut workload = Workload::new(&rig, &array, 1);
    workload.write(&array, 0..200).unwrap();
    begin(&rig, &array, 0);
    assert!(array.reshape(go_on).unwrap());
    let written = rig.emulator(rig.count() - 1).counters().bytes_written();
    // Journals are copied whole, and may take all of the conventional zones.
    let drive = &rig.case.drives[0];
    let conventional = drive.conventional_zones.unwrap_or(0) * drive.zone_size.unwrap_or(0);
    let most = conventional + (drive.size - conventional) / 4;
    assert!(written < most, "{written} bytes");
    workload.check(&array, 0..400).unwrap();
}

fn a_drive_with_more_conventional_zones_or_none_at_all_fits(case: Case) {
    let (mut rig, array, mut workload) = used(case);
    let mut more = rig.case.drives[1].clone();
    more.conventional_zones = more.conventional_zones.map(|count| count + 9);
    let mut ordinary = Config::new(Profile::Cmr);
    ordinary.size = more.size;
    for config in [&more, &ordinary, &rig.case.drives[1].clone(), &more] {
        rig = with_extra(&rig, config);
        begin(&rig, &array, 1);
        reshape_under_load(&array, &mut workload);
    }
    if rig.case.parity > 0 {
        array.fail_member(0).unwrap();
        rig = with_extra(&rig, &more);
        array
            .begin_rebuild(rig.disk(rig.count() - 1).unwrap())
            .unwrap();
        workload.rebuild(&array).unwrap();
    }
    workload.run(&array, 100).unwrap();
    rig.power_cycle(1);
    workload.model.lock().power_cut();
    let array = rig.open(&[]).unwrap();
    workload.check_all(&array).unwrap();
    workload.close(&array).unwrap();
    check_with_parity(&rig, &workload, 1);
}

fn a_replacement_that_cannot_work_is_refused_untouched(case: Case) {
    let (rig, _) = filled(case);
    let mut small = rig.case.drives[0].clone();
    small.size -= 8 * small.zone_size.unwrap_or(8 * 4096);
    let rig = with_extra(&with_extra(&rig, &small), &rig.case.drives[0]);
    let (array, last) = (rig.open(&[]).unwrap(), rig.count() - 1);
    let refusal = |array: &Array, slot, drive| {
        let before = rig.emulator(drive).counters().bytes_written();
        let error = array
            .begin_replace(slot, rig.disk(drive).unwrap())
            .unwrap_err();
        assert_eq!(rig.emulator(drive).counters().bytes_written(), before);
        error.to_string()
    };
    let mut options = OpenOptions::default();
    options.read_only = true;
    let read_only = Array::open(&rig.disks(&[]), &options).unwrap();
    assert!(refusal(&read_only, 0, last).contains("read-only"));
    assert!(refusal(&array, 0, last - 1).contains("a member needs"));
    assert!(refusal(&array, 0, 1).contains("member 1 already"));
    assert!(refusal(&array, 99, last).contains("no working member 99"));
    begin(&rig, &array, 0);
    assert!(refusal(&array, 1, last).contains("still moving"));
}

/// Real threads on drives with real mechanics, at 20 times their speed.
#[test]
fn clients_go_on_during_a_replacement_on_paced_drives_and_no_drive_is_taken_for_slow() {
    for name in ["smr_raid5", "ha_raid_1"] {
        let (rig, mut workload) = filled(Case::named(name));
        let rig = with_extra(&rig, &rig.case.drives[1]);
        let set_pace = |pace| {
            rig.emulators()
                .iter()
                .for_each(|drive| drive.set_pace(pace).unwrap());
        };
        set_pace(Some(0.05));
        let array = Array::open(&rig.disks(&[]), &OpenOptions::default()).unwrap();
        begin(&rig, &array, 1);
        std::thread::scope(|scope| {
            let copy = scope.spawn(|| array.reshape(go_on));
            while !copy.is_finished() {
                workload.small_write(&array).unwrap();
            }
            assert!(copy.join().unwrap().unwrap());
        });
        assert!(
            array
                .status()
                .members
                .iter()
                .all(|member| member.ailing.is_none())
        );
        set_pace(None);
        workload.close(&array).unwrap();
        check_with_parity(&rig, &workload, 1);
    }
}
