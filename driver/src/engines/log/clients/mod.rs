//! What clients ask for. These may wait for background work, and never do its steps themselves.

mod flush;
mod holes;
mod read;
mod write;

pub use flush::flush;
pub use holes::survey;
pub use read::read;
pub use write::{inherit, trim, unwritten, write};
