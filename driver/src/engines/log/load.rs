//! From a root and its manifest to the engine's state.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::buffers::Buffers;
use super::extent::Extent;
use super::format::blob::Pointer;
use super::format::manifest::{Listing, Manifest};
use super::format::root::Root;
use super::map::Map;
use super::plan::Limits;
use super::segment::{Kind, Segment, SegmentId};
use super::segments::Segments;
use super::slot_map::SlotMap;
use super::state::{Phase, State};
use crate::base::units::Row;
use crate::member::superblock::SlotRecord;

/// Gives the bytes of one run of a manifest, if they can be read.
pub type ReadRun<'a> = &'a dyn Fn(&Segment, Pointer) -> Option<Vec<u8>>;

/// A checkpoint, as it was read.
pub struct Loaded {
    pub state: State,
    /// Segments that may have grown since, each with the rows that it had then.
    pub growing: Vec<(Arc<Segment>, Row)>,
    pub has_joined_losses: bool,
}

/// The state that a root records.
/// Gives `None` if its manifest cannot be read, or cannot be right.
pub fn load(
    records: &[SlotRecord],
    limits: &Limits,
    root: Root,
    read: ReadRun<'_>,
) -> Option<Loaded> {
    let slot_map = SlotMap::new(&root, records);
    let restore = |segments: &mut Segments, listing: Listing| {
        let segment = Arc::new(slot_map.translate(&listing.segment)?);
        segments.restore(Listing { segment, ..listing })
    };
    let home = |segment: &Arc<Segment>| Listing {
        segment: segment.clone(),
        rows: limits.rows,
        live: 0,
        may_grow: false,
        condemned: false,
        unchanged_since: root.generation,
    };

    let mut homes = Segments::new(limits, SegmentId(0), BTreeSet::new());
    root.homes
        .iter()
        .try_for_each(|segment| restore(&mut homes, home(segment)))?;
    let (mut manifest, pending) = read_manifest(read, limits, &root, &mut homes)?;
    let retired = (manifest.retired.iter()).filter_map(|&zone| slot_map.kept(zone));
    let mut segments = Segments::new(limits, manifest.next_segment, retired.collect());
    let mut growing = Vec::new();
    for listing in std::mem::take(&mut manifest.segments) {
        let may_grow = listing.may_grow && listing.segment.kind != Kind::Map;
        let (id, rows) = (listing.segment.id, Row(listing.rows));
        restore(&mut segments, listing)?;
        growing.extend(may_grow.then_some((segments.pin(id)?, rows)));
    }
    for segment in &root.homes {
        if segments.get(segment.id).is_none() {
            restore(&mut segments, home(segment))?;
        }
        // The manifest was appended after it had listed them.
        segments.mark_changed(segment.id);
    }
    let leaves = manifest.leaves.iter().map(|(_, at)| at);
    leaves
        .chain(&root.manifest)
        .try_for_each(|&at| segments.credit_blob(at))?;
    let in_order = manifest.leaves.is_sorted_by(|a, b| a.0 < b.0);
    let inside = manifest
        .leaves
        .last()
        .is_none_or(|(first, _)| first.0 < limits.capacity);
    let mut map = Map::new(limits, &manifest.leaves, &pending);
    map.restore_losses(&manifest);
    let has_joined_losses = map.may_be_joined(&manifest);
    let mut state = State {
        limits: *limits,
        policies: <_>::default(),
        signals: <_>::default(),
        phase: Phase::Opened,
        buffers: Buffers::new(limits),
        map,
        segments,
        root,
        next_serial: manifest.next_serial,
        flushes: <_>::default(),
        readers: <_>::default(),
        scatter: <_>::default(),
        damaged: BTreeSet::new(),
        torn: BTreeSet::new(),
        torn_trims: <_>::default(),
        read_from_torn: Some(<_>::default()),
        schedule: <_>::default(),
        failure: None,
    };
    if manifest.needs_audit {
        state.schedule.audits.want();
    }
    (in_order && inside && manifest.next_serial.0 < 1 << 62).then_some(Loaded {
        state,
        growing,
        has_joined_losses,
    })
}

fn read_manifest(
    read: ReadRun<'_>,
    limits: &Limits,
    root: &Root,
    homes: &mut Segments,
) -> Option<(Manifest, Vec<Extent>)> {
    if root.generation == 0 {
        return root.manifest.is_empty().then(<_>::default);
    }
    let mut bytes = Vec::new();
    for &at in &root.manifest {
        homes.credit_blob(at)?;
        bytes.append(&mut read(&*homes.pin(at.segment)?, at)?);
    }
    Manifest::decode(&bytes, limits.capacity)
}
