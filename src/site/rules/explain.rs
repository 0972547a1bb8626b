//! Which rule hides a service. The verdicts say whether it is hidden, and this only finds the line to show.

use super::by_client::Identity;
use super::by_service::RulesByService;
use super::identity::identities;
use super::ranges::{Ranges, representatives};
use crate::config::{Clients, Instances, Rule};
use crate::site::network::EVERYWHERE;
use crate::site::{Network, Rules, Subject};
use crate::support::{PrefixIndex, lock};
use crate::wire::{InstanceName, Name};

/// A rule that hides a service from a [`Subject`].
#[derive(Clone, Copy, Debug)]
pub struct Denial<'a> {
    pub rule: &'a Rule,
    /// Whether the subject is a link, and some of its clients see the service all the same.
    pub spares_some: bool,
}

impl Rules {
    /// The rule that hides `instance`, which is on `link`, from `subject`.
    pub fn denial_to(&self, network: &Network, subject: Subject, link: &str, instance: &Name) -> Option<Denial<'_>> {
        let InstanceName { own, kind, .. } = InstanceName::parse(instance)?;
        let (folded, mut by_client) = (Instances::fold(&own), lock(&self.by_client));
        let identities = identities(network, subject);
        let ranges: Vec<_> = identities.iter().map(|identity| identity.addresses).collect();
        let mut addresses = by_client.stretches(&ranges);
        addresses.extend(representatives(&ranges, &PrefixIndex::from_iter(ranges.iter().map(|&range| (range, ())))));
        // For each stretch of the subject's addresses, the first rule that denies it under any identity.
        let mut denials = Vec::new();
        for address in addresses {
            let mut rulings = Vec::new();
            for &identity in identities.iter().filter(|identity| identity.addresses.contains(&address)) {
                let parts = by_client.rulings_for(Identity { addresses: address.into(), ..identity });
                rulings.extend(parts.iter().filter_map(|part| part.first(link, Some(&kind), Some(&folded))).min());
            }
            denials.push(rulings.iter().filter(|ruling| !ruling.allows).map(|ruling| ruling.position).min());
        }
        let rule = self.rules.get(*denials.iter().flatten().min()?)?;
        Some(Denial { rule, spares_some: matches!(subject, Subject::Link(_)) && denials.contains(&None) })
    }

    /// The rule that hides `instance`, which is on `link`, from every client that may ask.
    pub fn denial_to_all(&self, link: &str, instance: &Name) -> Option<&Rule> {
        if self.rules.is_empty() {
            return None;
        }
        let InstanceName { own, kind, .. } = InstanceName::parse(instance)?;
        let rulings = self.most_lenient.get_or_init(|| self.most_lenient());
        let first = rulings.first(link, Some(&kind), Some(&Instances::fold(&own)))?;
        self.rules.get(first.position).filter(|_| !first.allows)
    }

    /// Every allowance, whoever it is for, and the denials that spare nobody. Denials that follow each other and say
    /// the same count as one, as an administrator may write one for each address family.
    fn most_lenient(&self) -> RulesByService {
        let (mut kept, mut position) = (Vec::new(), 0);
        for run in self.rules.chunk_by(|one, next| one.clause == next.clause) {
            if run[0].clause.allows || self.are_for_all(run) {
                // The line to show is that of a rule that does it alone, if there is one.
                let alone = run.chunks(1).position(|rule| self.are_for_all(rule));
                kept.push((position + alone.unwrap_or(0), &run[0].clause));
            }
            position += run.len();
        }
        RulesByService::new(kept.into_iter())
    }

    fn are_for_all(&self, rules: &[Rule]) -> bool {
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
        // The clients of a share are local, whatever `allow` says.
        let has_local_clients = self.allow.has_local || self.has_shares;
        let allowed: Vec<_> = self.allowed.iter().filter_map(Clients::prefix).collect();
        named.has_all(&EVERYWHERE) || (named.has_all(&allowed) && (named.has_local || !has_local_clients))
    }
}
