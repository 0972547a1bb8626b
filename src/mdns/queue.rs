//! Questions that wait for the link's budget.

use std::collections::{HashMap, VecDeque};
use std::net::IpAddr;

use crate::wire::Question;

/// On whose behalf a question is put.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Requester {
    Client(IpAddr),
    /// A resolver that passes on a flood for names that nobody has must still find the printers.
    ClientOfKnownName(IpAddr),
    /// Refreshes, and the questions that subscribers share.
    Upkeep,
}

/// Where a question goes in its lane.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum LanePlace {
    /// A client is waiting. When a resolver has flooded its own lane, the newest question is the one that can still
    /// be answered in time.
    First,
    Last,
}

/// One lane for each asker, served in turns. A question may stand in several lanes.
#[derive(Debug, Default)]
pub(super) struct FairQueue {
    lanes: HashMap<Requester, VecDeque<Question>>,
    turns: VecDeque<Requester>,
    length: usize,
}

impl FairQueue {
    pub fn push(&mut self, asker: Requester, question: Question, turn: LanePlace) {
        let lane = self.lanes.entry(asker).or_insert_with(|| {
            self.turns.push_back(asker);
            VecDeque::new()
        });
        match turn {
            LanePlace::First => lane.push_front(question),
            LanePlace::Last => lane.push_back(question),
        }
        self.length += 1;
    }

    pub fn peek(&self) -> Option<&Question> {
        self.lanes.get(self.turns.front()?)?.front()
    }

    pub fn pop(&mut self) -> Option<Question> {
        let asker = self.turns.pop_front()?;
        let lane = self.lanes.get_mut(&asker)?;
        let question = lane.pop_front();
        if lane.is_empty() {
            self.lanes.remove(&asker);
        } else {
            self.turns.push_back(asker);
        }
        self.length -= 1;
        question
    }

    pub fn len(&self) -> usize {
        self.length
    }

    /// Drops what `keep` turns down, and repeats within a lane.
    pub fn prune(&mut self, keep: impl Fn(&Question) -> bool) {
        self.lanes.retain(|_, lane| {
            let mut seen = std::collections::HashSet::new();
            lane.retain(|question| keep(question) && seen.insert(question.clone()));
            !lane.is_empty()
        });
        self.turns.retain(|asker| self.lanes.contains_key(asker));
        self.length = self.lanes.values().map(VecDeque::len).sum();
    }
}
