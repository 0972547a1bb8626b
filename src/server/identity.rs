//! The certificate and key of the TLS port.

use std::fmt::Display;
use std::path::Path;
use std::sync::Arc;

use rcgen::{CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, KeyPair};
use rustls::crypto::ring::Ticketer;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::ParsedCertificate;
use rustls::{InconsistentKeys, ServerConfig};
use tracing::{info, warn};

use super::ServeError;
use crate::config::{Config, TlsFiles, read_text};
use crate::pin::{Pin, crypto};
use crate::state;

const CERTIFICATE_FILE: &str = "tls-cert.pem";
const KEY_FILE: &str = "tls-key.pem";

/// What the proxy presents to TLS clients.
pub struct Identity {
    pub(super) tls: Arc<ServerConfig>,
    /// The pin of its key.
    pub pin: Pin,
    /// Whether the certificate is for `hostname`.
    pub has_hostname: bool,
}

impl Identity {
    /// The configured certificate, or else the self-signed one, which is made if there is none.
    pub fn obtain(config: &Config) -> Result<Self, ServeError> {
        let identity = match &config.tls {
            Some(files) => Self::read(files, config)?,
            None => Self::self_signed(config)?,
        };
        if !identity.has_hostname {
            warn!("the certificate is not for {}, so clients that check it will refuse", config.hostname.readable());
        }
        Ok(identity)
    }

    /// The identity in `files`.
    pub fn read(files: &TlsFiles, config: &Config) -> Result<Self, ServeError> {
        let read = |path| read_text(path).map_err(|error| ServeError(error.to_string()));
        Self::parse(files, &read(&files.certificate)?, &read(&files.key)?, config)
    }

    fn self_signed(config: &Config) -> Result<Self, ServeError> {
        let files =
            TlsFiles { certificate: config.state_dir.join(CERTIFICATE_FILE), key: config.state_dir.join(KEY_FILE) };
        let unfit = |path: &Path, why: &dyn Display| {
            let remedy =
                format!("restore it, or remove {KEY_FILE} and {CERTIFICATE_FILE} to start over with a new pin");
            ServeError(format!("cannot use {}: {why}; {remedy}", path.display()))
        };
        let read = |path: &Path| match state::read(path) {
            Err(_) if config.is_trial && !path.exists() => Ok(None),
            other => other.map_err(|error| unfit(path, &error)),
        };
        let (stored_key, stored_certificate) = (read(&files.key)?, read(&files.certificate)?);
        let key = match (&stored_key, &stored_certificate) {
            (Some(text), _) => KeyPair::from_pem(text).map_err(|_| unfit(&files.key, &"it holds no private key"))?,
            (None, Some(_)) => return Err(unfit(&files.key, &"it is missing")),
            (None, None) => KeyPair::generate().map_err(|error| unfit(&files.key, &error))?,
        };
        if let Some(certificate) = &stored_certificate {
            let stored = Self::parse(&files, certificate, &key.serialize_pem(), config)?;
            if stored.has_hostname {
                return Ok(stored);
            }
        }
        // The key stays when the name changes, and so does the pin.
        let certificate = issue(config, &key).map_err(|error| unfit(&files.certificate, &error))?;
        let write_key =
            || stored_key.map_or_else(|| state::write(&files.key, &key.serialize_pem(), state::SECRET), |_| Ok(()));
        match write_key().and_then(|()| state::write(&files.certificate, &certificate, state::PUBLIC)) {
            Ok(()) => info!("made a self-signed certificate for {}: {}", host(config), files.certificate.display()),
            Err(error) if config.is_trial => warn!("the certificate lasts for this run alone: {error}"),
            Err(error) => {
                let remedy = "set `state-dir` to a folder that the proxy's user may write";
                return Err(ServeError(format!("cannot write to {}: {error}; {remedy}", config.state_dir.display())));
            }
        }
        Self::parse(&files, &certificate, &key.serialize_pem(), config)
    }

    fn parse(files: &TlsFiles, certificate: &str, key: &str, config: &Config) -> Result<Self, ServeError> {
        let unfit = |path: &Path, why: &dyn Display| ServeError(format!("cannot use {}: {why}", path.display()));
        let no_certificate =
            || unfit(&files.certificate, &"it holds no certificate in PEM form; restore or replace it");
        let chain: Vec<_> = CertificateDer::pem_slice_iter(certificate.as_bytes())
            .collect::<Result<_, _>>()
            .map_err(|_| no_certificate())?;
        let pin = chain.first().and_then(Pin::of).ok_or_else(no_certificate)?;
        let has_hostname = (ParsedCertificate::try_from(&chain[0]).ok().zip(ServerName::try_from(host(config)).ok()))
            .is_some_and(|(parsed, name)| rustls::client::verify_server_name(&parsed, &name).is_ok());
        let key = PrivateKeyDer::from_pem_slice(key.as_bytes())
            .map_err(|_| unfit(&files.key, &"it holds no unencrypted private key in PEM form"))?;

        let builder = ServerConfig::builder_with_provider(crypto()).with_safe_default_protocol_versions();
        let tls = builder.and_then(|it| it.with_no_client_auth().with_single_cert(chain, key)).and_then(|mut tls| {
            tls.ticketer = Ticketer::new()?;
            Ok(Arc::new(tls))
        });
        let tls = tls.map_err(|error| match error {
            rustls::Error::InconsistentKeys(InconsistentKeys::KeyMismatch) => unfit(
                &files.key,
                &format!("it is not the key of the first certificate in {}", files.certificate.display()),
            ),
            error => unfit(&files.key, &error),
        })?;
        Ok(Self { tls, pin, has_hostname })
    }
}

fn host(config: &Config) -> String {
    config.hostname.readable()
}

/// A certificate that does not expire: it is trusted by its pin or as itself, and nobody would be there to renew it.
fn issue(config: &Config, key: &KeyPair) -> Result<String, rcgen::Error> {
    let mut params = CertificateParams::new([host(config)])?;
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, host(config));
    params.extended_key_usages.push(ExtendedKeyUsagePurpose::ServerAuth);
    Ok(params.self_signed(key)?.pem())
}
