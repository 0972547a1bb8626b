//! Where a printer takes IPP requests.

use crate::client::Name;

/// What a client needs of an `_ipp` or `_ipps` service, beside the address.
#[derive(Clone)]
pub(super) struct Endpoint {
    pub host: Name,
    pub port: u16,
    pub is_tls: bool,
    /// The TXT attribute `rp`.
    pub resource: Vec<u8>,
}

impl Endpoint {
    /// Whether the service `instance` speaks IPP over TLS, or `None` if it speaks no IPP.
    pub fn uses_tls(instance: &Name) -> Option<bool> {
        match &instance.labels().nth(1)?.to_ascii_lowercase()[..] {
            b"_ipp" => Some(false),
            b"_ipps" => Some(true),
            _ => None,
        }
    }

    /// The name of the `_ipps` service that goes with `instance`.
    pub fn secure_name(instance: &Name) -> Option<Name> {
        instance.parent()?.parent()?.prepend(&[instance.labels().next()?, b"_ipps"]).ok()
    }
}

/// Whether the C library looks `name` up.
pub(super) fn is_host_name(name: &Name) -> bool {
    name.labels().flatten().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(byte))
}
