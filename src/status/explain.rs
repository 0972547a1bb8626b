//! What one client or link sees of a service, and why. It asks the verdicts and the shares, and decides nothing itself.

use std::net::{IpAddr, SocketAddr};
use std::time::Instant;

use serde::{Deserialize, Serialize};

use super::listed::{Listed, hidden_by};
use crate::config::Listen;
use crate::config::Rule;
use crate::exchange::Path;
use crate::proxy::Proxy;
use crate::remote::State;
use crate::share::{Offer, Withheld};
use crate::site::{Interface, Site, Sources, Subject, Verdict, View, is_link_local};
use crate::support::unspecified_like;
use crate::wire::{Name, readable};

/// How many interfaces an error lists.
const MAX_SUGGESTED: usize = 8;
const UNCHECKED: &str = "if it answers for its host and addresses, which is asked when a client browses";

/// Whom a report is seen as.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct ClientReport {
    /// Its address, unless it stands for a whole link.
    pub address: Option<IpAddr>,
    /// The interface on which its packets arrive.
    pub link: Option<String>,
    /// Where it is, in a sentence.
    pub description: String,
    /// What else bears on all that it sees.
    pub notes: Vec<String>,
}

/// Whether a client sees a service by one protocol.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Sight {
    /// The answer.
    pub sees: Sees,
    /// How it does, or why it does not.
    pub detail: String,
    /// The line of the rule that hides it.
    pub rule_line: Option<usize>,
    /// The table that the configuration lacks for it, such as `[[share]]`.
    pub missing: Option<String>,
}

/// The answer of a [`Sight`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Sees {
    /// It does.
    Yes,
    /// It does if the device answers when it is asked.
    Probably,
    /// Some clients of the link do.
    Partly,
    /// It does not.
    No,
}

/// Why a text names no client.
#[derive(Debug, thiserror::Error)]
pub enum UnknownClient {
    /// It is no address and no interface.
    #[error("{0:?} is neither an IP address nor an interface of the router, which has {1}")]
    Name(String, String),
    /// Every link has such addresses.
    #[error("{0} is link-local, so add the router's interface, as in {0}%eth0")]
    NoScope(IpAddr),
}

/// The client that `text` names: an address, with `%` and an interface if need be, or an interface for all its clients.
/// `route` gives the index of the interface by which the router reaches an address.
pub fn subject(site: &Site, text: &str, route: impl FnOnce(IpAddr) -> u32) -> Result<Subject, UnknownClient> {
    let interface = |name: &str| {
        site.network.interface_named(name).ok_or_else(|| UnknownClient::Name(name.to_owned(), interfaces(site)))
    };
    let text = text.trim();
    let (address, scope) = text.split_once('%').map_or((text, None), |(address, scope)| (address, Some(scope)));
    let Ok(address) = address.parse::<IpAddr>().map(|address| address.to_canonical()) else {
        return Ok(Subject::Link(interface(text)?.index));
    };
    let (interface, reply_interface) = match scope {
        Some(name) if is_link_local(address) => interface(name).map(|it| (it.index, it.index))?,
        Some(name) => (interface(name)?.index, route(address)),
        None if is_link_local(address) => return Err(UnknownClient::NoScope(address)),
        // Its packets are taken to come the way that ours go.
        None => [route(address); 2].into(),
    };
    let (peer, local) = (SocketAddr::new(address, 0), SocketAddr::new(unspecified_like(address), 0));
    Ok(Subject::Client(Path { peer, local, interface, reply_interface }))
}

fn interfaces(site: &Site) -> String {
    let all = site.network.interfaces();
    let names: Vec<_> = all.iter().take(MAX_SUGGESTED).map(name_of).collect();
    match all.len() - names.len() {
        0 => names.join(", "),
        more => format!("{} and {more} more", names.join(", ")),
    }
}

/// The proxy as one subject sees it.
pub struct Explainer<'a> {
    proxy: &'a Proxy,
    now: Instant,
    subject: Subject,
    view: View,
    /// Whether `allow` lets it ask by DNS.
    admitted: Sees,
    /// The interface that it is on, or else the one on which its packets arrive.
    interface: Option<&'a Interface>,
    /// Whether it shares that interface's multicast.
    is_on_link: bool,
}

impl<'a> Explainer<'a> {
    /// Takes the standpoint of `subject`.
    pub fn new(proxy: &'a Proxy, now: Instant, subject: Subject) -> Self {
        let site = proxy.site();
        let (interface, is_on_link) = match subject {
            Subject::Client(path) => place_of(site, proxy.sources(), path),
            Subject::Link(index) => (site.network.interface(index), true),
        };
        let admissions = site.rules.admissions(&site.network, subject);
        let admitted = match (admissions.contains(&true), admissions.contains(&false)) {
            (true, false) => Sees::Yes,
            (true, true) => Sees::Partly,
            (false, _) => Sees::No,
        };
        Self { proxy, now, subject, view: site.view_of(subject), admitted, interface, is_on_link }
    }

    /// Who the subject is.
    pub fn client(&self) -> ClientReport {
        let address = if let Subject::Client(path) = self.subject { Some(path.peer.ip()) } else { None };
        let link = self.interface.map(name_of);
        let description = match (address, &link) {
            (Some(address), _) if self.is_the_router() => format!("{address} is this router itself."),
            (Some(address), Some(link)) if self.is_on_link => format!("{address} is on {link}."),
            (Some(address), Some(link)) => format!("{address} is behind another router, and is reached by {link}."),
            (Some(address), None) => format!("The router has no route to {address}, so no reply can reach it."),
            (None, link) => format!("These are the clients in the subnets of {}.", link.as_deref().unwrap_or("a link")),
        };
        ClientReport { address, link, description, notes: self.notes() }
    }

    fn is_the_router(&self) -> bool {
        matches!(self.subject, Subject::Client(path) if self.proxy.site().network.is_this_machine(path))
    }

    /// What the rules make of the subject that its address alone does not tell.
    fn doubts(&self) -> Vec<String> {
        let (site, mut doubts) = (self.proxy.site(), Vec::new());
        let unknown = |interface: &&Interface| !interface.has_known_subnets();
        if let Some(name) = self.interface.filter(unknown).filter(|_| self.is_on_link).map(name_of) {
            doubts.push(format!(
                "The subnets of {name} are unknown, so any address may be there. An [[interface]] gives them."
            ));
        }
        let Subject::Client(path) = self.subject else { return doubts };
        if !self.is_on_link && !self.is_the_router() {
            let is_in_a_rule = |name: &str| {
                site.config.rules.iter().flat_map(|rule| &rule.client_links).any(|pattern| pattern.matches(name))
            };
            let usable = site.network.interfaces().iter().filter(|interface| interface.multicast.is_ok());
            let mut links = usable.filter(|it| self.proxy.sources().link(&it.name).is_some() || is_in_a_rule(&it.name));
            if let Some(name) = links.find(unknown).map(name_of) {
                let address = path.peer.ip();
                doubts.push(format!("The subnets of {name} are unknown. If it is there, explain {address}%{name}."));
            }
        }
        let ways = [path.interface, path.reply_interface].map(|index| site.network.interface(index));
        let other = ways.into_iter().flatten().find(|&way| Some(way) != self.interface && !self.is_the_router());
        if let Some(name) = other.filter(|_| site.config.has_zones()).map(name_of) {
            doubts.push(format!("Its DNS traffic goes by {name}, so the rules for that interface hold for it too."));
        }
        doubts
    }

    /// Why the subject's plain queries must come through a resolver on the router, whose address the rules then see.
    fn detour(&self) -> Option<String> {
        let config = &self.proxy.site().config;
        let Listen { addresses, dns_port, .. } = &config.listen;
        let is_loopback = matches!(self.subject, Subject::Client(path) if path.peer.ip().is_loopback());
        let why = if is_loopback || !config.has_zones() {
            return None;
        } else if addresses.iter().all(IpAddr::is_loopback) {
            "The proxy listens on loopback only".to_owned()
        } else if *dns_port != Listen::default().dns_port {
            format!("The proxy's DNS port is {dns_port}")
        } else {
            return None;
        };
        Some(format!("{why}, so queries reach it through a resolver. For those, explain the resolver's address."))
    }

    /// What stands between the subject and the zones, and the sources whose services cannot be known now.
    fn notes(&self) -> Vec<String> {
        let sources = self.proxy.sources();
        let links = sources.links().filter_map(|link| {
            let name = readable(link.plan.id.as_bytes(), b"");
            match &link.state {
                Err(why) => Some(format!("The link {name} is unusable: {why}.")),
                Ok(_) => Some(format!("The link {name} works only in part: {}.", link.impairment.as_ref()?)),
            }
        });
        let remotes = sources.remotes().filter_map(|remote| {
            let name = &remote.config().name.value;
            match remote.state().0 {
                State::Idle => Some(format!("No client wants anything of the remote {name} now, so it lists nothing.")),
                State::Down(why) => Some(format!("The remote {name} is down: {why}.")),
                State::Connecting | State::Up(_) => None,
            }
        });
        let notes = self.detour().into_iter().chain(self.doubts()).chain(links).chain(remotes);
        notes.map(|note| readable(note.as_bytes(), b"")).collect()
    }

    /// What a query, a Push subscription or an LLQ gets of `listed`.
    pub(super) fn by_dns(&self, listed: &Listed) -> Sight {
        let source = readable(listed.source.as_bytes(), b"");
        let Some(domain) = listed.domain().filter(|_| listed.is_in_a_zone()).map(Name::readable) else {
            return match listed.link {
                Some(_) => missing("[[link]]", format!("gives {source} a zone")),
                None => missing("[[group]]", format!("has the remote {source}")),
            };
        };
        if self.admitted == Sees::No {
            return no("`allow` does not have its address, so its queries are refused");
        }
        let mut verdict = listed.verdict(self.now, &self.view);
        let mut denial = None;
        if verdict == Verdict::Hidden {
            denial = self.proxy.site().rules.denial_to(
                &self.proxy.site().network,
                self.subject,
                &listed.source,
                &listed.name,
            );
            if denial.is_some_and(|denial| denial.spares_some) {
                verdict = listed.verdict(self.now, &self.view.realm());
            }
        }
        let rule = denial.map(|denial| denial.rule);
        let rule_line = rule.and_then(|rule| rule.place.line);
        match verdict {
            Verdict::Hidden if self.may_get_round(rule, listed) => {
                let gap = "but not if another router brings the query, as the link's subnets are unknown";
                Sight { rule_line, ..sight(Sees::Partly, format!("{}, {gap}", hidden_by(rule))) }
            }
            Verdict::Hidden => Sight { rule_line, ..no(hidden_by(rule)) },
            Verdict::Suppressed(reason) => no(reason),
            _ if denial.is_some() => {
                Sight { rule_line, ..sight(Sees::Partly, format!("{} from some addresses", hidden_by(rule))) }
            }
            _ if self.admitted == Sees::Partly => sight(Sees::Partly, "`allow` has only some of the link's addresses"),
            Verdict::Unsure(_) => sight(Sees::Probably, UNCHECKED),
            Verdict::Usable if self.is_routed_link() => sight(
                Sees::Probably,
                "if the rules allow it on the interface that its queries come by; explain an address",
            ),
            Verdict::Usable if listed.link.is_none() => {
                sight(Sees::Yes, format!("listed here, and resolved in {domain} if the rules there allow it"))
            }
            Verdict::Usable => sight(Sees::Yes, format!("in {domain}")),
        }
    }

    /// Whether the subject escapes `rule` by asking through another interface than its own.
    fn may_get_round(&self, rule: Option<&Rule>, listed: &Listed) -> bool {
        let is_unknown = self.is_on_link && self.interface.is_some_and(|interface| !interface.has_known_subnets());
        is_unknown
            && match self.subject {
                Subject::Link(_) => rule.is_some_and(|rule| !rule.client_links.is_empty()),
                Subject::Client(path) => {
                    let routed = Subject::Client(Path { interface: path.reply_interface, ..path });
                    listed.verdict(self.now, &self.proxy.site().view_of(routed)) != Verdict::Hidden
                }
            }
    }

    /// Whether the subject is a link whose queries arrive on another interface, which rules may tell apart.
    fn is_routed_link(&self) -> bool {
        let is_unnumbered = self.interface.is_some_and(|interface| interface.routable_addresses().next().is_none());
        let mut denials = self.proxy.site().config.rules.iter().filter(|rule| !rule.clause.allows);
        matches!(self.subject, Subject::Link(_)) && is_unnumbered && denials.next().is_some()
    }

    /// What multicast DNS on the subject's own link gets of `listed`.
    pub(super) fn by_mdns(&self, listed: &Listed) -> Sight {
        if self.is_the_router() {
            return self.by_the_routers_mdns(listed);
        }
        let Some(interface) = self.interface.filter(|_| self.is_on_link) else {
            return no("the client is on no link of this router, and mDNS does not cross routers");
        };
        let site = self.proxy.site();
        match *listed.source == *interface.name {
            true if listed.is_configured() => return no("a [[service]] is not offered by mDNS on its own link"),
            true => return sight(Sees::Yes, "from the device itself, which is on the same link"),
            false => {}
        }
        // No share would help, so this comes before a missing one.
        let state = self.proxy.sources().link(&interface.name).map(|link| &link.state);
        if let Some(why) = state.map_or(interface.multicast.as_ref().err(), |state| state.as_ref().err()) {
            return no(format!("the client's link carries no mDNS: {why}"));
        }
        let shared = self.proxy.shares().link(&interface.name);
        let Some((shared, id)) = shared.zip(listed.id()).filter(|(shared, id)| shared.covers(id)) else {
            let kind = listed.parts.kind.rebase(Name::local(), &Name::root()).unwrap_or_else(Name::root).readable();
            let from = readable(listed.source.as_bytes(), b"");
            return missing("[[share]]", format!("takes {kind} from {from} to {}", name_of(interface)));
        };
        if let Subject::Client(path) = self.subject
            && !shared.answers(site, self.proxy.sources(), path.peer.ip(), &id.kind)
        {
            return self.unanswered(interface, path.peer, listed);
        }
        if let Some(offer) = shared.offer_of(&id) {
            return offered(offer);
        }
        let service = listed.read(self.now);
        let withheld = shared.withheld().get(&id).cloned().or_else(|| shared.admits(&id, service.as_ref()).err());
        match (withheld, listed.verdict(self.now, &View::default())) {
            (Some(Withheld::Rule), _) => self.withheld_by_rule(interface, listed),
            (Some(why), _) if why.is_passing() => sight(Sees::Probably, why),
            (Some(why), _) => no(why),
            (None, Verdict::Suppressed(reason)) => no(reason),
            (None, _) if service.is_some() => sight(Sees::Yes, "by a share, once a client on the link asks for it"),
            (None, _) => listed.why_no_share_can_offer().map_or(sight(Sees::Probably, UNCHECKED), no),
        }
    }

    /// The router is on every link, and we cannot know on which of them Avahi or the like listens.
    fn by_the_routers_mdns(&self, listed: &Listed) -> Sight {
        let is_shared = |id| self.proxy.shares().links().any(|shared| shared.covers(&id));
        if listed.link.is_some() && !listed.is_configured() {
            sight(Sees::Probably, "from the device itself, if the router's own mDNS software listens on its link")
        } else if listed.id().is_some_and(is_shared) {
            sight(Sees::Probably, "if the router's own mDNS software listens on a link where a share offers it")
        } else {
            no("no device and no share offers it on any link of the router")
        }
    }

    fn unanswered(&self, interface: &Interface, client: SocketAddr, listed: &Listed) -> Sight {
        let subject = Subject::Client(Path::symmetric(client, client, interface.index));
        let rule = self
            .proxy
            .site()
            .rules
            .denial_to(&self.proxy.site().network, subject, &listed.source, &listed.name)
            .map(|denial| denial.rule);
        let detail = format!(
            "its questions get no answer, as its address is outside the known subnets of {} and a rule hides services \
             of this type from it; add its subnet to an [[interface]], or it still hears what its neighbours are told",
            name_of(interface)
        );
        Sight { rule_line: rule.and_then(|rule| rule.place.line), ..sight(Sees::Partly, detail) }
    }

    fn withheld_by_rule(&self, interface: &Interface, listed: &Listed) -> Sight {
        let denial = self.proxy.site().rules.denial_to(
            &self.proxy.site().network,
            Subject::Link(interface.index),
            &listed.source,
            &listed.name,
        );
        let rule = denial.map(|denial| denial.rule);
        let mut detail = hidden_by(rule);
        if denial.is_some_and(|denial| denial.spares_some) {
            let name = name_of(interface);
            detail += &match interface.has_known_subnets() {
                true => format!(" from some addresses on {name}, and a multicast reaches them all"),
                false => format!(" from some addresses, which may be on {name}; give its subnets in an [[interface]]"),
            };
        }
        Sight { rule_line: rule.and_then(|rule| rule.place.line), ..no(detail) }
    }
}

/// The interface that the client of `path` is on and `true`, or else the one that leads to it and `false`.
fn place_of<'a>(site: &'a Site, sources: &Sources, path: Path) -> (Option<&'a Interface>, bool) {
    let (address, arrival) = (path.peer.ip(), site.network.interface(path.interface));
    // Only the administrator can have named an interface that the route does not leave by.
    let is_named = path.interface != path.reply_interface || is_link_local(address);
    let is_direct = arrival.is_some_and(|it| {
        let is_homeless = site.network.links_holding(address).next().is_none() || !it.has_known_subnets();
        (is_named && is_homeless) || site.network.links_holding(address).any(|name| name == it.name)
    });
    match site.network.links_holding(address).find_map(|name| site.network.interface_named(name)) {
        Some(home) if !is_direct => (Some(home), true),
        _ => (
            arrival,
            is_direct || arrival.is_some_and(|it| !it.has_known_subnets() && sources.link(&it.name).is_some()),
        ),
    }
}

fn offered(offer: &Offer) -> Sight {
    let Some(why) = offer.renamed else { return sight(Sees::Yes, "by a share") };
    let name = readable(offer.instance.labels().next().unwrap_or_default(), b"");
    let host = offer.hosts().next().map(Name::readable).unwrap_or_default();
    sight(Sees::Yes, format!("by a share, as \"{name}\" at {host}: {why}"))
}

fn sight(sees: Sees, detail: impl ToString) -> Sight {
    Sight { sees, detail: detail.to_string(), rule_line: None, missing: None }
}

fn no(why: impl ToString) -> Sight {
    sight(Sees::No, why)
}

fn missing(table: &str, job: String) -> Sight {
    Sight { missing: Some(table.to_owned()), ..no(format!("no {table} {job}")) }
}

fn name_of(interface: &Interface) -> String {
    readable(interface.name.as_bytes(), b"")
}
