//! Each bad block is charged once, to the drive that caused it.

use std::ops::ControlFlow;

use shingle_driver::{BLOCK_SIZE, IoError};
use shingle_tests::cases::BLOCK;

use super::{SHAPES, Shape, errors, inject, rebuild_onto_new, sealed};
use crate::scrub;

#[test]
fn blocks_that_a_rebuild_could_not_restore_are_not_charged_to_the_new_drive() {
    for shape in [Shape::of(3, 1), Shape::of(5, 1)] {
        let (rig, array, mut workload) = shape.full();
        workload.close(&array).unwrap();
        let bad = 20 * shape.zone_blocks + 3..20 * shape.zone_blocks + 19;
        inject(&rig, 0, bad, false);
        let array = rig.open(&[1]).unwrap();
        rebuild_onto_new(&rig, &array, shape);
        assert_reached!(FillerWritten);
        assert_ne!(array.status().lost_ranges, []);
        workload.model.lock().may_lose = true;
        for _ in 0..3 {
            workload.check_all(&array).unwrap();
            scrub(&array);
        }
        let errors = errors(&array);
        assert!(
            errors[0] == 16 && errors[1..].iter().all(|&it| it == 0),
            "{errors:?}"
        );
    }
}

#[test]
fn no_block_is_restored_from_what_two_rebuilds_could_not_restore() {
    let shape = Shape::of(6, 2);
    let (rig, array, workload) = shape.empty();
    let blocks = 0..workload.blocks() / 2;
    for block in blocks.clone() {
        array.write(block * BLOCK, &sealed(block)).unwrap();
    }
    array.close().unwrap();
    for start in (2..20).map(|zone| zone * shape.zone_blocks) {
        inject(&rig, 0, start + 3..start + 6, false);
    }
    let array = rig.open(&[1, 2]).unwrap();
    (0..2).for_each(|_| rebuild_onto_new(&rig, &array, shape));
    assert_reached!(FillerWritten);
    array.fail_member(0).unwrap();
    for block in blocks {
        let mut data = [0; BLOCK_SIZE];
        match array.read(block * BLOCK, &mut data) {
            Ok(()) => assert!(data[..] == sealed(block), "block {block} is wrong"),
            Err(error) => assert!(matches!(error, IoError::Unrecoverable { .. }), "{error}"),
        }
    }
}

#[test]
fn corruption_that_a_move_meets_is_charged_to_its_drive() {
    for shape in SHAPES {
        let (rig, array, workload) = shape.full();
        inject(&rig, 1, 8 * shape.zone_blocks..40 * shape.zone_blocks, true);
        let new = rig.disk(rig.add(&shape.drive())).unwrap();
        let mut reshape = shingle_driver::Reshape::default();
        reshape.add.push(new);
        array.begin_reshape(&reshape).unwrap();
        assert!(array.reshape(|_| ControlFlow::Continue(())).unwrap());
        let mut errors = errors(&array);
        assert!((100..=32 * shape.zone_blocks).contains(&errors.remove(1)));
        assert!(errors.iter().all(|&it| it == 0), "{errors:?}");
        workload.check_all(&array).unwrap();
    }
}

#[test]
fn what_a_power_cut_tore_is_charged_to_nobody() {
    for seed in 0..12 {
        let (rig, workload) = SHAPES[seed % 3].torn(seed as u64);
        let array = rig.open(&[]).unwrap();
        workload.check_all(&array).unwrap();
        assert_eq!(scrub(&array).errors_found, 0);
        assert_eq!(errors(&array).iter().sum::<u64>(), 0);
    }
    assert_reached!(TornBlockSkipped);
}
