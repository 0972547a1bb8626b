//! Answers that were just given, kept so that asking again costs a copy.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::answer::{Answer, Basis};
use crate::site::Viewer;
use crate::wire::Question;

/// TTLs count down, and a link must hear now and then that its records are in use.
const LIFE: Duration = Duration::from_secs(1);
/// An answer larger than this lasts for its second whatever changes: on a busy link it would be read anew all the time.
const LARGE: usize = 1 << 20;
/// About how much memory the answers may take.
const MAX_BYTES: usize = 8 << 20;

/// All that an answer depends on, beside the links' caches.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct AnswerKey {
    pub question: Question,
    pub viewer: Viewer,
    /// A reply on a connection has room for more of a group's list.
    pub is_stream: bool,
}

#[derive(Debug, Default)]
pub(super) struct AnswerCache {
    answers: HashMap<Arc<AnswerKey>, Answer>,
    by_basis: HashMap<Basis, Vec<Arc<AnswerKey>>>,
    bytes: usize,
    /// When all of it is dropped.
    pub expires: Option<Instant>,
}

impl AnswerCache {
    /// Lets `reply` use the answer for `key`, if there is one.
    pub fn with<T>(&mut self, key: &AnswerKey, reply: impl FnOnce(&mut Answer) -> T) -> Option<T> {
        let answer = self.answers.get_mut(key)?;
        let before = answer.bytes();
        let result = reply(answer);
        // Another form of reply may have brought more additional records.
        if answer.bytes() > before {
            self.bytes += answer.bytes() - before;
            index(&mut self.by_basis, &Arc::new(key.clone()), answer);
            self.keep_to_size();
        }
        Some(result)
    }

    pub fn insert(&mut self, now: Instant, key: AnswerKey, mut answer: Answer) {
        self.keep_to_size();
        let key = Arc::new(key);
        index(&mut self.by_basis, &key, &mut answer);
        self.bytes += answer.bytes();
        self.expires.get_or_insert(now + LIFE);
        self.answers.insert(key, answer);
    }

    /// Drops the answers that rest on `basis`.
    pub fn forget(&mut self, basis: &Basis) {
        for key in self.by_basis.remove(basis).unwrap_or_default() {
            self.answers.remove(&key);
        }
    }

    pub fn clear(&mut self) {
        *self = Self::default();
    }

    fn keep_to_size(&mut self) {
        if self.bytes > MAX_BYTES {
            self.clear();
        }
    }
}

fn index(by_basis: &mut HashMap<Basis, Vec<Arc<AnswerKey>>>, key: &Arc<AnswerKey>, answer: &mut Answer) {
    let is_large = answer.bytes() > LARGE;
    let bases = answer.take_bases();
    if is_large {
        return;
    }
    for basis in bases {
        by_basis.entry(basis).or_default().push(key.clone());
    }
}
