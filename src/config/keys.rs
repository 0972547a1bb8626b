//! Every table and key that a file may have, and what to say of a key that is not where it belongs.

use super::Limits;

/// A key of up to this length is like too many other words to be guessed at freely.
const SHORT_KEY: usize = 4;
/// How many letters may be wrong in a longer one.
const MAX_SLIPS: usize = 2;

/// A table of a file.
#[derive(Clone, Copy, Debug)]
pub struct Section {
    /// Its heading, such as `[[link]]`. The top level has none.
    pub heading: &'static str,
    /// Its keys, each with a value that remedies give as an example.
    pub keys: &'static [(&'static str, &'static str)],
}

/// The tables of the proxy's file, starting with the top level.
pub const SECTIONS: &[Section] =
    &[TOP, LISTEN, TLS, DNSSEC, LIMITS, INTERFACE, LINK, GROUP, RULE, SHARE, REMOTE, SERVICE];
/// The tables of the file of `linkzone parent`, starting with the top level.
pub const PARENT_SECTIONS: &[Section] = &[PARENT, TSIG];

const TOP: Section = Section {
    heading: "",
    keys: &[
        ("hostname", r#""proxy1.example.com""#),
        ("contact", r#""noc@example.com""#),
        ("peers", r#"["proxy2.example.com"]"#),
        ("state-dir", r#""/var/lib/linkzone""#),
        ("negative-wait", "1.5"),
        ("suppress-unusable", "true"),
        ("address-realms", "true"),
        ("allow", r#"["local", "192.0.2.0/24"]"#),
        ("response-rate", "100"),
        ("listen", "{ dns-port = 53 }"),
        ("tls", r#"{ certificate = "/etc/linkzone/cert.pem", key = "/etc/linkzone/key.pem" }"#),
        ("dnssec", "{ enabled = true }"),
        ("limits", "{ sessions = 10000 }"),
        ("interface", r#"{ name = "vlan20", subnets = ["192.0.2.0/24"] }"#),
        ("link", r#"{ interface = "eth0", domain = "lab.example.com" }"#),
        ("group", r#"{ domain = "campus.example.com" }"#),
        ("rule", r#"{ client-links = ["guest*"], action = "deny" }"#),
        ("share", r#"{ services = ["printing"], from = ["vlan10"], to = ["wifi*"] }"#),
        ("remote", r#"{ name = "annex", domain = "annex.example.com" }"#),
        ("service", r#"{ link = "vlan10", name = "Wiki", type = "_http._tcp", host = "wiki.example.com", port = 80 }"#),
    ],
};

pub(super) const LISTEN: Section = Section {
    heading: "[listen]",
    keys: &[
        ("addresses", r#"["0.0.0.0", "::"]"#),
        ("dns-port", "53"),
        ("tls-port", "853"),
        ("llq-port", "5352"),
        ("status", r#""127.0.0.1:8053""#),
    ],
};

pub(super) const TLS: Section = Section {
    heading: "[tls]",
    keys: &[("certificate", r#""/etc/linkzone/cert.pem""#), ("key", r#""/etc/linkzone/key.pem""#)],
};

pub(super) const DNSSEC: Section =
    Section { heading: "[dnssec]", keys: &[("enabled", "true"), ("resolver", r#""192.0.2.53""#)] };

pub(super) const LIMITS: Section = Section { heading: "[limits]", keys: Limits::EXAMPLES };

pub(super) const INTERFACE: Section = Section {
    heading: "[[interface]]",
    keys: &[("name", r#""vlan20""#), ("subnets", r#"["192.0.2.0/24", "2001:db8:20::/64"]"#)],
};

/// The examples of domains suit a pattern as well as one interface.
pub(super) const LINK: Section = Section {
    heading: "[[link]]",
    keys: &[
        ("interface", r#""vlan10""#),
        ("domain", r#""{interface}.example.com""#),
        ("host-domain", r#""{interface}-hosts.example.com""#),
        ("reverse", r#""auto""#),
        ("query-rate", "20"),
        ("browse-domains", r#"["campus.example.com"]"#),
    ],
};

pub(super) const GROUP: Section =
    Section { heading: "[[group]]", keys: &[("domain", r#""campus.example.com""#), ("links", r#"["vlan*"]"#)] };

pub(super) const RULE: Section = Section {
    heading: "[[rule]]",
    keys: &[
        ("clients", r#"["192.0.2.0/24"]"#),
        ("client-links", r#"["guest*"]"#),
        ("links", r#"["vlan*"]"#),
        ("services", r#"["printing"]"#),
        ("instances", r#"["Library *"]"#),
        ("action", r#""deny""#),
    ],
};

pub(super) const SHARE: Section = Section {
    heading: "[[share]]",
    keys: &[
        ("services", r#"["printing"]"#),
        ("from", r#"["vlan10"]"#),
        ("to", r#"["wifi*"]"#),
        ("instances", r#"["Library *"]"#),
        ("routed", r#"["fd12:3456::/48"]"#),
    ],
};

pub(super) const REMOTE: Section = Section {
    heading: "[[remote]]",
    keys: &[
        ("name", r#""annex""#),
        ("domain", r#""annex.example.com""#),
        ("server", r#""192.0.2.2""#),
        ("ca", r#""/etc/linkzone/annex.pem""#),
        ("pin", r#""47DEQpj8HBSa+/TImW+5JCeuQeRkm5NMpJWZG3hSuFU=""#),
        ("dane", "false"),
    ],
};

pub(super) const SERVICE: Section = Section {
    heading: "[[service]]",
    keys: &[
        ("link", r#""vlan10""#),
        ("name", r#""Print Server""#),
        ("type", r#""_ipp._tcp""#),
        ("subtypes", r#"["_universal"]"#),
        ("host", r#""spool""#),
        ("addresses", r#"["192.0.2.5"]"#),
        ("port", "631"),
        ("priority", "0"),
        ("weight", "0"),
        ("txt", r#"["rp=printers/main"]"#),
    ],
};

/// A TXT string that is no text.
pub(super) const ESCAPED: Section = Section { heading: "a TXT string", keys: &[("escaped", r"'id=\255'")] };

const PARENT: Section = Section {
    heading: "",
    keys: &[
        ("zones", r#"["example.com"]"#),
        ("primary", r#""192.0.2.53""#),
        ("endpoint", r#""ns1.example.com""#),
        ("port", "5359"),
        ("addresses", r#"["0.0.0.0", "::"]"#),
        ("resolver", r#""192.0.2.53""#),
        ("bootstrap", r#"["*.example.com"]"#),
        ("scan-interval", "86400"),
        ("state-dir", r#""/var/lib/linkzone-parent""#),
        ("tsig", r#"{ name = "linkzone", secret = "YourSecretInBase64AA" }"#),
    ],
};

pub(super) const TSIG: Section = Section {
    heading: "[tsig]",
    keys: &[("name", r#""linkzone""#), ("algorithm", r#""hmac-sha256""#), ("secret", r#""YourSecretInBase64AA""#)],
};

impl Section {
    /// The key that holds this table.
    pub fn name(&self) -> &'static str {
        self.heading.trim_matches(['[', ']'])
    }

    /// The key `name`, in any letter case, and its example.
    pub(super) fn find(&self, name: &str) -> Option<(&'static str, &'static str)> {
        self.keys.iter().copied().find(|(key, _)| key.eq_ignore_ascii_case(name))
    }

    fn names(&self) -> impl Iterator<Item = &'static str> {
        self.keys.iter().map(|&(key, _)| key)
    }

    /// What to do with the key `unknown`, which stands in this table of `file` beside the keys `given`.
    pub(super) fn remedy_for(&self, unknown: &str, given: &[&str], file: &[Self]) -> String {
        let unknown = unknown.to_ascii_lowercase();
        let unused = self.names().filter(|key| !given.iter().any(|other| other.eq_ignore_ascii_case(key)));
        let alike = closest(&unknown, unused);
        let all_keys = || file.iter().flat_map(Self::names);
        if unknown == "port" && all_keys().any(|key| key == "dns-port") {
            return "if it is the proxy's own, call it `dns-port` and put it under [listen]; else move it under [[service]]"
                .to_owned();
        }
        // `link` in a rule is its `links` sooner than a stray table.
        let is_plural_slip = alike.is_some_and(|key| key.trim_end_matches('s') == unknown.trim_end_matches('s'));
        if !is_plural_slip && all_keys().any(|key| key == unknown) {
            return way_home(&unknown, file);
        }
        if let Some(key) = alike {
            return format!("did you mean `{key}`?");
        }
        match closest(&unknown, all_keys().filter(|key| key.len() > SHORT_KEY)).filter(|key| self.find(key).is_none()) {
            Some(key) => format!("did you mean `{key}`? Then also {}", way_home(key, file)),
            None => format!("remove it, or use one of {}", Vec::from_iter(self.names()).join(", ")),
        }
    }
}

/// The one of `keys` that `typed` could be a slip for.
fn closest(typed: &str, keys: impl Iterator<Item = &'static str>) -> Option<&'static str> {
    // Comparing is slow for a long text, such as a line that was pasted by mistake.
    let keys = keys.filter(|key| key.len().abs_diff(typed.chars().count()) <= MAX_SLIPS);
    let (distance, key) = keys.map(|key| (strsim::damerau_levenshtein(key, typed), key)).min()?;
    let allowed = if key.len() > SHORT_KEY { MAX_SLIPS } else { 1 };
    (distance <= allowed).then_some(key)
}

/// Says where in `file` the key `name` belongs.
fn way_home(name: &str, file: &[Section]) -> String {
    let homes = file.iter().filter(|section| section.find(name).is_some());
    let headings: Vec<_> = homes.map(|section| section.heading).filter(|heading| !heading.is_empty()).collect();
    let choice = headings.join(" or ");
    match file.iter().find(|section| section.name() == name) {
        Some(table) if headings.is_empty() => {
            format!("make it a table of its own, under the heading {}", table.heading)
        }
        Some(table) => format!("move it under {choice}, or make it a table of its own, {}", table.heading),
        None if headings.is_empty() => "move it above the first [table] of the file".to_owned(),
        None if choice.contains("[[") => format!("move it under {choice}, where it belongs"),
        None => format!("move it under {choice}, and add that heading at the end of the file if there is none"),
    }
}
