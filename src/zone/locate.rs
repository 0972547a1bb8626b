//! Where the answers to a question come from: the zone's own records (RFC 8766 §6), or a link.

use std::net::IpAddr;

use ipnet::IpNet;

use super::translate::Mapping;
use super::{Kind, LinkId, Plan, Site, Viewer};
use crate::wire::{Data, Name, Question, Record, Shape, Soa, Srv, Type, address_of_reverse, domain_list};

/// RFC 8766 §6.1: serial, refresh, retry, expire and the negative TTL.
const SOA_NUMBERS: [u32; 5] = [0, 7200, 3600, 86400, 10];
/// RFC 8766 §6.4: the services of the zone itself, which no device speaks for.
const ZONE_SERVICES: [&str; 5] = ["_dns-llq", "_dns-llq-tls", "_dns-push-tls", "_dns-update", "_dns-update-tls"];

/// A question's place among our zones.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Location {
    /// The zone. The proxy's own name is in none.
    pub apex: Option<Name>,
    /// Where the answers come from.
    pub source: Source,
}

/// Where answers come from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Source {
    /// They are known without asking: all the records at the name, of which there may be none.
    Fixed(Vec<Record>),
    /// They are on these links.
    Links(Vec<Feed>),
}

/// A question as one link knows it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Feed {
    /// The link.
    pub link: LinkId,
    /// The question there.
    pub question: Question,
    pub(super) mapping: Mapping,
}

impl Default for Source {
    fn default() -> Self {
        Self::Fixed(Vec::new())
    }
}

impl Source {
    /// The questions on links, if the answers are there.
    pub fn feeds(&self) -> &[Feed] {
        if let Self::Links(feeds) = self { feeds } else { &[] }
    }

    /// The records, if they are fixed.
    pub fn fixed(&self) -> &[Record] {
        if let Self::Fixed(records) = self { records } else { &[] }
    }
}

impl Site {
    /// Places `question`, for `viewer`. `None` if the name is not ours.
    pub fn locate(&self, question: &Question, viewer: &Viewer) -> Option<Location> {
        let Question { name, rtype } = question;
        if *name == self.config.hostname {
            let of = |ipv4| self.network.own_addresses(&self.config.listen.addresses, viewer, ipv4);
            let records = [of(true), of(false)].concat().into_iter().map(|it| Record::address(name.clone(), it));
            return Some(Location { apex: None, source: Source::Fixed(records.collect()) });
        }
        let zone = self.layout.zone_of(name)?;
        let labels = name.labels_below(&zone.apex)?;
        let source = match (&zone.kind, Shape::of(&labels)) {
            (_, Shape::Apex) => Source::Fixed(self.apex_records(&zone.apex)),
            (_, Shape::Service) if is_zone_service(labels[0]) => Source::Fixed(self.zone_service(name, &labels)),
            (Kind::Reverse(parts), _) => self.reverse_source(parts, question)?,
            (Kind::Services(_) | Kind::Group(_), Shape::Domains) => {
                Source::Fixed(domain_list(name, std::slice::from_ref(&zone.apex)))
            }
            (Kind::Group(members), shape) => match name.rebase(&zone.apex, Name::local()) {
                Some(on_link) if shape.is_shared() && can_have(shape, labels[0], *rtype) => {
                    let plans = members.iter().filter_map(|id| Some(&self.link(id)?.plan));
                    let feeds = plans.map(|plan| {
                        // A type is the same on every link, and is browsed in the group.
                        let services = if shape == Shape::Types { &zone.apex } else { &plan.domain };
                        feed(plan, on_link.clone(), Type::PTR, Mapping::new(&zone.apex, services, &plan.hosts))
                    });
                    Source::Links(feeds.collect())
                }
                _ => Source::Fixed(Vec::new()),
            },
            (Kind::Services(id) | Kind::Hosts(id), shape) => {
                let plan = &self.link(id)?.plan;
                match (shape, name.rebase(&zone.apex, Name::local())) {
                    (Shape::Domains, _) => Source::Fixed(domain_list(name, plan.domains_to_browse())),
                    (_, Some(on_link)) if can_have(shape, labels[0], *rtype) => {
                        let mapping = Mapping::new(&zone.apex, &zone.apex, &plan.hosts);
                        // Nothing but PTR records is served at a shared name.
                        let rtype = if shape.is_shared() { Type::PTR } else { *rtype };
                        Source::Links(vec![feed(plan, on_link, rtype, mapping)])
                    }
                    _ => Source::Fixed(Vec::new()),
                }
            }
        };
        Some(Location { apex: Some(zone.apex.clone()), source })
    }

    /// The SOA record of the zone at `apex`.
    pub fn soa(&self, apex: &Name) -> Record {
        let (primary, contact) = (self.config.hostname.clone(), self.config.contact.clone());
        Record::new(apex.clone(), Type::SOA, Soa { primary, contact, numbers: SOA_NUMBERS }.into())
    }

    fn apex_records(&self, apex: &Name) -> Vec<Record> {
        let servers = [&self.config.hostname].into_iter().chain(&self.config.peers);
        let servers = servers.map(|server| Record::new(apex.clone(), Type::NS, Data::Name(server.clone())));
        [self.soa(apex)]
            .into_iter()
            .chain(servers)
            .chain(self.keyring().into_iter().flat_map(|keys| keys.records(apex)))
            .collect()
    }

    /// The SRV records at `name`, a service of the zone itself. Ours has the best priority and comes first, as Apple's
    /// client uses only the first.
    fn zone_service(&self, name: &Name, labels: &[&[u8]]) -> Vec<Record> {
        let listen = &self.config.listen;
        let port = match &labels.join(&b'.').to_ascii_lowercase()[..] {
            b"_dns-push-tls._tcp" => listen.tls_port,
            b"_dns-llq._udp" | b"_dns-llq._tcp" => listen.llq_port,
            _ => return Vec::new(),
        };
        let servers = [(0, &self.config.hostname)].into_iter().chain(self.config.peers.iter().map(|peer| (10, peer)));
        let srv = |(priority, target): (u16, &Name)| Srv { priority, weight: 0, port, target: target.clone() };
        servers.map(|server| Record::new(name.clone(), Type::SRV, Data::Srv(srv(server)))).collect()
    }

    /// `None` for an address that shares the zone but is outside our prefixes.
    fn reverse_source(&self, parts: &[(IpNet, LinkId)], question: &Question) -> Option<Source> {
        let plan_of = |address: Option<IpAddr>| {
            let (_, id) = parts.iter().find(|(prefix, _)| address.is_none_or(|it| prefix.contains(&it)))?;
            Some(&self.link(id)?.plan)
        };
        let Question { name, rtype } = question;
        if let Some(address) = address_of_reverse(name) {
            let plan = plan_of(Some(address))?;
            let mapping = Mapping::new(&plan.hosts, &plan.hosts, &plan.hosts);
            return Some(match *rtype {
                Type::PTR | Type::ANY | Type::NSEC => Source::Links(vec![feed(plan, name.clone(), Type::PTR, mapping)]),
                _ => Source::Fixed(Vec::new()),
            });
        }
        // RFC 6763 §11: `b._dns-sd._udp` in front of the subnet's own address.
        let is_domain_list = Shape::of(&name.labels().take(3).collect::<Vec<_>>()) == Shape::Domains;
        let subnet = name.parent().and_then(|it| address_of_reverse(&it.parent()?.parent()?));
        let plan = plan_of(subnet).filter(|_| is_domain_list);
        Some(Source::Fixed(plan.map(|it| domain_list(name, it.domains_to_browse())).unwrap_or_default()))
    }
}

fn feed(plan: &Plan, name: Name, rtype: Type, mapping: Mapping) -> Feed {
    // RFC 8766 §5.5.3: an NSEC is made from the answers to ANY.
    let rtype = if rtype == Type::NSEC { Type::ANY } else { rtype };
    Feed { link: plan.id.clone(), question: Question::new(name, rtype), mapping }
}

fn is_zone_service(label: &[u8]) -> bool {
    ZONE_SERVICES.iter().any(|service| service.as_bytes().eq_ignore_ascii_case(label))
}

/// Whether a device could have `rtype` at a name of `shape` that starts with `label`. A resolver that minimises names
/// asks for A or NS at every label on the way, and must not wait at any.
fn can_have(shape: Shape, label: &[u8], rtype: Type) -> bool {
    match rtype {
        Type::SOA | Type::NS | Type::DS | Type::DNSKEY | Type::CDS | Type::CDNSKEY | Type::CSYNC => false,
        Type::RRSIG | Type::NSEC3 | Type::NSEC3PARAM => false,
        Type::ANY | Type::NSEC => shape != Shape::Branch,
        Type::PTR => shape.is_shared() || shape == Shape::Host,
        Type::A | Type::AAAA => shape == Shape::Host && !label.starts_with(b"_"),
        _ => matches!(shape, Shape::Host | Shape::Instance),
    }
}
