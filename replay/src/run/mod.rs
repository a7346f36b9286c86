//! Runs a trace on an array and measures it.

mod player;
mod target;
mod timeline;
mod workers;

use shingle_driver::Policies;

use self::player::Player;
use self::target::OnRig;
pub(crate) use self::target::Target;
use self::timeline::Timeline;
use self::workers::Workers;
use super::memory::Watch;
use super::progress::{Monitor, Progress};
use super::results::{Measurement, Settings};
use super::rig::{Design, Emulated, Hardware, Rig, copy_stride};
use super::trace::{BLOCK, Op, Trace};
use crate::{Result, in_parallel};

/// How many windows the timeline has, and the fewest requests in one.
const WINDOWS: u64 = 50;
const WINDOW_REQUESTS: u64 = 20;
const PROGRESS_STEP: u64 = 256;

/// Replays one trace on several arrays, a few at once, as the one `task` of `monitor`.
///
/// All drives are sized first, so that a bad option for the last array does not wait for the
/// others' runs.
pub fn compare(
    task: &str,
    trace: &Trace,
    runs: &[(Design, Settings)],
    monitor: &dyn Monitor,
) -> Result<Vec<Measurement>> {
    let fitted = runs
        .iter()
        .map(|(design, settings)| Ok((design.fit()?, settings)));
    let fitted = fitted.collect::<Result<Vec<_>>>()?;
    let progress = monitor.begin(task, Some(trace.len() * runs.len() as u64));
    in_parallel(&fitted, |(fitted, settings)| {
        let mut rig = Emulated::build(
            fitted,
            &Hardware::default(),
            Policies::default(),
            settings.verify,
        )?;
        run(&mut rig, trace, settings, &*progress)
    })
}

/// Builds a design on emulated drives and replays a trace on it.
pub fn emulate(
    design: &Design,
    trace: &Trace,
    settings: &Settings,
    progress: &dyn Progress,
) -> Result<Measurement> {
    let mut rig = Emulated::new(design, settings.verify)?;
    run(&mut rig, trace, settings, progress)
}

/// Replays a trace and flushes. `progress` advances by one for each of its requests.
pub fn run(
    rig: &mut dyn Rig,
    trace: &Trace,
    settings: &Settings,
    progress: &dyn Progress,
) -> Result<Measurement> {
    Ok(run_in_detail(rig, trace, settings, progress)?.measurement)
}

/// A measurement, and what it does not tell apart.
#[derive(Clone, Debug, Default)]
pub(crate) struct Detailed {
    pub measurement: Measurement,
    /// The mean milliseconds of a read and of a write.
    pub mean_ms: [f64; 2],
    /// For each window of the timeline, the bytes that each disk read and wrote in it.
    pub moved: Vec<Vec<[u64; 2]>>,
}

pub(crate) fn run_in_detail(
    rig: &mut dyn Rig,
    trace: &Trace,
    settings: &Settings,
    progress: &dyn Progress,
) -> Result<Detailed> {
    let status = rig.array().status();
    let disks = status.members.iter().filter(|member| !member.cache).count();
    rig.restart();
    let (rig, depth) = (&*rig, usize::from(settings.queue_depth));
    let needs_threads = rig.joules().is_none() && depth > 1 && !settings.pace;
    let mut detailed = std::thread::scope(|scope| {
        let workers = needs_threads.then(|| Workers::start(scope, rig.array(), depth));
        let target = OnRig(rig, status.scheme);
        play(
            &target,
            disks,
            trace,
            settings,
            workers.transpose()?,
            progress,
        )
    })?;
    detailed.measurement.scheme = status.scheme.to_string();
    Ok(detailed)
}

/// Replays a trace on a scheme that is not the driver's, and leaves its name open.
pub(crate) fn run_on(
    target: &dyn Target,
    trace: &Trace,
    settings: &Settings,
    progress: &dyn Progress,
) -> Result<Detailed> {
    play(
        target,
        target.loads().len(),
        trace,
        settings,
        None,
        progress,
    )
}

fn play(
    target: &dyn Target,
    disks: usize,
    trace: &Trace,
    settings: &Settings,
    workers: Option<Workers>,
    progress: &dyn Progress,
) -> Result<Detailed> {
    let (before, stride) = (target.stats(), copy_stride(trace.summary(), disks) / BLOCK);
    let mut player = Player::new(target, settings, workers)?;
    let window = trace.len().div_ceil(WINDOWS).max(WINDOW_REQUESTS);
    let mut timeline = Timeline::default();
    let (mut done, mut memory) = (0u64, Watch::new());
    let played: Result = trace.each(|request| {
        if done > 0 && done.is_multiple_of(window) && trace.len() - done > window / 2 {
            timeline.close_window(target);
        }
        let copies = if request.op == Op::Flush {
            1
        } else {
            settings.copies
        };
        memory.check()?;
        (0..copies).try_for_each(|copy| player.play(&request, copy * stride))?;
        done += 1;
        if done.is_multiple_of(PROGRESS_STEP) {
            progress.advance(PROGRESS_STEP);
        }
        Ok(())
    });
    progress.advance(done % PROGRESS_STEP);
    let finished = played.and_then(|()| {
        player.drain()?;
        target.begin(target.horizon());
        target.flush()?;
        timeline.close_window(target);
        let mut measurement = player.measure(&before);
        measurement.timeline = timeline.windows;
        measurement.blocks_verified = player.read_back()?;
        Ok(Detailed {
            measurement,
            mean_ms: player.mean_waits(),
            moved: timeline.moved,
        })
    });
    finished.map_err(|error| target.blame(done, Box::new(error)))
}
