//! The client's side of one DSO session (RFC 8490) with its subscriptions (RFC 8765). It has no socket and no clock.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::time::{Duration, Instant};

use super::pace::Pace;
use crate::client::{Question, Record, Type};
use crate::support::{Index, Timers};
use crate::wire::{Asked, CLASS_IN, Dso, Header, Name, Notification, Opcode, Rcode, Tlv};

/// RFC 8490 §6.2: both timers, until the server sets them.
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(15);
/// RFC 8490 §6.5.2.
const MIN_INTERVAL: Duration = Duration::from_secs(10);
/// RFC 8490 §5.1.1.
const RESPONSE_WAIT: Duration = Duration::from_secs(30);
/// RFC 8765 §6.3.1.
const MAX_PUSH: usize = 16_382;
/// Half of the message IDs, so that a free one is never far.
const MAX_OPERATIONS: usize = 0x8000;

#[derive(Debug)]
pub(crate) struct ClientSession {
    pace: Pace,
    /// What each message ID is in use for.
    operations: HashMap<u16, Operation>,
    subscriptions: HashMap<Question, u16>,
    /// The subscriptions that the server has accepted.
    active: Index<Name, Type>,
    accepted: usize,
    /// How many subscriptions the server seems to allow a session.
    room: usize,
    unanswered: Timers<u16>,
    last_id: u16,
    is_established: bool,
    inactivity: Duration,
    interval: Duration,
    last_message: Instant,
    last_heard: Instant,
    last_activity: Instant,
    outputs: VecDeque<SessionOutput>,
}

#[derive(Debug)]
enum Operation {
    Keepalive,
    Subscribing(Question),
    Subscribed(Question),
    /// A SUBSCRIBE that was cancelled before its response came.
    Abandoned,
}

#[derive(Debug, PartialEq)]
pub(crate) enum SessionOutput {
    Send(Dso),
    Accepted(Question),
    /// The subscription was refused, but another session may take it.
    Full(Question),
    /// The subscription was refused or cancelled, and is not to be tried again for this long.
    Refused(Question, Rcode, Duration),
    Changed(Question, Vec<Notification>),
}

/// Why a session is over.
#[derive(Debug, PartialEq)]
pub(crate) enum SessionEnd {
    /// It is not needed any more. Close it gracefully.
    Idle,
    /// The server sent us away for this long, and for this reason. Close it gracefully.
    RetryDelay(Duration, Rcode),
    /// The server has no DSO. Close it gracefully.
    Unsupported(Rcode),
    /// The connection failed. Abort it.
    Lost(String),
    /// The server sent this, which the protocol forbids. Abort it.
    Fatal(&'static str),
}

impl ClientSession {
    /// Starts with a Keepalive, which every DSO server must accept (RFC 8490 §5.2).
    pub fn new(now: Instant, pace: Pace) -> Self {
        let mut session = Self {
            pace,
            operations: HashMap::new(),
            subscriptions: HashMap::new(),
            active: Index::default(),
            accepted: 0,
            room: usize::MAX,
            unanswered: Timers::default(),
            last_id: 0,
            is_established: false,
            inactivity: DEFAULT_TIMEOUT,
            interval: DEFAULT_TIMEOUT,
            last_message: now,
            last_heard: now,
            last_activity: now,
            outputs: VecDeque::new(),
        };
        session.keep_alive(now);
        session
    }

    pub fn is_established(&self) -> bool {
        self.is_established
    }

    /// Subscribes, unless this session is full or has the question already, which would be fatal (RFC 8765 §6.2.1).
    pub fn subscribe(&mut self, now: Instant, question: &Question) -> bool {
        let has_room = self.subscriptions.len() < self.room && self.operations.len() < MAX_OPERATIONS;
        if !has_room || self.subscriptions.contains_key(question) {
            return false;
        }
        let tlv = Tlv::Subscribe(Asked { question: question.clone(), class: CLASS_IN });
        let id = self.request(now, Operation::Subscribing(question.clone()), tlv);
        self.subscriptions.insert(question.clone(), id);
        true
    }

    pub fn unsubscribe(&mut self, now: Instant, question: &Question) {
        let Some(id) = self.subscriptions.remove(question) else { return };
        if let Some(Operation::Subscribed(_)) = self.operations.remove(&id) {
            self.deactivate(question);
        } else {
            self.operations.insert(id, Operation::Abandoned);
        }
        self.last_activity = now;
        self.send(now, Dso::new(0, Tlv::Unsubscribe(id)));
    }

    pub fn reconfirm(&mut self, now: Instant, record: Record) {
        self.last_activity = now;
        self.send(now, Dso::new(0, Tlv::Reconfirm(vec![record])));
    }

    pub fn receive(&mut self, now: Instant, message: &[u8]) -> Result<(), SessionEnd> {
        (self.last_message, self.last_heard) = (now, now);
        let header = Header::of(message).ok_or(SessionEnd::Fatal("a message without a header"))?;
        let dso = Dso::parse(message).ok().filter(|_| header.opcode() == Opcode::DSO);
        if header.has(Header::QR) {
            return self.receive_response(now, header, dso);
        }
        if !self.is_established {
            return Err(SessionEnd::Fatal("a message of its own before the session began"));
        }
        match (header.id, dso.and_then(|it| it.tlvs.into_iter().next())) {
            (0, Some(Tlv::Keepalive { inactivity, interval })) => self.set_timers(inactivity, interval)?,
            (0, Some(Tlv::RetryDelay(delay))) => return Err(SessionEnd::RetryDelay(delay, header.rcode())),
            (0, Some(Tlv::Push(_))) if message.len() > MAX_PUSH => return Err(SessionEnd::Fatal("an oversized PUSH")),
            (0, Some(Tlv::Push(notifications))) => self.route(notifications),
            (0, _) => return Err(SessionEnd::Fatal("a malformed or unexpected unidirectional message")),
            (_, None) => self.send(now, Dso { header: header.reply(Rcode::FORMERR), tlvs: Vec::new() }),
            (_, Some(Tlv::Unknown(_))) => {
                self.send(now, Dso { header: header.reply(Rcode::DSOTYPENI), tlvs: Vec::new() })
            }
            (_, Some(_)) => return Err(SessionEnd::Fatal("a request that no server may make")),
        }
        Ok(())
    }

    /// When to call [`Self::handle_timeout`] next.
    pub fn poll_timeout(&self) -> Option<Instant> {
        [self.response_deadline(), self.idle_deadline(), self.keepalive_deadline()].into_iter().flatten().min()
    }

    pub fn handle_timeout(&mut self, now: Instant) -> Result<(), SessionEnd> {
        if self.response_deadline().is_some_and(|at| at <= now) {
            return Err(SessionEnd::Lost("it has stopped answering".to_owned()));
        }
        if self.idle_deadline().is_some_and(|at| at <= now) {
            return Err(SessionEnd::Idle);
        }
        if self.keepalive_deadline().is_some_and(|at| at <= now) {
            self.keep_alive(now);
        }
        Ok(())
    }

    pub fn poll_output(&mut self) -> Option<SessionOutput> {
        self.outputs.pop_front()
    }

    /// A server that is working through thousands of requests is slow, and one that sends nothing is gone.
    fn response_deadline(&self) -> Option<Instant> {
        let latest = self.unanswered.next()?;
        let silent_since = self.last_heard.max(latest - RESPONSE_WAIT);
        Some(latest.min(silent_since + self.pace.max_silence))
    }

    fn idle_deadline(&self) -> Option<Instant> {
        // Even a server that allows no idle time must leave us a moment to subscribe.
        let allowed = self.inactivity.clamp(Duration::from_secs(1), self.pace.max_idle);
        (self.is_established && self.subscriptions.is_empty()).then(|| self.last_activity + allowed)
    }

    fn keepalive_deadline(&self) -> Option<Instant> {
        self.is_established.then(|| self.last_message + self.interval)
    }

    fn receive_response(&mut self, now: Instant, header: Header, dso: Option<Dso>) -> Result<(), SessionEnd> {
        let operation = self.operations.remove(&header.id).ok_or(SessionEnd::Fatal("a response to no request"))?;
        self.unanswered.set(header.id, None);
        let rcode = header.rcode();
        if !self.is_established && rcode != Rcode::NOERROR {
            let delay = dso.and_then(|it| retry_delay(&it.tlvs));
            return Err(delay.map_or(SessionEnd::Unsupported(rcode), |delay| SessionEnd::RetryDelay(delay, rcode)));
        }
        let tlvs = dso.ok_or(SessionEnd::Fatal("a malformed response"))?.tlvs;
        if matches!(tlvs.first(), Some(Tlv::Push(_) | Tlv::Unsubscribe(_) | Tlv::Reconfirm(_))) {
            return Err(SessionEnd::Fatal("a unidirectional message as a response"));
        }
        match (operation, rcode, tlvs.first()) {
            (Operation::Keepalive, Rcode::NOERROR, Some(&Tlv::Keepalive { inactivity, interval })) => {
                if !self.is_established {
                    self.is_established = true;
                    self.last_activity = now;
                }
                self.set_timers(inactivity, interval)?;
            }
            (Operation::Keepalive, ..) => return Err(SessionEnd::Fatal("a Keepalive response without timers")),
            (Operation::Abandoned, ..) => {}
            (Operation::Subscribing(question), Rcode::NOERROR, _) => {
                self.active.insert(question.name.clone(), question.rtype);
                self.accepted += 1;
                self.operations.insert(header.id, Operation::Subscribed(question.clone()));
                self.outputs.push_back(SessionOutput::Accepted(question));
            }
            // No response code says that the limit is the session's, but then it is worth a try.
            (Operation::Subscribing(question), Rcode::SERVFAIL | Rcode::REFUSED, _) if self.accepted > 0 => {
                self.room = self.accepted;
                self.subscriptions.remove(&question);
                self.outputs.push_back(SessionOutput::Full(question));
            }
            (Operation::Subscribing(question), ..) => self.refuse(now, question, rcode, &tlvs),
            (Operation::Subscribed(_), Rcode::NOERROR, _) => {
                return Err(SessionEnd::Fatal("two responses to one request"));
            }
            // RFC 8490 §5.6.
            (Operation::Subscribed(question), ..) => {
                self.deactivate(&question);
                self.refuse(now, question, rcode, &tlvs);
            }
        }
        Ok(())
    }

    fn refuse(&mut self, now: Instant, question: Question, rcode: Rcode, tlvs: &[Tlv]) {
        // RFC 8765 §6.2.2.
        let minutes = match rcode {
            Rcode::SERVFAIL => 1,
            Rcode::NOTIMP | Rcode::DSOTYPENI => 60,
            _ => 5,
        };
        self.subscriptions.remove(&question);
        self.last_activity = now;
        self.outputs.push_back(SessionOutput::Refused(
            question,
            rcode,
            retry_delay(tlvs).unwrap_or(Duration::from_mins(minutes)),
        ));
    }

    fn deactivate(&mut self, question: &Question) {
        self.active.remove(question.name.clone(), question.rtype);
        self.accepted -= 1;
    }

    /// Hands each change to the subscriptions that it matches. One that matches none may have crossed an UNSUBSCRIBE.
    fn route(&mut self, notifications: Vec<Notification>) {
        let mut batches: BTreeMap<Question, Vec<Notification>> = BTreeMap::new();
        for notification in notifications {
            let Question { name, rtype } = match &notification {
                Notification::Add(record, _) | Notification::Remove(record) => record.question(),
                Notification::RemoveAll(question) => question.clone(),
            };
            for &wanted in self.active.get(name.clone()) {
                // An alias matches a subscription of any type (RFC 8765 §6.3.1).
                if wanted == rtype || wanted == Type::ANY || matches!(rtype, Type::ANY | Type::CNAME) {
                    batches.entry(Question::new(name.clone(), wanted)).or_default().push(notification.clone());
                }
            }
        }
        self.outputs.extend(batches.into_iter().map(|(question, batch)| SessionOutput::Changed(question, batch)));
    }

    fn set_timers(&mut self, inactivity: Duration, interval: Duration) -> Result<(), SessionEnd> {
        (self.inactivity, self.interval) = (inactivity, interval);
        if interval < MIN_INTERVAL {
            Err(SessionEnd::Fatal("a keepalive interval of under ten seconds"))
        } else {
            Ok(())
        }
    }

    fn keep_alive(&mut self, now: Instant) {
        self.request(
            now,
            Operation::Keepalive,
            Tlv::Keepalive { inactivity: DEFAULT_TIMEOUT, interval: self.pace.keepalive },
        );
    }

    fn request(&mut self, now: Instant, operation: Operation, tlv: Tlv) -> u16 {
        self.last_id = self.last_id.wrapping_add(1);
        while self.last_id == 0 || self.operations.contains_key(&self.last_id) {
            self.last_id = self.last_id.wrapping_add(1);
        }
        self.operations.insert(self.last_id, operation);
        self.unanswered.set(self.last_id, now + RESPONSE_WAIT);
        self.send(now, Dso::new(self.last_id, tlv));
        self.last_id
    }

    fn send(&mut self, now: Instant, message: Dso) {
        self.last_message = now;
        self.outputs.push_back(SessionOutput::Send(message));
    }
}

fn retry_delay(tlvs: &[Tlv]) -> Option<Duration> {
    tlvs.iter().find_map(|tlv| if let Tlv::RetryDelay(delay) = tlv { Some(*delay) } else { None })
}
