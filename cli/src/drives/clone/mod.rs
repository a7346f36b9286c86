//! `shingle clone`.

mod copier;
mod map;
mod progress;
mod source;
mod target;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use serde_json::json;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use zbc_sys::Access;

use self::copier::Copier;
use self::map::Map;
use self::source::Source;
use super::activate::ACTIVATION_TIMEOUT;
use super::device::{Link, refuse_repeats};
use super::guard::Consent;
use super::{Cause, Device};
use crate::failure::{Failure, Outcome};
use crate::say;
use crate::size::{format_size, parse_size};

#[derive(Debug, clap::Args)]
pub struct CloneDrive {
    /// The drive or image to copy. It is only read
    from: PathBuf,
    /// A drive or image with the same zones, or the name of a new image
    to: PathBuf,
    /// Where progress and unreadable blocks are recorded [default: TO.map beside an image,
    /// otherwise shingle-clone-SERIAL.map in this folder]
    #[arg(long, value_name = "FILE")]
    map: Option<PathBuf>,
    /// Start afresh, even if the map shows an unfinished copy
    #[arg(long)]
    restart: bool,
    /// Split a read that fails down to this size, and no further [default: a physical block]
    #[arg(long, value_name = "S", value_parser = parse_size)]
    min_read: Option<u64>,
    #[command(flatten)]
    link: Link,
    #[command(flatten)]
    consent: Consent,
}

impl CloneDrive {
    pub fn run(self, json: bool) -> Outcome {
        refuse_repeats(&[self.from.clone(), self.to.clone()])?;
        // The claim keeps writers out. One who may only read the source copies it without that.
        let _claim = match self.link.open(&self.from, Access::Exclusive) {
            Err(error) if error.cause == Cause::InUse => return Err(error.into()),
            claim => claim.ok(),
        };
        let from = self.link.open(&self.from, Access::ReadOnly)?;
        let source = Source::survey(&from, self.min_read.unwrap_or(0))?;
        let to = target::open(
            &self.to,
            self.link.with_default_timeout(ACTIVATION_TIMEOUT),
            &source,
        )?;
        let mut map = self.begin(&source, &to)?;

        let stop = Arc::new(AtomicBool::new(false));
        for signal in [SIGTERM, SIGINT, SIGHUP] {
            signal_hook::flag::register(signal, stop.clone()).map_err(Failure::device)?;
        }
        let copied = Copier::new(&source, &to, &mut map, &stop).run()?;
        if map.unreadable().is_empty() {
            map.remove()?;
        }
        report(&from, &to, &map, copied, json)
    }

    /// Takes up an unfinished copy, or clears the target for a new one.
    fn begin(&self, source: &Source<'_>, to: &Device) -> Outcome<Map> {
        let path = self.map.clone().unwrap_or_else(|| default_map(to));
        let fresh = Map::new(path, source.identity(), to.drive.info().serial.clone());
        let ask = || {
            self.consent.check_membership(to)?;
            super::confirm_overwrite(std::slice::from_ref(to), self.consent.yes)
        };
        if let Some(earlier) = fresh.saved()?.filter(|_| !self.restart) {
            let name = fresh.path().display().to_string();
            let is_as_left = if fresh.continues(&earlier) {
                target::is_as_left(to, source, &earlier)?
            } else {
                Some(false)
            };
            if is_as_left != Some(false) {
                // The target may have been put to another use since.
                is_as_left.map_or_else(ask, |_| Ok(()))?;
                progress::note(&format!("going on from {name}"));
                return Ok(fresh.with_progress_of(earlier));
            }
            progress::note(&format!(
                "{name} is of another copy, or a drive has changed since, so this one starts afresh"
            ));
        }
        ask()?;
        // An old map must not outlive the old contents, and a new one vouches for empty zones.
        fresh.remove()?;
        fresh.check_writable()?;
        target::prepare(to, source)?;
        fresh.save()?;
        Ok(fresh)
    }
}

fn default_map(to: &Device) -> PathBuf {
    if to.path.is_file() {
        let mut name = to.path.clone().into_os_string();
        name.push(".map");
        return name.into();
    }
    let serial = &to.drive.info().serial;
    let serial = serial.replace(|it: char| !it.is_ascii_alphanumeric(), "-");
    format!("shingle-clone-{serial}.map").into()
}

fn report(from: &Device, to: &Device, map: &Map, copied: u64, json: bool) -> Outcome {
    let unreadable = map.unreadable();
    let blocks: u64 = unreadable.iter().map(|range| range.end - range.start).sum();
    let lost = blocks * u64::from(from.drive.info().logical_block_size);
    let (source, target): (&Path, &Path) = (&from.path, &to.path);
    let printed = || -> Outcome {
        if json {
            let row =
                |it: &std::ops::Range<u64>| json!({ "lba": it.start, "blocks": it.end - it.start });
            let rows: Vec<_> = unreadable.iter().map(row).collect();
            let object =
                json!({ "bytes_written": copied, "unreadable_bytes": lost, "unreadable": rows });
            say!("{object}");
            return Ok(());
        }
        let (source, target, copied) = (source.display(), target.display(), format_size(copied));
        say!("copied {source} to {target}, writing {copied}");
        for range in unreadable {
            say!(
                "  unreadable: {} block(s) at {}",
                range.end - range.start,
                range.start
            );
        }
        Ok(())
    };
    let printed = printed();
    if lost == 0 {
        return printed;
    }
    Err(from.failure(format_args!(
        "{} could not be read, and the copy has zeros there; {} lists the blocks, and the same command tries them again",
        format_size(lost),
        map.path().display()
    )))
}
