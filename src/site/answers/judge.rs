//! What one cached record is to a client on another link (RFC 8766 §5.5.2).

use std::fmt;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use tracing::debug;

use crate::mdns::Engine;
use crate::site::network::is_private;
use crate::site::zones::Mapping;
use crate::site::{Answers, Feed, Link, LinkId, Site, View};
use crate::support::is_routable;
use crate::wire::{Name, Question, Record, Shape, Type};

/// How many CNAME records to follow from a service to its addresses.
pub(super) const MAX_ALIASES: usize = 4;
/// A follow-up question starts when the first answer has come, and has that much less time.
const FOLLOW_UP_DELAY: Duration = Duration::from_millis(250);

/// Whether a client gets a record. Later variants are better.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Verdict {
    /// The rules keep it from the client, to which it must look absent.
    Hidden,
    /// It is of no use from another link.
    Suppressed(Reason),
    /// It depends on records that may come until then.
    Unsure(Instant),
    /// It is served.
    Usable,
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Hidden => f.write_str("hidden"),
            Self::Suppressed(reason) => write!(f, "suppressed ({reason})"),
            Self::Unsure(_) => f.write_str("unsure"),
            Self::Usable => f.write_str("usable"),
        }
    }
}

/// Why a record is suppressed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
pub enum Reason {
    /// Its name does not fit under the unicast domain.
    #[error("its name is too long under this domain")]
    TooLong,
    /// A remote lists a service of our own.
    #[error("it is in one of this proxy's own zones")]
    Echo,
    /// A PTR to something that cannot be resolved.
    #[error("it points at no service instance")]
    NoInstance,
    /// No SRV is to be had.
    #[error("its SRV record does not answer")]
    NoService,
    /// No address is to be had.
    #[error("its host has no address")]
    NoAddress,
    /// Only addresses that end at the router.
    #[error("its host has only link-local addresses")]
    LinkLocal,
    /// An address of a container or a tunnel, beside one on the link's subnets.
    #[error("its host has a better address, on the link's own subnets")]
    Elsewhere,
    /// A CNAME at a name that has other records, which resolvers would then not ask for.
    #[error("it is an alias at a name that has records of its own")]
    StrayAlias,
    /// Only addresses of another realm.
    #[error("its host has only private addresses")]
    Private,
}

/// A verdict, with what it rests on.
#[derive(Clone, Debug)]
pub struct Judgement {
    pub verdict: Verdict,
    /// The record as the client gets it, unless it is hidden or suppressed.
    pub record: Option<Record>,
    /// The other questions on the link whose answers decide it. Any record that has or points at one of their names may
    /// alter the verdict.
    pub needs: Vec<Question>,
    /// Until when their answers may still come.
    pub wait: Option<Instant>,
}

pub(super) struct Judge<'a> {
    site: &'a Site,
    pub feed: &'a Feed,
    pub view: &'a View,
    link: &'a Link,
    pub engine: &'a Engine,
    pub now: Instant,
    pub needs: Vec<Question>,
    pub wait: Option<Instant>,
}

impl Answers<'_> {
    /// Judges `cached`, an answer to `feed`, for the clients with `view`.
    pub fn judge(&self, now: Instant, feed: &Feed, view: &View, cached: &Record) -> Judgement {
        let judgement = self.judge_quietly(now, feed, view, cached);
        let (source, verdict, has_rules) = (&*feed.link, judgement.verdict, view.is_restricted());
        debug!(source, record = %cached, %verdict, has_rules, "judged");
        judgement
    }

    fn judge_quietly(&self, now: Instant, feed: &Feed, view: &View, cached: &Record) -> Judgement {
        if let Some(remote) = feed.hops.and_then(|_| self.sources.remote(&feed.link)) {
            return self.judge_remote(now, remote, feed, view, cached);
        }
        let Some(mut judge) = self.judge_for(now, feed, view) else {
            return Judgement { verdict: Verdict::Hidden, record: None, needs: Vec::new(), wait: None };
        };
        let record = judge.may_see(cached).then(|| feed.mapping.translate(cached));
        let verdict = match &record {
            None => Verdict::Hidden,
            Some(None) => Verdict::Suppressed(Reason::TooLong),
            Some(Some(_)) => judge.record(cached),
        };
        let wait = if let Verdict::Unsure(until) = verdict { Some(until) } else { judge.wait };
        let record = record.flatten().filter(|_| !matches!(verdict, Verdict::Suppressed(_)));
        Judgement { verdict, record, needs: judge.needs, wait }
    }

    /// What a record of the link or the remote `source` is, in its own domain, to the clients with `view`.
    pub fn verdict(&self, now: Instant, source: &LinkId, view: &View, record: &Record) -> Verdict {
        let Some(mut feed) = self.sources.feed_of(source, &record.question()) else { return Verdict::Hidden };
        if let Some(Link { plan, .. }) = self.sources.link(source) {
            feed.mapping = Mapping::new(&plan.domain, &plan.domain, &plan.hosts);
        }
        self.judge(now, &feed, view, record).verdict
    }

    pub(super) fn judge_for<'a>(&'a self, now: Instant, feed: &'a Feed, view: &'a View) -> Option<Judge<'a>> {
        let link = self.sources.link(&feed.link)?;
        Some(Judge { site: self.site, feed, view, link, engine: &link.engine, now, needs: Vec::new(), wait: None })
    }
}

impl Judge<'_> {
    fn record(&mut self, record: &Record) -> Verdict {
        match (record.rtype, record.data.target(), record.data.as_address()) {
            (_, _, Some(address)) => {
                // Another address that comes or goes may change the verdict.
                if !self.link.has_on_subnet(address) {
                    self.needs.push(record.question());
                }
                self.address(record, address)
            }
            (Type::CNAME, ..) => self.alias(record),
            (Type::SRV, Some(host), _) if self.feed.mapping.translate(record).is_some() => self.host(host, MAX_ALIASES),
            (Type::SRV, ..) => Verdict::Suppressed(Reason::TooLong),
            (Type::PTR, Some(target), _) => self.pointer(&record.name, target),
            _ => Verdict::Usable,
        }
    }

    fn address(&self, record: &Record, address: IpAddr) -> Verdict {
        if !self.site.config.suppress_unusable {
            return Verdict::Usable;
        }
        let is_beyond_realm = |address| self.view.is_outside && is_private(address);
        // Each address of a configured host is meant.
        let is_better = |other| {
            self.link.has_on_subnet(other) && !is_beyond_realm(other) && !self.engine.cache().is_closed(&record.name)
        };
        let mut siblings =
            self.engine.cache().at(&record.name, record.rtype).filter_map(|(it, _)| it.data.as_address());
        if !is_routable(address) {
            Verdict::Suppressed(Reason::LinkLocal)
        } else if is_beyond_realm(address) {
            Verdict::Suppressed(Reason::Private)
        } else if !self.link.has_on_subnet(address) && siblings.any(is_better) {
            Verdict::Suppressed(Reason::Elsewhere)
        } else {
            Verdict::Usable
        }
    }

    fn alias(&mut self, alias: &Record) -> Verdict {
        self.needs.push(alias.question());
        let has_own_records = self.engine.cache().at(&alias.name, Type::ANY).any(|(it, _)| it.rtype != Type::CNAME);
        if has_own_records { Verdict::Suppressed(Reason::StrayAlias) } else { Verdict::Usable }
    }

    /// A PTR that leads to the wrong kind of name makes some clients give up the whole browse.
    fn pointer(&mut self, owner: &Name, target: &Name) -> Verdict {
        let is_foreign_instance = || Shape::of(&target.labels().take(3).collect::<Vec<_>>()) == Shape::Instance;
        match (Shape::of_local(owner), Shape::of_local(target)) {
            (Some(Shape::Service | Shape::Subtype), Some(Shape::Instance)) => self.instance(target),
            (Some(Shape::Service | Shape::Subtype), None) if is_foreign_instance() => Verdict::Usable,
            (Some(Shape::Types), Some(Shape::Service)) => Verdict::Usable,
            (Some(Shape::Service | Shape::Subtype | Shape::Types), _) => Verdict::Suppressed(Reason::NoInstance),
            _ => Verdict::Usable,
        }
    }

    fn instance(&mut self, name: &Name) -> Verdict {
        let question = Question::new(name.clone(), Type::SRV);
        let best = self.engine.cache().answers(&question).map(|(srv, _)| self.record(srv)).max();
        let verdict = best.unwrap_or_else(|| self.missing(&question, Reason::NoService));
        self.needs.push(question);
        verdict
    }

    fn host(&mut self, name: &Name, aliases: usize) -> Verdict {
        match Shape::of_local(name) {
            _ if !self.site.config.suppress_unusable => return Verdict::Usable,
            Some(Shape::Host | Shape::Instance) => {}
            None if *name != Name::root() => return Verdict::Usable,
            // No zone has addresses at such a name.
            _ => return Verdict::Suppressed(Reason::NoAddress),
        }
        let cache = self.engine.cache();
        let mut by_alias = Verdict::Suppressed(Reason::NoAddress);
        if let Some((alias, _)) = cache.at(name, Type::CNAME).next()
            && self.alias(alias) == Verdict::Usable
            && let Some(target) = alias.data.target().filter(|_| aliases > 0)
        {
            by_alias = self.host(target, aliases - 1);
        }
        if by_alias == Verdict::Usable {
            return by_alias;
        }
        let questions = [Type::A, Type::AAAA].map(|rtype| Question::new(name.clone(), rtype));
        let verdicts = questions.each_ref().map(|question| {
            let found = cache.answers(question).filter_map(|(it, _)| Some(self.address(it, it.data.as_address()?)));
            found.max().unwrap_or_else(|| self.missing(question, Reason::NoAddress))
        });
        let best = verdicts[0].max(verdicts[1]);
        // One usable family is enough, and the other need not be asked for.
        let decisive = questions.into_iter().zip(verdicts).filter(|&(_, it)| best != Verdict::Usable || it == best);
        self.needs.extend(decisive.map(|(question, _)| question));
        best.max(by_alias)
    }

    /// What is not yet known is not unusable.
    fn missing(&self, question: &Question, reason: Reason) -> Verdict {
        let wait = self.site.config.negative_wait;
        let patience = wait.saturating_sub(FOLLOW_UP_DELAY).max(wait / 2);
        let sent = self.engine.first_asked(question).unwrap_or(self.now);
        self.engine.awaiting(self.now, question, sent, patience).map_or(Verdict::Suppressed(reason), Verdict::Unsure)
    }
}
