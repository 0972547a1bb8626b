//! Whether the rules let a client see a cached record.

use super::judge::{Judge, MAX_ALIASES};
use crate::site::View;
use crate::wire::{Name, Question, Record, Shape, Type};

/// How many names of one host are searched for a service.
const MAX_TRAILS: usize = 16;

impl View {
    /// Whether it may see `record` of `link`, if that depends on no other record.
    pub fn admits(&self, link: &str, record: &Record) -> Option<bool> {
        if !self.is_restricted() {
            return Some(true);
        }
        let target = record.data.target();
        let is_hidden_instance =
            |name: &Name| Shape::of_local(name) == Some(Shape::Instance) && !self.sees_instance(link, name, None);
        match (Shape::of_local(&record.name), target) {
            (Some(Shape::Service | Shape::Subtype), Some(instance)) => {
                Some(self.sees_instance(link, instance, Some(&record.name)))
            }
            _ if target.is_some_and(is_hidden_instance) => Some(false),
            (Some(Shape::Instance), _) => Some(self.sees_instance(link, &record.name, None)),
            (Some(Shape::Types), Some(service)) => self.sees_service(link, service),
            _ => self.sees_hosts(link).then_some(true),
        }
    }
}

impl Judge<'_> {
    pub(super) fn may_see(&mut self, record: &Record) -> bool {
        if let Some(is_admitted) = self.view.admits(&self.feed.link, record) {
            return is_admitted;
        }
        match (Shape::of_local(&record.name), record.data.target()) {
            (Some(Shape::Types), Some(service)) => self.has_visible_instance(service),
            (None, Some(host)) => self.serves_visibly(host),
            _ => (record.rtype.is_address() || record.rtype == Type::CNAME) && self.serves_visibly(&record.name),
        }
    }

    /// Whether the client may know that something has the name `name`, as it would from a quick negative answer.
    pub(super) fn may_know_of(&self, name: &Name) -> bool {
        match Shape::of_local(name) {
            _ if !self.view.is_restricted() => true,
            Some(Shape::Instance) => self.view.sees_instance(&self.feed.link, name, None),
            _ => self.view.sees_hosts(&self.feed.link) || self.voucher(name).is_some(),
        }
    }

    /// Whether the question is for an address at a name that is hardly ever a host's, and that no visible service has
    /// for its host. A resolver that minimises names asks that on its way to an instance, and must not wait.
    pub(super) fn is_only_on_the_way(&self) -> bool {
        let Question { name, rtype } = &self.feed.question;
        let is_odd = || {
            Shape::of_local(name) == Some(Shape::Instance)
                || name.labels().next().is_some_and(|it| it.starts_with(b"_"))
        };
        rtype.is_address() && is_odd() && self.voucher(name).is_none()
    }

    /// Where the rules pick among a type's instances, the type is listed only if a visible one is there.
    fn has_visible_instance(&mut self, service: &Name) -> bool {
        let browse = Question::new(service.clone(), Type::PTR);
        let is_there = self.visible_instances(&browse).next().is_some();
        self.wait = self.engine.gathering(self.now, &browse);
        self.needs.push(browse);
        is_there
    }

    /// Whether `host` is the target of a service that the client may see.
    fn serves_visibly(&mut self, host: &Name) -> bool {
        if let Some(chain) = self.voucher(host) {
            self.needs.extend(chain);
            return true;
        }
        // An SRV that comes later wakes this by its target, which may be the host or an alias of it.
        self.needs.push(Question::new(host.clone(), Type::A));
        self.needs.extend(self.trails_to(host).into_iter().filter_map(|(_, mut trail)| trail.pop()));
        false
    }

    /// Asks for the visible services, one of which may vouch for a hidden host: its SRV may have lapsed with nobody
    /// asking. This costs too much to do for each member of a watch, so only plain queries do.
    pub(super) fn seek_vouchers(&mut self) {
        for service in self.view.named_services(&self.feed.link) {
            let browse = Question::new(service.clone(), Type::PTR);
            let services = self.visible_instances(&browse).map(|instance| Question::new(instance.clone(), Type::SRV));
            self.needs.extend(services.filter(|it| !self.engine.cache().has_answer(it)).collect::<Vec<_>>());
            self.needs.push(browse);
        }
    }

    /// The questions of a visible SRV that leads to `host`, and of the aliases on the way.
    fn voucher(&self, host: &Name) -> Option<Vec<Question>> {
        self.trails_to(host).into_iter().find_map(|(name, mut trail)| {
            let services = self.engine.cache().leading_to(&name).filter(|it| it.rtype == Type::SRV);
            let mut instances = services.filter(|it| Shape::of_local(&it.name) == Some(Shape::Instance));
            trail.push(instances.find(|it| self.view.sees_instance(&self.feed.link, &it.name, None))?.question());
            Some(trail)
        })
    }

    /// `host` and its aliases, each with the questions of the CNAME records between `host` and it.
    fn trails_to(&self, host: &Name) -> Vec<(Name, Vec<Question>)> {
        let mut trails = vec![(host.clone(), Vec::new())];
        for index in 0..MAX_TRAILS {
            let Some((name, trail)) = trails.get(index).cloned() else { break };
            let aliases =
                self.engine.cache().leading_to(&name).filter(|it| it.rtype == Type::CNAME && trail.len() < MAX_ALIASES);
            let longer = aliases.map(|alias| (alias.name.clone(), [&trail[..], &[alias.question()]].concat()));
            trails.extend(longer.take(MAX_TRAILS - trails.len()));
        }
        trails
    }

    fn visible_instances(&self, browse: &Question) -> impl Iterator<Item = &Name> {
        let instances = self.engine.cache().answers(browse).filter_map(|(record, _)| record.data.target());
        let is_instance = |it: &&Name| Shape::of_local(it) == Some(Shape::Instance);
        instances.filter(is_instance).filter(|it| self.view.sees_instance(&self.feed.link, it, Some(&browse.name)))
    }
}
