//! The multicast DNS querier and cache of one link (RFC 6762), over IPv4 and IPv6 together.
//!
//! [`Engine`] takes packets, the time and its clients' interest. It gives packets to send, its next deadline, and the
//! records that came or went.

mod budget;
mod cache;
mod departures;
mod entry;
mod family;
mod inquiry;
mod mark;
mod observe;
mod pinned;
mod querier;
mod queue;
mod receive;
mod reconfirm;
mod send;
mod spot_checks;
mod timing;
mod upkeep;

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use rand::RngExt;
use rand::rngs::SmallRng;

pub(crate) use self::budget::Budget;
pub use self::cache::Cache;
use tracing::debug;

use self::departures::Departures;
pub use self::entry::{Entry, Loss};
pub use self::family::{Destination, Families, Family, PerFamily, Sender};
use self::inquiry::Purpose;
pub use self::mark::{is_marked, mark};
use self::pinned::OverruledRecords;
use self::querier::{AskOptions, Querier};
use self::queue::Requester;
pub use self::receive::Origin;
use self::send::QueryQueue;
use self::spot_checks::SpotChecks;
pub use self::timing::GATHER;
use self::timing::{FOLLOWED_TTL, INTEREST, ONE_SECOND};
use crate::support::{Limit, LimitHit};
use crate::wire::{Question, Record, Shape, Type};

/// The UDP port of multicast DNS.
pub const PORT: u16 = 5353;
/// How long a host that has spoken gets to add a record of another type. Many send no NSEC.
const HOST_GRACE: Duration = Duration::from_millis(250);

/// How long after the kernel has dropped packets the link is asked again: at first, and at most if it keeps happening.
const RECOVERY: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(600));

/// The limits of one link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Settings {
    /// Query packets a second, both families together.
    pub query_rate: usize,
    /// Records in the cache.
    pub cache_records: usize,
    /// Bytes in the cache.
    pub cache_bytes: usize,
    /// Questions that plain queries have put lately.
    pub questions: usize,
}

/// What a link has seen since the start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counters {
    /// Packets heard.
    pub received: u64,
    /// Query packets sent.
    pub queries_sent: u64,
    /// Broken records and packets, skipped.
    pub malformed: u64,
    /// Responses from a port other than 5353, ignored.
    pub wrong_port: u64,
    /// Where the last of those came from.
    pub last_wrong_port: Option<SocketAddr>,
    /// Records given up because the cache was full.
    pub evicted: u64,
    /// Questions not asked because their client had too many.
    pub questions_refused: u64,
    /// Records and questions that a foreign reflector has brought, ignored.
    pub second_hand: u64,
    /// Records of devices about a pinned instance or host, ignored.
    pub overruled: u64,
}

/// Why a plain query has a use for a question.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Demand {
    /// The client asks it.
    Asked,
    /// The client asks it and may not see what is cached, so the link is asked as if nothing were.
    Blind,
    /// It follows from the answers to what the client asks.
    FollowUp,
}

/// Whom an engine works for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Role {
    /// It marks its queries and believes no marked response, so that nothing second-hand is served.
    Proxy,
    /// It asks and believes as any other host does, and so sees what a share offers.
    Client,
}

/// One link's cache and querier. It is silent until a client wants something.
#[derive(Debug)]
pub struct Engine {
    role: Role,
    settings: Settings,
    families: Families,
    /// Our address in each IPv4 subnet of the link.
    sources: Vec<Ipv4Addr>,
    cache: Cache,
    overruled_records: OverruledRecords,
    departures: Departures,
    querier: Querier,
    spot_checks: SpotChecks,
    budget: Budget,
    outbox: QueryQueue,
    /// Refreshes fall on a grid that starts here, so that they share their packets.
    epoch: Option<Instant>,
    /// When to ask again for what the kernel has dropped, and how long to wait the next time.
    recovery: Option<(Instant, Duration)>,
    /// The limits that have been reached since the last call of [`Self::take_limit_hits`].
    limit_hits: Vec<(LimitHit, u64)>,
    counters: Counters,
    rng: SmallRng,
}

/// Whether many devices may each add an answer to `question`.
pub fn is_shared(question: &Question) -> bool {
    match question.rtype {
        Type::PTR => Shape::of_local(&question.name).is_some_and(Shape::is_shared),
        rtype => rtype == Type::ANY,
    }
}

/// The question for a host's other addresses, if `question` is for addresses.
fn other_family(question: &Question) -> Option<Question> {
    let other = if question.rtype == Type::A { Type::AAAA } else { Type::A };
    question.rtype.is_address().then(|| Question::new(question.name.clone(), other))
}

impl Engine {
    /// An engine for a link that is down.
    pub fn new(settings: Settings, rng: SmallRng) -> Self {
        Self {
            role: Role::Proxy,
            settings,
            families: Families::NONE,
            sources: Vec::new(),
            cache: Cache::default(),
            overruled_records: OverruledRecords::default(),
            departures: Departures::new(),
            querier: Querier::default(),
            spot_checks: SpotChecks::default(),
            budget: Budget::new(settings.query_rate),
            outbox: QueryQueue::default(),
            epoch: None,
            recovery: None,
            limit_hits: Vec::new(),
            counters: Counters::default(),
            rng,
        }
    }

    /// The same for an ordinary client, which a share answers.
    pub fn for_client(settings: Settings, rng: SmallRng) -> Self {
        Self { role: Role::Client, ..Self::new(settings, rng) }
    }

    /// The records.
    pub fn cache(&self) -> &Cache {
        &self.cache
    }

    pub fn counters(&self) -> Counters {
        self.counters
    }

    /// Whether the link carries multicast.
    pub fn is_up(&self) -> bool {
        self.families != Families::NONE
    }

    /// The families on which it does.
    pub fn families(&self) -> Families {
        self.families
    }

    /// Applies new limits.
    pub fn configure(&mut self, now: Instant, settings: Settings) {
        (self.settings, self.budget.rate) = (settings, settings.query_rate);
        while self.cache.count() > settings.cache_records || self.cache.bytes() > settings.cache_bytes {
            let Some((victim, _)) = self.cache.least_valued() else { break };
            self.remove(now, &victim, Loss::Evicted);
        }
    }

    /// Sets the families that the link carries. With none, it is down and what its devices have said is forgotten
    /// (RFC 6762 §10.3). On a new one, every wanted question is asked again.
    pub fn set_families(&mut self, now: Instant, families: Families) {
        let old = std::mem::replace(&mut self.families, families);
        self.outbox.keep_only(&self.senders());
        if !self.is_up() {
            self.note_link_loss(now);
            self.cache.clear();
            self.overruled_records.seconded.clear();
            self.spot_checks.waiting.clear();
        } else if families.without(old) != Families::NONE {
            self.restart(now);
        }
    }

    /// Sets the IPv4 addresses that each query is sent from. From a new one, every wanted question is asked again.
    pub fn set_sources(&mut self, now: Instant, sources: Vec<Ipv4Addr>) {
        if self.is_up() && sources.iter().any(|source| !self.sources.contains(source)) {
            self.restart(now);
        }
        self.sources = sources;
        self.outbox.keep_only(&self.senders());
    }

    /// The address that IPv4 responses are multicast from, unless the kernel is to choose.
    pub fn main_source(&self) -> Option<Ipv4Addr> {
        self.sources.first().copied()
    }

    /// Reports every cached address as changed, as the link's subnets have.
    pub fn review_addresses(&mut self) {
        self.cache.review_addresses();
    }

    /// Puts `question` to the link once, whatever is cached.
    pub fn ask_once(&mut self, now: Instant, question: &Question) {
        if self.is_up() {
            self.querier.refresh(now, question);
        }
    }

    /// Puts `question` to the link once, unless its answer is known or it was put lately.
    pub fn fetch(&mut self, now: Instant, question: &Question) {
        if !self.was_asked(question) {
            self.querier.refresh(now, question);
        }
    }

    /// Puts it once more, unless its answer is known by now.
    pub fn fetch_again(&mut self, now: Instant, question: &Question) {
        if !self.is_complete(question) {
            self.ask_once(now, question);
        }
    }

    /// Tells that a plain query of `client` has a use for the answers to `question`, and asks the link if the cache
    /// cannot be trusted to have them. `false` if the client has too many questions on the link.
    pub fn want(&mut self, now: Instant, question: &Question, client: IpAddr, demand: Demand) -> bool {
        self.touch(now, question);
        if (self.is_complete(question) && demand != Demand::Blind) || !self.is_up() {
            return true;
        }
        let purpose = if demand == Demand::FollowUp { Purpose::FollowUp } else { Purpose::Asked };
        let is_known = self.cache.spelling(&question.name).is_some();
        let is_blind = demand == Demand::Blind;
        let terms =
            AskOptions { is_known, is_blind, client, interest: INTEREST, purpose, cap: self.settings.questions };
        if !self.querier.ask(now, question, terms, &self.cache) {
            self.counters.questions_refused += 1;
            self.note(LimitHit::of(Limit::QuestionsPerLink, "a question was not put to the link"));
            return false;
        }
        // A host's answer for the other family shows that it is there, and that its silence on this one means no.
        if let Some(other) = other_family(question).filter(|other| demand == Demand::Blind || !self.is_complete(other))
        {
            self.querier.ask(now, &other, AskOptions { interest: Duration::ZERO, ..terms }, &self.cache);
        }
        true
    }

    /// Keeps the answers to `question` complete and fresh until [`Self::release`].
    pub fn hold(&mut self, now: Instant, question: &Question, client: IpAddr) {
        self.touch(now, question);
        self.querier.hold(now, question, client, &self.cache);
        let is_too_long = |record: &Record, entry: &Entry| record.rtype == Type::SRV && entry.ttl() > FOLLOWED_TTL;
        self.cache.update_answers(question, is_too_long, |entry| entry.shorten(FOLLOWED_TTL));
    }

    /// Tells that `client` has joined those who hold `question`. A device may have woken with no announcement, so the
    /// link is asked again, at most every ten seconds.
    pub fn renew(&mut self, now: Instant, question: &Question, client: IpAddr) {
        if !self.is_complete(question) {
            self.querier.renew(now, question, Requester::Client(client), Purpose::Asked);
        }
    }

    /// Whether [`Self::renew`] would ask the link.
    pub fn needs_renewal(&self, now: Instant, question: &Question) -> bool {
        let is_recent =
            self.querier.get(question).is_none_or(|inquiry| inquiry.round_for(now, Purpose::Asked).is_some());
        !is_recent && !self.is_complete(question)
    }

    /// Tells whether a share must hear the link's clients. A client skips a question that we have just asked (RFC 6762
    /// §7.3), so one that started with us and doubles its intervals as we do would never be heard.
    pub fn keep_out_of_step(&mut self, has_clients: bool) {
        self.querier.stagger = if has_clients { Duration::from_millis(250) } else { Duration::ZERO };
    }

    /// Tells that packets from the link were lost before we could read them. What is wanted is asked for again, and
    /// later each time, as the answers may be what overflows.
    pub fn note_loss(&mut self, now: Instant) {
        let (at, wait) = match self.recovery {
            Some((last, _)) if now < last => return,
            Some((last, wait)) if now < last + RECOVERY.1 => (now.max(last + wait), RECOVERY.1.min(wait * 2)),
            _ => (now, RECOVERY.0 * 2),
        };
        self.querier.ask_again(at + RECOVERY.0);
        self.recovery = Some((at + RECOVERY.0, wait));
    }

    /// The limits that have been reached since the last call, and how often.
    pub fn take_limit_hits(&mut self) -> Vec<(LimitHit, u64)> {
        std::mem::take(&mut self.limit_hits)
    }

    /// The questions that are held, and how often.
    pub fn holds(&self) -> impl Iterator<Item = (&Question, usize)> {
        self.querier.holds()
    }

    /// Ends one [`Self::hold`].
    pub fn release(&mut self, question: &Question) {
        self.querier.release(question);
    }

    /// Whether `question` was put to the link lately, or need not be.
    pub fn was_asked(&self, question: &Question) -> bool {
        self.first_asked(question).is_some() || self.is_complete(question) || !self.is_up()
    }

    /// When `question` was first put to the link, if it still is.
    pub fn first_asked(&self, question: &Question) -> Option<Instant> {
        self.querier.get(question)?.first_sent
    }

    /// When a client last had `question` put to the link, if that stands for a client who asks now. This does not
    /// depend on what the link has answered.
    pub fn last_asked(&self, now: Instant, question: &Question) -> Option<Instant> {
        self.querier.get(question)?.round_for(now, Purpose::Asked)?.sent
    }

    /// Until when more answers to `question` may come, if it is shared and that is after `now`.
    pub fn gathering(&self, now: Instant, question: &Question) -> Option<Instant> {
        let may_grow = self.is_up() && is_shared(question) && !self.cache.is_closed(&question.name);
        may_grow.then(|| self.querier.gathering(now, question)).filter(|&at| at > now)
    }

    /// Until when a first answer to `question` is to be awaited, if that is after `now`. It was asked at `sent`, and
    /// gets `patience` unless what the name's owner has said ends the wait early.
    pub fn awaiting(&self, now: Instant, question: &Question, sent: Instant, patience: Duration) -> Option<Instant> {
        let has_owner = !is_shared(question);
        if !self.is_up() || self.cache.is_closed(&question.name) || (has_owner && self.cache.denies(question)) {
            return None;
        }
        let addresses = [Type::A, Type::AAAA].into_iter().flat_map(|rtype| self.cache.at(&question.name, rtype));
        let statements = addresses.map(|(_, entry)| entry).chain(self.cache.denial(question));
        let until = match statements.map(Entry::heard).min() {
            Some(spoke) if has_owner => (spoke.max(sent) + HOST_GRACE).min(sent + patience),
            _ => sent + patience,
        };
        (until > now).then_some(until)
    }

    /// The next record that came or went.
    pub fn poll_change(&mut self) -> Option<Arc<Record>> {
        let record = self.cache.poll_change()?;
        debug!(%record, "{}", if self.cache.get(&record).is_some() { "cached" } else { "gone" });
        Some(record)
    }

    /// When to call [`Self::handle_timeout`] and [`Self::poll_transmit`] next.
    pub fn poll_timeout(&self, now: Instant) -> Option<Instant> {
        let cache = self.cache.next_deadline().map(|&(at, _)| at);
        [cache, self.querier.poll_timeout(), self.transmit_at(now)].into_iter().flatten().min()
    }

    /// Does what is due.
    pub fn handle_timeout(&mut self, now: Instant) {
        self.keep_up(now);
        // RFC 6762 §10.4: a PTR whose SRV cannot be found is stale. If it is not, the next browse finds it again.
        for question in self.querier.handle_timeout(now, &self.cache) {
            self.remove_pointers(now, &question.name);
        }
    }

    fn restart(&mut self, now: Instant) {
        // RFC 6762 §5.2: every querier on the link may have seen the same event.
        self.querier.restart(now + Duration::from_millis(self.rng.random_range(20..=120)));
    }

    fn senders(&self) -> Vec<Sender> {
        let mut senders = Vec::new();
        for family in self.families.iter() {
            match family {
                Family::V4 if !self.sources.is_empty() => {
                    senders.extend(self.sources.iter().map(|&source| Sender { family, address: Some(source) }));
                }
                _ => senders.push(Sender { family, address: None }),
            }
        }
        senders
    }

    /// Marks the answers to `question` as used, and refreshes them if they are near their end.
    fn touch(&mut self, now: Instant, question: &Question) {
        let mut overdue = false;
        let is_news =
            |_: &Record, entry: &Entry| entry.is_overdue() || entry.wanted.is_none_or(|at| at + ONE_SECOND <= now);
        self.cache.update_answers(question, is_news, |entry| overdue |= entry.want(now));
        if overdue {
            self.querier.refresh(now, question);
        }
    }

    /// Whether the name's one owner has answered `question`, with records or a denial, or the configuration has.
    fn is_complete(&self, question: &Question) -> bool {
        self.cache.is_closed(&question.name)
            || (!is_shared(question) && (self.cache.has_answer(question) || self.cache.denies(question)))
    }

    fn note(&mut self, limit_hit: LimitHit) {
        match self.limit_hits.iter_mut().find(|(other, _)| *other == limit_hit) {
            Some((_, count)) => *count += 1,
            None => self.limit_hits.push((limit_hit, 1)),
        }
    }

    /// Counts a record for which the cache has no room.
    fn note_full(&mut self) {
        self.counters.evicted += 1;
        let limit =
            if self.cache.count() >= self.settings.cache_records { Limit::CacheRecords } else { Limit::CacheBytes };
        self.note(LimitHit::of(limit, "the link's cache is full, and has given up a record"));
    }

    fn remove(&mut self, now: Instant, record: &Record, loss: Loss) {
        if loss == Loss::Evicted {
            self.note_full();
        }
        self.note_removal(now, record, loss);
        self.cache.remove(record);
        for rtype in [record.rtype, Type::ANY] {
            self.querier.lost(now, &Question::new(record.name.clone(), rtype), loss, &self.cache);
        }
        if loss == Loss::Refuted && record.rtype == Type::SRV {
            self.remove_pointers(now, &record.name);
        }
    }
}
