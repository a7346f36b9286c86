//! The loads of `bench/run md` on `log`, on paced drives and in modelled time, side by side.
//!
//! Both use one model of a disk. What differs is the driver: on paced drives it has threads and
//! clients wait in real time, while in modelled time one thread stands in for all. Clients call the
//! array directly. It takes a minute and a half, and exits 1 if a ratio is off by over 15%.

use std::process::ExitCode;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use fastrand::Rng;
use shingle_driver::{Array, CreateOptions, Disk, OpenOptions, Simulation};
use shingle_emulator::{Clock, Config, Emulator, Profile};
use shingle_replay::rig::charge_to;

const MIB: u64 = 1 << 20;
const VOLUME: u64 = 2048 * MIB;
const SECONDS: f64 = 6.0;
const TOLERANCE: f64 = 0.15;
/// Loads that a processor could limit run on drives that are so many times slower.
const SLOWER: f64 = 4.0;

/// Some clients that do the same, each waiting for its answer before it asks again.
#[derive(Clone, Copy)]
struct Job {
    clients: usize,
    bytes: u64,
    writes: bool,
    flushes: bool,
    /// The most requests in all, and the seconds from one to the next at least.
    most: u64,
    spacing: f64,
}

#[rustfmt::skip]
const READER: Job = Job { clients: 1, bytes: 4096, writes: false, flushes: false, most: u64::MAX, spacing: 0.0 };
#[rustfmt::skip]
const LOADS: [(&str, f64, Job, Job); 11] = {
    const NONE: Job = Job { clients: 0, ..READER };
    const READERS: Job = Job { clients: 32, ..READER };
    const FLUSHER: Job = Job { writes: true, flushes: true, ..READER };
    const WRITER: Job = Job { clients: 8, bytes: MIB, writes: true, ..READER };
    [
        ("stream write, MiB/s", SLOWER, WRITER, NONE),
        ("stream read, MiB/s", SLOWER, Job { writes: false, ..WRITER }, NONE),
        ("128 KiB reads at depth 1, MiB/s", SLOWER, Job { bytes: MIB / 8, ..READER }, NONE),
        ("random reads at depth 32, /s", 1.0, READERS, NONE),
        ("random writes at depth 32, /s", SLOWER, Job { writes: true, most: 1 << 16, ..READERS }, NONE),
        ("write and flush, /s", 1.0, FLUSHER, NONE),
        ("the same from 8 clients, /s", 1.0, Job { clients: 8, ..FLUSHER }, NONE),
        ("32 readers beside a flusher, /s", 1.0, READERS, FLUSHER),
        ("one reader beside a flusher, /s", 1.0, READER, FLUSHER),
        ("a flusher beside 32 readers, /s", 1.0, FLUSHER, READERS),
        ("50 MiB/s offered beside 32 readers, MiB/s", 1.0, Job { spacing: 0.02, ..WRITER }, READERS),
    ]
};

impl Job {
    /// Requests of more than a block run through the volume in order.
    fn is_stream(self) -> bool {
        self.bytes > READER.bytes
    }

    /// Reads or writes, but does not flush.
    fn issue(self, array: &Array, number: u64, buffer: &mut [u8]) {
        let places = VOLUME / self.bytes;
        let place = if self.is_stream() {
            number % places
        } else {
            Rng::with_seed(2 * number + u64::from(self.writes)).u64(..places)
        };
        if self.writes {
            array.write(place * self.bytes, buffer).unwrap();
        } else {
            array.read(place * self.bytes, buffer).unwrap();
        }
    }

    fn buffer(self) -> Vec<u8> {
        vec![0x5a; self.bytes as usize]
    }

    fn rate(self, requests: u64, seconds: f64) -> f64 {
        let each = if self.is_stream() {
            self.bytes as f64 / MIB as f64
        } else {
            1.0
        };
        requests as f64 * each / seconds
    }
}

/// Five drives. Seeks need drives that the load half fills, and streams zones of real size.
fn drives(job: Job, scale: f64) -> (Vec<Emulator>, Vec<Disk>, CreateOptions) {
    let mut config = Config::new(Profile::HmSmr);
    if !(job.is_stream() && scale > 1.0) {
        (config.size, config.zone_size) = (VOLUME / 2, Some(4 * MIB));
        config.conventional_zones = Some(8);
    }
    let drives = Vec::from([(); 5].map(|()| Emulator::in_memory(&config).unwrap()));
    let disk = |drive: &Emulator| Disk::new("drive", drive.drive().unwrap());
    let disks = drives.iter().map(disk).collect();
    (drives, disks, CreateOptions::default())
}

fn fill(array: &Array) {
    let data = vec![0x5a; MIB as usize];
    (0..VOLUME / MIB).for_each(|place| array.write(place * MIB, &data).unwrap());
    array.flush().unwrap();
}

/// The rate of the first job, in the model's seconds.
fn paced(scale: f64, jobs: [Job; 2]) -> f64 {
    let (drives, disks, options) = drives(jobs[0], scale);
    Array::create(&disks, &options).unwrap();
    let array = Array::open(&disks, &OpenOptions::default()).unwrap();
    fill(&array);
    drives
        .iter()
        .for_each(|drive| drive.set_pace(Some(scale)).unwrap());
    let (start, issued) = (Instant::now(), [(); 2].map(|()| AtomicU64::new(0)));
    let client = |which: usize| {
        let (job, mut buffer) = (jobs[which], jobs[which].buffer());
        while start.elapsed().as_secs_f64() < SECONDS && issued[which].load(Relaxed) < job.most {
            let number = issued[which].fetch_add(1, Relaxed);
            let due = Duration::from_secs_f64(number as f64 * job.spacing);
            std::thread::sleep(due.saturating_sub(start.elapsed()));
            job.issue(&array, number, &mut buffer);
            if job.flushes {
                array.flush().unwrap();
            }
        }
    };
    std::thread::scope(|scope| {
        for which in (0..2).flat_map(|which| vec![which; jobs[which].clients]) {
            scope.spawn(move || client(which));
        }
    });
    array.flush().unwrap();
    jobs[0].rate(
        issued[0].load(Relaxed),
        start.elapsed().as_secs_f64() / scale,
    )
}

/// What a modelled client does next. Of two at the same moment, a flush comes first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Step {
    Flush,
    Request,
}

fn modelled(scale: f64, jobs: [Job; 2]) -> f64 {
    let ((drives, disks, options), clock) = (drives(jobs[0], scale), Clock::in_turn());
    drives.iter().for_each(|drive| drive.set_clock(&clock));
    let mut simulation = Simulation::default();
    simulation.elide_payloads = true;
    let array = Array::simulate(&disks, &options, simulation).unwrap();
    charge_to(&clock, &array);
    fill(&array);
    let (start, mut issued, mut buffers) = (clock.horizon(), [0; 2], jobs.map(Job::buffer));
    let end = start + Duration::from_secs_f64(SECONDS / scale);
    // When each client goes on, with what, and its job.
    let mut clients: Vec<_> = (0..2)
        .flat_map(|which| vec![(start, Step::Request, which); jobs[which].clients])
        .collect();
    let mut flushed_at = start;
    while let Some((free, step, which)) = clients.iter_mut().min()
        && *free < end
        && issued[0] < jobs[0].most
    {
        if *step == Step::Flush {
            // As in a replay, all who have found a flush under way share the next.
            let began = *free;
            clock.begin(began);
            array.flush().unwrap();
            flushed_at = clock.completion();
            for (free, step, _) in &mut clients {
                if (*free, *step) == (began, Step::Flush) {
                    (*free, *step) = (flushed_at, Step::Request);
                }
            }
            continue;
        }
        let (job, number) = (jobs[*which], &mut issued[*which]);
        let due = start + Duration::from_secs_f64(*number as f64 * job.spacing);
        if due > *free {
            *free = due;
            continue;
        }
        clock.begin(*free);
        job.issue(&array, *number, &mut buffers[*which]);
        (*free, *number) = (clock.completion(), *number + 1);
        if job.flushes {
            (*free, *step) = (flushed_at.max(*free), Step::Flush);
        }
    }
    clock.begin(clients.iter().map(|(free, ..)| *free).max().unwrap());
    array.flush().unwrap();
    jobs[0].rate(issued[0], clock.completion().abs_diff(start).as_secs_f64())
}

fn main() -> ExitCode {
    let mut outcome = ExitCode::SUCCESS;
    println!("| load | modelled | paced | ratio |\n|---|--:|--:|--:|");
    for (title, scale, job, beside) in LOADS {
        let [model, real] = [modelled, paced].map(|run| run(scale, [job, beside]));
        let (ratio, mut verdict) = (model / real, "");
        if (ratio - 1.0).abs() > TOLERANCE {
            (outcome, verdict) = (ExitCode::FAILURE, ", missed");
        }
        println!("| {title} | {model:.0} | {real:.0} | {ratio:.2}{verdict} |");
    }
    outcome
}
