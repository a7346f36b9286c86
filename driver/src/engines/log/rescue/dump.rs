//! A checkpoint as plain records, for `array dump`. Their fields are its JSON keys.

use std::ops::Range;
use std::sync::Arc;

use serde::ser::SerializeMap;
use serde::{Serialize, Serializer};

use super::basis::NOWHERE;
use super::table::Draft;
use super::{Inputs, Start, Stuck, leaves};
use crate::base::units::VolumeBlock;
use crate::engines::log::extent::{Extent, Target};
use crate::engines::log::format::blob::Pointer;
use crate::engines::log::format::root::Root;
use crate::engines::log::plan::LogPlan;
use crate::engines::log::segment::{Class, Kind, SegmentId, Zone};
use crate::member::{Member, Members};

/// It reads the leaves as it is serialized, so that a large map need not fit in memory.
pub(crate) struct LogDump {
    start: Start,
    with_extents: bool,
}

#[derive(Serialize)]
pub(crate) struct RootRecord {
    generation: u64,
    #[serde(rename = "seats")]
    records: Vec<String>,
    manifest: Vec<Pointer>,
}

#[derive(Serialize)]
struct SegmentRecord {
    id: SegmentId,
    stamp: String,
    kind: &'static str,
    format: u32,
    class: Class,
    parity: u8,
    /// `None` for a column whose drive is no member any more, or was not seen.
    columns: Vec<Option<Zone>>,
    absent_columns: Vec<usize>,
    /// These are `None` for a segment that is newer than the checkpoint.
    rows: Option<u64>,
    live_blocks: Option<u64>,
    may_grow: Option<bool>,
    condemned: bool,
}

#[derive(Serialize)]
struct LeafRecord {
    blocks: Range<VolumeBlock>,
    at: Pointer,
    /// `None` if it is bad in every copy.
    extent_count: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    extents: Option<Vec<ExtentRecord>>,
}

#[derive(Serialize)]
struct ExtentRecord {
    blocks: Range<VolumeBlock>,
    #[serde(flatten)]
    target: TargetRecord,
}

#[derive(Serialize)]
#[serde(tag = "kind", rename_all = "lowercase")]
enum TargetRecord {
    Zero,
    Lost,
    Data {
        segment: SegmentId,
        /// The row of the first block's stripe, and its place among the stripe's blocks.
        stripe: u64,
        index: u64,
        height: u64,
    },
}

/// A list that is made as it is serialized.
struct Lazy<F>(F);

impl<I: Iterator<Item: Serialize>, F: Fn() -> I> Serialize for Lazy<F> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.0())
    }
}

impl LogDump {
    pub fn new(
        members: &Arc<Members>,
        plan: &LogPlan,
        inputs: Inputs,
        with_extents: bool,
    ) -> Result<Self, Stuck> {
        Ok(Self {
            start: Start::new(members, plan, inputs)?,
            with_extents,
        })
    }

    /// A member's copies of the root; `None` for one that is not intact.
    pub fn roots(member: &Member, zone_blocks: u64, plan: &LogPlan) -> Vec<Option<RootRecord>> {
        let roots = Root::read(member, zone_blocks, plan.salt).into_iter();
        roots
            .map(|root| root.as_ref().map(RootRecord::of))
            .collect()
    }

    fn leaves(&self) -> impl Iterator<Item = LeafRecord> {
        let Start {
            scheduler,
            basis,
            table,
            ..
        } = &self.start;
        let store = &scheduler.store;
        let read = leaves::batches(store, basis).flat_map(|mut batch| {
            leaves::read(store, table, &mut batch);
            batch
        });
        read.map(|(blocks, at, extents)| LeafRecord {
            blocks,
            at,
            extent_count: extents.as_ref().map(Vec::len),
            extents: (extents.filter(|_| self.with_extents))
                .map(|extents| extents.iter().map(ExtentRecord::of).collect()),
        })
    }
}

impl Serialize for LogDump {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let Start { basis, table, .. } = &self.start;
        let (manifest, mut map) = (&basis.manifest, serializer.serialize_map(None)?);
        map.serialize_entry("generation", &basis.generation)?;
        map.serialize_entry("written", &basis.written())?;
        map.serialize_entry("root", &basis.root.as_ref().map(RootRecord::of))?;
        map.serialize_entry("next_segment", &manifest.next_segment)?;
        map.serialize_entry("next_serial", &manifest.next_serial)?;
        map.serialize_entry("retired_zones", &manifest.retired)?;
        map.serialize_entry("lost_blocks", &manifest.lost)?;
        map.serialize_entry("needs_audit", &manifest.needs_audit)?;
        let segments = || table.drafts.values().map(SegmentRecord::of);
        map.serialize_entry("segments", &Lazy(segments))?;
        map.serialize_entry("leaves", &Lazy(|| self.leaves()))?;
        map.serialize_entry("pending_count", &basis.pending.len())?;
        if self.with_extents {
            let pending = || basis.pending.iter().map(ExtentRecord::of);
            map.serialize_entry("pending", &Lazy(pending))?;
        }
        map.end()
    }
}

impl RootRecord {
    fn of(root: &Root) -> Self {
        Self {
            generation: root.generation,
            records: root
                .records
                .iter()
                .map(|id| format!("{:016x}", id.0))
                .collect(),
            manifest: root.manifest.clone(),
        }
    }
}

impl SegmentRecord {
    fn of(draft: &Draft) -> Self {
        let (segment, listed) = (&draft.segment, draft.listed);
        let known = |&zone: &Zone| (zone.number != NOWHERE).then_some(zone);
        Self {
            id: segment.id,
            stamp: format!("{:016x}", u64::from_be_bytes(segment.stamp.0)),
            kind: match segment.kind {
                Kind::Data => "data",
                Kind::Sync => "sync",
                Kind::Map => "map",
            },
            format: segment.version.number(),
            class: segment.class(),
            parity: segment.parity,
            columns: segment.zones.iter().map(known).collect(),
            absent_columns: draft.absent.iter().collect(),
            rows: listed.map(|it| it.rows),
            live_blocks: listed.map(|it| it.live),
            may_grow: listed.map(|it| it.may_grow),
            condemned: draft.condemned,
        }
    }
}

impl ExtentRecord {
    fn of(extent: &Extent) -> Self {
        let blocks = extent.blocks();
        let target = match extent.target {
            Target::Zero => TargetRecord::Zero,
            Target::Lost => TargetRecord::Lost,
            Target::At(placement) => {
                let (stripe, index) = placement.stripe_of(blocks.start);
                TargetRecord::Data {
                    segment: placement.segment,
                    stripe: stripe.0,
                    index,
                    height: placement.height(),
                }
            }
        };
        Self { blocks, target }
    }
}
