//! Drives that die in silence, ail, fill up or come back, and what is known of those that are gone.

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use shingle_driver::{Array, Disk, Health, IoError, MemberState, OpenOptions, Status};
use shingle_emulator::{Emulator, Fault};
use shingle_tests::cases::{BLOCK, Case};
use shingle_tests::rig::{Fate, Rig, SUPERBLOCK_MAGIC};
use zbc_sys::{Data, Drive, Reply, Transport, TransportError};

use super::{filled, go_on, spoil_on};
use crate::damage::{find, spoil};
use crate::{bytes_written, scrub, used};

for_cases! { |_| true => a_full_host_disk_makes_no_member_stale }
for_cases! { |case| !case.is_mirror() => an_array_carries_on_when_its_drives_are_back_unless_writes_may_be_gone }
for_cases! { crate::upkeep::stands_for_its_engine =>
    a_probe_finds_a_dead_drive_and_wakes_none,
    a_drive_that_is_gone_or_replaced_is_known_by_its_serial_number,
    a_damaged_superblock_is_repaired_or_reported_on_opening,
    a_spare_that_can_never_serve_is_refused,
    a_slow_drive_is_read_around_until_it_recovers,
    a_drive_that_piles_up_errors_is_read_around,
}

fn inspect(rig: &Rig, without: &[usize]) -> Status {
    Array::inspect(&rig.disks(without), &OpenOptions::default()).unwrap()
}

fn ailing(array: &Array) -> Vec<usize> {
    let members = array.status().members.into_iter();
    members
        .filter_map(|member| member.ailing.and(Some(member.slot)))
        .collect()
}

fn a_probe_finds_a_dead_drive_and_wakes_none(case: Case) {
    let (rig, array, _) = used(case);
    while array.maintain().unwrap() {}
    let written = bytes_written(&rig);
    (rig.emulators().iter()).for_each(|drive| drive.drive().unwrap().standby().unwrap());
    array.probe();
    assert_eq!(array.status().state, Health::Clean);
    rig.emulator(1).inject(Fault::Dead).unwrap();
    array.probe();
    assert_eq!(array.status().members[1].state, MemberState::Failed);
    assert!(rig.emulators().iter().all(|drive| drive.counters().asleep));
    assert_eq!(bytes_written(&rig), written);
}

fn a_drive_that_is_gone_or_replaced_is_known_by_its_serial_number(case: Case) {
    let rig = Rig::create(case);
    let old = rig.disk(1).unwrap();
    let serial = |disk: &Disk| Some(disk.drive().info().serial.clone());
    assert_eq!(inspect(&rig, &[1]).members[1].serial, serial(&old));
    let array = rig.open(&[1]).unwrap();
    array.write(0, &[1]).and(array.flush()).unwrap();
    assert_eq!(inspect(&rig, &[1]).members[1].serial, serial(&old));

    let blank = Emulator::in_memory(&rig.case.drives[1]).unwrap();
    let new = Disk::new("new", blank.drive().unwrap());
    array.begin_rebuild(new.clone()).unwrap();
    array.rebuild(go_on).unwrap();
    array.close().unwrap();
    let status = inspect(&rig, &[]);
    assert!(status.members[1].serial == serial(&new) && serial(&new) != serial(&old));
    assert!(status.rejected[0].reason.contains(&serial(&new).unwrap()));
}

fn a_damaged_superblock_is_repaired_or_reported_on_opening(case: Case) {
    let (rig, workload) = filled(case);
    let places = find(&rig, |block| block.starts_with(SUPERBLOCK_MAGIC));
    let damaged = |status: Status| status.members[0].damaged_superblock;
    for (place, silently) in [(places[0], true), (places[1], false)] {
        spoil(&rig, place, silently);
        let (written, mut options) = (bytes_written(&rig), OpenOptions::default());
        options.read_only = true;
        assert!(damaged(
            Array::open(&rig.disks(&[]), &options).unwrap().status()
        ));
        assert!(damaged(inspect(&rig, &[])) && bytes_written(&rig) == written);
        // The repair does not make a member stale that is left out.
        assert!(!damaged(rig.open(&[2]).unwrap().status()));
        rig.power_cycle(1);
        assert!(!damaged(inspect(&rig, &[])));
        assert_eq!(inspect(&rig, &[]).state, Health::Clean);
    }
    workload.check_all(&rig.open(&[]).unwrap()).unwrap();
}

fn a_spare_that_can_never_serve_is_refused(case: Case) {
    let rig = Rig::create(case);
    let array = rig.open(&[]).unwrap();
    let mut config = rig.case.drives[0].clone();
    let check = |config: &_| {
        let spare = Emulator::in_memory(config).unwrap();
        let verdict = array.check_spare(&Disk::new("spare", spare.drive().unwrap()));
        assert_eq!(spare.counters().bytes_written(), 0);
        verdict.map_err(|error| error.to_string())
    };
    assert_eq!(check(&config), Ok(()));
    config.size -= 8 * config.zone_size.unwrap_or(8 * BLOCK);
    assert!(check(&config).unwrap_err().starts_with("spare cannot join"));
    let own = array.check_spare(&rig.disk(1).unwrap()).unwrap_err();
    assert!(own.to_string().contains("member 1 already"));
}

/// Reads single blocks all over the volume.
fn read_about(array: &Array, rng: &mut fastrand::Rng) {
    let offset = rng.u64(..array.capacity() / BLOCK) * BLOCK;
    array.read(offset, &mut [0; BLOCK as usize]).unwrap();
}

fn a_slow_drive_is_read_around_until_it_recovers(case: Case) {
    let (rig, mut workload) = filled(case);
    let array = rig.open(&[]).unwrap();
    workload.check_all(&array).unwrap();
    rig.emulator(1)
        .inject(Fault::Slow(Duration::from_millis(50)))
        .unwrap();
    for _ in (0..1000).take_while(|_| ailing(&array).is_empty()) {
        read_about(&array, &mut workload.rng);
    }
    assert_eq!(ailing(&array), [1]);
    rig.emulator(1).clear_faults().unwrap();
    rig.emulator(1).reset_counters();
    workload.check_all(&array).unwrap();
    let [slow, sound] = [1, 0].map(|drive| rig.emulator(drive).counters().bytes_read);
    assert!(slow < sound / 10, "{slow} bytes read beside {sound}");

    // It still has what parity cannot give.
    let other = rig.fork();
    spoil_on(&other, 0, 0..100);
    other
        .emulator(0)
        .faults()
        .into_iter()
        .take(4)
        .for_each(|fault| rig.emulator(0).inject(fault).unwrap());
    workload.check_all(&array).unwrap();
    workload.fill(&array).and(workload.fill(&array)).unwrap();
    assert_eq!(ailing(&array), [0; 0]);
}

fn a_drive_that_piles_up_errors_is_read_around(case: Case) {
    let (rig, mut workload) = filled(case);
    let array = rig.open(&[]).unwrap();
    let stumble = |drive| {
        let fault = Fault::Timeout(shingle_emulator::Progress::NotDone);
        rig.emulator(drive).inject(fault).unwrap();
    };
    // Trouble that all drives share is no drive's fault.
    for _ in 0..70 {
        (0..rig.count()).for_each(stumble);
        workload
            .write(&array, 0..40)
            .and(workload.flush(&array))
            .unwrap();
        (rig.emulators().iter()).for_each(|drive| drive.clear_faults().unwrap());
    }
    assert!(
        array
            .status()
            .members
            .iter()
            .any(|member| member.errors >= 64)
    );
    assert_eq!(ailing(&array), [0; 0]);
    workload.close(&array).unwrap();

    let array = rig.open(&[]).unwrap();
    spoil_on(&rig, 1, 0..workload.blocks());
    workload.check_all(&array).unwrap();
    assert_eq!(ailing(&array), [1]);
    let errors = array.status().members[1].errors;
    workload.check_all(&array).unwrap();
    assert_eq!(array.status().members[1].errors, errors);
    assert_eq!(array.status().state, Health::Clean);
}

fn an_array_carries_on_when_its_drives_are_back_unless_writes_may_be_gone(case: Case) {
    let (rig, array, mut workload) = used(case);
    let vanish = || {
        (rig.emulators().iter()).for_each(|drive| drive.inject(Fault::Dead).unwrap());
        array.probe();
        assert_eq!(array.status().state, Health::Failed);
    };
    let come_back = |drive: &Emulator| drive.clear_faults().unwrap();
    for seed in 0..2 {
        vanish();
        assert!(array.write(0, &[1]).is_err() && array.can_revive());
        come_back(&rig.emulator(0));
        assert!(array.revive(&rig.disks(&[])).is_err());
        rig.emulators().iter().for_each(come_back);
        rig.power_cycle(seed);
        array.revive(&rig.disks(&[])).unwrap();
        assert_eq!(array.status().state, Health::Clean);
        workload.check_all(&array).unwrap();
        workload
            .run(&array, 30)
            .and(workload.flush(&array))
            .unwrap();
    }
    workload.small_write(&array).unwrap();
    vanish();
    rig.emulators().iter().for_each(come_back);
    let refusal = array.revive(&rig.disks(&[])).unwrap_err().to_string();
    assert!(refusal.contains("not been flushed") && !array.can_revive());
    assert!(matches!(array.read(0, &mut [0]), Err(IoError::Failed(_))));
}

#[test]
fn a_mirror_does_not_carry_on_with_only_a_drive_that_missed_writes() {
    for commands in 0..12 {
        let rig = Rig::create(Case::named("log4_mirror"));
        let array = rig.open(&[]).unwrap();
        let mut left: u64 = commands;
        rig.tap(move |drives, index, _| {
            if index == 0 && left == 0 {
                drives[0].inject(Fault::Dead).unwrap();
            }
            left = left.saturating_sub((index == 0).into());
            Fate::Pass
        });
        array.write(0, &[1]).and(array.flush()).unwrap();
        array.write(0, &[2]).and(array.flush()).unwrap();
        rig.tap(|_, _, _| Fate::Pass);
        (rig.emulators().iter()).for_each(|drive| drive.inject(Fault::Dead).unwrap());
        array.probe();
        rig.emulator(0).clear_faults().unwrap();
        if array.revive(&rig.disks(&[])).is_err() {
            rig.emulator(1).clear_faults().unwrap();
            array.revive(&rig.disks(&[])).unwrap();
        }
        let mut byte = [0];
        array.read(0, &mut byte).unwrap();
        assert_eq!(byte, [2], "dead after {commands} commands");
    }
}

/// An image that takes so many more writes, and then finds its file system full once.
struct Sparse(Emulator, Arc<AtomicI64>);

impl Transport for Sparse {
    fn execute(&self, cdb: &[u8], data: Data<'_>) -> Result<Reply, TransportError> {
        if matches!(data, Data::Out(_)) && self.1.fetch_sub(1, SeqCst) == 0 {
            return Err(io::Error::from(io::ErrorKind::StorageFull).into());
        }
        self.0.execute(cdb, data)
    }

    fn max_transfer(&self) -> usize {
        self.0.max_transfer()
    }
}

fn a_full_host_disk_makes_no_member_stale(case: Case) {
    let (rig, mut workload) = filled(case);
    for writes in [0, 7, 30, 61] {
        let room = Arc::new(AtomicI64::new(writes));
        let sparse = |drive| Drive::new(Arc::new(Sparse(drive, room.clone()))).unwrap();
        let drives = rig.emulators().into_iter().map(sparse);
        let disks: Vec<_> = drives.map(|drive| Disk::new("image", drive)).collect();
        let mut options = OpenOptions::default();
        options.serial = true;
        let array = Array::open(&disks, &options).unwrap();
        let error = workload.run(&array, 1000).unwrap_err();
        assert!(error.contains("the storage under it is full"), "{error}");
        assert!(array.close().is_err());

        workload.model.lock().power_cut();
        let array = rig.open(&[]).unwrap();
        assert_eq!(array.status().state, Health::Clean);
        workload.check_all(&array).unwrap();
        assert_eq!(scrub(&array).errors_found, 0);
        workload.close(&array).unwrap();
    }
}
