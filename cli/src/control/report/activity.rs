//! What an open array has done since it was opened. The fields are the JSON keys.

use serde::{Deserialize, Serialize};

/// See [`shingle_driver::Requests`].
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Requests {
    pub count: u64,
    pub bytes: u64,
    pub seconds: f64,
}

/// See [`shingle_driver::Traffic`].
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Traffic {
    pub read: Requests,
    pub write: Requests,
    pub flush: Requests,
    pub trim: Requests,
    pub in_flight: u64,
}

impl Traffic {
    pub fn kinds(&self) -> [(&'static str, Requests); 4] {
        [
            ("read", self.read),
            ("write", self.write),
            ("flush", self.flush),
            ("trim", self.trim),
        ]
    }
}

impl From<shingle_driver::Traffic> for Traffic {
    fn from(traffic: shingle_driver::Traffic) -> Self {
        let [read, write, flush, trim] = [
            traffic.reads,
            traffic.writes,
            traffic.flushes,
            traffic.trims,
        ]
        .map(|it| Requests {
            count: it.count,
            bytes: it.bytes,
            seconds: it.time.as_secs_f64(),
        });
        Self {
            read,
            write,
            flush,
            trim,
            in_flight: traffic.in_flight,
        }
    }
}

/// In bytes. See [`shingle_driver::Work`].
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Work {
    clients: u64,
    cleaning: u64,
    map: u64,
    scrub: u64,
    rebuild: u64,
}

impl Work {
    pub fn causes(&self) -> [(&'static str, u64); 5] {
        [
            ("clients", self.clients),
            ("cleaning", self.cleaning),
            ("map", self.map),
            ("scrub", self.scrub),
            ("rebuild", self.rebuild),
        ]
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Activity {
    pub volume: Traffic,
    /// By slot.
    pub members: Vec<Option<Traffic>>,
    pub work_bytes: Work,
}

impl From<shingle_driver::Activity> for Activity {
    fn from(activity: shingle_driver::Activity) -> Self {
        let work = activity.work;
        Self {
            volume: activity.volume.into(),
            members: activity
                .members
                .into_iter()
                .map(|it| it.map(Traffic::from))
                .collect(),
            work_bytes: Work {
                clients: work.client_bytes,
                cleaning: work.cleaning_bytes,
                map: work.map_bytes,
                scrub: work.scrub_bytes,
                rebuild: work.rebuild_bytes,
            },
        }
    }
}
