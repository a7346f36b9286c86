//! `array create`.

use std::path::PathBuf;

use clap::builder::Resettable::Reset;
use serde_json::json;
use shingle_driver::{Array, ArrayName, CreateError, CreateOptions, Disk, Preview, Scheme};

use super::parameters::Parameters;
use crate::drives::{Access, Device, Link, confirm_overwrite, shared_device};
use crate::failure::{Failure, Outcome};
use crate::say;
use crate::server::disk_of;
use crate::size::{format_size, parse_size};

/// From this size on, a rebuild takes half a day or more.
const LARGE_DRIVE_BYTES: u64 = 8_000_000_000_000;
const OTHERS: &str = "Other schemes and formats";

#[derive(Debug, clap::Args)]
#[command(after_long_help = scheme_list())]
#[command(mut_arg("parity", |it| it.help_heading(Reset).display_order(0)))]
#[command(mut_arg("spare", |it| it.help_heading(Reset).display_order(4)))]
pub struct Create {
    /// A name that can stand for the array's UUID; for log of format 4
    #[arg(long)]
    name: Option<ArrayName>,
    /// Use no more of the drives than a volume of this size needs
    #[arg(long, value_parser = parse_size)]
    size: Option<u64>,
    /// Use all of unequal drives, as far as parity allows; for log of format 3 or 4
    #[arg(long)]
    use_all: bool,
    /// Destroy what the drives hold without asking
    #[arg(long, short)]
    yes: bool,
    /// The drives to format
    #[arg(value_name = "DEV", required = true)]
    drives: Vec<PathBuf>,
    #[command(flatten)]
    link: Link,
    /// The RAID scheme [default: ft-raid where every drive has free tracks, otherwise log]
    #[arg(long, value_name = "NAME", help_heading = OTHERS)]
    scheme: Option<Scheme>,
    /// The version of the format; earlier releases can open a log of 3 or 1 and an ft-raid of 2
    #[arg(long, value_name = "N", help_heading = OTHERS)]
    format: Option<u32>,
    /// A drive that holds only the write cache; give two for a mirror
    #[arg(long, value_name = "DEV", help_heading = OTHERS)]
    cache: Vec<PathBuf>,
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
        options.name.clone_from(&self.name);
        options.capacity_bytes = self.size;
        options.use_all = self.use_all;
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
                "these drives have too few, too many or too small zones for format 4, so the array \
                 gets format 1, which is slower and less safe"
            );
        }
        let unused = Array::unused_bytes(&disks, &options).map_err(refusal)?;
        let advice = advice(&disks, &options, &preview, unused);
        // Before the question, so that there is time to think again.
        advice.iter().for_each(|sentence| log::warn!("{sentence}"));
        confirm_overwrite(&devices, self.yes)?;
        let uuid = Array::create(&disks, &options).map_err(refusal)?;
        devices.iter().for_each(Device::announce_change);

        if json {
            let (uuid, scheme) = (uuid.to_string(), scheme.name());
            let created = json!({
                "uuid": uuid, "name": self.name.as_ref().map(ArrayName::as_str),
                "scheme": scheme, "format": format, "capacity_bytes": capacity,
                "unused_bytes": unused, "advice": advice
            });
            say!("{created:#}");
        } else {
            let (size, count) = (format_size(capacity), disks.len());
            say!("Created array {uuid}: {scheme}, {size} on {count} drives.");
            say!("Serve it with `shingle serve --socket PATH DEV...`.");
        }
        Ok(())
    }
}

/// Where the array would be smaller or less safe than the user may expect.
fn advice(disks: &[Disk], options: &CreateOptions, preview: &Preview, unused: u64) -> Vec<String> {
    let mut advice = Vec::from_iter(shared_device(disks.iter().map(Disk::name)));
    let members = &disks[..disks.len() - options.cache_devices];
    let sizes = members.iter().map(|it| it.drive().info().capacity_bytes());
    let is_elastic = preview.scheme.name() == "log" && preview.format >= 3;
    if options.capacity_bytes.is_none() && unused > 0 {
        let remedy = match (is_elastic, options.use_all) {
            (true, false) => "--use-all uses them as far as parity allows",
            (true, true) => "the other drives have no room for its parity",
            (false, _) => "only `log` of format 3 or 4 can use them, with --use-all",
        };
        let unused = format_size(unused);
        advice.push(format!(
            "the drives differ in size, so {unused} of the larger ones stay unused: {remedy}"
        ));
    }
    if let Some(percent) = conventional_cost(disks, options, preview).filter(|_| !is_elastic) {
        advice.push(format!(
            "the drives have too few conventional zones for this scheme's maps: with more, the volume \
             would be about {percent}% larger. `log` of format 3 or 4 needs only one"
        ));
    }
    let could_have_two = options.parity.is_none() && preview.scheme.parities().contains(&2);
    if could_have_two && sizes.max() >= Some(LARGE_DRIVE_BYTES) {
        advice.push(
            "drives this large take many hours to rebuild, and with one parity a bad sector on \
             another drive then costs data: consider two parities, with --parity 2"
                .into(),
        );
    }
    advice
}

/// By how many percent the volume would grow if only sequential zones set its size.
fn conventional_cost(disks: &[Disk], options: &CreateOptions, preview: &Preview) -> Option<usize> {
    options.capacity_bytes.is_none().then_some(())?;
    let zones_suffice = |percent: &u64| {
        let mut larger = options.clone();
        (larger.scheme, larger.format) = (Some(preview.scheme), Some(preview.format));
        larger.capacity_bytes = Some(preview.capacity_bytes / 100 * (100 + percent));
        matches!(
            Array::preview(disks, &larger),
            Ok(_) | Err(CreateError::ConventionalSpace { .. })
        )
    };
    let percents: Vec<u64> = (1..=31).collect();
    zones_suffice(&1).then(|| percents.partition_point(zones_suffice))
}

fn refusal(error: CreateError) -> Failure {
    match error {
        CreateError::InvalidOption(cause) => Failure::Usage(cause),
        other => Failure::device(other),
    }
}
