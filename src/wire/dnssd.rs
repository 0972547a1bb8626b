//! What a name's labels say about it: the shapes of DNS-SD (RFC 6763) and of reverse mapping.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::LazyLock;

use super::{Data, Name, Record, Type};

/// RFC 8766 §6.4: the services of the zone itself, which no device speaks for.
const ZONE_SERVICES: [&str; 5] = ["_dns-llq", "_dns-llq-tls", "_dns-push-tls", "_dns-update", "_dns-update-tls"];

/// The role of a name within a DNS-SD domain.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    /// The domain itself.
    Apex,
    /// `_tcp`, `_sub._ipp._tcp` and the like, which only lead to other names.
    Branch,
    /// `_services._dns-sd._udp`, the list of service types.
    Types,
    /// Another name under `_dns-sd._udp`: a list of domains.
    Domains,
    /// `_ipp._tcp`.
    Service,
    /// `_universal._sub._ipp._tcp`.
    Subtype,
    /// `Office._ipp._tcp`.
    Instance,
    /// Anything else.
    Host,
}

impl Shape {
    /// The shape of the name with `labels` in front of the domain.
    pub fn of(labels: &[&[u8]]) -> Self {
        let is = |label: &[u8], text: &str| label.eq_ignore_ascii_case(text.as_bytes());
        let Some((&protocol, labels)) = labels.split_last() else { return Self::Apex };
        if !is(protocol, "_tcp") && !is(protocol, "_udp") {
            return Self::Host;
        }
        let Some((&service, labels)) = labels.split_last() else { return Self::Branch };
        match labels {
            _ if service == b"_" => Self::Branch,
            [] if is(service, "_dns-sd") => Self::Branch,
            [label] if is(service, "_dns-sd") && is(label, "_services") => Self::Types,
            _ if is(service, "_dns-sd") => Self::Domains,
            [] => Self::Service,
            [sub] if is(sub, "_sub") => Self::Branch,
            [.., sub] if is(sub, "_sub") => Self::Subtype,
            _ => Self::Instance,
        }
    }

    /// The shape of `name`, if it is within `.local`.
    pub fn of_local(name: &Name) -> Option<Self> {
        name.labels_below(Name::local()).map(|labels| Self::of(&labels))
    }

    /// Whether many devices add their PTR records to a name of this shape.
    pub fn is_shared(self) -> bool {
        matches!(self, Self::Types | Self::Domains | Self::Service | Self::Subtype)
    }
}

/// Whether `label` starts the type of one of the zone's own services.
pub(crate) fn is_zone_service(label: &[u8]) -> bool {
    ZONE_SERVICES.iter().any(|service| service.as_bytes().eq_ignore_ascii_case(label))
}

/// The service type that `name` is, or is a subtype or an instance of, in `.local`.
pub fn service_type(name: &Name) -> Option<Name> {
    let is_type = |name: &Name| name.labels().count() == 3 && Shape::of_local(name) == Some(Shape::Service);
    std::iter::successors(Some(name.clone()), Name::parent).find(is_type)
}

/// `_services._dns-sd._udp.local`, which lists the service types (RFC 6763 §9).
pub fn types_name() -> &'static Name {
    static NAME: LazyLock<Name> = LazyLock::new(|| Name::from_wire(b"\x09_services\x07_dns-sd\x04_udp\x05local\0"));
    &NAME
}

/// The `in-addr.arpa` or `ip6.arpa` name for the first `bits` of `address`, rounded down to whole labels.
pub fn reverse_name(address: IpAddr, bits: u8) -> Name {
    let (mut labels, suffix): (Vec<_>, _) = match address {
        IpAddr::V4(v4) => (v4.octets().iter().take((bits / 8).into()).map(u8::to_string).collect(), "in-addr"),
        IpAddr::V6(v6) => {
            (format!("{:032x}", v6.to_bits()).chars().take((bits / 4).into()).map(String::from).collect(), "ip6")
        }
    };
    labels.reverse();
    Name::from_labels(labels.iter().map(String::as_str).chain([suffix, "arpa"])).expect("at most 34 short labels")
}

/// The address whose whole reverse name is `name`.
pub fn address_of_reverse(name: &Name) -> Option<IpAddr> {
    let mut labels = name.labels().map(|label| str::from_utf8(label).ok()).collect::<Option<Vec<_>>>()?;
    labels.truncate(labels.len().checked_sub(2)?);
    labels.reverse();
    let address = match labels.len() {
        4 => IpAddr::V4(labels.join(".").parse::<Ipv4Addr>().ok()?),
        32 => IpAddr::V6(Ipv6Addr::from_bits(u128::from_str_radix(&labels.concat(), 16).ok()?)),
        _ => return None,
    };
    (reverse_name(address, 128) == *name).then_some(address)
}

/// The records at `name`, one of the domain enumeration names of RFC 6763 §11.
pub fn domain_list(name: &Name, domains: &[Name]) -> Vec<Record> {
    let count = match name.labels().next().map(<[u8]>::to_ascii_lowercase).as_deref() {
        Some(b"b" | b"lb") => domains.len(),
        Some(b"db") => 1,
        _ => 0,
    };
    let is_direct = name.labels().nth(1).is_some_and(|label| label.eq_ignore_ascii_case(b"_dns-sd"));
    let domains = domains.iter().take(if is_direct { count } else { 0 });
    domains.map(|domain| Record::new(name.clone(), Type::PTR, Data::Name(domain.clone()))).collect()
}

/// The parts of a service instance's name, in any domain (RFC 6763 §4.1).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct InstanceName {
    /// What people see. Some devices split it at its dots, and here it is joined again.
    pub own: Vec<u8>,
    /// Its service type, under `.local`.
    pub kind: Name,
    /// Its domain, which is not the root.
    pub domain: Name,
}

impl InstanceName {
    /// The parts of `name`, if it is an instance's.
    pub fn parse(name: &Name) -> Option<Self> {
        let labels: Vec<_> = name.labels().collect();
        let end = (3..labels.len()).rfind(|&end| Shape::of(&labels[..end]) == Shape::Instance)?;
        Some(Self {
            own: labels[..end - 2].join(&b'.'),
            kind: Name::local().prepend(&labels[end - 2..end]).ok()?,
            domain: Name::from_labels(&labels[end..]).ok()?,
        })
    }
}
