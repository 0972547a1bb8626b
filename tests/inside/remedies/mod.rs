//! Every remedy for a fault in the configuration works when it is followed.

mod follow;
mod large_files;
mod names;
mod numbers;
mod secrets;
mod values;
mod words;

use crate::config::{Config, ConfigContext, ParentConfig};

/// Has every table. Its names are those of the examples that remedies give.
const SITE: &str = r#"hostname = "proxy1.example.com"

[listen]

[tls]
certificate = "cert.pem"
key = "key.pem"

[dnssec]

[limits]

[[interface]]
name = "vlan20"
subnets = ["192.0.2.0/24"]

[[link]]
interface = "vlan10"
domain = "lab.example.com"

[[group]]
domain = "campus.example.com"

[[rule]]
action = "deny"

[[share]]
services = ["printing"]
from = ["vlan10"]
to = ["wifi*"]

[[remote]]
name = "annex"
domain = "annex.example.com"

[[service]]
link = "vlan10"
name = "Spool"
type = "_ipp._tcp"
host = "spool"
addresses = ["192.0.2.5"]
port = 631
"#;

const LINK: &str = "[[link]]\ninterface = \"vlan10\"\ndomain = \"lab.example.com\"\n";

const PARENT: &str = r#"zones = ["example.com"]
primary = "192.0.2.53"
endpoint = "ns1.example.com"

[tsig]
name = "linkzone"
secret = "c2VjcmV0"
"#;

fn parse(text: &str) -> Result<Config, String> {
    let context = ConfigContext { machine: "vm".into(), links: Vec::new() };
    Config::parse("FILE", text, &context).map_err(|error| error.to_string())
}

/// The error of `text`, or else its first warning.
fn complaint(text: &str) -> Option<String> {
    parse(text).map_or_else(Some, |config| config.warnings.first().map(ToString::to_string))
}

fn parents_complaint(text: &str) -> Option<String> {
    ParentConfig::parse("FILE", text).err().map(|error| error.to_string())
}

/// `file` without `key` under `heading`, and with `line` there instead.
fn with_line(file: &str, heading: &str, key: &str, line: &str) -> String {
    let mut lines: Vec<_> = file.lines().collect();
    let start = if heading.is_empty() { 0 } else { lines.iter().position(|&line| line == heading).unwrap() + 1 };
    let mut own = lines[start..].iter().take_while(|line| !line.starts_with('['));
    if let Some(at) = own.position(|line| line.starts_with(&format!("{key} ="))) {
        lines.remove(start + at);
    }
    lines.insert(start, line);
    lines.join("\n") + "\n"
}
