//! What a rebuild writes in place of a block that it cannot restore.
//!
//! It fails the block's checksum like any other damage, and shows that the drive is not at fault.

use crate::base::frame::{self, Magic, THIRD_VERSION};

const MAGIC: Magic = *b"SHINGLEF";

pub fn append_to(out: &mut Vec<u8>) {
    frame::seal(out, MAGIC, THIRD_VERSION, &[]);
}

pub fn is(block: &[u8]) -> bool {
    frame::open(block, MAGIC).is_ok()
}
