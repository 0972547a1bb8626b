//! The certificate and key of the TLS port.

use std::fmt::Display;
use std::fs::File;
use std::io;
use std::path::Path;
use std::sync::Arc;

use rcgen::{CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, KeyPair};
use rustls::crypto::ring::Ticketer;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{InconsistentKeys, ServerConfig};
use tracing::{info, warn};

use super::ServeError;
use super::certificate::{Certificate, SELF_SIGNED_FILE};
use crate::config::{Config, TlsFiles, read_text, with_plain_spaces};
use crate::state;
use crate::tls::{Pin, crypto};

const KEY_FILE: &str = "tls-key.pem";
/// A place that the unit can read.
const CONFIG_FOLDER: &str = "/etc/linkzone";

/// What the proxy presents to TLS clients.
pub struct TlsIdentity {
    pub(super) tls: Arc<ServerConfig>,
    /// The pin of its key.
    pub pin: Pin,
    pub(super) certificate: Certificate,
}

impl TlsIdentity {
    /// The configured certificate, or else the self-signed one, which is made if there is none.
    pub fn obtain(config: &Config) -> Result<Self, ServeError> {
        match &config.tls {
            Some(files) => Self::read(files, config),
            None => Self::self_signed(config),
        }
    }

    /// The identity in `files`.
    pub fn read(files: &TlsFiles, config: &Config) -> Result<Self, ServeError> {
        Self::parse(files, &read_configured(&files.certificate)?, &read_configured(&files.key)?, config)
    }

    fn self_signed(config: &Config) -> Result<Self, ServeError> {
        let files =
            TlsFiles { certificate: config.state_dir.join(SELF_SIGNED_FILE), key: config.state_dir.join(KEY_FILE) };
        let unfit = |path: &Path, why: &dyn Display| {
            let remedy =
                format!("restore it, or remove {KEY_FILE} and {SELF_SIGNED_FILE} to start over with a new pin");
            ServeError::Lasting(format!("cannot use {}: {why}; {remedy}", path.display()))
        };
        let read = |path: &Path| match state::read(path) {
            Err(_) if config.is_trial && !path.exists() => Ok(None),
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => Err(ServeError::Lasting(format!(
                "cannot use {}: {error}; {}",
                path.display(),
                state::remedy(path, &error)
            ))),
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
            if !stored.certificate.will_be_remade() {
                return Ok(stored);
            }
            let path = files.certificate.display();
            warn!(
                "`hostname` has changed, and so does {path}. The pin stays, but whoever trusts a copy of that file needs the new one"
            );
        }
        // The key stays when the name changes, and so does the pin.
        let certificate = issue(config, &key).map_err(|error| unfit(&files.certificate, &error))?;
        let write_key =
            || stored_key.map_or_else(|| state::write(&files.key, &key.serialize_pem(), state::SECRET), |_| Ok(()));
        match write_key().and_then(|()| state::write(&files.certificate, &certificate, state::PUBLIC)) {
            Ok(()) => info!("made a self-signed certificate for {}: {}", host(config), files.certificate.display()),
            Err(error) if config.is_trial => warn!("the certificate lasts for this run alone: {error}"),
            Err(error) => {
                let remedy = state::remedy(&files.certificate, &error);
                return Err(ServeError::Lasting(format!(
                    "cannot write to {}: {error}; {remedy}",
                    config.state_dir.display()
                )));
            }
        }
        Self::parse(&files, &certificate, &key.serialize_pem(), config)
    }

    fn parse(files: &TlsFiles, certificate: &str, key: &str, config: &Config) -> Result<Self, ServeError> {
        let unfit =
            |path: &Path, why: &dyn Display| ServeError::Lasting(format!("cannot use {}: {why}", path.display()));
        let no_certificate =
            || unfit(&files.certificate, &"it holds no certificate in PEM form; restore or replace it");
        let chain: Vec<_> = CertificateDer::pem_slice_iter(certificate.as_bytes())
            .collect::<Result<_, _>>()
            .map_err(|_| no_certificate())?;
        let pin = chain.first().and_then(Pin::of).ok_or_else(no_certificate)?;
        let certificate = Certificate::parse(&chain[0], &files.certificate, config).ok_or_else(no_certificate)?;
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
        Ok(Self { tls, pin, certificate })
    }
}

/// The text of a file that `[tls]` names.
fn read_configured(path: &Path) -> Result<String, ServeError> {
    read_text(path).map(|text| with_plain_spaces(&text)).map_err(|error| {
        let is_denied = File::open(path).is_err_and(|error| error.kind() == io::ErrorKind::PermissionDenied);
        // The unit has a /tmp of its own, in which such a file is simply missing.
        let is_hidden = ["/tmp", "/var/tmp"].iter().any(|folder| path.starts_with(folder));
        let shown = path.display();
        ServeError::Lasting(match state::unit_folder() {
            Some(_) if is_denied && path.parent() == Some(Path::new(CONFIG_FOLDER)) && !path.is_symlink() => {
                let file = state::quoted(path);
                format!("the service may not read {shown}; run `sudo chgrp linkzone {file} && sudo chmod g+r {file}`")
            }
            Some(_) if is_denied || is_hidden => format!(
                "the service may not read {shown}; run `sudo install -m640 -g linkzone {} {CONFIG_FOLDER}/`, and name \
                 that copy under [tls]",
                state::quoted(path)
            ),
            None if is_denied => format!("this user may not read {shown}; run this with sudo"),
            _ => error.to_string(),
        })
    })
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
