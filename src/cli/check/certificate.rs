//! Whether clients will accept the certificate.

use std::fs::File;

use crate::cli::Failure;
use crate::config::{Config, Place};
use crate::delegation::unix_time;
use crate::server::{Certificate, TlsIdentity};

/// What there is to know of the files. Those that can be read and are unfit are an error.
pub(super) fn note(config: &Config) -> Result<Option<String>, Failure> {
    let Some(files) = &config.tls else { return Ok(renewal(config)) };
    if config.listen.tls_port.is_none() {
        return Ok(Some("[tls] is not used, because `tls-port` is false".to_owned()));
    }
    let is_readable = [&files.certificate, &files.key].iter().all(|path| File::open(path).is_ok());
    match TlsIdentity::read(files, config) {
        Ok(_) => Ok(None),
        Err(error) if is_readable => Err(Place::whole("[tls]").error(error, "correct the files").into()),
        Err(error) => Ok(Some(error.to_string())),
    }
}

/// Why clients refuse it, or soon will. This needs no key, which often only root can read.
pub(super) fn warnings(config: &Config) -> Vec<String> {
    match Certificate::stored(config) {
        Some(certificate) if !certificate.will_be_remade() => certificate.problems(unix_time()),
        _ => Vec::new(),
    }
}

fn renewal(config: &Config) -> Option<String> {
    Certificate::stored(config).filter(Certificate::will_be_remade).map(|_| {
        format!(
            "the self-signed certificate is not for {}, so the next start or reload makes a new one. The pin stays, \
             but whoever trusts a copy of the file needs the new one",
            config.hostname.readable()
        )
    })
}
