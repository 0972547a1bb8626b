//! When each record is multicast on one IP family.

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::packet::Packet;
use super::records::{OTHER_TTL, Parcel, Records, ttl_of};
use crate::support::Timers;
use crate::wire::{Name, Question, Record, Type, service_type};

/// RFC 6762 §6: the least time between two multicasts of a record.
const ONE_SECOND: Duration = Duration::from_secs(1);
/// How many PTR records are remembered after their goodbye, for the clients that have missed it.
const MAX_DEPARTED: usize = 1024;

/// A wish to multicast a record.
#[derive(Clone, Copy, Debug)]
pub(super) struct Plan {
    due: Instant,
    /// The longest TTL to give, which for a goodbye is zero.
    max_ttl: u32,
    /// A PTR comes with its service, unless that has been multicast since then.
    whole_since: Option<Instant>,
    /// Whether that includes the TXT, which is the bulk of it and lives far longer than the rest.
    has_text: bool,
    /// The one querier that waits for it, whose further known answers can call it off (RFC 6762 §7.2).
    only_for: Option<IpAddr>,
    /// How often it is sent again, at growing intervals.
    repeats: u8,
    /// It is part of a set that no packet holds.
    is_alone: bool,
}

/// What is to follow a first announcement or goodbye.
#[derive(Clone, Copy, Debug)]
struct Repeat {
    plan: Plan,
    interval: Duration,
}

#[derive(Debug, Default)]
struct Slot {
    /// Whether clients may have the record.
    is_given: bool,
    /// When it was last multicast.
    last: Option<Instant>,
    /// That was as the address beside a service.
    was_beside_service: bool,
    /// Few records have any at a time.
    plans: Option<Box<Plans>>,
}

#[derive(Debug, Default)]
struct Plans {
    first: Option<Plan>,
    repeat: Option<Repeat>,
    is_in_lane: bool,
}

#[derive(Debug, Default)]
pub(super) struct Channel {
    slots: BTreeMap<Arc<Record>, Slot>,
    timers: Timers<Arc<Record>>,
    /// What is due, in one lane for each service type. They take turns at the packets.
    lanes: VecDeque<(Option<Name>, VecDeque<Arc<Record>>)>,
    /// The PTR records that have had their goodbye, the oldest first.
    departed: VecDeque<Arc<Record>>,
}

impl Plan {
    /// An answer in which a PTR comes alone.
    pub fn bare(due: Instant) -> Self {
        Self {
            due,
            max_ttl: OTHER_TTL,
            whole_since: None,
            has_text: false,
            only_for: None,
            repeats: 0,
            is_alone: false,
        }
    }

    /// An answer in which a PTR comes with its service, for a question that came at `now`.
    pub fn whole(now: Instant, due: Instant) -> Self {
        Self { whole_since: Some(now), has_text: true, ..Self::bare(due) }
    }

    /// An answer for a client that has the TXT, and whose SRV and addresses are about to run out.
    pub fn refresh(now: Instant, due: Instant) -> Self {
        Self { has_text: false, ..Self::whole(now, due) }
    }

    /// The same plan, which `querier` alone waits for.
    pub fn only_for(self, querier: IpAddr) -> Self {
        Self { only_for: Some(querier), ..self }
    }

    /// RFC 6762 §8.3 asks for two.
    pub fn announcement(now: Instant, due: Instant, max_ttl: u32) -> Self {
        Self { max_ttl, repeats: 1, ..Self::whole(now, due) }
    }

    /// The announcements of a link that has just come up. The first are lost while an IPv6 address is tentative.
    pub fn standing(now: Instant) -> Self {
        Self { repeats: 3, ..Self::bare(now) }
    }

    /// It goes twice, as a client that misses it lists the service for an hour.
    pub fn goodbye(due: Instant) -> Self {
        Self { max_ttl: 0, repeats: 1, ..Self::bare(due) }
    }

    /// One plan that does for both.
    fn merge(self, other: Self) -> Self {
        Self {
            due: self.due.min(other.due),
            max_ttl: self.max_ttl.max(other.max_ttl),
            whole_since: self.whole_since.max(other.whole_since),
            has_text: self.has_text || other.has_text,
            only_for: self.only_for.filter(|_| self.only_for == other.only_for),
            repeats: self.repeats.max(other.repeats),
            is_alone: self.is_alone || other.is_alone,
        }
    }
}

impl Slot {
    /// What is planned next.
    fn next(&self) -> Option<Plan> {
        let plans = self.plans.as_ref()?;
        plans.first.into_iter().chain(plans.repeat.map(|repeat| repeat.plan)).min_by_key(|plan| plan.due)
    }

    /// What is due at `now`, as one plan.
    fn due(&self, now: Instant) -> Option<Plan> {
        let plans = self.plans.as_ref()?;
        let all = plans.first.into_iter().chain(plans.repeat.map(|repeat| repeat.plan));
        all.filter(|plan| plan.due <= now).reduce(Plan::merge)
    }

    /// Moves on from a multicast at `now`, which stands for the first plan and for a repeat that was due.
    fn pass(&mut self, now: Instant) {
        let Some(plans) = &mut self.plans else { return };
        let follow = |plan: Plan, interval| {
            let repeats = plan.repeats.checked_sub(1)?;
            let whole_since = plan.whole_since.map(|_| now + interval);
            Some(Repeat { plan: Plan { due: now + interval, repeats, whole_since, ..plan }, interval })
        };
        let later = match plans.repeat {
            Some(repeat) if repeat.plan.due <= now => follow(repeat.plan, repeat.interval * 2),
            not_due => not_due,
        };
        plans.repeat = plans.first.take().and_then(|first| follow(first, ONE_SECOND)).or(later);
    }

    fn postpone(&mut self, until: Instant) {
        let Some(plans) = &mut self.plans else { return };
        for plan in plans.first.iter_mut().chain(plans.repeat.iter_mut().map(|repeat| &mut repeat.plan)) {
            plan.due = plan.due.max(until);
        }
    }
}

impl Channel {
    pub fn plan(&mut self, record: &Arc<Record>, plan: Plan) {
        let slot = self.slots.entry(record.clone()).or_default();
        let plans = slot.plans.get_or_insert_default();
        plans.first = Some(plans.first.map_or(plan, |earlier| earlier.merge(plan)));
        slot.is_given |= plan.max_ttl == 0;
        self.reschedule(record);
    }

    pub fn was_given(&self, record: &Record) -> bool {
        self.slots.get(record).is_some_and(|slot| slot.is_given)
    }

    pub fn last_multicast(&self, record: &Record) -> Option<Instant> {
        self.slots.get(record)?.last
    }

    /// Notes that a client has `record`, whoever it has it from.
    pub fn note_given(&mut self, record: &Arc<Record>) {
        self.slots.entry(record.clone()).or_default().is_given = true;
    }

    /// The records that answer `question` and that clients have or had.
    pub fn records_for(&self, question: &Question) -> Vec<Arc<Record>> {
        let from_first = self.slots.range::<Record, _>(&question.lower_bound()..).map(|(record, _)| record);
        from_first.take_while(|record| question.matches(record)).cloned().collect()
    }

    /// Whether a record at `name` is to be sent for the first time by then.
    pub fn has_due(&self, name: &Name, by: Instant) -> bool {
        let records = self.records_for(&Question::new(name.clone(), Type::ANY));
        records.iter().filter_map(|record| self.slots.get(record)?.plans.as_ref()?.first).any(|plan| plan.due <= by)
    }

    /// Calls off the answer that only `querier` waits for.
    pub fn call_off(&mut self, record: &Arc<Record>, querier: IpAddr) {
        if let Some(plans) = self.slots.get_mut(record).and_then(|slot| slot.plans.as_mut())
            && plans.first.is_some_and(|plan| plan.only_for == Some(querier))
        {
            plans.first = None;
            self.reschedule(record);
        }
    }

    /// Holds back the answers that only `querier` waits for, as more of its known answers are to come.
    pub fn hold_back(&mut self, querier: IpAddr, until: Instant) {
        let is_for_it = |record: &&Arc<Record>| {
            self.slots.get(*record).and_then(Slot::next).is_some_and(|plan| plan.only_for == Some(querier))
        };
        for record in self.timers.keys().filter(is_for_it).cloned().collect::<Vec<_>>() {
            self.postpone(&record, until);
        }
    }

    /// Takes another responder's multicast of `record` for ours, if its TTL is not much shorter.
    pub fn hear(&mut self, now: Instant, record: &Arc<Record>, ttl: u32) {
        let slot = self.slots.entry(record.clone()).or_default();
        let own_ttl = slot.next().map_or(OTHER_TTL, |plan| plan.max_ttl).min(ttl_of(record));
        slot.is_given = true;
        if ttl >= own_ttl / 2 {
            slot.last = Some(now);
            // Whoever made this announcement will repeat it.
            slot.plans = None;
            self.reschedule(record);
        }
    }

    /// Takes another responder's goodbye for ours.
    pub fn hear_goodbye(&mut self, now: Instant, record: &Record) {
        let Some((record, slot)) = self.slots.get_key_value(record) else { return };
        if slot.next().is_some_and(|plan| plan.due < now + ONE_SECOND) {
            let record = record.clone();
            self.slots.insert(record.clone(), Slot::default());
            self.reschedule(&record);
            self.bury(record);
        }
    }

    /// Says goodbye again if `record` has had one, as a client still lists it.
    pub fn remind(&mut self, record: &Record, due: Instant) {
        if let Some((record, _)) = self.slots.get_key_value(record).filter(|(_, slot)| slot.plans.is_none()) {
            self.plan(&record.clone(), Plan { repeats: 0, ..Plan::goodbye(due) });
        }
    }

    /// Calls off the goodbye for a record that is published again.
    pub fn cancel_goodbye(&mut self, record: &Arc<Record>) {
        if let Some(slot) = self.slots.get_mut(record) {
            slot.plans = None;
            self.reschedule(record);
        }
    }

    pub fn forget(&mut self, record: &Record) {
        if let Some((record, _)) = self.slots.remove_entry(record) {
            self.timers.set(record, None);
        }
    }

    pub fn goodbyes_owed(&self) -> usize {
        let firsts = self.slots.values().filter_map(|slot| slot.plans.as_ref()?.first);
        firsts.filter(|plan| plan.max_ttl == 0).count()
    }

    pub fn next_due(&self, now: Instant) -> Option<Instant> {
        if self.lanes.is_empty() { self.timers.next() } else { Some(now) }
    }

    /// A packet of what is due, starting with the lane whose turn it is.
    pub fn compose(&mut self, now: Instant, records: &Records, limit: usize) -> Option<Packet> {
        self.fill_lanes(now);
        let mut packet = Packet::new(limit);
        let mut has_had_turn = false;
        while let Some((kind, mut lane)) = self.lanes.pop_front() {
            let is_first = packet.is_empty();
            while let Some(record) = lane.front().cloned() {
                if !self.add(now, records, &record, &mut packet) {
                    has_had_turn = is_first;
                    break;
                }
                lane.pop_front();
            }
            if lane.is_empty() {
                continue;
            }
            match has_had_turn {
                true => self.lanes.push_back((kind, lane)),
                false => self.lanes.push_front((kind, lane)),
            }
            break;
        }
        (!packet.is_empty()).then_some(packet)
    }

    fn fill_lanes(&mut self, now: Instant) {
        let mut due: Vec<_> = std::iter::from_fn(|| self.timers.pop(now)).collect();
        // If time runs out, as at a stop, the goodbyes that make clients drop a service should have gone first.
        due.sort_by_key(|record| record.rtype != Type::PTR && record.rtype != Type::SRV);
        for record in due {
            let Some(plans) = self.slots.get_mut(&record).and_then(|slot| slot.plans.as_mut()) else { continue };
            plans.is_in_lane = true;
            let kind = service_type(&record.name);
            match self.lanes.iter_mut().find(|(other, _)| *other == kind) {
                Some((_, lane)) => lane.push_back(record),
                None => self.lanes.push_back((kind, [record].into())),
            }
        }
    }

    /// Deals with `record`, whose turn has come. `false` if that must wait for the next packet.
    fn add(&mut self, now: Instant, records: &Records, record: &Arc<Record>, packet: &mut Packet) -> bool {
        if let Some(plan) = self.slots.get(record).and_then(|slot| slot.due(now)) {
            let parcel = self.parcel(records, record, plan);
            if let Some(free) = self.free_at(&parcel, plan, packet).filter(|&free| free > now) {
                self.postpone(record, free);
            } else if packet.add(&parcel, plan.max_ttl) {
                self.note_sent(now, &parcel, plan);
            } else if packet.is_empty() {
                // Not even a packet of its own holds it, so its records go one by one.
                self.split(now, &parcel, plan, packet);
            } else {
                return false;
            }
        }
        if let Some(plans) = self.slots.get_mut(record).and_then(|slot| slot.plans.as_mut()) {
            plans.is_in_lane = false;
        }
        self.reschedule(record);
        true
    }

    fn parcel(&self, records: &Records, record: &Arc<Record>, plan: Plan) -> Parcel {
        if plan.max_ttl == 0 || plan.is_alone {
            return Parcel::bare(record);
        }
        let mut parcel = records.parcel(record);
        parcel.additionals.retain(|detail| detail.rtype != Type::TXT || plan.has_text);
        let is_known = |detail: &Arc<Record>| self.last_multicast(detail) >= plan.whole_since;
        if record.rtype == Type::PTR && parcel.additionals.iter().all(is_known) { Parcel::bare(record) } else { parcel }
    }

    /// When a second will have passed since each record of `parcel` was multicast. The services of one host may each
    /// bring its addresses, or a print server would get out one packet a second.
    fn free_at(&self, parcel: &Parcel, plan: Plan, packet: &Packet) -> Option<Instant> {
        let has_service = parcel.records().any(|record| record.rtype == Type::SRV);
        let slots = parcel.records().filter(|record| !packet.has(record)).filter_map(|it| self.slots.get(it));
        let binding = slots.filter(|slot| plan.max_ttl > 0 && !(has_service && slot.was_beside_service));
        binding.filter_map(|slot| Some(slot.last? + ONE_SECOND)).max()
    }

    fn split(&mut self, now: Instant, parcel: &Parcel, plan: Plan, packet: &mut Packet) {
        let Some((first, rest)) = parcel.answers.split_first() else { return };
        if !packet.add(&Parcel::bare(first), plan.max_ttl) {
            *packet = Packet::oversized(first, plan.max_ttl);
        }
        self.note_sent(now, &Parcel::bare(first), plan);
        for record in rest.iter().chain(&parcel.additionals) {
            // An SRV may still fit with its addresses.
            let is_alone = first.rtype != Type::PTR || record.rtype == Type::TXT;
            self.plan(record, Plan { is_alone, ..Plan::bare(now) });
        }
    }

    fn note_sent(&mut self, now: Instant, parcel: &Parcel, plan: Plan) {
        let has_service = parcel.records().any(|record| record.rtype == Type::SRV);
        let is_goodbye = plan.max_ttl == 0;
        for record in parcel.records() {
            let slot = self.slots.entry(record.clone()).or_default();
            slot.pass(now);
            slot.is_given = !is_goodbye;
            slot.last = (!is_goodbye).then_some(now);
            slot.was_beside_service = has_service && record.rtype.is_address();
            let is_over = is_goodbye && slot.next().is_none();
            self.reschedule(record);
            if is_over {
                self.bury(record.clone());
            }
        }
    }

    /// Lets go of a record that has had its goodbye.
    fn bury(&mut self, record: Arc<Record>) {
        if record.rtype != Type::PTR {
            return self.forget(&record);
        }
        self.departed.push_back(record);
        if self.departed.len() > MAX_DEPARTED
            && let Some(oldest) = self.departed.pop_front()
            && self.slots.get(&oldest).is_some_and(|slot| !slot.is_given && slot.plans.is_none())
        {
            self.forget(&oldest);
        }
    }

    pub fn postpone(&mut self, record: &Arc<Record>, until: Instant) {
        if let Some(slot) = self.slots.get_mut(record) {
            slot.postpone(until);
            self.reschedule(record);
        }
    }

    fn reschedule(&mut self, record: &Arc<Record>) {
        let Some(slot) = self.slots.get_mut(record) else { return };
        let next = slot.next().map(|plan| plan.due);
        let is_in_lane = slot.plans.as_ref().is_some_and(|plans| plans.is_in_lane);
        if next.is_none() && !is_in_lane {
            slot.plans = None;
        }
        self.timers.set(record.clone(), next.filter(|_| !is_in_lane));
    }
}
