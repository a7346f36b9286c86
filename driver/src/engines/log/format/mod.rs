//! The bytes on the drives. `docs/log.md` describes them.

pub(super) mod blob;
mod descriptor;
pub(super) mod elided;
pub(super) mod filler;
pub(super) mod header;
pub(super) mod manifest;
pub(super) mod root;
