//! DNSSEC: our keys and their rollover, signing on demand (RFC 8766 §7), and checking another zone's signatures.
//!
//! Times are Unix times in seconds, as signatures have them.

mod canonical;
mod key;
mod keyring;
mod signer;
mod verify;

pub use self::canonical::{denial, digest_of, own_nsec};
pub use self::key::Key;
pub use self::keyring::{Keyring, Observation, Stage};
pub use self::signer::Signer;
pub use self::verify::verify;
