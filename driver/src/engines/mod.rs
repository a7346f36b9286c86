//! The engines, one in each folder. None of them imports another.

pub(crate) mod cache;
pub(crate) mod ha_raid;
pub(crate) mod log;
pub(crate) mod ring;
pub(crate) mod striped;
