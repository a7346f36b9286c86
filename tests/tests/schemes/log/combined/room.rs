//! Bad zones and bad leaves on a full volume.

use std::ops::ControlFlow;

use shingle_driver::{Advice, Array, Health, IoError, MemberState};
use shingle_emulator::Fault;
use shingle_tests::cases::BLOCK;
use shingle_tests::forge::reseal;
use shingle_tests::model::contents;
use shingle_tests::rig::{MANIFEST_MAGIC, Rig};
use shingle_tests::workload::Workload;

use super::{SHAPES, Shape, columns, dump, inject, rebuild_onto_new, segments};
use crate::scrub;

fn make_free_zones_read_only(rig: &Rig, shape: Shape, drive: usize) {
    let all = dump(rig)["segments"].as_array().unwrap().clone();
    let used: Vec<_> = all.iter().flat_map(columns).collect();
    for zone in (1..shape.zones).filter(|&zone| !used.contains(&(drive, zone))) {
        rig.emulator(drive)
            .inject(Fault::ReadOnlyZone(zone))
            .unwrap();
    }
}

#[test]
fn a_drive_whose_free_zones_all_refuse_writes_does_not_stop_a_full_volume() {
    for shape in SHAPES.into_iter().chain([Shape {
        zones: 400,
        ..Shape::of(3, 1)
    }]) {
        let (rig, array, mut workload) = shape.full();
        workload.close(&array).unwrap();
        make_free_zones_read_only(&rig, shape, 1);
        let array = rig.open(&[]).unwrap();
        workload.run(&array, 600).unwrap();
        workload.fill(&array).unwrap();
        assert_reached!(ZoneRetired, SegmentDiscarded);
        workload.close(&array).unwrap();
        workload.check_all(&rig.open(&[]).unwrap()).unwrap();
    }
}

#[test]
fn bad_zones_that_leave_no_room_to_copy_torn_stripes_cost_no_flushed_value() {
    for seed in 0..40 {
        let shape = Shape {
            zones: 30,
            zone_blocks: 16,
            ..Shape::of(3, 1)
        };
        let (rig, array, mut workload) = shape.full();
        (0..20 + 3 * seed).for_each(|_| workload.small_write(&array).unwrap());
        drop(array);
        rig.power_cycle(seed);
        workload.model.lock().power_cut();
        make_free_zones_read_only(&rig, shape, seed as usize % 3);
        let array = rig.open(&[]).unwrap();
        workload.check_all(&array).unwrap();
        assert_eq!(array.status().lost_ranges, []);
    }
    assert_reached!(NoRoomForTorn, OpenedAgain);
}

/// With so many zones, the spare room is less than one drive's bad zones take.
const CRAMPED: [Shape; 2] = [
    Shape {
        zones: 160,
        ..SHAPES[0]
    },
    Shape {
        zones: 160,
        ..SHAPES[1]
    },
];

/// A degraded array that has run out of room, since most zones of drive 1 refuse writes. It has
/// answered writes that it cannot flush.
fn out_of_room(shape: Shape) -> (Rig, Array, Workload) {
    let mut case = shape.case();
    case.options.spare = Some(0.01);
    let rig = Rig::create(case);
    let mut workload = Workload::new(&rig, &rig.open(&[]).unwrap(), 1);
    for zone in shape.zones / 4..shape.zones {
        rig.emulator(1).inject(Fault::ReadOnlyZone(zone)).unwrap();
    }
    let gone: Vec<_> = (shape.drives - shape.parity..shape.drives).collect();
    let array = rig.open(&gone).unwrap();
    let mut writes = (0..workload.blocks() - 8).step_by(8);
    let error = writes.find_map(|block| workload.write(&array, block..block + 8).err());
    assert!(error.unwrap().contains("trim part of the volume"));
    assert_eq!(array.flush(), Err(IoError::NoSpace));
    let advice = array.status().advice();
    assert!(advice.contains(&Advice::Trim) && advice.contains(&Advice::Replace { slot: 1 }));
    workload.check_all(&array).unwrap();
    (rig, array, workload)
}

#[test]
fn with_no_room_a_trim_works_and_is_durable_and_writes_then_resume() {
    for shape in CRAMPED {
        let (rig, array, mut workload) = out_of_room(shape);
        workload.zero(&array, 0..workload.blocks() / 2).unwrap();
        workload.flush(&array).unwrap();
        assert_reached!(TrimWithoutRoom);
        workload.check_all(&rig.fork().open(&[]).unwrap()).unwrap();
        workload.write(&array, 0..64).unwrap();
        workload.flush(&array).unwrap();
        assert!(!array.status().is_out_of_room);
    }
}

#[test]
fn with_no_room_a_rebuild_works_and_keeps_the_writes_that_were_answered() {
    for shape in CRAMPED {
        let (rig, array, mut workload) = out_of_room(shape);
        rebuild_onto_new(&rig, &array, shape);
        assert_reached!(UnwrittenCarried);
        workload.check_all(&array).unwrap();
        // The array can now spare the drive with the bad zones.
        workload.fill(&array).unwrap();
        assert_eq!(array.status().members[1].state, MemberState::Failed);
        (0..shape.parity).for_each(|_| rebuild_onto_new(&rig, &array, shape));
        assert_eq!(array.status().state, Health::Clean);
        workload.check_all(&array).unwrap();
    }
}

#[test]
fn with_no_room_the_drive_with_the_bad_zones_can_be_replaced() {
    for shape in CRAMPED {
        let (rig, array, mut workload) = out_of_room(shape);
        let new = rig.disk(rig.add(&shape.drive())).unwrap();
        array.begin_replace(1, new).unwrap();
        assert!(array.reshape(|_| ControlFlow::Continue(())).unwrap());
        workload.check_all(&array).unwrap();
        workload.fill(&array).unwrap();
        workload.check_all(&array).unwrap();
    }
}

/// Makes one leaf unreadable in every copy, and gives its blocks.
fn spoil_leaf(rig: &Rig, shape: Shape, index: usize) -> std::ops::Range<u64> {
    let log = dump(rig);
    let (leaf, maps) = (&log["leaves"][index], segments(&log, "map"));
    let home = maps.iter().find(|it| it["id"] == leaf["at"]["segment"]);
    for (drive, zone) in columns(home.unwrap()) {
        let block = zone * shape.zone_blocks + leaf["at"]["row"].as_u64().unwrap();
        inject(rig, drive, block..block + 1, false);
    }
    leaf["blocks"]["start"].as_u64().unwrap()..leaf["blocks"]["end"].as_u64().unwrap()
}

#[test]
fn the_space_that_a_bad_leaf_pointed_to_is_given_back() {
    for (shape, bad_leaves) in SHAPES.into_iter().flat_map(|it| [(it, 1), (it, 2)]) {
        let (rig, array, mut workload) = shape.full();
        workload.close(&array).unwrap();
        let lost: Vec<_> = (0..bad_leaves)
            .map(|index| spoil_leaf(&rig, shape, index))
            .collect();
        let array = rig.open(&[]).unwrap();
        (0..3).for_each(|_| workload.write(&array, lost[0].clone()).unwrap());
        workload.flush(&array).unwrap();
        workload.check(&array, lost[0].clone()).unwrap();
        workload.zero(&array, 0..workload.blocks()).unwrap();
        while array.maintain().unwrap() {}
        assert_eq!(array.status().used_bytes, Some(0));
        assert_reached!(LeafGivenUp, LeakMended);
    }
}

/// A closed array of ordinary disks with 20 blocks, whose manifest gives their segment another count.
fn miscounted(count: u8) -> Rig {
    let rig = Rig::create(shingle_tests::cases::Case::named("log4_on_512_byte_disks"));
    let array = rig.open(&[]).unwrap();
    array.write(0, &contents(0..20, 1)).unwrap();
    array.close().unwrap();
    let data = &segments(&dump(&rig), "data")[0];
    // Its rows, its count, and then that it neither grows nor is condemned.
    let listing = [data["rows"].as_u64().unwrap() as u8, 20, 0, 0];
    for (drive, disk) in rig.disks(&[]).iter().enumerate() {
        for (lba, mut block) in rig.blocks(drive) {
            let found = block.windows(4).rposition(|it| it == listing);
            if let Some(at) = found.filter(|_| block.starts_with(MANIFEST_MAGIC)) {
                block[at + 1] = count;
                reseal(&mut block);
                disk.drive().write(lba, &block).unwrap();
            }
        }
    }
    assert_eq!(segments(&dump(&rig), "data")[0]["live_blocks"], count);
    rig
}

#[test]
fn a_scrub_mends_a_count_that_is_too_high() {
    let array = miscounted(22).open(&[]).unwrap();
    assert_eq!(array.status().used_bytes, Some(22 * BLOCK));
    let report = scrub(&array);
    assert_eq!((report.errors_found, report.errors_repaired), (1, 1));
    assert_eq!(array.status().used_bytes, Some(20 * BLOCK));
}

#[test]
fn a_count_that_is_too_low_stops_writing_until_a_repair() {
    let rig = miscounted(5);
    let check = |array: &Array| {
        let mut data = contents(0..20, 0);
        array.read(0, &mut data).unwrap();
        assert!(data == contents(0..20, 1));
    };
    let array = rig.open(&[]).unwrap();
    let error = array
        .scrub(&<_>::default(), |_| ControlFlow::Continue(()))
        .unwrap_err();
    assert!(
        error.to_string().contains("`shingle array repair`"),
        "{error}"
    );
    assert_eq!(array.write(0, &contents(0..5, 2)), Err(error));
    assert_eq!(array.status().advice(), [Advice::Repair]);
    check(&array);
    drop(array);
    check(&rig.open(&[]).unwrap());

    let repair = Array::plan_repair(&rig.disks(&[]), &<_>::default()).unwrap();
    repair.carry_out().unwrap();
    let array = rig.open(&[]).unwrap();
    assert_eq!(scrub(&array).errors_found, 0);
    check(&array);
    array
        .write(0, &contents(0..5, 2))
        .and(array.flush())
        .unwrap();
}
