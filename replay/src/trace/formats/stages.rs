//! Linux logs a request at each stage of its life. Only one of them may count.

use rustc_hash::FxHashSet;

use crate::trace::{Event, Op, Parsed, Record};

/// Why an event is not replayed when the capture also shows its request at a better stage.
pub const OTHER_EVENT: &str = "other blkparse events";
/// Requeued requests are issued again soon, so few wait at once.
const MAX_REQUEUED: usize = 1 << 16;

/// What happened to a request. The earlier in this list, the better it stands for the request.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Action {
    Queued,
    Issued,
    Completed,
    Inserted,
    Allocated,
    Remapped,
    /// Its accounting began. Only ftrace has this and the next two.
    Started,
    /// A device without a queue completed it.
    Answered,
    /// Its accounting ended.
    Done,
    /// It will be issued again. This never stands for it.
    Requeued,
}

/// Turns the kernel's events into requests.
#[derive(Default)]
pub struct Stages {
    /// The volume, offset and action of each event that a requeue will cause to repeat.
    requeued: FxHashSet<(String, u64, Action)>,
}

impl Stages {
    pub fn event(
        &mut self,
        volume: &str,
        action: Action,
        flags: Flags,
        time: f64,
        offset: u64,
        length: u64,
    ) -> Parsed {
        if action == Action::Requeued {
            if self.requeued.len() >= MAX_REQUEUED {
                self.requeued.clear();
            }
            // The request will be issued, and perhaps inserted, a second time.
            let again = [Action::Issued, Action::Inserted];
            (self.requeued).extend(again.map(|action| (volume.into(), offset, action)));
            return Parsed::Skip(OTHER_EVENT);
        }
        if !self.requeued.is_empty() && self.requeued.remove(&(volume.into(), offset, action)) {
            return Parsed::Skip(OTHER_EVENT);
        }
        let op = match flags.op {
            Some(op) if length > 0 => op,
            _ if flags.flush_before => Op::Flush,
            // Later stages log an empty write when the flush that it carried is done.
            Some(op) if action == Action::Queued => op,
            _ => return Parsed::Skip(OTHER_EVENT),
        };
        Parsed::Event(Event {
            record: Record {
                time,
                op,
                offset,
                length,
            },
            stage: action as u8,
            flush_before: flags.flush_before && op != Op::Flush,
            flush_after: flags.flush_after && op != Op::Flush,
        })
    }
}

/// The RWBS field: `F` for a flush first, the operation, then `F` for FUA or `B` for a barrier.
#[derive(Clone, Copy)]
pub struct Flags {
    pub op: Option<Op>,
    pub flush_before: bool,
    pub flush_after: bool,
}

impl Flags {
    pub fn read(rwbs: &str) -> Option<Self> {
        let upper = rwbs.to_ascii_uppercase();
        if !upper.bytes().all(|letter| letter.is_ascii_uppercase()) {
            return None;
        }
        let rest = upper.strip_prefix('F').unwrap_or(&upper);
        let op = match rest.chars().next() {
            Some('R') => Some(Op::Read),
            Some('W') => Some(Op::Write),
            Some('D' | 'E') => Some(Op::Discard),
            // `Z` begins the zone commands, of which an append (`ZA`) writes.
            Some('Z') if rest.starts_with("ZA") => Some(Op::Write),
            Some('Z') => {
                return Some(Self {
                    op: None,
                    flush_before: false,
                    flush_after: false,
                });
            }
            Some('N' | 'F' | 'B' | 'S') | None => None,
            Some(_) => return None,
        };
        Some(Self {
            op,
            flush_before: rest.len() < upper.len() || rest.contains('B'),
            flush_after: rest.contains(['F', 'B']),
        })
    }
}
