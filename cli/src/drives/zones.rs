//! `shingle zones`.

use std::collections::BTreeMap;
use std::io::{self, BufWriter, IsTerminal, Write};

use serde::{Serialize, Serializer};
use zbc_sys::{Access, Lba, Zone, ZoneCondition, ZoneFilter, ZoneKind};

use super::Device;
use super::device::Dev;
use super::map::Map;
use crate::failure::{Failure, Outcome};
use crate::size::format_size;

/// Zones fetched at a time, so that millions take little memory.
const PAGE: usize = 8191;

#[derive(Debug, clap::Args)]
pub struct Zones {
    #[command(flatten)]
    dev: Dev,
    /// Begin with the zone that holds this block
    #[arg(long, value_name = "LBA", default_value_t = 0)]
    start: u64,
    /// End with the zone that holds this block
    #[arg(long, value_name = "LBA")]
    end: Option<u64>,
    /// List at most this many zones
    #[arg(long, value_name = "N")]
    count: Option<usize>,
    /// List only these zones
    #[arg(long, value_name = "F", default_value = "all", value_parser = filters())]
    filter: Filter,
    #[command(flatten)]
    form: Form,
}

#[derive(Debug, clap::Args)]
#[group(multiple = false)]
struct Form {
    /// Print comma-separated values
    #[arg(long)]
    csv: bool,
    /// Print only the totals
    #[arg(long)]
    summary: bool,
    /// Draw how full the zones are, and print the totals
    #[arg(long)]
    map: bool,
}

/// Filters are applied here and not by the drive, so that each zone's index is known.
#[derive(Debug, Clone, Copy)]
enum Filter {
    Standard(ZoneFilter),
    Open,
    Conventional,
    Sequential,
}

fn filters() -> impl clap::builder::TypedValueParser<Value = Filter> {
    let standard = (0..=u8::MAX)
        .filter_map(ZoneFilter::from_code)
        .map(|filter| (filter.name(), Filter::Standard(filter)));
    let ours = [
        ("open", Filter::Open),
        ("conventional", Filter::Conventional),
        ("sequential", Filter::Sequential),
    ];
    super::one_of(standard.chain(ours))
}

impl Filter {
    fn matches(self, zone: &Zone) -> bool {
        match self {
            Self::Standard(filter) => filter.matches(zone),
            Self::Open => zone.condition.is_open(),
            Self::Conventional => zone.kind == ZoneKind::Conventional,
            Self::Sequential => zone.kind.has_pointer(),
        }
    }
}

/// One zone. The field names are the JSON keys.
#[derive(Serialize)]
struct Row {
    index: usize,
    #[serde(rename = "type", serialize_with = "as_text")]
    kind: ZoneKind,
    #[serde(serialize_with = "as_text")]
    condition: ZoneCondition,
    start: u64,
    length: u64,
    write_pointer: Option<u64>,
    reset_advised: bool,
    non_sequential: bool,
}

const CSV_HEADER: &str =
    "index,type,condition,start,length,write_pointer,reset_advised,non_sequential";

fn as_text<S: Serializer>(
    value: &impl std::fmt::Display,
    serializer: S,
) -> Result<S::Ok, S::Error> {
    serializer.collect_str(value)
}

impl Row {
    fn new(index: usize, zone: &Zone) -> Self {
        let Zone {
            kind,
            condition,
            length,
            reset_advised,
            non_sequential,
            ..
        } = *zone;
        let write_pointer = zone.write_pointer.map(|pointer| pointer.0);
        Self {
            index,
            kind,
            condition,
            start: zone.start.0,
            length,
            write_pointer,
            reset_advised,
            non_sequential,
        }
    }

    fn print(&self, csv: bool, out: &mut impl Write) -> io::Result<()> {
        let Self {
            index,
            kind,
            condition,
            start,
            length,
            reset_advised,
            non_sequential,
            ..
        } = *self;
        let pointer = self.write_pointer.map(|pointer| pointer.to_string());
        if csv {
            let pointer = pointer.unwrap_or_default();
            return writeln!(
                out,
                "{index},{kind},{condition},{start},{length},{pointer},{reset_advised},{non_sequential}"
            );
        }
        let pointer = pointer.as_deref().unwrap_or("-");
        let advice = if reset_advised { "  reset advised" } else { "" };
        let order = if non_sequential {
            "  non-sequential"
        } else {
            ""
        };
        writeln!(
            out,
            "{index:>7}  {kind:<20}  {condition:<17} {start:>12} {length:>9} {pointer:>13}{advice}{order}"
        )
    }
}

/// Totals of the listed zones. Free tracks count in neither the written nor the sequential bytes.
#[derive(Default, Serialize)]
struct Summary {
    zones: usize,
    bytes: u64,
    sequential_bytes: u64,
    written_bytes: u64,
    #[serde(serialize_with = "as_names")]
    types: BTreeMap<ZoneKind, usize>,
    #[serde(serialize_with = "as_names")]
    conditions: BTreeMap<ZoneCondition, usize>,
}

fn as_names<S: Serializer>(
    counts: &BTreeMap<impl ToString, usize>,
    serializer: S,
) -> Result<S::Ok, S::Error> {
    serializer.collect_map(counts.iter().map(|(name, count)| (name.to_string(), count)))
}

fn list(counts: &BTreeMap<impl std::fmt::Display, usize>) -> String {
    counts
        .iter()
        .map(|(name, count)| format!("{count} {name}"))
        .collect::<Vec<_>>()
        .join(", ")
}

impl Summary {
    fn add(&mut self, zone: &Zone, (written, room): (u64, u64), block_size: u64) {
        self.zones += 1;
        self.bytes += zone.length * block_size;
        self.sequential_bytes += room * block_size;
        self.written_bytes += written * block_size;
        *self.types.entry(zone.kind).or_default() += 1;
        *self.conditions.entry(zone.condition).or_default() += 1;
    }

    fn print(&self, out: &mut impl Write) -> io::Result<()> {
        writeln!(out, "{} zone(s), {}", self.zones, format_size(self.bytes))?;
        if self.zones > 0 {
            writeln!(out, "  types       {}", list(&self.types))?;
            writeln!(out, "  conditions  {}", list(&self.conditions))?;
            writeln!(
                out,
                "  written     {} of {} sequential",
                format_size(self.written_bytes),
                format_size(self.sequential_bytes)
            )?;
        }
        Ok(())
    }
}

/// The written blocks of a sequential zone, and all that it has behind its free track.
fn fill(zone: &Zone, track: u64) -> (u64, u64) {
    let room = if zone.kind.has_pointer() && zone.condition != ZoneCondition::Inactive {
        zone.length.saturating_sub(track)
    } else {
        0
    };
    match zone.write_pointer {
        Some(pointer) => ((pointer.0 - zone.start.0).saturating_sub(track), room),
        None => (
            if zone.condition == ZoneCondition::Full {
                room
            } else {
                0
            },
            room,
        ),
    }
}

impl Device {
    /// The number of zones before the one that holds `lba`.
    pub(super) fn zone_index(&self, lba: Lba) -> Result<usize, zbc_sys::Error> {
        let from = |lba| self.drive.count_zones(lba, ZoneFilter::All);
        Ok(from(Lba(0))?.saturating_sub(from(lba)?))
    }

    /// The zones from the one that holds `start` on, fetched as they are needed.
    pub(super) fn walk(&self, mut start: Lba) -> impl Iterator<Item = Outcome<Zone>> {
        let (mut page, mut wanted) = (Vec::new().into_iter(), 7);
        std::iter::from_fn(move || {
            if page.len() == 0 {
                match self.drive.zones(start, wanted) {
                    Ok(zones) => page = zones.into_iter(),
                    Err(error) => return Some(Err(self.failure(error))),
                }
                wanted = PAGE.min(wanted * 8 + 7);
            }
            page.next().inspect(|zone| start = zone.end()).map(Ok)
        })
    }
}

impl Zones {
    pub fn run(self, json: bool) -> Outcome {
        let Form {
            csv,
            summary: totals_only,
            map: draw,
        } = self.form;
        if json && (csv || draw) {
            return Err(Failure::usage(
                "--json goes with neither --csv nor --map; choose one",
            ));
        }
        if self.end.is_some_and(|end| end < self.start) {
            return Err(Failure::usage("--end lies before --start"));
        }
        let device = self.dev.open(Access::ReadOnly)?;
        let first = device
            .zone_index(Lba(self.start))
            .map_err(|error| device.failure(error))?;
        let (track, block_size) = (
            device.track_blocks(),
            device.drive.info().logical_block_size.into(),
        );
        let within = |zone: &Zone| self.end.is_none_or(|end| zone.start.0 <= end);
        let listed = (first..)
            .zip(
                device
                    .walk(Lba(self.start))
                    .take_while(|zone| zone.as_ref().map_or(true, within)),
            )
            .filter(|(_, zone)| zone.as_ref().map_or(true, |zone| self.filter.matches(zone)))
            .take(self.count.unwrap_or(usize::MAX));

        let rows = !totals_only && !draw;
        let mut out = BufWriter::new(io::stdout().lock());
        let (mut summary, mut map) = (Summary::default(), Map::default());
        match (json, csv) {
            (true, _) => write!(out, "{{\"zones\":["),
            (_, true) => writeln!(out, "{CSV_HEADER}"),
            _ if rows => writeln!(
                out,
                "{:>7}  {:<20}  {:<17} {:>12} {:>9} {:>13}",
                "zone", "type", "condition", "start", "length", "write pointer"
            ),
            _ => Ok(()),
        }
        .map_err(Failure::Output)?;
        for (index, zone) in listed {
            let zone = zone?;
            let row = Row::new(index, &zone);
            let printed = match (rows, json) {
                (false, _) => Ok(()),
                (true, false) => row.print(csv, &mut out),
                (true, true) => write_json(
                    &mut out,
                    if summary.zones == 0 { "" } else { "," },
                    &row,
                    "",
                ),
            };
            printed.map_err(Failure::Output)?;
            summary.add(&zone, fill(&zone, track), block_size);
            map.add(index, &zone, fill(&zone, track));
        }
        match (json, csv) {
            (true, _) => write_json(&mut out, "],\"summary\":", &summary, "}\n"),
            (_, true) => Ok(()),
            _ if draw || (rows && io::stdout().is_terminal()) => {
                map.draw(&mut out).and_then(|()| summary.print(&mut out))
            }
            _ => summary.print(&mut out),
        }
        .and_then(|()| out.flush())
        .map_err(Failure::Output)
    }
}

fn write_json(
    out: &mut impl Write,
    before: &str,
    value: &impl Serialize,
    after: &str,
) -> io::Result<()> {
    out.write_all(before.as_bytes())?;
    serde_json::to_writer(&mut *out, value)?;
    out.write_all(after.as_bytes())
}
