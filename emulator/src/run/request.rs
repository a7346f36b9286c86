//! The numbers of the ioctls that an sg node answers.

pub const SET_TIMEOUT: u32 = 0x2201;
pub const GET_TIMEOUT: u32 = 0x2202;
pub const EMULATED_HOST: u32 = 0x2203;
pub const GET_COMMAND_QUEUE: u32 = 0x2270;
pub const SET_COMMAND_QUEUE: u32 = 0x2271;
pub const GET_RESERVED_SIZE: u32 = 0x2272;
pub const SET_RESERVED_SIZE: u32 = 0x2275;
pub const GET_SCSI_ID: u32 = 0x2276;
pub const SET_FORCE_LOW_DMA: u32 = 0x2279;
pub const GET_LOW_DMA: u32 = 0x227A;
pub const SET_FORCE_PACK_ID: u32 = 0x227B;
pub const GET_PACK_ID: u32 = 0x227C;
pub const GET_WAITING: u32 = 0x227D;
pub const SET_DEBUG: u32 = 0x227E;
pub const GET_TABLE_SIZE: u32 = 0x227F;
pub const GET_VERSION: u32 = 0x2282;
pub const RESET: u32 = 0x2284;
pub const IO: u32 = 0x2285;
pub const SET_KEEP_ORPHAN: u32 = 0x2287;
pub const GET_KEEP_ORPHAN: u32 = 0x2288;
/// `BLKSECTGET`, which on an sg node counts bytes.
pub const MAX_BYTES: u32 = 0x1267;
pub const GET_IDLUN: u32 = 0x5382;
pub const GET_BUS_NUMBER: u32 = 0x5386;
