//! From a disputed record back to the link or the remote that it came from (RFC 8765 §6.5).

use std::time::Instant;

use super::Site;
use crate::exchange::Route;
use crate::wire::Record;

impl Site {
    /// Has the link checked for the record that a client got as `disputed`. `false` if that starts nothing.
    pub fn reconfirm(&mut self, now: Instant, route: Route, disputed: &Record) -> bool {
        let viewer = self.viewer(route);
        let location = self.locate(&disputed.question(), &viewer);
        let Some(location) = location else { return self.reconfirm_remote(now, &viewer.view, disputed) };
        // Translation has no inverse for data such as `adminurl`, so the record is found by translating forwards.
        let found = location.source.feeds().iter().find_map(|feed| {
            let mut cached = self.answers(feed, &feed.question).into_iter();
            let cached = cached.find(|it| feed.mapping.translate(it).as_ref() == Some(disputed))?;
            self.judge(now, feed, &viewer.view, &cached).record.map(|_| (&feed.link, cached))
        });
        let Some((source, cached)) = found else { return false };
        match self.remote_mut(source) {
            Some(remote) => remote.reconfirm(now, &cached),
            None => self.engine(source).is_some_and(|engine| engine.reconfirm(now, &cached)),
        }
    }
}
