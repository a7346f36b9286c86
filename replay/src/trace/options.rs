//! What a caller can say about a trace file, and what the reader says that it took.

use serde::Serialize;

use super::{Columns, SECTOR};
use crate::choice::choice;

choice! {
    /// A trace file format.
    #[non_exhaustive]
    pub enum Format {
        /// MSR Cambridge: time,host,disk,type,offset,size,response.
        Msr = "msr",
        /// Storage Performance Council: volume,sector,bytes,r/w,seconds.
        Spc = "spc",
        /// ASCII input of the DiskSim simulator: ms device sector sectors flag.
        Disksim = "disksim",
        /// SYSTOR '17: time,response,type,LUN,offset,size.
        Systor = "systor" | "systor17",
        /// The default text output of blkparse.
        Blkparse = "blkparse",
        /// fio's iolog, version 2 or 3.
        Fio = "fio" | "iolog",
        /// Alibaba 2020: volume,R/W,offset,bytes,microseconds.
        Alibaba = "alibaba",
        /// Tencent CBS: seconds,sector,sectors,flag,volume.
        Tencent = "tencent",
        /// FIU: ns pid process sector sectors R/W major minor MD5.
        Fiu = "fiu",
        /// libCacheSim's CSV of block requests: version,time,op,size,lbn.
        Libcachesim = "libcachesim" | "cloudphysics",
        /// The output of BCC's biosnoop.
        Biosnoop = "biosnoop",
        /// Block events as ftrace, trace-cmd or perf script prints them.
        Ftrace = "ftrace" | "perf",
        /// blktrace's binary output.
        Blktrace = "blktrace",
        /// Any other table, by its header or --columns.
        Table = "table",
    }
}

choice! {
    /// The unit of a trace's timestamps.
    pub enum TimeUnit {
        /// Seconds.
        S = "s",
        /// Milliseconds.
        Ms = "ms",
        /// Microseconds.
        Us = "us",
        /// The ticks of Windows file times.
        Tick = "100ns",
        /// Nanoseconds.
        Ns = "ns",
    }
}

impl TimeUnit {
    pub(super) fn seconds(self) -> f64 {
        match self {
            Self::S => 1.0,
            Self::Ms => 1e-3,
            Self::Us => 1e-6,
            Self::Tick => 1e-7,
            Self::Ns => 1e-9,
        }
    }
}

/// How to read a trace. What is `None` is taken from the file.
#[derive(Clone, Debug, Default)]
pub struct ReadOptions {
    /// The trace's format.
    pub format: Option<Format>,
    /// The one volume to replay, instead of all side by side.
    pub volume: Option<String>,
    /// The unit of the timestamps.
    pub time_unit: Option<TimeUnit>,
    /// The unit of a table's offsets and sizes.
    pub unit: Option<Unit>,
    /// What a table's columns hold, in place of a format.
    pub columns: Option<Columns>,
}

choice! {
    /// The unit of an offset or a size.
    #[non_exhaustive]
    pub enum Unit {
        /// Bytes.
        Bytes = "bytes" | "byte" | "b",
        /// Sectors of 512 bytes.
        Sectors = "sectors" | "sector" | "512",
        /// Units of 1,024 bytes.
        Kib = "KiB" | "k" | "1k",
        /// Blocks of 4,096 bytes.
        Blocks = "4KiB" | "4k" | "4096",
    }
}

impl Unit {
    /// How many bytes it is.
    pub fn bytes(self) -> u64 {
        match self {
            Self::Bytes => 1,
            Self::Sectors => SECTOR,
            Self::Kib => 1024,
            Self::Blocks => 4096,
        }
    }
}

/// How the numbers of a trace file were read.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Units {
    /// The unit of offsets.
    pub offset: Unit,
    /// The unit of sizes.
    pub size: Unit,
    /// The unit of timestamps; `None` if the trace has none.
    pub time: Option<TimeUnit>,
    /// The values that mean a write, where the trace has codes and not words.
    pub write_values: Vec<String>,
}
