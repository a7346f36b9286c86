//! What every other layer stands on: units, errors, statistics, parity and frames.

pub(crate) mod epochs;
pub(crate) mod error;
pub(crate) mod executor;
pub(crate) mod frame;
pub(crate) mod lost;
pub(crate) mod marks;
pub(crate) mod model_clock;
pub(crate) mod name;
pub(crate) mod pace;
pub(crate) mod parity;
pub(crate) mod policy;
pub(crate) mod range_locks;
pub(crate) mod sections;
pub(crate) mod stats;
pub(crate) mod threads;
pub(crate) mod traffic;
pub(crate) mod units;

pub(crate) use threads::random_id;

pub(crate) fn random_uuid() -> uuid::Uuid {
    let bits = uuid::Uuid::from_u64_pair(random_id(), random_id());
    uuid::Builder::from_random_bytes(bits.into_bytes()).into_uuid()
}
