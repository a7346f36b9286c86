//! Modelled time charges what the driver really does.

use std::time::Duration;

use shingle_replay::progress::Silent;
use shingle_replay::results::Settings;
use shingle_replay::rig::{Design, Emulated, Rig, Tuning};
use shingle_replay::run::emulate;
use shingle_replay::trace::{ReadOptions, Trace};
use shingle_replay::workload::Workload;

const BLOCK: usize = 4096;
const FAR: u64 = 512 << 20;

/// A full volume of 1 GiB on five modelled drives.
fn rig(scheme: &str) -> Emulated {
    let text = "0,0,4096,w,0.0\n0,2097152,4096,w,0.0\n";
    let trace = Trace::read(text.as_bytes(), "ends", &ReadOptions::default()).unwrap();
    let scheme = scheme.parse().unwrap();
    let design = Design::new(scheme, 5, Tuning::default(), trace.summary(), 1).unwrap();
    Emulated::new(&design, false).unwrap()
}

fn read(rig: &Emulated, at: Duration, offset: u64) -> Duration {
    rig.begin(at);
    rig.array().read(offset, &mut [0; BLOCK]).unwrap();
    rig.completion()
}

fn reads(rig: &Emulated) -> u64 {
    rig.loads().iter().map(|load| load.reads).sum()
}

fn busy(rig: &Emulated) -> Duration {
    rig.counters().iter().map(|drive| drive.busy).sum()
}

#[test]
fn a_miss_in_a_prefilled_map_costs_a_read_before_that_of_the_data() {
    for scheme in ["ha-raid", "praid5"] {
        let mut rig = rig(scheme);
        rig.restart();
        let done = read(&rig, Duration::ZERO, FAR);
        assert_eq!((reads(&rig), done), (2, busy(&rig)), "{scheme}");
        rig.restart();
        let done = read(&rig, Duration::ZERO, FAR);
        assert_eq!((reads(&rig), done), (1, busy(&rig)), "{scheme}");
    }
}

#[test]
fn commands_that_the_driver_spreads_over_threads_overlap() {
    let rig = rig("raid0");
    rig.array().read(0, &mut vec![0; 8 << 20]).unwrap();
    assert!(rig.completion() < busy(&rig) / 2);
}

#[test]
fn changes_that_take_turns_wait_for_reads_and_keep_them_waiting() {
    let mut rig = rig("ha-raid");
    let write = |rig: &Emulated| {
        rig.begin(Duration::ZERO);
        rig.array().write(0, &[0; BLOCK]).unwrap();
        rig.completion()
    };
    write(&rig);
    rig.restart();
    // This write stays in memory, so all its time is spent waiting.
    let read_done = read(&rig, Duration::ZERO, FAR);
    assert_eq!(write(&rig), read_done);
    rig.begin(Duration::ZERO);
    rig.array().flush().unwrap();
    let flushed = rig.completion();
    assert!(flushed > read_done);
    assert_eq!(write(&rig), flushed);
    // So does this read of what has just been written.
    assert_eq!(read(&rig, Duration::ZERO, 0), flushed);
}

#[test]
fn raid5_takes_longer_on_shingled_drives_than_on_ordinary_ones() {
    let workload = Workload {
        requests: Some(5000),
        ..Workload::default()
    };
    let trace = workload.generate().unwrap();
    let [shingled, ordinary] = ["smr-raid5", "raid5"].map(|scheme| {
        let design = Design::new(
            scheme.parse().unwrap(),
            5,
            Tuning::default(),
            trace.summary(),
            1,
        );
        emulate(&design.unwrap(), &trace, &Settings::default(), &Silent)
            .unwrap()
            .seconds()
    });
    assert!(shingled > ordinary, "{shingled} {ordinary}");
}

#[test]
fn flushes_that_find_one_under_way_share_the_next() {
    let workload = Workload {
        requests: Some(400),
        ..Workload::default()
    };
    let trace = workload.generate().unwrap();
    let scheme = "log".parse().unwrap();
    let design = Design::new(scheme, 5, Tuning::default(), trace.summary(), 1).unwrap();
    let [alone, together] = [1, 8].map(|queue_depth| {
        let settings = Settings {
            queue_depth,
            flush_every: Some(1),
            verify: true,
            ..Settings::default()
        };
        emulate(&design, &trace, &settings, &Silent).unwrap()
    });
    // Two flushes serve eight writes at best, and each write waits for a whole one.
    let gain = alone.seconds() / together.seconds();
    assert!((2.5..4.5).contains(&gain), "{gain}");
    assert!(together.latency_ms.p50 >= alone.latency_ms.p50);
    assert_eq!(together.blocks_verified, alone.blocks_verified);
}
