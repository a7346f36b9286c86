//! The block that leads to everything else. Each member has two copies, at the ends of its head.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::blob::Pointer;
use crate::base::error::{IoError, IoResult};
use crate::base::frame::{self, BODY_SIZE, Magic, encode};
use crate::base::sections::{Sections, Tag};
use crate::base::units::{BLOCK_SIZE, DriveBlock};
use crate::engines::log::segment::Segment;
use crate::engines::log::version::Version;
use crate::member::lineage::Lineage;
use crate::member::{Fault, Member, MemberId, Members};

const MAGIC: Magic = *b"SHINGLER";
const COPIES: usize = 2;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Root {
    /// The plan's.
    pub salt: [u8; 8],
    /// Generation 0 is a new array, and has no manifest.
    pub generation: u64,
    /// Who held each slot, in the numbering that this root and its manifest use. Another drive in
    /// its place holds none of its columns.
    pub records: Vec<MemberId>,
    /// The runs of blocks that make up the manifest.
    pub manifest: Vec<Pointer>,
    /// The segments that they lie in.
    #[serde(serialize_with = "super::descriptor::serialize_all")]
    #[serde(deserialize_with = "super::descriptor::deserialize_all")]
    pub homes: Vec<Arc<Segment>>,
    /// It is among the sections that follow.
    #[serde(skip)]
    pub lineage: Lineage,
}

fn place(zone_blocks: u64, member: &Member, copy: usize) -> DriveBlock {
    let head = member.geometry.conventional.min(zone_blocks);
    DriveBlock([1, head - 2][copy])
}

impl Root {
    pub fn decode(body: &[u8]) -> Option<Self> {
        let (root, rest) = postcard::take_from_bytes::<Self>(body).ok()?;
        let sections: Sections = postcard::from_bytes(rest).unwrap_or_default();
        let lineage = sections.get(Tag::LINEAGE).unwrap_or_default();
        Some(Self { lineage, ..root })
    }

    fn encode(&self, version: u32) -> IoResult<Vec<u8>> {
        let (mut body, mut block, mut sections) = (Vec::new(), Vec::new(), Sections::default());
        sections.set(Tag::LINEAGE, Some(&self.lineage));
        encode(&mut body, self);
        // An array is sized for the largest root without sections, which then goes without.
        let bare = body.len();
        encode(&mut body, &sections);
        if body.len() > BODY_SIZE {
            body.truncate(bare);
        }
        if body.len() > BODY_SIZE {
            return Err(IoError::NoSpace);
        }
        frame::seal(&mut block, MAGIC, version, &[&body]);
        Ok(block)
    }

    /// The root that follows this one, as yet without a manifest.
    pub fn next(&self, members: &Members, salt: [u8; 8]) -> Self {
        let (superblock, mut lineage) = (members.superblock(), self.lineage.clone());
        let records: Vec<_> = superblock.records.iter().map(|record| record.id).collect();
        let is_out = |id| records.contains(&id) && members.working().all(|(_, it)| it.id() != id);
        let has_gone = |id: &MemberId| is_out(*id) && self.lineage.departure(*id).is_none();
        lineage.note_departures(is_out, records.iter().copied().filter(has_gone));
        lineage.advance(superblock.version());
        Self {
            salt,
            generation: self.generation + 1,
            records,
            lineage,
            ..Self::default()
        }
    }

    /// Whether an earlier root, or one of the same generation, is known to be of another history.
    pub fn contradicts(&self, other: &Self) -> bool {
        let rounds = self.generation.checked_sub(other.generation);
        rounds.and_then(|rounds| self.lineage.descends_from(&other.lineage, rounds)) == Some(false)
    }

    /// Gives a joining member the root of a new array, or wipes whatever root it has.
    pub fn format(
        member: &Member,
        zone_blocks: u64,
        new: Option<([u8; 8], Version)>,
    ) -> Result<(), Fault> {
        let root = new.and_then(|(salt, version)| {
            Self {
                salt,
                ..Self::default()
            }
            .encode(version.number())
            .ok()
        });
        let block = root.unwrap_or_else(|| vec![0; BLOCK_SIZE]);
        (0..COPIES)
            .try_for_each(|copy| member.write_metadata(place(zone_blocks, member, copy), &block))
    }

    /// Makes this the root on every member. One copy is durable before the other is touched.
    pub fn write(&self, members: &Members) -> IoResult {
        let (block, zone_blocks) = (
            self.encode(members.superblock().version())?,
            members.outline.footprint.zone_blocks,
        );
        (0..COPIES).try_for_each(|copy| {
            members.change(members.data_slots().map(|slot| (slot, ())), |member, ()| {
                member.write_metadata(place(zone_blocks, member, copy), &block)?;
                member.flush()
            })
        })
    }

    /// Gives this root to a drive that has no slot yet. A fault drops that drive.
    pub fn copy_to(&self, drive: &Member, members: &Members) -> IoResult {
        let (block, zone_blocks) = (
            self.encode(members.superblock().version())?,
            members.outline.footprint.zone_blocks,
        );
        let _ = (0..COPIES)
            .try_for_each(|copy| drive.write_metadata(place(zone_blocks, drive, copy), &block));
        Ok(())
    }

    /// The members that work, each with its copies.
    pub fn read_all(members: &Members, salt: [u8; 8]) -> Vec<(&Member, Vec<Option<Self>>)> {
        let zone_blocks = members.outline.footprint.zone_blocks;
        let mut jobs: Vec<_> = members
            .working()
            .map(|(_, member)| (member, Vec::new()))
            .collect();
        members.run(&mut jobs, |(member, found)| {
            *found = Self::read(member, zone_blocks, salt);
        });
        jobs
    }

    /// One member's copies; `None` for one that is not intact.
    pub fn read(member: &Member, zone_blocks: u64, salt: [u8; 8]) -> Vec<Option<Self>> {
        let read = |copy| {
            let mut block = [0; BLOCK_SIZE];
            let at = place(zone_blocks, member, copy);
            member.read_metadata(at, &mut block).ok()?;
            let root = Version::open(&block, MAGIC).and_then(|(_, body)| Self::decode(body));
            Some(root.filter(|root| root.salt == salt && root.generation < 1 << 63))
        };
        (0..COPIES).filter_map(read).collect()
    }
}
