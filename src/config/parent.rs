//! The configuration of `linkzone parent`.

use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use wildmatch::WildMatch;

use super::keys::{ValueKind, keys};
use super::listen::{Listen, read_addresses};
use super::table::{self, Field, Result};
use super::{FileSection, read_text};
use crate::wire::Name;

/// Where the file is, unless `--config` names another.
pub const DEFAULT_PARENT_PATH: &str = "/etc/linkzone/parent.toml";

/// The tables of the file of `linkzone parent`, starting with the top level.
pub const PARENT_SECTIONS: &[FileSection] = &[ParentKeys::SECTION, TsigKeys::SECTION];

keys! {
    ParentKeys "" {
        "zones" zones = r#"["example.com"]"#,
        "primary" primary = r#""192.0.2.53""#,
        "endpoint" endpoint = r#""ns1.example.com""#,
        "port" port = "5359",
        "addresses" addresses = r#"["0.0.0.0", "::"]"#,
        "resolver" resolver = r#""192.0.2.53""#,
        "bootstrap" bootstrap = r#"["*.example.com"]"#,
        "scan-interval" scan_interval = "86400" => ValueKind::Seconds,
        "state-dir" state_dir = r#""/var/lib/linkzone-parent""#,
        "tsig" tsig = r#"{ name = "linkzone", secret = "YourSecretInBase64AA" }"# => ValueKind::Table(&TsigKeys::SECTION),
    }
}

keys! {
    TsigKeys "[tsig]" {
        "name" name = r#""linkzone""#,
        "algorithm" algorithm = r#""hmac-sha256""#,
        "secret" secret = r#""YourSecretInBase64AA""#,
    }
}

/// A whole, checked configuration of the parent's agent.
#[derive(Clone, Debug)]
pub struct ParentConfig {
    /// The parent zones.
    pub zones: Vec<Name>,
    /// Their primary server.
    pub primary: SocketAddr,
    /// The key that may update them.
    pub tsig: TsigKey,
    /// The agent's own name, for the DSYNC records.
    pub endpoint: Name,
    /// Its port.
    pub port: u16,
    /// The addresses to bind.
    pub addresses: Vec<IpAddr>,
    /// For the addresses of name servers, in place of the system's.
    pub resolver: Option<SocketAddr>,
    /// The children that may get a first DS, as patterns in lower case.
    bootstrap: Vec<WildMatch>,
    /// How often every child is checked unasked.
    pub scan_interval: Duration,
    /// Where the times of applied changes are kept.
    pub state_dir: PathBuf,
}

/// A shared secret (RFC 8945).
#[derive(Clone)]
pub struct TsigKey {
    /// Its name at the primary.
    pub name: Name,
    /// The size of its SHA-2 hash: 256, 384 or 512.
    pub bits: u16,
    /// The secret.
    pub secret: Vec<u8>,
}

impl ParentConfig {
    /// Reads the file at `path`.
    pub fn load(path: &Path) -> Result<Self> {
        Self::parse(&path.display().to_string(), &read_text(path)?)
    }

    /// Reads `text`, which errors will call `source`.
    pub fn parse(source: &str, text: &str) -> Result<Self> {
        table::parse(source, text, PARENT_SECTIONS, Self::read)
    }

    /// Whether `child` may get a DS when it has none.
    pub fn may_bootstrap(&self, child: &Name) -> bool {
        self.bootstrap.iter().any(|pattern| pattern.matches(&child.to_lowercase().readable()))
    }

    fn read(file: &Field) -> Result<Self> {
        let keys = ParentKeys::of(file)?;
        keys.zones.require()?;
        let scan_interval = keys.scan_interval.read(|field| field.seconds(1.0..=31_536_000.0))?;
        let state_dir = keys.state_dir.read(Field::path)?;
        Ok(Self {
            zones: keys.zones.filled_list(Field::name)?,
            primary: keys.primary.require()?.server()?,
            tsig: TsigKey::read(keys.tsig.require()?)?,
            endpoint: keys.endpoint.require()?.host_name()?,
            port: keys.port.read(|field| field.integer(1..=u16::MAX))?.unwrap_or(5359),
            addresses: keys.addresses.read(read_addresses)?.unwrap_or(Listen::default().addresses),
            resolver: keys.resolver.read(Field::server)?,
            bootstrap: keys.bootstrap.list(|field| Ok(WildMatch::new(&field.any_name()?.to_lowercase().readable())))?,
            scan_interval: scan_interval.unwrap_or(Duration::from_secs(24 * 3600)),
            state_dir: state_dir.unwrap_or("/var/lib/linkzone-parent".into()),
        })
    }
}

impl TsigKey {
    fn read(field: &Field) -> Result<Self> {
        let keys = TsigKeys::of(field)?;
        let bits = keys.algorithm.read(|field| {
            let known = [256, 384, 512].into_iter().find(|bits| field.is(&format!("hmac-sha{bits}")));
            known.ok_or_else(|| {
                field.place.error("it is not supported", r#"write "hmac-sha256", "hmac-sha384" or "hmac-sha512""#)
            })
        })?;
        let secret = keys.secret.require()?;
        let unfit =
            |_| secret.place.error("it is not Base64", "copy it from the output of `keymgr -t` or `tsig-keygen`");
        Ok(Self {
            name: keys.name.require()?.any_name()?.to_lowercase(),
            bits: bits.unwrap_or(256),
            secret: BASE64_STANDARD.decode(secret.text()?).map_err(unfit)?,
        })
    }
}

/// Leaves the secret out.
impl std::fmt::Debug for TsigKey {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "TSIG key {}", self.name)
    }
}
