//! The configurations that a proxy is started or reloaded with.

use arbitrary::Arbitrary;
use linkzone::internals::config::{Config, ConfigContext, SECTIONS};

const LINKS: &str = r#"
[[link]]
interface = "lab"
domain = "lab.example.net"
query-rate = 2

[[group]]
domain = "all.example.net"

[[link]]
interface = "lan"
domain = "Floor 1.example.net"
host-domain = "f1.example.net"
reverse = ["10.1.0.0/23"]
browse-domains = ["all.example.net"]
"#;

const RULES: &str = r#"
[[rule]]
clients = ["10.9.0.0/24"]
services = ["_ipp._tcp"]
instances = ["A*"]
action = "allow"

[[rule]]
clients = ["10.9.0.0/24"]
action = "deny"

[[rule]]
client-links = ["lab"]
services = ["_http._tcp"]
action = "deny"
"#;

#[derive(Arbitrary, Clone, Copy, Debug)]
pub struct Setup {
    pub is_signed: bool,
    has_rules: bool,
    suppresses: bool,
    is_public: bool,
    limits_responses: bool,
    /// A bit for each cap that is so low that a few steps reach it.
    low_caps: u32,
}

impl Setup {
    pub fn config(self) -> Config {
        let allow = if self.is_public { r#"["0.0.0.0/0", "::/0"]"# } else { r#"["local"]"# };
        let (rate, rules) = (u8::from(self.limits_responses), if self.has_rules { RULES } else { "" });
        let keys = SECTIONS.iter().find(|section| section.name() == "limits").unwrap().keys;
        let low = keys.iter().map(|(key, _)| key).enumerate().filter(|(bit, _)| self.low_caps >> bit & 1 == 1);
        let caps: String =
            low.map(|(_, key)| format!("{key} = {}\n", if key.ends_with("bytes") { 4096 } else { 4 })).collect();
        let text = format!(
            "hostname = 'proxy.example.net'\nallow = {allow}\nresponse-rate = {rate}\nsuppress-unusable = {}\n\
             {LINKS}{rules}[limits]\n{caps}",
            self.suppresses
        );
        Config::parse("fuzz", &text, &ConfigContext::default()).unwrap()
    }
}
