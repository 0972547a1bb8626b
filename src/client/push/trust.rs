//! Which certificates pass.

use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::{fmt, io};

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{self, WebPkiSupportedAlgorithms};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, ClientConfig, DigitallySignedStruct, OtherError, RootCertStore, SignatureScheme};

use crate::client::lookup::dane::Tlsa;
use crate::client::{Error, Pin};
use crate::tls;
use crate::wire::readable;

/// Why a certificate fails that nobody known has signed.
pub(crate) const UNKNOWN_SIGNER: &str = "it is self-signed, or from an unknown authority";

/// Which DNS Push servers to believe.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub enum Trust {
    /// Those that the system's authorities certify.
    #[default]
    System,
    /// Those that are certified by, or have, a certificate in this PEM file.
    Authorities(PathBuf),
    /// Those that have one of these keys, whatever their certificates say.
    Pins(Vec<Pin>),
    /// Those that match their TLSA records (RFC 7673). This trusts the resolver to validate DNSSEC, and the path to it.
    Dane,
    /// Any. Whoever is on the path can then read and forge the session.
    Insecure,
}

/// Where the settings for a handshake come from.
#[derive(Debug)]
pub(crate) enum Tls {
    Fixed(Arc<ClientConfig>),
    /// They are made for each connection, so that a daemon sees the files of authorities as they are then.
    Fresh(Trust),
}

#[derive(Debug)]
struct Verifier {
    trust: Trust,
    tlsa: Vec<Tlsa>,
    /// The system's are read when first needed, as plain queries need none.
    authorities: OnceLock<Authorities>,
    algorithms: WebPkiSupportedAlgorithms,
}

#[derive(Debug)]
struct Authorities {
    certificates: Vec<CertificateDer<'static>>,
    roots: RootCertStore,
}

/// Carries our reason through rustls.
#[derive(Debug, thiserror::Error)]
#[error("{why}")]
struct Rejection {
    why: String,
    pin: Option<Pin>,
}

impl Tls {
    pub fn config(&self) -> Result<Arc<ClientConfig>, Error> {
        match self {
            Self::Fixed(config) => Ok(Arc::clone(config)),
            Self::Fresh(trust) => trust.clone().connector(Vec::new()),
        }
    }
}

impl Trust {
    /// `tlsa` is for DANE, which has other records for each server.
    pub(in crate::client) fn connector(self, tlsa: Vec<Tlsa>) -> Result<Arc<ClientConfig>, Error> {
        let provider = tls::crypto();
        let authorities = match &self {
            Self::Authorities(file) => Authorities::read(file)?.into(),
            _ => OnceLock::new(),
        };
        let verifier =
            Verifier { trust: self, tlsa, authorities, algorithms: provider.signature_verification_algorithms };
        let builder = ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
        let builder = builder.map_err(|error| Error::Setup(format!("cannot set up TLS: {error}")))?;
        Ok(Arc::new(builder.dangerous().with_custom_certificate_verifier(Arc::new(verifier)).with_no_client_auth()))
    }
}

/// What a failed handshake with `server` means.
pub(super) fn handshake_error(server: impl fmt::Display, error: &io::Error) -> Error {
    let Some(rustls::Error::InvalidCertificate(fault)) = error.get_ref().and_then(|it| it.downcast_ref()) else {
        return Error::unavailable(server, error);
    };
    let rejection = if let CertificateError::Other(other) = fault { other.0.downcast_ref::<Rejection>() } else { None };
    let (why, pin) = rejection.map_or_else(|| (fault.to_string(), None), |it| (it.why.clone(), it.pin));
    Error::Certificate { server: server.to_string(), why: readable(why.as_bytes(), b""), pin }
}

impl Authorities {
    fn new(certificates: Vec<CertificateDer<'static>>) -> Self {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(certificates.iter().cloned());
        Self { certificates, roots }
    }

    fn read(file: &Path) -> Result<Self, Error> {
        let error = |why: &dyn fmt::Display| Error::Setup(format!("cannot use {}: {why}", file.display()));
        let certificates = CertificateDer::pem_file_iter(file).and_then(Iterator::collect).map_err(|it| error(&it))?;
        Some(Self::new(certificates))
            .filter(|it| !it.roots.is_empty())
            .ok_or_else(|| error(&"it holds no certificate; give a PEM file with BEGIN CERTIFICATE"))
    }
}

impl Verifier {
    fn check_chain(
        &self,
        certificate: &CertificateDer,
        chain: &[CertificateDer],
        name: &ServerName,
        now: UnixTime,
    ) -> Result<(), rustls::Error> {
        let known = self.authorities.get_or_init(|| Authorities::new(rustls_native_certs::load_native_certs().certs));
        let parsed = ParsedCertificate::try_from(certificate)?;
        match verify_server_cert_signed_by_trust_anchor(&parsed, &known.roots, chain, now, self.algorithms.all) {
            // `openssl req -x509` marks a self-signed certificate as an authority, which webpki bars a server from
            // being.
            Err(rustls::Error::InvalidCertificate(CertificateError::Other(_)))
                if known.certificates.contains(certificate) => {}
            result => result?,
        }
        verify_server_name(&parsed, name)
    }

    /// RFC 7671 §5.1, §5.2: names and dates count only under an authority.
    fn check_tlsa(
        &self,
        certificate: &CertificateDer,
        chain: &[CertificateDer],
        name: &ServerName,
        now: UnixTime,
    ) -> Result<(), String> {
        if self.tlsa.iter().any(|it| !it.is_authority && it.matches(certificate)) {
            return Ok(());
        }
        let mut roots = RootCertStore::empty();
        for record in self.tlsa.iter().filter(|it| it.is_authority) {
            let sent = chain.iter().filter(|it| record.matches(it)).cloned();
            roots.add_parsable_certificates(sent.chain(record.certificate()));
        }
        if roots.is_empty() {
            return Err("it matches none of its TLSA records".to_owned());
        }
        let parsed = ParsedCertificate::try_from(certificate).map_err(explain)?;
        verify_server_cert_signed_by_trust_anchor(&parsed, &roots, chain, now, self.algorithms.all).map_err(explain)?;
        verify_server_name(&parsed, name).map_err(explain)
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer,
        chain: &[CertificateDer],
        name: &ServerName,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        let pin = Pin::of(certificate);
        let verdict = match &self.trust {
            Trust::Insecure => Ok(()),
            Trust::Pins(pins) if pin.is_some_and(|it| pins.contains(&it)) => Ok(()),
            Trust::Pins(_) => Err("its key is not the pinned one".to_owned()),
            Trust::Dane => self.check_tlsa(certificate, chain, name, now),
            Trust::System | Trust::Authorities(_) => self.check_chain(certificate, chain, name, now).map_err(explain),
        };
        let reject = |why| CertificateError::Other(OtherError(Arc::new(Rejection { why, pin }))).into();
        verdict.map(|()| ServerCertVerified::assertion()).map_err(reject)
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

fn explain(error: rustls::Error) -> String {
    match error {
        rustls::Error::InvalidCertificate(CertificateError::UnknownIssuer | CertificateError::BadSignature) => {
            UNKNOWN_SIGNER.to_owned()
        }
        // What `openssl req -x509` makes. rustls has no variant for it.
        rustls::Error::InvalidCertificate(CertificateError::Other(it)) if it.to_string() == "CaUsedAsEndEntity" => {
            UNKNOWN_SIGNER.to_owned()
        }
        rustls::Error::InvalidCertificate(fault) => fault.to_string(),
        other => other.to_string(),
    }
}
