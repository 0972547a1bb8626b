//! What the server and the client share of TLS.

mod pin;

use std::sync::Arc;

use rustls::crypto::CryptoProvider;

pub use self::pin::Pin;

/// The cryptography of all our TLS.
#[expect(deprecated, reason = "ring has no post-quantum key exchange, but keeps the binary small and the build plain")]
pub fn crypto() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}
