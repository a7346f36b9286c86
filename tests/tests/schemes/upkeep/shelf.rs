//! Worn drives in a shelf: their warnings, hung reads, lost heads and sleep.

use std::ops::ControlFlow;
use std::time::Duration;

use shingle_driver::{Advice, Array, Health, OpenOptions};
use shingle_emulator::Fault;
use shingle_tests::cases::{BLOCK, Case};
use shingle_tests::rig::Rig;
use shingle_tests::workload::Workload;
use zbc_sys::{HeadId, Lba};

use crate::{scrub, used};

for_cases! { crate::upkeep::stands_for_its_engine =>
    a_drive_that_predicts_its_failure_ails_served_and_at_rest,
    error_recovery_is_limited_only_while_there_is_parity_to_spare,
    a_hung_read_goes_to_parity_after_one_timeout,
    drives_sleep_through_probes_and_reports_and_wake_together,
}

fn a_drive_that_predicts_its_failure_ails_served_and_at_rest(case: Case) {
    let (rig, array, mut workload) = used(case);
    rig.emulator(2).inject(Fault::PredictsFailure).unwrap();
    array.probe();
    let served = array.status();
    workload.close(&array).unwrap();
    for status in [
        served,
        Array::inspect(&rig.disks(&[]), &OpenOptions::default()).unwrap(),
    ] {
        assert_eq!(status.advice(), [Advice::Replace { slot: 2 }]);
        assert_eq!(
            status.members[2].health.as_ref().unwrap().predicted_failure,
            Some(true)
        );
    }
}

fn error_recovery_is_limited_only_while_there_is_parity_to_spare(case: Case) {
    let (rig, array, _) = used(case);
    let limit = || {
        rig.disk(0)
            .unwrap()
            .drive()
            .recovery_limit()
            .unwrap()
            .unwrap()
    };
    array.probe();
    assert_eq!(limit(), Duration::from_secs(7));
    array.flush().unwrap();
    rig.emulator(0).power_cut(1);
    array.probe();
    assert_eq!(limit(), Duration::from_secs(7));
    rig.emulator(1).inject(Fault::Dead).unwrap();
    array.probe();
    assert_eq!(limit(), Duration::ZERO);
}

fn a_hung_read_goes_to_parity_after_one_timeout(case: Case) {
    let rig = Rig::create(case);
    let array = rig.open(&[]).unwrap();
    let mut workload = Workload::new(&rig, &array, 1);
    workload.fill(&array).and(workload.close(&array)).unwrap();
    let array = rig.open(&[]).unwrap();
    workload.check_all(&array).unwrap();
    let blocks = rig.disk(1).unwrap().drive().info().capacity_blocks;
    rig.emulator(1)
        .inject(Fault::ReadTimeout {
            lba: Lba(0),
            blocks,
        })
        .unwrap();
    workload.check_all(&array).unwrap();
    let status = array.status();
    assert_eq!((status.state, status.members[1].errors), (Health::Clean, 1));
}

fn drives_sleep_through_probes_and_reports_and_wake_together(case: Case) {
    let (rig, array, workload) = used(case);
    let asleep = || {
        rig.emulators()
            .iter()
            .filter(|it| it.counters().asleep)
            .count()
    };
    array.spin_down().unwrap();
    array.probe();
    array.flush().unwrap();
    assert!(array.status().is_asleep && array.can_revive() && asleep() == rig.count());
    array.read(0, &mut [0; BLOCK as usize]).unwrap();
    assert!(!array.status().is_asleep && asleep() == 0);
    workload.check_all(&array).unwrap();
}

#[test]
fn a_drive_with_a_lost_head_stays_in_a_full_array_and_can_join_one() {
    for width in [3, 5] {
        let mut case = Case::named("log4");
        let zone = 16 * BLOCK;
        (case.drives[0].size, case.drives[0].conventional_zones) = (1000 * zone, Some(1));
        case.drives = vec![case.drives[0].clone(); width];
        case.options.spare = Some(0.25);
        let rig = Rig::create(case);
        let array = rig.open(&[]).unwrap();
        let mut workload = Workload::new(&rig, &array, 1);
        workload.fill(&array).unwrap();
        let lose_head = |drive| {
            rig.emulator(drive)
                .inject(Fault::LostHead(HeadId(7)))
                .unwrap();
        };
        let mut check = |slot: usize| {
            (0..2).for_each(|_| workload.fill(&array).unwrap());
            let (found, status) = (scrub(&array), array.status());
            assert_eq!(
                (status.state, found.errors_found),
                (Health::Clean, found.errors_repaired)
            );
            assert!(
                (40..=50).contains(&status.members[slot].bad_zones),
                "{status:?}"
            );
            workload.check_all(&array).unwrap();
        };
        lose_head(1);
        check(1);
        for is_rebuild in [true, false] {
            let new = rig.add(&rig.case.drives[0]);
            lose_head(new);
            if is_rebuild {
                array.fail_member(1).unwrap();
                array.begin_rebuild(rig.disk(new).unwrap()).unwrap();
                assert!(array.rebuild(|_| ControlFlow::Continue(())).unwrap());
            } else {
                array.begin_replace(1, rig.disk(new).unwrap()).unwrap();
                assert!(array.reshape(|_| ControlFlow::Continue(())).unwrap());
            }
            check(1);
        }
    }
}
