//! DNSSEC: our keys and their rollover, signing on demand (RFC 8766 §7), and checking another zone's signatures.
//!
//! The times of signatures are Unix times in seconds.

mod canonical;
pub(crate) mod hickory;
mod key;
mod keyring;
mod rollover;
mod signer;
mod validate;

pub use self::canonical::{denial, own_nsec};
pub use self::key::Key;
pub use self::keyring::KeyStage;
pub use self::keyring::{Keyring, Stage};
pub use self::rollover::{Observation, Stopwatch};
pub use self::signer::Signer;
pub use self::validate::{digest_of, verify};
