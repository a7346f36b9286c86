//! The order in which one client's queued changes and flushes may be carried out.
//!
//! A change waits for earlier ones that overlap it, and for those that adjoin it, so that a stream
//! reaches the device as one. A flush waits for all earlier changes, and holds up no later one.

use std::collections::VecDeque;
use std::ops::Range;

use super::batch::Batch;

/// Queued changes are joined while together they cover no more than this.
const JOINED_SPAN: u64 = 1 << 20;
/// Queued changes are joined while together they are no more than this many.
const JOINED_REQUESTS: usize = 1024;
/// How far into the queue a change is looked for that can begin.
const LOOK_AHEAD: usize = 64;

struct Change {
    number: u64,
    /// The bytes that it claims, if any.
    claim: Option<Range<u64>>,
    /// `None` while it is being applied.
    batch: Option<Batch>,
}

impl Change {
    fn touches(&self, claim: Option<&Range<u64>>) -> bool {
        let both = self.claim.as_ref().zip(claim);
        both.is_some_and(|(a, b)| a.start <= b.end && b.start <= a.end)
    }
}

pub enum Task {
    Apply(u64, Batch),
    /// One flush, for all these batches.
    Flush(Vec<Batch>),
}

impl Task {
    pub fn footprint(&self) -> usize {
        match self {
            Self::Apply(_, batch) => batch.footprint(),
            Self::Flush(batches) => batches.iter().map(Batch::footprint).sum(),
        }
    }
}

#[derive(Default)]
pub struct Changes {
    /// Queued or being applied, oldest first.
    unapplied: VecDeque<Change>,
    /// Applied, with replies that wait for a flush.
    unflushed: Vec<(u64, Batch)>,
    flushing: bool,
    numbered: u64,
}

impl Changes {
    pub fn unapplied(&self) -> usize {
        self.unapplied.len()
    }

    pub fn is_empty(&self) -> bool {
        self.unapplied.is_empty() && self.unflushed.is_empty()
    }

    /// The last batch in the queue, made ready to take `batch` in, if that loses nothing.
    pub fn joinable(&mut self, batch: &Batch, claim: Option<&Range<u64>>) -> Option<&mut Batch> {
        let change = (self.unapplied.back_mut()).filter(|last| last.touches(claim))?;
        let last = change.batch.as_mut().filter(|last| {
            last.span() + batch.span() <= JOINED_SPAN && last.len() + batch.len() <= JOINED_REQUESTS
        })?;
        let (ours, theirs) = change.claim.as_mut().zip(claim)?;
        *ours = ours.start.min(theirs.start)..ours.end.max(theirs.end);
        Some(last)
    }

    pub fn push(&mut self, batch: Batch, claim: Option<Range<u64>>) {
        self.numbered += 1;
        let (number, batch) = (self.numbered, Some(batch));
        self.unapplied.push_back(Change {
            number,
            claim,
            batch,
        });
    }

    fn next_change(&self) -> Option<usize> {
        let mut changes = self.unapplied.iter().take(LOOK_AHEAD).enumerate();
        changes.position(|(index, change)| {
            let mut earlier = self.unapplied.range(..index);
            change.batch.is_some() && !earlier.any(|other| other.touches(change.claim.as_ref()))
        })
    }

    /// Batches with a lower number have no unapplied change before them.
    fn frontier(&self) -> u64 {
        let oldest = self.unapplied.front();
        oldest.map_or(u64::MAX, |change| change.number)
    }

    fn flush_is_due(&self) -> bool {
        !self.flushing && (self.unflushed.iter()).any(|(number, _)| *number < self.frontier())
    }

    pub fn has_task(&self) -> bool {
        self.flush_is_due() || self.next_change().is_some()
    }

    pub fn take_task(&mut self) -> Option<Task> {
        if self.flush_is_due() {
            let frontier = self.frontier();
            let due = (self.unflushed).extract_if(.., |(number, _)| *number < frontier);
            self.flushing = true;
            return Some(Task::Flush(due.map(|(_, batch)| batch).collect()));
        }
        let index = self.next_change()?;
        let change = &mut self.unapplied[index];
        Some(Task::Apply(change.number, change.batch.take()?))
    }

    /// Ends a task, and returns the batches that have had all their replies.
    pub fn finish(&mut self, task: Task) -> Vec<Batch> {
        match task {
            Task::Flush(batches) => {
                self.flushing = false;
                batches
            }
            Task::Apply(number, batch) => {
                let index = (self.unapplied).partition_point(|change| change.number < number);
                self.unapplied.remove(index);
                if !batch.needs_flush() {
                    return vec![batch];
                }
                self.unflushed.push((number, batch));
                Vec::new()
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::{Operation, Request};
    use super::*;

    fn push(changes: &mut Changes, operation: Operation, offset: u64, length: u32) {
        let (mut batch, durable) = (Batch::default(), operation == Operation::Flush);
        batch.push(Request {
            tag: 0,
            operation,
            offset,
            length,
            durable,
        });
        let claim = batch.hull();
        changes.push(batch, claim);
    }

    fn begin_all(changes: &mut Changes) -> (Vec<Task>, Vec<u64>) {
        let tasks: Vec<_> = std::iter::from_fn(|| changes.take_task()).collect();
        let number = |task: &Task| match task {
            Task::Apply(number, _) => *number,
            Task::Flush(_) => 0,
        };
        let numbers = tasks.iter().map(number).collect();
        (tasks, numbers)
    }

    #[test]
    fn only_changes_that_overlap_or_adjoin_keep_their_order() {
        let mut changes = Changes::default();
        for (offset, length) in [(0, 10), (5, 10), (100, 10), (15, 1), (50, 1)] {
            push(&mut changes, Operation::Zero, offset, length);
        }
        for expected in [&[1, 3, 5][..], &[2], &[4]] {
            let (tasks, numbers) = begin_all(&mut changes);
            assert_eq!(numbers, expected);
            tasks
                .into_iter()
                .for_each(|task| drop(changes.finish(task)));
        }
        assert!(changes.is_empty());
    }

    #[test]
    fn a_flush_waits_for_earlier_changes_and_holds_up_no_later_one() {
        let mut changes = Changes::default();
        push(&mut changes, Operation::Zero, 0, 10);
        push(&mut changes, Operation::Flush, 0, 0);
        let (mut tasks, _) = begin_all(&mut changes);
        changes.finish(tasks.remove(1));
        assert!(!changes.has_task());
        changes.finish(tasks.remove(0));
        assert_eq!(begin_all(&mut changes).1, [0]);
        push(&mut changes, Operation::Zero, 0, 10);
        assert_eq!(begin_all(&mut changes).1, [3]);
    }
}
