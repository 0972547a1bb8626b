//! From a disputed record back to the link (RFC 8765 §6.5).

use std::time::Instant;

use super::{Site, Source};
use crate::transport::Route;
use crate::wire::Record;

impl Site {
    /// Has the link checked for the record that a client got as `disputed`. `false` if that starts nothing.
    pub fn reconfirm(&mut self, now: Instant, route: Route, disputed: &Record) -> bool {
        let viewer = self.viewer(route);
        let location = self.locate(&disputed.question(), &viewer);
        let Some(Source::Links(feeds)) = location.map(|it| it.source) else { return false };
        // Translation has no inverse for data such as `adminurl`, so the record is found by translating forwards.
        let found = feeds.iter().find_map(|feed| {
            let mut cached = self.link(&feed.link)?.engine.cache().answers(&feed.question).map(|(it, _)| it);
            let cached = cached.find(|it| feed.mapping.translate(it).as_ref() == Some(disputed))?;
            self.judge(now, feed, &viewer.view, cached).record.map(|_| (&feed.link, cached.clone()))
        });
        found.is_some_and(|(link, cached)| self.engine(link).is_some_and(|engine| engine.reconfirm(now, &cached)))
    }
}
