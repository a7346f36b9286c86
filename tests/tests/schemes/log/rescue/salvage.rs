//! Reading what is left.

use shingle_driver::{Array, Health, MemberState};
use shingle_emulator::Fault;
use shingle_tests::cases::{BLOCK, Case};
use shingle_tests::rig::{LEAF_MAGIC, MANIFEST_MAGIC, ROOT_MAGIC, Rig};
use shingle_tests::workload::Workload;

use super::{
    filled, is_exact, options, plan, salvage, shaped, spoil_all, wipe, wipe_all, without_writing,
};

#[test]
fn old_data_is_readable_from_a_member_that_missed_one_write() {
    let (rig, mut workload) = filled(shaped(5, 1));
    let array = rig.open(&[]).unwrap();
    workload.write(&array, 7..8).unwrap();
    workload.flush(&array).unwrap();
    rig.emulator(2).inject(Fault::Dead).unwrap();
    workload.write(&array, 100..101).unwrap();
    workload.close(&array).unwrap();
    rig.emulator(2).clear_faults().unwrap();

    let refusal = rig.open(&[4]).unwrap_err().to_string();
    assert!(refusal.contains("serve --salvage"), "{refusal}");
    let refusal = plan(&rig, &[4], true).unwrap_err().to_string();
    assert!(refusal.contains("serve --salvage"), "{refusal}");
    let (reads, diagnosis) = salvage(&rig, &[4], &workload);
    assert!(is_exact(&diagnosis), "{diagnosis:?}");
    assert!(reads.old.is_empty() && reads.failed.len() <= 2, "{reads:?}");

    let mut options = options(false);
    options.salvage = true;
    let array = Array::open(&rig.disks(&[4]), &options).unwrap();
    assert!(array.is_read_only());
    assert_eq!(array.status().state, Health::Failed);
    assert_eq!(array.status().members[2].state, MemberState::Stale);
}

#[test]
fn each_drive_that_is_left_gives_its_share() {
    let (rig, workload) = filled(shaped(5, 1));
    let (reads, diagnosis) = salvage(&rig, &[1, 3], &workload);
    assert!(
        is_exact(&diagnosis) && reads.old.is_empty(),
        "{diagnosis:?}"
    );
    let share = reads.right * 100 / workload.blocks();
    assert!((55..65).contains(&share), "{share}%");
}

#[test]
fn a_block_that_is_gone_with_its_drive_fails_without_reading_the_others() {
    let (rig, workload) = filled(shaped(5, 1));
    let (reads, _) = salvage(&rig, &[1, 3], &workload);
    let (array, _) = Array::salvage(&rig.disks(&[1, 3]), &options(false)).unwrap();
    let read = |block: &u64| array.read(block * BLOCK, &mut [0; 1]).unwrap_err();
    read(&reads.failed[0]);
    let commands = || rig.emulator(0).counters().reads;
    let before = commands();
    read(&reads.failed[1]);
    assert_eq!(commands(), before);
}

#[test]
fn a_stale_members_root_never_gives_old_data() {
    let (rig, mut workload) = filled(shaped(5, 1));
    let array = rig.open(&[2]).unwrap();
    workload.write(&array, 0..40).unwrap();
    workload.close(&array).unwrap();
    wipe(&rig, &[ROOT_MAGIC], |drive| drive != 2);
    let (reads, diagnosis) = salvage(&rig, &[], &workload);
    assert!(is_exact(&diagnosis), "{diagnosis:?}");
    assert_eq!(reads.right, workload.blocks());

    // By itself it cannot know what it has missed, and says so.
    let (reads, diagnosis) = salvage(&rig, &[0, 1, 3, 4], &workload);
    assert!(
        diagnosis.warnings[0].contains("could have gone on"),
        "{reads:?}"
    );
}

#[test]
fn a_flush_that_lay_only_on_the_lost_drives_is_warned_of() {
    let (rig, mut workload) = filled(shaped(5, 1));
    let array = rig.open(&[]).unwrap();
    for block in [7, 9] {
        workload.write(&array, block..block + 1).unwrap();
        workload.flush(&array).unwrap();
    }
    drop(array);
    rig.power_cycle(1);
    let mut hit = 0;
    for (one, other) in (0..5).flat_map(|one| (0..one).map(move |other| (one, other))) {
        let (reads, diagnosis) = salvage(&rig, &[one, other], &workload);
        assert!(reads.old.is_empty() || !diagnosis.warnings.is_empty());
        hit += usize::from(!reads.old.is_empty());
    }
    assert_eq!(hit, 1);
}

#[test]
fn any_one_kind_of_metadata_may_be_gone() {
    for case in [shaped(5, 1), Case::named("log4_on_512_byte_disks")] {
        let (whole, workload) = filled(case);
        for magic in [ROOT_MAGIC, MANIFEST_MAGIC, LEAF_MAGIC, b""] {
            let rig = whole.fork();
            match magic {
                b"" => wipe_all(&rig),
                _ => spoil_all(&rig, |block| block.starts_with(magic)),
            }
            let (reads, diagnosis) = salvage(&rig, &[1], &workload);
            assert_eq!(reads.right, workload.blocks(), "{diagnosis:?}");
            assert_eq!(
                is_exact(&diagnosis),
                magic != MANIFEST_MAGIC,
                "{diagnosis:?}"
            );
        }
    }
}

#[test]
fn other_schemes_and_formats_are_refused_untouched() {
    for name in ["log1", "ft_raid", "ft_pack", "raid5", "ha_raid_1", "praid5"] {
        let rig = Rig::create(Case::named(name));
        let array = rig.open(&[]).unwrap();
        Workload::new(&rig, &array, 1).run(&array, 10).unwrap();
        drop(array);
        let salvaged = without_writing(&rig, &[0, 1], |it| Array::salvage(it, &options(false)));
        for refusal in [salvaged.unwrap_err(), plan(&rig, &[], true).unwrap_err()] {
            let refusal = refusal.to_string();
            assert!(refusal.contains("Only `log` of format 3 or 4"), "{refusal}");
        }
        wipe_all(&rig);
        let refusal = plan(&rig, &[], true).unwrap_err().to_string();
        assert!(refusal.contains("no array found"), "{refusal}");
    }
}
