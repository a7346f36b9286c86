//! What every other layer stands on: units, errors, statistics, parity and frames.

pub(crate) mod epochs;
pub(crate) mod error;
pub(crate) mod executor;
pub(crate) mod frame;
pub(crate) mod lost;
pub(crate) mod marks;
pub(crate) mod model_clock;
pub(crate) mod pace;
pub(crate) mod parity;
pub(crate) mod policy;
pub(crate) mod range_locks;
pub(crate) mod sections;
pub(crate) mod stats;
pub(crate) mod threads;
pub(crate) mod units;

pub(crate) use threads::random_id;
