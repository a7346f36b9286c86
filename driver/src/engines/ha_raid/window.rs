//! HA-RAID's placement: cold blocks and parity go to the disks inside a sliding window, and hot
//! blocks to those outside.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use crate::base::units::{Slot, VolumeBlock};
use crate::member::Outline;
use crate::storage::request::{Planned, Request, invalid};

/// Each interval adds at most this many counts to memory.
const LONGEST_INTERVAL: u64 = 1 << 21;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct WindowPlan {
    size: usize,
    period: u64,
    threshold: u32,
    interval: u64,
}

impl WindowPlan {
    /// The defaults are the paper's: half the disks, and its counts for the trace `hm_0`.
    pub fn new(request: &Request<'_>) -> Planned<Self> {
        let (options, least, most) = (request.options, request.parity.max(1), request.members - 1);
        let plan = Self {
            size: options.window.unwrap_or((request.members / 2).max(least)),
            period: options.window_period.unwrap_or(1000),
            threshold: options.hot_threshold.unwrap_or(68),
            interval: options.decay_interval.unwrap_or(100_000),
        };
        if !(least..=most).contains(&plan.size) {
            return Err(invalid(format!(
                "the window must hold from {least} to {most} disks"
            )));
        }
        if plan.period == 0
            || plan.threshold == 0
            || !(1..=LONGEST_INTERVAL).contains(&plan.interval)
        {
            return Err(invalid(format!(
                "the window period and the hot threshold must be at least 1, and the decay \
                 interval from 1 to {LONGEST_INTERVAL}"
            )));
        }
        Ok(plan)
    }

    pub fn is_valid(&self, plan: &Outline) -> bool {
        (plan.parity.max(1)..plan.members).contains(&self.size)
            && self.period > 0
            && (1..=LONGEST_INTERVAL).contains(&self.interval)
    }
}

/// Where the blocks of one stripe go.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Arrangement {
    /// The members that take data; the others take parity.
    pub slots: Vec<Slot>,
    /// For each block, its index among the rows of the first of those, then of the second...
    pub cells: Vec<usize>,
}

#[derive(Debug)]
pub(super) struct Window {
    plan: WindowPlan,
    members: usize,
    parity: usize,
    requests: AtomicU64,
    stripes: usize,
    /// How many cold and how many hot blocks have been dealt out singly.
    dealt: [usize; 2],
    counts: FxHashMap<VolumeBlock, u32>,
    /// The count that each write of this interval brought its block to.
    recent: Vec<u32>,
}

impl Window {
    pub fn new(plan: WindowPlan, members: usize, parity: usize) -> Self {
        let (requests, counts, recent) = Default::default();
        Self {
            plan,
            members,
            parity,
            requests,
            stripes: 0,
            dealt: [0; 2],
            counts,
            recent,
        }
    }

    pub fn count_request(&self) {
        self.requests.fetch_add(1, Relaxed);
    }

    pub fn count_write(&mut self, block: VolumeBlock) {
        let count = self.counts.entry(block).or_default();
        *count += 1;
        self.recent.push(*count);
        if self.recent.len() as u64 == self.plan.interval {
            // The threshold that would have given the hot disks their share of these writes.
            let cold =
                self.recent.len() * (self.plan.size - self.parity) / (self.members - self.parity);
            self.plan.threshold = (*self.recent.select_nth_unstable(cold).1).max(2);
            self.recent.clear();
            self.counts.retain(|_, count| {
                *count /= 2;
                *count > 0
            });
        }
    }

    fn is_hot(&self, block: VolumeBlock) -> bool {
        self.counts
            .get(&block)
            .is_some_and(|&count| count >= self.plan.threshold)
    }

    /// The first disk inside the window, counted on past the last.
    fn first(&self) -> usize {
        (self.requests.load(Relaxed) / self.plan.period) as usize
    }

    /// The next disk of a block's kind.
    pub fn next_disk(&mut self, block: VolumeBlock) -> Slot {
        let kind = usize::from(self.is_hot(block));
        let disks = &[0..self.plan.size, self.plan.size..self.members][kind];
        let place = disks.start + self.dealt[kind] % disks.len();
        self.dealt[kind] += 1;
        Slot((self.first() + place) % self.members)
    }

    /// Deals blocks round-robin to the disks of their kind. A stripe is appended whole, so what
    /// one part has no room for fills up the other.
    pub fn arrange(&mut self, blocks: &[VolumeBlock], rows: usize) -> Arrangement {
        let first = self.first();
        let mut slots: Vec<_> = (0..self.members)
            .map(|n| Slot((first + n) % self.members))
            .collect();
        slots[..self.plan.size].rotate_left(self.stripes % self.plan.size);
        slots[self.plan.size..].rotate_left(self.stripes % (self.members - self.plan.size));
        self.stripes += 1;
        slots.drain(..self.parity);

        let cold = self.plan.size - self.parity;
        let mut vacant = [0..cold, cold..slots.len()].map(|part| {
            (0..rows).flat_map(move |row| part.clone().map(move |column| column * rows + row))
        });
        let own: Vec<_> = blocks
            .iter()
            .map(|&b| vacant[usize::from(self.is_hot(b))].next())
            .collect();
        let mut rest = vacant.into_iter().flatten();
        let cells = own
            .into_iter()
            .filter_map(|cell| cell.or_else(|| rest.next()))
            .collect();
        Arrangement { slots, cells }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn window(parity: usize) -> Window {
        Window::new(
            WindowPlan {
                size: 4,
                period: 1000,
                threshold: 3,
                interval: 100,
            },
            8,
            parity,
        )
    }

    fn disks(window: &mut Window, blocks: &[u64]) -> Vec<usize> {
        let blocks: Vec<_> = blocks.iter().copied().map(VolumeBlock).collect();
        let arranged = window.arrange(&blocks, 1);
        arranged
            .cells
            .iter()
            .map(|&cell| arranged.slots[cell].0)
            .collect()
    }

    #[test]
    fn the_window_slides_as_in_figure_3_of_the_ha_raid_paper() {
        let mut window = window(0);
        (0..3).for_each(|_| (10..14).for_each(|block| window.count_write(VolumeBlock(block))));
        let blocks = [0, 10, 1, 11, 2, 12, 3, 13];
        assert_eq!(disks(&mut window, &blocks), [0, 4, 1, 5, 2, 6, 3, 7]);
        // After 1,000 requests disk 0 has left the window and disk 4 has entered it.
        (0..1000).for_each(|_| window.count_request());
        assert_eq!(disks(&mut window, &blocks), [2, 6, 3, 7, 4, 0, 1, 5]);
    }

    #[test]
    fn single_blocks_stay_on_the_disks_of_their_kind() {
        let mut window = window(0);
        (0..3).for_each(|_| window.count_write(VolumeBlock(10)));
        let disks = [0, 1, 10, 2, 3, 4, 10].map(|block| window.next_disk(VolumeBlock(block)).0);
        assert_eq!(disks, [0, 1, 4, 2, 3, 0, 5]);
    }

    #[test]
    fn parity_rotates_over_the_cold_disks() {
        let mut window = window(1);
        for parity in [0, 1, 2, 3, 0] {
            let mut used = disks(&mut window, &[0, 1, 2, 3, 4, 5, 6]);
            used.sort_unstable();
            assert_eq!(
                used,
                (0..8).filter(|&disk| disk != parity).collect::<Vec<_>>()
            );
        }
    }

    #[test]
    fn counts_halve_and_the_threshold_follows_recent_writes() {
        let mut window = window(0);
        (0..100).for_each(|write| window.count_write(VolumeBlock(write % 5)));
        assert_eq!(
            (window.counts[&VolumeBlock(0)], window.plan.threshold),
            (10, 11)
        );
    }
}
