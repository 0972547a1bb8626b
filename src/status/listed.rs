//! One service of a link or of a remote, read in the same way from either.

use std::net::IpAddr;
use std::time::Instant;

use crate::config::Rule;
use crate::share::ServiceId;
use crate::site::{Answers, Link, LinkId, Verdict, View, WholeService};
use crate::support::is_routable;
use crate::wire::{Data, InstanceName, Name, Question, Record, Srv, Type};

pub(super) struct Listed<'a> {
    answers: Answers<'a>,
    /// The link or the remote.
    pub source: LinkId,
    /// `None` for a remote.
    pub link: Option<&'a Link>,
    /// Its name there: in `.local` on a link, and in its own domain at a remote.
    pub name: Name,
    pub parts: InstanceName,
}

impl<'a> Listed<'a> {
    pub fn new(answers: Answers<'a>, source: &LinkId, name: &Name) -> Option<Self> {
        let parts = InstanceName::parse(name)?;
        Some(Self { answers, source: source.clone(), link: answers.sources.link(source), name: name.clone(), parts })
    }

    /// What the shares call it.
    pub fn id(&self) -> Option<ServiceId> {
        ServiceId::listed(&self.source, &self.parts.kind, &self.name)
    }

    /// The domain in which DNS clients resolve it.
    pub fn domain(&self) -> Option<&Name> {
        match self.link {
            Some(link) => link.plan.has_zone().then_some(&link.plan.domain),
            None => Some(&self.parts.domain),
        }
    }

    /// Whether a zone of ours lists it: its link's, or a group that has its remote.
    pub fn is_in_a_zone(&self) -> bool {
        let mut groups = self.answers.site.config.groups.iter().map(|group| group.domain.value.as_name());
        match self.link {
            Some(link) => link.plan.has_zone(),
            None => groups.any(|apex| self.answers.site.zones.remotes_of(apex).contains(&self.source)),
        }
    }

    /// Whether a `[[service]]` gives it.
    pub fn is_configured(&self) -> bool {
        self.link.is_some_and(|link| link.engine.cache().is_closed(&self.name))
    }

    /// What a browse of its type makes of it for the clients with `view`.
    pub fn verdict(&self, now: Instant, view: &View) -> Verdict {
        let pointer = Record::new(self.parts.kind.clone(), Type::PTR, Data::Name(self.name.clone()));
        self.answers.verdict(now, &self.source, view, &pointer)
    }

    /// What a share would give out, if all of that is known.
    pub fn read(&self, now: Instant) -> Option<WholeService> {
        match self.link {
            Some(_) => self.answers.read_service(now, &self.source, &self.name).service,
            None => self.answers.read_remote_service(now, &self.source, &self.name).service,
        }
    }

    /// The fault of its device that keeps it from every share. A share needs an address to give out, even
    /// where DNS clients are given the service without one.
    pub fn why_no_share_can_offer(&self) -> Option<&'static str> {
        if self.link.is_none() || self.is_configured() {
            return None;
        }
        let host = self.srv()?.target;
        let addresses = self.addresses(&host);
        (!addresses.is_empty() && !addresses.into_iter().any(is_routable))
            .then_some("its host has only link-local addresses")
    }

    /// Its host and port.
    pub fn srv(&self) -> Option<Srv> {
        self.data(&self.name, Type::SRV).into_iter().find_map(|data| match data {
            Data::Srv(srv) => Some(srv),
            _ => None,
        })
    }

    /// The addresses that its source has for `host`.
    pub fn addresses(&self, host: &Name) -> Vec<IpAddr> {
        let found = [Type::A, Type::AAAA].into_iter().flat_map(|rtype| self.data(host, rtype));
        found.filter_map(|data| data.as_address()).collect()
    }

    /// The data of the records that its source has at `name`.
    pub fn data(&self, name: &Name, rtype: Type) -> Vec<Data> {
        let question = Question::new(name.clone(), rtype);
        let Some(feed) = self.answers.sources.feed_of(&self.source, &question) else { return Vec::new() };
        let records = self.answers.sources.answers(&feed, &question);
        records.iter().filter(|record| record.rtype == rtype).map(|record| record.data.clone()).collect()
    }

    /// Its TXT strings, but for empty ones.
    pub fn texts(&self) -> Vec<Vec<u8>> {
        let records = self.data(&self.name, Type::TXT);
        records.iter().flat_map(Data::strings).filter(|text| !text.is_empty()).map(<[u8]>::to_vec).collect()
    }
}

/// The start of a sentence that names `rule` as what hides a service.
pub(super) fn hidden_by(rule: Option<&Rule>) -> String {
    match rule.and_then(|rule| rule.place.line) {
        Some(line) => format!("the [[rule]] on line {line} hides it"),
        None => "a [[rule]] hides it".to_owned(),
    }
}
