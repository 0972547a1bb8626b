use std::collections::{BTreeSet, HashSet};

use super::*;
use crate::client::browse::schedule::{MAX_TURNS, QuestionSchedule, STEADY};
use crate::client::watch::chains::Need::{Ask, Forget};
use crate::client::{Error, Event, Status};

const DETAILS: usize = 6000;

fn detail(n: usize) -> Question {
    question(&format!("{n}.{PRINTERS}"), Type::TXT)
}

fn text(question: &Question, string: &str) -> Record {
    Record::new(question.name.clone(), Type::TXT, Data::from_strings([string]))
}

struct Browse {
    schedule: QuestionSchedule,
    followed: HashSet<Question>,
}

impl Browse {
    fn new() -> Self {
        let mut schedule = QuestionSchedule::default();
        for n in 0..DETAILS {
            schedule.take(Ask(detail(n)));
        }
        Self { schedule, followed: HashSet::new() }
    }

    /// The answers of the turns that end within `ticks`, while each new question gets the events of `server`.
    fn run(&mut self, ticks: usize, server: impl Fn(&Question) -> Vec<Event>) -> Vec<(Question, BTreeSet<Record>)> {
        let mut answers = Vec::new();
        for _ in 0..ticks {
            answers.extend(self.schedule.tick());
            while let Some(need) = self.schedule.poll_need() {
                match need {
                    Ask(question) => {
                        for event in &server(&question) {
                            self.schedule.hear(&question, event);
                        }
                        assert!(self.followed.insert(question));
                    }
                    Forget(question) => assert!(self.followed.remove(&question)),
                }
                assert!(self.followed.len() <= STEADY + MAX_TURNS);
            }
        }
        answers
    }
}

fn answering(string: &str) -> impl Fn(&Question) -> Vec<Event> {
    move |question| vec![Event::Status(Status::Polling(None)), Event::Added(text(question, string))]
}

#[test]
fn every_detail_is_read_and_read_again_with_few_followed_at_once() {
    let mut browse = Browse::new();
    for (ticks, string) in [(20, "old"), (450, "new")] {
        let answers: HashSet<_> = browse.run(ticks, answering(string)).into_iter().collect();
        for question in (STEADY..DETAILS).map(detail) {
            assert!(answers.contains(&(question.clone(), [text(&question, string)].into())), "{question}");
        }
        assert!(browse.schedule.unseen().is_empty());
    }
}

#[test]
fn a_turn_during_an_outage_removes_nothing_and_holds_up_no_other() {
    let mut browse = Browse::new();
    let outage = |_: &Question| vec![Event::Status(Status::Interrupted(Error::unavailable("proxy", "no reply")))];
    assert_eq!(browse.run(300, outage), []);
    assert!(browse.schedule.unseen().is_empty());
}
