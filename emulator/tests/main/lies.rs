//! Writes that are acknowledged although they went wrong.

use ftwrite_ext::FtWrite;
use shingle_emulator::{Config, Emulator, Fault, Mishap, Profile};
use zbc_sys::{Access, Lba, ZoneOp};

use crate::{BLOCK, Rig, blocks, tiny, variants};

/// Runs a test on every variant in memory, and on an image.
fn on_each_store(test: impl Fn(Rig)) {
    for mut config in variants(Profile::HmSmr).chain([tiny(Profile::HaSmr)]) {
        config.keep_reset_data = true;
        test(Rig::new(&config));
    }
    let folder = tempfile::tempdir().unwrap();
    let image = Emulator::create(folder.path().join("d"), &tiny(Profile::HmSmr));
    test(Rig::on(image.unwrap()));
}

fn aim(rig: &Rig, after: u32, mishap: Mishap) {
    let fault = Fault::one_write(after, mishap);
    rig.emulator.inject(fault).unwrap();
}

#[test]
fn a_fault_strikes_no_writes_but_those_it_aims_at() {
    on_each_store(|rig| {
        let mishap = Mishap::Lost;
        let (after, count) = (1, 2);
        let fault = Fault::Write {
            after,
            count,
            mishap,
        };
        rig.emulator.inject(fault).unwrap();
        aim(&rig, 5, mishap);
        rig.write(16, 0, &[9]).unwrap_err();
        for block in 0..7 {
            rig.write(0, block, &[1]).unwrap();
            rig.drive.flush().unwrap();
        }
        assert!(rig.read(0, 0, 7).unwrap() == blocks(&[1, 0, 0, 1, 1, 0, 1]));
        assert_eq!(rig.emulator.faults(), []);
    });
}

#[test]
fn a_lost_sequential_write_does_not_hide_the_data_from_before_the_reset() {
    on_each_store(|rig| {
        rig.write(2, 0, &[1, 2, 3, 4]).unwrap();
        rig.op(ZoneOp::Reset, 2).unwrap();
        aim(&rig, 1, Mishap::Lost);
        rig.write(2, 0, &[5]).unwrap();
        rig.write(2, 1, &[6, 7]).unwrap();
        assert_eq!(rig.zone(2).write_pointer, Some(rig.lba(2, 3)));
        assert!(rig.read(2, 0, 4).unwrap() == blocks(&[5, 2, 3, 0]));
    });
}

#[test]
fn a_reset_during_a_pending_fault_does_not_free_the_old_data() {
    let rig = Rig::new(&tiny(Profile::HmSmr));
    aim(&rig, 1, Mishap::Lost);
    rig.write(2, 0, &[1]).unwrap();
    rig.op(ZoneOp::Reset, 2).unwrap();
    rig.write(2, 0, &[2]).unwrap();
    assert!(rig.read(2, 0, 1).unwrap() == blocks(&[1]));
}

#[test]
fn an_ignored_write_does_not_move_the_pointer() {
    on_each_store(|rig| {
        aim(&rig, 1, Mishap::Ignored);
        rig.write(2, 0, &[1]).unwrap();
        rig.write(2, 1, &[2]).unwrap();
        assert_eq!(rig.zone(2).write_pointer, Some(rig.lba(2, 1)));
        assert!(rig.read(2, 0, 2).unwrap() == blocks(&[1, 0]));
    });
}

#[test]
fn a_misdirected_write_spares_neither_its_own_blocks_nor_its_victim() {
    on_each_store(|rig| {
        rig.write(3, 0, &[1, 1, 1]).unwrap();
        aim(&rig, 0, Mishap::Misdirected(rig.lba(3, 1)));
        rig.write(0, 0, &[2]).unwrap();
        aim(&rig, 0, Mishap::Shifted(-rig.lba(0, 3).0.cast_signed()));
        rig.write(3, 3, &[3]).unwrap();
        assert!(rig.read(0, 0, 1).unwrap() == blocks(&[0]));
        assert!(rig.read(3, 0, 4).unwrap() == blocks(&[3, 2, 1, 0]));
        assert_eq!(rig.zone(3).write_pointer, Some(rig.lba(3, 4)));
    });
}

#[test]
fn a_misdirected_write_does_not_leave_the_drive() {
    let mut config = Config::new(Profile::Cmr);
    config.size = 8 * BLOCK as u64;
    let rig = Rig::new(&config);
    aim(&rig, 0, Mishap::Shifted(-8));
    rig.write(0, 0, &[1, 2]).unwrap();
    assert!(rig.read(0, 0, 8).unwrap() == blocks(&[0, 0, 0, 0, 0, 0, 0, 1]));
    for mishap in [
        Mishap::Shifted(0),
        Mishap::Shifted(i64::MIN),
        Mishap::Misdirected(Lba(64)),
    ] {
        assert!(rig.emulator.inject(Fault::one_write(0, mishap)).is_err());
    }
}

#[test]
fn a_corrupted_write_leaves_no_block_whole() {
    on_each_store(|rig| {
        aim(&rig, 0, Mishap::Corrupted);
        rig.write(2, 0, &[0, 0]).unwrap();
        rig.emulator.clear_faults().unwrap();
        let size = rig.drive.info().logical_block_size as usize;
        for block in rig.read(2, 0, 2).unwrap().chunks(size) {
            assert_eq!(block.iter().map(|byte| byte.count_ones()).sum::<u32>(), 1);
        }
    });
}

#[test]
fn a_free_track_write_is_not_exempt() {
    let rig = Rig::new(&tiny(Profile::Ft));
    aim(&rig, 1, Mishap::Lost);
    for tag in [1, 2] {
        let free_tracks = rig.drive.free_tracks().unwrap().unwrap();
        rig.drive
            .ftwrite(&free_tracks, rig.lba(2, 0), &blocks(&[tag]))
            .unwrap();
    }
    assert!(rig.read(2, 0, 1).unwrap() == blocks(&[1]));
}

#[test]
fn an_image_forgets_no_field_of_a_fault() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("d");
    let emulator = Emulator::create(&path, &tiny(Profile::HmSmr)).unwrap();
    let mishaps = [
        Mishap::Lost,
        Mishap::Ignored,
        Mishap::Misdirected(Lba(7)),
        Mishap::Shifted(-9),
        Mishap::Shifted(9),
        Mishap::Corrupted,
        Mishap::Deferred,
    ];
    let mut faults = mishaps
        .map(|mishap| Fault::one_write(u32::MAX, mishap))
        .to_vec();
    for flag in [false, true] {
        faults.push(Fault::LinkError {
            after: 3,
            count: u32::MAX,
            done: flag,
        });
        faults.push(Fault::Vanish {
            until: std::time::SystemTime::now(),
            loses_cache: flag,
            announced: !flag,
        });
    }
    faults.push(Fault::Slow(std::time::Duration::from_micros(1500)));
    for &fault in &faults {
        emulator.inject(fault).unwrap();
    }
    let reopened = Emulator::open(&path, Access::ReadOnly).unwrap();
    assert_eq!(reopened.faults(), faults);
}
