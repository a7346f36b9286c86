//! `log` beside md RAID, both on paced drives, under synthetic fio loads in real time. An argument
//! such as `7+2` gives drives and parities. With `aged`, the volume is full and has just been
//! overwritten at random, so it is cleaning.
//!
//! md runs in a guest, on ordinary disks with the same mechanics, with no bitmap or journal: its
//! fastest and least safe form. Streams run on drives that are four times slower, so that no
//! processor limits them, and are set beside what the data drives can transfer. It takes under three
//! minutes, needs fio and what `tests/guest/run-in-vm` needs, and exits 1 if a target is missed.

use std::io;
use std::path::Path;
use std::process::{Command, ExitCode, Stdio};
use std::sync::Arc;

use shingle_driver::export::{BlockDevice, NbdListener, NbdServer, PrivateSocket};
use shingle_driver::{Array, CreateOptions, Disk, OpenOptions};
use shingle_emulator::{Config, Emulator, Profile, Sector, Timing};
use zbc_sys::{Drive, Lba};

const MIB: u64 = 1 << 20;
const SECONDS: u64 = 6;
const STREAM_SCALE: f64 = 4.0;
/// The loads cover this much of each data drive, which is half of it.
const MIB_EACH: u64 = 512;
/// An aged array has drives of this size, and its loads run for this long.
const AGED_DRIVE_MIB: u64 = 2048;
const AGED_SECONDS: u64 = 20;

const READER: &str = "--rw=randread --bs=4k";
const READERS: &str = "--rw=randread --bs=4k --iodepth=32";
const FLUSHER: &str = "--rw=randwrite --bs=4k --fsync=1";
const WRITER: &str = "--rw=write --bs=1M --iodepth=8 --end_fsync=1";
const LARGE: &str = "--rw=randwrite --bs=1M --iodepth=8 --norandommap --time_based";
const AGER: &str = "--rw=randwrite --bs=256k --iodepth=8 --norandommap --end_fsync=1";

#[derive(Clone, Copy, PartialEq)]
enum Measure {
    Stream,
    Bandwidth,
    Requests,
}

#[derive(Clone, Copy)]
struct Load {
    title: &'static str,
    /// The options of the measured job, and of one that runs beside it.
    job: [&'static str; 2],
    beside: &'static str,
    measure: Measure,
    target: f64,
}

#[rustfmt::skip]
const LOADS: [Load; 11] = {
    use Measure::{Bandwidth, Requests, Stream};
    const fn load(title: &'static str, job: [&'static str; 2], beside: &'static str, measure: Measure, target: f64) -> Load {
        Load { title, job, beside, measure, target }
    }
    [
        load("stream write, MiB/s", [WRITER, ""], "", Stream, 0.85),
        load("stream read, MiB/s", ["--rw=read --bs=1M --iodepth=8", ""], "", Stream, 0.85),
        load("128 KiB reads at depth 1, MiB/s", ["--rw=read --bs=128k", ""], "", Stream, 0.8),
        load("random reads at depth 32, /s", [READERS, ""], "", Requests, 0.9),
        load("random writes at depth 32, /s", ["--rw=randwrite --bs=4k --iodepth=32", "--end_fsync=1 --io_size=256M"], "", Requests, 100.0),
        load("write and flush, /s", [FLUSHER, ""], "", Requests, 2.0),
        load("the same from 8 clients, /s", [FLUSHER, "--numjobs=8"], "", Requests, 4.0),
        load("32 readers beside a flusher, /s", [READERS, ""], FLUSHER, Requests, 0.85),
        load("one reader beside a flusher, /s", [READER, ""], FLUSHER, Requests, 0.8),
        load("a flusher beside 32 readers, /s", [FLUSHER, ""], READERS, Requests, 1.0),
        load("50 MiB/s offered beside 32 readers, MiB/s", [WRITER, "--rate=50M"], READERS, Bandwidth, 0.9),
    ]
};

#[rustfmt::skip]
const AGED_LOADS: [Load; 7] = [
    Load { target: 0.85, ..LOADS[3] },
    Load { target: 50.0, ..LOADS[4] },
    LOADS[5],
    LOADS[6],
    Load { target: 0.8, ..LOADS[7] },
    Load { title: "random 1 MiB writes, MiB/s", job: [LARGE, ""], beside: "", measure: Measure::Bandwidth, target: 1.0 },
    Load { title: "32 readers beside such writes, /s", beside: LARGE, target: 1.0, ..LOADS[7] },
];

impl Load {
    /// The figure in fio's terse report, whose first line is the measured job's.
    fn figure(&self, report: &str) -> f64 {
        let line = report.lines().find(|line| line.starts_with("3;"));
        let fields: Vec<_> = line.expect("fio made no report").split(';').collect();
        let (read, write, unit) = match self.measure {
            Measure::Requests => (7, 48, 1.0),
            Measure::Stream | Measure::Bandwidth => (6, 47, 1024.0),
        };
        let number = |index: usize| fields[index].parse::<f64>().unwrap();
        (number(read) + number(write)) / unit
    }
}

/// An ordinary drive, as the guest gets it.
struct Plain(Drive);

impl BlockDevice for Plain {
    fn size(&self) -> u64 {
        self.0.info().capacity_bytes()
    }

    fn is_read_only(&self) -> bool {
        false
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let outcome = self.0.read(Lba(offset / 512), buffer);
        outcome.map_err(io::Error::other)
    }

    fn write(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        let outcome = self.0.write(Lba(offset / 512), data);
        outcome.map_err(io::Error::other)
    }

    fn zero(&self, offset: u64, length: u64) -> io::Result<()> {
        self.write(offset, &vec![0; length as usize])
    }

    fn flush(&self) -> io::Result<()> {
        self.0.flush().map_err(io::Error::other)
    }

    fn overlaps_changes(&self) -> bool {
        true
    }
}

fn serve(device: impl BlockDevice + 'static, socket: &Path) -> NbdServer {
    let listener = NbdListener::Unix(PrivateSocket::bind(socket).unwrap());
    NbdServer::start(Arc::new(device), vec![listener]).unwrap()
}

fn run(command: &mut Command) -> String {
    let output = command.stdin(Stdio::null()).output().unwrap();
    let complaint = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{command:?} failed: {complaint}");
    String::from_utf8_lossy(&output.stdout).into_owned()
}

struct Bench {
    drives: u64,
    parity: u64,
    is_aged: bool,
    folder: tempfile::TempDir,
}

impl Bench {
    fn seconds(&self) -> u64 {
        if self.is_aged { AGED_SECONDS } else { SECONDS }
    }

    fn drive_bytes(&self) -> u64 {
        MIB * if self.is_aged {
            AGED_DRIVE_MIB
        } else {
            2 * MIB_EACH
        }
    }

    fn fio(&self, target: &str, job: &str, beside: &str, seconds: u64) -> String {
        let size = if self.is_aged {
            "100%".into()
        } else {
            format!("{}M", MIB_EACH * (self.drives - self.parity))
        };
        // Drives in memory keep a block of one pattern in a few bytes, which spares the processor.
        let common = "fio --minimal --group_reporting --buffer_pattern=0x5a";
        let common = format!("{common} {target} --size={size}");
        let other = if beside.is_empty() {
            ""
        } else {
            "--name=beside --new_group"
        };
        format!("{common} --runtime={seconds} --name=job {job} {other} {beside}")
    }

    /// On a new array. Seeks need drives that the load half fills, and streams zones of real size.
    fn on_log(&self, load: &Load) -> f64 {
        let (mut config, mut scale) = (Config::new(Profile::HmSmr), STREAM_SCALE);
        if load.measure != Measure::Stream {
            (config.size, config.zone_size) = (self.drive_bytes(), Some(self.drive_bytes() / 256));
            (config.conventional_zones, scale) = (Some(if self.is_aged { 1 } else { 8 }), 1.0);
        }
        let drive = |_| Emulator::in_memory(&config).unwrap();
        let drives: Vec<_> = (0..self.drives).map(drive).collect();
        let disk = |drive: &Emulator| Disk::new("drive", drive.drive().unwrap());
        let disks: Vec<_> = drives.iter().map(disk).collect();
        let mut options = CreateOptions::default();
        options.parity = Some(self.parity as usize);
        Array::create(&disks, &options).unwrap();
        let socket = self.folder.path().join("log");
        let _server = serve(
            Array::open(&disks, &OpenOptions::default()).unwrap(),
            &socket,
        );
        let target = format!(
            "--ioengine=nbd --uri=nbd+unix:///?socket={}",
            socket.display()
        );
        let fio = |line: String| run(Command::new("fio").args(line.split_whitespace().skip(1)));
        fio(self.fio(&target, WRITER, "", 600));
        if self.is_aged {
            fio(self.fio(&target, AGER, "", 600));
        }
        drives
            .iter()
            .for_each(|drive| drive.set_pace(Some(scale)).unwrap());
        load.figure(&fio(self.fio(
            &target,
            &load.job.join(" "),
            load.beside,
            self.seconds(),
        )))
    }

    fn on_md(&self, loads: &[&Load]) -> Vec<f64> {
        let mut config = Config::new(Profile::Cmr);
        (config.size, config.sector) = (self.drive_bytes(), Sector::Native512);
        config.pace = Some(1.0);
        let (mut servers, mut disks) = (Vec::new(), Vec::new());
        for index in 0..self.drives {
            let socket = self.folder.path().join(index.to_string());
            let drive = Emulator::in_memory(&config).unwrap().drive().unwrap();
            servers.push(serve(Plain(drive), &socket));
            let file = format!("file=nbd:unix:{}", socket.display());
            disks.push(format!(
                "-drive if=virtio,format=raw,cache=writeback,{file}"
            ));
        }
        let target = "--ioengine=libaio --direct=1 --filename=/dev/md0";
        let job = |load: &&Load| self.fio(target, &load.job.join(" "), load.beside, self.seconds());
        let script = format!(
            "set -e; modprobe -a virtio_blk raid456
            mdadm -C /dev/md0 -R -l{} -n{} --assume-clean --bitmap=none /dev/vd*[a-z] >&2
            echo 4096 >/sys/block/md0/md/stripe_cache_size
            {}",
            4 + self.parity,
            self.drives,
            loads
                .iter()
                .map(job)
                .collect::<Vec<_>>()
                .join("\necho @@\n"),
        );
        let guest = Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/guest/run-in-vm");
        let reports = run(Command::new(guest)
            .args(["--setup", &script])
            .env("ZONED_VM_QEMU", disks.join(" ")));
        let reports = loads.iter().zip(reports.split("@@"));
        reports.map(|(load, report)| load.figure(report)).collect()
    }
}

fn main() -> ExitCode {
    let (drives, parity) = shingle_bench::widths(&[(5, 1)])[0];
    let bench = Bench {
        drives: drives as u64,
        parity: parity as u64,
        is_aged: std::env::args().any(|word| word == "aged"),
        folder: tempfile::tempdir().unwrap(),
    };
    let loads = if bench.is_aged {
        &AGED_LOADS[..]
    } else {
        &LOADS
    };
    let with_md: Vec<_> = loads
        .iter()
        .filter(|load| load.measure != Measure::Stream)
        .collect();
    let mut md = bench.on_md(&with_md).into_iter();
    let transfer = Timing::DISK.bytes_per_second / STREAM_SCALE / MIB as f64;
    println!("| load | `log` | peer | ratio | target |\n|---|--:|--:|--:|--:|");
    let mut outcome = ExitCode::SUCCESS;
    for load in loads {
        let peer = match load.measure {
            Measure::Stream => transfer * (drives - parity) as f64,
            _ => md.next().unwrap(),
        };
        let (ours, Load { title, target, .. }) = (bench.on_log(load), load);
        let (ratio, mut verdict) = (ours / peer, "");
        if ratio < *target {
            (outcome, verdict) = (ExitCode::FAILURE, ", missed");
        }
        println!("| {title} | {ours:.0} | {peer:.0} | {ratio:.2} | {target}{verdict} |");
    }
    outcome
}
