//! Answers that were just given, kept so that asking again costs a copy.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use super::answer::Answer;
use crate::wire::Question;
use crate::zone::{LinkId, Viewer};

/// TTLs count down, and a link must hear now and then that its records are in use.
const LIFE: Duration = Duration::from_secs(1);
/// An answer larger than this lasts for its second whatever changes: on a busy campus it would be read anew all the time.
const LARGE: usize = 1 << 20;
/// About how much memory the answers may take.
const MAX_BYTES: usize = 8 << 20;

/// All that an answer depends on, beside the links' caches.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Key {
    pub question: Question,
    pub viewer: Viewer,
}

#[derive(Debug, Default)]
pub(super) struct Memo {
    answers: HashMap<Key, Answer>,
    by_link: HashMap<LinkId, Vec<Key>>,
    bytes: usize,
    /// When all of it is dropped.
    pub expires: Option<Instant>,
}

impl Memo {
    /// Lets `reply` use the answer for `key`, if there is one.
    pub fn with<T>(&mut self, key: &Key, reply: impl FnOnce(&mut Answer) -> T) -> Option<T> {
        let answer = self.answers.get_mut(key)?;
        let before = answer.bytes();
        let result = reply(answer);
        self.bytes += answer.bytes().saturating_sub(before);
        if self.bytes > MAX_BYTES {
            self.clear();
        }
        Some(result)
    }

    pub fn insert(&mut self, now: Instant, key: Key, answer: Answer) {
        if self.bytes > MAX_BYTES {
            self.clear();
        }
        if answer.bytes() <= LARGE {
            answer.links().for_each(|link| self.by_link.entry(link.clone()).or_default().push(key.clone()));
        }
        self.bytes += answer.bytes();
        self.expires.get_or_insert(now + LIFE);
        self.answers.insert(key, answer);
    }

    /// Drops the answers that came from `link`.
    pub fn forget(&mut self, link: &LinkId) {
        for key in self.by_link.remove(link).unwrap_or_default() {
            self.answers.remove(&key);
        }
    }

    pub fn clear(&mut self) {
        *self = Self::default();
    }
}
