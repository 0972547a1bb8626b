//! Which details of a browse are followed. A proxy grants one address a few thousand subscriptions, and each service
//! needs four, so those beyond the first take turns. It has no clock, and counts the ticks that it is given.

use std::collections::{BTreeSet, HashMap, HashSet, VecDeque};
use std::time::Duration;

use crate::client::watch::chains::Need;
use crate::client::{Event, Question, Record, Status, Type};

pub(super) const TICK: Duration = Duration::from_millis(50);
/// So many details are followed for good, and so many more at a time. Together they stay below the 3,750 that a proxy
/// grants one address on one link.
pub(crate) const STEADY: usize = 2000;
pub(crate) const MAX_TURNS: usize = 1000;
/// In ticks from its status: a turn lasts this long once it has an answer, and otherwise longer.
const ANSWERED_TURN: u32 = 3;
const LONGEST_TURN: u32 = 50;
/// How many details get a further turn in each tick.
const REPEATS: usize = 10;

#[derive(Debug, Default)]
pub(crate) struct QuestionSchedule {
    steady: HashSet<Question>,
    turns: HashMap<Question, QuestionTurn>,
    /// Those that take turns and have not had their first, and those that have.
    unseen: HashSet<Question>,
    seen: BTreeSet<Question>,
    /// The order of first turns. It may hold some that are no longer wanted.
    queue: VecDeque<Question>,
    last_repeated: Option<Question>,
    needs: VecDeque<Need>,
}

#[derive(Debug, Default)]
struct QuestionTurn {
    /// Since its last status, if it has had one.
    ticks: Option<u32>,
    has_failed: bool,
    records: BTreeSet<Record>,
}

impl QuestionSchedule {
    /// Takes a need of the catalog. Lists are always followed.
    pub fn take(&mut self, need: Need) {
        match need {
            Need::Ask(question) if question.rtype == Type::PTR => self.needs.push_back(Need::Ask(question)),
            Need::Ask(question) if self.steady.len() < STEADY => {
                self.steady.insert(question.clone());
                self.needs.push_back(Need::Ask(question));
            }
            Need::Ask(question) => {
                self.unseen.insert(question.clone());
                // Addresses complete a service that has been begun.
                match question.rtype {
                    Type::A | Type::AAAA => self.queue.push_front(question),
                    _ => self.queue.push_back(question),
                }
            }
            Need::Forget(question) => {
                self.steady.remove(&question);
                self.turns.remove(&question);
                self.unseen.remove(&question);
                self.seen.remove(&question);
                self.needs.push_back(Need::Forget(question));
            }
        }
    }

    /// What the watch is to follow, or to let go.
    pub fn poll_need(&mut self) -> Option<Need> {
        self.needs.pop_front()
    }

    /// Whether any detail takes turns, so that there must be ticks.
    pub fn is_running(&self) -> bool {
        !self.unseen.is_empty() || !self.seen.is_empty()
    }

    /// The details whose first turn is not over.
    pub fn unseen(&self) -> &HashSet<Question> {
        &self.unseen
    }

    /// Whether it is the turn of `question`.
    pub fn has_turn(&self, question: &Question) -> bool {
        self.turns.contains_key(question)
    }

    /// Takes an event of a question whose turn it is.
    pub fn hear(&mut self, question: &Question, event: &Event) {
        let Some(turn) = self.turns.get_mut(question) else { return };
        match event {
            Event::Added(record) => {
                turn.records.insert(record.clone());
            }
            Event::Removed(record) => {
                turn.records.remove(record);
            }
            Event::Status(status) => {
                turn.ticks = Some(0);
                turn.has_failed = matches!(status, Status::Interrupted(_) | Status::Failed(_));
            }
        }
    }

    /// Starts and ends turns, and returns the whole answer of each that has ended with one.
    pub fn tick(&mut self) -> Vec<(Question, BTreeSet<Record>)> {
        let mut answered = HashSet::new();
        for (question, turn) in &mut self.turns {
            turn.ticks = turn.ticks.map(|ticks| ticks + 1);
            if !turn.records.is_empty() {
                answered.insert(question.clone());
                // Many hosts have addresses of one family only.
                if question.rtype == Type::A || question.rtype == Type::AAAA {
                    answered.extend([Type::A, Type::AAAA].map(|rtype| Question::new(question.name.clone(), rtype)));
                }
            }
        }
        let length = |question: &Question| if answered.contains(question) { ANSWERED_TURN } else { LONGEST_TURN };
        let over = self.turns.extract_if(|question, turn| turn.ticks >= Some(length(question)));
        let mut answers = Vec::new();
        for (question, turn) in over {
            self.unseen.remove(&question);
            self.seen.insert(question.clone());
            self.needs.push_back(Need::Forget(question.clone()));
            if !turn.has_failed {
                answers.push((question, turn.records));
            }
        }
        while self.turns.len() < MAX_TURNS
            && let Some(question) = self.queue.pop_front()
        {
            if self.unseen.contains(&question) {
                self.start(question);
            }
        }
        if self.unseen.is_empty() {
            self.repeat();
        }
        answers
    }

    /// Gives the next few in the round a further turn.
    fn repeat(&mut self) {
        let last = self.last_repeated.take();
        let rest = last.as_ref().map_or(self.seen.range::<Question, _>(..), |last| self.seen.range(last..));
        let room = REPEATS.min(MAX_TURNS - self.turns.len());
        let next: Vec<_> = rest.filter(|question| Some(*question) != last.as_ref()).take(room).cloned().collect();
        self.last_repeated = if room == 0 { last } else { next.last().cloned() };
        for question in next {
            self.start(question);
        }
    }

    fn start(&mut self, question: Question) {
        if !self.turns.contains_key(&question) {
            self.turns.insert(question.clone(), QuestionTurn::default());
            self.needs.push_back(Need::Ask(question));
        }
    }
}
