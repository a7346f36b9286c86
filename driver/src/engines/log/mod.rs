//! The engine of `log` arrays of format 3. `docs/log.md` gives the format and the commit order.
//!
//! A module imports only from rows below its own, and from those before it in its row:
//!
//! | modules | job |
//! |---|---|
//! | `engine`, `rescue`, `fuzzing` | What the array calls; salvage and repair. |
//! | `clients`, `jobs`, `open` | Requests; scrub, rebuild and reshape; recovery. These wait for turns. |
//! | `scheduler` | Gives turns to the *writer* and the *worker*, on threads or between requests. |
//! | `tasks` | The steps of those two: appending; checkpoints, absorbing, cleaning and audits. |
//! | `space`, `leaves`, `losses`, `tail`, `slot_map`, `load`, `prefill` | Work on the state that waits for no turn. |
//! | `state` | What the engine's one mutex guards. |
//! | `segments`, `map`, `buffers`, `readers`, `throttle`, `schedule` | The state's parts. None does I/O. |
//! | `store` | Stripes on the drives. |
//! | `segment`, `extent`, `format`, `plan` | Addresses, bytes and sizes. |

mod buffers;
mod clients;
mod engine;
mod extent;
mod format;
#[cfg(feature = "fuzzing")]
pub(crate) mod fuzzing;
mod jobs;
mod leaves;
mod load;
mod losses;
mod map;
mod open;
mod plan;
mod prefill;
mod readers;
mod recency;
pub(crate) mod rescue;
mod scatter;
mod schedule;
mod scheduler;
mod segment;
mod segments;
mod slot_map;
mod space;
mod state;
mod store;
mod tail;
mod tasks;
mod throttle;
mod version;

pub(crate) use engine::Log;
pub(crate) use plan::{LogPlan, plan};
