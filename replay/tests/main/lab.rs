//! Other disks, and policies and schemes of one's own.

use std::sync::Arc;

use shingle_emulator::{Config, Profile, Timing};
use shingle_replay::lab::{
    BufferedBand, CleaningPolicy, ClosedSegment, Contender, CustomScheme, EvictionPolicy,
    Experiment, Policies, SchemeError, Volume,
};
use shingle_replay::progress::Silent;
use shingle_replay::results::Measurement;
use shingle_replay::rig::{Amount, Design, Hardware, Tuning};
use shingle_replay::trace::Trace;
use shingle_replay::workload::{Kind, Workload};
use zbc_sys::{Drive, Lba};

fn load(size: u64, requests: u64) -> Trace {
    let workload = Workload {
        kind: Some(Kind::Zipf),
        size: Some(size),
        requests: Some(requests),
        reads: Some(0.2),
        ..Workload::default()
    };
    workload.generate().unwrap()
}

fn design(scheme: &str, trace: &Trace) -> Design {
    let mut tuning = Tuning::default();
    tuning.buffer = Some(Amount::Bytes(512 << 10));
    Design::new(scheme.parse().unwrap(), 5, tuning, trace.summary(), 1).unwrap()
}

fn verified(trace: &Trace, contenders: &[Contender]) -> shingle_replay::Result<Vec<Measurement>> {
    let mut experiment = Experiment::default();
    experiment.settings.verify = true;
    experiment.compare(trace, contenders, &Silent)
}

struct Score<T>(fn(&T) -> f64);

impl EvictionPolicy for Score<BufferedBand> {
    fn score(&self, band: &BufferedBand) -> f64 {
        self.0(band)
    }
}

fn evicting(design: &Design, score: fn(&BufferedBand) -> f64) -> Contender {
    let mut policies = Policies::default();
    policies.eviction = Some(Arc::new(Score(score)));
    Contender::with_policies("own", design.clone(), policies)
}

#[test]
fn an_eviction_policy_decides_and_even_a_senseless_one_loses_nothing() {
    let trace = load(60 << 20, 2500);
    let most = design("ft-c-m", &trace);
    let contenders = [
        most.clone().into(),
        evicting(&most, |band| band.blocks as f64),
        evicting(&most, |band| -(band.blocks as f64)),
        evicting(&most, |_| f64::NAN),
    ];
    let results = verified(&trace, &contenders).unwrap();
    assert_eq!(results[1].scheme, "own");
    assert_eq!(results[1].disks, results[0].disks);
    assert!(results[0].gc_count > 0 && results[2].gc_count > results[0].gc_count);
}

impl CleaningPolicy for Score<ClosedSegment> {
    fn score(&self, segment: &ClosedSegment) -> f64 {
        self.0(segment)
    }
}

fn cleaning(design: &Design, score: fn(&ClosedSegment) -> f64) -> Contender {
    let mut policies = Policies::default();
    policies.cleaning = Some(Arc::new(Score(score)));
    Contender::with_policies("own", design.clone(), policies)
}

#[test]
fn a_cleaning_policy_decides_and_even_the_worst_one_loses_nothing() {
    let workload = Workload {
        size: Some(100 << 20),
        request_size: Some(64 << 10),
        ..Workload::default()
    };
    let trace = workload.generate().unwrap();
    let log = design("log", &trace);
    let fullest = cleaning(&log, |segment| segment.live_blocks as f64);
    let results = verified(&trace, &[log.into(), fullest]).unwrap();
    assert!((1..results[1].gc_bytes_written).contains(&results[0].gc_bytes_written));
    let error = verified(&trace, &[cleaning(&design("raid5", &trace), |_| 0.0)]).unwrap_err();
    assert!(error.to_string().contains("use log"), "{error}");
}

#[test]
fn a_policy_that_would_not_be_asked_is_refused() {
    let trace = load(60 << 20, 10);
    let mut fifo = design("smr-raid5", &trace);
    let error = verified(&trace, &[evicting(&fifo, |_| 0.0)]).unwrap_err();
    assert!(error.to_string().contains("with fifo_in_place"), "{error}");
    fifo.options.fifo_in_place = true;
    verified(&trace, &[evicting(&fifo, |_| 0.0)]).unwrap();
}

/// A mirror that writes to this many of its two drives, and reads the second.
struct Mirror(usize);

impl CustomScheme for Mirror {
    fn disks(&self) -> usize {
        2
    }

    fn drive(&self, volume_bytes: u64) -> Config {
        let mut config = Config::new(Profile::Cmr);
        config.size = volume_bytes;
        config
    }

    fn open(&self, drives: Vec<Drive>, _: u64) -> Result<Box<dyn Volume>, SchemeError> {
        Ok(Box::new(Mirrored(drives, self.0)))
    }
}

struct Mirrored(Vec<Drive>, usize);

impl Volume for Mirrored {
    fn read(&mut self, offset: u64, buffer: &mut [u8]) -> Result<(), SchemeError> {
        Ok(self.0[1].read(Lba(offset / 512), buffer)?)
    }

    fn write(&mut self, offset: u64, data: &[u8]) -> Result<(), SchemeError> {
        Ok(self.0[..self.1]
            .iter()
            .try_for_each(|drive| drive.write(Lba(offset / 512), data))?)
    }

    fn flush(&mut self) -> Result<(), SchemeError> {
        Ok(self.0.iter().try_for_each(Drive::flush)?)
    }
}

#[test]
fn a_custom_scheme_is_counted_timed_and_verified() {
    let trace = load(60 << 20, 500);
    let result = &verified(&trace, &[Contender::custom("mirror", Mirror(2))]).unwrap()[0];
    assert_eq!(result.write_amplification, Some(2.0));
    assert!(result.seconds() > 1.0 && result.blocks_verified > Some(0));
    let error = verified(&trace, &[Contender::custom("lazy", Mirror(1))])
        .unwrap_err()
        .to_string();
    assert!(
        error.starts_with("lazy, after") && error.contains("should hold"),
        "{error}"
    );
}

#[test]
fn a_disk_and_a_host_cache_change_the_time_and_no_count() {
    let trace = load(60 << 20, 2000);
    let run = |disk: &str, host_cache_bytes, flush_every| {
        let mut experiment = Experiment::default();
        experiment.hardware = Hardware::parse(disk, "d").unwrap();
        experiment.hardware.host_cache_bytes = host_cache_bytes;
        experiment.settings.flush_every = flush_every;
        let contenders = [design("raid5", &trace).into()];
        experiment
            .compare(&trace, &contenders, &Silent)
            .unwrap()
            .remove(0)
    };
    let (usual, slow, cached) = (
        run("", 0, None),
        run("rpm = 3600", 0, None),
        run("", 1 << 30, None),
    );
    assert!(slow.disks == usual.disks && cached.disks == usual.disks);
    assert!(slow.seconds() > 1.2 * usual.seconds() && cached.seconds() < 0.7 * usual.seconds());
    assert!(run("", 1 << 30, Some(1)).seconds() > 1.5 * cached.seconds());
}

#[test]
fn a_disk_file_is_read_in_its_units_or_refused_with_the_cause() {
    let disk = |text: &str| Hardware::parse(text, "d.toml").map(|it| it.disk.unwrap());
    assert_eq!(disk("\u{feff}# nothing\r\n").unwrap(), Timing::DISK);
    assert_eq!(disk("rpm = 0").unwrap(), Timing::SSD);
    let paper = disk(include_str!("../../disks/ft-raid.toml")).unwrap();
    assert_eq!(
        (paper.stroke_bytes, paper.short_stroked),
        (1_000_000_000_000, true)
    );
    assert_eq!(
        (paper.average_seek.as_micros(), paper.cache_bytes),
        (8900, 64 << 20)
    );
    for (text, cause) in [
        ("rpm = 1\nseek = 3", "line 2: unknown field `seek`"),
        ("rpm = \"fast\"", "line 1"),
        ("latency_us = -1", "latency_us is -1, and must be from 0"),
        ("spin_up_s = nan", "spin_up_s is NaN"),
        ("average_seek_ms = 0.1", "give both"),
    ] {
        let error = disk(text).unwrap_err();
        assert!(
            error.is_bad_input() && error.to_string().contains(cause),
            "{error}"
        );
    }
    disk("average_seek_ms = 0.1\nshortest_seek_ms = 0.1").unwrap();
}
