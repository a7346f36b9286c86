//! Rescuing arrays that were upgraded or relabelled.

use shingle_driver::{Array, Relabel};
use shingle_tests::cases::Case;
use shingle_tests::rig::{LEAF_MAGIC, MANIFEST_MAGIC, SUPERBLOCK_MAGIC};

use super::{filled, is_exact, options, plan, repair, spoil_all, wipe, wipe_all};

#[test]
fn a_mixture_of_formats_is_salvaged_and_repaired_as_format_4() {
    let (before, mut workload) = filled(Case::named("log3"));
    let array = before.open(&[]).unwrap();
    array.upgrade().unwrap();
    workload
        .write(&array, 10..90)
        .and(workload.close(&array))
        .unwrap();
    let old = array.status().old_checksum_bytes;
    for magic in [SUPERBLOCK_MAGIC, LEAF_MAGIC, MANIFEST_MAGIC] {
        let rig = before.fork();
        if magic != LEAF_MAGIC {
            wipe_all(&rig);
        }
        // That leaves the manifests from before the upgrade.
        let is_spared =
            |block: &[u8]| magic == MANIFEST_MAGIC && block[shingle_tests::forge::VERSION_AT] == 3;
        spoil_all(&rig, |block| block.starts_with(magic) && !is_spared(block));
        workload
            .check_all(&Array::salvage(&rig.disks(&[]), &options(true)).unwrap().0)
            .unwrap();
        plan(&rig, &[], true).unwrap().carry_out().unwrap();
        let array = rig.open(&[1]).unwrap();
        workload.check_all(&array).unwrap();
        let status = array.status();
        assert!(
            status.format == 4 && status.old_checksum_bytes > old / 2,
            "{status:?}"
        );
    }
}

#[test]
fn a_map_that_outgrows_the_memory_is_put_together_in_a_temporary_file() {
    let mut case = Case::named("log4");
    case.drives.iter_mut().for_each(|it| it.size *= 8);
    let (before, mut workload) = filled(case);
    let array = before.open(&[]).unwrap();
    for block in (0..workload.blocks()).step_by(2) {
        workload.write(&array, block..block + 1).unwrap();
    }
    workload.close(&array).unwrap();
    for magic in [LEAF_MAGIC, MANIFEST_MAGIC] {
        let rig = before.fork();
        spoil_all(&rig, |block| block.starts_with(magic));
        workload
            .check_all(&Array::salvage(&rig.disks(&[0]), &options(true)).unwrap().0)
            .unwrap();
        plan(&rig, &[], true).unwrap().carry_out().unwrap();
        assert_reached!(LeavesInScratch);
        let array = rig.open(&[]).unwrap();
        workload.check_all(&array).unwrap();
        assert_eq!(crate::scrub(&array).errors_found, 0);
    }
}

#[test]
fn a_repair_keeps_a_copys_own_uuid_and_refuses_its_drives_for_the_original() {
    let (original, workload) = filled(Case::named("log4"));
    let (copy, mut relabel) = (original.fork(), Relabel::default());
    relabel.new_uuid = true;
    let uuid = Array::relabel(&copy.disks(&[]), &options(false), &relabel).unwrap();
    wipe_all(&copy);
    wipe(&original, &[SUPERBLOCK_MAGIC], |drive| drive == 0);
    let disks = [
        copy.disks(&[1, 2, 3]),
        copy.disks(&[0, 2, 3]),
        original.disks(&[0]),
    ]
    .concat();
    let refusal = Array::plan_repair(&disks, &options(false)).unwrap_err();
    assert!(
        refusal.to_string().contains("a copy under another UUID"),
        "{refusal}"
    );
    let diagnosis = repair(&copy, &[]);
    assert!(diagnosis.uuid == uuid && is_exact(&diagnosis));
    workload.check_all(&copy.open(&[]).unwrap()).unwrap();
}
