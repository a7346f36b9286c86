//! What clients ask for. These may wait for background work, and never do its steps themselves.

mod defragment;
mod flush;
mod holes;
mod read;
mod write;

pub use defragment::{defragment, next_scattered};
pub use flush::flush;
pub use holes::survey;
pub use read::read;
pub use write::{PIECE_BLOCKS, inherit, trim, unwritten, write};
