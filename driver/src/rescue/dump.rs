//! An array's metadata as plain records. Their fields are the JSON keys of `array dump`.

use std::fmt;

use serde::Serialize;
use zbc_sys::Lba;

use super::gather::{Aim, Candidates};
use crate::array::Array;
use crate::base::error::OpenError;
use crate::base::frame::Rejected;
use crate::base::units::{BLOCK_SIZE, DriveBlock};
use crate::catalog::options::OpenOptions;
use crate::catalog::plan::Plan;
use crate::engines::log::rescue::{LogDump, RootRecord, Stuck};
use crate::member::superblock::{Contents, SlotState, Superblock};
use crate::member::{Disk, Geometry};

/// What [`Array::dump`] includes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct DumpOptions {
    /// Every extent of the map, of which there may be very many.
    pub extents: bool,
    /// Read the first block of every zone, to find a manifest that no root leads to.
    pub search: bool,
}

/// An array's metadata, for serializing. The map's leaves are read from the drives only then.
#[derive(Serialize)]
pub struct Dump {
    drives: Vec<DriveRecord>,
    /// From the newest superblock.
    array: Option<ArrayRecord>,
    /// The checkpoint of a `log` of format 3 or 4.
    log: Option<LogDump>,
    /// Why something is left out.
    problems: Vec<String>,
}

#[derive(Serialize)]
struct DriveRecord {
    name: String,
    serial: String,
    error: Option<String>,
    superblocks: Vec<CopyRecord>,
    /// Its slot in the array that is dumped, and its copies of the root.
    slot: Option<usize>,
    roots: Vec<Option<RootRecord>>,
}

#[derive(Serialize)]
struct CopyRecord {
    block: DriveBlock,
    state: String,
    slot: Option<usize>,
    array: Option<ArrayRecord>,
}

#[derive(Serialize)]
struct ArrayRecord {
    uuid: String,
    scheme: &'static str,
    format: u32,
    epoch: u64,
    dirty: bool,
    #[serde(rename = "seats")]
    records: Vec<SlotDump>,
    plan: Plan,
}

#[derive(Serialize)]
struct SlotDump {
    id: String,
    state: SlotState,
    errors: u64,
}

impl Array {
    /// Collects the metadata on the drives, as far as it can be read. Never writes.
    pub fn dump(disks: &[Disk], options: &OpenOptions, contents: &DumpOptions) -> Dump {
        let mut dump = Dump {
            drives: disks.iter().map(DriveRecord::of).collect(),
            array: None,
            log: None,
            problems: Vec::new(),
        };
        if let Err(problem) = dump.add_array(disks, options, *contents) {
            dump.problems.push(problem.to_string());
        }
        dump
    }
}

impl Dump {
    /// Why parts of the metadata are left out.
    pub fn problems(&self) -> &[String] {
        &self.problems
    }

    fn add_array(
        &mut self,
        disks: &[Disk],
        options: &OpenOptions,
        contents: DumpOptions,
    ) -> Result<(), OpenError> {
        let unsearched = |what| OpenError::Refused(format!("{what}: --search looks in the zones"));
        let candidates = Candidates::examine(disks, options)?;
        if candidates.newest.is_none() && !contents.search {
            return Err(unsearched("no drive has a superblock of the array"));
        }
        let has_zones = (candidates.newest.as_ref()).is_none_or(|it| it.plan.elastic().is_some());
        let (found, inputs) = candidates.gather(Aim::Salvage, contents.search && has_zones)?;
        let superblock = found.members.superblock().with_plan(found.plan.clone());
        self.array = Some(ArrayRecord::of(superblock));
        let (log, zone_blocks) = (
            found.plan.elastic(),
            found.plan.outline.footprint.zone_blocks,
        );
        for (slot, member) in found.members.working() {
            for drive in self
                .drives
                .iter_mut()
                .filter(|it| it.name == member.disk.name)
            {
                drive.slot = Some(slot.0);
                drive.roots =
                    log.map_or(Vec::new(), |log| LogDump::roots(member, zone_blocks, log));
            }
        }
        let dump = log.map(|log| LogDump::new(&found.members, log, inputs, contents.extents));
        self.log = dump.transpose().map_err(|stuck| match stuck {
            Stuck::NeedsSearch => {
                unsearched("no current root leads to a manifest that can be read")
            }
            other => found.explain(other),
        })?;
        Ok(())
    }
}

impl fmt::Debug for Dump {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut dump = formatter.debug_struct("Dump");
        dump.field("problems", &self.problems)
            .finish_non_exhaustive()
    }
}

impl DriveRecord {
    fn of(disk: &Disk) -> Self {
        let geometry = Geometry::of(&disk.drive);
        let copies = geometry.iter().flat_map(|geometry| {
            let places = geometry.superblocks().into_iter().flatten();
            places.map(|block| CopyRecord::read(disk, geometry, block))
        });
        Self {
            name: disk.name.clone(),
            serial: disk.drive.info().serial.clone(),
            superblocks: copies.collect(),
            error: geometry.err().map(|error| error.to_string()),
            slot: None,
            roots: Vec::new(),
        }
    }
}

impl CopyRecord {
    fn read(disk: &Disk, geometry: &Geometry, block: DriveBlock) -> Self {
        let mut bytes = [0; BLOCK_SIZE];
        let read = disk.drive.read(Lba(block.0 * geometry.sectors), &mut bytes);
        let decoded = read.map(|()| Superblock::<Plan>::decode(&bytes));
        let state = match &decoded {
            Ok(Ok(_)) => "intact".into(),
            Ok(Err(Rejected::Foreign)) => "absent".into(),
            Ok(Err(Rejected::Damaged)) => "damaged".into(),
            Ok(Err(Rejected::Newer(version))) => format!("of the later format {version}"),
            Ok(Err(Rejected::Needs(_, feature))) => format!("with the unknown feature {feature}"),
            Err(error) => format!("unreadable: {error}"),
        };
        let (slot, superblock) = decoded.ok().and_then(Result::ok).unzip();
        Self {
            block,
            state,
            slot: slot.map(|slot| slot.0),
            array: superblock.map(ArrayRecord::of),
        }
    }
}

impl ArrayRecord {
    fn of(superblock: Superblock<Plan>) -> Self {
        let records = superblock.records.iter().map(|record| SlotDump {
            id: format!("{:016x}", record.id.0),
            state: record.state,
            errors: record.errors,
        });
        Self {
            uuid: superblock.uuid().to_string(),
            scheme: superblock.plan.scheme.name(),
            format: superblock.plan.version(),
            epoch: superblock.epoch,
            dirty: superblock.dirty,
            records: records.collect(),
            plan: superblock.plan,
        }
    }
}
