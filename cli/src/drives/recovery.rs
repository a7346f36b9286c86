//! `shingle recovery-limit`.

use std::time::Duration;

use serde_json::json;

use super::device::Dev;
use super::parse_seconds;
use crate::failure::{Failure, Outcome};
use crate::say;

#[derive(Debug, clap::Args)]
pub struct RecoveryLimit {
    #[command(flatten)]
    dev: Dev,
    /// Set it, until the drive loses power; 0 lifts it. Only parity makes up for a read that is given up
    #[arg(long, value_name = "SECONDS", value_parser = parse_seconds)]
    set: Option<Duration>,
}

impl RecoveryLimit {
    pub fn run(self, json: bool) -> Outcome {
        let device = self.dev.open_to(self.set.is_some())?;
        let name = device.path.display();
        let limit = match self.set {
            Some(limit) => device.drive.set_recovery_limit(limit).map(Some),
            None => device.drive.recovery_limit(),
        };
        let limit = limit.map_err(|error| match error {
            zbc_sys::Error::LimitTooLong { .. } => Failure::usage(format_args!("{name}: {error}")),
            _ if self.set.is_some() => {
                device.failure(format_args!("the limit was not set: {error}"))
            }
            _ => device.failure(error),
        })?;
        if self.set.is_some() && device.emulator.is_some() {
            log::warn!("{name} keeps the limit only while it is open, as under `shingle emu run`");
        }
        if json {
            let milliseconds = limit.map(|limit| limit.as_millis() as u64);
            say!("{}", json!({ "recovery_limit_ms": milliseconds }));
        } else {
            let limit = limit.map_or("not reported".into(), describe_limit);
            say!("{name}: the limit on error recovery is {limit}");
        }
        Ok(())
    }
}

pub(super) fn describe_limit(limit: Duration) -> String {
    if limit.is_zero() {
        return "not set".into();
    }
    format!("{} s", limit.as_millis() as f64 / 1000.0)
}
