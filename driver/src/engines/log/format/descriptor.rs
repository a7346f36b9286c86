//! A segment as manifests and roots store it, for `#[serde(with)]`.

use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::base::units::VolumeBlock;
use crate::engines::log::segment::{Class, Kind, Segment, SegmentId, Stamp, Zone};
use crate::engines::log::version::Version;

/// Number, stamp, kind, parities, zones, a bit for each absent column, and what depends on the format.
#[derive(Serialize, Deserialize)]
struct Descriptor(SegmentId, Stamp, Kind, u8, Box<[Zone]>, u32, Variety);

#[derive(Clone, Copy, Serialize, Deserialize)]
enum Variety {
    Third,
    /// Of format 3, in a simulation that starts full: the first block that it pretends to hold.
    Prefilled(VolumeBlock),
    Fourth(Class),
}

impl Descriptor {
    fn of(it: &Arc<Segment>) -> Self {
        let (zones, absent) = (it.zones.clone(), it.absent().0);
        let variety = match it.version {
            Version::Third => it.prefilled.map_or(Variety::Third, Variety::Prefilled),
            Version::Fourth => Variety::Fourth(it.class()),
        };
        Self(it.id, it.stamp, it.kind, it.parity, zones, absent, variety)
    }

    fn into_segment(self) -> Arc<Segment> {
        let Self(id, stamp, kind, parity, zones, absent, variety) = self;
        let (version, class, prefilled) = match variety {
            Variety::Third => (Version::Third, Class::default(), None),
            Variety::Prefilled(first) => (Version::Third, Class::default(), Some(first)),
            Variety::Fourth(class) => (Version::Fourth, class, None),
        };
        let absent = absent.into();
        Arc::new(Segment {
            id,
            stamp,
            kind,
            version,
            class: class.into(),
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
