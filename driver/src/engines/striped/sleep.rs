//! Spinning down the members that S-RAID and LS-RAID leave idle, and spinning them up before a
//! stream comes to them.
//!
//! Idleness is measured in blocks written to the volume, not in time, so that it means the same
//! on emulated and real drives.

use std::ops::Range;
use std::time::Duration;

use super::Striped;
use crate::base::error::IoResult;
use crate::base::threads::{self, JoinHandle};
use crate::base::units::{DriveBlock, Slot, VolumeBlock, length};
use crate::storage::sheet::Slots;

/// A member that is not used while this many blocks are written is spun down.
const FIRST_PATIENCE: u64 = 2048;
/// Each spin-down doubles that for the member, up to this, so that it is not worn out.
const MOST_PATIENCE: u64 = 1 << 22;

/// A member is kept spinning from this long before a stream is expected. A spin-up takes 15 s.
const LEAD_SECONDS: f64 = 20.0;
/// A stream's rate is measured over at least this long, since caches make it seem faster.
const RATE_SECONDS: f64 = 2.0;
/// Until then it counts as the most that a disk takes in a second, 320 MiB.
const FASTEST_ROWS: u64 = 81_920;
/// How often a stream's way is looked at: often enough that no member on it seems idle.
const LOOK_EVERY: u64 = FIRST_PATIENCE / 2;
/// The most changes of group that are looked through.
const MOST_TURNS: usize = 256;

pub(super) struct Sleep {
    /// Blocks written so far, plus one.
    clock: u64,
    members: Vec<Spindle>,
    stream: Stream,
}

/// The consecutive blocks that have been written last.
#[derive(Default)]
struct Stream {
    blocks: Range<VolumeBlock>,
    /// Where it was when its rate was last measured, and when that was.
    mark: (VolumeBlock, Duration),
    /// How far it has ever been expected soon. A member that was woken for it thus stays awake.
    reach: Option<VolumeBlock>,
}

impl Stream {
    /// Notes a write. Now and then, tells the blocks that will be written soon.
    fn extend(
        &mut self,
        blocks: &Range<VolumeBlock>,
        now: Duration,
        width: u64,
    ) -> Option<Range<VolumeBlock>> {
        if self.blocks.end != blocks.start {
            (self.blocks.start, self.mark, self.reach) = (blocks.start, (blocks.start, now), None);
        }
        self.blocks.end = blocks.end;
        if (blocks.start - self.blocks.start) / LOOK_EVERY == length(&self.blocks) / LOOK_EVERY {
            return None;
        }
        #[allow(clippy::cast_sign_loss, reason = "a rate is positive")]
        let reach_at = |rate: f64| blocks.end + (rate * LEAD_SECONDS) as u64;
        let seconds = now.saturating_sub(self.mark.1).as_secs_f64();
        if seconds >= RATE_SECONDS {
            self.reach = self
                .reach
                .max(Some(reach_at((blocks.end - self.mark.0) as f64 / seconds)));
            self.mark = (blocks.end, now);
        }
        Some(
            blocks.end
                ..self
                    .reach
                    .unwrap_or_else(|| reach_at((FASTEST_ROWS * width) as f64)),
        )
    }
}

struct Spindle {
    last_used: u64,
    stopped_at: u64,
    patience: u64,
    /// Waits for the member to spin up, so that the stream need not.
    waker: Option<JoinHandle>,
}

impl Drop for Spindle {
    fn drop(&mut self) {
        drop(self.waker.take().map(JoinHandle::join));
    }
}

impl Sleep {
    pub fn new(members: usize) -> Self {
        let spindle = |_| Spindle {
            last_used: 1,
            stopped_at: 0,
            patience: FIRST_PATIENCE,
            waker: None,
        };
        Self {
            clock: 1,
            members: (0..members).map(spindle).collect(),
            stream: Stream::default(),
        }
    }
}

impl Striped {
    pub(super) fn note_use(&self, slots: impl Iterator<Item = Slot>) {
        for slot in slots.filter(|_| !self.plan.style.is_plain()) {
            let sleep = &mut *self.sleep.lock();
            sleep.members[slot.0].last_used = sleep.clock;
        }
    }

    /// Notes a write. If it is part of a stream, wakes the members that this will reach soon.
    pub(super) fn wake_ahead_of(&self, blocks: &Range<VolumeBlock>) {
        if self.plan.style.is_plain() {
            return;
        }
        let sleep = &mut *self.sleep.lock();
        let Some(now) = self.members.executor.now() else {
            return;
        };
        let Some(soon) = sleep.stream.extend(blocks, now, self.layout.group) else {
            return;
        };
        for slot in self.members_of(soon).iter() {
            let spindle = &mut sleep.members[slot.0];
            if std::mem::replace(&mut spindle.last_used, sleep.clock) < spindle.stopped_at {
                self.spin_up(slot, spindle);
            }
        }
    }

    /// The members that hold some blocks or their parity.
    fn members_of(&self, blocks: Range<VolumeBlock>) -> Slots {
        let (layout, end) = (self.layout, VolumeBlock(self.members.outline.capacity));
        let (mut slots, mut at) = (Slots::default(), blocks.start);
        for _ in 0..MOST_TURNS {
            if at >= blocks.end.min(end) {
                break;
            }
            let piece = layout.piece(at..end);
            let data = (0..piece.width()).map(|column| piece.slot(column));
            slots = data
                .chain(layout.parity_slot(piece.window.start))
                .fold(slots, Slots::with);
            let rows_left = (layout.track - piece.window.end.0 % layout.track) % layout.track;
            at = piece.blocks.end + rows_left * piece.width();
        }
        slots
    }

    /// Reads a block on another thread. If that fails, the first write wakes the member.
    fn spin_up(&self, slot: Slot, spindle: &mut Spindle) {
        let Some(member) = self.store(slot).map(|store| store.member.clone()) else {
            return;
        };
        let mut block = self.unit.zeroed(1);
        let read = move || drop(member.read(DriveBlock(0), &mut block));
        if !self.members.executor.has_threads() {
            self.members.executor.aside(Duration::ZERO, read);
        } else if spindle.waker.as_ref().is_none_or(JoinHandle::is_finished) {
            spindle.waker = threads::spawn("spin-up", read).ok();
        }
    }

    pub(super) fn rest_idle_members(&self, written: u64) -> IoResult {
        if self.plan.style.is_plain() {
            return Ok(());
        }
        let mut sleep = self.sleep.lock();
        let before = sleep.clock;
        sleep.clock += written;
        for slot in self.members.data_slots() {
            let spindle = &mut sleep.members[slot.0];
            let last_used = spindle.last_used;
            if last_used >= spindle.stopped_at && before - last_used > spindle.patience {
                spindle.stopped_at = before;
                spindle.patience = (2 * spindle.patience).min(MOST_PATIENCE);
                // With nothing left to commit, no later flush has a reason to wake it.
                self.flush()?;
                if let Some(member) = self.members.get(slot) {
                    member.spin_down();
                }
            }
        }
        Ok(())
    }
}
