//! `array create`.

use std::path::PathBuf;

use serde_json::json;
use shingle_driver::{Array, CreateError, Scheme};

use super::parameters::Parameters;
use crate::drives::{Access, Link, confirm_overwrite};
use crate::failure::{Failure, Outcome};
use crate::say;
use crate::server::disk_of;
use crate::size::{format_size, parse_size};

#[derive(Debug, clap::Args)]
#[command(after_long_help = scheme_list())]
pub struct Create {
    /// The RAID scheme [default: ft-raid where every drive has free tracks, otherwise log]
    #[arg(long, value_name = "NAME")]
    scheme: Option<Scheme>,
    /// The version of the format; `--format 1` makes a log that earlier releases can open
    #[arg(long, value_name = "N")]
    format: Option<u32>,
    /// Use no more of the drives than a volume of this size needs
    #[arg(long, value_parser = parse_size)]
    size: Option<u64>,
    /// A drive that holds only the write cache; give two for a mirror
    #[arg(long, value_name = "DEV")]
    cache: Vec<PathBuf>,
    /// Destroy what the drives hold without asking
    #[arg(long, short)]
    yes: bool,
    /// The drives to format
    #[arg(value_name = "DEV", required = true)]
    drives: Vec<PathBuf>,
    #[command(flatten)]
    link: Link,
    #[command(flatten)]
    parameters: Parameters,
}

fn scheme_list() -> String {
    let lines = Scheme::all().map(|scheme| format!("  {scheme:<11}{}", scheme.summary()));
    format!("Schemes:\n{}", lines.collect::<Vec<_>>().join("\n"))
}

impl Create {
    pub fn run(&self, json: bool) -> Outcome {
        let paths = [&self.drives[..], &self.cache].concat();
        let devices = self.link.open_all(&paths, Access::Exclusive)?;
        let disks: Vec<_> = devices.iter().map(disk_of).collect();
        let members = disks[..self.drives.len()].iter();
        let smallest = members
            .map(|disk| disk.drive().info().capacity_bytes())
            .min();
        let mut options = self.parameters.options(smallest.unwrap_or(0));
        options.scheme = self.scheme;
        options.format = self.format;
        options.capacity_bytes = self.size;
        options.cache_devices = self.cache.len();

        let preview = Array::preview(&disks, &options).map_err(refusal)?;
        let (scheme, capacity) = (preview.scheme, preview.capacity_bytes);
        if let Some(flag) = options.unused_by(scheme).first() {
            return Err(Failure::Usage(format!(
                "--{flag} means nothing to {scheme}: leave it out, or choose another --scheme"
            )));
        }
        let format = preview.format;
        if scheme.name() == "log" && format == 1 && self.format.is_none() {
            log::warn!(
                "these drives have too few, too many or too small zones for format 3, so the array \
                 gets format 1, which is slower and less safe"
            );
        }
        confirm_overwrite(&devices, self.yes)?;
        let uuid = Array::create(&disks, &options).map_err(refusal)?;

        if json {
            let (uuid, scheme) = (uuid.to_string(), scheme.name());
            let created = json!({ "uuid": uuid, "scheme": scheme, "format": format, "capacity_bytes": capacity });
            say!("{created:#}");
        } else {
            let (size, count) = (format_size(capacity), disks.len());
            say!("Created array {uuid}: {scheme}, {size} on {count} drives.");
            say!("Serve it with `shingle serve --socket PATH DEV...`.");
        }
        Ok(())
    }
}

fn refusal(error: CreateError) -> Failure {
    match error {
        CreateError::InvalidOption(cause) => Failure::Usage(cause),
        other => Failure::device(other),
    }
}
