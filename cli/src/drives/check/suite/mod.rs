//! Tests a drive against the zoned standards and against what Shingle assumes of drives.
//! It writes only to zones that are empty, and leaves them empty. It prints nothing.

mod data;
mod domains;
mod free_tracks;
mod limits;
mod pattern;
pub mod power_cycle;
mod raw;
mod report;
mod site;
mod speed;
mod states;
mod trial;
mod verdict;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use ftwrite_ext::FtWrite;
use zbc_sys::{Drive, Protocol, Transport, ZoneOp};

pub use self::report::{Finding, Identity, Measurement, Report, Status};
use self::site::Site;
use self::trial::{Step, Stop, Trial, skip};

type Check = (&'static str, fn(&Trial<'_>) -> Step);

/// What runs once on each command set.
const STANDARD: &[Check] = &[
    ("reading", data::reading),
    ("writing and reading back", data::transfers),
    ("flushes", data::flushes),
    ("commands at once", data::concurrency),
    ("filling a zone", data::whole_zone),
    ("unwritten blocks", data::unwritten),
    ("writes in each state", states::writes),
    ("opening zones", |trial| {
        states::transitions(trial, ZoneOp::Open)
    }),
    ("closing zones", |trial| {
        states::transitions(trial, ZoneOp::Close)
    }),
    ("finishing zones", |trial| {
        states::transitions(trial, ZoneOp::Finish)
    }),
    ("resetting zones", |trial| {
        states::transitions(trial, ZoneOp::Reset)
    }),
    ("commands for all zones", states::all_zones),
    ("report filters", states::filters),
    ("writes off the pointer", limits::off_pointer),
    ("alignment", limits::alignment),
    ("invalid zone commands", limits::bad_zone_commands),
    ("implicitly open zones", limits::implicit_limit),
    ("explicitly open zones", limits::explicit_limit),
];

/// Likewise, where `FTWrite` is advertised. Any departure from its specification is a failure.
const FTWRITE: &[Check] = &[
    ("FTWrite's page", free_tracks::page),
    ("FTWrite in each state", free_tracks::overwriting),
    ("FTWrite's refusals", free_tracks::refusals),
    ("FTWrite with no slot free", free_tracks::needs_no_slot),
];

/// Likewise, on a drive with zone domains.
const DOMAINS: &[Check] = &[
    ("domains and realms", domains::reports),
    ("activation queries", domains::queries),
    ("inactive and gap zones", domains::unusable_zones),
    ("converting a realm", domains::conversion),
];

#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Options {
    /// Whether to try SCSI as well on a drive that is spoken to in ATA.
    pub both_protocols: bool,
    /// Whether a warning counts as a failure.
    pub strict: bool,
    /// The most that is written to measure streaming. It should exceed the drive's cache.
    pub stream_bytes: usize,
    /// Set it to end the checks early. The zones are emptied first.
    pub stop: Arc<AtomicBool>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            both_protocols: true,
            strict: false,
            stream_bytes: 1 << 30,
            stop: Arc::default(),
        }
    }
}

/// Why there is no report.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error(
        "the check needs two empty zones with room for six blocks of 4 KiB, and finds {0}; \
         `shingle zone reset` empties a zone whose data can go"
    )]
    TooFewEmptyZones(usize),
    #[error(
        "every open slot is held by an explicitly open zone; free one with `shingle zone close`"
    )]
    NoOpenSlot,
    #[error("interrupted; the zones that it wrote to are empty again")]
    Interrupted,
    #[error(
        "the check needs three empty zones that can be open at once; `shingle zone reset` empties \
         a zone whose data can go, and `shingle zone close` frees an open slot"
    )]
    NoRoomForPowerCycle,
    #[error(
        "it holds no record of `check --power-cycle before`. If that was run, and nothing has \
         written to the drive since, the drive has lost flushed data: do not use it"
    )]
    NoPowerCycleRecord,
    #[error("{0}")]
    Drive(String),
}

/// Told before each check of its name, how many are done and how many there are.
pub type Progress<'a> = &'a mut dyn FnMut(&str, usize, usize);

struct Run<'a> {
    site: &'a Site,
    options: &'a Options,
    progress: Progress<'a>,
    total: usize,
    checks: Vec<Finding>,
    measurements: Vec<Measurement>,
    /// Commands that failed on the way and were sent again.
    retries: u64,
    /// Why the remaining checks are skipped.
    given_up: Option<&'static str>,
}

impl<'a> Run<'a> {
    fn new(site: &'a Site, options: &'a Options, progress: Progress<'a>, total: usize) -> Self {
        Self {
            site,
            options,
            progress,
            total,
            checks: Vec::new(),
            measurements: Vec::new(),
            retries: 0,
            given_up: None,
        }
    }

    fn report(self, drive: &Drive, voices: &[Drive], track: u64) -> Report {
        let (log_can_use, verdict) = verdict::on_log(drive, self.site, &self.checks);
        Report {
            passed: report::first_failure(&self.checks).is_none(),
            log_can_use,
            verdict,
            drive: verdict::identity(drive, voices, self.site, track > 0),
            notes: verdict::notes(drive, &self.measurements, self.retries),
            checks: self.checks,
            measurements: self.measurements,
        }
    }

    /// Runs a check and empties its zones. With `exact`, a deviation fails it.
    fn check(
        &mut self,
        (name, protocol): (&'static str, Option<Protocol>),
        drive: &Drive,
        exact: bool,
        test: impl FnOnce(&Trial<'_>) -> Step,
    ) -> Result<(), Error> {
        (self.progress)(name, self.checks.len(), self.total);
        let trial = Trial::new(drive, self.site, &self.options.stop);
        let before = drive.trouble();
        let tested = self.given_up.map_or_else(|| trial.go_on(), skip);
        let tested = tested
            .and_then(|()| test(&trial))
            .and_then(|()| trial.verify_last(None));
        let mut outcome = match (tested, trial.clean_up()) {
            (Ok(()) | Err(Stop::Skipped(_) | Stop::Interrupted), Err(left_over)) => Err(left_over),
            (tested, _) => tested,
        };
        let after = drive.trouble();
        self.retries += after.errors - before.errors;
        let has_answered = matches!(outcome, Ok(()) | Err(Stop::Failed(_)));
        if has_answered && after.deferred_errors > before.deferred_errors {
            let cause =
                "lost write: the drive reports that a command failed after it was acknowledged";
            outcome = Err(Stop::Failed(cause.into()));
        }
        let mut notes = trial.notes();
        self.measurements.append(&mut notes.measurements);
        notes.deviations.dedup();
        let deviations = Some(notes.deviations.join("; ")).filter(|text| !text.is_empty());
        let (status, detail) = match outcome {
            Ok(()) if deviations.is_none() => (Status::Passed, None),
            Ok(()) if exact || self.options.strict => (Status::Failed, deviations),
            Ok(()) => (Status::Warning, deviations),
            Err(Stop::Skipped(reason)) => (Status::Skipped, Some(reason)),
            Err(Stop::Failed(cause)) => (Status::Failed, Some(cause)),
            Err(Stop::Silent(cause)) => {
                self.given_up = Some("the drive stopped answering, and may have test data left");
                (Status::Failed, Some(cause))
            }
            Err(Stop::Interrupted) => return Err(Error::Interrupted),
        };
        self.checks.push(Finding {
            name,
            protocol: protocol.map(|protocol| protocol.to_string()),
            status,
            detail,
        });
        Ok(())
    }
}

/// Runs every check on `drive`, whose commands `transport` carries. Nothing else may use it.
pub fn examine(
    drive: &Drive,
    transport: &Arc<dyn Transport>,
    options: &Options,
    progress: Progress<'_>,
) -> Result<Report, Error> {
    let has_domains = drive.info().zone_domains;
    let (track, site) = survey(drive).unwrap_or_else(|problem| {
        let anomaly = Some(problem);
        (
            0,
            Site {
                anomaly,
                ..Site::default()
            },
        )
    });
    if site.zones > 0 && site.anomaly.is_none() {
        // A hybrid drive may well be all conventional, and its domains can still be checked.
        if site.spares.len() < 2 && !has_domains {
            return Err(Error::TooFewEmptyZones(site.spares.len()));
        }
        let limit = drive.info().max_open_zones;
        if limit.is_some_and(|limit| site.explicitly_open >= limit.into()) {
            return Err(Error::NoOpenSlot);
        }
    }
    let voices = voices(drive, transport, options);
    let suites = [
        (STANDARD, false),
        (if track > 0 { FTWRITE } else { &[] }, true),
        (if has_domains { DOMAINS } else { &[] }, false),
    ];
    let each: usize = suites.iter().map(|(checks, _)| checks.len()).sum();
    let total = voices.len() * each + (voices.len() - 1) + 3;
    let mut run = Run::new(&site, options, progress, total);
    run.check(("zone report", None), drive, false, zone_report)?;
    if site.anomaly.is_some() {
        run.given_up = Some("without a sound zone report, nothing is known to be empty");
    }
    for voice in &voices {
        for (checks, exact) in suites {
            for &(name, test) in checks {
                run.check((name, Some(voice.info().protocol)), voice, exact, test)?;
            }
        }
    }
    if let [ata, scsi] = &voices[..] {
        let test = |trial: &Trial<'_>| data::protocols_agree(trial, scsi);
        run.check(("SCSI and ATA agree", None), ata, false, test)?;
    }
    let test = |trial: &Trial<'_>| speed::measure(trial, options.stream_bytes);
    run.check(("streams and seeks", None), drive, false, test)?;
    run.check(("left as found", None), drive, false, |trial| {
        left_as_found(trial, track)
    })?;
    Ok(run.report(drive, &voices, track))
}

/// The length of a free track, or 0, and the zones.
fn survey(drive: &Drive) -> Result<(u64, Site), String> {
    let tracks = drive.free_tracks().map_err(|error| error.to_string())?;
    let track = tracks.map_or(0, |tracks| tracks.track_blocks.into());
    let site = Site::survey(drive, track).map_err(|error| error.to_string())?;
    Ok((track, site))
}

/// The drive under each command set that reaches all of it, ATA first.
fn voices(drive: &Drive, transport: &Arc<dyn Transport>, options: &Options) -> Vec<Drive> {
    let info = drive.info();
    if !options.both_protocols || info.protocol != Protocol::Ata {
        return vec![drive.clone()];
    }
    let speaking = |protocol| Drive::with_protocol(transport.clone(), protocol).ok();
    // Addresses must mean the same in both, or a write could reach a zone that is not empty.
    let scsi = speaking(Protocol::Scsi).filter(|scsi| {
        (scsi.info().model, scsi.info().logical_block_size) == (info.model, info.logical_block_size)
    });
    let ata = speaking(Protocol::Ata).unwrap_or_else(|| drive.clone());
    [ata].into_iter().chain(scsi).collect()
}

fn zone_report(trial: &Trial<'_>) -> Step {
    let (site, limit) = (trial.site, trial.drive.info().max_open_zones);
    if let Some(anomaly) = &site.anomaly {
        return Err(Stop::Failed(anomaly.clone()));
    }
    if site.zones == 0 {
        return skip("the drive has no zones, so nothing is written");
    }
    if site.failed > 0 {
        trial.deviate(format!("{} zone(s) are read-only or offline", site.failed));
    }
    if limit.is_some_and(|limit| site.open > limit.into()) {
        trial.deviate(format!(
            "{} zones are open, which is above the limit",
            site.open
        ));
    }
    Ok(())
}

fn left_as_found(trial: &Trial<'_>, track: u64) -> Step {
    if trial.site.zones > 0 {
        trial.drive.flush()?;
    }
    if Site::survey(trial.drive, track)?.digest != trial.site.digest {
        return Err(Stop::Failed(
            "some zone is not as it was before the checks".into(),
        ));
    }
    Ok(())
}
