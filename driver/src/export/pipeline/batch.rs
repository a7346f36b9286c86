//! Requests that are carried out together, and the memory for their data.

use std::io;
use std::ops::Range;

use bytes::Bytes;
use nix::errno::Errno;

use super::lending;

/// Payloads start on a page, which suits vector code and direct I/O.
const ALIGNMENT: usize = 4096;
/// A write of this size is worth lending to the device.
const LENT_BYTES: usize = 256 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    Read,
    Write,
    Zero,
    Flush,
}

/// A client's request, already checked against the device.
#[derive(Clone, Copy, Debug)]
pub struct Request {
    /// The client's name for the request.
    pub tag: u64,
    pub operation: Operation,
    pub offset: u64,
    pub length: u32,
    /// Whether the reply waits for a flush.
    pub durable: bool,
}

impl Request {
    /// The bytes that travel with the request or its reply.
    fn payload(&self) -> usize {
        match self.operation {
            Operation::Read | Operation::Write => self.length as usize,
            Operation::Zero | Operation::Flush => 0,
        }
    }

    fn is_continued_by(&self, next: &Self) -> bool {
        self.operation == next.operation && self.offset + u64::from(self.length) == next.offset
    }
}

/// The answer to a request: the data of a read, no data, or an error.
pub struct Reply<'a> {
    pub tag: u64,
    /// Where the request began.
    pub offset: u64,
    pub outcome: Result<&'a [u8], Errno>,
}

struct Entry {
    request: Request,
    /// The place of the request's payload in the batch's data.
    place: Range<usize>,
    outcome: Result<(), Errno>,
}

/// Requests in arrival order. Their payloads lie end to end, so merging neighbours copies nothing.
#[derive(Default)]
pub struct Batch {
    entries: Vec<Entry>,
    /// Kept initialised from use to use, so that it is never cleared.
    memory: Vec<u8>,
    /// The bytes of the device that the requests cover.
    span: u64,
}

impl Batch {
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub fn span(&self) -> u64 {
        self.span
    }

    /// The memory that the batch holds, or will hold once it has been carried out.
    pub fn footprint(&self) -> usize {
        self.memory.len().max(self.payload() + ALIGNMENT)
            + self.entries.capacity() * size_of::<Entry>()
    }

    pub fn needs_flush(&self) -> bool {
        self.entries.iter().any(|entry| entry.request.durable)
    }

    /// The least range of the device that holds every request's bytes, unless they have none.
    pub fn hull(&self) -> Option<Range<u64>> {
        let requests = self.entries.iter().map(|entry| entry.request);
        let requests = requests.filter(|request| request.length > 0);
        let bytes =
            requests.map(|request| request.offset..request.offset + u64::from(request.length));
        bytes.reduce(|a, b| a.start.min(b.start)..a.end.max(b.end))
    }

    /// Whether `request` starts where the last one ends.
    pub fn is_continued_by(&self, request: &Request) -> bool {
        let last = self.entries.last();
        last.is_some_and(|last| last.request.is_continued_by(request))
    }

    pub fn clear(&mut self) {
        self.entries.clear();
        self.span = 0;
    }

    pub fn push(&mut self, request: Request) {
        let start = self.payload();
        self.span += u64::from(request.length);
        self.entries.push(Entry {
            request,
            place: start..start + request.payload(),
            outcome: Ok(()),
        });
    }

    /// Adds a request whose payload `fill` supplies. If that fails, nothing is added.
    pub fn push_with(
        &mut self,
        request: Request,
        fill: impl FnOnce(&mut [u8]) -> io::Result<()>,
    ) -> io::Result<()> {
        let start = self.payload();
        self.reserve(start + request.payload(), start);
        fill(self.data_mut(start..start + request.payload()))?;
        self.push(request);
        Ok(())
    }

    /// Copies the requests and payloads of `later` to the end.
    pub fn append(&mut self, later: &Self) {
        let (start, added) = (self.payload(), later.payload());
        self.reserve(start + added, start);
        self.data_mut(start..start + added)
            .copy_from_slice(later.data(0..added));
        for entry in &later.entries {
            self.push(entry.request);
        }
    }

    /// Calls `act` once for each run of neighbouring requests, with the run as one request.
    pub fn carry_out(&mut self, mut act: impl FnMut(&Request, &mut [u8]) -> Result<(), Errno>) {
        if self.memory.len() < self.payload() + ALIGNMENT {
            self.reserve(self.payload(), 0);
        }
        let skip = self.skip();
        let data = &mut self.memory[skip..];
        let mut entries = &mut self.entries[..];
        while let Some((merged, count)) = first_run(entries) {
            let (run, rest) = entries.split_at_mut(count);
            let place = run[0].place.start..run[count - 1].place.end;
            let outcome = act(&merged, &mut data[place]);
            for entry in run {
                // One bad block must fail only the request that holds it.
                entry.outcome = match outcome {
                    Err(_) if count > 1 => act(&entry.request, &mut data[entry.place.clone()]),
                    outcome => outcome,
                };
            }
            entries = rest;
        }
    }

    /// If the batch is one large run of writes that fills its memory, hands that memory to `write`
    /// with the run as one request. Tells whether it did.
    pub fn lend_to(&mut self, write: impl Fn(&Request, &Bytes) -> Result<(), Errno>) -> bool {
        let (skip, payload) = (self.skip(), self.payload());
        let fills = payload >= LENT_BYTES && self.memory.len() <= payload + payload / 8;
        let is_whole = |(run, count): &(Request, usize)| {
            fills && run.operation == Operation::Write && *count == self.entries.len()
        };
        let Some((run, count)) = first_run(&self.entries).filter(is_whole) else {
            return false;
        };
        let data = lending::lend(std::mem::take(&mut self.memory)).slice(skip..skip + payload);
        let outcome = write(&run, &data);
        for entry in &mut self.entries {
            entry.outcome = match outcome {
                Err(_) if count > 1 => write(&entry.request, &data.slice(entry.place.clone())),
                outcome => outcome,
            };
        }
        true
    }

    /// The replies to the requests that do not wait for a flush.
    pub fn replies(&self) -> impl Iterator<Item = Reply<'_>> {
        let ready = self.entries.iter().filter(|entry| !entry.request.durable);
        ready.map(|entry| Reply {
            tag: entry.request.tag,
            offset: entry.request.offset,
            outcome: entry.outcome.map(|()| match entry.request.operation {
                Operation::Read => self.data(entry.place.clone()),
                _ => &[],
            }),
        })
    }

    /// The other replies, given how the flush went.
    pub fn durable_replies(&self, flushed: Result<(), Errno>) -> impl Iterator<Item = Reply<'_>> {
        let waiting = self.entries.iter().filter(|entry| entry.request.durable);
        waiting.map(move |entry| Reply {
            tag: entry.request.tag,
            offset: entry.request.offset,
            outcome: entry.outcome.and(flushed).map(|()| &[][..]),
        })
    }

    fn payload(&self) -> usize {
        self.entries.last().map_or(0, |entry| entry.place.end)
    }

    fn skip(&self) -> usize {
        self.memory.as_ptr().addr().wrapping_neg() % ALIGNMENT
    }

    fn data(&self, place: Range<usize>) -> &[u8] {
        &self.memory[self.skip()..][place]
    }

    fn data_mut(&mut self, place: Range<usize>) -> &mut [u8] {
        let skip = self.skip();
        &mut self.memory[skip..][place]
    }

    /// Makes room for `length` bytes of data, of which the first `keep` are preserved.
    fn reserve(&mut self, length: usize, keep: usize) {
        if self.memory.len() >= length + ALIGNMENT {
            return;
        }
        let skip = self.skip();
        let memory = lending::obtain(length.max(2 * keep) + ALIGNMENT);
        let old = std::mem::replace(&mut self.memory, memory);
        if keep > 0 {
            self.data_mut(0..keep).copy_from_slice(&old[skip..][..keep]);
        }
    }
}

/// The leading neighbours of `entries` as one request, and how many they are.
fn first_run(entries: &[Entry]) -> Option<(Request, usize)> {
    let mut merged = entries.first()?.request;
    let mut count = 1;
    for Entry { request, .. } in &entries[1..] {
        match merged.length.checked_add(request.length) {
            Some(length) if merged.is_continued_by(request) => merged.length = length,
            _ => break,
        }
        count += 1;
    }
    Some((merged, count))
}
