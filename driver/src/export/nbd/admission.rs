//! Which TLS clients are let in: those whom the authority has signed, and whom no list revokes.

use std::sync::Arc;

use rustls::client::danger::HandshakeSignatureValid;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::{CertificateDer, CertificateRevocationListDer, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{VerifierBuilderError, WebPkiClientVerifier};
use rustls::{DigitallySignedStruct, DistinguishedName, Error, RootCertStore, SignatureScheme};

/// One verifier consults only the first list of each issuer, so each list gets its own.
#[derive(Debug)]
pub(super) struct Admission {
    signed: Arc<dyn ClientCertVerifier>,
    unrevoked: Vec<Arc<dyn ClientCertVerifier>>,
}

impl Admission {
    pub fn new(
        authorities: RootCertStore,
        lists: Vec<CertificateRevocationListDer<'static>>,
        provider: &Arc<CryptoProvider>,
    ) -> Result<Self, VerifierBuilderError> {
        let authorities = Arc::new(authorities);
        let verifier = |list: Option<_>| {
            WebPkiClientVerifier::builder_with_provider(authorities.clone(), provider.clone())
                .with_crls(list)
                .allow_unknown_revocation_status()
                .build()
        };
        Ok(Self {
            signed: verifier(None)?,
            unrevoked: (lists.into_iter().map(Some).map(verifier)).collect::<Result<_, _>>()?,
        })
    }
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
        for verifier in &self.unrevoked {
            verifier.verify_client_cert(client, intermediates, now)?;
        }
        self.signed.verify_client_cert(client, intermediates, now)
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
