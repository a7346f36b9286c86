//! Which TLS clients are let in: those whom the authority has signed, and whom no list revokes.

use std::collections::HashSet;
use std::sync::Arc;

use rustls::client::danger::HandshakeSignatureValid;
use rustls::pki_types::{CertificateDer, CertificateRevocationListDer, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{CertificateError, DigitallySignedStruct, DistinguishedName, Error, SignatureScheme};
use x509_parser::error::X509Error;
use x509_parser::{parse_x509_certificate, parse_x509_crl};

/// Certificates, each by its issuer and its serial number. rustls would consult only the first list
/// of each issuer, and refuse lists of version 1.
#[derive(Debug, Default)]
pub(super) struct Revoked(HashSet<(Vec<u8>, Vec<u8>)>);

impl Revoked {
    /// A list that names one of the `authorities` as its issuer must bear its signature.
    pub fn add(
        &mut self,
        list: &CertificateRevocationListDer<'_>,
        authorities: &[CertificateDer<'_>],
    ) -> Result<(), X509Error> {
        let (_, list) = parse_x509_crl(list)?;
        let parsed = authorities
            .iter()
            .filter_map(|it| Some(parse_x509_certificate(it).ok()?.1));
        let issuers = parsed.filter(|it| it.subject() == list.issuer());
        let checks: Vec<_> = issuers
            .map(|it| list.verify_signature(it.public_key()))
            .collect();
        if !checks.is_empty()
            && checks
                .iter()
                .all(|it| *it == Err(X509Error::SignatureVerificationError))
        {
            return Err(X509Error::SignatureVerificationError);
        }
        for entry in list.iter_revoked_certificates() {
            self.0
                .insert((list.issuer().as_raw().into(), entry.serial().to_bytes_be()));
        }
        Ok(())
    }

    fn check(&self, certificate: &CertificateDer<'_>) -> Result<(), CertificateError> {
        let (_, it) =
            parse_x509_certificate(certificate).map_err(|_| CertificateError::BadEncoding)?;
        if self
            .0
            .contains(&(it.issuer().as_raw().into(), it.serial.to_bytes_be()))
        {
            return Err(CertificateError::Revoked);
        }
        Ok(())
    }
}

#[derive(Debug)]
pub(super) struct Admission {
    pub signed: Arc<dyn ClientCertVerifier>,
    pub revoked: Revoked,
}

impl ClientCertVerifier for Admission {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.signed.root_hint_subjects()
    }

    fn verify_client_cert(
        &self,
        client: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        let verified = self.signed.verify_client_cert(client, intermediates, now)?;
        for certificate in std::iter::once(client).chain(intermediates) {
            self.revoked.check(certificate)?;
        }
        Ok(verified)
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        client: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        (self.signed).verify_tls12_signature(message, client, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        client: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        (self.signed).verify_tls13_signature(message, client, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.signed.supported_verify_schemes()
    }
}
