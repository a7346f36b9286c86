//! PRaid5: Zhang, Li and Zhang, 2018, section 2.

use super::loads::Loads;
use super::{
    Claim, Paper, Section, between, change, design, extremes, ratio, row, times, write_rate,
};
use crate::output::text::{figure, percent};
use crate::progress::{Monitor, Progress};
use crate::results::{Measurement, Settings};
use crate::rig::{Amount, CACHE_SSDS, Emulated, Tuning};
use crate::run;
use crate::trace::Trace;
use crate::{Result, in_parallel};

/// Each trace's write bandwidth over that of bcache on md RAID 5.
const PUBLISHED: [(&str, f64); 6] = [
    ("mds_0", 1.141),
    ("rsrch_0", 1.247),
    ("usr_0", 1.294),
    ("stg_0", 0.847),
    ("ts_0", 0.983),
    ("hm_0", 0.619),
];
const DISKS: usize = 5;
/// The paper's chunk, the block by which it sizes its maps, and the baseline.
const ARRAYS: [(&str, Option<u64>); 3] = [
    ("praid5", Some(512 << 10)),
    ("praid5", Some(4 << 10)),
    ("raid5", None),
];
const BASELINE: usize = 2;

const READS: &str = "A ring moves whole chunks, and each destage also carries live chunks \
    from its tail, while raid5 reads only the blocks that it replaces and their parity.";

const BANDWIDTH: &str = "The baseline is this driver's raid5 behind the same cache, not \
    bcache on md, and the drives are a model, so single traces need not match.";
const SEQUENTIAL: &str = "The members' conventional zones took more than metadata.";
const REBUILD: &str = "This driver's raid5 also skips what was never written, which leaves \
    little to save.";
const STALLS: &str = "A collection made one request wait more than twice as long as any on \
    raid5.";

/// One load on one scheme. Bytes are the members', without the cache's.
struct Run {
    measurement: Measurement,
    read: f64,
    written: f64,
    /// Written in place, outside the sequential zones.
    in_place: f64,
    rebuild_read: f64,
}

fn measure(
    (scheme, chunk): (&str, Option<u64>),
    trace: &Trace,
    progress: &dyn Progress,
) -> Result<Run> {
    let cache = trace.summary().written_footprint_bytes.div_ceil(25);
    let mut tuning = Tuning {
        cache_size: Some(Amount::Bytes(cache)),
        ..Tuning::default()
    };
    tuning.options.chunk_bytes = chunk;
    let mut design = design(scheme, DISKS, tuning, trace, 1)?;
    design.options.cache_devices = CACHE_SSDS;
    design.empty = true;
    let mut rig = Emulated::new(&design, false)?;
    let measurement = run::run(&mut rig, trace, &Settings::default(), progress)?;
    let members = |rig: &Emulated, count: fn(&shingle_emulator::Counters) -> u64| {
        rig.counters().iter().take(DISKS).map(count).sum::<u64>() as f64
    };
    let read = members(&rig, |counters| counters.bytes_read);
    let written = members(&rig, shingle_emulator::Counters::bytes_written);
    let in_place = members(&rig, |counters| counters.conventional_bytes);
    rig.rebuild(0)?;
    Ok(Run {
        measurement,
        read,
        written,
        in_place,
        rebuild_read: members(&rig, |counters| counters.bytes_read),
    })
}

pub fn run(loads: &Loads, monitor: &dyn Monitor) -> Result<Section> {
    let selection = loads.select(&PUBLISHED.map(|(volume, _)| volume), 1);
    let mut details = vec![row([
        "512K / 4K / raid5",
        "MB/s",
        "MB read",
        "MB written",
        "MB read to rebuild",
        "longest wait, ms",
    ])];
    let (mut claims, mut all) = (Vec::new(), Vec::new());
    for load in &selection.loads {
        let trace = load.trace(monitor)?;
        let progress = monitor.begin(
            &format!("PRaid5, {}", load.label()),
            Some(ARRAYS.len() as u64 * trace.len()),
        );
        let runs = in_parallel(&ARRAYS, |&array| measure(array, &trace, &*progress))?;
        let each = |value: fn(&Run) -> f64| {
            let figures = runs.iter().map(|run| figure(value(run)));
            figures.collect::<Vec<_>>().join(" / ")
        };
        details.push(vec![
            load.label(),
            each(|run| write_rate(&run.measurement)),
            each(|run| run.read / 1e6),
            each(|run| run.written / 1e6),
            each(|run| run.rebuild_read / 1e6),
            each(|run| run.measurement.latency_ms.max),
        ]);
        let ours = ratio(
            write_rate(&runs[0].measurement),
            write_rate(&runs[BASELINE].measurement),
        );
        for (_, published) in PUBLISHED
            .iter()
            .filter(|(volume, _)| *volume == load.volume)
        {
            let measure = format!("modelled write rate against raid5, {}", load.label());
            let claim = Claim::new(measure, change(*published), change(ours));
            claims.push(claim.judged(ours >= *published, BANDWIDTH));
        }
        all.push(runs);
    }
    claims.extend(overheads(&all));
    Ok(Section {
        paper: Paper::Praid5,
        title: "PRaid5",
        method: format!(
            "{} Five disks and an empty volume, one request at a time. Both schemes sit behind the \
             same SSD cache, of 4% of the blocks written. Chunks are 512 KiB unless stated. Bytes are \
             the five disks'. A read of a chunk never written reaches no disk, which favours small chunks. \
             Times are modelled.",
            selection.origin
        ),
        synthetic: selection.synthetic,
        claims,
        details,
    })
}

/// `all` holds a run on each of [`ARRAYS`] for each load.
fn overheads(all: &[Vec<Run>]) -> [Claim; 6] {
    let against = |value: fn(&Run) -> f64| {
        extremes(
            all.iter()
                .map(|runs| ratio(value(&runs[0]), value(&runs[BASELINE]))),
        )
    };
    let ours = || all.iter().map(|runs| &runs[0]);
    let only_metadata =
        ours().all(|run| run.in_place <= run.measurement.metadata_bytes_written as f64);
    let sequential = extremes(ours().map(|run| 1.0 - ratio(run.in_place, run.written)));
    let reads = against(|run| run.read);
    let fine_reads = extremes(
        all.iter()
            .map(|runs| ratio(runs[1].read, runs[BASELINE].read)),
    );
    let rebuild = against(|run| run.rebuild_read);
    let stall = against(|run| run.measurement.latency_ms.max);
    [
        Claim::new(
            "bytes written sequentially",
            "all but the maps",
            between(sequential, percent),
        )
        .judged(only_metadata, SEQUENTIAL),
        Claim::new(
            "bytes read against raid5",
            "up to 1.5×",
            between(reads, times),
        )
        .judged(reads.1 <= 1.5, READS),
        Claim::new(
            "the same with 4 KiB chunks",
            "up to 1.5×",
            between(fine_reads, times),
        )
        .judged(fine_reads.1 <= 1.5, READS),
        Claim::new(
            "bytes written against raid5",
            "more",
            between(against(|run| run.written), times),
        ),
        Claim::new(
            "rebuild reads against raid5",
            "fewer",
            between(rebuild, times),
        )
        .judged(rebuild.1 < 1.0, REBUILD),
        Claim::new(
            "longest wait against raid5 (modelled)",
            "no long stalls",
            between(stall, times),
        )
        .judged(stall.1 <= 2.0, STALLS),
    ]
}
