//! Browsing `local` on this machine's interfaces: the sockets and the clock around a [`Finder`]. It prints nothing.

mod socket;

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::future::poll_fn;
use std::io;
use std::net::IpAddr;
use std::task::Poll;
use std::time::{Duration, Instant};

use tokio::time::{timeout, timeout_at};

use self::socket::GroupSocket;
use super::Failure;
use crate::client::{Change, Finder, Name, Question, Record, Service};
use crate::mdns::{Families, Family, Origin};
use crate::net::udp::BATCH;
use crate::server::list_interfaces;
use crate::site::{Interface, Network, Unusable};

/// mDNS never says that a list is whole, so a listing ends after this much silence, or at the limit. That is time
/// for a lost question to be repeated, and for a share to ask its own links.
const LISTING_QUIET: Duration = Duration::from_millis(2500);
const LISTING_LIMIT: Duration = Duration::from_secs(15);
/// How often the interfaces are listed again.
const SURVEY_INTERVAL: Duration = Duration::from_secs(2);
/// RFC 6762 §17.
const MAX_PACKET: usize = 9000;

pub(super) struct LocalBrowse {
    finder: Finder,
    /// The one interface to use, if not all.
    only: Option<String>,
    network: Network,
    next_survey: Instant,
    members: BTreeMap<(u32, Family), GroupSocket>,
    /// Each warning is given once.
    warned: BTreeSet<String>,
    warnings: VecDeque<String>,
}

pub(super) enum LocalEvent {
    Changes(Vec<Change>),
    /// Why the list may be incomplete.
    Warning(String),
}

pub(super) struct LocalListing {
    pub services: Vec<Service>,
    pub warnings: Vec<String>,
}

impl LocalBrowse {
    /// Starts to browse `name` on the interface `only`, or else on all that carry multicast. It needs a runtime.
    pub fn start(name: Name, only: Option<String>) -> Result<Self, Failure> {
        let (network, members, warned, warnings) = Default::default();
        let (finder, now) = (Finder::new(name, rand::make_rng()), Instant::now());
        let mut browse = Self { finder, only, network, next_survey: now, members, warned, warnings };
        browse.survey(now)?;
        if browse.members.is_empty() {
            return Err(Failure::Other(browse.why_idle()));
        }
        Ok(browse)
    }

    /// The names of the interfaces in use, in text that is safe to show.
    pub fn interfaces(&self) -> Vec<String> {
        let indexes: BTreeSet<_> = self.members.keys().map(|&(index, _)| index).collect();
        indexes.into_iter().map(|index| self.name_of(index)).collect()
    }

    /// An address of this machine on one of those interfaces, IPv4 if it has one.
    pub fn own_address(&self) -> Option<IpAddr> {
        self.in_use().flat_map(Interface::routable_addresses).min_by_key(IpAddr::is_ipv6)
    }

    /// Whether `address` is link-local, or on a subnet of one of those interfaces.
    pub fn is_on_link(&self, address: IpAddr) -> bool {
        self.in_use().any(|interface| self.network.is_on_subnet(interface.index, address))
    }

    /// The services that are there now.
    pub async fn list(&mut self) -> Result<LocalListing, Failure> {
        let (limit, mut warnings) = (Instant::now() + LISTING_LIMIT, Vec::new());
        while Instant::now() < limit
            && let Ok(news) = timeout(LISTING_QUIET, self.next()).await
        {
            if let LocalEvent::Warning(warning) = news? {
                warnings.push(warning);
            }
        }
        Ok(LocalListing { services: self.finder.services(), warnings })
    }

    /// Has the links asked `questions` too, from the next wait on.
    pub fn also_ask(&mut self, questions: &BTreeSet<Question>) {
        for question in questions {
            self.finder.also_ask(Instant::now(), question);
        }
    }

    /// Every record that has been heard, asked for or not.
    pub fn records(&self) -> impl Iterator<Item = &Record> {
        self.finder.records()
    }

    /// Waits for news. It is safe to cancel.
    pub async fn next(&mut self) -> Result<LocalEvent, Failure> {
        loop {
            let now = Instant::now();
            if self.next_survey <= now {
                self.survey(now)?;
            }
            self.receive(now);
            self.finder.advance(now)?;
            self.transmit(now);
            if self.finder.has_overflowed() {
                self.warn("a link has more records than a browse holds, so services may be missing".into());
            }
            if let Some(warning) = self.warnings.pop_front() {
                return Ok(LocalEvent::Warning(warning));
            }
            let changes = self.finder.poll_changes(now);
            if !changes.is_empty() {
                return Ok(LocalEvent::Changes(changes));
            }
            let deadline = self.finder.poll_timeout(now).map_or(self.next_survey, |due| due.min(self.next_survey));
            timeout_at(deadline.into(), self.readable()).await.ok();
        }
    }

    /// Joins the groups of the interfaces that have come, and leaves those of the ones that have gone.
    fn survey(&mut self, now: Instant) -> io::Result<()> {
        self.network = Network::new(list_interfaces()?);
        self.next_survey = now + SURVEY_INTERVAL;
        let mut groups = BTreeSet::new();
        for interface in self.chosen() {
            let families = interface.multicast.clone().unwrap_or_default();
            groups.extend(families.iter().map(|family| (interface.index, family)));
        }
        self.members.retain(|group, _| groups.contains(group));
        let mut links = BTreeMap::<u32, Families>::new();
        for (index, family) in groups {
            if let Err(error) = self.join(index, family) {
                let remedy = match error.kind() {
                    io::ErrorKind::AddrInUse => {
                        "; stop the program that keeps UDP port 5353 to itself, which `sudo ss -ulpn` names"
                    }
                    _ => "",
                };
                self.warn(format!("cannot listen on {}: {error}{remedy}", self.name_of_group(index, family)));
                continue;
            }
            let families = links.entry(index).or_default();
            *families = families.with(family);
        }
        self.finder.set_links(now, &links);
        Ok(())
    }

    fn chosen(&self) -> impl Iterator<Item = &Interface> {
        let is_chosen = |interface: &&Interface| self.only.as_ref().is_none_or(|only| *only == interface.name);
        self.network.interfaces().iter().filter(is_chosen)
    }

    fn in_use(&self) -> impl Iterator<Item = &Interface> {
        self.members.keys().filter_map(|&(index, _)| self.network.interface(index))
    }

    fn join(&mut self, index: u32, family: Family) -> io::Result<()> {
        if let Entry::Vacant(place) = self.members.entry((index, family)) {
            place.insert(GroupSocket::join(index, family)?);
        }
        Ok(())
    }

    async fn readable(&self) {
        poll_fn(|context| {
            let is_ready = self.members.values().any(|member| member.socket.poll_recv_ready(context).is_ready());
            if is_ready { Poll::Ready(()) } else { Poll::Pending }
        })
        .await;
    }

    fn receive(&mut self, now: Instant) {
        let mut buffer = [0; MAX_PACKET];
        for (&(index, _), member) in &self.members {
            for _ in 0..BATCH {
                let Ok((length, source)) = member.socket.try_recv_from(&mut buffer) else { break };
                let is_own = self.network.is_own(index, source.ip());
                let is_on_subnet = self.network.is_on_subnet(index, source.ip());
                self.finder.receive(
                    now,
                    index,
                    Origin { source, is_own, is_on_subnet, is_of_link: is_on_subnet },
                    &buffer[..length],
                );
            }
        }
    }

    fn transmit(&mut self, now: Instant) {
        while let Some((index, family, packet)) = self.finder.poll_transmit(now) {
            let Some(Err(error)) = self.members.get(&(index, family)).map(|member| member.multicast(&packet)) else {
                continue;
            };
            let remedy = match error.kind() {
                io::ErrorKind::PermissionDenied => "; let UDP port 5353 out through this machine's firewall",
                _ => "",
            };
            self.warn(format!("cannot ask on {}: {error}{remedy}", self.name_of_group(index, family)));
        }
    }

    fn warn(&mut self, warning: String) {
        if self.warned.insert(warning.clone()) {
            self.warnings.push_back(warning);
        }
    }

    /// Why there is no socket to browse by.
    fn why_idle(&self) -> String {
        if let Some(warning) = self.warnings.front() {
            return warning.clone();
        }
        let Some(only) = &self.only else {
            return "no interface carries multicast; connect this machine to the clients' subnet".into();
        };
        let why = self.chosen().find_map(|interface| interface.multicast.clone().err()).unwrap_or(Unusable::Missing);
        let only = only.escape_debug();
        match why {
            Unusable::Port(bridge) => {
                format!("cannot browse on {only}: it is a port of {0}; use --interface {0}", bridge.escape_debug())
            }
            why => format!("cannot browse on {only}: {why}; `ip address` lists the interfaces"),
        }
    }

    fn name_of(&self, index: u32) -> String {
        self.network.interface(index).map(|interface| interface.name.escape_debug().to_string()).unwrap_or_default()
    }

    fn name_of_group(&self, index: u32, family: Family) -> String {
        format!("{} by {}", self.name_of(index), if family == Family::V4 { "IPv4" } else { "IPv6" })
    }
}
