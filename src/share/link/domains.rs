//! Telling a link's own clients which domains to browse (RFC 8766 §5.2.2).

use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::mdns::Families;
use crate::share::responder::{Form, Responder, SendPlan, is_domain_list};
use crate::wire::{Name, domain_list};

/// The first announcements are lost while an IPv6 address is tentative.
const ANNOUNCEMENTS: [Duration; 4] =
    [Duration::ZERO, Duration::from_secs(1), Duration::from_secs(3), Duration::from_secs(7)];

/// When the domains are still to be announced, the latest first.
#[derive(Debug, Default)]
pub(super) struct Domains(Vec<Instant>);

impl Domains {
    /// Answers with `domains` from now on. They are announced if any is new, or if `is_unheard`.
    pub fn set(&mut self, now: Instant, responder: &mut Responder, domains: &[Name], mut is_unheard: bool) {
        let lists = ["b", "db", "lb"].map(|list| Name::local().prepend(&[list, "_dns-sd", "_udp"]));
        let records: Vec<_> =
            lists.iter().flatten().flat_map(|name| domain_list(name, domains)).map(Arc::new).collect();
        let gone = responder.offers.singles().filter(|record| is_domain_list(record) && !records.contains(record));
        for record in gone.cloned().collect::<Vec<_>>() {
            responder.offers.remove_single(&record);
            Families::BOTH.iter().for_each(|family| responder.plan(family, &record, SendPlan::goodbye(now)));
        }
        for record in &records {
            is_unheard |= responder.offers.insert_single(record);
        }
        if is_unheard && !records.is_empty() {
            self.0 = ANNOUNCEMENTS.iter().rev().map(|&delay| now + delay).collect();
        }
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        self.0.last().copied()
    }

    pub fn handle_timeout(&mut self, now: Instant, responder: &mut Responder) {
        while self.0.pop_if(|at| *at <= now).is_some() {
            for record in responder.offers.singles().filter(|it| is_domain_list(it)).cloned().collect::<Vec<_>>() {
                let plan = SendPlan::answer(&record, Form::Bare, now);
                Families::BOTH.iter().for_each(|family| responder.plan(family, &record, plan));
            }
        }
    }
}
