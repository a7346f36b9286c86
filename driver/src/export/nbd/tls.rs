//! TLS for NBD: the server's certificates, and a stream that is read and written at the same time.

use std::fs::File;
use std::io::{self, BufRead, BufReader, IoSlice, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, CertificateRevocationListDer, PrivateKeyDer};
use rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};
use rustls::{RootCertStore, ServerConfig, ServerConnection, SupportedCipherSuite};

use super::admission::{Admission, Revoked};

const AUTHORITY: &str = "ca-cert.pem";
const REVOKED: &str = "ca-crl.pem";
const CERTIFICATE: &str = "server-cert.pem";
const KEY: &str = "server-key.pem";

/// One system call takes in this much of what the client has encrypted.
const INTAKE_BYTES: usize = 64 << 10;

/// Why a directory of certificates cannot be used.
#[derive(Debug, thiserror::Error)]
#[error("cannot use {}: {cause}", path.display())]
#[non_exhaustive]
pub struct TlsError {
    /// The file at fault.
    pub path: PathBuf,
    /// What is wrong with it.
    pub cause: String,
}

/// A server's identity, and the authority whose clients it admits.
#[derive(Clone, Debug)]
pub struct TlsCertificates(Arc<ServerConfig>);

impl TlsCertificates {
    /// Reads `ca-cert.pem`, `server-cert.pem` and `server-key.pem` from a directory, and the
    /// revoked certificates from `ca-crl.pem` if that is there.
    pub fn load(directory: &Path) -> Result<Self, TlsError> {
        let blame = |name: &str, cause: &dyn std::fmt::Display| TlsError {
            path: directory.join(name),
            cause: cause.to_string(),
        };
        let authorities = read_all::<CertificateDer>(directory, AUTHORITY, "certificate")?;
        let mut roots = RootCertStore::empty();
        for certificate in &authorities {
            roots
                .add(certificate.clone())
                .map_err(|error| blame(AUTHORITY, &error))?;
        }
        // A list that is there and cannot be read must not pass for none.
        let lists: Vec<CertificateRevocationListDer> =
            match directory.join(REVOKED).symlink_metadata() {
                Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
                _ => read_all(directory, REVOKED, "revocation list")?,
            };
        let mut revoked = Revoked::default();
        for list in &lists {
            let unsound = |error| blame(REVOKED, &format!("it holds a damaged list ({error})"));
            revoked.add(list, &authorities).map_err(unsound)?;
        }
        // `ring` has no post-quantum key exchange, but the provider that has is a large C library.
        #[allow(deprecated)]
        let mut provider = rustls::crypto::ring::default_provider();
        (provider.cipher_suites).sort_by_key(|suite| limits_session(*suite));
        let provider = Arc::new(provider);
        let signed =
            WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone()).build();
        let signed = signed.map_err(|error| blame(AUTHORITY, &error))?;
        let clients = Arc::new(Admission { signed, revoked });
        let chain = read_all(directory, CERTIFICATE, "certificate")?;
        let key = read_all::<PrivateKeyDer>(directory, KEY, "unencrypted private key")?.remove(0);
        let mut config = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .and_then(|it| (it.with_client_cert_verifier(clients)).with_single_cert(chain, key))
            .map_err(|error| match error {
                rustls::Error::InconsistentKeys(_) => {
                    blame(KEY, &format!("it is not the key of {CERTIFICATE}"))
                }
                rustls::Error::InvalidCertificate(_) => blame(
                    CERTIFICATE,
                    &format!("it is not a sound X.509 certificate of version 3 ({error})"),
                ),
                _ => blame(KEY, &error),
            })?;
        // No session is resumed, so that every connection's certificate is checked.
        config.session_storage = Arc::new(NoServerSessionStorage {});
        config.send_tls13_tickets = 0;
        config.ignore_client_order = true;
        Ok(Self(config.into()))
    }

    /// Carries out the TLS handshake, which fails unless the client has a good certificate.
    pub(super) fn accept<'a>(&self, mut socket: &'a File) -> io::Result<Tunnel<'a>> {
        let mut session = ServerConnection::new(self.0.clone()).map_err(io::Error::other)?;
        while session.is_handshaking() || session.wants_write() {
            session.complete_io(&mut socket).map_err(|error| {
                io::Error::new(error.kind(), format!("its TLS handshake failed: {error}"))
            })?;
        }
        let session = Mutex::new(session);
        Ok(Tunnel { socket, session })
    }
}

/// Whether a session must end once it has worn out its keys. TLS 1.2 cannot renew them.
fn limits_session(suite: SupportedCipherSuite) -> bool {
    matches!(suite, SupportedCipherSuite::Tls12(it) if it.common.confidentiality_limit < u64::MAX)
}

/// The items of one kind in a PEM file. There is at least one.
fn read_all<T: PemObject>(directory: &Path, name: &str, kind: &str) -> Result<Vec<T>, TlsError> {
    let path = directory.join(name);
    let items: Result<Vec<T>, _> = T::pem_file_iter(&path).and_then(Iterator::collect);
    let cause = match items {
        Ok(items) if !items.is_empty() => return Ok(items),
        Ok(_) => format!("it holds no {kind} in PEM format"),
        Err(pem::Error::Io(error)) => error.to_string(),
        Err(error) => format!("it is not in PEM format ({error})"),
    };
    Err(TlsError { path, cause })
}

/// An established session.
///
/// Its lock is never held while the socket is waited for. Otherwise a client that sends and does
/// not yet read, or the reverse, would stop both directions.
pub(super) struct Tunnel<'a> {
    socket: &'a File,
    session: Mutex<ServerConnection>,
}

impl Tunnel<'_> {
    /// The two directions. Only the writer sends, which keeps the records in order.
    pub fn split(&mut self) -> (Reader<'_>, Writer<'_>) {
        let reader = Reader {
            socket: BufReader::with_capacity(INTAKE_BYTES, self.socket),
            session: &self.session,
        };
        (reader, self.writer())
    }

    /// Tells the client that nothing was cut off, or what it did wrong.
    pub fn close(self) {
        self.session.lock().send_close_notify();
        // It fails only if the client is gone already.
        let _ = self.writer().flush();
    }

    fn writer(&self) -> Writer<'_> {
        Writer {
            socket: self.socket,
            session: &self.session,
            records: Vec::new(),
        }
    }
}

pub(super) struct Reader<'a> {
    socket: BufReader<&'a File>,
    session: &'a Mutex<ServerConnection>,
}

impl Read for Reader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            match self.session.lock().reader().read(buffer) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                outcome => return outcome,
            }
            // At the end of the stream this is empty, and the session then reports the end.
            let mut records = self.socket.fill_buf()?;
            let mut session = self.session.lock();
            let taken = session.read_tls(&mut records)?;
            self.socket.consume(taken);
            (session.process_new_packets())
                .map_err(|error| super::violation(&format!("bad TLS: {error}")))?;
        }
    }
}

pub(super) struct Writer<'a> {
    socket: &'a File,
    session: &'a Mutex<ServerConnection>,
    records: Vec<u8>,
}

impl Write for Writer<'_> {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        self.write_vectored(&[IoSlice::new(data)])
    }

    fn write_vectored(&mut self, parts: &[IoSlice<'_>]) -> io::Result<usize> {
        let taken = self.session.lock().writer().write_vectored(parts)?;
        self.flush().map(|()| taken)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.records.clear();
        let mut session = self.session.lock();
        while session.wants_write() {
            session.write_tls(&mut self.records)?;
        }
        drop(session);
        self.socket.write_all(&self.records)
    }
}
