//! Salvage, repair and dumps. They know the format of `log`, which an open array does not.

mod diagnosis;
mod dump;
mod gather;
mod repair;
mod salvage;

pub use diagnosis::Diagnosis;
pub use dump::{Dump, DumpOptions};
pub use repair::Repair;
