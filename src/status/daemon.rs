//! What only the daemon around the proxy knows: how its reloads went, and the state of its certificate.

use serde::{Deserialize, Serialize};

/// The reloads since the start.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct ReloadReport {
    /// How many were refused.
    pub failures: u64,
    /// Why the last one was refused, until one succeeds.
    pub problem: Option<String>,
}

/// The certificate of the TLS port.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct CertificateReport {
    /// When it expires, in seconds since 1970.
    pub expires_at: u64,
    /// The same as people read it, such as `5 January 2027`.
    pub expires_on: String,
    /// Why clients refuse it, or soon will, and what to do.
    pub problems: Vec<String>,
}
