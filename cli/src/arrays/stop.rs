//! `array stop`.

use std::io;
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use serde_json::json;

use uuid::Uuid;

use super::members::{Members, Purpose};
use crate::control::Remote;
use crate::drives::{confirm, confirm_on_terminal};
use crate::failure::{Failure, Outcome};
use crate::say;
use crate::server::{self, delete_unserved, endangered_device};

const POLL_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Debug, clap::Args)]
pub struct Stop {
    /// Leave a running server alone. Delete a ublk device that gets none within this time, or
    /// before SIGTERM
    #[arg(long, value_name = "SECONDS|forever", value_parser = parse_wait)]
    if_unserved: Option<Duration>,
    /// Begin when this server has ended, which closes standard input
    #[arg(long, value_name = "PID", requires = "if_unserved", hide = true)]
    after: Option<u32>,
    /// Stop it even if it has clients, and delete the ublk device even if that is in use
    #[arg(long, short)]
    yes: bool,
    #[command(flatten)]
    members: Members,
}

impl Stop {
    pub fn run(&self, json: bool) -> Outcome {
        let stop = match self.if_unserved {
            Some(_) => server::Stop::armed_on_signals()?,
            None => server::Stop::on_signals()?,
        };
        let uuid = self.uuid()?;
        let (mut stopped, mut gone) = (false, self.after);
        if self.after.is_some() {
            let _ = nix::sys::prctl::set_name(c"ublk-minder");
            let _ = io::copy(&mut io::stdin(), &mut io::sink());
        } else if self.if_unserved.is_none() {
            let remote = self.members.remote()?;
            self.warn_of_users(uuid, remote.as_ref())?;
            gone = remote.as_ref().map(end_server).transpose()?;
            stopped = gone.is_some();
            if !stopped && let Some(pid) = self.members.holder()? {
                return Err(Failure::Device(format!(
                    "process {pid} holds the drives, and cannot be reached. If it is the server, `kill {pid}` stops it in good order"
                )));
            }
        }
        let deleted = delete_unserved(uuid, self.if_unserved.unwrap_or_default(), gone, &stop)?;
        if json {
            let (uuid, deleted) = (uuid.to_string(), deleted.map(|it| it.display().to_string()));
            say!(
                "{:#}",
                json!({ "uuid": uuid, "stopped": stopped, "deleted": deleted })
            );
            return Ok(());
        }
        if stopped {
            say!("Stopped array {uuid}.");
        }
        match deleted {
            Some(node) => say!("Deleted {}, which had no server.", node.display()),
            None if !stopped && self.if_unserved.is_none() => say!("Array {uuid} is not running."),
            None => {}
        }
        Ok(())
    }

    fn warn_of_users(&self, array: Uuid, remote: Option<&Remote>) -> Outcome {
        let process = remote
            .and_then(|it| it.process)
            .map(|it| it.as_raw().cast_unsigned());
        if let Some(node) = endangered_device(array, process) {
            let danger = format!(
                "{} is in use or waits for a server. Whatever has not been unmounted from it \
loses its last writes, as in a power cut",
                node.display()
            );
            return confirm(&danger, self.yes);
        }
        match remote.and_then(|it| it.status().ok()).map(|it| it.clients) {
            Some(clients) if !clients.is_empty() => {
                let danger = format!("this cuts off the array's clients: {}", clients.join(", "));
                confirm_on_terminal(&danger, self.yes)
            }
            _ => Ok(()),
        }
    }

    fn uuid(&self) -> Outcome<Uuid> {
        if let Some(uuid) = self.members.uuid()? {
            return Ok(uuid);
        }
        if let Some(remote) = self.members.remote()? {
            return Uuid::parse_str(&remote.status()?.uuid).map_err(Failure::device);
        }
        let drives = self.members.open(Purpose::Inspect)?;
        let mut uuids = (drives.iter()).filter_map(server::OpenDrive::array);
        let first = uuids
            .next()
            .filter(|&first| uuids.all(|other| other == first));
        first.ok_or_else(|| Failure::device("the drives do not belong to one array: give --uuid"))
    }
}

/// Ends the process that has the array open, and returns its number once the array is closed.
fn end_server(remote: &Remote) -> Outcome<u32> {
    let process = remote.process.ok_or_else(|| {
        Failure::device("the server runs in another container: stop it from there")
    })?;
    kill(process, Signal::SIGTERM).map_err(|error| {
        Failure::Device(format!(
            "cannot stop process {process} ({error}): run this as its user"
        ))
    })?;
    while remote.is_there() {
        std::thread::sleep(POLL_INTERVAL);
    }
    Ok(process.as_raw().cast_unsigned())
}

/// Seconds, or [`Duration::MAX`] for `forever`.
pub fn parse_wait(text: &str) -> Result<Duration, String> {
    match text.parse::<u32>() {
        Ok(seconds) => Ok(Duration::from_secs(seconds.into())),
        Err(_) if text == "forever" => Ok(Duration::MAX),
        Err(_) => Err("give a whole number of seconds, or `forever`".into()),
    }
}
