//! What engines share: the trait that they implement, and the structures that they build on.

pub(crate) mod adapter;
pub(crate) mod engine;
pub(crate) mod journal;
pub(crate) mod layout;
pub(crate) mod ledger;
pub(crate) mod losses;
pub(crate) mod mirror;
pub(crate) mod request;
pub(crate) mod shape;
pub(crate) mod sheet;
pub(crate) mod turns;
pub(crate) mod work;
