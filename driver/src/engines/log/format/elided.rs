//! The headers that the drives would hold, in a simulation that leaves payloads out.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use super::header::Summary;
use crate::base::threads::Mutex;
use crate::base::units::Row;
use crate::engines::log::segment::{SegmentId, StripeAt};

/// They go with the plan, so that they outlive an engine as the drives do. They are no part of what
/// the plan says.
#[derive(Clone, Default)]
pub struct ElidedHeaders(Arc<Mutex<BTreeMap<StripeAt, Summary>>>);

impl ElidedHeaders {
    pub fn get(&self, at: StripeAt) -> Option<Summary> {
        self.0.lock().get(&at).cloned()
    }

    pub fn keep(&self, at: StripeAt, summary: Summary) {
        self.0.lock().insert(at, summary);
    }

    pub fn forget(&self, id: SegmentId) {
        let mut headers = self.0.lock();
        let rows = headers.range((id, Row(0))..=(id, Row(u64::MAX)));
        let rows: Vec<_> = rows.map(|(at, _)| *at).collect();
        rows.iter().for_each(|at| _ = headers.remove(at));
    }
}

impl PartialEq for ElidedHeaders {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl fmt::Debug for ElidedHeaders {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("ElidedHeaders")
    }
}
