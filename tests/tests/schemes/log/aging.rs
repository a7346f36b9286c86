//! What keeps an array fast as it ages: lanes for hot and cold data, and defragmentation.

use shingle_driver::Array;
use shingle_emulator::Emulator;
use shingle_tests::cases::{BLOCK, Case};
use shingle_tests::rig::Rig;
use shingle_tests::workload::Workload;

const MOST_OPEN: u32 = 7;

fn full() -> (Rig, Array, Workload) {
    let mut case = Case::named("log4");
    for drive in &mut case.drives {
        (drive.zone_size, drive.size, drive.max_open) =
            (Some(32 * BLOCK), 32 * 300 * BLOCK, MOST_OPEN);
    }
    case.options.spare = Some(0.2);
    let rig = Rig::create(case);
    let array = rig.open(&[]).unwrap();
    let mut workload = Workload::new(&rig, &array, 1);
    workload.fill(&array).unwrap();
    (rig, array, workload)
}

#[test]
fn cleaning_moves_less_under_a_skewed_load_than_under_an_even_one() {
    let moved = [1, 4].map(|power| {
        let ((_rig, array, mut workload), mut rng) = (full(), fastrand::Rng::with_seed(1));
        let blocks = workload.blocks();
        for _ in 0..3 * blocks {
            #[allow(clippy::cast_sign_loss)]
            let block = (rng.f64().powi(power) * blocks as f64) as u64 * 7919 % blocks;
            workload.write(&array, block..block + 1).unwrap();
        }
        workload.check_all(&array).unwrap();
        array.stats().gc_bytes as f64 / array.stats().data_bytes as f64
    });
    assert!(moved[1] < 0.95 * moved[0], "{moved:?}");
}

#[test]
fn a_scattered_range_that_was_read_is_rewritten_within_the_budget_and_keeps_its_holes() {
    let (rig, array, mut workload) = full();
    for block in (0..3000).step_by(5) {
        workload.write(&array, block..block + 1).unwrap();
    }
    workload.zero(&array, 1000..1200).unwrap();
    let rest = || assert!((0..10_000).any(|_| !array.maintain().unwrap()));
    let read = || {
        rest();
        rig.emulators().iter().for_each(Emulator::reset_counters);
        (0..300).for_each(|it| workload.check(&array, 10 * it..10 * it + 10).unwrap());
        rig.emulators()
            .iter()
            .map(|it| it.counters().reads)
            .sum::<u64>()
    };
    let work = || array.status().defragmentation.unwrap();
    array.limit_defragmentation(0);
    let aged = read();
    assert!(
        read() > aged * 9 / 10 && work().waiting_bytes > 2000 * BLOCK && work().spent_bytes == 0
    );
    array.limit_defragmentation(500 * BLOCK);
    rest();
    assert!((500 * BLOCK..600 * BLOCK).contains(&work().spent_bytes));
    array.limit_defragmentation(u64::MAX);
    rest();
    assert_eq!(
        (work().waiting_bytes, array.status().used_bytes),
        (0, Some(array.capacity() - 200 * BLOCK))
    );
    assert!(
        read() < aged && work().waiting_bytes < 500 * BLOCK,
        "{:?}",
        work()
    );
    workload.check_all(&array).unwrap();
}
