//! Quick ways in for fuzzers. This is no part of the API.

use super::plan::Plan;
use crate::base::frame::{self, BODY_SIZE, FOURTH_VERSION, THIRD_VERSION};
use crate::engines::log::fuzzing as log;
use crate::member::superblock::{MAGIC, Superblock};

/// Each decodes one structure of a log from any bytes, uses it, and tells whether it was accepted.
#[allow(clippy::type_complexity)]
pub const DECODERS: [(&str, fn(&[u8]) -> bool); 6] = [
    ("superblock", |body| superblock(body, THIRD_VERSION)),
    ("root", log::root),
    ("manifest", log::manifest),
    ("leaf", log::leaf),
    ("header", log::header),
    ("superblock4", |body| superblock(body, FOURTH_VERSION)),
];

fn superblock(body: &[u8], version: u32) -> bool {
    let (body, mut block) = (&body[..body.len().min(BODY_SIZE)], Vec::new());
    frame::seal(&mut block, MAGIC, version, &[body]);
    let Ok((slot, superblock)) = Superblock::<Plan>::decode(&block) else {
        return false;
    };
    let plan = &superblock.plan;
    let _ = (plan.stripe_blocks(), plan.spare_blocks(), plan.finished(1));
    let _ = (
        superblock.notes.name(),
        superblock.notes.next_uuid(),
        plan.turned_back(),
    );
    superblock.sealed().encode(slot);
    true
}
