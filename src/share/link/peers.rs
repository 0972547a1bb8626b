//! What another linkzone on the same link calls the services.
//!
//! Nothing that it says is cached. But where it offers a service that we know first-hand under another name, one of the
//! two must give way on that link, or clients would list the service twice, or take twins for each other.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use super::SharedLink;
use crate::mdns::Families;
use crate::share::catalog::Named;
use crate::share::id::ServiceId;
use crate::share::label::{Label, is_fixed};
use crate::share::names::Services;
use crate::share::offer::Offer;
use crate::share::responder::{Form, SendPlan};
use crate::site::{Site, Sources};
use crate::support::{Index, Timers};
use crate::wire::{Data, Message, Name, Type};

/// Longer than it takes us to tell a twin from a device that has moved.
const MEMORY: Duration = Duration::from_secs(15);
const MAX_ADDRESSES: usize = 8;

/// What the other router has said of one instance.
#[derive(Debug)]
struct Statement {
    host: Name,
    addresses: Vec<IpAddr>,
}

/// Its recent statements that we do not make too.
#[derive(Debug, Default)]
pub(super) struct Peers {
    statements: BTreeMap<Name, Statement>,
    /// The instances that look like an alias of a name.
    by_original: Index<Name, Name>,
    expiry: Timers<Name>,
    pub is_heard: bool,
}

impl Statement {
    fn is_about(&self, offer: &Offer) -> bool {
        offer.has_any_of(&self.addresses) || (self.addresses.is_empty() && offer.hosts().any(|it| *it == self.host))
    }
}

impl Peers {
    /// Whether the other router offers another device under the name that `offer` has.
    pub fn contradict(&self, offer: &Offer) -> bool {
        self.statements.get(&offer.instance).is_some_and(|it| !it.addresses.is_empty() && !it.is_about(offer))
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        self.expiry.next()
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        while let Some(instance) = self.expiry.pop(now) {
            self.remove(&instance);
        }
    }

    fn insert(&mut self, now: Instant, instance: &Name, statement: Statement) {
        self.statements.insert(instance.clone(), statement);
        self.by_original.insert(original_of(instance), instance.clone());
        self.expiry.set(instance.clone(), now + MEMORY);
    }

    fn remove(&mut self, instance: &Name) {
        self.statements.remove(instance);
        self.by_original.remove(original_of(instance), instance.clone());
    }

    /// What it calls the instance `own`, which we offer as `offer`, and that instance's host.
    fn names_for(&self, own: &Name, offer: &Offer) -> Option<[Name; 2]> {
        let mut instances = self.by_original.get(own.clone()).chain([own]);
        instances.find_map(|instance| {
            let statement = self.statements.get(instance).filter(|statement| statement.is_about(offer))?;
            Some([instance.clone(), statement.host.clone()])
        })
    }
}

impl SharedLink {
    pub(super) fn hear_peer(
        &mut self,
        now: Instant,
        site: &Site,
        sources: &mut Sources,
        services: &Services,
        response: &Message,
    ) {
        self.peers.is_heard = true;
        self.ask_about_aliases(now, site, sources, response);
        let cap = site.config.limits.shared_services;
        for heard in response.records() {
            let instance = &heard.record.name;
            let Data::Srv(srv) = &heard.record.data else { continue };
            let at_host = response.records().map(|it| &it.record).filter(|it| it.name == srv.target);
            let addresses = at_host.filter_map(|it| it.data.as_address()).take(MAX_ADDRESSES).collect();
            let statement = Statement { host: srv.target.clone(), addresses };
            let ours = self.responder.offers.called(instance).and_then(|id| self.responder.offers.entry(id));
            if heard.ttl == 0 || ours.is_some_and(|it| it.offer.has(&heard.record) && statement.is_about(&it.offer)) {
                self.peers.remove(instance);
            } else if self.peers.statements.len() < cap {
                self.peers.insert(now, instance, statement);
                for name in [instance, &original_of(instance)] {
                    self.review_labelled(now, services, Label::of(name));
                }
            }
        }
    }

    /// Asks who has the aliases in a list that are new to us. Known answers and long lists come without their hosts.
    pub(super) fn ask_about_aliases(&mut self, now: Instant, site: &Site, sources: &mut Sources, message: &Message) {
        let pointers = message.answers.iter().filter(|it| it.record.rtype == Type::PTR && it.ttl > 0);
        for listed in pointers.filter_map(|it| it.record.data.target()) {
            let is_new = !self.responder.offers.has_name(listed) && !self.peers.statements.contains_key(listed);
            let has_room = self.checks.counts().0 < site.config.limits.shared_services;
            if let Some(engine) =
                sources.wake(&self.id).filter(|_| is_new && has_room && original_of(listed) != *listed)
            {
                self.checks.start(now, engine, listed);
            }
        }
    }

    /// Takes the other router's names for `id` on this link, unless clients have ours too and ours sort last. An alias
    /// sorts after the plain name, and never sends a job astray.
    pub(super) fn follow_peer(&mut self, now: Instant, services: &mut Services, id: &ServiceId, named: &Named) {
        let Some(theirs) = self.peers.names_for(&id.instance, &named.offer) else { return };
        self.peers.remove(&theirs[0]);
        let offered = self.responder.offers.entry(id).and_then(|entry| entry.offer.of_type(Type::SRV).next().cloned());
        // With a standby, it is not known which host is meant.
        let count = if named.offer.hosts().count() == 1 { 2 } else { 1 };
        for ((own, claim), theirs) in named.claims.iter().zip(theirs).take(count) {
            let (label, Some(ours)) = (Label::of(&theirs), services.names.get(*claim)) else { continue };
            let is_sound = theirs.parent() == own.parent() && !is_fixed(own);
            if !is_sound || label == *ours.called(Some(&self.id)) {
                continue;
            }
            match offered.as_ref().filter(|_| label < *ours.called(Some(&self.id))) {
                Some(service) => {
                    let due = self.responder.delay(now);
                    for family in Families::BOTH.iter() {
                        self.responder.plan(family, service, SendPlan::answer(service, Form::Whole, due));
                    }
                }
                None => {
                    services.names.change(*claim, |claim| claim.local.extend([(self.id.clone(), label)]));
                    self.review_labelled(now, services, Label::of(own));
                }
            }
        }
    }
}

/// `instance` without the brackets of an alias.
fn original_of(instance: &Name) -> Name {
    Label::of(instance).unaliased().map_or_else(|| instance.clone(), |label| label.apply_to(instance))
}
