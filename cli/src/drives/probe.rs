//! `shingle probe`.

use std::path::{Path, PathBuf};

use ftwrite_ext::FtWrite;
use serde::Serialize;
use serde_json::json;
use zbc_sys::{
    Access, Attachment, Caching, Drive, Lba, Model, Power, Protocol, ZoneFilter, ZoneKind,
};

use super::device::Link;
use super::machine::Sysfs;
use super::{Device, machine_drives};
use crate::failure::{Failure, Outcome};
use crate::say;
use crate::size::format_size;

#[derive(Debug, clap::Args)]
pub struct Probe {
    /// sg nodes, disk nodes, /dev/disk/by-id links, emulator images, or disks holding one
    #[arg(value_name = "DEV")]
    paths: Vec<PathBuf>,
    /// Read the label of a sleeping drive too, which spins it up
    #[arg(long)]
    wake: bool,
    #[command(flatten)]
    link: Link,
}

/// What is known of one drive. The field names are the JSON keys.
#[derive(Serialize)]
pub(super) struct Description {
    path: String,
    model: String,
    protocol: String,
    data_protocol: String,
    logical_block_size: u32,
    physical_block_size: u32,
    capacity_bytes: u64,
    zone_count: usize,
    ftwrite: bool,
    vendor: String,
    product: String,
    revision: String,
    serial: String,
    designator: Option<String>,
    power: Option<String>,
    emulated: bool,
    nodes: Vec<String>,
    other_paths: Vec<String>,
    zone_size_bytes: Option<u64>,
    conventional_zones: usize,
    gap_zones: usize,
    max_open_zones: Option<u32>,
    unrestricted_reads: bool,
    track_size_bytes: Option<u64>,
    tracks_per_band: Option<u32>,
    max_transfer_bytes: usize,
    write_cache: Option<bool>,
    look_ahead: Option<bool>,
    queue_depth: Option<u32>,
    array: Option<String>,
    notes: Vec<String>,
}

/// A named drive that does not answer.
#[derive(Serialize)]
pub(super) struct Unusable {
    path: String,
    problem: String,
}

impl Unusable {
    pub fn new(path: &Path, problem: String) -> Self {
        let path = path.display().to_string();
        Self { path, problem }
    }
}

pub(super) fn refuse_unusable(unusable: &[Unusable]) -> Outcome {
    let describe = |Unusable { path, problem }: &Unusable| format!("{path}: {problem}");
    let problems: Vec<_> = unusable.iter().map(describe).collect();
    if problems.is_empty() {
        return Ok(());
    }
    Err(Failure::device(problems.join("\nshingle: ")))
}

impl Probe {
    pub fn run(self, json: bool) -> Outcome {
        let named = !self.paths.is_empty();
        let (mut drives, mut unusable) = (Vec::new(), Vec::new());
        for path in if named { self.paths } else { machine_drives() } {
            let opened = if self.wake {
                self.link.open(&path, Access::ReadOnly)
            } else {
                self.link.open_without_waking(&path)
            };
            let described = match opened {
                Ok(device) => {
                    Description::of(&device, self.wake).map_err(|error| error.to_string())
                }
                Err(error) => Err(error.problem),
            };
            match described {
                Ok(description) => drives.push(description),
                Err(problem) => unusable.push(Unusable::new(&path, problem)),
            }
        }
        if json {
            say!("{}", json!({ "drives": drives, "unusable": unusable }));
        } else {
            drives.iter().try_for_each(Description::print)?;
            for Unusable { path, problem } in unusable.iter().filter(|_| !named) {
                say!("{path}: cannot be used\n  {problem}");
            }
            if !named && drives.iter().all(|drive| drive.zone_count == 0) {
                say!(
                    "No zoned drive was found. If one is connected, its adapter may hide it: try a SATA port on \
                     the mainboard, update the adapter's firmware, and load the sg module.\n\
                     `shingle emu create FILE` makes an emulated one."
                );
            }
        }
        refuse_unusable(if named { &unusable } else { &[] })
    }
}

impl Description {
    pub fn of(device: &Device, wake: bool) -> Result<Self, zbc_sys::Error> {
        let (drive, info) = (&device.drive, device.drive.info());
        let bytes = |blocks: u64| blocks * u64::from(info.logical_block_size);
        let zoned = info.model.is_zoned();
        let zone_count = zoned
            .then(|| drive.count_zones(Lba(0), ZoneFilter::All))
            .transpose()?;
        let caching = drive.caching().unwrap_or_default();
        let is_real = device.emulator.is_none();
        let queue_depth = device.sysfs.queue_depth().filter(|_| is_real);
        let mut notes = notes(device);
        notes.extend(speed_notes(caching, queue_depth));
        let tracks = drive.free_tracks().unwrap_or_else(|error| {
            notes.push(error.to_string());
            None
        });
        let power = drive.power().unwrap_or_default();
        let may_read = wake || !power.is_some_and(Power::is_asleep);
        if !may_read {
            notes.push(
                "The drive is asleep, so its label was not read. Add --wake to read it.".into(),
            );
        }
        let (conventional_zones, gap_zones) = zones_without_pointer(drive);
        let others = device.sysfs.other_paths();
        let others = others.iter().filter_map(Sysfs::node);
        Ok(Self {
            other_paths: others.map(|node| node.display().to_string()).collect(),
            designator: drive.identity().ok().and_then(|it| it.designator),
            power: power.map(|power| power.to_string()),
            path: device.path.display().to_string(),
            model: if info.zone_domains {
                "zone-domains".into()
            } else {
                info.model.to_string()
            },
            protocol: info.protocol.to_string(),
            data_protocol: info.data_protocol.to_string(),
            logical_block_size: info.logical_block_size,
            physical_block_size: info.physical_block_size,
            capacity_bytes: info.capacity_bytes(),
            zone_count: zone_count.unwrap_or(0),
            ftwrite: tracks.is_some(),
            vendor: info.vendor.clone(),
            product: info.product.clone(),
            revision: info.revision.clone(),
            serial: info.serial.clone(),
            emulated: device.emulator.is_some(),
            nodes: [device.sysfs.sg_node(), device.sysfs.disk_node()]
                .iter()
                .flatten()
                .map(|node| node.display().to_string())
                .collect(),
            zone_size_bytes: zoned
                .then(|| drive.zone_at(Lba(0)))
                .transpose()?
                .map(|zone| bytes(zone.length)),
            conventional_zones,
            gap_zones,
            max_open_zones: info.max_open_zones,
            unrestricted_reads: info.unrestricted_reads,
            track_size_bytes: tracks.map(|tracks| bytes(tracks.track_blocks.into())),
            tracks_per_band: tracks.map(|tracks| tracks.tracks_per_band),
            max_transfer_bytes: info.max_transfer,
            write_cache: caching.write_cache,
            look_ahead: caching.look_ahead,
            queue_depth,
            array: may_read.then(|| device.array_membership()).flatten(),
            notes,
        })
    }

    pub fn print(&self) -> Outcome {
        say!(
            "{}: {}, {}",
            self.path,
            self.model,
            format_size(self.capacity_bytes)
        );
        say!(
            "  drive     {} {} {}, serial {}",
            self.vendor,
            self.product,
            self.revision,
            self.serial
        );
        if !self.nodes.is_empty() {
            say!("  nodes     {}", self.nodes.join(", "));
        }
        if !self.other_paths.is_empty() {
            say!("  also at   {}", self.other_paths.join(", "));
        }
        let data = (self.data_protocol != self.protocol)
            .then(|| format!(" with data by {}", self.data_protocol));
        say!(
            "  protocol  {}{}, up to {} a command",
            self.protocol,
            data.unwrap_or_default(),
            format_size(self.max_transfer_bytes as u64)
        );
        let switch = |setting| match setting {
            Some(true) => "on",
            Some(false) => "off",
            None => "not reported",
        };
        say!(
            "  cache     write cache {}, look-ahead {}",
            switch(self.write_cache),
            switch(self.look_ahead)
        );
        if let Some(depth) = self.queue_depth {
            say!("  queue     depth {depth}");
        }
        say!(
            "  blocks    {} bytes logical, {} physical",
            self.logical_block_size,
            self.physical_block_size
        );
        if let Some(size) = self.zone_size_bytes {
            let open = self
                .max_open_zones
                .map_or("any number".into(), |limit| format!("at most {limit}"));
            let gaps = (self.gap_zones > 0).then(|| format!(", {} gap(s)", self.gap_zones));
            let gaps = gaps.unwrap_or_default();
            say!(
                "  zones     {} of {}, {} conventional{gaps}, {open} open",
                self.zone_count,
                format_size(size),
                self.conventional_zones
            );
            let tracks = self.track_size_bytes.zip(self.tracks_per_band);
            let tracks = tracks.map(|(size, tracks)| {
                format!(
                    "yes: bands of {tracks} tracks of {}, the first one free",
                    format_size(size)
                )
            });
            say!("  FTWrite   {}", tracks.as_deref().unwrap_or("no"));
        }
        if let Some(array) = &self.array {
            say!("  array     {array}");
        }
        for note in &self.notes {
            say!("  note      {note}");
        }
        Ok(())
    }
}

/// How many conventional zones there are, and how many gap zones.
fn zones_without_pointer(drive: &Drive) -> (usize, usize) {
    let listed = drive.zones_matching(Lba(0), usize::MAX, ZoneFilter::NotWritePointer);
    let zones = listed.unwrap_or_default();
    let gaps = zones.iter().filter(|it| it.kind == ZoneKind::Gap).count();
    (zones.len() - gaps, gaps)
}

/// Settings that slow a drive down, and how to change them.
fn speed_notes(caching: Caching, queue_depth: Option<u32>) -> impl Iterator<Item = String> {
    let notes = [
        (
            caching.write_cache == Some(false),
            "The write cache is off, so a stream of writes loses a revolution between commands. Shingle \
             flushes when it must, so it is safe to turn on: `sdparm --set WCE`, or `hdparm -W1` for SATA.",
        ),
        (
            caching.look_ahead == Some(false),
            "Look-ahead is off, so a stream of reads loses a revolution between commands. Turn it on: \
             `sdparm --clear DRA`, or `hdparm -A1` for SATA.",
        ),
        (
            queue_depth == Some(1),
            "The drive gets one command at a time, so it cannot reorder scattered reads. Check \
             `device/queue_depth` in sysfs, and that a SATA port is in AHCI mode.",
        ),
    ];
    notes
        .into_iter()
        .filter(|note| note.0)
        .map(|note| note.1.to_owned())
}

/// What keeps a drive from being used as a zoned one, which layer is at fault, and what to do.
fn notes(device: &Device) -> Vec<String> {
    let (info, sysfs) = (device.drive.info(), &device.sysfs);
    let is_real = device.emulator.is_none();
    let seems_ordinary = info.model == Model::Conventional && info.protocol == Protocol::Scsi;
    let notes = [
        (
            info.zone_domains,
            "The drive has zone domains: each part of it is conventional, shingled or inactive as its owner \
             has set it. `shingle realms` lists the parts, and `shingle zone activate` converts them.",
        ),
        (
            info.model == Model::DriveManaged,
            "The drive is shingled, but manages that itself and shows no zones, unlike a host-managed or \
             host-aware one. No setting changes that. Use it as an ordinary disk, best with the `log` scheme.",
        ),
        (
            info.attachment == Attachment::HidesZones,
            "The adapter hides the zones and presents an ordinary disk. Shingle reaches them through ATA \
             passthrough; for other software, update the adapter's firmware or use a SATA port on the mainboard.",
        ),
        (
            seems_ordinary && info.attachment == Attachment::BlocksAta,
            "The adapter or USB bridge passes no ATA commands, and would hide the zones of a host-managed \
             drive. If this is one, connect it to a SATA port on the mainboard or to an adapter that knows ZAC.",
        ),
        (
            seems_ordinary
                && info.attachment != Attachment::BlocksAta
                && is_real
                && sysfs.is_on_usb(),
            "USB bridges often hide zones. If this is a host-managed drive, try --protocol ata, or connect it \
             to a SATA port.",
        ),
        (
            info.model.is_zoned() && is_real && sysfs.is_known() && !sysfs.has_blocks(),
            "The kernel offers no usable disk node: it lacks zoned support, or refuses the zone size or \
             restricted reads. Shingle works from the sg node.",
        ),
        (
            !info.unrestricted_reads,
            "The drive refuses reads above a write pointer and across zones.",
        ),
    ];
    let notes = notes
        .into_iter()
        .filter(|note| note.0)
        .map(|note| note.1.to_owned());
    notes
        .chain(sysfs.kernel_use().map(|usage| format!("In use: {usage}.")))
        .collect()
}
