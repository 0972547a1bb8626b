//! What the engine makes of the packets that it hears.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use rand::RngExt;

use super::cache::{Cache, cost};
use super::entry::{Cause, Entry, Fate, Loss};
use super::timing::{FOLLOWED_TTL, ONE_SECOND};
use super::{Engine, Family, PORT, Role, is_marked, is_shared};
use crate::support::{Limit, LimitHit, is_routable};
use crate::wire::{
    CACHE_FLUSH, CLASS_IN, Data, Header, Message, Name, Opcode, Question, Rcode, Record, Resource, Shape, Type,
    address_of_reverse, nsec_data, nsec_types,
};

/// A shared set of this size takes no room from other records that clients use.
const LARGE_SET: usize = 256;
/// The most records at a name that one device owns, and the most SRV records among them.
const MAX_AT_NAME: usize = 128;
const MAX_SRV: usize = 8;
const CROWDED: LimitHit = LimitHit::fixed(
    Limit::RecordsPerName,
    "a record was ignored, as its name has 128 records or 8 SRV records already",
    "look for the device that sends so many",
);

/// Where a packet came from. It must have been sent to the mDNS group, which proves that it is from the link
/// (RFC 6762 §11); we ask for no unicast responses, so none may be believed (§6).
#[derive(Clone, Copy, Debug)]
pub struct Origin {
    pub source: SocketAddr,
    /// Whether it is from this machine.
    pub is_own: bool,
    /// Whether we share a subnet with it. If not, it believes no unicast response to a QU question (RFC 6762 §11).
    pub is_on_subnet: bool,
    /// Whether that is so, or its address is in a subnet that the configuration gives to the link.
    pub is_of_link: bool,
}

impl Origin {
    /// The IP version that it came by.
    pub fn family(&self) -> Family {
        Family::of(self.source.ip())
    }

    /// Whether a unicast reply would stay on the link. IPv4 can be sent there whatever the routes say.
    pub fn takes_unicast(&self) -> bool {
        self.is_on_subnet || (self.source.is_ipv4() && is_routable(self.source.ip()))
    }
}

impl Engine {
    /// Reads a packet from the link. `None` if it is nothing to act on.
    pub fn admit(&mut self, origin: Origin, packet: &[u8]) -> Option<Message> {
        self.counters.received += u64::from(!origin.is_own);
        let Ok(message) = Message::parse(packet) else {
            self.counters.malformed += 1;
            return None;
        };
        // RFC 6762 §18.3, §18.11.
        if message.header.opcode() != Opcode::QUERY || message.header.rcode() != Rcode::NOERROR || !self.is_up() {
            return None;
        }
        self.counters.malformed += message.damaged as u64;
        if message.header.has(Header::QR) && origin.source.port() != PORT {
            self.counters.wrong_port += 1;
            self.counters.last_wrong_port = Some(origin.source);
            return None;
        }
        Some(message)
    }

    /// Takes in a message that was admitted, and from which `second_hand` records or questions have been removed.
    pub fn receive(&mut self, now: Instant, origin: Origin, message: Message, second_hand: usize) {
        self.counters.second_hand += second_hand as u64;
        if message.header.has(Header::QR) {
            // What a linkzone answers is from another link.
            if self.role == Role::Client || !is_marked(&message) {
                self.absorb(now, origin, message);
            }
        } else if origin.source.port() == PORT && !origin.is_own {
            // A query from another port is answered by unicast, so we could not tell whether it was.
            self.observe(now, origin.family(), &message);
        }
    }

    /// Takes in the records of a response, whichever section they are in.
    fn absorb(&mut self, now: Instant, origin: Origin, response: Message) {
        let sender = origin.source.ip();
        let Message { answers, authority, additional, .. } = response;
        // The sets that the packet gives whole, and for each of its records whether it is new to the cache.
        let (mut flushed, mut heard) = (BTreeSet::new(), BTreeMap::new());
        for Resource { record, class, ttl } in answers.into_iter().chain(authority).chain(additional) {
            let Some(record) = to_cache(record, class) else { continue };
            if self.overrules(now, sender, &record, ttl) {
                continue;
            }
            let record = without_next_name(record);
            if ttl == 0 {
                self.withdraw(now, &record);
                continue;
            }
            // Some devices set the bit on a service's PTR, where it would evict every other instance.
            if class & CACHE_FLUSH != 0 && !is_shared(&record.question()) {
                flushed.insert(record.question());
            }
            let is_new = self.cache.get(&record).is_none();
            heard.entry(record.clone()).or_insert(is_new);
            self.learn(now, sender, origin.is_of_link, record, ttl);
        }
        for question in flushed {
            self.flush(now, &question);
        }
        self.doubt_rivals(now, &heard);
        for record in heard.keys() {
            self.follow_lead(now, record);
        }
        let names: BTreeSet<_> = heard.keys().map(|record| &record.name).collect();
        for name in names {
            self.drop_false_denial(name);
        }
    }

    /// Lets the answers to `question` go that their device has not given within the last second (RFC 6762 §10.2).
    fn flush(&mut self, now: Instant, question: &Question) {
        let is_old = |_: &Record, entry: &Entry| entry.heard() + ONE_SECOND < now;
        self.cache.update_answers(question, is_old, |entry| entry.leave(now, Fate::Flushed));
    }

    /// Some devices list the absent types in an NSEC, or deny what the same packet holds.
    fn drop_false_denial(&mut self, name: &Name) {
        self.drop_denial(name, |cache, nsec| {
            let listed = nsec_types(nsec);
            cache.at(name, Type::ANY).any(|(record, _)| !listed.contains(&record.rtype))
        });
    }

    /// Casts doubt on each SRV and TXT that a packet leaves out while it holds another of the same name: not every
    /// device sets the cache-flush bit when it changes one. `heard` tells for each record whether it is new.
    fn doubt_rivals(&mut self, now: Instant, heard: &BTreeMap<Record, bool>) {
        let mut contested = BTreeSet::new();
        for (record, &is_new) in heard.iter().filter(|(record, _)| matches!(record.rtype, Type::SRV | Type::TXT)) {
            // An answer to our own query leaves out what we listed as known.
            if is_new || self.querier.answers_due(now, &record.question()).is_none() {
                contested.insert(record.question());
            }
        }
        for question in contested {
            for rival in self.held(&question.name, &[question.rtype]) {
                if !heard.contains_key(&*rival) {
                    self.doubt(now, &rival, Cause::Rival);
                }
            }
        }
    }

    /// Asks again for what `record` leads to, if subscribers still lack it.
    fn follow_lead(&mut self, now: Instant, record: &Record) {
        let Some(target) = record.data.target() else { return };
        let mut hosts = vec![target.clone()];
        if record.rtype == Type::PTR {
            for rtype in [Type::SRV, Type::TXT] {
                self.querier.revive(now, &Question::new(target.clone(), rtype));
            }
            hosts =
                self.cache.at(target, Type::SRV).filter_map(|(service, _)| service.data.target().cloned()).collect();
        }
        hosts.retain(|host| self.cache.at(host, Type::ANY).next().is_none());
        for host in hosts {
            for rtype in [Type::A, Type::AAAA] {
                self.querier.revive(now, &Question::new(host.clone(), rtype));
            }
        }
    }

    pub(super) fn learn(&mut self, now: Instant, sender: IpAddr, is_from_link: bool, record: Record, ttl: u32) {
        let question = record.question();
        if record.rtype == Type::NSEC {
            self.drop_denial(&record.name, |_, held| *held != record.data);
        }
        // RFC 6762 §5.2 wants refreshes at random times. One draw does for the whole link.
        let epoch = *self.epoch.get_or_insert_with(|| now + Duration::from_millis(self.rng.random_range(0..60_000)));
        let is_followed = record.rtype == Type::SRV && self.querier.get(&question).is_some_and(|it| it.holds > 0);
        let mut entry = Entry::new(now, if is_followed { ttl.min(FOLLOWED_TTL) } else { ttl }, sender, epoch);
        entry.is_from_link = is_from_link;
        entry.wanted = self.querier.is_wanted(now, &question).then_some(now);
        let held = self.cache.get(&record).map(|(held, old)| (held.clone(), old.fate()));
        match held {
            Some((_, Fate::Pinned)) => self.second(&record),
            Some((held, _)) => {
                self.cache.update(&held, |old| old.renew(entry));
            }
            None => {
                if !self.add(now, record, entry) {
                    return;
                }
            }
        }
        self.querier.answered(now, &question);
    }

    /// Puts a new record in the cache. `false` if a limit keeps it out.
    fn add(&mut self, now: Instant, record: Record, entry: Entry) -> bool {
        if self.is_crowded(&record) {
            self.counters.evicted += 1;
            self.note(CROWDED);
            return false;
        }
        if !self.make_room(now, &record, &entry) {
            self.note_full();
            return false;
        }
        self.cache.insert(record, entry);
        true
    }

    /// Evicts until `record` fits. `false` if it is itself what should be given up.
    fn make_room(&mut self, now: Instant, record: &Record, entry: &Entry) -> bool {
        let Some(most_bytes) = self.settings.cache_bytes.checked_sub(cost(record)) else { return false };
        while self.cache.count() >= self.settings.cache_records || self.cache.bytes() > most_bytes {
            let Some((victim, is_victim_wanted)) = self.cache.least_valued() else { return false };
            if is_victim_wanted && (entry.wanted.is_none() || self.is_in_large_set(record)) {
                return false;
            }
            self.remove(now, &victim, Loss::Evicted);
        }
        true
    }

    fn is_in_large_set(&self, record: &Record) -> bool {
        self.cache.answers(&record.question()).filter(|(_, entry)| !entry.is_pinned()).nth(LARGE_SET).is_some()
    }

    /// Whether the name of `record` has as many records as any one device can mean. Judging a service costs the product
    /// of its SRV and address records.
    fn is_crowded(&self, record: &Record) -> bool {
        let has = |rtype, count: usize| self.cache.at(&record.name, rtype).nth(count - 1).is_some();
        !is_shared(&record.question())
            && (has(Type::ANY, MAX_AT_NAME) || (record.rtype == Type::SRV && has(Type::SRV, MAX_SRV)))
    }

    /// Drops the NSEC at `name` if `is_wrong` says so of its data.
    fn drop_denial(&mut self, name: &Name, is_wrong: impl Fn(&Cache, &Data) -> bool) {
        let nsec = self.cache.at(name, Type::NSEC).next().map(|(nsec, _)| nsec.clone());
        if let Some(nsec) = nsec.filter(|nsec| is_wrong(&self.cache, &nsec.data)) {
            self.cache.remove(&nsec);
        }
    }
}

/// A record that came with `class` as it is to be cached, unless it has no place in a link's cache.
fn to_cache(record: Record, class: u16) -> Option<Record> {
    let record = with_domains(record)?;
    let is_of_the_link = match Shape::of_local(&record.name) {
        Some(shape) => !shape.is_shared() || record.rtype == Type::PTR,
        None => address_of_reverse(&record.name).is_some(),
    };
    (class & !CACHE_FLUSH == CLASS_IN && record.rtype.is_data() && is_of_the_link).then_some(record)
}

/// RFC 6762 §6.1: the next name of an NSEC means nothing, and must not make two records of one.
fn without_next_name(mut record: Record) -> Record {
    if record.rtype == Type::NSEC {
        record.data = nsec_data(&Name::root(), nsec_types(&record.data));
    }
    record
}

/// `record` with `.local` after each host name that its device has given no domain. `None` for an alias of itself.
fn with_domains(mut record: Record) -> Option<Record> {
    let complete = |name: &mut Name| {
        if name.labels().count() == 1 && name != Name::local() {
            *name = name.rebase(&Name::root(), Name::local()).unwrap_or_else(|| name.clone());
        }
    };
    match (record.rtype, &mut record.data) {
        (Type::A | Type::AAAA, _) => complete(&mut record.name),
        (Type::SRV, Data::Srv(srv)) => complete(&mut srv.target),
        (Type::CNAME, Data::Name(target)) => complete(target),
        _ => {}
    }
    let is_own_alias = record.rtype == Type::CNAME && record.data.target() == Some(&record.name);
    (!is_own_alias).then_some(record)
}
