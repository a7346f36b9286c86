//! Metadata that is wrong but has the right checksum, for seeded tests and the simulator.

use std::ops::ControlFlow;

use shingle_driver::{Array, DumpOptions, OpenOptions, Repair, ScrubOptions};
use zbc_sys::Lba;

use crate::cases::{BLOCK, Case};
use crate::model::contents;
use crate::rig::{
    JOURNAL_MAGIC, LEAF_MAGIC, LOG_MAGICS, MANIFEST_MAGIC, ROOT_MAGIC, Rig, SUPERBLOCK_MAGIC,
};
use crate::workload::Workload;

const CHECKSUM_AT: usize = 8;
pub const VERSION_AT: usize = 12;
const BODY_AT: usize = 16;
/// The kinds of block to wipe, for each way in which a salvage or repair finds the map.
pub const WIPINGS: [&[&[u8]]; 4] = [
    &[],
    &[SUPERBLOCK_MAGIC, ROOT_MAGIC],
    &[MANIFEST_MAGIC],
    &[LEAF_MAGIC],
];

/// Gives a superblock or journal block the checksum of its contents.
pub fn reseal(block: &mut [u8]) {
    let checksum = crc_fast::crc32_iscsi(&block[VERSION_AT..]);
    block[CHECKSUM_AT..VERSION_AT].copy_from_slice(&checksum.to_le_bytes());
}

/// An array that was in use when its power failed.
pub struct Forgery {
    rig: Rig,
    /// Each drive's superblocks, journal blocks and structures of a log.
    metadata: Vec<Vec<(Lba, Vec<u8>)>>,
}

impl Forgery {
    pub fn new(case: Case) -> Self {
        let rig = Rig::create(case);
        let array = rig.open(&[]).unwrap();
        Workload::new(&rig, &array, 1).run(&array, 200).unwrap();
        drop(array);
        rig.power_cycle(1);
        Self::of(rig)
    }

    pub fn of(rig: Rig) -> Self {
        let mut metadata: Vec<_> = (0..rig.count()).map(|drive| rig.blocks(drive)).collect();
        for blocks in &mut metadata {
            blocks.retain(|(_, block)| {
                [[SUPERBLOCK_MAGIC, JOURNAL_MAGIC].as_slice(), &LOG_MAGICS]
                    .concat()
                    .iter()
                    .any(|magic| block.starts_with(magic))
            });
        }
        Self { rig, metadata }
    }

    /// Changes every block of one kind on a copy of the drives, then uses the array as far as it
    /// goes. Each four bytes of `edits` set one byte. Tells whether the array opened.
    pub fn attempt(&self, magic: &[u8], edits: &[u8]) -> bool {
        let rig = self.forge(magic, edits);
        drop(Array::inspect(&rig.disks(&[]), &OpenOptions::default()));
        rig.open(&[]).inspect(exercise).is_ok()
    }

    /// Like [`Self::attempt`], but also wipes every block of some kinds, and then dumps, salvages and
    /// repairs the array without its first drive. Tells whether the repair succeeded.
    pub fn attempt_rescue(&self, magic: &[u8], edits: &[u8], wiped: &[&[u8]]) -> bool {
        let rig = self.forge(magic, edits);
        for (disk, blocks) in rig.disks(&[]).iter().zip(&self.metadata) {
            let is_wiped = |block: &[u8]| wiped.iter().any(|magic| block.starts_with(magic));
            for (lba, _) in blocks.iter().filter(|(_, block)| is_wiped(block)) {
                disk.drive().write(*lba, &[0; BLOCK as usize]).unwrap();
            }
        }
        let (disks, mut options) = (rig.disks(&[0]), OpenOptions::default());
        let mut contents = DumpOptions::default();
        (options.serial, contents.extents, contents.search) = (true, true, true);
        serde_json::to_writer(std::io::sink(), &Array::dump(&disks, &options, &contents)).unwrap();
        drop(Array::salvage(&disks, &options).inspect(|(array, _)| exercise(array)));
        let repaired = Array::plan_repair(&disks, &options).and_then(Repair::carry_out);
        drop(rig.open(&[0]).inspect(exercise));
        repaired.is_ok()
    }

    fn forge(&self, magic: &[u8], edits: &[u8]) -> Rig {
        let rig = self.rig.fork();
        for (drive, blocks) in rig.disks(&[]).iter().zip(&self.metadata) {
            for (lba, block) in blocks.iter().filter(|(_, block)| block.starts_with(magic)) {
                let mut block = block.clone();
                let used = block
                    .iter()
                    .rposition(|&byte| byte != 0)
                    .unwrap_or(0)
                    .max(BODY_AT)
                    + 1;
                for &[low, high, value, mask] in edits.as_chunks().0 {
                    // Counted from the end, where the members' blocks are most alike.
                    let at =
                        used - 1 - usize::from(u16::from_le_bytes([low, high])) % (used - BODY_AT);
                    block[at] = value >> (mask % 8);
                }
                reseal(&mut block);
                drive.drive().write(*lba, &block).unwrap();
            }
        }
        rig
    }
}

/// Any of these requests may fail.
fn exercise(array: &Array) {
    let blocks = (array.capacity() / BLOCK).min(1000);
    let _ = array.read(0, &mut vec![0; (blocks * BLOCK) as usize]);
    for block in (0..blocks).step_by(7) {
        let _ = array.write(block * BLOCK, &contents(0..2, 1));
    }
    let _ = array.write(0, &contents(0..blocks / 2, 1));
    let _ = array.zero(blocks / 3 * BLOCK, blocks / 3 * BLOCK);
    let _ = array.scrub(&ScrubOptions::default(), |_| ControlFlow::Continue(()));
    let _ = (array.maintain(), array.status(), array.close());
}
