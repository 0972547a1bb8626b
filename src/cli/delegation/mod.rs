//! `linkzone delegation`: what the parent zone or the resolver needs, ready to paste.

mod parent_zone;
mod resolvers;
mod sets;

use std::io::{self, Write};
use std::net::IpAddr;

use super::server_options::note;
use super::{ConfigOptions, Failure};
use crate::config::Config;
use crate::server::list_interfaces;
use crate::site::{Layout, LinkId, Network, Zone, ZoneKind};
use crate::wire::{Name, Record, domain_list};

#[derive(Debug, clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    source: ConfigOptions,
    /// For which server
    #[arg(long, default_value = "zone")]
    format: Format,
    /// The proxy's address, in place of one from its interfaces; may be repeated
    #[arg(long = "address", value_name = "ADDR")]
    addresses: Vec<IpAddr>,
    /// The domain that DHCP gives clients, where they look for what to browse [default: the first zone's parent]
    #[arg(long, value_name = "DOMAIN")]
    search_domain: Option<Name>,
    /// With --format zone, print only the records that belong in this zone
    #[arg(long, value_name = "ZONE")]
    parent: Option<Name>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
enum Format {
    /// Records for the parent zones, in zone file form
    Zone,
    /// A stanza for Unbound, on a site that delegates nothing
    Unbound,
    /// The same for BIND
    Bind,
    /// The same for dnsmasq
    Dnsmasq,
}

/// What every format tells.
struct DelegationFacts {
    config: Config,
    layout: Layout,
    /// Where a resolver reaches the proxy.
    addresses: Vec<IpAddr>,
    /// Where clients do.
    public: Vec<IpAddr>,
    /// The records that tell clients what to browse.
    enumeration: Vec<Record>,
}

impl DelegationFacts {
    /// The zones that a parent can hand over. Small prefixes go by their classless zones, unless they fill the zone
    /// around them.
    fn zones_to_delegate(&self) -> impl Iterator<Item = &Zone> {
        self.layout.zones().filter(|zone| {
            if zone.classless_prefix().is_none() {
                return !zone.is_partly_ours();
            }
            let around = zone.apex.parent().and_then(|parent| self.layout.zone_of(&parent));
            around.is_some_and(Zone::is_partly_ours)
        })
    }

    /// The proxy's address records.
    fn glue(&self) -> Vec<Record> {
        self.public.iter().map(|&it| Record::address(self.config.hostname.clone(), it)).collect()
    }
}

pub(super) fn run(args: Args) -> Result<(), Failure> {
    if args.parent.is_some() && args.format != Format::Zone {
        return Err(Failure::Usage("--parent goes with --format zone".into()));
    }
    let config = args.source.load()?;
    for warning in &config.warnings {
        writeln!(io::stderr(), "warning: {warning}")?;
    }
    if !config.has_zones() {
        return Err(Failure::Usage(
            "there is no [[link]], and so no zone to delegate; shares need nothing in DNS".into(),
        ));
    }
    if matches!(args.format, Format::Zone | Format::Bind) {
        check_server_names(&config)?;
    }
    let network = Network::new(list_interfaces()?);
    let layout = Layout::new(&config, &network);
    let groups = config.groups.iter().map(|group| group.domain.value.as_name()).filter(|_| !config.remotes.is_empty());
    let Some(first) = layout.plans().map(|plan| &plan.domain).chain(groups).next() else {
        return Err(Failure::Other(
            "no interface matches a [[link]] now; run this on the router, and compare `interface` with `ip link`"
                .into(),
        ));
    };
    let own = own_addresses(&config, &network, &layout);
    let addresses = if args.addresses.is_empty() { own.clone() } else { args.addresses };
    if addresses.is_empty() {
        return Err(Failure::Usage(
            "this machine has no address that others can reach; name one with --address".into(),
        ));
    }
    let search_domain = args.search_domain.or_else(|| first.parent()).unwrap_or_else(Name::root);
    // Loopback may do for a resolver on this machine, but clients come to the proxy themselves for Push and LLQ.
    let mut public = if addresses.iter().all(IpAddr::is_loopback) { own } else { addresses.clone() };
    public.retain(|it| !it.is_loopback());
    let enumeration = enumeration(&layout, &search_domain);
    if config.links.iter().any(|link| link.interface.value.literal().is_none()) {
        note("a pattern's zones are those of today's interfaces; run this again when there are new ones");
    }
    let facts = DelegationFacts { config, layout, addresses, public, enumeration };
    let lines = match args.format {
        Format::Zone => facts.parent_zone(args.parent.as_ref())?,
        Format::Unbound => facts.unbound(),
        Format::Bind => facts.bind(),
        Format::Dnsmasq => facts.dnsmasq(),
    };
    Ok(writeln!(io::stdout(), "{}", lines.join("\n"))?)
}

/// One address of each family. An interface that is not served is likely the uplink, which stays when a VLAN goes.
fn own_addresses(config: &Config, network: &Network, layout: &Layout) -> Vec<IpAddr> {
    let mut interfaces: Vec<_> = network.interfaces().iter().collect();
    interfaces.sort_by_key(|it| (it.multicast.is_err(), layout.plans().any(|plan| *plan.id == it.name)));
    let routable = || interfaces.iter().flat_map(|it| it.routable_addresses());
    let mut addresses: Vec<_> = (config.listen.addresses.iter())
        .filter_map(
            |&it| if it.is_unspecified() { routable().find(|own| own.is_ipv4() == it.is_ipv4()) } else { Some(it) },
        )
        .collect();
    if addresses.iter().any(|it| !it.is_loopback()) {
        addresses.retain(|it| !it.is_loopback());
    }
    addresses
}

/// Clients offer the domains in `b`, and browse those in `lb` unasked. Both list each group, and each link in none.
fn enumeration(layout: &Layout, search_domain: &Name) -> Vec<Record> {
    let is_grouped =
        |id: &LinkId| layout.zones().any(|zone| matches!(&zone.kind, ZoneKind::Group(ids) if ids.contains(id)));
    let is_listed = |zone: &&Zone| match &zone.kind {
        ZoneKind::Group(_) => true,
        ZoneKind::Services(id) => !is_grouped(id),
        ZoneKind::Hosts(_) | ZoneKind::Reverse(_) => false,
    };
    let domains: Vec<_> = layout.zones().filter(is_listed).map(|zone| zone.apex.clone()).collect();
    let names = ["b", "lb"].into_iter().filter_map(|list| search_domain.prepend(&[list, "_dns-sd", "_udp"]).ok());
    // Within a served zone, the proxy has these names itself.
    names.filter(|name| layout.zone_of(name).is_none()).flat_map(|name| domain_list(&name, &domains)).collect()
}

/// BIND refuses a whole zone in which a name server, or the owner of an address, is no host name (RFC 1123 §2.1).
fn check_server_names(config: &Config) -> Result<(), Failure> {
    let is_sound = |label: &[u8]| {
        let has_sound_ends = !label.starts_with(b"-") && !label.ends_with(b"-");
        has_sound_ends && label.iter().all(|&byte| byte.is_ascii_alphanumeric() || byte == b'-')
    };
    let peers = config.peers.iter().map(|peer| ("peers", peer));
    for (key, name) in [("hostname", &config.hostname)].into_iter().chain(peers) {
        if !name.labels().all(is_sound) {
            return Err(Failure::Usage(format!(
                "BIND would refuse the whole parent zone for the name server \"{}\"; set `{key}` to a name of \
                 letters, digits and inner hyphens",
                name.readable()
            )));
        }
    }
    Ok(())
}
