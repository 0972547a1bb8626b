//! A service as a `[[service]]` entry that reads back the same.

use super::StaticService;
use super::escapes::{escape, quote};
use crate::wire::{Name, readable};

impl StaticService {
    /// Its entry under `link`, or with a reminder to add one. An entry that would be refused is commented out, below
    /// the reason.
    pub fn to_toml(&self, link: Option<&str>) -> String {
        let link = match link {
            Some(link) => format!("link = {}", quote(link)),
            None => "# Add the `link` that it falls under.".to_owned(),
        };
        let keys = self.keys().join("\n");
        let entry = format!("[[service]]\n{link}\n{keys}\n");
        let Err(error) = Self::parse(&keys) else { return entry };
        let reason = readable(format!("{}; {}", error.problem, error.remedy).as_bytes(), b"");
        let lines = entry.lines().map(|line| format!("# {line}\n"));
        format!("# This cannot be served as it is: {reason}.\n{}", lines.collect::<String>())
    }

    fn keys(&self) -> Vec<String> {
        let list = |items: Vec<String>| format!("[{}]", items.join(", "));
        let kind = self.kind.rebase(Name::local(), &Name::root()).unwrap_or_else(|| self.kind.clone());
        let mut keys = vec![
            format!("name = {}", quote(&escape(&self.name, |_| false))),
            format!("type = {}", quote(&dotted(&kind, |c| !c.is_ascii_alphanumeric() && !"-_".contains(c)))),
        ];
        if !self.subtypes.is_empty() {
            let subtypes = self.subtypes.iter().map(|label| quote(&escape(label, |c| ".,*".contains(c))));
            keys.push(format!("subtypes = {}", list(subtypes.collect())));
        }
        keys.push(format!("host = {}", quote(&self.host_text())));
        if !self.addresses.is_empty() {
            let addresses = self.addresses.iter().map(|address| quote(&address.to_string()));
            keys.push(format!("addresses = {}", list(addresses.collect())));
        }
        keys.push(format!("port = {}", self.srv.port));
        for (key, number) in [("priority", self.srv.priority), ("weight", self.srv.weight)] {
            if number != 0 {
                keys.push(format!("{key} = {number}"));
            }
        }
        if *self.text.to_wire() != [0] {
            let lines = self.text.strings().map(|string| format!("    {},\n", txt_string(string)));
            keys.push(format!("txt = [\n{}]", lines.collect::<String>()));
        }
        keys
    }

    /// A host directly under `.local` is its one label.
    fn host_text(&self) -> String {
        let host = &self.srv.target;
        let label = host.rebase(Name::local(), &Name::root()).filter(|own| own.labels().count() == 1);
        dotted(label.as_ref().unwrap_or(host), |c| ".:/".contains(c))
    }
}

fn dotted(name: &Name, is_special: impl Fn(char) -> bool) -> String {
    name.labels().map(|label| escape(label, &is_special)).collect::<Vec<_>>().join(".")
}

fn txt_string(string: &[u8]) -> String {
    match str::from_utf8(string) {
        Ok(text) => quote(text),
        Err(_) => format!("{{ escaped = {} }}", quote(&escape(string, |_| false))),
    }
}
