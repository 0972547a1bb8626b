//! One service of a remote read whole, and given back the names that it has in `.local` on its own link.

use std::time::{Duration, Instant};

use super::judge::MAX_ALIASES;
use crate::remote::{Hops, Remote};
use crate::site::{Answers, Host, LinkId, ServiceReading, WholeService};
use crate::support::is_routable;
use crate::wire::{Data, InstanceName, Name, Question, Record, Srv, Type, rewrite_url_hosts};

/// A subscription that is made or fails counts as a change at its name, so nothing need look at it before this.
const UNTIL_NEWS: Duration = Duration::from_secs(60);

impl Answers<'_> {
    /// Reads the service that `source`, a remote, lists as `instance`.
    pub fn read_remote_service(&self, now: Instant, source: &LinkId, instance: &Name) -> ServiceReading {
        // A device on a link of ours may point at another domain too, and that is not followed.
        let Some(remote) = self.sources.remote(source) else { return ServiceReading::default() };
        let [srv_question, txt_question] = [Type::SRV, Type::TXT].map(|rtype| Question::new(instance.clone(), rtype));
        let mut reading =
            ServiceReading { needs: vec![srv_question.clone(), txt_question.clone()], ..ServiceReading::default() };
        let has_failed = |question: &Question| remote.has_failed(question, Hops::FIRST);
        let is_starting =
            |question: &Question| remote.live_since(question, Hops::FIRST).is_none() && !has_failed(question);
        let (mut hosts, mut texts) = (Vec::new(), self.data(remote, &txt_question));
        reading.is_refused = has_failed(&srv_question);
        for data in self.data(remote, &srv_question) {
            let Data::Srv(srv) = data else { continue };
            let (questions, found) = self.follow_aliases(remote, &srv.target);
            let addresses: Vec<_> = found.iter().filter_map(Data::as_address).filter(|&it| is_routable(it)).collect();
            // In an outage, a subscription that has failed says nothing of its host.
            if addresses.is_empty() && (questions.iter().any(is_starting) || has_failed(&srv_question)) {
                reading.wait = Some(now + UNTIL_NEWS);
            }
            let target = if !addresses.is_empty() {
                local_host(&srv.target, instance)
            } else if InstanceName::parse(instance).is_some_and(|parts| srv.target.is_within(&parts.domain)) {
                reading.is_refused |= questions.iter().any(has_failed);
                None
            } else {
                // A host in a zone that has no DNS Push keeps its name, and clients look it up themselves.
                questions.iter().all(has_failed).then(|| srv.target.clone())
            };
            reading.needs.extend(questions);
            let Some(target) = target else { continue };
            texts = texts.iter().map(|text| with_host(text, &srv.target, &target)).collect();
            hosts.push(Host { srv: Srv { target, ..srv }, addresses });
        }
        if texts.is_empty() && !hosts.is_empty() {
            reading.is_refused |= has_failed(&txt_question);
            let until =
                remote.live_since(&txt_question, Hops::FIRST).map(|since| since + self.site.config.negative_wait);
            reading.wait = reading.wait.or(until.or(Some(now + UNTIL_NEWS)).filter(|&until| now < until));
            // RFC 6763 §6.1: a service always has a TXT record, and clients wait for it.
            texts.push(Data::from_strings([""]));
        }
        if reading.wait.is_none() && !hosts.is_empty() {
            reading.service = Some(WholeService { hosts, texts, is_on_link: true, is_configured: false });
        }
        reading
    }

    /// The questions for the addresses of `host` and of what it is an alias for, and the addresses at the end.
    fn follow_aliases(&self, remote: &Remote, host: &Name) -> (Vec<Question>, Vec<Data>) {
        let (mut host, mut questions) = (host.clone(), Vec::new());
        for _ in 0..=MAX_ALIASES {
            let both = [Type::A, Type::AAAA].map(|rtype| Question::new(host.clone(), rtype));
            questions.extend(both.iter().cloned());
            let mut answers = both.iter().flat_map(|question| remote.answers(question, Hops::FIRST));
            match answers
                .find(|it| it.rtype == Type::CNAME && !self.site.zones.is_echo(it))
                .and_then(|it| it.data.target())
            {
                Some(target) => host = target.clone(),
                None => return (questions, both.iter().flat_map(|question| self.data(remote, question)).collect()),
            }
        }
        (questions, Vec::new())
    }

    fn data(&self, remote: &Remote, question: &Question) -> Vec<Data> {
        let is_sound = |record: &Record| {
            question.matches(record) && !self.site.zones.is_echo(record) && record.data.target() != Some(&Name::root())
        };
        remote.answers(question, Hops::FIRST).filter(|it| is_sound(it)).map(|record| record.data.clone()).collect()
    }
}

/// The name in `.local` of `host`, which serves `instance`. Hosts may have a domain of their own, whose length we
/// cannot know.
fn local_host(host: &Name, instance: &Name) -> Option<Name> {
    let domain = InstanceName::parse(instance).map(|parts| parts.domain).filter(|domain| domain != host);
    let local = domain.and_then(|domain| host.rebase(&domain, Name::local()));
    local.or_else(|| Name::local().prepend(&[host.labels().next()?]).ok())
}

/// `text` with `new` for the host `old` in its URLs.
pub fn with_host(text: &Data, old: &Name, new: &Name) -> Data {
    if old == new {
        return text.clone();
    }
    let dotted = |name: &Name| name.labels().collect::<Vec<_>>().join(&b'.');
    rewrite_url_hosts(text, |host| host.eq_ignore_ascii_case(&dotted(old)).then(|| dotted(new)))
}
