//! Flushes, audits and the sentinel, with cuts that are reported and cuts that are not.

use std::sync::atomic::Ordering::Relaxed;

use shingle_emulator::{Emulator, Fault as Injected, Mishap, Profile};
use zbc_sys::{Lba, ZoneFilter, ZoneOp, ZoneTarget};

use super::{CONVENTIONAL, SECTORS, ZONE_BLOCKS, append, blocks, cabled, cut, member, small};
use crate::base::stats::Purpose;
use crate::base::units::{DriveBlock, ZoneIndex};
use crate::member::Member;

/// A member after the first flush of an array's life, which posts the sentinel.
fn watched() -> (Emulator, Member) {
    let (emulator, member) = member(Profile::HmSmr);
    member.write_metadata(DriveBlock(1), &blocks(1, 1)).unwrap();
    member.flush().unwrap();
    (emulator, member)
}

/// Whether the drive itself has `data` there.
fn holds(emulator: &Emulator, at: DriveBlock, data: &[u8]) -> bool {
    let mut found = vec![0; data.len()];
    let read = emulator
        .drive()
        .unwrap()
        .read(Lba(at.0 * SECTORS), &mut found);
    read.is_ok() && found == data
}

/// Each way in which a cut can hide: what is written before it, and what happens after it.
const HIDDEN_LOSSES: [&str; 8] = [
    "append",
    "in place",
    "in place, with no zone open",
    "in place, with every zone full",
    "in place, then an append",
    "in place, then the sentinel makes way",
    "reset of a zone with the same pointer",
    "reset of a full zone",
];

#[test]
fn a_flush_succeeds_exactly_if_nothing_was_lost_whoever_is_told_of_the_cut() {
    let (mut wrong, data) = (Vec::new(), blocks(2, 4));
    for case in HIDDEN_LOSSES {
        let mut outcomes = [0; 2];
        for seed in 0..40 {
            let (emulator, member) = member(Profile::HmSmr);
            let zone = member.zone_start(ZoneIndex(0));
            match case {
                "in place, with no zone open" => {}
                "reset of a full zone" => append(&member, 0, 0, &blocks(1, ZONE_BLOCKS)).unwrap(),
                "in place, with every zone full" => {
                    let (drive, first) = (emulator.drive().unwrap(), CONVENTIONAL as usize);
                    for zone in &drive.zones(Lba(0), usize::MAX).unwrap()[first..] {
                        let target = ZoneTarget::At(zone.start);
                        drive.zone_op(ZoneOp::Finish, target).unwrap();
                    }
                }
                _ => append(&member, 0, 0, &blocks(1, 4)).unwrap(),
            }
            member.write_metadata(DriveBlock(1), &data).unwrap();
            member.flush().unwrap();
            let at = if case == "append" {
                append(&member, 0, 4, &data).map(|()| zone + 4).unwrap()
            } else if case.starts_with("reset") {
                member.reset(ZoneIndex(0)).unwrap();
                append(&member, 0, 0, &data).map(|()| zone).unwrap()
            } else {
                member.write(DriveBlock(9), &data, Purpose::Data).unwrap();
                DriveBlock(9)
            };
            cut(&emulator, seed, seed % 2 == 0);
            if case == "in place, then an append" {
                let _ = member.append(ZoneIndex(0), 4, &data, Purpose::Data);
            }
            let sentinel = *member.cache.sentinel.zone.lock();
            if case == "in place, then the sentinel makes way" {
                let _ = member.reset(sentinel.unwrap());
            }
            let flushed = member.flush().is_ok();
            if flushed != holds(&emulator, at, &data) {
                wrong.push(case);
            }
            outcomes[usize::from(flushed)] += 1;
        }
        assert!(!outcomes.contains(&0), "{case}: {outcomes:?}");
    }
    wrong.dedup();
    assert!(wrong.is_empty(), "{wrong:?}");
}

#[test]
fn no_read_gives_what_a_lost_write_should_have_replaced() {
    let mut outcomes = [0; 2];
    for seed in 0..60 {
        let ((emulator, member), data) = (watched(), blocks(2, 2));
        let at = if seed % 3 == 0 {
            append(&member, 0, 0, &data).unwrap();
            member.zone_start(ZoneIndex(0))
        } else {
            member.write(DriveBlock(9), &data, Purpose::Data).unwrap();
            DriveBlock(9)
        };
        cut(&emulator, seed, true);
        let mut found = blocks(0, 2);
        let is_read = member.read(at, &mut found).is_ok();
        assert_eq!(is_read, holds(&emulator, at, &data), "seed {seed}");
        assert!(!is_read || found == data);
        outcomes[usize::from(is_read)] += 1;
    }
    assert!(!outcomes.contains(&0), "{outcomes:?}");
}

#[test]
fn lost_metadata_and_resets_are_made_again_and_never_read_as_they_were() {
    for seed in 0..30 {
        let (emulator, member) = member(Profile::HmSmr);
        append(&member, 0, 0, &blocks(1, 4)).unwrap();
        member.flush().unwrap();
        member.reset(ZoneIndex(0)).unwrap();
        for tag in [2, 3] {
            member
                .write_metadata(DriveBlock(5), &blocks(tag, 3))
                .unwrap();
        }
        cut(&emulator, seed, false);
        let mut found = blocks(0, 3);
        member.read_metadata(DriveBlock(5), &mut found).unwrap();
        assert!(found == blocks(3, 3));
        assert_eq!(member.write_pointer(ZoneIndex(0)), Ok(Some(0)));
    }
}

#[test]
fn an_audit_finds_the_blocks_on_both_sides_of_the_last_conventional_zones_end() {
    let (_, member) = member(Profile::Ft);
    let (track, one) = (member.free_track(ZoneIndex(0)), blocks(1, 1));
    let superblock = DriveBlock(track.0 - 1);
    member.write_metadata(superblock, &one).unwrap();
    member.ftwrite(track, &one, Purpose::Parity).unwrap();
    assert_eq!((member.cache.audit(), member.failure()), (Ok(()), None));
}

#[test]
fn an_audit_drops_the_member_for_a_lost_write_but_not_for_a_bad_sector() {
    for (bad, besides) in [
        (1, "nothing"),
        (1, "lost write"),
        (1, "cut"),
        (20, "nothing"),
    ] {
        let (emulator, member) = watched();
        (member.write(DriveBlock(9), &blocks(1, 30), Purpose::Data)).unwrap();
        let drive = emulator.drive().unwrap();
        match besides {
            "lost write" => drive.write(Lba(35 * SECTORS), &blocks(0, 1)).unwrap(),
            "cut" => drive.flush().map(|()| cut(&emulator, 1, true)).unwrap(),
            _ => {}
        }
        let (lba, blocks) = (Lba(10 * SECTORS), bad * SECTORS);
        (emulator.inject(Injected::Unreadable { lba, blocks })).unwrap();
        let stays = (bad, besides) == (1, "nothing");
        assert_eq!(member.cache.audit().is_ok(), stays, "{bad}, {besides}");
    }
}

#[test]
fn a_tolerant_engine_is_told_exactly_which_zones_are_short() {
    for profile in [Profile::HmSmr, Profile::HaSmr, Profile::Cmr] {
        let mut short = 0;
        for seed in 0..30 {
            let (emulator, member) = member(profile);
            member.cache.tolerate_short_zones();
            let (zones, data) = ([0, 1, 150].map(ZoneIndex), blocks(7, 6));
            zones
                .iter()
                .for_each(|zone| append(&member, zone.0, 0, &data).unwrap());
            member
                .write(DriveBlock(3), &data, Purpose::Metadata)
                .unwrap();
            cut(&emulator, seed, seed % 2 == 0 && profile != Profile::Cmr);
            member.flush().unwrap();
            let mut lost = zones.to_vec();
            lost.retain(|&zone| !holds(&emulator, member.zone_start(zone), &data));
            assert_eq!(member.cache.take_short_zones(), lost, "{profile:?} {seed}");
            assert!(
                holds(&emulator, DriveBlock(3), &data)
                    && member.cache.take_short_zones().is_empty()
            );
            short += lost.len();
        }
        // The emulator caches no writes to the zones of a host-aware drive.
        assert!(short > 10 || profile == Profile::HaSmr);
    }
}

#[test]
fn lost_blocks_read_as_bad_and_not_as_the_zones_earlier_life() {
    let mut config = small(Profile::HmSmr);
    (config.unrestricted_reads, config.keep_reset_data) = (true, true);
    let (zone, new, mut counts) = (ZoneIndex(3), blocks(7, 6), [0; 7]);
    for seed in 0..60 {
        let (cable, member) = cabled(&config, false);
        member.cache.tolerate_short_zones();
        append(&member, zone.0, 0, &blocks(1, 5 + seed % 3)).unwrap();
        member.flush().unwrap();
        let write = || {
            member.reset(zone).unwrap();
            for (offset, half) in [0, 3].into_iter().zip(new.chunks(new.len() / 2)) {
                append(&member, zone.0, offset, half).unwrap();
            }
        };
        let count_bad = || {
            member.flush().unwrap();
            let mut found = blocks(0, 6);
            let bad = member.read(member.zone_start(zone), &mut found).unwrap();
            let kept = new.len() / 6 * (6 - bad.len());
            assert!(found[..kept] == new[..kept], "{seed}");
            bad.len()
        };
        write();
        cut(&cable.emulator, seed, seed % 2 == 0);
        counts[count_bad()] += 1;
        write();
        assert_eq!(count_bad(), 0);
    }
    let partly: u32 = counts[1..6].iter().sum();
    assert!(counts[0] * partly * counts[6] > 0, "{counts:?}");
}

#[test]
fn a_deferred_error_costs_its_zone_and_no_conventional_block() {
    for profile in [Profile::HmSmr, Profile::HaSmr, Profile::Cmr] {
        let (emulator, member) = member(profile);
        member.cache.tolerate_short_zones();
        let data = blocks(7, 2);
        for after in [1, 3] {
            emulator
                .inject(Injected::one_write(after, Mishap::Deferred))
                .unwrap();
        }
        (0..3).for_each(|zone| append(&member, zone, 0, &data).unwrap());
        member
            .write(DriveBlock(3), &data, Purpose::Metadata)
            .unwrap();
        member.flush().unwrap();
        assert_eq!(member.cache.take_short_zones(), [ZoneIndex(1)]);
        assert!(holds(&emulator, DriveBlock(3), &data) && emulator.faults().is_empty());
        assert!(member.errors.load(Relaxed) >= 2);
    }
}

#[test]
fn a_flush_asks_once_for_neighbouring_zones_and_reads_no_block() {
    let (emulator, member) = watched();
    // Only a write in place makes it ask for the sentinel too.
    for (offset, commands) in [(0, 3), (1, 4)] {
        for zone in [0, 5, 60, 150] {
            append(&member, zone, offset, &blocks(1, 1)).unwrap();
        }
        if offset == 1 {
            member.write_metadata(DriveBlock(1), &blocks(1, 1)).unwrap();
        }
        let before = emulator.counters();
        member.flush().and(member.flush()).unwrap();
        let after = emulator.counters();
        assert_eq!(
            (after.commands - before.commands, after.reads),
            (commands, before.reads)
        );
    }
}

#[test]
fn one_sentinel_stands_and_makes_way_without_an_audit() {
    let mut config = small(Profile::HmSmr);
    // Its last zone is short.
    (config.size, config.max_open) = (config.size + (64 << 10), 3);
    let (cable, member) = cabled(&config, false);
    let (drive, one) = (cable.emulator.drive().unwrap(), blocks(1, 1));
    member.write_metadata(DriveBlock(1), &one).unwrap();
    member.flush().unwrap();
    let reads = cable.emulator.counters().reads;
    for round in 0..6 {
        let open = drive.zones_matching(Lba(0), usize::MAX, ZoneFilter::ExplicitOpen);
        let [sentinel] = open.unwrap()[..] else {
            panic!("not one zone is open");
        };
        let zone = member.zone_at(DriveBlock(sentinel.start.0 / SECTORS));
        member.write_metadata(DriveBlock(1), &one).unwrap();
        if round % 3 == 2 {
            member.reset(zone.unwrap()).unwrap();
        } else {
            append(&member, zone.unwrap().0, 0, &blocks(1, ZONE_BLOCKS)).unwrap();
        }
        member.flush().unwrap();
    }
    assert_eq!(cable.emulator.counters().reads, reads);
}

#[test]
fn a_cut_that_undoes_a_reset_costs_neither_the_zone_nor_the_member() {
    for seed in 0..24 {
        let (emulator, member) = watched();
        let old = blocks(1, if seed % 3 == 0 { ZONE_BLOCKS } else { 4 });
        append(&member, 0, 0, &old).unwrap();
        member.flush().and(member.reset(ZoneIndex(0))).unwrap();
        cut(&emulator, seed, seed % 2 == 0);
        assert_eq!(append(&member, 0, 0, &blocks(2, 2)), Ok(()));
        member.flush().unwrap();
        assert_eq!(member.write_pointer(ZoneIndex(0)), Ok(Some(2)));
    }
}

#[test]
fn a_cut_does_not_undo_the_emptying_of_a_drive() {
    for seed in 0..24 {
        let (cable, member) = cabled(&small(Profile::HmSmr), false);
        append(&member, 0, 0, &blocks(1, 4)).unwrap();
        append(&member, 1, 0, &blocks(1, ZONE_BLOCKS)).unwrap();
        member.flush().unwrap();
        *cable.cut_before_flush.lock() = Some(seed);
        member.manage(ZoneOp::Reset, ZoneTarget::All).unwrap();
        member.flush().unwrap();
        let pointers = [0, 1].map(|zone| member.write_pointer(ZoneIndex(zone)).unwrap());
        assert_eq!(
            (pointers, *cable.cut_before_flush.lock()),
            ([Some(0); 2], None)
        );
    }
}

#[test]
fn a_drive_that_opens_one_zone_at_a_time_gets_no_sentinel() {
    let mut config = small(Profile::HmSmr);
    config.max_open = 1;
    let (_, member) = cabled(&config, false);
    for offset in 0..2 {
        member.write_metadata(DriveBlock(1), &blocks(1, 1)).unwrap();
        member.flush().unwrap();
        append(&member, 0, offset, &blocks(1, 1)).unwrap();
    }
}

#[test]
fn threads_that_append_reset_and_flush_raise_no_false_alarm_and_miss_no_write() {
    let (emulator, member) = watched();
    let reads = emulator.counters().reads;
    std::thread::scope(|scope| {
        for zone in 0..6 {
            let (emulator, member) = (&emulator, &member);
            scope.spawn(move || {
                for round in 0..150 {
                    let (offset, data) = (round % 3, blocks(round as u8, 1));
                    if offset == 0 {
                        member.reset(ZoneIndex(zone)).unwrap();
                    }
                    append(member, zone, offset, &data).unwrap();
                    member.flush().unwrap();
                    let copy = emulator.fork();
                    copy.power_cut(round);
                    assert!(holds(
                        &copy,
                        member.zone_start(ZoneIndex(zone)) + offset,
                        &data
                    ));
                }
            });
        }
    });
    assert_eq!(
        (emulator.counters().reads, member.errors.load(Relaxed)),
        (reads, 0)
    );
}
