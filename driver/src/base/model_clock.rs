//! Modelled time, for simulations in which one thread stands in for many.

use std::fmt::Debug;
use std::time::Duration;

/// The modelled time of the thread that is running, which [`crate::Array::set_model_clock`] takes.
///
/// A command to a drive starts at [`Self::now`], and moves it on to when the command is done. So
/// commands that the driver sends in turn add up. Where the driver would use threads, it sets the
/// time back to where each would begin.
pub trait ModelClock: Debug + Send + Sync {
    /// The running thread's time.
    fn now(&self) -> Duration;
    /// Goes on as a thread whose time is `now`, which may be earlier.
    fn set(&self, now: Duration);
}
