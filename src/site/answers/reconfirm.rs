//! From a disputed record back to the link or the remote that it came from (RFC 8765 §6.5).

use std::time::Instant;

use crate::exchange::Route;
use crate::remote::Remote;
use crate::site::{Answers, Site, Sources, View};
use crate::wire::{InstanceName, Name, Record};

/// Has the link checked for the record that a client got as `disputed`. `false` if that starts nothing.
pub fn reconfirm(now: Instant, site: &Site, sources: &mut Sources, route: Route, disputed: &Record) -> bool {
    let viewer = site.viewer(route);
    let location = site.locate(&disputed.question(), &viewer);
    let Some(location) = location else { return pass_on(now, sources, &viewer.view, disputed) };
    // Translation has no inverse for data such as `adminurl`, so the record is found by translating forwards.
    let found = location.source.feeds().iter().find_map(|feed| {
        let mut cached = sources.answers(feed, &feed.question).into_iter();
        let cached = cached.find(|it| feed.mapping.translate(it).as_ref() == Some(disputed))?;
        Answers { site, sources }.judge(now, feed, &viewer.view, &cached).record.map(|_| (&feed.link, cached))
    });
    let Some((source, cached)) = found else { return false };
    match sources.wake_remote(source) {
        Some(remote) => remote.reconfirm(now, &cached),
        None => sources.wake(source).is_some_and(|engine| engine.reconfirm(now, &cached)),
    }
}

/// Passes on a dispute of `record`, which is in none of our zones, if a client with `view` may know of it.
fn pass_on(now: Instant, sources: &mut Sources, view: &View, record: &Record) -> bool {
    let may_know = |name: &str| match InstanceName::parse(&record.name) {
        Some(_) => view.sees_instance(name, &record.name, None),
        None => view.sees_hosts(name),
    };
    let is_its = |remote: &&Remote| remote.speaks_for(record) && may_know(&remote.config().name.value);
    let name = sources.remotes().find(is_its).map(|remote| remote.config().name.value.clone());
    // Only we know a browse by its name in `.local`.
    let name = name.filter(|_| !record.name.is_within(Name::local()));
    name.and_then(|name| sources.wake_remote(&name)).is_some_and(|remote| remote.reconfirm(now, record))
}
