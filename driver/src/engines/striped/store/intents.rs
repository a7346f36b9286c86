//! The rows that a member's journal lists as in flight.

use std::ops::Range;

use rangemap::RangeSet;

use super::state::Record;
use crate::base::units::{Row, length};

#[derive(Debug, Default)]
pub(super) struct Intents {
    /// Rows that the journal lists, and will go on listing.
    durable: RangeSet<Row>,
    /// Rows that the next commit is to add.
    wanted: Vec<Range<Row>>,
    /// At least as many as the rows in `durable`.
    rows: u64,
    /// How often rows have been given up, and how many of those times the journal knows of.
    clearings: u64,
    journalled: u64,
}

/// What a commit that is being written says about intents.
#[derive(Clone, Copy)]
pub(super) struct Promise {
    wanted: usize,
    clearings: u64,
}

impl Intents {
    pub fn replay(&mut self, record: &Record) {
        match record {
            Record::Intent(rows) => self.add(rows.clone()),
            Record::IntentsCleared => (self.durable, self.rows) = (RangeSet::new(), 0),
            _ => {}
        }
    }

    fn add(&mut self, rows: Range<Row>) {
        self.rows = self.rows.saturating_add(length(&rows));
        self.durable.insert(rows);
    }

    pub fn cover(&self, rows: &Range<Row>) -> bool {
        let run = self.durable.get(&rows.start);
        run.is_some_and(|run| run.end >= rows.end)
    }

    pub fn all(&self) -> impl Iterator<Item = Range<Row>> {
        self.durable.iter().cloned()
    }

    pub fn rows(&self) -> u64 {
        self.rows
    }

    pub fn want(&mut self, rows: &Range<Row>) {
        self.wanted.push(rows.clone());
    }

    /// Whether these rows still wait for a commit.
    pub fn wants(&self, rows: &Range<Row>) -> bool {
        self.wanted.contains(rows)
    }

    /// Gives up all rows but these.
    pub fn retain(&mut self, keep: &RangeSet<Row>) {
        let kept: RangeSet<_> = self.durable.intersection(keep).collect();
        if kept != self.durable {
            self.clearings += 1;
            self.durable = kept;
        }
        self.rows = self.durable.iter().map(length).sum();
    }

    /// Whether the journal still lists rows that have been given up.
    pub fn are_stale(&self) -> bool {
        self.clearings > self.journalled
    }

    /// The records for the next commit, or for a snapshot.
    pub fn records(&self, snapshot: bool) -> (Vec<Record>, Promise) {
        let mut records = Vec::new();
        if snapshot || self.are_stale() {
            records.extend((!snapshot).then_some(Record::IntentsCleared));
            records.extend(self.all().map(Record::Intent));
        }
        records.extend(self.wanted.iter().cloned().map(Record::Intent));
        let (wanted, clearings) = (self.wanted.len(), self.clearings);
        (records, Promise { wanted, clearings })
    }

    pub fn committed(&mut self, promise: Promise) {
        let later = self.wanted.split_off(promise.wanted);
        for rows in std::mem::replace(&mut self.wanted, later) {
            self.add(rows);
        }
        self.journalled = promise.clearings;
    }
}
