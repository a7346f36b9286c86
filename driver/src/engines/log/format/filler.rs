//! What a rebuild writes in place of a block that it cannot restore.
//!
//! It fails the block's checksum like any other damage, and shows that the drive is not at fault.

use crate::base::frame::{self, Magic, THIRD_VERSION};

const MAGIC: Magic = *b"SHINGLEF";

pub fn block() -> Vec<u8> {
    let mut block = Vec::new();
    frame::seal(&mut block, MAGIC, THIRD_VERSION, &[]);
    block
}

pub fn is(block: &[u8]) -> bool {
    frame::open(block, MAGIC).is_ok()
}
