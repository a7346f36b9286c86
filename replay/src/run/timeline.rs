//! A run in about 50 stretches.

use super::Target;
use crate::results::{DiskLoad, Window, shares};

/// The windows so far, and the totals at the end of the last.
#[derive(Default)]
pub(super) struct Timeline {
    pub windows: Vec<Window>,
    /// For each window, the bytes that each disk read and wrote in it.
    pub moved: Vec<Vec<[u64; 2]>>,
    totals: Vec<DiskLoad>,
    seconds: f64,
    joules: f64,
}

impl Timeline {
    pub fn close_window(&mut self, target: &dyn Target) {
        let loads = target.loads();
        self.totals.resize(loads.len(), DiskLoad::default());
        let moved = loads.iter().zip(&self.totals).map(|(now, before)| {
            [
                now.bytes_read - before.bytes_read,
                now.bytes_written - before.bytes_written,
            ]
        });
        let moved: Vec<_> = moved.collect();
        let both: Vec<_> = moved.iter().map(|[read, written]| read + written).collect();
        let seconds = target.horizon().as_secs_f64();
        let lasted = seconds - std::mem::replace(&mut self.seconds, seconds);
        let used =
            (target.joules()).map(|total| total - std::mem::replace(&mut self.joules, total));
        self.windows.push(Window {
            seconds,
            disk_shares: shares(&both),
            watts: used.filter(|_| lasted > 0.0).map(|joules| joules / lasted),
        });
        self.moved.push(moved);
        self.totals = loads;
    }
}
