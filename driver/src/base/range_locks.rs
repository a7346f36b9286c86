//! Locks on ranges of addresses.

use std::ops::Range;
use std::sync::Arc;

use crate::base::threads::{Condvar, Mutex};

/// A request waits only for earlier ones that overlap it, unless both are shared. So nobody
/// starves, and a thread that holds one range must not ask for another.
pub(crate) struct RangeLocks<A>(Mutex<Queue<A>>);

struct Queue<A> {
    /// Those that hold their range or wait for it, oldest first.
    requests: Vec<Request<A>>,
    tickets: u64,
}

struct Request<A> {
    ticket: u64,
    range: Range<A>,
    exclusive: bool,
    /// Set if it has had to wait.
    wake: Option<Arc<Condvar>>,
}

/// Holds a range until it is dropped.
pub(crate) struct Held<'a, A: Ord>(&'a RangeLocks<A>, u64);

impl<A> Default for RangeLocks<A> {
    fn default() -> Self {
        let (requests, tickets) = (Vec::new(), 0);
        Self(Mutex::new(Queue { requests, tickets }))
    }
}

impl<A: Ord> Request<A> {
    fn excludes(&self, other: &Self) -> bool {
        (self.exclusive || other.exclusive)
            && self.range.start < other.range.end
            && other.range.start < self.range.end
    }
}

impl<A: Ord> Queue<A> {
    fn position(&self, ticket: u64) -> usize {
        self.requests.partition_point(|other| other.ticket < ticket)
    }
}

impl<A: Ord> RangeLocks<A> {
    pub fn lock(&self, range: Range<A>) -> Held<'_, A> {
        self.acquire(range, true)
    }

    pub fn lock_shared(&self, range: Range<A>) -> Held<'_, A> {
        self.acquire(range, false)
    }

    fn acquire(&self, range: Range<A>, exclusive: bool) -> Held<'_, A> {
        let mut queue = self.0.lock();
        queue.tickets += 1;
        let ticket = queue.tickets;
        queue.requests.push(Request {
            ticket,
            range,
            exclusive,
            wake: None,
        });
        loop {
            let position = queue.position(ticket);
            let (earlier, rest) = queue.requests.split_at_mut(position);
            if !earlier.iter().any(|other| other.excludes(&rest[0])) {
                return Held(self, ticket);
            }
            let wake = rest[0].wake.get_or_insert_default().clone();
            wake.wait(&mut queue);
        }
    }
}

impl<A: Ord> Drop for Held<'_, A> {
    fn drop(&mut self) {
        let mut queue = self.0.0.lock();
        let position = queue.position(self.1);
        let ours = queue.requests.remove(position);
        for later in &queue.requests[position..] {
            if let Some(wake) = later.wake.as_ref().filter(|_| ours.excludes(later)) {
                wake.notify_one();
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn readers_do_not_starve_a_writer_and_other_ranges_do_not_wait() {
        let (locks, order) = (RangeLocks::default(), Mutex::new(Vec::new()));
        let queued = |count| {
            while locks.0.lock().requests.len() < count {
                std::thread::yield_now();
            }
        };
        std::thread::scope(|scope| {
            let first = (locks.lock_shared(0..4), locks.lock_shared(0..4));
            scope.spawn(|| drop((locks.lock(3..6), order.lock().push("writer"))));
            queued(3);
            scope.spawn(|| drop((locks.lock_shared(5..6), order.lock().push("reader"))));
            queued(4);
            drop((locks.lock(6..9), order.lock().push("elsewhere")));
            drop(first);
        });
        assert_eq!(*order.lock(), ["elsewhere", "writer", "reader"]);
    }
}
