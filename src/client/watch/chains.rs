//! Follows aliases (RFC 1034 §3.6.2). It has no clock.
//!
//! A server gives a subscriber only what is at the name itself, which may be a CNAME (RFC 8765 §6.3.1). So each of the
//! caller's questions is a chain of steps: the question, and the same type at each name that an alias leads to. Every
//! step has a follower of its own, as it may be in another zone. Chains that meet share their steps.

use std::collections::{BTreeSet, HashMap, HashSet, VecDeque};

use crate::client::error::MAX_ALIASES;
use crate::client::{Error, Event, Question, Record, Status, Type, Via};

/// A question that is to be followed from now on, or no longer.
#[derive(Debug, PartialEq)]
pub(crate) enum Need {
    Ask(Question),
    Forget(Question),
}

#[derive(Debug, Default)]
pub(crate) struct Chains {
    chains: HashMap<Question, Chain>,
    steps: HashMap<Question, AliasStep>,
    /// The steps that have no status yet.
    starting: HashSet<Question>,
    needs: VecDeque<Need>,
    events: VecDeque<(Question, Event)>,
}

#[derive(Debug, Default)]
struct Chain {
    /// The caller's question comes first.
    path: Vec<Question>,
    /// Whether the last step has an alias too, which loops or is one too many.
    is_endless: bool,
    reported: Option<Status>,
}

#[derive(Debug, Default)]
struct AliasStep {
    records: BTreeSet<Record>,
    /// The CNAME to follow. While one replaces another there are two, and this is the newer.
    alias: Option<Record>,
    status: Option<Status>,
    /// The chains that pass through here.
    users: BTreeSet<Question>,
}

impl Chains {
    /// Starts a chain at `question`, unless there is one.
    pub fn add(&mut self, question: Question) {
        self.chains.entry(question.clone()).or_default();
        self.retrace(&question);
    }

    /// Ends the chain at `question`, with the events that it has waiting.
    pub fn remove(&mut self, question: &Question) {
        let Some(chain) = self.chains.remove(question) else { return };
        for step in &chain.path {
            self.leave(question, step);
        }
        self.events.retain(|(other, _)| other != question);
    }

    /// Takes an event from the follower of `question`.
    pub fn take(&mut self, question: &Question, event: Event) {
        let Some(step) = self.steps.get_mut(question) else { return };
        let users = step.users.clone();
        let changes = match event {
            Event::Added(record) => {
                step.insert(record.clone());
                vec![Event::Added(record)]
            }
            Event::Removed(record) => {
                step.remove(&record);
                vec![Event::Removed(record)]
            }
            Event::Status(status) => {
                let has_failed = matches!(status, Status::Failed(_));
                step.status = Some(status);
                self.starting.remove(question);
                let lost = if has_failed { step.clear() } else { Vec::new() };
                for user in &users {
                    self.report(user);
                }
                lost
            }
        };
        for user in &users {
            self.events.extend(changes.iter().map(|change| (user.clone(), change.clone())));
            self.retrace(user);
        }
    }

    /// The steps whose followers have said nothing yet.
    pub fn starting(&self) -> &HashSet<Question> {
        &self.starting
    }

    pub fn poll_need(&mut self) -> Option<Need> {
        self.needs.pop_front()
    }

    /// The next event for the caller. A failure ends its chain.
    pub fn poll_event(&mut self) -> Option<(Question, Event)> {
        let (question, event) = self.events.pop_front()?;
        if matches!(event, Event::Status(Status::Failed(_))) {
            self.remove(&question);
        }
        Some((question, event))
    }

    /// Lays the chain of `question` along the aliases as they are now, and tells the caller what that changes.
    fn retrace(&mut self, question: &Question) {
        let mut path = vec![question.clone()];
        let mut next = self.step_after(question);
        while let Some(step) = &next
            && path.len() <= MAX_ALIASES
            && !path.contains(step)
        {
            path.push(step.clone());
            next = self.step_after(step);
        }
        let Some(chain) = self.chains.get_mut(question) else { return };
        chain.is_endless = next.is_some();
        let old_path = std::mem::replace(&mut chain.path, path.clone());
        self.report(question);
        for step in old_path.iter().filter(|step| !path.contains(step)) {
            self.tell_all(question, step, Event::Removed);
            self.leave(question, step);
        }
        for step in path.iter().filter(|step| !old_path.contains(step)) {
            self.join(question, step);
            self.tell_all(question, step, Event::Added);
        }
    }

    fn step_after(&self, question: &Question) -> Option<Question> {
        // For these types the alias is itself the answer.
        if matches!(question.rtype, Type::CNAME | Type::ANY) {
            return None;
        }
        let target = self.steps.get(question)?.alias.as_ref()?.data.target()?;
        Some(Question::new(target.clone(), question.rtype))
    }

    /// Gives the caller of `user` an event for each record at `question`.
    fn tell_all(&mut self, user: &Question, question: &Question, event: fn(Record) -> Event) {
        if let Some(step) = self.steps.get(question) {
            self.events.extend(step.records.iter().map(|record| (user.clone(), event(record.clone()))));
        }
    }

    fn join(&mut self, user: &Question, question: &Question) {
        let step = self.steps.entry(question.clone()).or_default();
        if step.users.is_empty() {
            self.starting.insert(question.clone());
            self.needs.push_back(Need::Ask(question.clone()));
        }
        step.users.insert(user.clone());
    }

    fn leave(&mut self, user: &Question, question: &Question) {
        let Some(step) = self.steps.get_mut(question) else { return };
        step.users.remove(user);
        if step.users.is_empty() {
            self.steps.remove(question);
            self.starting.remove(question);
            self.needs.push_back(Need::Forget(question.clone()));
        }
    }

    /// Tells the caller how `question` is followed, if that is news. A chain is followed as well as its worst step.
    fn report(&mut self, question: &Question) {
        let Some(chain) = self.chains.get_mut(question) else { return };
        let mut statuses = chain.path.iter().map(|step| self.steps.get(step)?.status.clone());
        let Some(mut worst) = statuses.next().flatten() else { return };
        let endless = chain.is_endless.then(|| Status::Interrupted(Error::EndlessAlias(question.name.clone())));
        for status in statuses.flatten().chain(endless) {
            let status = match status {
                // Only the question's own failure ends it: an alias may yet lead elsewhere.
                Status::Failed(error) => Status::Interrupted(error),
                other => other,
            };
            if badness(&status) > badness(&worst) {
                worst = status;
            }
        }
        if chain.reported.as_ref() != Some(&worst) {
            chain.reported = Some(worst.clone());
            self.events.push_back((question.clone(), Event::Status(worst)));
        }
    }
}

impl AliasStep {
    fn insert(&mut self, record: Record) {
        if record.rtype == Type::CNAME {
            self.alias = Some(record.clone());
        }
        self.records.insert(record);
    }

    fn remove(&mut self, record: &Record) {
        self.records.remove(record);
        if self.alias.as_ref() == Some(record) {
            self.alias = self.records.iter().find(|other| other.rtype == Type::CNAME).cloned();
        }
    }

    /// Drops every record, and returns the events that say so.
    fn clear(&mut self) -> Vec<Event> {
        self.alias = None;
        std::mem::take(&mut self.records).into_iter().map(Event::Removed).collect()
    }
}

fn badness(status: &Status) -> u8 {
    match status {
        Status::Static => 0,
        Status::Live { via: Via::Push, .. } => 1,
        Status::Live { .. } => 2,
        Status::Polling(_) => 3,
        Status::Interrupted(_) => 4,
        Status::Failed(_) => 5,
    }
}
