//! Faults that come together, each built directly on instant toy drives.
//!
//! With the `simulator` feature, a test also shows that it has reached the branch that it is for.

/// Asserts that this thread has reached a rare branch since the last such assertion.
macro_rules! assert_reached {
    ($($branch:ident),+) => {
        #[cfg(feature = "simulator")]
        {
            use shingle_driver::simulator::{Branch, take_marks};
            let marks = take_marks();
            $(assert!(marks[&Branch::$branch] > 0, "{:?} was not reached", Branch::$branch);)+
        }
    };
}

mod blame;
mod copies;
mod crashes;
mod room;
mod waiting;

use std::ops::{ControlFlow, Range};

use serde_json::Value;
use shingle_driver::{Array, BLOCK_SIZE, DumpOptions, OpenOptions};
use shingle_emulator::{Config, Fault};
use shingle_tests::cases::{BLOCK, Case};
use shingle_tests::rig::Rig;
use shingle_tests::workload::Workload;
use zbc_sys::Lba;

#[derive(Clone, Copy)]
struct Shape {
    drives: usize,
    parity: usize,
    zones: u64,
    zone_blocks: u64,
}

/// The least widths, and a wider array.
const SHAPES: [Shape; 3] = [Shape::of(3, 1), Shape::of(4, 2), Shape::of(5, 1)];

impl Shape {
    const fn of(drives: usize, parity: usize) -> Self {
        Self {
            drives,
            parity,
            zones: 64,
            zone_blocks: 32,
        }
    }

    fn drive(self) -> Config {
        let mut config = Case::named("log4").drives.swap_remove(0);
        config.zone_size = Some(self.zone_blocks * BLOCK);
        config.size = self.zones * self.zone_blocks * BLOCK;
        config.conventional_zones = Some(1);
        config
    }

    fn case(self) -> Case {
        let mut case = Case::named("log4");
        (case.drives, case.parity) = (vec![self.drive(); self.drives], self.parity);
        case.options.parity = Some(self.parity);
        case
    }

    fn empty(self) -> (Rig, Array, Workload) {
        let rig = Rig::create(self.case());
        let array = rig.open(&[]).unwrap();
        let workload = Workload::new(&rig, &array, 1);
        (rig, array, workload)
    }

    /// A volume that was flushed, and whose overwriting a power cut has torn.
    fn torn(self, seed: u64) -> (Rig, Workload) {
        let (rig, array, mut workload) = self.empty();
        workload.write(&array, 0..800).unwrap();
        workload.flush(&array).unwrap();
        for block in (0..400 + 16 * seed).step_by(8) {
            workload.write(&array, block..block + 8).unwrap();
            if seed % 2 == 1 && block % 96 == 0 {
                workload.zero(&array, block + 8..block + 12).unwrap();
            }
        }
        drop(array);
        rig.power_cycle(seed);
        workload.model.lock().power_cut();
        (rig, workload)
    }

    /// A volume that has been filled, and overwritten here and there.
    fn full(self) -> (Rig, Array, Workload) {
        let (rig, array, mut workload) = self.empty();
        workload.fill(&array).unwrap();
        (0..300).for_each(|_| workload.small_write(&array).unwrap());
        workload.flush(&array).unwrap();
        (rig, array, workload)
    }
}

fn inject(rig: &Rig, drive: usize, blocks: Range<u64>, is_silent: bool) {
    let sectors = rig.sectors(drive);
    let (lba, blocks) = (Lba(blocks.start * sectors), blocks.count() as u64 * sectors);
    let fault = if is_silent {
        Fault::Corrupt { lba, blocks }
    } else {
        Fault::Unreadable { lba, blocks }
    };
    rig.emulator(drive).inject(fault).unwrap();
}

/// All such blocks have one CRC-32C, as ext4's superblocks do.
fn sealed(version: u64) -> Vec<u8> {
    let mut block = version.to_le_bytes().to_vec();
    block.extend(crc_fast::crc32_iscsi(&block).to_le_bytes());
    block.resize(BLOCK_SIZE, 0);
    block
}

/// The last checkpoint, as `array dump` shows it.
fn dump(rig: &Rig) -> Value {
    let dump = Array::dump(
        &rig.fork().disks(&[]),
        &OpenOptions::default(),
        &DumpOptions::default(),
    );
    serde_json::to_value(dump).unwrap()["log"].take()
}

fn segments(dump: &Value, kind: &str) -> Vec<Value> {
    let all = dump["segments"].as_array().unwrap().iter();
    all.filter(|it| it["kind"] == kind).cloned().collect()
}

/// The drive and the zone of each column of a segment.
fn columns(segment: &Value) -> Vec<(usize, u64)> {
    let number = |value: &Value| value.as_u64().unwrap();
    let place = |it: &Value| (number(&it["slot"]) as usize, number(&it["number"]) + 1);
    segment["columns"]
        .as_array()
        .unwrap()
        .iter()
        .map(place)
        .collect()
}

fn errors(array: &Array) -> Vec<u64> {
    array.status().members.iter().map(|it| it.errors).collect()
}

fn rebuild_onto_new(rig: &Rig, array: &Array, shape: Shape) {
    let new = rig.disk(rig.add(&shape.drive())).unwrap();
    array.begin_rebuild(new).unwrap();
    assert!(array.rebuild(|_| ControlFlow::Continue(())).unwrap());
}
