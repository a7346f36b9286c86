//! All that the engine's one mutex guards. That is never held across a drive's command.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use rangemap::RangeSet;

use super::buffers::Buffers;
use super::format::root::Root;
use super::map::{Loaded, Map};
use super::plan::Limits;
use super::readers::Readers;
use super::scatter::Scatter;
use super::schedule::{Flushes, Schedule};
use super::segment::{Kind, Serial, StripeAt};
use super::segments::{Lane, Segments};
use crate::base::error::{IoError, IoResult};
use crate::base::policy::SharedPolicies;
use crate::base::threads::{Condvar, MutexGuard};
use crate::base::units::VolumeBlock;

pub type Guard<'a> = MutexGuard<'a, State>;

/// How threads tell each other that the state has changed.
#[derive(Default)]
pub struct Signals {
    /// A turn, or a round of flushes, has ended.
    pub progress: Condvar,
    pub for_writer: Condvar,
    pub for_worker: Condvar,
    /// Whether reads have met damage since the array last asked for a repair.
    pub met_damage: AtomicBool,
}

pub struct State {
    pub limits: Limits,
    pub policies: SharedPolicies,
    pub signals: Arc<Signals>,
    pub phase: Phase,
    pub buffers: Buffers,
    pub map: Map,
    pub segments: Segments,
    /// The newest root on the drives.
    pub root: Root,
    pub next_serial: Serial,
    pub flushes: Flushes,
    pub readers: Readers,
    pub scatter: Scatter,
    /// Stripes with a bad block, whose live blocks are to be moved.
    pub damaged: BTreeSet<StripeAt>,
    /// Those that a power cut tore. Recovery moves them before anything else is written.
    pub torn: BTreeSet<StripeAt>,
    /// The trims that it tore, until recovery has made them durable.
    pub torn_trims: RangeSet<VolumeBlock>,
    /// The torn blocks that clients have read before recovery, in case it loses a drive that
    /// they need. `None` if they are too many.
    pub read_from_torn: Option<BTreeMap<VolumeBlock, Vec<u8>>>,
    pub schedule: Schedule,
    /// What stopped the engine from writing.
    pub failure: Option<IoError>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    /// Nothing may be written.
    Opened,
    Recovering,
    Running,
    /// Only the last checkpoint may be written.
    Closing,
}

impl State {
    /// Fails once the engine has stopped writing.
    pub fn check(&self) -> IoResult {
        self.failure
            .clone()
            .map_or_else(|| self.segments.are_sound(), Err)
    }

    pub fn has_sync_segment(&self) -> bool {
        self.segments.open_in(Lane::Sync).is_some() || self.segments.ready_count(Kind::Sync) > 0
    }

    /// Whether a batch is queued and has somewhere to go.
    pub fn has_stripes_to_write(&self) -> bool {
        self.buffers.next_lane().is_some_and(|lane| {
            (lane == Lane::Sync && self.has_sync_segment()) || self.segments.takes_data()
        })
    }

    /// Whether a batch is queued and has nowhere to go.
    pub fn is_starved(&self) -> bool {
        self.buffers.next_lane().is_some() && !self.has_stripes_to_write()
    }

    /// The counts are too high after a bad leaf is given up, until an audit has mended them.
    pub fn absorb(&mut self, blocks: &Range<VolumeBlock>, loaded: &Loaded) {
        if self.map.absorb(blocks, loaded, &mut self.segments) {
            self.schedule.audits.want();
        }
    }

    pub fn has_no_victim(&self) -> bool {
        self.schedule.no_victim_at == Some(self.segments.changes)
    }

    pub fn wake_writer(&self) {
        if self.has_stripes_to_write() {
            self.signals.for_writer.notify_one();
        }
    }

    /// Says that there may be upkeep to do.
    pub fn wake_worker(&mut self) {
        self.schedule.may_have_tasks = true;
        self.signals.for_worker.notify_one();
    }

    /// Says that a read has given the worker something to repair or record.
    pub fn note_damage(&mut self) {
        self.signals.met_damage.store(true, Relaxed);
        self.wake_worker();
    }
}
