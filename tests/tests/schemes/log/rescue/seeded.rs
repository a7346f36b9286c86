//! Random histories and damage against the model. `RESCUE_SEEDS=500` runs more of them.

use std::ops::Range;

use fastrand::Rng;
use shingle_driver::Array;
use shingle_emulator::Fault;
use shingle_tests::cases::{BLOCK, Case};
use shingle_tests::forge::{Forgery, WIPINGS};
use shingle_tests::rig::{
    LEAF_MAGIC, LOG_MAGICS, MANIFEST_MAGIC, ROOT_MAGIC, Rig, SUPERBLOCK_MAGIC,
};
use shingle_tests::workload::Workload;

use super::{
    has, options, read_all, salvage, shaped, spoil_all, spoil_newest_manifest, wipe, wipe_all,
};
use crate::scrub;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Damage {
    Wiped,
    SomeWiped,
    Roots,
    NewestManifest,
    Manifests,
    Leaves,
}

const DAMAGES: [Damage; 6] = [
    Damage::Wiped,
    Damage::SomeWiped,
    Damage::Roots,
    Damage::NewestManifest,
    Damage::Manifests,
    Damage::Leaves,
];

impl Damage {
    fn inflict(self, rig: &Rig, rng: &mut Rng) {
        let choice = rng.u8(..);
        let is_chosen = |index: usize| (choice >> (index % 8)) & 1 == 1;
        match self {
            Self::Wiped => wipe_all(rig),
            Self::SomeWiped => wipe(rig, &[SUPERBLOCK_MAGIC, ROOT_MAGIC], is_chosen),
            Self::Roots => spoil_all(rig, |block| block.starts_with(ROOT_MAGIC)),
            Self::NewestManifest => spoil_newest_manifest(rig),
            Self::Manifests => spoil_all(rig, |block| block.starts_with(MANIFEST_MAGIC)),
            // All copies of a block have the same row.
            Self::Leaves => spoil_all(rig, |it| {
                it.starts_with(LEAF_MAGIC) && is_chosen(it[24].into())
            }),
        }
    }

    fn spares_the_map(self) -> bool {
        matches!(self, Self::Wiped | Self::SomeWiped | Self::Roots)
    }
}

/// `RESCUE_SEEDS` is a count, or a range such as `7..8`.
fn seeds(usual: u64) -> Range<u64> {
    let Ok(text) = std::env::var("RESCUE_SEEDS") else {
        return 0..usual;
    };
    let (first, end) = text.split_once("..").unwrap_or(("0", &text));
    first.parse().unwrap()..end.parse().unwrap()
}

fn case(seed: u64) -> Case {
    match seed % 7 {
        6 => Case::named("log4_on_512_byte_disks"),
        index => shaped([3, 5, 7][index as usize / 2], 1 + index as usize % 2),
    }
}

fn some_drives(rig: &Rig, rng: &mut Rng, count: usize) -> Vec<usize> {
    let mut drives: Vec<_> = (0..rig.count()).collect();
    rng.shuffle(&mut drives);
    drives[..count].into()
}

/// Works on a new array while some drives drop out, and ends by closing it or by a power cut at any
/// command. Tells whether it was closed.
fn history(rig: &Rig, rng: &mut Rng, dropping: &[usize]) -> (Workload, bool) {
    let array = rig.open(&[]).unwrap();
    let mut workload = Workload::new(rig, &array, rng.u64(..));
    if rng.u8(..4) > 0 {
        workload.fill(&array).unwrap();
    }
    workload.run(&array, rng.usize(20..200)).unwrap();
    for &drive in dropping {
        rig.emulator(drive).inject(Fault::Dead).unwrap();
        workload.run(&array, rng.usize(1..30)).unwrap();
        workload.flush(&array).unwrap();
    }
    let is_closed = rng.u8(..3) == 0;
    if is_closed {
        workload.close(&array).unwrap();
    } else {
        rig.cut_after(rng.u64(..300));
        while workload.step(&array).is_ok() {}
        assert!(rig.is_off());
    }
    drop(array);
    rig.power_cycle(rng.u64(..));
    rig.emulators()
        .iter()
        .for_each(|it| it.clear_faults().unwrap());
    workload.model.lock().power_cut();
    (workload, is_closed)
}

#[test]
fn a_salvage_gives_right_data_or_an_error_unless_it_has_warned() {
    let (mut runs, mut unwarned, mut right, mut failed) = (0, 0, 0, 0);
    // In the last, a bad leaf pointed into stripes that look torn because a member is stale.
    for seed in seeds(42).chain([397]) {
        let (rig, mut rng) = (Rig::create(case(seed)), Rng::with_seed(seed));
        let count = rng.usize(..=rig.case.parity);
        let stale = some_drives(&rig, &mut rng, count);
        let (workload, is_closed) = history(&rig, &mut rng, &stale);
        let count = rng.usize(..rig.count().min(rig.case.parity + 3));
        let gone = some_drives(&rig, &mut rng, count);
        let damage = DAMAGES.get(rng.usize(..2 * DAMAGES.len())).copied();
        // With no superblock, some copy of the manifest must be left.
        let has_manifest = gone.len() + stale.len() <= rig.case.parity;
        let damage =
            damage.filter(|it| has_manifest || !matches!(it, Damage::Wiped | Damage::SomeWiped));
        damage.inspect(|damage| damage.inflict(&rig, &mut rng));
        println!("seed {seed}: stale {stale:?}, gone {gone:?}, {damage:?}, closed {is_closed}");

        let (reads, diagnosis) = salvage(&rig, &gone, &workload);
        let is_warned = !diagnosis.warnings.is_empty();
        assert!(
            is_warned || reads.old.is_empty(),
            "{:?} {diagnosis:?}",
            reads.old
        );
        let is_lost = |drive: &usize| gone.contains(drive) || stale.contains(drive);
        let lost = (0..rig.count()).filter(is_lost).count();
        let is_covered = lost <= rig.case.parity && rig.count() - lost > rig.case.parity;
        if is_covered && is_closed && damage.is_none_or(Damage::spares_the_map) {
            assert!(!is_warned && reads.failed.is_empty(), "{diagnosis:?}");
        }
        (runs, unwarned) = (runs + 1, unwarned + u64::from(!is_warned));
        (right, failed) = (right + reads.right, failed + reads.failed.len() as u64);
    }
    println!("{runs} runs, {unwarned} without a warning, {right} right blocks, {failed} failed");
    assert!(runs < 20 || (3 * unwarned > runs && failed > 0 && right > 2 * failed));
}

#[test]
fn a_repair_survives_power_cuts_and_names_all_that_it_loses() {
    let (mut runs, mut cuts, mut exact) = (0, 0, 0);
    // In 38, a cut tears a copy whose original is still there. In the last two, it leaves copies
    // in a segment that has reached only some drives.
    for seed in seeds(42).chain([54, 72]) {
        let (rig, mut rng) = (Rig::create(case(seed)), Rng::with_seed(seed));
        let damage = DAMAGES[seed as usize % DAMAGES.len()];
        let count = rng.usize(..=rig.case.parity);
        let gone = some_drives(&rig, &mut rng, count);
        let dropped = &gone[..rng.usize(..=gone.len())];
        let (mut workload, is_closed) = history(&rig, &mut rng, dropped);
        println!("seed {seed}: gone {gone:?}, dropped {dropped:?}, {damage:?}, closed {is_closed}");
        let undamaged = rig.fork().open(&gone).unwrap();
        damage.inflict(&rig, &mut rng);

        // Where the map is whole, the only doubt is about writes that the power cut tore.
        let options = options(damage.spares_the_map());
        let (mut is_warned, mut patience) = (false, rng.u64(..20));
        let lost = loop {
            let repair = Array::plan_repair(&rig.disks(&gone), &options).unwrap();
            println!("{:?}", repair.diagnosis());
            is_warned |= !repair.diagnosis().warnings.is_empty();
            let lost = repair.diagnosis().lost_ranges.clone();
            rig.cut_after(patience);
            let outcome = repair.carry_out();
            assert!(outcome.is_ok() || rig.is_off(), "{outcome:?}");
            let was_cut = rig.is_off();
            rig.power_cycle(rng.u64(..));
            if !was_cut {
                break lost;
            }
            (cuts, patience) = (cuts + 1, patience + rng.u64(..8 * rig.count() as u64));
            // Somebody may serve it instead of running the repair again.
            if let Some(array) = rig.fork().open(&gone).ok().filter(|_| !is_warned) {
                assert_eq!(read_all(&array, &workload).old, [0_u64; 0]);
            }
        };

        let array = rig.open(&gone).unwrap();
        let reads = read_all(&rig.fork().open(&gone).unwrap(), &workload);
        assert!(
            reads.failed.iter().all(|&it| has(&lost, it)),
            "{reads:?} {lost:?}"
        );
        let was_trimmed = |&block: &u64| {
            let mut data = [1; 16];
            undamaged.read(block * BLOCK, &mut data).is_ok() && data == [0; 16]
        };
        let is_explained = is_warned && reads.old.iter().all(was_trimmed);
        assert!(reads.old.is_empty() || is_explained, "{:?}", reads.old);
        let is_exact = reads.right == workload.blocks();
        assert!(is_exact || !damage.spares_the_map(), "{reads:?}");
        (runs, exact) = (runs + 1, exact + u64::from(is_exact));

        // The array works as any other, and has its redundancy once it is rebuilt.
        for block in [reads.old, reads.failed].concat() {
            workload.write(&array, block..block + 1).unwrap();
        }
        for &drive in &gone {
            rig.replace(drive);
            array.begin_rebuild(rig.disk(drive).unwrap()).unwrap();
        }
        workload
            .rebuild(&array)
            .and(workload.run(&array, 40))
            .unwrap();
        assert_eq!(scrub(&array).suspect_ranges, []);
        workload.close(&array).unwrap();
        let others = some_drives(&rig, &mut rng, rig.case.parity);
        workload.check_all(&rig.open(&others).unwrap()).unwrap();
    }
    println!("{runs} runs, {cuts} cuts, {exact} runs lost nothing");
    assert!(cuts > 2 * runs || runs < 20);
}

#[test]
fn forged_structures_cause_no_panic_in_a_rescue() {
    let forgery = Forgery::new(Case::named("log4_on_512_byte_disks"));
    let attempt = |&seed: &u64| {
        let (mut rng, index) = (Rng::with_seed(seed), seed as usize);
        let mut edits = vec![0; 4 * rng.usize(1..3)];
        rng.fill(&mut edits);
        forgery.attempt_rescue(LOG_MAGICS[index % 4], &edits, WIPINGS[index / 4 % 4])
    };
    let all = seeds(96);
    let repaired = all.clone().filter(attempt).count();
    assert!(repaired > 0 || all.count() < 20);
}
