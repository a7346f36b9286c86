//! The drive side against replies that we did not write, and against a hostile device.

mod bindings;
mod captures;
mod health;
mod hostile;
mod identity;
mod libata;
mod retries;
mod stumbles;

use std::sync::{Arc, Mutex};
use std::time::Duration;

use zbc_sys::{Data, Drive, Reply, Transport, TransportError};

type Answer = Result<Reply, TransportError>;

/// A device made of a closure. It remembers the commands that it got.
struct Scripted<F> {
    answer: F,
    sent: Mutex<Vec<Vec<u8>>>,
}

fn scripted<F: Fn(&[u8], Data<'_>) -> Answer + Send + Sync>(answer: F) -> Arc<Scripted<F>> {
    Arc::new(Scripted {
        answer,
        sent: Mutex::default(),
    })
}

impl<F: Fn(&[u8], Data<'_>) -> Answer + Send + Sync + 'static> Scripted<F> {
    fn drive(self: &Arc<Self>) -> Drive {
        let drive = Drive::new(self.clone()).unwrap();
        self.take();
        drive
    }

    fn take(&self) -> Vec<Vec<u8>> {
        std::mem::take(&mut self.sent.lock().unwrap())
    }
}

impl<F: Fn(&[u8], Data<'_>) -> Answer + Send + Sync> Transport for Scripted<F> {
    fn execute(&self, cdb: &[u8], data: Data<'_>) -> Answer {
        self.sent.lock().unwrap().push(cdb.to_vec());
        (self.answer)(cdb, data)
    }

    fn max_transfer(&self) -> usize {
        1 << 20
    }

    /// Keeps the pauses between retries short.
    fn timeout(&self) -> Duration {
        Duration::from_millis(1)
    }
}

/// Success, with as much of `bytes` as the buffer takes.
fn reply(bytes: &[u8], data: Data<'_>) -> Reply {
    let Data::In(buffer) = data else {
        return Reply::good(data.len());
    };
    let length = buffer.len().min(bytes.len());
    buffer[..length].copy_from_slice(&bytes[..length]);
    Reply::good(length)
}

fn hex(text: &str) -> Vec<u8> {
    text.split_whitespace()
        .map(|byte| u8::from_str_radix(byte, 16).unwrap())
        .collect()
}
