//! The record of unflushed changes, on real arrays but without the kernel.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use shingle_emulator::{Config, Emulator, Profile};
use tempfile::TempDir;

use super::directory::Directory;
use super::file::{Change, Doubt, LARGEST_RING, Record};
use super::kept::{self, Kept};
use super::label::Label;
use super::{DriveIdentity, WriteRecord};
use crate::export::BlockDevice;
use crate::export::testing::{Call, Recorder};
use crate::{Array, CreateOptions, Disk, OpenOptions, Scheme};

const MIB: u64 = 1 << 20;
/// The part of the volume that the tests use.
const SPAN: u64 = MIB;

struct Machine {
    drives: Vec<Emulator>,
    run: TempDir,
}

struct Server {
    array: Arc<Array>,
    record: Arc<Record>,
    kept: Kept,
}

impl Server {
    fn replay(&self) -> io::Result<u64> {
        kept::replay(&self.record, &*self.array)
    }

    /// Like `kill -9`, after which no thread of the server sends another command.
    fn kill(self) {
        let Self {
            array,
            record,
            kept,
        } = self;
        drop((kept, record));
        // The flusher may be at work.
        while Arc::strong_count(&array) > 1 {
            thread::yield_now();
        }
    }
}

impl Machine {
    fn new(scheme: Scheme, width: usize) -> Self {
        let mut config = Config::new(Profile::HmSmr);
        (config.size, config.zone_size, config.conventional_zones) =
            (256 * MIB, Some(4 * MIB), Some(12));
        Self::with(&config, scheme, width)
    }

    fn with(config: &Config, scheme: Scheme, width: usize) -> Self {
        let drives = (0..width).map(|_| Emulator::in_memory(config).unwrap());
        let machine = Self {
            drives: drives.collect(),
            run: tempfile::tempdir_in("/dev/shm").unwrap(),
        };
        let options = CreateOptions {
            scheme: Some(scheme),
            ..CreateOptions::default()
        };
        Array::create(&machine.disks(), &options).unwrap();
        machine
    }

    fn disks(&self) -> Vec<Disk> {
        let disk =
            |(index, it): (usize, &Emulator)| Disk::new(index.to_string(), it.drive().unwrap());
        self.drives.iter().enumerate().map(disk).collect()
    }

    fn write_record(&self, options: &mut OpenOptions) -> WriteRecord {
        WriteRecord::new(Ok(self.run.path().into()), named("a b c"), options)
    }

    fn open(&self) -> (WriteRecord, Arc<Array>) {
        let mut options = OpenOptions::default();
        let record = self.write_record(&mut options);
        (record, Array::open(&self.disks(), &options).unwrap().into())
    }

    /// Leaves a record of one write, which the array has not had, and returns its path.
    fn leave_a_write(&self) -> PathBuf {
        let (record, _array) = self.open();
        let record = record.0.record().unwrap();
        record.begin(MIB, &named("a b c")).unwrap();
        assert!(record.append(Change::Write(0, &[1; 4096])));
        self.files().pop().unwrap()
    }

    fn files(&self) -> Vec<PathBuf> {
        let entries = fs::read_dir(&self.run).unwrap();
        entries.map(|entry| entry.unwrap().path()).collect()
    }

    /// The volume as a new server has it.
    fn volume(&self) -> Arc<dyn BlockDevice> {
        let (record, array) = self.open();
        record.keep(array, || false).unwrap()
    }

    fn server(&self) -> Server {
        let (record, array) = self.open();
        let record = Arc::clone(record.0.record().unwrap());
        let kept = Kept::new(array.clone(), Some(record.clone()), Arc::new(|| false)).unwrap();
        Server {
            array,
            record,
            kept,
        }
    }

    fn first_server(&self, ring: u64) -> Server {
        let server = self.server();
        server.record.begin(ring, &named("a b c")).unwrap();
        server
    }

    fn doubt(&self) -> Option<Doubt> {
        let error = self.server().replay().err()?;
        Some(error.downcast().unwrap())
    }
}

fn named(drives: &str) -> Vec<DriveIdentity> {
    drives.split(' ').map(DriveIdentity::named).collect()
}

fn contents(device: &dyn BlockDevice) -> Vec<u8> {
    let mut bytes = vec![0; SPAN as usize];
    device.read(0, &mut bytes).unwrap();
    bytes
}

/// Makes a change of up to 128 KiB to the device and to the model, or flushes.
fn random_step(random: &mut fastrand::Rng, device: &dyn BlockDevice, model: &mut [u8]) {
    let length = 512 * random.usize(1..=256);
    let offset = 512 * random.usize(..=(model.len() - length) / 512);
    let part = &mut model[offset..][..length];
    match random.u8(..12) {
        0 => device.flush(),
        1 | 2 => {
            part.fill(0);
            device.zero(offset as u64, length as u64)
        }
        _ => {
            random.fill(part);
            device.write(offset as u64, part)
        }
    }
    .unwrap();
}

#[test]
fn answered_changes_do_not_vanish_with_the_server_and_the_drives_caches() {
    // The smallest ring holds few of the writes, and the next wraps around often.
    for (scheme, width, ring) in [
        (Scheme::LOG, 3, 60_000),
        (Scheme::LOG, 4, 400_000),
        (Scheme::LOG, 7, LARGEST_RING),
        (Scheme::PRAID5, 5, 400_000),
    ] {
        let machine = Machine::new(scheme, width);
        let (mut random, mut model) = (fastrand::Rng::with_seed(ring), vec![0; SPAN as usize]);
        let (mut server, mut rescues) = (machine.first_server(ring), 0);
        for round in 0..25 {
            for _ in 0..random.usize(..20) {
                random_step(&mut random, &server.kept, &mut model);
            }
            if round % 5 == 4 {
                server.array.close().unwrap();
            }
            server.kill();
            if round % 2 == 1 {
                (machine.drives.iter()).for_each(|drive| drive.power_cut(random.u64(..)));
            }
            server = machine.server();
            rescues += usize::from(contents(&*server.array) != model);
            server.replay().unwrap();
            assert!(
                contents(&server.kept) == model,
                "{scheme}, {ring}, round {round}"
            );
        }
        assert!(
            rescues > 0 || ring != LARGEST_RING,
            "no crash lost anything"
        );
    }
}

#[test]
fn a_replay_does_not_change_which_of_racing_writes_won() {
    let machine = Machine::new(Scheme::LOG, 5);
    let mut server = machine.first_server(2 * MIB);
    for round in 0..10 {
        thread::scope(|scope| {
            for writer in 0..4 {
                let (kept, mut random) =
                    (&server.kept, fastrand::Rng::with_seed(4 * round + writer));
                let mut scratch = vec![0; 256 << 10];
                scope.spawn(move || {
                    (0..15).for_each(|_| random_step(&mut random, kept, &mut scratch));
                });
            }
        });
        let seen = contents(&server.kept);
        server.kill();
        server = machine.server();
        server.replay().unwrap();
        assert!(contents(&server.kept) == seen, "round {round}");
    }
}

#[test]
fn nothing_is_replayed_over_what_another_program_wrote() {
    for (we_close, they_close) in [(false, false), (false, true), (true, false), (true, true)] {
        let machine = Machine::new(Scheme::LOG, 3);
        let server = machine.first_server(MIB);
        server.kept.write(0, &[1; 4096]).unwrap();
        if we_close {
            server.array.close().unwrap();
        }
        server.kill();
        let mut options = OpenOptions::default();
        Array::inspect(&machine.disks(), &options).unwrap();
        options.read_only = true;
        contents(&Array::open(&machine.disks(), &options).unwrap());
        assert_eq!(machine.doubt(), None, "readers do no harm");
        if we_close {
            let server = machine.server();
            server.kept.write(0, &[1; 4096]).unwrap();
            server.array.close().unwrap();
        }

        let theirs = Array::open(&machine.disks(), &OpenOptions::default()).unwrap();
        theirs.write(0, &[2; 4096]).unwrap();
        theirs.flush().unwrap();
        if they_close {
            theirs.close().unwrap();
        }
        drop(theirs);
        assert_eq!(machine.doubt(), Some(Doubt::WrittenMeanwhile));
        assert!(machine.doubt().is_some(), "a second try must not trust it");
        assert_eq!(contents(&machine.server().kept)[..4096], [2; 4096]);
    }
}

#[test]
fn a_servers_own_superblock_writes_do_not_void_its_record() {
    let mut machine = Machine::new(Scheme::LOG, 4);
    let server = machine.first_server(MIB);
    server.kept.write(0, &[1; 4096]).unwrap();
    server.array.fail_member(1).unwrap();
    machine.drives[1] = Emulator::in_memory(machine.drives[1].config()).unwrap();
    (server.array.begin_rebuild(machine.disks().remove(1))).unwrap();
    server.kept.write(0, &[2; 4096]).unwrap();
    server.kill();
    // Nor does a server that finds too few drives, or one that dies before it replays.
    let mut options = OpenOptions::default();
    let record = machine.write_record(&mut options);
    assert!(Array::open(&machine.disks()[..1], &options).is_err());
    record.finish();
    drop((record, options));
    drop(machine.server());
    let server = machine.server();
    server.replay().unwrap();
    assert_eq!(contents(&server.kept)[..4096], [2; 4096]);
}

#[test]
fn a_damaged_record_is_not_trusted() {
    // The header's fields, then the first entry's, its data, and the end of the file.
    for (at, doubt) in [
        (4, Doubt::OtherVersion),
        (8, Doubt::Damaged),
        (40, Doubt::Damaged),
        (4096 + 8, Doubt::Damaged),
        (4096 + 30, Doubt::Damaged),
        (4096 + 500, Doubt::Damaged),
        (0, Doubt::Missing),
        (5000, Doubt::Damaged),
    ] {
        let machine = Machine::new(Scheme::LOG, 3);
        let path = machine.leave_a_write();
        let file = File::options().write(true).open(path).unwrap();
        match at {
            0 | 5000 => file.set_len(at),
            _ => file.write_all_at(&[0xa5], at),
        }
        .unwrap();
        drop(file);
        assert_eq!(machine.doubt(), Some(doubt), "at {at}");
    }
}

#[test]
fn the_first_flush_fails_if_recorded_writes_cannot_be_restored() {
    let machine = Machine::new(Scheme::LOG, 3);
    let file = File::options().write(true).open(machine.leave_a_write());
    file.unwrap().write_all_at(&[0xa5], 5000).unwrap();
    let volume = machine.volume();
    assert_eq!(contents(&*volume)[..4096], [0; 4096]);
    assert!(volume.flush().is_err());
    volume.flush().unwrap();
}

#[test]
fn a_replay_that_is_cut_short_is_repeated() {
    let machine = Machine::new(Scheme::LOG, 3);
    machine.leave_a_write();
    // The drives go away before the flush.
    let (record, array) = machine.open();
    let mut failing = Recorder::new();
    failing.flush_fails = true;
    assert!(record.keep(Arc::new(failing), || true).is_err());
    record.finish();
    drop((record, array));
    // The server dies after a write.
    let (record, array) = machine.open();
    let cut_short = record.0.record().unwrap().replay(|_| {
        array.write(0, &[1; 512]).unwrap();
        Err(io::Error::other("killed"))
    });
    assert!(cut_short.is_err());
    drop((record, array));
    assert_eq!(contents(&*machine.volume())[..4096], [1; 4096]);
}

#[test]
fn a_record_from_before_a_restart_of_the_machine_is_removed_unused() {
    let machine = Machine::new(Scheme::LOG, 3);
    let path = machine.leave_a_write();
    let file = File::options().read(true).write(true).open(&path).unwrap();
    let label = Label::read(&file).unwrap().of_another_boot();
    label.write(&file).unwrap();
    assert_eq!(contents(&*machine.volume())[..4096], [0; 4096]);
    assert!(!path.exists());
}

#[test]
fn a_record_fits_its_drives_as_they_change_and_no_others() {
    let mut label = Label::new(1).unwrap();
    label.add(&named("a b c d e"));
    for (drives, fits) in [
        ("e d c b a", true),
        ("a b c", true),
        ("a b c d E", true),
        ("a b c d e f g h i j k", true),
        ("A B C D E", false),
        ("a B C D E", false),
    ] {
        assert_eq!(label.fits(&named(drives)), fits, "{drives}");
    }
    for successor in 0..100 {
        label.add(&named(&format!("a {successor}")));
    }
    assert!(label.fits(&named("a 97 98 99")) && label.fits(&named("a")));
}

#[test]
fn a_sweep_leaves_only_the_records_that_someone_may_need() {
    let run = tempfile::tempdir().unwrap();
    let (directory, array) = (Directory(run.path().into()), uuid::Uuid::nil());
    let start = |drives: &str, has_changes: bool| {
        let record = directory.claim(array, &named(drives), false).unwrap();
        record.begin(MIB, &named(drives)).unwrap();
        assert!(!has_changes || record.append(Change::Zero(0, 1)));
        record
    };
    let left = || {
        directory.sweep();
        let is_left = |drive: &&str| directory.find(array, &named(drive), false).is_some();
        let all = ["served", "relied-on", "waiting", "empty"].into_iter();
        all.filter(is_left).collect::<Vec<_>>()
    };
    let _served = start("served", false);
    let id = start("relied-on", false).check().unwrap();
    fs::write(directory.device_path(array), id.to_le_bytes()).unwrap();
    drop((start("waiting", true), start("empty", false)));
    assert_eq!(left(), ["served", "relied-on", "waiting"]);

    let long_ago = SystemTime::now() - Duration::from_secs(31 * 24 * 3600);
    for entry in fs::read_dir(&run).unwrap() {
        let file = File::open(entry.unwrap().path()).unwrap();
        file.set_modified(long_ago).unwrap();
    }
    assert_eq!(left(), ["served", "relied-on"]);
}

#[test]
fn the_record_of_release_0_1_is_only_for_a_ublk_device() {
    let machine = Machine::new(Scheme::LOG, 3);
    let path = machine.leave_a_write();
    let file = File::options().write(true).open(&path).unwrap();
    file.write_all_at(&[0; 4096 - 48], 48).unwrap();
    fs::rename(&path, path.to_str().unwrap().rsplit_once('-').unwrap().0).unwrap();
    assert_eq!(contents(&*machine.volume())[..4096], [0; 4096]);

    let mut options = OpenOptions::default();
    let record = machine.write_record(&mut options);
    record.0.for_device.store(true, SeqCst);
    // The server above has left an empty record with the same epoch.
    Directory(machine.run.path().into()).sweep();
    let array = Array::open(&machine.disks(), &options).unwrap();
    let record = record.0.record().unwrap();
    assert_eq!(record.check(), Ok(Label::FIRST_ID));
    assert_eq!(kept::replay(record, &array).unwrap(), 1);
}

#[test]
fn without_a_record_each_change_is_flushed() {
    let device = Arc::new(Recorder::new());
    let kept = Kept::new(device.clone(), None, Arc::new(|| false)).unwrap();
    kept.write(0, &[1]).unwrap();
    kept.zero(5, 2).unwrap();
    let calls = [
        Call::Write(0, 1),
        Call::Flush,
        Call::Zero(5, 2),
        Call::Flush,
    ];
    assert_eq!(*device.calls.lock(), calls);
}

/// A volume whose drives go away, and come back without what they had cached.
#[derive(Default)]
struct Enclosure {
    away: AtomicBool,
    refused: AtomicU64,
    cached: Mutex<Vec<u8>>,
    stored: Mutex<Vec<u8>>,
}

impl Enclosure {
    fn act(&self, act: impl FnOnce(&mut Vec<u8>)) -> io::Result<()> {
        if self.away.load(SeqCst) {
            self.refused.fetch_add(1, SeqCst);
            return Err(io::Error::other("away"));
        }
        let mut cached = self.cached.lock();
        cached.resize(SPAN as usize, 0);
        act(&mut cached);
        Ok(())
    }
}

impl BlockDevice for Enclosure {
    fn size(&self) -> u64 {
        SPAN
    }

    fn is_read_only(&self) -> bool {
        false
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.act(|bytes| buffer.copy_from_slice(&bytes[offset as usize..][..buffer.len()]))
    }

    fn write(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        self.act(|bytes| bytes[offset as usize..][..data.len()].copy_from_slice(data))
    }

    fn zero(&self, offset: u64, length: u64) -> io::Result<()> {
        self.write(offset, &vec![0; length as usize])
    }

    fn flush(&self) -> io::Result<()> {
        self.act(|bytes| self.stored.lock().clone_from(bytes))
    }
}

#[test]
fn a_flush_that_waited_for_drives_does_not_hide_what_they_lost() {
    let directory = tempfile::tempdir().unwrap();
    let directory = Directory(directory.path().into());
    let record = directory.claim(uuid::Uuid::nil(), &[], false).unwrap();
    record.begin(MIB, &[]).unwrap();
    let enclosure = Arc::new(Enclosure::default());
    let watched = Arc::clone(&enclosure);
    let is_away = Arc::new(move || watched.away.load(SeqCst));
    let kept = Kept::new(enclosure.clone(), Some(Arc::new(record)), is_away).unwrap();
    let waiting = kept.waiting_for_drives(Duration::MAX);
    waiting.write(0, b"kept").unwrap();

    enclosure.away.store(true, SeqCst);
    thread::scope(|scope| {
        let flush = scope.spawn(|| waiting.flush());
        while enclosure.refused.load(SeqCst) == 0 {
            thread::yield_now();
        }
        assert!(kept.flush().is_err(), "other clients do not wait");
        *enclosure.cached.lock() = enclosure.stored.lock().clone();
        enclosure.away.store(false, SeqCst);
        flush.join().unwrap().unwrap();
    });
    assert_eq!(enclosure.stored.lock()[..4], *b"kept");

    enclosure.away.store(true, SeqCst);
    assert!(
        kept.waiting_for_drives(Duration::from_millis(1))
            .flush()
            .is_err()
    );
    kept.release();
    assert!(waiting.flush().is_err());
}

/// MiB a second that 8 threads write in requests of `bytes`, in order or scattered.
fn write_rate(device: &dyn BlockDevice, bytes: u64, total: u64, scattered: bool) -> f64 {
    let (next, started) = (AtomicU64::new(0), Instant::now());
    thread::scope(|scope| {
        for seed in 0..8 {
            let (next, mut random) = (&next, fastrand::Rng::with_seed(seed));
            scope.spawn(move || {
                let data = vec![0; bytes as usize];
                loop {
                    let offset = match next.fetch_add(bytes, SeqCst) {
                        done if done >= total => return,
                        _ if scattered => bytes * random.u64(..device.size() / bytes),
                        done => done,
                    };
                    device.write(offset, &data).unwrap();
                }
            });
        }
    });
    device.flush().unwrap();
    (total / MIB) as f64 / started.elapsed().as_secs_f64()
}

#[test]
#[ignore = "a benchmark"]
fn cost_of_the_record_on_paced_drives() {
    for (width, bytes, total) in [
        (3, MIB, 1024 * MIB),
        (5, MIB, 1536 * MIB),
        (5, 4096, 256 * MIB),
    ] {
        let [bare, kept] = [false, true].map(|recorded| {
            let machine = Machine::with(&Config::new(Profile::HmSmr), Scheme::LOG, width);
            let server = machine.first_server(LARGEST_RING);
            server.array.write(0, &[1; 4096]).unwrap();
            (machine.drives.iter()).for_each(|drive| drive.set_pace(Some(1.0)).unwrap());
            let device: &dyn BlockDevice = if recorded {
                &server.kept
            } else {
                &*server.array
            };
            write_rate(device, bytes, total, bytes < MIB)
        });
        let ratio = kept / bare;
        println!("{width} drives, {bytes} bytes: {bare:.0} MiB/s, {kept:.0} recorded, {ratio:.2}");
    }
}
