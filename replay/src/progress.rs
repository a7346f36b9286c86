//! How a caller follows long work. This crate prints nothing itself.

use std::io::{self, Read};

/// Is told how one task advances. Several threads may tell it at once.
pub trait Progress: Sync {
    /// Another `amount` of the task's total is done.
    fn advance(&self, amount: u64);
}

/// Is told when a task begins. The task has ended when its [`Progress`] is dropped.
pub trait Monitor {
    /// `total` is `None` where the amount of work is not known.
    fn begin(&self, task: &str, total: Option<u64>) -> Box<dyn Progress>;
}

/// Follows nothing.
#[derive(Clone, Copy, Debug, Default)]
pub struct Silent;

impl Progress for Silent {
    fn advance(&self, _: u64) {}
}

impl Monitor for Silent {
    fn begin(&self, _: &str, _: Option<u64>) -> Box<dyn Progress> {
        Box::new(Self)
    }
}

/// Advances `progress` by the bytes read from `input`.
pub fn reading<R: Read>(progress: &dyn Progress, input: R) -> impl Read {
    struct Reading<'a, R>(&'a dyn Progress, R);
    impl<R: Read> Read for Reading<'_, R> {
        fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
            (self.1.read(buffer)).inspect(|&bytes| self.0.advance(bytes as u64))
        }
    }
    Reading(progress, input)
}
