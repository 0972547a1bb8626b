//! One of the router's interfaces, as plain data.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::{IpNet, Ipv4Net, Ipv6Net};

use crate::mdns::Families;
use crate::support::is_routable;

const ETHERNET_MTU: u32 = 1500;
/// The value of `rp_filter` that takes a packet only from the interface by which a reply would leave.
const STRICT_FILTER: u32 = 1;
/// Every IPv4 address, and every IPv6 address.
pub(in crate::site) const EVERYWHERE: [IpNet; 2] = [
    IpNet::V4(Ipv4Net::new_assert(Ipv4Addr::UNSPECIFIED, 0)),
    IpNet::V6(Ipv6Net::new_assert(Ipv6Addr::UNSPECIFIED, 0)),
];

/// One network interface.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Interface {
    pub name: String,
    /// The kernel's number for it, which is new when it is recreated.
    pub index: u32,
    /// The addresses that may be given out as ours, each with its subnet's length.
    pub addresses: Vec<IpNet>,
    /// Its temporary and deprecated addresses. They work, but nobody is told of them.
    pub transient: Vec<IpNet>,
    /// Its tentative addresses, and those that another host turned out to have. Only their subnets are ours.
    pub unconfirmed: Vec<IpNet>,
    /// What `ip address` shows after `peer`, such as the far end of a tunnel.
    pub peers: Vec<IpNet>,
    /// The subnets that an `[[interface]]` gives it. The site fills them in.
    pub configured: Vec<IpNet>,
    /// The size of the largest IP packet that it carries, in bytes.
    pub mtu: u32,
    /// The families on which it carries mDNS, or why it carries none.
    pub multicast: Result<Families, Unusable>,
    /// Why one of its families has no socket, or cannot send.
    pub impairment: Option<String>,
    /// What the kernel demands of the sources of its IPv4 packets.
    pub reverse_path_filter: ReversePathFilter,
}

/// The two `rp_filter` settings, of which the higher counts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ReversePathFilter {
    /// The interface's own.
    pub own: u32,
    /// That of `all`.
    pub all: u32,
}

/// What has become of one interface.
#[derive(Clone, Debug, PartialEq, Eq)]
#[expect(clippy::large_enum_variant, reason = "nearly all are of the large kind")]
pub enum InterfaceChange {
    /// It has come, or is like this now.
    Present(Interface),
    /// There is none with this index any more.
    Gone(u32),
}

/// Why a link carries no mDNS.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unusable {
    /// There is no interface of that name.
    #[error("no such interface")]
    Missing,
    /// It is the loopback interface.
    #[error("it is the loopback interface")]
    Loopback,
    /// It is switched off.
    #[error("it is down")]
    Down,
    /// No cable, or no peer.
    #[error("it has no carrier")]
    NoCarrier,
    /// Multicast is switched off on the interface of this name, as it is on most tunnels.
    #[error(
        "it has no multicast flag; run `ip link set dev {} multicast on`, or if it is a tunnel that cannot carry \
         multicast, serve its far end by a zone or a [[remote]]",
        .0.escape_debug()
    )]
    NoMulticast(String),
    /// The bridge or bond of this name takes all its packets.
    #[error("it is a port of {name}, which takes its packets; serve {name} instead", name = .0.escape_debug())]
    Port(String),
    /// The kernel refused a socket, or the firewall what we send.
    #[error("{0}")]
    Socket(String),
}

impl Interface {
    /// An interface from its parts.
    pub fn new(name: &str, index: u32, addresses: Vec<IpNet>, multicast: Result<Families, Unusable>) -> Self {
        Self {
            name: name.to_owned(),
            index,
            addresses,
            transient: Vec::new(),
            unconfirmed: Vec::new(),
            peers: Vec::new(),
            configured: Vec::new(),
            mtu: ETHERNET_MTU,
            multicast,
            impairment: None,
            reverse_path_filter: ReversePathFilter::default(),
        }
    }

    /// Its addresses that can be reached from another link.
    pub fn routable_addresses(&self) -> impl Iterator<Item = IpAddr> {
        self.addresses.iter().map(IpNet::addr).filter(|&address| is_routable(address))
    }

    /// Its subnets that hold other hosts and reach beyond the link.
    pub fn client_subnets(&self) -> impl Iterator<Item = IpNet> {
        let subnets = self.own_subnets().filter(holds_others).chain(self.peers.iter().chain(&self.configured).copied());
        subnets.filter(|subnet| is_routable(subnet.addr()))
    }

    /// Whether it is known which addresses its hosts have. An IPv6 subnet does not tell: a router advertisement gives
    /// the machine one on any link, unasked.
    pub fn has_known_subnets(&self) -> bool {
        self.client_subnets().any(|subnet| subnet.addr().is_ipv4())
    }

    /// Why the kernel drops the IPv4 packets of its hosts, if it does, and the remedy.
    pub fn deafness(&self) -> Option<String> {
        let ReversePathFilter { own, all } = self.reverse_path_filter;
        let is_ipv4 = |subnet: &&IpNet| subnet.addr().is_ipv4();
        let attached: Vec<_> = self.attached_subnets().filter(|subnet| subnet.addr().is_ipv4()).collect();
        let is_detached = |subnet: &IpNet| !attached.iter().any(|attached| attached.contains(subnet));
        let has_detached_hosts = match self.configured.iter().any(|subnet| is_ipv4(&subnet)) {
            false => !attached.iter().any(|subnet| is_routable(subnet.addr())),
            true => self.configured.iter().filter(is_ipv4).any(is_detached),
        };
        let is_filtered = if attached.is_empty() { own.max(all) > 0 } else { own.max(all) == STRICT_FILTER };
        (has_detached_hosts && is_filtered).then(|| {
            // sysctl has a slash for the dot of a name such as eth0.20.
            let settings = [(all, "all".to_owned()), (own, self.name.escape_debug().to_string().replace('.', "/"))];
            let keys = settings.iter().filter(|(mode, _)| *mode > 0).map(|(_, key)| key);
            let changes: String = keys.map(|key| format!(" net.ipv4.conf.{key}.rp_filter=0")).collect();
            format!(
                "rp_filter drops the IPv4 packets of hosts in whose subnet this machine has no address, unless a \
                 route to them leaves by this interface; run `sysctl -w{changes}`, and keep that in /etc/sysctl.d"
            )
        })
    }

    /// The addresses that its hosts may have: its subnets, any IPv4 address if it has no IPv4 subnet, and any at all if
    /// it has none. A link with only IPv4 subnets is taken to have no IPv6, as many have none.
    pub(in crate::site) fn possible_subnets(&self) -> Vec<IpNet> {
        let mut subnets: Vec<_> = self.client_subnets().collect();
        if !self.has_known_subnets() {
            subnets.extend(&EVERYWHERE[..if subnets.is_empty() { 2 } else { 1 }]);
        }
        subnets
    }

    /// One address of ours in each IPv4 subnet, as some devices heed no question from outside their own. A link-local
    /// one would be the kernel's first choice, and is not among them.
    pub(in crate::site) fn ipv4_sources(&self) -> Vec<Ipv4Addr> {
        let own = self.addresses.iter().chain(&self.transient).filter(|own| is_routable(own.addr()));
        let mut sources: Vec<Ipv4Net> = Vec::new();
        for &own in own {
            let IpNet::V4(own) = own else { continue };
            let is_lone = |it: &Ipv4Net| !holds_others(&IpNet::V4(*it));
            if sources.is_empty() || !(is_lone(&own) || sources.iter().any(|earlier| earlier.trunc() == own.trunc())) {
                sources.retain(|earlier| !is_lone(earlier));
                sources.push(own);
            }
        }
        sources.iter().map(Ipv4Net::addr).collect()
    }

    pub(in crate::site) fn working_addresses(&self) -> impl Iterator<Item = IpAddr> {
        self.addresses.iter().chain(&self.transient).map(IpNet::addr)
    }

    /// All its subnets, the link-local and the configured ones too.
    pub(in crate::site) fn subnets(&self) -> impl Iterator<Item = IpNet> {
        self.attached_subnets().chain(self.configured.iter().copied())
    }

    /// The subnets that the kernel knows to be on its link.
    pub(in crate::site) fn attached_subnets(&self) -> impl Iterator<Item = IpNet> {
        self.own_subnets().chain(self.peers.iter().copied())
    }

    fn own_subnets(&self) -> impl Iterator<Item = IpNet> {
        self.addresses.iter().chain(&self.transient).chain(&self.unconfirmed).map(IpNet::trunc)
    }
}

impl InterfaceChange {
    /// The interface's index.
    pub fn index(&self) -> u32 {
        match self {
            Self::Present(interface) => interface.index,
            Self::Gone(index) => *index,
        }
    }
}

pub(in crate::site) fn holds_others(subnet: &IpNet) -> bool {
    (1..subnet.max_prefix_len()).contains(&subnet.prefix_len())
}
