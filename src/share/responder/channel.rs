//! When each record is multicast on one IP family.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::offers::{Offers, RecordGroup};
use super::packet::ResponsePacket;
use super::plan::{Form, SendPlan, Urgency};
use super::{HOST_TTL, ttl_of};
use crate::mdns::Family;
use crate::wire::{Name, Question, Record, Type};

/// RFC 6762 §6: the least time between two multicasts of a record.
const ONE_SECOND: Duration = Duration::from_secs(1);
/// The details of a long list are not sent again while the link's clients may still have them.
const DETAILS_LAST: Duration = Duration::from_secs(HOST_TTL as u64 - 10);

/// A multicast of the last second.
#[derive(Clone, Copy, Debug)]
struct Recent {
    at: Instant,
    /// It was as the address beside an SRV.
    was_beside_service: bool,
}

#[derive(Debug)]
pub(super) struct Channel {
    family: Family,
    plans: BTreeMap<Arc<Record>, SendPlan>,
    /// The same records for each urgency, in the order in which they are due.
    queues: [BTreeSet<(Instant, Arc<Record>)>; 3],
    recent: BTreeMap<Arc<Record>, Recent>,
    next_sweep: Option<Instant>,
}

impl Channel {
    pub fn new(family: Family) -> Self {
        let (plans, queues, recent, next_sweep) = Default::default();
        Self { family, plans, queues, recent, next_sweep }
    }

    pub fn family(&self) -> Family {
        self.family
    }

    pub fn backlog(&self) -> usize {
        self.plans.len()
    }

    /// How many goodbyes have yet to go for the first time.
    pub fn goodbyes_owed(&self) -> usize {
        self.plans.values().filter(|plan| plan.is_goodbye() && plan.repeats).count()
    }

    pub fn plan(&mut self, record: &Arc<Record>, plan: SendPlan) {
        let plan = self.take(record).map_or(plan, |earlier| earlier.merge(plan));
        self.queues[plan.urgency as usize].insert((plan.due, record.clone()));
        self.plans.insert(record.clone(), plan);
    }

    /// Calls off the answer that only `querier` waits for.
    pub fn call_off(&mut self, record: &Record, querier: IpAddr) {
        if self.plans.get(record).is_some_and(|plan| plan.only_for == Some(querier)) {
            self.take(record);
        }
    }

    /// Calls off the goodbye for `record`, if there is one that is due before `by`.
    pub fn cancel_goodbye(&mut self, record: &Record, by: Option<Instant>) {
        if self.plans.get(record).is_some_and(|plan| plan.is_goodbye() && by.is_none_or(|by| plan.due < by)) {
            self.take(record);
        }
    }

    /// Holds back the goodbyes at `name` until then, or with `None` calls them off.
    pub fn hold_goodbyes(&mut self, name: &Name, until: Option<Instant>) {
        let at_name = self.plans.range::<Record, _>(&Question::new(name.clone(), Type::ANY).lower_bound()..);
        let goodbyes = at_name.take_while(|(record, _)| record.name == *name).filter(|(_, plan)| plan.is_goodbye());
        for record in goodbyes.map(|(record, _)| record.clone()).collect::<Vec<_>>() {
            if let Some((plan, due)) = self.take(&record).zip(until) {
                self.plan(&record, SendPlan { due, ..plan });
            }
        }
    }

    /// Takes another responder's multicast of `record` for ours, if its TTL is not much shorter (RFC 6762 §7.4).
    pub fn hear(&mut self, now: Instant, offers: &mut Offers, record: &Arc<Record>, ttl: u32) {
        let plan = self.plans.get(record).copied();
        if ttl < plan.map_or(u32::MAX, |plan| plan.max_ttl).min(ttl_of(record)) / 2 {
            return offers.note_given(record, self.family, None);
        }
        self.note_sent(now, offers, record, false);
        self.take(record);
        // Whoever made an announcement will repeat it, but may not have given the details.
        if let Some(plan) = plan.filter(|plan| plan.form != Form::Bare) {
            self.follow_with_details(now, offers, record, plan);
        }
    }

    pub fn next_due(&self) -> Option<Instant> {
        self.queues.iter().filter_map(|queue| Some(queue.first()?.0)).min()
    }

    pub fn next_sweep(&self) -> Option<Instant> {
        self.next_sweep
    }

    /// Forgets the multicasts that no longer hold any back.
    pub fn sweep(&mut self, now: Instant) {
        if self.next_sweep.is_some_and(|at| at <= now) {
            self.recent.retain(|_, recent| now < recent.at + ONE_SECOND);
            self.next_sweep = (!self.recent.is_empty()).then(|| now + ONE_SECOND);
        }
    }

    /// That of the most urgent record that is due.
    pub fn urgency(&self, now: Instant) -> Option<Urgency> {
        self.first_due(now).map(|(_, plan)| plan.urgency)
    }

    /// A packet of what is due, the most urgent first.
    pub fn compose(&mut self, now: Instant, offers: &mut Offers, limit: usize) -> ResponsePacket {
        let mut packet = ResponsePacket::new(limit, None);
        while let Some((record, plan)) = self.first_due(now) {
            if !self.add(now, offers, &record, plan, &mut packet) {
                break;
            }
        }
        packet
    }

    fn first_due(&self, now: Instant) -> Option<(Arc<Record>, SendPlan)> {
        let (_, record) = self.queues.iter().filter_map(BTreeSet::first).find(|(due, _)| *due <= now)?;
        Some((record.clone(), *self.plans.get(record)?))
    }

    fn take(&mut self, record: &Record) -> Option<SendPlan> {
        let (record, plan) = self.plans.remove_entry(record)?;
        self.queues[plan.urgency as usize].remove(&(plan.due, record));
        Some(plan)
    }

    /// Deals with `record`, whose turn has come. `false` if that must wait for the next packet.
    fn add(
        &mut self,
        now: Instant,
        offers: &mut Offers,
        record: &Arc<Record>,
        plan: SendPlan,
        packet: &mut ResponsePacket,
    ) -> bool {
        // Android drops a whole service at the goodbye of any record but a subtype's.
        let is_back = offers.holds(record) || (record.rtype != Type::PTR && offers.has_name(&record.name));
        let is_pointless = match plan.urgency {
            _ if plan.is_goodbye() => is_back,
            Urgency::Details => !offers.holds(record) || !self.lacks_details(now, offers, record),
            Urgency::First | Urgency::Names => !offers.holds(record),
        };
        if is_pointless {
            self.take(record);
            return true;
        }
        let mut group = if plan.form == Form::Whole { offers.group_of(record) } else { RecordGroup::bare(record) };
        let has_service = group.records().any(|record| record.rtype == Type::SRV);
        let free_at =
            |record: &Arc<Record>| self.free_at(record, has_service).filter(|&at| at > now && !packet.has(record));
        if plan.has_waited {
            // What has gone out again since then has gone out after the question.
            group.additionals.retain(|detail| free_at(detail).is_none());
        }
        if let Some(due) = group.records().filter_map(free_at).max().filter(|_| !plan.is_goodbye()) {
            self.take(record);
            self.plan(record, SendPlan { due, has_waited: true, ..plan });
            return true;
        }
        let Some(rest) = packet.add(&group, plan.max_ttl) else { return false };
        for sent in group.records().filter(|sent| !rest.contains(sent)) {
            self.pass(now, offers, sent, plan, has_service);
        }
        // The SRV may still fit with its addresses, and brings them itself.
        let goes_with_service = |it: &Record| record.rtype == Type::PTR && it.rtype.is_address();
        for later in rest.iter().filter(|later| !goes_with_service(later)) {
            let form = if later.rtype == Type::SRV && record.rtype == Type::PTR { Form::Whole } else { Form::Bare };
            self.take(later);
            self.plan(later, SendPlan { form, due: now, repeats: false, urgency: Urgency::First, ..plan });
        }
        true
    }

    /// Moves `record` on from having been sent by `plan`, which may be that of another record of its group.
    fn pass(&mut self, now: Instant, offers: &mut Offers, record: &Arc<Record>, plan: SendPlan, has_service: bool) {
        if !plan.is_goodbye() {
            self.note_sent(now, offers, record, has_service && record.rtype.is_address());
        }
        let Some(own) = self.take(record) else { return };
        if own.repeats {
            let urgency = if own.is_goodbye() { Urgency::Names } else { own.urgency };
            self.plan(record, SendPlan { due: now + ONE_SECOND, urgency, repeats: false, has_waited: false, ..own });
        } else if own.form == Form::NameFirst {
            self.follow_with_details(now, offers, record, own);
        }
    }

    fn follow_with_details(&mut self, now: Instant, offers: &Offers, pointer: &Arc<Record>, plan: SendPlan) {
        if pointer.rtype == Type::PTR && self.lacks_details(now, offers, pointer) {
            let (urgency, form, due) = (Urgency::Details, Form::Whole, now + ONE_SECOND);
            self.plan(pointer, SendPlan { due, urgency, form, repeats: false, has_waited: false, ..plan });
        }
    }

    fn lacks_details(&self, now: Instant, offers: &Offers, record: &Record) -> bool {
        let service = offers.owner(record).and_then(|id| offers.entry(id)?.offer.of_type(Type::SRV).next());
        let last = |service: &Arc<Record>| offers.last_multicast(service, self.family);
        record.rtype != Type::PTR || service.is_some_and(|it| last(it).is_none_or(|last| last + DETAILS_LAST <= now))
    }

    fn note_sent(&mut self, now: Instant, offers: &mut Offers, record: &Arc<Record>, was_beside_service: bool) {
        offers.note_given(record, self.family, Some(now));
        self.recent.insert(record.clone(), Recent { at: now, was_beside_service });
        self.next_sweep.get_or_insert(now + ONE_SECOND);
    }

    /// When `record` may be multicast again. The services of one host may each bring its addresses, or a print server
    /// would get out one packet a second.
    fn free_at(&self, record: &Record, is_beside_service: bool) -> Option<Instant> {
        let recent = self.recent.get(record).filter(|recent| !(is_beside_service && recent.was_beside_service))?;
        Some(recent.at + ONE_SECOND)
    }
}
