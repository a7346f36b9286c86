//! The Network Block Device protocol, server side.

#[cfg(feature = "tls")]
mod admission;
mod handshake;
mod replies;
mod server;
#[cfg(test)]
mod tests;
#[cfg(feature = "tls")]
mod tls;
mod transmission;
mod wire;

use std::io::{self, Read, Write};
use std::sync::atomic::AtomicBool;

use super::BlockDevice;
use handshake::Negotiation;
pub use server::{NbdClients, NbdListener, NbdServer};
#[cfg(feature = "tls")]
pub use tls::{TlsCertificates, TlsError};

/// There are none without the `tls` feature.
#[cfg(not(feature = "tls"))]
#[derive(Clone, Debug)]
pub enum TlsCertificates {}

/// Serves `device` to one NBD client, from the greeting until the client disconnects, with no
/// time limit. `output` must not buffer.
pub fn serve_nbd_connection(
    device: &dyn BlockDevice,
    mut input: impl Read,
    mut output: impl Write + Send,
) -> io::Result<()> {
    let stopping = &AtomicBool::new(false);
    let negotiation = Negotiation::greet(&mut input, &mut output)?;
    if let Some(terms) = negotiation.conclude(device, &mut input, &mut output, stopping)? {
        transmission::transmit(device, terms, input, output, stopping)?;
    }
    Ok(())
}

/// An error after which the stream cannot be trusted, so the connection ends.
fn violation(what: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("it sent {what}"))
}
