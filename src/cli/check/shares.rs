//! What each share takes from where to where on today's interfaces, and what of that will not work.

use std::io::{self, Write};

use serde_json::json;

use super::interfaces::give_subnets;
use crate::cli::print_table;
use crate::config::{Pattern, ShareConfig};
use crate::site::{Link, Site, Sources, Subject};

/// A share, and the links at its ends.
pub(super) struct Ends<'a> {
    /// Its place among the shares of the file, from 1.
    number: usize,
    share: &'a ShareConfig,
    from: Vec<&'a Link>,
    /// The names of the remotes in `from`.
    remotes: Vec<&'a str>,
    to: Vec<&'a Link>,
}

impl<'a> Ends<'a> {
    pub fn all(site: &'a Site, sources: &'a Sources) -> Vec<Self> {
        let remotes = || site.config.remotes.iter().map(|remote| &*remote.name.value);
        let ends = |(share, number): (&'a ShareConfig, usize)| Self {
            number,
            share,
            from: sources.links().filter(|link| share.is_from(&link.plan.id)).collect(),
            remotes: remotes().filter(|name| share.is_from(name)).collect(),
            to: sources.links().filter(|link| share.is_to(&link.plan.id)).collect(),
        };
        site.config.shares.iter().zip(1..).map(ends).collect()
    }

    pub fn print_json(&self) -> io::Result<()> {
        let [mut from, to] =
            [&self.from, &self.to].map(|links| Vec::from_iter(links.iter().map(|link| &*link.plan.id)));
        from.extend(&self.remotes);
        let line = json!({ "share": self.number, "types": self.share.type_names(), "from": from, "to": to });
        writeln!(io::stdout(), "{line}")
    }

    pub fn print(&self) -> io::Result<()> {
        let instances = self.share.instances.patterns().map(|pattern| format!("{:?}", pattern.pattern()));
        let mut from = if self.from.is_empty() && !self.remotes.is_empty() { Vec::new() } else { names(&self.from) };
        from.extend(self.remotes.iter().map(|name| format!("remote {name}")));
        let lists = [
            ("types", self.share.type_names()),
            ("named", instances.collect()),
            ("from", from),
            ("routed", self.share.routed.iter().map(ToString::to_string).collect()),
            ("to", names(&self.to)),
        ];
        let lists = lists.into_iter().filter(|(_, list)| !list.is_empty());
        writeln!(io::stdout(), "\nShare {} offers by mDNS:", self.number)?;
        print_table(&lists.map(|(key, list)| [format!("  {key}"), list.join(", ")]).collect::<Vec<_>>())
    }

    /// What will not work, each with its remedy.
    pub fn warnings(&self, site: &Site) -> Vec<String> {
        let mut faults = Vec::new();
        let interfaces =
            self.share.from.iter().filter(|pattern| !self.remotes.iter().any(|name| pattern.matches(name)));
        // Configured services are offered whatever the state of their link.
        let has_services = |link: String| site.config.services.contains_key(&link);
        let interfaces = interfaces.filter(|pattern| !pattern.literal().is_some_and(has_services));
        faults.extend(interfaces.filter_map(|pattern| idle_pattern("from", pattern, &self.from)));
        faults.extend(self.share.to.iter().filter_map(|pattern| idle_pattern("to", pattern, &self.to)));
        if let ([from], [to]) = (&self.from[..], &self.to[..])
            && from.plan.id == to.plan.id
            && self.remotes.is_empty()
        {
            faults.push(format!("has only {} at both ends now; name another link in `from` or `to`", name(to)));
        }
        for link in self.from.iter().filter(|link| self.share.routed.is_empty() && has_unknown_subnets(site, link)) {
            let name = name(link);
            faults
                .push(format!("takes no IPv4 device from {name}, whose subnets are unknown; {}", give_subnets(&name)));
        }
        if site.config.rules.iter().any(|rule| rule.clients.iter().any(|clients| clients.prefix().is_some())) {
            for name in self.to.iter().filter(|link| has_unknown_subnets(site, link)).map(|link| name(link)) {
                faults.push(format!(
                    "offers {name} only what the rules let every address see, as its subnets are unknown; {}",
                    give_subnets(&name)
                ));
            }
        }
        faults.extend(self.to.iter().filter_map(|link| self.hidden_from(site, link)));
        faults.into_iter().map(|fault| format!("share {} {fault}", self.number)).collect()
    }

    /// Says so if the rules leave `link` none of the share's services.
    fn hidden_from(&self, site: &Site, link: &Link) -> Option<String> {
        let view = site.view_of(Subject::Link(*link.state.as_ref().ok()?));
        let links = self.from.iter().map(|source| &*source.plan.id).filter(|&id| *id != *link.plan.id);
        let sources: Vec<_> = links.chain(self.remotes.iter().copied()).collect();
        let is_hidden = |kind| sources.iter().all(|source| view.sees_service(source, kind) == Some(false));
        (!sources.is_empty() && self.share.services.iter().all(is_hidden)).then(|| {
            let name = name(link);
            // A rule with no `services` would open everything else to the link as well.
            let types = self.share.type_names();
            format!(
                "offers nothing on {name}, as the rules hide all of it from some client there; stop sharing to it, or \
                 put a [[rule]] first that has client-links = [\"{name}\"], services = {types:?}, action = \"allow\""
            )
        })
    }
}

/// Says so if `pattern` gives no link that works.
fn idle_pattern(key: &str, pattern: &Pattern, links: &[&Link]) -> Option<String> {
    let matching: Vec<_> = links.iter().filter(|link| pattern.matches(&link.plan.id)).collect();
    if matching.iter().any(|link| link.state.is_ok()) {
        return None;
    }
    let fault = match matching.first().map(|link| (name(link), &link.state)) {
        Some((name, Err(why))) => format!("but {name} is unusable now: {why}"),
        _ => "which matches no interface now; `ip link` lists them".to_owned(),
    };
    Some(format!("names {pattern} in `{key}`, {fault}"))
}

fn has_unknown_subnets(site: &Site, link: &Link) -> bool {
    let interface = link.state.as_ref().ok().and_then(|&index| site.network.interface(index));
    interface.is_some_and(|interface| !interface.has_known_subnets())
}

fn names(links: &[&Link]) -> Vec<String> {
    if links.is_empty() { vec!["no interface now".to_owned()] } else { links.iter().map(|link| name(link)).collect() }
}

fn name(link: &Link) -> String {
    link.plan.id.escape_debug().to_string()
}
