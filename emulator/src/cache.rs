//! The volatile write cache of an in-memory drive.
//!
//! Writes go straight to the store. The cache remembers what they replaced, so that a power cut
//! can take any of them back and a flush has only to forget.

use std::ops::Range;

use fastrand::Rng;
use rustc_hash::FxHashMap;

use crate::geometry::Geometry;
use crate::memory::{BLOCK, Block, Memory};
use crate::zones::{Phase, ZoneState, Zones};

/// Remembered blocks and zones beyond which the drive writes everything back by itself.
const CAPACITY: usize = 1 << 16;

#[derive(Debug, Clone, Default)]
pub(crate) struct Cache {
    /// For each block written in place, the values that it held, the durable one first.
    blocks: FxHashMap<u64, Vec<Block>>,
    zones: FxHashMap<usize, History>,
    load: usize,
}

#[derive(Debug, Clone)]
struct History {
    durable: ZoneState,
    /// What each reset found.
    lives: Vec<(ZoneState, Vec<(u64, Block)>)>,
}

fn block_numbers(bytes: &Range<u64>) -> Range<u64> {
    bytes.start / BLOCK as u64..bytes.end.div_ceil(BLOCK as u64)
}

impl Cache {
    #[inline]
    pub fn flush(&mut self) {
        if self.load > 0 {
            *self = Self::default();
        }
    }

    fn admit(&mut self, more: usize) {
        if self.load > CAPACITY {
            self.flush();
        }
        self.load += more;
    }

    /// Call before writing these bytes in place.
    pub fn note_overwrite(&mut self, memory: &Memory, bytes: &Range<u64>) {
        self.admit(block_numbers(bytes).count());
        for number in block_numbers(bytes) {
            self.blocks
                .entry(number)
                .or_default()
                .push(memory.get(number));
        }
    }

    /// Call before appending to a zone or finishing it.
    pub fn note_zone(&mut self, zone: usize, state: ZoneState) {
        self.admit(usize::from(!self.zones.contains_key(&zone)));
        self.zones.entry(zone).or_insert(History {
            durable: state,
            lives: Vec::new(),
        });
    }

    /// Call with what a reset discards.
    pub fn note_reset(&mut self, zone: usize, state: ZoneState, data: Vec<(u64, Block)>) {
        self.admit(1 + data.len());
        let history = self.zones.entry(zone).or_insert(History {
            durable: state,
            lives: Vec::new(),
        });
        history.lives.push((state, data));
    }

    /// Makes these bytes, written in place, durable.
    pub fn settle_blocks(&mut self, bytes: &Range<u64>) {
        if !self.blocks.is_empty() {
            for number in block_numbers(bytes) {
                self.blocks.remove(&number);
            }
        }
    }

    /// Makes a zone durable as it stands.
    pub fn settle_zone(&mut self, zone: usize) {
        self.zones.remove(&zone);
    }

    /// Takes back fate's choice of what is not durable.
    pub fn lose(
        &mut self,
        mut fate: Fate,
        geometry: &Geometry,
        memory: &mut Memory,
        zones: &mut Zones,
    ) {
        let physical = (geometry.physical << geometry.shift) as usize;
        for (number, mut values) in self.blocks.drain() {
            values.push(memory.get(number));
            let mut bytes = [0; BLOCK];
            for (index, part) in bytes.chunks_mut(physical).enumerate() {
                let value = &values[fate.keep(values.len() as u64 - 1) as usize];
                memory.expand(number, value, index * physical, part);
            }
            memory.write(number * BLOCK as u64, &bytes);
        }
        for (zone, history) in self.zones.drain() {
            history.rewind(zone, &mut fate, geometry, memory, zones);
        }
        self.load = 0;
    }
}

impl History {
    /// Leaves the zone as it was after some prefix of its writes, finishes and resets.
    fn rewind(
        mut self,
        zone: usize,
        fate: &mut Fate,
        geometry: &Geometry,
        memory: &mut Memory,
        zones: &mut Zones,
    ) {
        let floor = geometry.floor(zone);
        let discard = |memory: &mut Memory, blocks: Range<u64>| {
            memory.discard(
                &geometry.bytes(&(floor + blocks.start..floor + blocks.end)),
                |_, _| {},
            );
        };
        let life = fate.keep(self.lives.len() as u64) as usize;
        let first = if life == 0 {
            self.durable
        } else {
            ZoneState::EMPTY
        };
        let mut last = zones.get(zone);
        if life < self.lives.len() {
            discard(memory, 0..last.written);
            let (state, data) = self.lives.swap_remove(life);
            last = state;
            for (number, block) in data {
                memory.set(number, block);
            }
        }
        let steps = (last.written - first.written) / geometry.physical;
        let finished = last.phase == Phase::Full
            && first.phase != Phase::Full
            && floor + last.written < geometry.end(zone);
        let kept = fate.keep(steps + u64::from(finished));
        let survivor = if kept == steps + u64::from(finished) {
            last
        } else {
            let written = first.written + kept * geometry.physical;
            ZoneState {
                written,
                phase: Phase::Implicit,
                ..first
            }
        };
        discard(memory, survivor.written..last.written);
        zones.set(zone, survivor.closed());
    }
}

/// Decides how much of each history survives. Losing all and losing nothing find the most bugs,
/// so both are common: for a whole drive, and for each history.
pub(crate) struct Fate {
    rng: Rng,
    whole_drive: u8,
}

impl Fate {
    pub fn total_loss() -> Self {
        Self {
            whole_drive: 0,
            ..Self::new(0)
        }
    }

    pub fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        Self {
            whole_drive: rng.u8(..8),
            rng,
        }
    }

    /// How many of `steps` changes survive.
    fn keep(&mut self, steps: u64) -> u64 {
        let choice = if self.whole_drive < 2 {
            self.whole_drive
        } else {
            self.rng.u8(..4)
        };
        match choice {
            0 => 0,
            1 => steps,
            _ => self.rng.u64(..=steps),
        }
    }
}
