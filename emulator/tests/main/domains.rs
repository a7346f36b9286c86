//! Zone domains and realms. A tiny drive has four realms: zones 0 to 15 are domain 0, zone 16 is
//! a gap, and zones 17 to 36 are domain 1. Realm 0 starts out in domain 0, and the others in 1.

use shingle_emulator::{Config, Emulator, Profile};
use zbc_sys::{Access, Activation, ActivationTarget, Data, DomainId, SenseCode, Transport, Unmet};
use zbc_sys::{ZoneCondition, ZoneKind, ZoneOp, ZoneTarget};

use crate::{BLOCK, Rig, ZONE, blocks, code, variants};

fn hybrids() -> impl Iterator<Item = Config> {
    variants(Profile::Xmr).map(|mut config| {
        config.size = 37 * ZONE * BLOCK as u64;
        config
    })
}

impl Rig {
    fn activate(&self, domain: u8, zone: u64, count: u16) -> Result<Activation, zbc_sys::Error> {
        let start = self.lba(zone, 0);
        let target = ActivationTarget::Zones { start, count };
        (self.drive.zone_domains().unwrap()).activate(DomainId(domain), target)
    }

    fn active(&self) -> Vec<u8> {
        let realms = self.drive.zone_domains().unwrap().realms().unwrap();
        realms.iter().map(|realm| realm.active.0).collect()
    }
}

#[test]
fn an_activation_is_refused_with_its_reason_and_the_zone_at_fault() {
    for config in hybrids() {
        let rig = Rig::new(&config);
        rig.write(28, 0, &[1]).unwrap();
        for (domain, zone, count, unmet, culprit) in [
            (0, 0, 8, Unmet::NOT_INACTIVE, 0),
            (0, 4, 8, Unmet::NOT_EMPTY, 28),
            (0, 5, 4, Unmet::REALM_ALIGNMENT, 5),
            (0, 4, 7, Unmet::REALM_ALIGNMENT, 8),
            (0, 12, 8, Unmet(0x28), 16),
        ] {
            let answer = rig.activate(domain, zone, count).unwrap();
            let expected = (false, unmet, Some(rig.lba(culprit, 0)));
            assert_eq!((answer.activated, answer.unmet, answer.culprit), expected);
        }
        for (domain, zone, count) in [(2, 4, 4), (0, 4, 0), (1, 32, 10)] {
            assert_eq!(
                code(rig.activate(domain, zone, count)),
                SenseCode::INVALID_FIELD
            );
        }
        assert_eq!(code(rig.activate(0, 37, 4)), SenseCode::OUT_OF_RANGE);
        assert_eq!(rig.active(), [0, 1, 1, 1]);
    }
}

#[test]
fn a_conversion_survives_a_power_cut_and_discards_the_data() {
    for config in hybrids() {
        let rig = Rig::new(&config);
        rig.write(3, 7, &[1]).unwrap();
        rig.write(22, 0, &[2]).unwrap();
        rig.op(ZoneOp::Reset, 22).unwrap();
        let domains = rig.drive.zone_domains().unwrap();
        let all = ActivationTarget::All;
        let asked = domains.query(DomainId(1), all).unwrap();
        let done = domains.activate(DomainId(1), all).unwrap();
        assert!(!asked.activated && done.activated && asked.changes == done.changes);
        let changes: Vec<_> = done
            .changes
            .iter()
            .map(|it| (it.condition, it.start, it.zones))
            .collect();
        let expected = [
            (ZoneCondition::Inactive, rig.lba(0, 0), 4),
            (ZoneCondition::Empty, rig.lba(17, 0), 5),
        ];
        assert_eq!(changes, expected);
        assert!(rig.activate(0, 0, 8).unwrap().activated);
        rig.emulator.power_cut(0);
        assert_eq!(rig.active(), [0, 0, 1, 1]);
        assert_eq!(rig.read(3, 7, 1).unwrap(), blocks(&[0]));
    }
}

#[test]
fn inactive_and_gap_zones_take_nothing() {
    for mut config in hybrids() {
        config.unrestricted_reads = false;
        let rig = Rig::new(&config);
        for (zone, refusal) in [(16, SenseCode::GAP_ZONE), (17, SenseCode::ZONE_INACTIVE)] {
            assert_eq!(code(rig.write(zone, 0, &[1])), refusal);
            assert_eq!(code(rig.read(zone, 0, 1)), refusal);
            assert_eq!(code(rig.op(ZoneOp::Finish, zone)), refusal);
        }
        assert_eq!(code(rig.write(3, 7, &[1, 1])), SenseCode::ZONE_INACTIVE);
        assert_eq!(code(rig.read(15, 7, 2)), SenseCode::READ_BOUNDARY);
        assert_eq!(rig.read(3, 7, 2).unwrap(), blocks(&[0, 0]));
    }
}

#[test]
fn a_sequential_or_before_zone_is_overwritten_below_its_pointer_and_takes_no_slot() {
    for mut config in hybrids() {
        config.sequential_or_before = true;
        let rig = Rig::new(&config);
        (22..25).for_each(|zone| rig.op(ZoneOp::Open, zone).unwrap());
        assert_eq!(code(rig.write(0, 1, &[1])), SenseCode::UNALIGNED_WRITE);
        rig.write(0, 0, &[1; 7]).unwrap();
        rig.write(0, 6, &[2, 2, 2]).unwrap();
        rig.write(0, 5, &[3]).unwrap();
        assert_eq!(rig.read(0, 4, 5).unwrap(), blocks(&[1, 3, 2, 2, 2]));
        assert_eq!(code(rig.op(ZoneOp::Close, 1)), SenseCode::INVALID_FIELD);
        rig.drive.zone_op(ZoneOp::Open, ZoneTarget::All).unwrap();
        rig.emulator.power_cut(0);
        let zone = rig.zone(1);
        let expected = (
            ZoneKind::SequentialOrBefore,
            ZoneCondition::ImplicitOpen,
            Some(rig.lba(1, 1)),
        );
        assert_eq!((zone.kind, zone.condition, zone.write_pointer), expected);
        assert_eq!(rig.activate(1, 17, 5).unwrap().unmet, Unmet::NOT_EMPTY);
    }
}

#[test]
fn many_realms_take_several_reports_and_stay_in_an_image() {
    let folder = tempfile::tempdir().unwrap();
    for mut config in hybrids().step_by(4) {
        (config.size, config.max_transfer) = (9001 * ZONE * BLOCK as u64, 4096);
        let path = folder.path().join("image");
        let rig = Rig::on(Emulator::create(&path, &config).unwrap());
        assert!(rig.activate(0, 3996, 4).unwrap().activated);
        drop(rig);
        let rig = Rig::on(Emulator::open(&path, Access::ReadOnly).unwrap());
        assert_eq!(rig.active(), [&[0][..], &[1; 998], &[0]].concat());
        assert_eq!(code(rig.activate(1, 4001, 5)), SenseCode::WRITE_PROTECTED);
    }
}

/// The offsets are those at which `sg_rep_zones` and `sg_z_act_query` read and write.
#[test]
fn scsi_has_the_layouts_of_sg3_utils() {
    let emulator = Emulator::in_memory(&hybrids().next().unwrap()).unwrap();
    let expect = |action: u8, lba: u8, tail: [u8; 5], fields: &[(usize, usize, u64)]| {
        let cdb = [&[0x95, action, 0, 0, 0, 0, 0, 0, lba, 0][..], &tail, &[0]].concat();
        let mut reply = [0; 512];
        emulator.execute(&cdb, Data::In(&mut reply)).unwrap();
        for &(offset, bytes, value) in fields {
            let field = reply[offset..][..bytes].iter();
            let found = field.fold(0, |sum, &byte| sum << 8 | u64::from(byte));
            assert_eq!(found, value, "action {action}, offset {offset}");
        }
    };
    let second = [
        (160, 1, 1),
        (176, 8, 20),
        (184, 8, 17 * 64),
        (192, 8, 37 * 64 - 1),
        (200, 3, 0x02_0002),
    ];
    expect(
        7,
        0,
        [0, 0, 2, 0, 0],
        &[&[(0, 4, 192), (8, 2, 0x0202)], &second[..]].concat(),
    );
    expect(7, 0, [0, 0, 2, 0, 3], &[(9, 1, 0)]);
    let second = [
        (112, 4, 1),
        (119, 1, 1),
        (128, 8, 256),
        (136, 8, 511),
        (144, 8, 22 * 64),
    ];
    expect(
        6,
        0,
        [0, 0, 2, 0, 0],
        &[&[(4, 4, 4), (8, 4, 48)], &second[..]].concat(),
    );
    expect(6, 0, [0, 0, 2, 0, 2], &[(4, 4, 3), (64, 4, 1)]);
    let first = [
        (64, 3, 0x01_0000),
        (72, 8, 4),
        (80, 8, 256),
        (96, 3, 0x02_5001),
    ];
    expect(
        8,
        1,
        [0, 4, 2, 0, 0],
        &[&[(0, 4, 64), (8, 2, 0x8100), (16, 4, 4)], &first[..]].concat(),
    );
    expect(9, 1, [0, 4, 2, 0, 0], &[(8, 2, 0xC001), (24, 8, 256)]);
}

#[test]
fn a_drive_that_garbles_its_replies_causes_no_panic_and_no_endless_report() {
    struct Garbled(Emulator, std::sync::Mutex<fastrand::Rng>);
    impl Transport for Garbled {
        fn execute(
            &self,
            cdb: &[u8],
            mut data: Data<'_>,
        ) -> Result<zbc_sys::Reply, zbc_sys::TransportError> {
            let mut reply = self.0.execute(cdb, data.slice(0..data.len()))?;
            if let Data::In(buffer) = data {
                let rng = &mut *self.1.lock().unwrap();
                buffer[rng.usize(..buffer.len().min(256))] = rng.u8(..);
                reply.transferred = reply.transferred.min(rng.usize(..2000));
            }
            Ok(reply)
        }

        fn max_transfer(&self) -> usize {
            4096
        }
    }
    let mut rejected = 0;
    for (seed, config) in (0..3000).zip(hybrids().collect::<Vec<_>>().iter().cycle()) {
        let rng = fastrand::Rng::with_seed(seed).into();
        let garbled = Garbled(Emulator::in_memory(config).unwrap(), rng);
        let Ok(drive) = zbc_sys::Drive::new(std::sync::Arc::new(garbled)) else {
            continue;
        };
        let Some(domains) = drive.zone_domains() else {
            continue;
        };
        let _ = domains.query(DomainId(0), ActivationTarget::All);
        let _ = (
            domains.domains(),
            domains.controls().and_then(|it| domains.set_controls(it)),
        );
        let realms = domains.realms().inspect_err(|_| rejected += 1);
        for (_, blocks) in realms.iter().flatten().flat_map(|realm| &realm.extents) {
            assert!(blocks.start < blocks.end && blocks.end.0 <= drive.info().capacity_blocks);
        }
    }
    assert!(rejected > 100, "{rejected}");
}
