//! One member's circular log in one band. It does no I/O.

use super::plan::{RESERVED_ZONES, Shape};

/// Positions count chunks, and wrap around only when they are turned into places.
#[derive(Debug)]
pub(super) struct Circle {
    shape: Shape,
    /// The stripe whose chunk lives at each place.
    owners: Vec<Option<u64>>,
    head: u64,
    /// The oldest live chunk, or the head if there is none.
    tail: u64,
    /// The tail as of the last commit. No zone from there on may be reset.
    durable_tail: u64,
}

impl Circle {
    /// With `resume` the head's zone is known to end at the head; otherwise its rest is skipped.
    /// A head outside the ring is a lost one, and is put where the longest hole begins.
    pub fn new(shape: Shape, owners: Vec<Option<u64>>, head: u64, resume: bool) -> Self {
        let known = head < shape.positions();
        let head = if known { head } else { longest_hole(&owners) };
        let head = if resume && known {
            head
        } else {
            head.next_multiple_of(shape.zone)
        };
        let mut circle = Self {
            shape,
            owners,
            head: head + shape.positions(),
            tail: head,
            durable_tail: 0,
        };
        circle.advance_tail();
        circle.committed();
        circle
    }

    fn place(&self, position: u64) -> usize {
        (position % self.shape.positions()) as usize
    }

    pub fn head(&self) -> u64 {
        self.place(self.head) as u64
    }

    fn advance_tail(&mut self) {
        while self.tail < self.head && self.owners[self.place(self.tail)].is_none() {
            self.tail += 1;
        }
    }

    pub fn committed(&mut self) {
        self.durable_tail = self.tail;
    }

    /// Places from the head to the zone that a tail is in.
    fn gap(&self, tail: u64) -> u64 {
        (tail - tail % self.shape.zone + self.shape.positions()).saturating_sub(self.head)
    }

    /// Whether the head can move on and keep its minimum distance, a whole zone, from the tail.
    pub fn has_room(&self) -> bool {
        self.gap(self.durable_tail) > self.shape.zone
    }

    pub fn has_room_after_commit(&self) -> bool {
        self.gap(self.tail) > self.shape.zone
    }

    /// The stripes to carry so that the tail leaves its zone, if they fit before the tail.
    pub fn tail_zone(&self) -> Option<Vec<u64>> {
        let end = (self.tail + 1)
            .next_multiple_of(self.shape.zone)
            .min(self.head);
        let stripes: Vec<_> = (self.tail..end)
            .filter_map(|at| self.owners[self.place(at)])
            .collect();
        (!stripes.is_empty() && stripes.len() as u64 <= self.gap(self.durable_tail))
            .then_some(stripes)
    }

    fn slack(&self) -> u64 {
        self.shape.positions() - self.shape.stripes - RESERVED_ZONES * self.shape.zone
    }

    /// The stripe at the tail, once half the slack is used up.
    pub fn passenger(&self) -> Option<u64> {
        let pressed = self.head - self.tail > self.shape.stripes + self.slack() / 2;
        self.owners[self.place(self.tail)].filter(|_| pressed)
    }

    /// Chunks to carry for each new one, so that the tail gets past every live chunk before the
    /// other half of the slack is gone.
    pub fn passengers_per_chunk(&self) -> u64 {
        (2 * self.shape.stripes).div_ceil(self.slack().max(self.shape.zone))
    }

    /// Leaves a hole where a stripe's chunk was.
    pub fn remove(&mut self, stripe: u64, place: u64) {
        if self.owners[place as usize]
            .take_if(|owner| *owner == stripe)
            .is_some()
        {
            self.advance_tail();
        }
    }

    pub fn push(&mut self, stripe: u64) {
        let place = self.place(self.head);
        self.owners[place] = Some(stripe);
        self.head += 1;
    }
}

fn longest_hole(owners: &[Option<u64>]) -> u64 {
    let live: Vec<_> = (0..)
        .zip(owners)
        .filter_map(|(place, owner)| owner.map(|_| place))
        .collect();
    let next = live
        .iter()
        .skip(1)
        .copied()
        .chain(live.first().map(|first| first + owners.len() as u64));
    let longest = live
        .iter()
        .zip(next)
        .max_by_key(|&(place, next): &(&u64, u64)| next - place);
    longest.map_or(0, |(place, _)| place + 1)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn write(circle: &mut Circle, stripe: u64) {
        if let Some(place) = circle
            .owners
            .iter()
            .position(|owner| *owner == Some(stripe))
        {
            circle.remove(stripe, place as u64);
        }
        circle.push(stripe);
    }

    fn from_tail(circle: &Circle) -> Vec<Option<u64>> {
        (circle.tail..circle.head)
            .map(|at| circle.owners[circle.place(at)])
            .collect()
    }

    #[test]
    fn piggyback_gc_is_figures_3_to_5_of_the_praid5_paper() {
        let shape = Shape {
            chunk: 1,
            zone: 1,
            zones: 8,
            stripes: 3,
            bands: 1,
        };
        let mut circle = Circle::new(shape, vec![None; 8], 0, true);
        for stripe in [3, 4, 0, 4, 0] {
            assert_eq!(circle.passenger(), None);
            write(&mut circle, stripe);
        }
        assert_eq!(from_tail(&circle), [Some(3), None, None, Some(4), Some(0)]);
        assert_eq!(circle.passenger(), Some(3));
        write(&mut circle, 3);
        assert_eq!(from_tail(&circle), [Some(4), Some(0), Some(3)]);
        assert_eq!(circle.passenger(), None);
    }

    #[test]
    fn a_zone_is_not_reused_before_the_tail_has_durably_left_it() {
        let shape = Shape {
            chunk: 1,
            zone: 2,
            zones: 3,
            stripes: 1,
            bands: 1,
        };
        let mut circle = Circle::new(shape, vec![None; 6], 0, true);
        (0..4).for_each(|_| write(&mut circle, 0));
        assert!(!circle.has_room() && circle.has_room_after_commit());
        circle.committed();
        assert!(circle.has_room());
    }
}
