//! `shingle health`.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::Serialize;
use serde_json::json;
use zbc_sys::{Access, HeadState, Power};

use super::device::Link;
use super::probe::{Unusable, refuse_unusable};
use super::recovery::describe_limit;
use crate::failure::Outcome;
use crate::say;

#[derive(Debug, clap::Args)]
pub struct Health {
    /// sg nodes, disk nodes, /dev/disk/by-id links, emulator images, or disks holding one
    #[arg(value_name = "DEV", required = true)]
    paths: Vec<PathBuf>,
    /// Read a sleeping drive too, which may spin it up
    #[arg(long)]
    wake: bool,
    #[command(flatten)]
    link: Link,
}

/// What one drive says. The field names are the JSON keys.
#[derive(Default, Serialize)]
struct Reading {
    path: String,
    serial: Option<String>,
    /// It was left asleep, and nothing but its power condition was read.
    asleep: bool,
    power: Option<String>,
    predicted_failure: Option<bool>,
    temperature_c: Option<i16>,
    temperature_limit_c: Option<i16>,
    power_on_hours: Option<u64>,
    grown_defects: Option<u64>,
    pending_defects: Option<u64>,
    uncorrected_errors: Option<u64>,
    link_errors: Option<u64>,
    recovery_limit_ms: Option<u64>,
    zone_statistics: Option<BTreeMap<&'static str, u64>>,
    heads: Option<Vec<Head>>,
}

#[derive(Serialize)]
struct Head {
    id: u32,
    state: String,
}

impl Health {
    pub fn run(self, json: bool) -> Outcome {
        let (mut drives, mut unusable) = (Vec::new(), Vec::new());
        for path in &self.paths {
            match self.read(path) {
                Ok(reading) => drives.push(reading),
                Err(problem) => unusable.push(Unusable::new(path, problem)),
            }
        }
        if json {
            say!("{}", json!({ "drives": drives, "unusable": unusable }));
        } else {
            drives.iter().try_for_each(Reading::print)?;
        }
        refuse_unusable(&unusable)
    }

    fn read(&self, path: &Path) -> Result<Reading, String> {
        let sleeping = |power: Power| Reading {
            path: path.display().to_string(),
            asleep: true,
            power: Some(power.to_string()),
            ..Reading::default()
        };
        if !self.wake
            && let Some(power) = self.link.sleeping(path)
        {
            return Ok(sleeping(power));
        }
        let device = self.link.open(path, Access::ReadOnly);
        let drive = device.map_err(|error| error.problem)?.drive;
        let failed = |error: zbc_sys::Error| error.to_string();
        let power = drive.power().map_err(failed)?;
        let health = drive.health().map_err(failed)?;
        // What a failing drive has said is worth showing, whatever becomes of this.
        let limit = drive.recovery_limit().unwrap_or_else(|error| {
            log::warn!("{}: {error}", path.display());
            None
        });
        let heads = health.heads.iter().map(|head| Head {
            id: head.id.0,
            state: head.state.to_string(),
        });
        Ok(Reading {
            path: path.display().to_string(),
            serial: Some(drive.info().serial.clone()).filter(|it| !it.is_empty()),
            asleep: false,
            power: power.map(|power| power.to_string()),
            predicted_failure: health.predicted_failure,
            temperature_c: health.temperature.map(|it| it.0),
            temperature_limit_c: health.temperature_limit.map(|it| it.0),
            power_on_hours: health.powered_on.map(|time| time.as_secs() / 3600),
            grown_defects: health.grown_defects,
            pending_defects: health.pending_defects,
            uncorrected_errors: health.uncorrected_errors,
            link_errors: health.link_errors,
            recovery_limit_ms: limit.map(|limit| limit.as_millis() as u64),
            heads: Some(heads.collect::<Vec<_>>()).filter(|it| !it.is_empty()),
            zone_statistics: Some(health.zone_statistics).filter(|it| !it.is_empty()),
        })
    }
}

impl Reading {
    fn print(&self) -> Outcome {
        let verdict = match self.predicted_failure {
            _ if self.asleep => "asleep, and left so; add --wake to read it",
            Some(true) => "the drive PREDICTS ITS FAILURE; copy its data and replace it",
            Some(false) => "no failure is predicted",
            None => "the drive does not say whether it expects to fail",
        };
        say!("{}: {verdict}", self.path);
        if self.asleep {
            return Ok(());
        }
        let count = |count: Option<u64>| count.map(|count| count.to_string());
        let limit = (self.temperature_limit_c).map(|limit| format!(", of at most {limit}"));
        let temperature = |degrees| format!("{degrees} °C{}", limit.unwrap_or_default());
        let recovery = self.recovery_limit_ms.map(Duration::from_millis);
        let rows = [
            ("serial", self.serial.clone()),
            ("temperature", self.temperature_c.map(temperature)),
            ("power-on hours", count(self.power_on_hours)),
            ("grown defects", count(self.grown_defects)),
            ("pending defects", count(self.pending_defects)),
            ("uncorrected errors", count(self.uncorrected_errors)),
            ("link errors", count(self.link_errors)),
            ("recovery limit", recovery.map(describe_limit)),
            ("heads", self.heads.as_deref().map(describe_heads)),
        ];
        for (name, value) in rows {
            say!(
                "  {name:<22} {}",
                value.as_deref().unwrap_or("not reported")
            );
        }
        for (name, count) in self.zone_statistics.iter().flatten() {
            say!("  {:<22} {count}", name.replace('_', " "));
        }
        Ok(())
    }
}

/// Counts the good heads, and names the others.
fn describe_heads(heads: &[Head]) -> String {
    let good = HeadState::Good.to_string();
    let others = heads.iter().filter(|head| head.state != good);
    let mut parts: Vec<_> = others
        .map(|Head { id, state }| format!("head {id} {state}"))
        .collect();
    parts.insert(
        0,
        format!("{} of {} good", heads.len() - parts.len(), heads.len()),
    );
    parts.join(", ")
}
