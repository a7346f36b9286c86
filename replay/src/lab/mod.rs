//! Experiments that set a researcher's own ideas beside the driver's schemes.
//!
//! A [`Contender`] is one of those schemes, perhaps with [`Policies`] that choose in its place, or
//! a whole [`CustomScheme`]. An [`Experiment`] replays one trace on several. The examples
//! `own_eviction`, `own_cleaning` and `own_scheme` show one of each.

mod custom;

use std::sync::Arc;

pub use custom::{CustomScheme, SchemeError, Volume};
pub use shingle_driver::{
    BufferedBand, CleaningPolicy, ClosedSegment, EvictionPolicy, Policies, Stats,
};

use self::custom::Custom;
use crate::fair::{FLUSH_EVERY, NOTABLE_SHARE};
use crate::progress::{Monitor, Progress};
use crate::results::{Measurement, Settings};
use crate::rig::{Design, Emulated, Fitted, Hardware, volume_bytes};
use crate::run::{Detailed, run_in_detail, run_on};
use crate::trace::Trace;
use crate::{Error, Result, in_parallel};

/// One of the schemes that an experiment compares, under the name that its results get.
#[derive(Clone)]
pub struct Contender {
    name: String,
    kind: Kind,
}

#[derive(Clone)]
enum Kind {
    Array(Box<Design>, Policies),
    Custom(Arc<dyn CustomScheme>),
}

impl From<Design> for Contender {
    fn from(design: Design) -> Self {
        Self::with_policies(design.scheme.name(), design, Policies::default())
    }
}

impl Contender {
    /// One of the driver's schemes, with some choices made in its place.
    pub fn with_policies(name: &str, design: Design, policies: Policies) -> Self {
        let (name, kind) = (name.into(), Kind::Array(Box::new(design), policies));
        Self { name, kind }
    }

    /// A scheme of one's own.
    pub fn custom(name: &str, scheme: impl CustomScheme + 'static) -> Self {
        let (name, kind) = (name.into(), Kind::Custom(Arc::new(scheme)));
        Self { name, kind }
    }

    /// Makes the checks that need no run.
    fn prepare(&self) -> Result<Prepared<'_>> {
        match &self.kind {
            Kind::Custom(scheme) => Ok(Prepared::Custom(&**scheme)),
            Kind::Array(design, policies) => {
                check_policies(design, policies)?;
                Ok(Prepared::Array(design.fit()?, policies))
            }
        }
    }
}

/// Refuses a policy that would never be asked, lest it get the credit for the scheme's own.
fn check_policies(design: &Design, policies: &Policies) -> Result {
    let scheme = design.scheme.name();
    let has_choice = scheme == "ft-c-m"
        || matches!(scheme, "ft-c-f" | "smr-raid5") && design.options.fifo_in_place;
    if policies.eviction.is_some() && !has_choice {
        return Err(Error::invalid(format!(
            "{scheme} asks no eviction policy: use ft-c-m, or ft-c-f or smr-raid5 with fifo_in_place"
        )));
    }
    if policies.cleaning.is_some() && !matches!((scheme, design.options.format), ("log", Some(3..)))
    {
        return Err(Error::invalid(format!(
            "{scheme} asks no cleaning policy: use log of format 3 or 4"
        )));
    }
    Ok(())
}

enum Prepared<'a> {
    Array(Fitted<'a>, &'a Policies),
    Custom(&'a dyn CustomScheme),
}

/// How a trace is issued, and on what.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Experiment {
    /// How the requests are issued, and whether they are verified.
    pub settings: Settings,
    /// What time is modelled on.
    pub hardware: Hardware,
}

impl Experiment {
    /// An experiment with these settings, on this hardware.
    pub fn new(settings: Settings, hardware: Hardware) -> Self {
        Self { settings, hardware }
    }

    /// Replays a trace on each contender, a few at once. If nothing flushes the trace, each that
    /// absorbs 1% or more of its writes in memory is also run with flushes: see
    /// [`Measurement::with_flushes`].
    pub fn compare(
        &self,
        trace: &Trace,
        contenders: &[Contender],
        monitor: &dyn Monitor,
    ) -> Result<Vec<Measurement>> {
        let run = |experiment: &Self, task, contenders: &[Contender]| {
            let runs = experiment
                .run(task, trace, contenders, monitor)?
                .into_iter();
            Result::<Vec<_>>::Ok(runs.map(|run| run.measurement).collect())
        };
        let mut results = run(self, "Replaying", contenders)?;
        if trace.summary().flushes > 0 || self.settings.flush_every.is_some() {
            return Ok(results);
        }
        let mut flushing = self.clone();
        flushing.settings.flush_every = Some(FLUSH_EVERY);
        let flattered =
            (results.iter_mut().zip(contenders.iter().cloned())).filter(|(result, _)| {
                result.per_user_byte(result.absorbed_bytes) >= Some(NOTABLE_SHARE)
            });
        let (flattered, again): (Vec<_>, Vec<_>) = flattered.unzip();
        let flushed = run(&flushing, "Replaying with flushes", &again)?;
        for (result, flushed) in flattered.into_iter().zip(flushed) {
            result.with_flushes = Some(Box::new(flushed));
        }
        Ok(results)
    }

    /// Runs each contender once, as one `task`. A bad option for the last does not wait for the
    /// others' runs.
    pub(crate) fn run(
        &self,
        task: &str,
        trace: &Trace,
        contenders: &[Contender],
        monitor: &dyn Monitor,
    ) -> Result<Vec<Detailed>> {
        let prepared = contenders
            .iter()
            .map(|it| Ok((it.name.as_str(), it.prepare()?)));
        let prepared = prepared.collect::<Result<Vec<_>>>()?;
        let progress = monitor.begin(task, Some(trace.len() * contenders.len() as u64));
        in_parallel(&prepared, |(name, prepared)| {
            self.run_one(name, prepared, trace, &*progress)
        })
    }

    fn run_one(
        &self,
        name: &str,
        prepared: &Prepared<'_>,
        trace: &Trace,
        progress: &dyn Progress,
    ) -> Result<Detailed> {
        let Self { settings, hardware } = self;
        let mut detailed = match prepared {
            Prepared::Array(fitted, policies) => {
                let policies = Policies::clone(policies);
                let mut rig = Emulated::build(fitted, hardware, policies, settings.verify)?;
                run_in_detail(&mut rig, trace, settings, progress)?
            }
            Prepared::Custom(scheme) => {
                let bytes = volume_bytes(trace.summary(), scheme.disks(), settings.copies)?;
                run_on(
                    &Custom::build(name, *scheme, bytes, hardware)?,
                    trace,
                    settings,
                    progress,
                )?
            }
        };
        detailed.measurement.scheme = name.into();
        Ok(detailed)
    }
}
