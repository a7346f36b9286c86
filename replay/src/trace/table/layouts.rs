//! The published table formats, and the evidence that a file without a header is one of them.

use super::Role::{self, Host, Offset, Op, Size, Time, Volume};
use super::cells::{Sample, filled};
use super::ops::Ops;
use super::{Places, row_of};
use crate::trace::Unit::{self, Bytes, Sectors};
use crate::trace::number::{self, is_digits, is_numeric};
use crate::trace::{Format, TimeUnit};

/// Fewer rows than this show nothing about how a column's values are spread.
const TELLING_ROWS: usize = 8;

/// A column's role, and the names that the format's own header may give it.
type Column = Option<(Role, &'static [&'static str])>;

/// A table format.
pub struct Layout {
    pub format: Format,
    /// In their usual order. `None` is not used.
    pub columns: &'static [Column],
    pub offset_unit: Unit,
    pub size_unit: Unit,
    pub time_unit: TimeUnit,
    pub ops: Ops,
}

const TIME: Column = Some((Time, &["timestamp", "time", "seconds", "ms"]));
const OFFSET: Column = Some((Offset, &["offset"]));
const SIZE: Column = Some((Size, &["size"]));

/// Of two that a row fits, the earlier is taken.
pub static LAYOUTS: [Layout; 8] = [
    Layout {
        format: Format::Msr,
        columns: &[
            TIME,
            Some((Host, &["hostname", "host"])),
            Some((Volume, &["disknumber", "disk"])),
            Some((Op, &["type"])),
            OFFSET,
            SIZE,
            None,
        ],
        offset_unit: Bytes,
        size_unit: Bytes,
        time_unit: TimeUnit::Tick,
        ops: Ops::Words,
    },
    Layout {
        format: Format::Spc,
        columns: &[
            Some((Volume, &["asu", "volume"])),
            Some((Offset, &["lba", "sector"])),
            Some((Size, &["size", "bytes"])),
            Some((Op, &["opcode", "op", "rw"])),
            TIME,
        ],
        offset_unit: Sectors,
        size_unit: Bytes,
        time_unit: TimeUnit::S,
        ops: Ops::Words,
    },
    Layout {
        format: Format::Tencent,
        columns: &[
            TIME,
            OFFSET,
            SIZE,
            Some((Op, &["iotype"])),
            Some((Volume, &["volumeid"])),
        ],
        offset_unit: Sectors,
        size_unit: Sectors,
        time_unit: TimeUnit::S,
        ops: Ops::Flag(1),
    },
    Layout {
        format: Format::Libcachesim,
        columns: &[
            None,
            TIME,
            Some((Op, &["op"])),
            SIZE,
            Some((Offset, &["lbn"])),
        ],
        offset_unit: Sectors,
        size_unit: Bytes,
        time_unit: TimeUnit::S,
        ops: Ops::Scsi,
    },
    Layout {
        format: Format::Disksim,
        columns: &[
            TIME,
            Some((Volume, &["device", "devno"])),
            Some((Offset, &["sector", "blkno"])),
            Some((Size, &["sectors", "bcount"])),
            Some((Op, &["flag", "flags"])),
        ],
        offset_unit: Sectors,
        size_unit: Sectors,
        time_unit: TimeUnit::Ms,
        ops: Ops::Flag(0),
    },
    Layout {
        format: Format::Systor,
        columns: &[
            TIME,
            None,
            Some((Op, &["iotype"])),
            Some((Volume, &["lun"])),
            OFFSET,
            SIZE,
        ],
        offset_unit: Bytes,
        size_unit: Bytes,
        time_unit: TimeUnit::S,
        ops: Ops::WordsOrBlank,
    },
    Layout {
        format: Format::Alibaba,
        columns: &[
            Some((Volume, &["deviceid"])),
            Some((Op, &["opcode"])),
            OFFSET,
            Some((Size, &["length"])),
            Some((Time, &["timestamp", "timestmap"])),
        ],
        offset_unit: Bytes,
        size_unit: Bytes,
        time_unit: TimeUnit::Us,
        ops: Ops::Words,
    },
    Layout {
        format: Format::Fiu,
        columns: &[
            Some((Time, &["ts"])),
            None,
            None,
            Some((Offset, &["lba"])),
            SIZE,
            Some((Op, &["writeorread"])),
            Some((Host, &["majordevicenumber"])),
            Some((Volume, &["minordevicenumber"])),
            None,
        ],
        offset_unit: Sectors,
        size_unit: Sectors,
        time_unit: TimeUnit::Ns,
        ops: Ops::Words,
    },
];

/// The unit in which a timestamp would be a date between 2001 and 2096.
pub fn unit_of_date(time: f64) -> Option<TimeUnit> {
    /// Windows counts its ticks from 1601.
    const WINDOWS_SECONDS: f64 = 11_644_473_600.0;
    let is_date = |seconds: f64| (1e9..4e9).contains(&seconds);
    let unix = [TimeUnit::S, TimeUnit::Ms, TimeUnit::Us, TimeUnit::Ns];
    let unit = unix.into_iter().find(|unit| is_date(time * unit.seconds()));
    unit.or(is_date(time * TimeUnit::Tick.seconds() - WINDOWS_SECONDS).then_some(TimeUnit::Tick))
}

/// Whether the rows are those of fio's logs: `ms, value, direction, block size, ...`.
pub fn is_fio_log(sample: &Sample<'_>) -> bool {
    let whole = |column| sample.cells(column).all(is_digits);
    (4..=7).contains(&sample.width())
        && (0..4).all(whole)
        && sample.largest(2) <= 2.0
        && sample.share(3, |size| size % 512.0 == 0.0) > 0.9
}

impl Layout {
    /// Where the columns are in the usual order.
    pub fn places(&self) -> Places {
        let mut places = Places::default();
        for (place, column) in self.columns.iter().enumerate() {
            if let Some((role, _)) = *column {
                places[role] = Some(place);
            }
        }
        places
    }

    /// FIU's name of a process may hold spaces.
    pub fn free_text(&self) -> Option<(usize, usize)> {
        (self.format == Format::Fiu).then_some((2, self.columns.len()))
    }

    /// Whether a line has the shape of this format's rows. Its numbers may still be bad.
    pub fn fits(&self, line: &str, separator: char) -> bool {
        let (row, places) = (row_of(line, separator, self.free_text()), self.places());
        let cell = |role| places.cell(&row, role);
        let full = filled(&row) == self.columns.len();
        let dated = number::time(cell(Time)).ok().and_then(unit_of_date) == Some(self.time_unit);
        let distinct = match self.format {
            // Both keep the type in the fourth column. MSR spells it out and has more columns.
            Format::Spc => cell(Op).len() == 1 || full,
            Format::Msr => cell(Op).len() > 1 || !is_numeric(cell(Host)),
            Format::Alibaba | Format::Tencent => full && dated,
            Format::Libcachesim => full && matches!(row[0], "1" | "2") && cell(Op).len() == 2,
            Format::Fiu => {
                full && row[8].len() >= 8 && row[8].bytes().all(|b| b.is_ascii_hexdigit())
            }
            Format::Disksim => full,
            _ => true,
        };
        let numeric = |role| places[role].is_none() || is_numeric(cell(role));
        distinct
            && self.ops.admits(cell(Op))
            && [Time, Volume, Offset, Size].into_iter().all(numeric)
    }

    /// What in the first rows speaks against this format, where its shape alone proves little.
    pub fn objection(&self, sample: &Sample<'_>) -> Option<&'static str> {
        let places = self.places();
        let [time, volume, op, offset, size] =
            [Time, Volume, Op, Offset, Size].map(|role| places[role].unwrap_or(0));
        let rows = sample.rows();
        let telling = rows >= TELLING_ROWS;
        let typed = sample
            .cells(op)
            .filter(|cell| self.ops.admits(cell))
            .count();
        if telling && 4 * typed < 3 * rows {
            return Some("its type column holds other values");
        }
        match self.format {
            // A DiskSim trace in nanoseconds may begin with a request that looks like Tencent's.
            Format::Tencent if typed < rows && sample.largest(volume) <= 1.0 => {
                return Some("its type column holds other values");
            }
            Format::Tencent
                if sample.largest(offset) < sample.largest(size)
                    && sample.largest(volume) <= 1.0 =>
            {
                return Some("its sizes are larger than its offsets");
            }
            Format::Disksim | Format::Spc if telling => {}
            _ => return None,
        }
        let scattered = 4 * sample.distinct(volume) > 3 * rows;
        if scattered && (rows > 64 || sample.largest(volume) > 255.0) {
            Some("nearly every row would be on a volume of its own")
        } else if sample.rising(time) < 0.7 {
            Some("its timestamps do not rise")
        } else if sample.largest(size)
            > 16.0 * sample.largest(offset) * self.offset_unit.bytes() as f64
                / self.size_unit.bytes() as f64
            && sample.distinct(size) > 2 * sample.distinct(offset)
        {
            Some("its sizes look like offsets")
        } else {
            None
        }
    }
}
