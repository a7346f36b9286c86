//! A segment as manifests and roots store it, for `#[serde(with)]`.

use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::base::units::VolumeBlock;
use crate::engines::log::segment::{Kind, Segment, SegmentId, Stamp, Zone};

/// Number, stamp, kind, parities, zones, a bit for each absent column, and the first prefilled block.
#[derive(Serialize, Deserialize)]
struct Descriptor(
    SegmentId,
    Stamp,
    Kind,
    u8,
    Box<[Zone]>,
    u32,
    Option<VolumeBlock>,
);

impl Descriptor {
    fn of(it: &Arc<Segment>) -> Self {
        let (zones, absent) = (it.zones.clone(), it.absent().0);
        Self(
            it.id,
            it.stamp,
            it.kind,
            it.parity,
            zones,
            absent,
            it.prefilled,
        )
    }

    fn into_segment(self) -> Arc<Segment> {
        let Self(id, stamp, kind, parity, zones, absent, prefilled) = self;
        let absent = absent.into();
        Arc::new(Segment {
            id,
            stamp,
            kind,
            parity,
            zones,
            absent,
            prefilled,
        })
    }
}

pub fn serialize<S: Serializer>(segment: &Arc<Segment>, to: S) -> Result<S::Ok, S::Error> {
    Descriptor::of(segment).serialize(to)
}

pub fn deserialize<'a, D: Deserializer<'a>>(from: D) -> Result<Arc<Segment>, D::Error> {
    Descriptor::deserialize(from).map(Descriptor::into_segment)
}

pub fn serialize_all<S: Serializer>(all: &[Arc<Segment>], to: S) -> Result<S::Ok, S::Error> {
    to.collect_seq(all.iter().map(Descriptor::of))
}

pub fn deserialize_all<'a, D: Deserializer<'a>>(from: D) -> Result<Vec<Arc<Segment>>, D::Error> {
    let all = Vec::<Descriptor>::deserialize(from)?;
    Ok(all.into_iter().map(Descriptor::into_segment).collect())
}
