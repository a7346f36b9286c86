//! The decoders of each structure, on bytes from a fuzzer and without drives. None may panic.

use std::sync::Arc;

use super::extent::Target;
use super::format::blob::Pointer;
use super::format::header::{MAGIC, Site, Summary, checksums_above};
use super::format::manifest::{Manifest, decode_extents, encode_extents};
use super::format::root::Root;
use super::load::load;
use super::map::Loaded;
use super::plan::Limits;
use super::segment::{Kind, Segment, SegmentId, Stamp, Zone};
use super::state::State;
use crate::base::frame::{self, BODY_SIZE, FOURTH_VERSION};
use crate::base::units::{Row, VolumeBlock};
use crate::member::MemberId;
use crate::member::superblock::{SlotRecord, SlotState};
use crate::storage::shape::Shape;

const CAPACITY: u64 = 1 << 14;
const MEMBERS: u8 = 4;

/// Whatever a header must repeat is zero, which a fuzzer soon finds.
fn segment(kind: Kind, width: u8, parity: usize) -> Segment {
    let zones = (0..width).map(|slot| Zone { slot, number: 0 }).collect();
    let mut segment = Segment::new(SegmentId(0), kind, parity, zones);
    segment.stamp = Stamp([0; 8]);
    segment
}

pub fn header(body: &[u8]) -> bool {
    let (segment, mut block) = (segment(Kind::Data, MEMBERS, 1), Vec::new());
    let body = &body[..body.len().min(BODY_SIZE)];
    frame::seal(&mut block, MAGIC, FOURTH_VERSION, &[body]);
    let site = Site {
        array: [0; 16],
        segment: &segment,
        row: Row(0),
        column: 0,
    };
    let Some(summary) = Summary::decode(&block, site, CAPACITY) else {
        return false;
    };
    let above = checksums_above(&block, site, CAPACITY);
    let again = Summary::decode(&summary.encode(site, above.as_deref()), site, CAPACITY);
    assert!(again.is_some_and(|again| again.runs().eq(summary.runs())));
    true
}

pub fn leaf(bytes: &[u8]) -> bool {
    let Some(extents) = decode_extents(bytes, CAPACITY) else {
        return false;
    };
    encode_extents(&mut Vec::new(), &extents);
    for extent in extents {
        follow(extent.blocks(), extent.target);
    }
    true
}

pub fn root(body: &[u8]) -> bool {
    Root::decode(body).is_some_and(|root| open(root, &Manifest::default().encode(&[])))
}

pub fn manifest(bytes: &[u8]) -> bool {
    let at = Pointer {
        segment: SegmentId(0),
        row: 0,
        blocks: 1,
    };
    let root = Root {
        generation: 1,
        records: (0..MEMBERS.into()).map(MemberId).collect(),
        manifest: vec![at],
        homes: vec![Arc::new(segment(Kind::Map, 3, 2))],
        ..Root::default()
    };
    open(root, bytes)
}

fn follow(blocks: std::ops::Range<VolumeBlock>, target: Target) {
    if let Target::At(placement) = target {
        let chunks = placement.chunks(blocks).take(64);
        chunks.for_each(|chunk| assert!(!chunk.rows().is_empty()));
    }
}

fn open(root: Root, manifest: &[u8]) -> bool {
    let shape = Shape {
        zones: vec![100, 100, 120, 90],
        parity: 1,
        leaving: <_>::default(),
    };
    let limits = Limits::new(&shape, 128, CAPACITY, 1);
    let record = |id| SlotRecord {
        id: MemberId(id),
        state: SlotState::Active,
        errors: 0,
    };
    let records: Vec<_> = (0..MEMBERS.into()).map(record).collect();
    let Some(mut loaded) = load(&records, &limits, root, &|_, _| Some(manifest.to_vec())) else {
        return false;
    };
    let State { map, segments, .. } = &mut loaded.state;
    let volume = VolumeBlock(0)..VolumeBlock(CAPACITY);
    map.look_up(&volume, &Loaded::default(), follow);
    segments.close_all(|_| true);
    for (blocks, _) in map.to_absorb(volume.start, 8, 1000) {
        map.absorb(&blocks, &Loaded::default(), segments);
    }
    let standing = segments.room_beside_data().standing();
    segments.all().for_each(|it| _ = standing.gain(it.slots));
    let _ = (
        segments.columns_in_all(),
        segments.list(2),
        map.record_losses(&mut Manifest::default()),
        segments.check(),
    );
    true
}
