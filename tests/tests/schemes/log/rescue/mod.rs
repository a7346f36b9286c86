//! Salvage, repair and dump. The drives are instant toy ones unless a test says otherwise.

mod dump;
mod formats;
mod repair;
mod salvage;
mod seeded;

use std::ops::Range;

use shingle_driver::{Array, BLOCK_SIZE, Diagnosis, IoError, OpenError, OpenOptions, Repair};
use shingle_tests::cases::{BLOCK, Case};
use shingle_tests::model::contents;
use shingle_tests::rig::{Fate, MANIFEST_MAGIC, ROOT_MAGIC, Rig, SUPERBLOCK_MAGIC};
use shingle_tests::workload::Workload;

use crate::damage::{find, spoil};

/// Where a block of the map names its checkpoint.
const GENERATION_AT: Range<usize> = 44..52;

fn shaped(width: usize, parity: usize) -> Case {
    let mut case = Case::named("log4");
    case.drives = vec![case.drives[0].clone(); width];
    (case.parity, case.options.parity) = (parity, Some(parity));
    case
}

/// A closed array whose volume was written once, in version 1.
fn filled(case: Case) -> (Rig, Workload) {
    let rig = Rig::create(case);
    let array = rig.open(&[]).unwrap();
    let mut workload = Workload::new(&rig, &array, 1);
    workload.fill(&array).and(workload.close(&array)).unwrap();
    (rig, workload)
}

fn copy(workload: &Workload) -> Workload {
    Workload::resume(workload.model.lock().clone(), 3)
}

fn options(keep_doubtful: bool) -> OpenOptions {
    let mut options = OpenOptions::default();
    (options.serial, options.keep_doubtful) = (true, keep_doubtful);
    options
}

/// Overwrites with zeros the superblocks or roots of some drives.
fn wipe(rig: &Rig, magics: &[&[u8]], pick: impl Fn(usize) -> bool) {
    let places = find(rig, |block| magics.iter().any(|it| block.starts_with(it)));
    for (drive, lba) in places.into_iter().filter(|place| pick(place.0)) {
        let drive = rig.emulator(drive).drive().unwrap();
        drive.write(lba, &[0; BLOCK_SIZE]).unwrap();
        drive.flush().unwrap();
    }
}

fn wipe_all(rig: &Rig) {
    wipe(rig, &[SUPERBLOCK_MAGIC, ROOT_MAGIC], |_| true);
}

fn spoil_all(rig: &Rig, wanted: impl Fn(&[u8]) -> bool) {
    let places = find(rig, wanted).into_iter().enumerate();
    places.for_each(|(index, place)| spoil(rig, place, index % 2 == 0));
}

fn spoil_newest_manifest(rig: &Rig) {
    let generation = |block: &[u8]| {
        let generation = u64::from_le_bytes(block[GENERATION_AT].try_into().unwrap());
        block.starts_with(MANIFEST_MAGIC).then_some(generation)
    };
    let blocks = (0..rig.count()).flat_map(|drive| rig.blocks(drive));
    let newest = blocks.filter_map(|(_, block)| generation(&block)).max();
    spoil_all(rig, |block| newest.is_some() && generation(block) == newest);
}

/// Runs something on some of the drives, and checks that it sends them no command that changes them.
fn without_writing<T>(
    rig: &Rig,
    without: &[usize],
    work: impl FnOnce(&[shingle_driver::Disk]) -> T,
) -> T {
    let mut disks = rig.disks(without);
    disks.reverse();
    rig.tap(|_, drive, change| panic!("drive {drive} was sent {change:?}"));
    let outcome = work(&disks);
    rig.tap(|_, _, _| Fate::Pass);
    outcome
}

fn plan(rig: &Rig, without: &[usize], keep_doubtful: bool) -> Result<Repair, OpenError> {
    without_writing(rig, without, |disks| {
        Array::plan_repair(disks, &options(keep_doubtful))
    })
}

/// Repairs an array that needs it, and counts doubtful blocks as lost.
fn repair(rig: &Rig, without: &[usize]) -> Diagnosis {
    let repair = plan(rig, without, false).unwrap();
    let diagnosis = repair.diagnosis().clone();
    assert!(!repair.steps().is_empty(), "{diagnosis:?}");
    repair.carry_out().unwrap();
    diagnosis
}

fn is_exact(diagnosis: &Diagnosis) -> bool {
    let ranges = diagnosis.lost_ranges.len() + diagnosis.doubtful_ranges.len();
    diagnosis.warnings.is_empty() && ranges == 0
}

fn has(ranges: &[Range<u64>], block: u64) -> bool {
    ranges.iter().any(|bytes| bytes.contains(&(block * BLOCK)))
}

/// The blocks of a volume by how they read.
#[derive(Debug, Default)]
struct Reads {
    right: u64,
    /// Those that hold a version which the model does not allow any more.
    old: Vec<u64>,
    failed: Vec<u64>,
}

/// Reads block by block. Anything that was never written to a block fails the test.
fn read_all(array: &Array, workload: &Workload) -> Reads {
    let (mut reads, mut model) = (Reads::default(), workload.model.lock().clone());
    for block in 0..model.blocks() {
        if model.check(array, block..block + 1).is_ok() {
            reads.right += 1;
            continue;
        }
        let mut data = [0; BLOCK_SIZE];
        match array.read(block * BLOCK, &mut data) {
            Err(IoError::Unrecoverable { .. }) => reads.failed.push(block),
            outcome => {
                outcome.unwrap();
                let version = u64::from_le_bytes(data[8..16].try_into().unwrap());
                assert!(data[..] == contents(block..block + 1, version), "{block}");
                reads.old.push(block);
            }
        }
    }
    reads
}

fn salvage(rig: &Rig, without: &[usize], workload: &Workload) -> (Reads, Diagnosis) {
    without_writing(rig, without, |disks| {
        let (array, diagnosis) = Array::salvage(disks, &options(false)).unwrap();
        let reads = read_all(&array, workload);
        assert_eq!(array.write(0, &[1]), Err(IoError::ReadOnly));
        array.maintain().and(array.close()).unwrap();
        (reads, diagnosis)
    })
}
