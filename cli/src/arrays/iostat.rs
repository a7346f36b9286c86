//! `array iostat`.

use std::collections::BTreeMap;
use std::fmt::{self, Display, Formatter};
use std::time::{Duration, Instant};

use serde::Serialize;
use serde_json::json;

use super::members::Members;
use crate::control::{Activity, Remote, Report, Requests, Traffic};
use crate::failure::{Failure, Outcome};
use crate::say;
use crate::size::format_size;

#[derive(Debug, clap::Args)]
pub struct Iostat {
    /// Seconds for each report [default: 1]
    #[arg(long, value_name = "S", value_parser = parse_interval)]
    interval: Option<Duration>,
    /// How many reports [default: 1, but with --interval and without --json, until Ctrl-C]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    count: Option<u64>,
    #[command(flatten)]
    members: Members,
}

fn parse_interval(text: &str) -> Result<Duration, String> {
    let seconds = text.parse().ok().filter(|it| (0.1..=86_400.0).contains(it));
    seconds
        .map(Duration::from_secs_f64)
        .ok_or_else(|| "give from 0.1 to 86400 seconds".into())
}

impl Iostat {
    pub fn run(&self, json: bool) -> Outcome {
        let remote = self.members.remote()?.ok_or_else(|| {
            Failure::device(
                "the array is not served, so it does nothing: start it with `shingle serve`",
            )
        })?;
        let is_endless = self.interval.is_some() && !json;
        let (mut before, mut intervals) = (Sample::take(&remote)?, Vec::new());
        for index in 0..self.count.unwrap_or(if is_endless { u64::MAX } else { 1 }) {
            std::thread::sleep(self.interval.unwrap_or(Duration::from_secs(1)));
            let after = Sample::take(&remote)?;
            let interval = Interval::between(&before, &after);
            if json {
                intervals.push(interval);
            } else {
                say!("{}{interval}", if index == 0 { "" } else { "\n" });
            }
            before = after;
        }
        if json {
            say!(
                "{:#}",
                json!({ "uuid": before.report.uuid, "intervals": intervals })
            );
        }
        Ok(())
    }
}

struct Sample {
    at: Instant,
    report: Report,
    activity: Activity,
}

impl Sample {
    fn take(remote: &Remote) -> Outcome<Self> {
        let (mut report, at) = (remote.status()?, Instant::now());
        let activity = report.activity.take().ok_or_else(|| {
            Failure::device("the array's server is of an earlier release, which counts nothing: restart the server")
        })?;
        Ok(Self {
            at,
            report,
            activity,
        })
    }
}

/// The fields of these are the JSON keys.
#[derive(Serialize)]
struct Interval {
    seconds: f64,
    volume: Rates,
    members: Vec<MemberRates>,
    /// Of the bytes that the drives read and wrote.
    shares: BTreeMap<&'static str, f64>,
    write_amplification: Option<f64>,
}

#[derive(Serialize)]
struct MemberRates {
    slot: usize,
    path: Option<String>,
    state: String,
    #[serde(flatten)]
    rates: Rates,
}

#[derive(Serialize)]
struct Rates {
    read: Rate,
    write: Rate,
    flush: Rate,
    trim: Rate,
    /// The mean number of requests under way, going by those that ended.
    queue: f64,
    in_flight: u64,
}

#[derive(Serialize)]
struct Rate {
    per_second: f64,
    bytes_per_second: u64,
    latency_ms: Option<f64>,
}

impl Rates {
    #[allow(clippy::cast_sign_loss)]
    fn between(before: &Traffic, after: &Traffic, seconds: f64) -> Self {
        let (before, mut queue) = (before.kinds(), 0.0);
        let mut rate = |(old, new): (Requests, Requests)| {
            let (count, time) = (
                new.count.saturating_sub(old.count) as f64,
                (new.seconds - old.seconds).max(0.0),
            );
            queue += time / seconds;
            Rate {
                per_second: count / seconds,
                bytes_per_second: (new.bytes.saturating_sub(old.bytes) as f64 / seconds) as u64,
                latency_ms: (count > 0.0).then(|| 1000.0 * time / count),
            }
        };
        let [read, write, flush, trim] =
            std::array::from_fn(|kind| rate((before[kind].1, after.kinds()[kind].1)));
        Self {
            read,
            write,
            flush,
            trim,
            queue,
            in_flight: after.in_flight,
        }
    }
}

impl Interval {
    fn between(before: &Sample, after: &Sample) -> Self {
        let seconds = (after.at - before.at).as_secs_f64();
        let of_member = |sample: &Sample, serial: &Option<String>, slot| {
            // A slot may have got another drive meanwhile.
            sample
                .report
                .members
                .get(slot)
                .filter(|it: &&crate::control::Member| it.serial == *serial)?;
            *sample.activity.members.get(slot)?
        };
        let members = after.report.members.iter().map(|member| {
            let [old, new] = [before, after].map(|it| of_member(it, &member.serial, member.slot));
            let (old, new) = (old.or(new).unwrap_or_default(), new.unwrap_or_default());
            MemberRates {
                slot: member.slot,
                path: member.path.clone(),
                state: member.state.clone(),
                rates: Rates::between(&old, &new, seconds),
            }
        });
        let members: Vec<_> = members.collect();
        let volume = Rates::between(&before.activity.volume, &after.activity.volume, seconds);
        let causes = after
            .activity
            .work_bytes
            .causes()
            .into_iter()
            .zip(before.activity.work_bytes.causes());
        let work: Vec<_> = causes
            .map(|((cause, new), (_, old))| (cause, new.saturating_sub(old) as f64))
            .collect();
        let all = work.iter().map(|it| it.1).sum::<f64>().max(1.0);
        let written: u64 = members
            .iter()
            .map(|it| it.rates.write.bytes_per_second)
            .sum();
        let asked = volume.write.bytes_per_second;
        Self {
            seconds,
            write_amplification: (asked > 0).then(|| written as f64 / asked as f64),
            shares: work
                .into_iter()
                .map(|(cause, bytes)| (cause, bytes / all))
                .collect(),
            volume,
            members,
        }
    }
}

impl Display for Rates {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        let latency = |rate: &Rate| rate.latency_ms.map_or("-".into(), |it| format!("{it:.1}"));
        for rate in [&self.read, &self.write] {
            write!(
                out,
                " {:>7.0} {:>10} {:>6}",
                rate.per_second,
                format_size(rate.bytes_per_second),
                latency(rate)
            )?;
        }
        write!(
            out,
            " {:>7.0} {:>6} {:>6.1} {:>4}",
            self.flush.per_second,
            latency(&self.flush),
            self.queue,
            self.in_flight
        )
    }
}

impl Display for Interval {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        writeln!(
            out,
            "        read/s    bytes/s     ms write/s    bytes/s     ms flush/s     ms  queue  now"
        )?;
        writeln!(out, "volume{}", self.volume)?;
        for member in &self.members {
            let state = if member.state == "active" {
                String::new()
            } else {
                format!(" ({})", member.state)
            };
            writeln!(
                out,
                "{:>6}{}  {}{state}",
                member.slot,
                member.rates,
                member.path.as_deref().unwrap_or("-")
            )?;
        }
        let shares = self.shares.iter().filter(|it| *it.1 > 0.0);
        let shares: Vec<_> = shares
            .map(|(cause, share)| format!("{cause} {:.0}%", 100.0 * share))
            .collect();
        if shares.is_empty() {
            return write!(out, "The drives are idle.");
        }
        write!(out, "The drives' bytes: {}.", shares.join(", "))?;
        self.write_amplification
            .map_or(Ok(()), |it| write!(out, " Write amplification {it:.2}."))
    }
}
