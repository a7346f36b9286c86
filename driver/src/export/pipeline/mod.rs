//! Carries out one client's requests, whatever protocol brought them.
//!
//! Requests that arrive together form batches. While the device is quick, the client's own thread
//! runs them, which costs no context switch. When it is slow, or a batch is large, reads go to one
//! pool of threads and [changes] to another. The threads belong to the client, so one that stalls
//! holds up nobody else.

mod batch;
mod changes;
mod failures;
mod lending;
mod pace;
mod queues;

use std::fmt::Arguments;
use std::io;
use std::thread::{self, Scope};

use bytes::Bytes;
use nix::errno::Errno;

use super::BlockDevice;
use batch::Batch;
pub use batch::{Operation, Reply, Request};
use changes::Task;
use failures::Failures;
use pace::Pace;
pub use pace::uncounted;
use queues::Queues;

/// Reads in flight for one client: one for each member of the widest array.
const READERS: usize = 32;
/// Changes in flight for one client, if the device lets them overlap.
const CHANGERS: usize = 32;
/// A batch is closed when it has this many requests.
const BATCH_REQUESTS: usize = 256;
/// Neighbouring requests are merged up to this size.
const MERGED_BYTES: u64 = 1 << 20;
/// Scattered requests are answered after this many bytes, so the client works while we do.
const SCATTERED_BYTES: u64 = 64 << 10;
/// Changes of this size go to a worker, so that the next ones are received meanwhile.
const OVERLAPPED_BYTES: u64 = 256 << 10;

/// Where replies go. It is called from several threads and may block.
pub trait ReplySink: Sync {
    fn send(&self, replies: &mut dyn Iterator<Item = Reply<'_>>);
}

/// What a client's threads share.
struct Shared<'a> {
    device: &'a dyn BlockDevice,
    sink: &'a dyn ReplySink,
    queues: Queues,
    failures: Failures,
    read_pace: Pace,
    change_pace: Pace,
    flush_pace: Pace,
    overlaps_changes: bool,
}

impl Shared<'_> {
    fn act(&self, request: &Request, data: &mut [u8]) -> Result<(), Errno> {
        let (device, offset, length) = (self.device, request.offset, request.length);
        let pace = match request.operation {
            Operation::Flush => return Ok(()),
            Operation::Read => &self.read_pace,
            _ => &self.change_pace,
        };
        let outcome = pace.time(data.len(), || match request.operation {
            _ if length == 0 => Ok(()),
            Operation::Flush => Ok(()),
            Operation::Read => device.read(offset, data),
            Operation::Write => device.write(offset, data),
            Operation::Zero => device.zero(offset, length.into()),
        });
        outcome.map_err(|error| self.failure(request, &error))
    }

    fn write_shared(&self, request: &Request, data: &Bytes) -> Result<(), Errno> {
        let write = || self.device.write_shared(request.offset, data);
        let outcome = self.change_pace.time(data.len(), write);
        outcome.map_err(|error| self.failure(request, &error))
    }

    fn failure(&self, request: &Request, error: &io::Error) -> Errno {
        let Request {
            operation,
            offset,
            length,
            ..
        } = request;
        self.failures.log(format_args!(
            "{operation:?} of {length} bytes at {offset} failed: {error}"
        ));
        errno(error)
    }

    fn run(&self, batch: &mut Batch) {
        if !batch.lend_to(|request, data| self.write_shared(request, data)) {
            batch.carry_out(|request, data| self.act(request, data));
        }
        self.sink.send(&mut batch.replies());
    }

    /// Flushes once, and answers the requests of these batches that waited for that.
    fn flush(&self, batches: &[Batch]) {
        let flushed = self.flush_pace.time(0, || self.device.flush());
        let flushed = flushed.map_err(|error| {
            self.failures.log(format_args!("a flush failed: {error}"));
            errno(&error)
        });
        let batches = batches.iter();
        self.sink
            .send(&mut batches.flat_map(|batch| batch.durable_replies(flushed)));
    }

    fn serve_changes(&self) {
        self.queues.serve_changes(|task| match task {
            Task::Apply(_, batch) => self.run(batch),
            Task::Flush(batches) => self.flush(batches),
        });
    }

    /// Whether changes to different places get a thread each.
    fn spreads_changes(&self) -> bool {
        self.overlaps_changes && self.change_pace.is_slow()
    }
}

fn errno(error: &io::Error) -> Errno {
    match error.kind() {
        io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Errno::ENOSPC,
        io::ErrorKind::ReadOnlyFilesystem => Errno::EPERM,
        _ => Errno::EIO,
    }
}

/// The intake of one client's requests.
pub struct Pipeline<'scope, 'env> {
    shared: &'env Shared<'env>,
    scope: &'scope Scope<'scope, 'env>,
    reads: Batch,
    changes: Batch,
    readers: usize,
    changers: usize,
}

/// Runs `intake`, and returns once every request that it submitted has been answered.
pub fn run<T>(
    device: &dyn BlockDevice,
    sink: &dyn ReplySink,
    intake: impl FnOnce(&mut Pipeline<'_, '_>) -> T,
) -> T {
    let overlaps_changes = device.overlaps_changes();
    let shared = Shared {
        device,
        sink,
        queues: Queues::default(),
        failures: Failures::default(),
        read_pace: Pace::default(),
        // Otherwise a slow device would get the whole first batch in turn.
        change_pace: if overlaps_changes {
            Pace::slow()
        } else {
            Pace::default()
        },
        flush_pace: Pace::slow(),
        overlaps_changes,
    };
    thread::scope(|scope| {
        let mut pipeline = Pipeline {
            shared: &shared,
            scope,
            reads: Batch::default(),
            changes: Batch::default(),
            readers: 0,
            changers: 0,
        };
        let result = intake(&mut pipeline);
        pipeline.dispatch();
        result
    })
}

impl<'env> Pipeline<'_, 'env> {
    /// Whether the device can take `request`; if not, the error for its reply.
    #[cfg(feature = "ublk")]
    pub fn check(&self, request: &Request) -> Result<(), Errno> {
        self.check_within(request, self.shared.device.size())
    }

    /// Whether the device's first `size` bytes can take `request`; if not, the error for its reply.
    pub fn check_within(&self, request: &Request, size: u64) -> Result<(), Errno> {
        let device = self.shared.device;
        let end = request.offset.checked_add(request.length.into());
        let inside = end.is_some_and(|end| end <= size);
        match request.operation {
            Operation::Write | Operation::Zero if device.is_read_only() => Err(Errno::EPERM),
            Operation::Write | Operation::Zero if !inside => Err(Errno::ENOSPC),
            _ if !inside => Err(Errno::EINVAL),
            _ => Ok(()),
        }
    }

    /// Logs that a request failed which the caller has carried out itself.
    pub fn log_failure(&self, failure: Arguments<'_>) {
        self.shared.failures.log(failure);
    }

    /// Takes a request that has been checked. For a write, `payload` supplies the
    /// data; if it fails, the request is dropped whole.
    pub fn submit(
        &mut self,
        mut request: Request,
        payload: impl FnOnce(&mut [u8]) -> io::Result<()>,
    ) -> io::Result<()> {
        if request.operation == Operation::Read {
            request.durable = false;
            let apart = self.shared.read_pace.is_slow() && !self.reads.is_continued_by(&request);
            if apart || is_closed_to(&self.reads, &request) {
                self.dispatch_reads();
            }
            self.reads.push(request);
            return Ok(());
        }
        request.durable |= request.operation == Operation::Flush;
        let apart = self.shared.spreads_changes() && !self.changes.is_continued_by(&request);
        if apart || is_closed_to(&self.changes, &request) {
            self.dispatch_changes();
        }
        self.changes.push_with(request, payload)
    }

    /// Starts all that was submitted. Call it before waiting for the client.
    pub fn dispatch(&mut self) {
        self.dispatch_changes();
        self.dispatch_reads();
    }

    fn dispatch_reads(&mut self) {
        if self.reads.is_empty() {
            return;
        }
        let shared = self.shared;
        if shared.read_pace.is_slow() && (self.readers > 0 || self.add_reader()) {
            let unfinished = shared.queues.queue_reads(&mut self.reads);
            if self.readers < unfinished.min(READERS) {
                self.add_reader();
            }
        } else {
            shared.run(&mut self.reads);
            self.reads.clear();
        }
    }

    fn dispatch_changes(&mut self) {
        if self.changes.is_empty() {
            return;
        }
        let shared = self.shared;
        let hand_over = self.changes.span() >= OVERLAPPED_BYTES
            || shared.change_pace.is_slow()
            || (self.changes.needs_flush() && shared.flush_pace.is_slow())
            || shared.queues.has_changes();
        if !hand_over || (self.changers == 0 && !self.add_changer()) {
            shared.run(&mut self.changes);
            if self.changes.needs_flush() {
                shared.flush(std::slice::from_ref(&self.changes));
            }
            return self.changes.clear();
        }
        let (claim, most) = if shared.spreads_changes() {
            (self.changes.hull(), CHANGERS)
        } else {
            (Some(0..u64::MAX), 1)
        };
        let unapplied = shared.queues.queue_changes(&mut self.changes, claim);
        // One more is for flushes.
        if self.changers <= unapplied.min(most) {
            self.add_changer();
        }
    }

    fn add_changer(&mut self) -> bool {
        let shared = self.shared;
        let added = self.spawn(|| shared.serve_changes());
        self.changers += usize::from(added);
        added
    }

    fn add_reader(&mut self) -> bool {
        let shared = self.shared;
        let added = self.spawn(|| shared.queues.serve_reads(|batch| shared.run(batch)));
        self.readers += usize::from(added);
        added
    }

    /// Where the system has no thread to give, the client's thread does the work.
    fn spawn(&self, work: impl FnOnce() + Send + 'env) -> bool {
        let builder = thread::Builder::new().name("export-worker".into());
        builder.spawn_scoped(self.scope, work).is_ok()
    }
}

impl Drop for Pipeline<'_, '_> {
    fn drop(&mut self) {
        self.shared.queues.close();
    }
}

fn is_closed_to(batch: &Batch, request: &Request) -> bool {
    let limit = if batch.is_continued_by(request) {
        MERGED_BYTES
    } else {
        SCATTERED_BYTES
    };
    let overflows = request.length > 0 && batch.span() + u64::from(request.length) > limit;
    overflows || batch.len() >= BATCH_REQUESTS
}
