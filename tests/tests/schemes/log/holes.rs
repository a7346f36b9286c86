//! Telling holes from data, on instant toy drives and on small ones.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use shingle_driver::Array;
use shingle_driver::export::{BlockDevice, Stretch};
use shingle_emulator::{Config, Profile};
use shingle_tests::cases::{BLOCK, Case};
use shingle_tests::model::contents;
use shingle_tests::rig::{Change, Fate, LEAF_MAGIC, Rig};

use crate::damage::{find, spoil};

/// Each answer about these bytes, until they are covered.
fn answers(array: &Array, mut bytes: Range<u64>) -> Vec<Vec<Stretch>> {
    let mut answers = Vec::new();
    while !bytes.is_empty() {
        let stretches = array
            .stretches(bytes.start, bytes.end - bytes.start)
            .unwrap();
        assert!(!stretches.is_empty() && stretches.iter().all(|it| it.bytes() > 0));
        bytes.start += stretches.iter().map(|it| it.bytes()).sum::<u64>();
        answers.push(stretches);
    }
    assert_eq!(bytes.start, bytes.end);
    answers
}

/// Checks the answers against `written`, which says of each block whether it is data.
fn check(array: &Array, written: &[bool], bytes: Range<u64>) {
    let mut start = bytes.start;
    for stretch in answers(array, bytes).concat() {
        let end = start + stretch.bytes();
        let blocks = &written[(start / BLOCK) as usize..end.div_ceil(BLOCK) as usize];
        let is_data = matches!(stretch, Stretch::Data(_));
        assert!(!blocks.contains(&!is_data), "{stretch:?} at {start}");
        start = end;
    }
}

fn change(array: &Array, written: &mut [bool], random: &mut fastrand::Rng) {
    let (start, longest) = (
        random.usize(..written.len()),
        [1, 1, 3, 40][random.usize(..4)],
    );
    let (end, writes) = (
        written.len().min(start + random.usize(1..=longest)),
        random.bool(),
    );
    written[start..end].fill(writes);
    let (start, end) = (start as u64, end as u64);
    if writes {
        array
            .write(start * BLOCK, &contents(start..end, 1))
            .unwrap();
    } else {
        array.zero(start * BLOCK, (end - start) * BLOCK).unwrap();
    }
}

#[test]
fn holes_match_a_model_through_buffers_cleaning_reopening_and_a_lost_drive() {
    for (seed, name) in (0..).zip(["log4", "log4_two_parities", "log4_mirror"]) {
        let (rig, random) = (
            Rig::create(Case::named(name)),
            &mut fastrand::Rng::with_seed(seed),
        );
        let size = rig.open(&[]).unwrap().capacity();
        let mut written = vec![false; (size / BLOCK) as usize];
        for round in 0..4 {
            let array = rig.open(if round < 3 { &[] } else { &[1] }).unwrap();
            check(&array, &written, 0..size);
            for step in 0..500 {
                change(&array, &mut written, random);
                let start = random.u64(..size);
                check(&array, &written, start..random.u64(start..=size));
                if step % 37 == 0 {
                    array.flush().unwrap();
                }
            }
            array.flush().unwrap();
            if round % 2 == 0 {
                array.close().unwrap();
            }
            drop(array);
            rig.power_cycle(seed);
        }
    }
}

/// A volume of about 200 MiB.
fn roomy() -> Rig {
    let mut case = Case::named("log4");
    let mut drive = Config::new(Profile::HmSmr);
    (drive.size, drive.zone_size) = (64 << 20, Some(512 << 10));
    drive.conventional_zones = Some(2);
    case.drives = vec![drive; 5];
    Rig::create(case)
}

#[test]
fn one_call_does_not_walk_a_long_map() {
    const WRITES: u64 = 12_000;
    let rig = roomy();
    let array = rig.open(&[]).unwrap();
    let mut written = vec![false; (array.capacity() / BLOCK) as usize];
    for block in (0..WRITES).map(|index| 2 * index) {
        array
            .write(block * BLOCK, &contents(block..block + 1, 1))
            .unwrap();
        written[block as usize] = true;
    }
    array.close().unwrap();
    let array = rig.open(&[]).unwrap();
    check(&array, &written, 0..array.capacity());
    let answers = answers(&array, 0..array.capacity());
    assert!((2..100).contains(&answers.len()), "{}", answers.len());
}

#[test]
fn a_lost_range_is_never_called_a_hole() {
    let (rig, random) = (
        Rig::create(Case::named("log4")),
        &mut fastrand::Rng::with_seed(1),
    );
    let array = rig.open(&[]).unwrap();
    let size = array.capacity();
    let mut written = vec![false; (size / BLOCK) as usize];
    (0..1000).for_each(|_| change(&array, &mut written, random));
    array.close().unwrap();
    for place in find(&rig, |block| block.starts_with(LEAF_MAGIC)) {
        spoil(&rig, place, true);
    }
    let array = rig.open(&[]).unwrap();
    let mut lost_holes = 0;
    for (offset, is_data) in (0..).step_by(BLOCK as usize).zip(&mut written) {
        let is_lost = array.read(offset, &mut [0]).is_err();
        lost_holes += u32::from(is_lost && !*is_data);
        *is_data |= is_lost;
    }
    assert!(lost_holes > 0);
    check(&array, &written, 0..size);
}

#[test]
fn zeroing_a_hole_in_odd_pieces_writes_nothing_and_data_beside_it_is_still_zeroed() {
    const PIECE: u64 = (32 << 20) - 512;
    let rig = roomy();
    let array = rig.open(&[]).unwrap();
    let (size, far) = (array.capacity(), 4 * PIECE + (20 << 20));
    array.write(far, &[1]).and(array.flush()).unwrap();
    let writes = Arc::new(AtomicU64::new(0));
    let seen = writes.clone();
    rig.tap(move |_, _, change| {
        seen.fetch_add(matches!(change, Change::Write(_)).into(), Relaxed);
        Fate::Pass
    });
    (0..4).for_each(|index| array.zero(index * PIECE, PIECE).unwrap());
    array.flush().unwrap();
    assert_eq!(writes.load(Relaxed), 0);
    array.zero(4 * PIECE, PIECE).unwrap();
    check(&array, &vec![false; (size / BLOCK) as usize], 0..size);
}
