//! Healthy drives that stumble stay members, and lost writes are never mixed in.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use shingle_driver::{Array, Disk, Health, MemberState, OpenOptions};
use shingle_emulator::{Emulator, Fault, Mishap};
use shingle_tests::cases::{BLOCK, Case};
use shingle_tests::rig::{Change, Fate, Rig};
use shingle_tests::workload::Workload;
use zbc_sys::{Data, Drive, Reply, Sense, SenseCode, SenseFormat, Transport, TransportError};

use crate::{scrub, used};

for_cases! { |_| true =>
    a_link_error_costs_no_member_whether_or_not_the_command_ran,
    a_reset_that_loses_nothing_costs_no_member,
}
for_cases! { |case| case.parity > 0 => a_deferred_error_is_counted_and_its_write_never_trusted }
for_cases! { |case| case.parity > 0 && case.drives[0].profile.model().is_zoned() =>
    a_cache_that_is_lost_in_silence_is_noticed_by_the_flush,
    no_flush_vouches_for_what_an_enclosure_lost_in_silence,
}

/// Reports a reset in place of every so many commands, and counts the commands that fail.
struct Cable {
    emulator: Emulator,
    reset_every: u64,
    commands: AtomicU64,
    failures: AtomicU64,
}

impl Transport for Cable {
    fn execute(&self, cdb: &[u8], data: Data<'_>) -> Result<Reply, TransportError> {
        if (self.commands.fetch_add(1, Relaxed) + 1).is_multiple_of(self.reset_every) {
            let sense = Sense::encode(SenseFormat::Fixed, SenseCode::POWER_ON, None);
            return Ok(Reply::check_condition(sense.raw().to_vec()));
        }
        let reply = self.emulator.execute(cdb, data)?;
        self.failures
            .fetch_add((!reply.sense.is_empty()).into(), Relaxed);
        Ok(reply)
    }

    fn max_transfer(&self) -> usize {
        self.emulator.max_transfer()
    }
}

fn open_cabled(rig: &Rig, reset_every: u64) -> (Array, Vec<Arc<Cable>>) {
    let cable = |emulator| {
        Arc::new(Cable {
            emulator,
            reset_every,
            commands: 0.into(),
            failures: 0.into(),
        })
    };
    let cables: Vec<_> = rig.emulators().into_iter().map(cable).collect();
    let disk = |cable: &Arc<Cable>| Disk::new("drive", Drive::new(cable.clone()).unwrap());
    let disks: Vec<_> = cables.iter().map(disk).collect();
    let mut options = OpenOptions::default();
    options.serial = true;
    (Array::open(&disks, &options).unwrap(), cables)
}

fn assert_whole(array: &Array, workload: &mut Workload) {
    workload.flush(array).unwrap();
    workload.check_all(array).unwrap();
    assert_eq!(
        (scrub(array).errors_found, array.status().state),
        (0, Health::Clean)
    );
}

/// Whatever became of the member, all data is right, also after a restart. If it has stayed, it
/// holds what it should.
fn assert_nothing_mixed_in(rig: &Rig, array: &Array, workload: &mut Workload) {
    workload.check_all(array).unwrap();
    let stayed = array.status().state == Health::Clean;
    assert!(!stayed || scrub(array).errors_found == 0);
    rig.power_cycle(1);
    let array = rig.open(&[]).unwrap();
    assert_eq!(array.status().state == Health::Clean, stayed);
    workload.check_all(&array).unwrap();
}

fn a_link_error_costs_no_member_whether_or_not_the_command_ran(case: Case) {
    let (rig, array, mut workload) = used(case);
    for round in 0..30 {
        let (after, count, done) = (workload.rng.u32(..6), 1 + round % 2, round % 3 > 0);
        let drive = rig.emulator(workload.rng.usize(..rig.count()));
        drive.clear_faults().unwrap();
        drive
            .inject(Fault::LinkError { after, count, done })
            .unwrap();
        workload.run(&array, 10).unwrap();
    }
    assert_whole(&array, &mut workload);
    let members = array.status().members;
    assert!(members.iter().map(|member| member.errors).sum::<u64>() >= 10);
}

fn a_reset_that_loses_nothing_costs_no_member(case: Case) {
    let (rig, array, mut workload) = used(case);
    workload.close(&array).unwrap();
    let (array, _) = open_cabled(&rig, 13);
    workload.run(&array, 300).unwrap();
    assert_whole(&array, &mut workload);
}

fn a_deferred_error_is_counted_and_its_write_never_trusted(case: Case) {
    for after in [0, 1, 2, 5, 11] {
        let (rig, array, mut workload) = used(case.clone());
        let fault = Fault::one_write(after, Mishap::Deferred);
        rig.emulator(1).inject(fault).unwrap();
        while !rig.emulator(1).faults().is_empty() {
            workload.run(&array, 20).unwrap();
        }
        workload.flush(&array).unwrap();
        assert!(array.status().members[1].errors > 0);
        assert_nothing_mixed_in(&rig, &array, &mut workload);
    }
}

/// The drive loses its power for a moment. Only an ordinary disk says so, since nothing else could.
fn vanish(drive: &Emulator) {
    let fault = Fault::Vanish {
        until: SystemTime::now() + Duration::from_secs(3600),
        loses_cache: true,
        announced: !drive.config().profile.model().is_zoned(),
    };
    drive.inject(fault).unwrap();
    drive.clear_faults().unwrap();
}

fn a_cache_that_is_lost_in_silence_is_noticed_by_the_flush(case: Case) {
    let (rig, array, mut workload) = used(case);
    let happened = Arc::new(AtomicBool::new(false));
    let done = happened.clone();
    rig.tap(move |drives, index, change| {
        if !done.load(Relaxed) && index == 1 && matches!(change, Change::Flush) {
            let zones = |drive: &Emulator| {
                let zones = drive
                    .fork()
                    .drive()
                    .unwrap()
                    .zones(zbc_sys::Lba(0), 999)
                    .unwrap();
                let written = |zone: zbc_sys::Zone| zone.write_pointer.unwrap_or(zone.end());
                zones.into_iter().map(written).collect::<Vec<_>>()
            };
            // The first flush at which appended blocks would be lost.
            let trial = drives[1].fork();
            vanish(&trial);
            let mut pointers = zones(&trial).into_iter().zip(zones(&drives[1]));
            if pointers.any(|(after, before)| after < before) {
                vanish(&drives[1]);
                done.store(true, Relaxed);
            }
        }
        Fate::Pass
    });
    for _ in (0..30).take_while(|_| !happened.load(Relaxed)) {
        workload.run(&array, 20).unwrap();
        workload.fill(&array).unwrap();
    }
    assert!(happened.load(Relaxed));
    let member = &array.status().members[1];
    assert!(member.state == MemberState::Failed || member.errors > 0);
    assert_nothing_mixed_in(&rig, &array, &mut workload);
}

/// All drives lose their power just before one of them is flushed, and the host carries on.
fn no_flush_vouches_for_what_an_enclosure_lost_in_silence(case: Case) {
    let (rig, array, mut workload) = used(case);
    workload.close(&array).unwrap();
    let mut losses = 0;
    for seed in 0..std::env::var("BROWNOUTS").map_or(20, |seeds| seeds.parse().unwrap()) {
        let (rig, model) = (rig.fork(), workload.model.lock().clone());
        let (array, mut workload) = (rig.open(&[]).unwrap(), Workload::resume(model, seed));
        workload.run(&array, 5).unwrap();
        let (happened, mut flushes) = (Arc::new(AtomicBool::new(false)), 0..workload.rng.u32(..20));
        let done = happened.clone();
        rig.tap(move |drives, _, change| {
            if matches!(change, Change::Flush) && flushes.next().is_none() && !done.load(Relaxed) {
                drives.iter().for_each(vanish);
                done.store(true, Relaxed);
            }
            Fate::Pass
        });
        let mut verdict = Ok(());
        while verdict.is_ok() && !happened.load(Relaxed) {
            verdict = (0..4).try_for_each(|_| workload.small_write(&array));
            verdict = verdict.and_then(|()| workload.flush(&array));
        }
        assert!(happened.load(Relaxed), "{verdict:?}");
        let members = array.status().members;
        losses += u32::from(verdict.is_err() || members.iter().any(|member| member.errors > 0));
        drop(array);
        rig.power_cycle(seed);
        let (array, mut model) = (rig.open(&[]).unwrap(), workload.model.lock());
        model.power_cut();
        model.may_lose =
            rig.case.write_hole && verdict.is_err() && array.status().state != Health::Clean;
        assert_eq!(model.check_all(&array), Ok(()), "seed {seed}, {verdict:?}");
    }
    assert!(losses > 0, "no cut lost anything");
}

/// A `log` array with the default options, on drives with 4 MiB zones.
fn roomy(width: usize, pace: Option<f64>) -> Rig {
    let mut case = Case::named("log1");
    let mut config = case.drives[0].clone();
    (config.size, config.zone_size) = (128 << 20, Some(4 << 20));
    (config.conventional_zones, config.max_open, config.pace) = (Some(2), 16, pace);
    (case.drives, case.options) = (vec![config; width], <_>::default());
    Rig::create(case)
}

/// The drives are paced at a tenth of a disk's times, and four clients write, flush and read.
#[test]
fn slow_drives_with_failing_links_stay_members_under_several_clients() {
    for width in [3, 5, 8] {
        let rig = roomy(width, Some(0.1));
        let array = Array::open(&rig.disks(&[]), &OpenOptions::default()).unwrap();
        let client = |client: u64| {
            let mut rng = fastrand::Rng::with_seed(client);
            for round in 0..12 {
                let drive = rig.emulator(rng.usize(..width));
                let (after, count, done) = (rng.u32(..3), 1, rng.bool());
                if drive.faults().is_empty() {
                    drive
                        .inject(Fault::LinkError { after, count, done })
                        .unwrap();
                }
                let mut data = vec![0; rng.usize(1..=64) << 12];
                rng.fill(&mut data);
                let (offset, mut found) = ((4 * round + client) << 18, vec![0; data.len()]);
                array.write(offset, &data).and(array.flush()).unwrap();
                array.read(offset, &mut found).unwrap();
                assert!(found == data);
            }
        };
        std::thread::scope(|scope| (0..4).for_each(|index| _ = scope.spawn(move || client(index))));
        assert_eq!(
            (scrub(&array).errors_found, array.status().state),
            (0, Health::Clean)
        );
        assert!(
            array
                .status()
                .members
                .iter()
                .any(|member| member.errors > 0)
        );
    }
}

#[test]
fn an_unreadable_mebibyte_is_not_searched_block_by_block() {
    let rig = roomy(5, None);
    let (array, cables) = open_cabled(&rig, u64::MAX);
    let mut data = vec![0; 16 << 20];
    fastrand::Rng::with_seed(1).fill(&mut data);
    array.write(0, &data).and(array.flush()).unwrap();
    let zones = rig
        .emulator(0)
        .drive()
        .unwrap()
        .zones(zbc_sys::Lba(0), 99)
        .unwrap();
    let blocks = (1 << 20) / BLOCK * rig.sectors(0);
    for zone in &zones[1..] {
        let lba = zone.start + blocks;
        rig.emulator(0)
            .inject(Fault::Unreadable { lba, blocks })
            .unwrap();
    }
    let mut found = vec![0; data.len()];
    array.read(0, &mut found).unwrap();
    assert!(found == data);
    let failures = cables[0].failures.load(Relaxed);
    assert!((1..=8).contains(&failures), "{failures}");
    assert_eq!(array.status().state, Health::Clean);
}
