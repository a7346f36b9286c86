//! What an array does for its operator, whatever its scheme.

mod losses;
mod passes;
mod replace;
mod shelf;
mod watch;

use std::ops::ControlFlow;

use shingle_driver::{Array, BLOCK_SIZE, IoError, Progress};
use shingle_tests::cases::{BLOCK, Case};
use shingle_tests::model::contents;
use shingle_tests::rig::Rig;
use shingle_tests::workload::Workload;

use crate::damage::spoil;

fn go_on(_: Progress) -> ControlFlow<()> {
    ControlFlow::Continue(())
}

/// One case of each engine that has parity.
fn stands_for_its_engine(case: &Case) -> bool {
    ["ft_raid", "raid5", "ha_raid_1", "praid5", "log4"].contains(&case.name.as_str())
}

/// A closed array whose volume was written once, in version 1.
fn filled(case: Case) -> (Rig, Workload) {
    let rig = Rig::create(case);
    let array = rig.open(&[]).unwrap();
    let mut workload = Workload::new(&rig, &array, 1);
    workload.fill(&array).unwrap();
    workload.close(&array).unwrap();
    (rig, workload)
}

/// Makes those of some blocks of the volume unreadable that lie on one drive of a filled array.
fn spoil_on(rig: &Rig, drive: usize, blocks: impl Iterator<Item = u64>) {
    let wanted: Vec<_> = blocks.map(|block| contents(block..block + 1, 1)).collect();
    let mut places = rig.blocks(drive);
    places.retain(|(_, block)| wanted.contains(block));
    assert!(!places.is_empty());
    places
        .iter()
        .for_each(|&(lba, _)| spoil(rig, (drive, lba), false));
}

/// The blocks whose reads fail.
fn unreadable(array: &Array) -> Vec<u64> {
    let fails = |block: &u64| match array.read(block * BLOCK, &mut [0; BLOCK_SIZE]) {
        Ok(()) => false,
        Err(IoError::Unrecoverable { .. }) => true,
        Err(error) => panic!("{error}"),
    };
    (0..array.capacity() / BLOCK).filter(fails).collect()
}

/// The blocks that the array names as lost.
fn named(array: &Array) -> Vec<u64> {
    let ranges = array.status().lost_ranges.into_iter();
    ranges
        .flat_map(|bytes| bytes.start / BLOCK..bytes.end / BLOCK)
        .collect()
}
