//! Which rule hides a service. The verdicts say whether it is hidden, and this only finds the line to show.

use ipnet::IpNet;

use super::audience::{Client, subnets_of};
use super::ranges::Ranges;
use super::rulebook::Asker;
use super::rulings::Rulings;
use super::{Site, View};
use crate::config::{Clients, Config, Instances, Rule};
use crate::exchange::{Path, Route};
use crate::support::lock;
use crate::wire::{InstanceName, Name};

/// Whom an administrator asks about.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Subject {
    /// The client at the far end of this path.
    Client(Path),
    /// Every client in the subnets of the interface with this index.
    Link(u32),
}

/// A rule that hides a service from a [`Subject`].
#[derive(Clone, Copy, Debug)]
pub struct Denial<'a> {
    /// The rule.
    pub rule: &'a Rule,
    /// Whether the subject is a link, and some of its clients see the service all the same.
    pub spares_some: bool,
}

impl Site {
    /// What `subject` may see.
    pub fn view_of(&self, subject: Subject) -> View {
        match subject {
            Subject::Client(path) => self.viewer(Route { path, stream: None, secure: false }).view,
            Subject::Link(index) => self.view_of_link(index),
        }
    }

    /// For each stretch of the subject's addresses, whether `allow` lets it ask.
    pub fn admissions(&self, subject: Subject) -> Vec<bool> {
        match subject {
            Subject::Client(path) => vec![self.allows(path)],
            Subject::Link(index) => {
                let subnets = self.network.interface(index).map(subnets_of).unwrap_or_default();
                self.allow.stretches(&subnets).map(|address| self.allow.has_local || self.allow.has(address)).collect()
            }
        }
    }

    /// The rule that hides `instance`, which is on `link`, from `subject`.
    pub fn denial_to(&self, subject: Subject, link: &str, instance: &Name) -> Option<Denial<'_>> {
        let InstanceName { own, kind, .. } = InstanceName::parse(instance)?;
        let (folded, mut rulebook) = (Instances::fold(&own), lock(&self.rulebook));
        let (mut askers, interfaces) = match subject {
            Subject::Client(path) => {
                let client = Client::from(path);
                let asker = Asker {
                    address: client.address,
                    is_local: self.network.is_local(client.address),
                    link: self.interface_of(client).map(|interface| &*interface.name),
                };
                (vec![asker], self.links_to_answer_for(client))
            }
            Subject::Link(index) => (Vec::new(), std::slice::from_ref(self.network.interface(index)?)),
        };
        for interface in interfaces {
            askers.extend(rulebook.askers_on(&interface.name, &subnets_of(interface)));
        }
        let mut denials = Vec::new();
        for &asker in &askers {
            let rulings = rulebook.rulings_for(asker);
            let first = rulings.iter().filter_map(|part| part.first(link, Some(&kind), Some(&folded))).min();
            denials.extend(first.filter(|ruling| !ruling.allows).map(|ruling| ruling.position));
        }
        let rule = self.config.rules.get(*denials.iter().min()?)?;
        Some(Denial { rule, spares_some: matches!(subject, Subject::Link(_)) && denials.len() < askers.len() })
    }

    /// The rule that hides `instance`, which is on `link`, from every client that may ask.
    pub fn denial_to_all(&self, link: &str, instance: &Name) -> Option<&Rule> {
        if self.config.rules.is_empty() {
            return None;
        }
        let InstanceName { own, kind, .. } = InstanceName::parse(instance)?;
        let rulings = self.most_lenient.get_or_init(|| most_lenient(&self.config));
        let first = rulings.first(link, Some(&kind), Some(&Instances::fold(&own)))?;
        self.config.rules.get(first.position).filter(|_| !first.allows)
    }
}

/// Every allowance, whoever it is for, and the denials that spare nobody. Denials that follow each other and say the
/// same count as one, as an administrator may write one for each address family.
fn most_lenient(config: &Config) -> Rulings {
    let (mut kept, mut position) = (Vec::new(), 0);
    for run in config.rules.chunk_by(|one, next| one.clause == next.clause) {
        if run[0].clause.allows || are_for_all(run, config) {
            // The line to show is that of a rule that does it alone, if there is one.
            let alone = run.chunks(1).position(|rule| are_for_all(rule, config));
            kept.push((position + alone.unwrap_or(0), &run[0].clause));
        }
        position += run.len();
    }
    Rulings::new(kept.into_iter())
}

fn are_for_all(rules: &[Rule], config: &Config) -> bool {
    let is_for_all_links = |rule: &&Rule| {
        rule.client_links.is_empty() || rule.client_links.iter().any(|pattern| pattern.to_string() == "*")
    };
    let mut clients = Vec::new();
    for rule in rules.iter().filter(is_for_all_links) {
        if rule.clients.is_empty() {
            return true;
        }
        clients.extend(rule.clients.iter().cloned());
    }
    let named = Ranges::new(&clients);
    let everywhere = [IpNet::V4(Default::default()), IpNet::V6(Default::default())];
    // The clients of a share are local, whatever `allow` says.
    let has_local_clients = config.allow.contains(&Clients::Local) || !config.shares.is_empty();
    let allowed: Vec<_> = config.allow.iter().filter_map(Clients::prefix).collect();
    named.has_all(&everywhere) || (named.has_all(&allowed) && (named.has_local || !has_local_clients))
}
