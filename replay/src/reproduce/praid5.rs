//! PRaid5: Zhang, Li and Zhang, 2018, section 2.

use std::collections::{BTreeMap, BTreeSet};

use shingle_driver::Policies;
use shingle_emulator::Counters;

use super::loads::{Load, Loads};
use super::{
    Claim, Paper, Section, between, change, design, extremes, ratio, row, shrunk, times, write_rate,
};
use crate::output::Figure;
use crate::output::text::{figure, percent};
use crate::progress::{Monitor, Progress};
use crate::results::{Measurement, Settings};
use crate::rig::{Amount, CACHE_SSDS, Emulated, Hardware, Rig, Tuning};
use crate::trace::{BLOCK, Op, Trace};
use crate::{Result, in_parallel, run};

/// Each trace's write bandwidth over that of bcache on md RAID 5, and from table 4 the share of
/// the stripes written in its busiest group.
const PUBLISHED: [(&str, f64, f64); 6] = [
    ("mds_0", 1.141, 0.16),
    ("rsrch_0", 1.247, 0.08),
    ("usr_0", 1.294, 0.13),
    ("stg_0", 0.847, 0.09),
    ("ts_0", 0.983, 0.09),
    ("hm_0", 0.619, 0.91),
];
const DISKS: usize = 5;
const QUEUE_DEPTH: u16 = 32 * DISKS as u16;
const CHUNK: u64 = 512 << 10;
const STRIPE: u64 = CHUNK * (DISKS as u64 - 1);
const GROUP: u64 = (256 << 20) * (DISKS as u64 - 1);
/// The scheme and its chunk: the paper's two, and PRaid5 with the block by which it sizes its maps.
const ARRAYS: [(&str, u64); 3] = [("praid5", CHUNK), ("raid5", CHUNK), ("praid5", BLOCK)];
const OURS: usize = 0;
const BASELINE: usize = 1;
const FINE: usize = 2;

const READS: &str = "A ring moves whole units of its map, and the unit is our choice: the paper \
    gives chunks of 512 KB, but sizes its map by 4 KB. The two rows show what the choice costs.";
const BANDWIDTH: &str = "The size of a chunk is not the cause, as the row with 4 KiB chunks \
    shows. The paper's margins follow each trace's locality, which cannot be tested without the traces.";
const OCCUPANCY: &str = "This describes the load and not the scheme, so it cannot be tested without \
    the traces. Our busiest group is the one with most blocks written.";
const SEQUENTIAL: &str = "The members' conventional zones took more than metadata.";
const REBUILD: &str = "The load has written to nearly every stripe.";
const STALLS: &str = "One request waited more than twice as long as any on raid5.";

/// One load on one array. Bytes are the members', without the cache's.
struct Run {
    measurement: Measurement,
    read: f64,
    written: f64,
    /// Written in place, outside the sequential zones.
    in_place: f64,
    rebuild_read: f64,
}

/// One load on each of [`ARRAYS`].
struct Runs {
    label: String,
    published: (f64, f64),
    occupancy: f64,
    arrays: Vec<Run>,
}

impl Runs {
    fn against_baseline(&self, array: usize, value: Value) -> f64 {
        ratio(value(&self.arrays[array]), value(&self.arrays[BASELINE]))
    }
}

type Value = fn(&Run) -> f64;
const RATE: Value = |run| write_rate(&run.measurement);

/// For each group that a trace writes to, how many blocks it writes there and to which stripes.
fn groups_written(trace: &Trace) -> Result<BTreeMap<u64, (u64, BTreeSet<u64>)>> {
    let mut groups = BTreeMap::<_, (u64, BTreeSet<_>)>::new();
    trace.each(|request| {
        for block in request.blocks.filter(|_| request.op == Op::Write) {
            let (blocks, stripes) = groups.entry(block * BLOCK / GROUP).or_default();
            *blocks += 1;
            stripes.insert(block * BLOCK / STRIPE);
        }
        Result::<_>::Ok(())
    })?;
    Ok(groups)
}

/// PRaid5's rings hold only what has been written. RAID 5 starts with its parity initialised.
fn measure(
    (scheme, chunk): (&str, u64),
    trace: &Trace,
    hardware: &Hardware,
    is_written: &(dyn Fn(u64) -> bool + Sync),
    progress: &dyn Progress,
) -> Result<Run> {
    let cache = trace.summary().written_footprint_bytes.div_ceil(25);
    let mut tuning = Tuning {
        cache_size: Some(Amount::Bytes(cache)),
        ..Tuning::default()
    };
    tuning.options.chunk_bytes = Some(chunk);
    let mut design = design(scheme, DISKS, tuning, trace, 1)?;
    design.options.cache_devices = CACHE_SSDS;
    design.empty = scheme == "praid5";
    let mut rig = Emulated::build(&design.fit()?, hardware, Policies::default(), false)?;
    let settings = Settings {
        queue_depth: QUEUE_DEPTH,
        ..Settings::default()
    };
    let measurement = run::run(&mut rig, trace, &settings, progress)?;
    let members = |rig: &Emulated, count: fn(&Counters) -> u64| {
        rig.counters().iter().take(DISKS).map(count).sum::<u64>() as f64
    };
    let read = members(&rig, |counters| counters.bytes_read);
    let written = members(&rig, Counters::bytes_written);
    let in_place = members(&rig, |counters| counters.conventional_bytes);
    // A rebuild passes over what has been discarded.
    let capacity = rig.array().capacity();
    for start in (0..capacity)
        .step_by(GROUP as usize)
        .filter(|start| !is_written(start / GROUP))
    {
        rig.array().zero(start, GROUP.min(capacity - start))?;
    }
    rig.rebuild(0)?;
    Ok(Run {
        measurement,
        read,
        written,
        in_place,
        rebuild_read: members(&rig, |counters| counters.bytes_read),
    })
}

fn measure_load(load: &Load, monitor: &dyn Monitor) -> Result<Runs> {
    let trace = load.trace(monitor)?;
    let (groups, hardware) = (
        groups_written(&trace)?,
        shrunk(Paper::Praid5.hardware()?, load.share()),
    );
    let task = format!("PRaid5, {}", load.label());
    let progress = monitor.begin(&task, Some(ARRAYS.len() as u64 * trace.len()));
    let is_written = |group| groups.contains_key(&group);
    let busiest = groups.values().max_by_key(|(blocks, _)| *blocks);
    let published = PUBLISHED.iter().find(|(volume, ..)| *volume == load.volume);
    Ok(Runs {
        label: load.label(),
        published: published
            .map(|&(_, rate, share)| (rate, share))
            .unwrap_or_default(),
        occupancy: busiest.map_or(0.0, |(_, stripes)| {
            stripes.len() as f64 / (GROUP / STRIPE) as f64
        }),
        arrays: in_parallel(&ARRAYS, |&array| {
            measure(array, &trace, &hardware, &is_written, &*progress)
        })?,
    })
}

pub fn run(loads: &Loads, monitor: &dyn Monitor) -> Result<Section> {
    let selection = loads.select(&PUBLISHED.map(|(volume, ..)| volume), None);
    let each = selection
        .loads
        .iter()
        .map(|load| measure_load(load, monitor));
    let all = each.collect::<Result<Vec<_>>>()?;
    let header = [
        "praid5 / raid5 / praid5 with 4 KiB chunks",
        "MB/s",
        "MB read",
        "MB written",
        "GCs",
        "longest wait, ms",
    ];
    let cells = |runs: &Runs| {
        let each = |value: Value| {
            runs.arrays
                .iter()
                .map(|run| figure(value(run)))
                .collect::<Vec<_>>()
                .join(" / ")
        };
        vec![
            runs.label.clone(),
            each(RATE),
            each(|run| run.read / 1e6),
            each(|run| run.written / 1e6),
            each(|run| run.measurement.gc_count as f64).replace(".00", ""),
            each(|run| run.measurement.latency_ms.max),
        ]
    };
    Ok(Section {
        paper: Paper::Praid5,
        title: "PRaid5",
        method: format!(
            "{} Five of the paper's disks with their write caches off, chunks of 512 KiB and \
             {QUEUE_DEPTH} requests in flight. Both schemes sit behind the same SSD cache, of 4% of the \
             blocks written. The rings start empty, so praid5 reads nothing for blocks that were never \
             written. raid5 rebuilds only the groups that were \
             written to. Bytes are the five disks'. Times are modelled.",
            selection.origin
        ),
        synthetic: selection.synthetic,
        claims: claims(&all),
        details: [row(header)]
            .into_iter()
            .chain(all.iter().map(cells))
            .collect(),
        figures: figures(&all),
        tabulated: &["table-4"],
    })
}

fn claims(all: &[Runs]) -> Vec<Claim> {
    let against =
        |array, value| extremes(all.iter().map(|runs| runs.against_baseline(array, value)));
    let rate = |runs: &Runs| {
        let (ours, published) = (runs.against_baseline(OURS, RATE), runs.published.0);
        let measure = format!("figure 9: write rate against raid5, {}", runs.label);
        Claim::new(measure, change(published), change(ours)).judged(ours >= published, BANDWIDTH)
    };
    let ours = || all.iter().map(|runs| &runs.arrays[OURS]);
    let only_metadata =
        ours().all(|run| run.in_place <= run.measurement.metadata_bytes_written as f64);
    let sequential = extremes(ours().map(|run| 1.0 - ratio(run.in_place, run.written)));
    let [reads, fine_reads] = [OURS, FINE].map(|array| against(array, |run| run.read));
    let writes = against(OURS, |run| run.written);
    let rebuild = against(OURS, |run| run.rebuild_read);
    let stall = against(OURS, |run| run.measurement.latency_ms.max);
    let occupancy = extremes(all.iter().map(|runs| runs.occupancy));
    let others = [
        Claim::new(
            "the same with 4 KiB chunks, all loads",
            "-",
            between(against(FINE, RATE), change),
        ),
        Claim::new(
            "figure 10: bytes read against raid5",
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
            "figure 11: bytes written against raid5",
            "more",
            between(writes, times),
        ),
        Claim::new(
            "figure 12: rebuild reads against raid5",
            "fewer",
            between(rebuild, times),
        )
        .judged(rebuild.1 < 1.0, REBUILD),
        Claim::new(
            "table 4: stripes written in the busiest group",
            "8% to 91%",
            between(occupancy, percent),
        )
        .noted(OCCUPANCY),
        Claim::new(
            "bytes written sequentially",
            "all but the maps",
            between(sequential, percent),
        )
        .judged(only_metadata, SEQUENTIAL),
        Claim::new(
            "longest wait against raid5",
            "no long stalls",
            between(stall, times),
        )
        .judged(stall.1 <= 2.0, STALLS),
    ];
    all.iter().map(rate).chain(others).collect()
}

fn figures(all: &[Runs]) -> Vec<Figure> {
    let bars = |name, title: &str, unit| {
        Figure::bars(
            name,
            &format!("PRaid5, {title}"),
            unit,
            ("load", all.iter().map(|runs| &runs.label)),
        )
    };
    let with_ours = |figure: Figure, value| {
        let each = |array| {
            all.iter()
                .map(move |runs| runs.against_baseline(array, value))
        };
        figure
            .with("ours", each(OURS))
            .with("ours, 4 KiB chunks", each(FINE))
    };
    let against = |name, title| bars(name, title, "against raid5");
    let published_reads = all
        .iter()
        .map(|runs| runs.label.ends_with("hm_0").then_some(1.5));
    vec![
        with_ours(against("figure-9", "figure 9: write rate (modelled)"), RATE)
            .with("published", all.iter().map(|runs| runs.published.0)),
        with_ours(against("figure-10", "figure 10: bytes read"), |run| {
            run.read
        })
        .with("published", published_reads),
        with_ours(against("figure-11", "figure 11: bytes written"), |run| {
            run.written
        }),
        with_ours(
            against("figure-12", "figure 12: bytes read to rebuild"),
            |run| run.rebuild_read,
        ),
        bars(
            "table-4",
            "table 4: occupancy",
            "% of the busiest group's stripes",
        )
        .with("ours", all.iter().map(|runs| 100.0 * runs.occupancy))
        .with("published", all.iter().map(|runs| 100.0 * runs.published.1)),
    ]
}
