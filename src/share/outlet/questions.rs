//! From a client's question to the browses that other links are asked.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use super::offer::is_device_info;
use super::{Followed, Outlet};
use crate::exchange::Path;
use crate::mdns::{Origin, PORT};
use crate::share::key::Key;
use crate::share::naming::Stock;
use crate::share::responder::Request;
use crate::support::{Overflow, unspecified_like};
use crate::watch::Context;
use crate::wire::{
    CLASS_ANY, CLASS_IN, Message, Name, Question, Shape, Type, UNICAST_RESPONSE, service_type, types_name,
};
use crate::zone::{LinkId, Site, Subject, is_link_local};

/// How long after a probe its device has announced itself, or given up (RFC 6762 §8).
const PROBING: Duration = Duration::from_secs(3);
/// How many names are kept free for devices that probe. Beyond that, only those that we know of elsewhere.
const MAX_PROBED: usize = 4096;
/// How often new clients make us look at whether a browse should be put again.
const RENEWAL_GAP: Duration = Duration::from_secs(1);

const TOO_MANY_QUESTIONS: Overflow = Overflow::of("share-questions", "a client's mDNS question was not heeded");
const TOO_MANY_SUBTYPES: Overflow = Overflow::of("watched-questions", "a client's mDNS question was not heeded");
const DENIED_ASKER: Overflow = Overflow::fixed(
    "denied-askers",
    "an mDNS question was not answered, as it came from outside its link's known subnets and a rule denies its address",
    "if that address belongs there, add its subnet to the link's [[interface]], so that nobody there hears the answer",
);
const TOO_MANY_ONE_SHOTS: Overflow = Overflow::fixed(
    "one-shot-queries",
    "a one-shot mDNS query was dropped, as too many were waiting",
    "look for a client that floods its link, or raise `share-rate` under [limits]",
);

impl Outlet {
    /// Takes a client's query.
    pub(in crate::share) fn hear_query(
        &mut self,
        cx: &mut Context,
        stock: &mut Stock,
        origin: Origin,
        query: &Message,
    ) {
        self.hear_probes(cx.now, stock, query);
        if origin.source.port() != PORT && !origin.takes_unicast() {
            return;
        }
        let (mut requests, mut seen) = (Vec::new(), BTreeSet::new());
        for asked in &query.questions {
            let question = &asked.question;
            let is_probe = query.authority.iter().any(|proposed| proposed.record.name == question.name);
            let is_our_class = matches!(asked.class & !UNICAST_RESPONSE, CLASS_IN | CLASS_ANY);
            if is_probe || !is_our_class || seen.contains(question) {
                continue;
            }
            seen.insert(question);
            let is_ours = Shape::of_local(&question.name) == Some(Shape::Domains);
            if !is_ours && !self.take_interest(cx, stock, origin, question) {
                continue;
            }
            let regular = self.interests.greet(cx.now, origin.source.ip(), question);
            if regular.is_none() {
                self.renew(cx, &question.name, origin.source.ip());
            }
            let wants_unicast = asked.class & UNICAST_RESPONSE != 0;
            requests.push(Request { question: question.clone(), wants_unicast, regular });
        }
        if !self.responder.hear_query(cx.now, origin, query, &requests) {
            self.counters.one_shots_dropped += 1;
            cx.site.note_overflow(cx.now, TOO_MANY_ONE_SHOTS, 1, origin.source.ip());
        }
    }

    /// Whether the questions of `client` for the type `kind` are answered.
    pub fn answers(&self, site: &Site, client: IpAddr, kind: &Name) -> bool {
        let Some((index, link)) = self.index.zip(site.link(&self.link)) else { return false };
        // The link's own view stands for these.
        if is_link_local(client) || link.has_on_subnet(client) || site.network().is_own(index, client) {
            return true;
        }
        let path = Path::symmetric((client, PORT).into(), (unspecified_like(client), PORT).into(), index);
        self.reach.is_open_to(&site.view_of(Subject::Client(path)), kind)
    }

    /// Falls silent on the names that a device is about to take: one packet of ours would make it rename itself.
    fn hear_probes(&mut self, now: Instant, stock: &Stock, query: &Message) {
        for proposed in query.authority.iter().map(|proposed| &proposed.record) {
            // python-zeroconf probes with the PTR of its instance.
            let name = proposed.data.target().filter(|_| proposed.rtype == Type::PTR).unwrap_or(&proposed.name);
            let key = Key::of(name);
            let is_known = || stock.catalog.named(&key).next().is_some() || stock.names.original(&key).is_some();
            if self.reach.types().next().is_some() && (self.probed.keys().len() < MAX_PROBED || is_known()) {
                self.probed.set(key, now + PROBING);
                self.responder.hold_goodbyes(now, name);
                self.review_named(now, stock, name);
            }
        }
    }

    /// Starts or prolongs the interest in `question`. `false` if no share can answer it.
    fn take_interest(&mut self, cx: &mut Context, stock: &mut Stock, origin: Origin, question: &Question) -> bool {
        let (name, client) = (&question.name, origin.source.ip());
        let is_one_shot = origin.source.port() != PORT;
        if !can_answer(question) {
            return false;
        }
        let mut kinds = self.browses_for(name).into_iter().filter_map(|browse| service_type(&browse));
        if !kinds.all(|kind| self.answers(cx.site, client, &kind)) {
            cx.site.note_overflow(cx.now, DENIED_ASKER, 1, format_args!("{client} on {}", self.link.escape_debug()));
            return false;
        }
        if !self.interests.has(name) && !self.start_interest(cx, stock, name, client) {
            return false;
        }
        self.interests.prolong(cx.now, name);
        if !is_one_shot {
            self.interests.note_asked(cx.now, name, origin.family());
        }
        true
    }

    /// Follows the browses that can answer at `name`. `false` if there are none, or a limit refuses them.
    fn start_interest(&mut self, cx: &mut Context, stock: &mut Stock, name: &Name, client: IpAddr) -> bool {
        let browses = self.browses_for(name);
        if browses.is_empty() || self.is_local(cx, stock, name) {
            return false;
        }
        if let Err(overflow) = self.open_interest(cx, stock, name, client) {
            self.counters.questions_refused += 1;
            cx.site.note_overflow(cx.now, overflow, 1, client);
            return false;
        }
        for browse in &browses {
            self.follow(cx, stock, browse, client);
        }
        self.needs.insert(name.clone(), browses);
        self.review_asked(cx.now, stock, name);
        true
    }

    /// Counts an interest in `name` against the limits.
    fn open_interest(&mut self, cx: &Context, stock: &Stock, name: &Name, client: IpAddr) -> Result<(), Overflow> {
        let limits = cx.site.config().limits;
        let is_subtype = Shape::of_local(name) == Some(Shape::Subtype);
        if is_subtype && stock.catalog.topics() + self.sources_for(name).len() > limits.watched_questions {
            return Err(TOO_MANY_SUBTYPES);
        }
        let has_room = self.interests.open(cx.now, name, client, limits.share_questions);
        if has_room { Ok(()) } else { Err(TOO_MANY_QUESTIONS) }
    }

    /// Whether `name` is that of a device on this link, and none that we have given another.
    fn is_local(&self, cx: &Context, stock: &Stock, name: &Name) -> bool {
        let is_cached =
            cx.site.link(&self.link).is_some_and(|it| it.engine.cache().at(name, Type::ANY).next().is_some());
        let is_shared = Shape::of_local(name).is_some_and(Shape::is_shared);
        !is_shared && is_cached && stock.catalog.named(&Key::of(name)).next().is_none()
    }

    /// The browses that find the answers at `name`. Which service a host has cannot be told from its name.
    fn browses_for(&self, name: &Name) -> Vec<Name> {
        if name == types_name() || Shape::of_local(name) == Some(Shape::Host) || is_device_info(name) {
            return self.reach.types().cloned().collect();
        }
        let Some(kind) = service_type(name).filter(|kind| self.reach.has_type(kind)) else { return Vec::new() };
        let subtype = (Shape::of_local(name) == Some(Shape::Subtype)).then(|| name.clone());
        [kind].into_iter().chain(subtype).collect()
    }

    fn sources_for(&self, browse: &Name) -> BTreeSet<LinkId> {
        service_type(browse).map(|kind| self.reach.sources(&kind)).unwrap_or_default()
    }

    /// Has the services looked at again that may answer at `name`.
    pub(super) fn review_asked(&mut self, now: Instant, stock: &Stock, name: &Name) {
        if !Shape::of_local(name).is_some_and(Shape::is_shared) {
            return self.review_named(now, stock, name);
        }
        for browse in self.browses_for(name) {
            for id in self.services_of(stock, &browse) {
                self.reviews.set(id, now);
            }
        }
    }

    fn follow(&mut self, cx: &mut Context, stock: &mut Stock, browse: &Name, client: IpAddr) {
        if let Some(followed) = self.followed.get_mut(browse) {
            followed.interests += 1;
            return;
        }
        let sources = self.sources_for(browse);
        for link in &sources {
            stock.catalog.follow(cx, link, browse, client);
        }
        let renewed = cx.now.checked_sub(RENEWAL_GAP).unwrap_or(cx.now);
        self.followed.insert(browse.clone(), Followed { interests: 1, sources, client, renewed });
    }

    /// Lets go of the browses that the interest in `name` needed.
    pub(super) fn unfollow(&mut self, cx: &mut Context, stock: &mut Stock, name: &Name) {
        for browse in self.needs.remove(name).unwrap_or_default() {
            self.release(cx, stock, &browse);
        }
    }

    fn release(&mut self, cx: &mut Context, stock: &mut Stock, browse: &Name) {
        let Some(followed) = self.followed.get_mut(browse) else { return };
        followed.interests -= 1;
        if followed.interests == 0 {
            for link in &followed.sources {
                stock.catalog.unfollow(cx, link, browse);
            }
            self.followed.remove(browse);
        }
    }

    /// Brings the browses and their links in line with the shares, which have changed.
    pub(super) fn follow_anew(&mut self, cx: &mut Context, stock: &mut Stock) {
        for browse in self.followed.keys().cloned().collect::<Vec<_>>() {
            let sources = self.sources_for(&browse);
            let Some(followed) = self.followed.get_mut(&browse) else { continue };
            for link in sources.difference(&followed.sources) {
                stock.catalog.follow(cx, link, &browse, followed.client);
            }
            for link in followed.sources.difference(&sources) {
                stock.catalog.unfollow(cx, link, &browse);
            }
            followed.sources = sources;
        }
        for (name, old) in std::mem::take(&mut self.needs) {
            let browses = self.browses_for(&name);
            let Some(client) = old.first().and_then(|browse| Some(self.followed.get(browse)?.client)) else { continue };
            for browse in &browses {
                self.follow(cx, stock, browse, client);
            }
            for browse in &old {
                self.release(cx, stock, browse);
            }
            if browses.is_empty() {
                self.interests.close(&name);
            } else {
                self.needs.insert(name, browses);
            }
        }
    }

    /// Has the links asked again for a new client's browse: a device may have woken with no announcement.
    fn renew(&mut self, cx: &mut Context, name: &Name, client: IpAddr) {
        let Some(followed) = self.followed.get_mut(name) else { return };
        if cx.now < followed.renewed + RENEWAL_GAP {
            return;
        }
        followed.renewed = cx.now;
        for link in &followed.sources {
            if let Some(engine) = cx.site.engine(link) {
                engine.renew(cx.now, &Question::new(name.clone(), Type::PTR), client);
            }
        }
    }
}

/// Whether a service has records of the type of `question` at such a name.
fn can_answer(question: &Question) -> bool {
    let types: &[Type] = match Shape::of_local(&question.name) {
        Some(Shape::Types | Shape::Service | Shape::Subtype) => &[Type::PTR],
        Some(Shape::Instance) => &[Type::SRV, Type::TXT, Type::A, Type::AAAA],
        Some(Shape::Host) => &[Type::A, Type::AAAA],
        _ => return false,
    };
    question.rtype == Type::ANY || types.contains(&question.rtype)
}
