//! The flags of `shingle replay` that stand for the library's settings.

use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};
use shingle_replay::Choice;
use shingle_replay::results::Settings;
use shingle_replay::trace::{Columns, Format, ReadOptions, TimeUnit, Trace, Unit};
use shingle_replay::workload::{Imitated, Kind, MAX_REQUESTS, Workload};

use crate::size::{parse_percent, parse_size};

/// Reads a choice by any of its names, and lists the choices in the help.
pub fn choices<T: Choice>() -> impl TypedValueParser<Value = T> {
    let listed = T::ALL.iter().map(|&value| {
        let aliases = value.names()[1..].iter().copied();
        (PossibleValue::new(value.name()).aliases(aliases)).help(value.summary())
    });
    PossibleValuesParser::new(listed).try_map(|name| T::named(&name).ok_or("no such choice"))
}

/// How the requests are issued.
#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Requests")]
pub struct SettingsFlags {
    /// Overlay the trace this many times, request by request, at shifted addresses
    #[arg(long, value_name = "N", default_value_t = 1,
          value_parser = clap::value_parser!(u64).range(1..=1000))]
    pub copies: u64,
    /// Write real payloads and check every read
    #[arg(long)]
    verify: bool,
    /// Add a flush after every N writes
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    pub flush_every: Option<u64>,
    /// Issue requests at the trace's times instead of back to back
    #[arg(long)]
    pub pace: bool,
    /// Requests in flight when they run back to back
    #[arg(long, value_name = "N", default_value_t = 1, conflicts_with = "pace",
          value_parser = clap::value_parser!(u16).range(1..=1024))]
    pub queue_depth: u16,
}

impl From<SettingsFlags> for Settings {
    fn from(flags: SettingsFlags) -> Self {
        Self {
            copies: flags.copies,
            verify: flags.verify,
            flush_every: flags.flush_every,
            pace: flags.pace,
            queue_depth: flags.queue_depth,
        }
    }
}

/// How to read a trace.
#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Trace")]
pub struct ReadOptionsFlags {
    /// The trace's format [default: detected from the content]
    #[arg(long, ignore_case = true, value_parser = choices::<Format>(), conflicts_with = "workload")]
    format: Option<Format>,
    /// Replay only this volume [default: all, side by side]
    #[arg(long, value_name = "NAME", conflicts_with = "workload")]
    volume: Option<String>,
    /// The unit of the timestamps, for --pace [default: the format's]
    #[arg(
        long,
        value_name = "UNIT",
        ignore_case = true, value_parser = choices::<TimeUnit>(),
        conflicts_with = "workload"
    )]
    time_unit: Option<TimeUnit>,
    /// The unit of a table's offsets and sizes [default: the format's]
    #[arg(long, ignore_case = true, value_parser = choices::<Unit>(), conflicts_with = "workload")]
    unit: Option<Unit>,
    /// What the columns of any other table hold, by position or title
    ///
    /// For example, time=1:ms,volume=2,offset=lba:sectors,size=4:bytes,op=5,write=1. Only offset,
    /// size and op are needed. write= and read= list the values of op, with / between them, where
    /// those are not words such as W and read.
    #[arg(long, value_name = "KEY=COLUMN,...", conflicts_with_all = ["workload", "format"])]
    columns: Option<Columns>,
}

impl From<ReadOptionsFlags> for ReadOptions {
    fn from(flags: ReadOptionsFlags) -> Self {
        Self {
            format: flags.format,
            volume: flags.volume,
            time_unit: flags.time_unit,
            unit: flags.unit,
            columns: flags.columns,
        }
    }
}

/// A load to generate.
#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Synthetic load")]
#[group(conflicts_with = "trace")]
pub struct WorkloadFlags {
    /// Generate a load instead of reading a trace
    #[arg(id = "workload", long, value_name = "KIND", ignore_case = true, value_parser = choices::<Kind>())]
    kind: Option<Kind>,
    /// The volume that `msr` imitates [default: rsrch_0]
    #[arg(long, value_name = "VOLUME", requires = "workload", ignore_case = true, value_parser = choices::<Imitated>())]
    #[allow(clippy::doc_markdown, reason = "this is help text")]
    like: Option<Imitated>,
    /// The same seed gives the same load [default: 0]
    #[arg(long, value_name = "N", requires = "workload")]
    pub seed: Option<u64>,
    /// How many requests [default: twice the volume's worth; for `msr`, the real count]
    #[arg(long, value_name = "N", requires = "workload",
          value_parser = clap::value_parser!(u64).range(1..=MAX_REQUESTS))]
    pub requests: Option<u64>,
    /// The volume's size [default: 1G]
    #[arg(long, requires = "workload", value_parser = parse_size)]
    pub size: Option<u64>,
    /// The size of each request [default: 1M for `sequential`, otherwise 4K]
    #[arg(long, value_name = "SIZE", requires = "workload", value_parser = parse_size)]
    pub request_size: Option<u64>,
    /// The share of reads [default: none]
    #[arg(long, value_name = "PERCENT", requires = "workload", value_parser = parse_reads)]
    pub reads: Option<f64>,
    /// The mean number of requests in a burst, which is one sequential run [default: 1]
    #[arg(long, value_name = "N", requires = "workload",
          value_parser = clap::value_parser!(u32).range(1..))]
    pub run_length: Option<u32>,
    /// The exponent of `zipf`, from 0 to 4 [default: 0.99]
    #[arg(long, value_name = "S", requires = "workload")]
    pub skew: Option<f64>,
}

impl WorkloadFlags {
    pub fn generate(&self) -> shingle_replay::Result<Trace> {
        let workload = Workload {
            kind: self.kind,
            like: None,
            seed: self.seed,
            requests: self.requests,
            size: self.size,
            request_size: self.request_size,
            reads: self.reads,
            run_length: self.run_length,
            skew: self.skew,
        };
        workload.generate_like(self.like)
    }
}

fn parse_reads(text: &str) -> Result<f64, String> {
    match text.trim() {
        "0" | "0%" => Ok(0.0),
        share => parse_percent(share),
    }
}
