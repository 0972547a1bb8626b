//! Takes notifications, and says which child to check when (RFC 9859 §4.3, §5).

use std::collections::HashMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use crate::support::{RateLimit, Timers};
use crate::wire::{Asked, CLASS_IN, Header, Message, Name, Opcode, Question, Rcode, Reader, Type, Writer};

/// Notifications a second that are heeded from one source. The others are acknowledged all the same.
const PER_SOURCE: u32 = 50;
/// The least time between two checks of one child. A notification within it is put off, not lost.
const HOLD_OFF: Duration = Duration::from_secs(5);
/// When a check that failed is made again. After the last, it is left to the scan.
const RETRIES: [Duration; 3] = [Duration::from_secs(10), Duration::from_secs(60), Duration::from_secs(600)];
/// How many checks notifications may have waiting or held off.
const MAX_SUBJECTS: usize = 20_000;
/// The EDNS option that asks for reports of errors (RFC 9567 §5).
const REPORT_CHANNEL: u16 = 18;

/// The checks to make, each of a child and a type.
#[derive(Debug)]
pub struct Inbox {
    zones: Vec<Name>,
    subjects: HashMap<Question, InboxKey>,
    timers: Timers<Question>,
    sources: RateLimit,
}

/// That someone asked for a check, and is waiting for what comes of it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Notice {
    /// The domain where they would hear of an error. Anyone can name any.
    pub channel: Option<Name>,
}

/// How a check ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    /// The request was followed, or there was none, or policy turned it down.
    Settled,
    /// Another try may go better.
    Failed,
}

#[derive(Debug, Default)]
struct InboxKey {
    notice: Option<Notice>,
    is_wanted: bool,
    is_running: bool,
    failures: usize,
    not_before: Option<Instant>,
}

impl Inbox {
    /// An inbox for the children of `zones`.
    pub fn new(zones: Vec<Name>) -> Self {
        Self { zones, subjects: HashMap::new(), timers: Timers::default(), sources: RateLimit::default() }
    }

    /// The nearest of our zones above `child`.
    pub fn parent_of(&self, child: &Name) -> Option<&Name> {
        self.zones.iter().filter(|zone| child.is_within(zone) && child != *zone).max_by_key(|zone| zone.as_wire().len())
    }

    /// Takes a message, and returns its response.
    pub fn receive(&mut self, now: Instant, source: IpAddr, packet: &[u8]) -> Option<Vec<u8>> {
        let message = Message::parse(packet).ok().filter(|it| !it.header.has(Header::QR))?;
        let first = message.questions.first();
        let mut names = message
            .questions
            .iter()
            .map(|it| &it.question.name)
            .chain(message.answers.iter().map(|it| &it.record.name));
        if first.is_some_and(|first| names.any(|name| *name != first.question.name)) {
            return None;
        }
        let is_supported = |rtype| matches!(rtype, Type::CDS | Type::CSYNC);
        let rcode = match first {
            _ if message.header.opcode() != Opcode::NOTIFY => Rcode::NOTIMP,
            Some(asked) if message.damaged > 0 || asked.class != CLASS_IN => Rcode::FORMERR,
            Some(_) if !message.questions.iter().all(|it| is_supported(it.question.rtype)) => Rcode::NOTIMP,
            Some(asked) if self.parent_of(&asked.question.name).is_none() => Rcode::NOTAUTH,
            Some(_) => Rcode::NOERROR,
            None => Rcode::FORMERR,
        };
        if rcode == Rcode::NOERROR && self.subjects.len() < MAX_SUBJECTS && self.sources.admits(now, source, PER_SOURCE)
        {
            let option = message.edns.iter().flat_map(|it| &it.options).find(|(code, _)| *code == REPORT_CHANNEL);
            let notice = Notice { channel: option.and_then(|(_, data)| Reader::new(data).name().ok()) };
            for Asked { question, .. } in &message.questions {
                self.subjects.entry(question.clone()).or_default().notice = Some(notice.clone());
                self.want(now, question.clone());
            }
        }
        let edns = message.edns.as_ref().map(|_| Default::default());
        let mut writer = Writer::new(message.header.reply(rcode).with(Header::AA), 512).with_edns(edns);
        if let Some(asked) = first {
            writer.question(&asked.question, asked.class);
        }
        Some(writer.finish())
    }

    /// Has `subject` checked at `at`, or as soon after as its hold-off allows.
    pub fn want(&mut self, at: Instant, subject: Question) {
        let state = self.subjects.entry(subject.clone()).or_default();
        state.is_wanted = true;
        if !state.is_running {
            self.timers.hasten(subject, state.not_before.map_or(at, |not_before| not_before.max(at)));
        }
    }

    /// When [`Self::poll`] may have something.
    pub fn poll_timeout(&self) -> Option<Instant> {
        self.timers.next()
    }

    /// A check to start, and the notification that led to it. [`Self::finish`] must follow.
    pub fn poll(&mut self, now: Instant) -> Option<(Question, Option<Notice>)> {
        loop {
            let subject = self.timers.pop(now)?;
            if let Some(state) = self.subjects.get_mut(&subject).filter(|state| state.is_wanted) {
                state.is_wanted = false;
                state.is_running = true;
                return Some((subject, state.notice.take()));
            }
            self.subjects.remove(&subject);
        }
    }

    /// Notes the end of a check.
    pub fn finish(&mut self, now: Instant, subject: Question, ending: Ending) {
        let Some(state) = self.subjects.get_mut(&subject) else { return };
        let has_failed = ending == Ending::Failed;
        let retry = RETRIES.get(state.failures).copied().filter(|_| has_failed && !state.is_wanted);
        state.failures = if has_failed { state.failures + 1 } else { 0 };
        state.is_running = false;
        state.is_wanted |= retry.is_some();
        state.not_before = Some(now + HOLD_OFF);
        self.timers.set(subject, now + retry.unwrap_or(HOLD_OFF));
    }
}
