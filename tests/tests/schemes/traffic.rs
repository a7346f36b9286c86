//! Which commands reach which drives.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use shingle_driver::{Array, Disk};
use shingle_emulator::{Counters, Emulator};
use shingle_tests::cases::{BLOCK, Case};
use shingle_tests::model::contents;
use shingle_tests::rig::Rig;
use zbc_sys::{Data, Drive, Reply, Transport, TransportError};

const CHUNK: u64 = 16;
/// A busy machine may keep threads from meeting. Work that is done in turn never overlaps.
const TRIES: usize = 20;

fn total(rig: &Rig, measure: impl Fn(&Counters) -> u64) -> u64 {
    rig.emulators()
        .iter()
        .map(|drive| measure(&drive.counters()))
        .sum()
}

fn reset_counters(rig: &Rig) {
    rig.emulators().iter().for_each(Emulator::reset_counters);
}

fn write(array: &Array, blocks: std::ops::Range<u64>) {
    array
        .write(blocks.start * BLOCK, &contents(blocks, 1))
        .unwrap();
}

/// Seven disks of 64 MiB in groups of two.
fn grouped(scheme: &str) -> (Rig, Array) {
    let mut case = Case::named("s_raid4");
    case.drives[0].size = 64 << 20;
    case.drives = vec![case.drives[0].clone(); 7];
    (case.options.scheme, case.options.chunk_bytes) = (scheme.parse().ok(), Some(CHUNK * BLOCK));
    let rig = Rig::create(case);
    let array = rig.open(&[]).unwrap();
    (rig, array)
}

#[test]
fn whole_stripes_are_written_without_reading() {
    for name in ["ft_raid", "ft_c_f", "ft_c_m", "smr_raid5", "raid5"] {
        let mut case = Case::named(name);
        // With fewer than 512 zones none is kept for the sentinel, so flushes read back their writes.
        for drive in &mut case.drives {
            if let Some(zone) = drive.zone_size {
                (drive.size, drive.conventional_zones) = (600 * zone, Some(60));
            }
        }
        let rig = Rig::create(case);
        let array = rig.open(&[]).unwrap();
        write(&array, 0..array.capacity() / BLOCK);
        reset_counters(&rig);
        write(&array, 0..array.capacity() / BLOCK);
        assert_eq!(total(&rig, |counters| counters.reads), 0, "{name}");
    }
}

#[test]
fn a_stream_whose_requests_split_rows_reads_nothing() {
    let rig = Rig::create(Case::named("raid5"));
    let array = rig.open(&[]).unwrap();
    write(&array, 0..array.capacity() / BLOCK);
    write(&array, 0..300);
    reset_counters(&rig);
    (300..600)
        .step_by(10)
        .for_each(|at| write(&array, at..at + 10));
    assert_eq!(total(&rig, |counters| counters.reads), 0);
}

#[test]
fn a_line_costs_ls_raid_three_or_four_chunks_where_s_raid_needs_six() {
    for (scheme, expected) in [("s-raid4", [6, 6]), ("ls-raid4", [3, 4])] {
        let (rig, array) = grouped(scheme);
        let group = array.capacity() / BLOCK / 3;
        let chunks = [0, group].map(|first| {
            write(&array, first..first + 2 * CHUNK);
            write(&array, first + 2 * CHUNK..first + 4 * CHUNK);
            reset_counters(&rig);
            write(&array, first + 4 * CHUNK..first + 6 * CHUNK);
            total(&rig, |counters| {
                counters.bytes_read + counters.bytes_written()
            }) / (CHUNK * BLOCK)
        });
        assert_eq!(chunks, expected, "{scheme}");
    }
}

#[test]
fn other_groups_sleep_through_a_stream_with_its_flushes_and_superblocks() {
    for scheme in ["s-raid4", "s-raid5", "ls-raid4", "ls-raid5"] {
        let (rig, array) = grouped(scheme);
        let last = array.capacity() / BLOCK - 1;
        for at in (0..4096).step_by(8) {
            if at == 2560 {
                reset_counters(&rig);
            }
            write(&array, at..at + 8);
            if at % 256 == 0 {
                if scheme.starts_with("ls") {
                    [0, last]
                        .into_iter()
                        .for_each(|edge| write(&array, edge..edge + 1));
                }
                array.flush().unwrap();
            }
        }
        let untouched =
            |drive: &Emulator| drive.counters().asleep && drive.counters().commands == 0;
        let asleep: Vec<_> = rig.emulators().iter().map(untouched).collect();
        assert_eq!(
            asleep,
            [false, false, true, true, true, true, false],
            "{scheme}"
        );
    }
}

#[test]
fn an_ls_raid_rebuild_reads_only_what_was_written() {
    let (rig, array) = grouped("ls-raid4");
    write(&array, 0..4096);
    array.fail_member(0).unwrap();
    rig.replace(0);
    array.begin_rebuild(rig.disk(0).unwrap()).unwrap();
    reset_counters(&rig);
    array.rebuild(|_| ControlFlow::Continue(())).unwrap();
    let read: Vec<_> = rig
        .emulators()
        .iter()
        .map(|drive| drive.counters().bytes_read / BLOCK)
        .collect();
    assert_eq!(read, [0, 2048, 0, 0, 0, 0, 2048]);
}

/// How the commands of an array's drives have overlapped.
#[derive(Default)]
struct Overlap {
    writes: usize,
    most_writes: usize,
    reads_beside_writes: usize,
}

/// A drive that lingers over reads, and longer over writes of data.
struct Slow(Emulator, Arc<(Mutex<Overlap>, Condvar)>);

fn slow(drive: Emulator, overlap: &Arc<(Mutex<Overlap>, Condvar)>) -> Disk {
    let transport = Arc::new(Slow(drive, overlap.clone()));
    Disk::new("slow", Drive::new(transport).unwrap())
}

impl Transport for Slow {
    fn execute(&self, cdb: &[u8], data: Data<'_>) -> Result<Reply, TransportError> {
        let mut overlap = self.1.0.lock();
        match data {
            Data::Out(bytes) if !bytes.starts_with(b"SHINGLE") => {
                overlap.writes += 1;
                overlap.most_writes = overlap.most_writes.max(overlap.writes);
                self.1.1.wait_for(&mut overlap, Duration::from_millis(20));
                overlap.writes -= 1;
            }
            Data::In(_) => {
                self.1.1.wait_for(&mut overlap, Duration::from_millis(2));
                overlap.reads_beside_writes += overlap.writes;
            }
            _ => {}
        }
        drop(overlap);
        self.0.execute(cdb, data)
    }

    fn max_transfer(&self) -> usize {
        self.0.max_transfer()
    }
}

fn open_slow(rig: &Rig, overlap: &Arc<(Mutex<Overlap>, Condvar)>) -> Array {
    let drives = rig.emulators().into_iter();
    let disks: Vec<_> = drives.map(|drive| slow(drive, overlap)).collect();
    Array::open(&disks, &<_>::default()).unwrap()
}

#[test]
fn members_work_side_by_side() {
    for name in ["ft_raid", "log1", "praid5"] {
        let (rig, overlap) = (Rig::create(Case::named(name)), Arc::default());
        let array = open_slow(&rig, &overlap);
        write(&array, 0..1);
        *overlap.0.lock() = Overlap::default();
        let overlaps = |_| {
            write(&array, 0..40);
            overlap.0.lock().most_writes > 2
        };
        assert!((0..TRIES).any(overlaps), "{name}");
    }
}

#[test]
fn a_rebuild_reads_its_next_step_while_it_writes() {
    for name in ["ft_raid", "raid5", "log1"] {
        let (rig, overlap) = (Rig::create(Case::named(name)), Arc::default());
        let array = rig.open(&[]).unwrap();
        write(&array, 0..200);
        array.close().unwrap();
        let array = open_slow(&rig, &overlap);
        let overlaps = |_| {
            array.fail_member(1).unwrap();
            rig.replace(1);
            let target = slow(rig.emulator(1), &overlap);
            array.begin_rebuild(target).unwrap();
            *overlap.0.lock() = Overlap::default();
            assert!(array.rebuild(|_| ControlFlow::Continue(())).unwrap());
            overlap.0.lock().reads_beside_writes > 0
        };
        assert!((0..TRIES).any(overlaps), "{name}");
    }
}

#[test]
fn ft_pack_rewrites_fewer_bands_than_ft_raid_under_skewed_writes() {
    let [published, packed] = ["ft_raid", "ft_pack"].map(|name| {
        let rig = Rig::create(Case::named(name));
        let (array, mut rng) = (rig.open(&[]).unwrap(), fastrand::Rng::with_seed(1));
        let blocks = array.capacity() / BLOCK;
        write(&array, 0..blocks);
        for _ in 0..3000 {
            let among = rng.u64(1..=blocks);
            let block = rng.u64(..among);
            write(&array, block..block + 1);
        }
        array.stats().band_rewrites
    });
    assert!(0 < packed && packed < published, "{packed}, {published}");
}

#[test]
fn ha_raid_sends_each_disk_one_command_for_all_rows_of_a_request() {
    for name in ["ha_raid_0", "ha_raid_1", "ha_raid_2"] {
        let mut case = Case::named(name);
        case.options.chunk_bytes = Some(BLOCK);
        for drive in &mut case.drives {
            (drive.zone_size, drive.size) = (Some(256 * BLOCK), 40 * 256 * BLOCK);
        }
        let rig = Rig::create(case);
        let (array, width) = (rig.open(&[]).unwrap(), 6 - rig.case.parity as u64);
        write(&array, 0..width);
        reset_counters(&rig);
        write(&array, 100..100 + 8 * width + 1);
        assert_eq!(total(&rig, Counters::writes), 6, "{name}");
        let mut data = contents(100..100 + 8 * width + 1, 0);
        array.read(100 * BLOCK, &mut data).unwrap();
        assert!(data == contents(100..100 + 8 * width + 1, 1), "{name}");
    }
}
