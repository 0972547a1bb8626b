//! A whole campus behind one proxy, at the default limits.

use std::collections::{HashMap, VecDeque};
use std::ops::Range;
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use linkzone::internals::wire::{Name, Type};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::probe::RoundTrips;
use crate::queries::{KNOT_PORT, knot};
use crate::rig::{Devices, Digest, Rig, Server, Service, Subscriber, client, eventually, ip, metric, refusals};
use crate::{compare, limit, parameter};

const LINKS: usize = 1000;
const SERVICES_PER_LINK: usize = 50;
const CLASSES: usize = 100;
const SESSIONS: usize = 10_000;
const GROUP_SESSIONS: usize = 1000;
/// Each share offers the printers of so many links to every tenth of them.
const LINKS_PER_SHARE: usize = 100;
const SHARED_TO: usize = LINKS / 10;
/// Long enough to take in the refresh of every SRV record.
const SECONDS: usize = 100;
const TYPES: usize = 10;
const CHANGE_INTERVAL: Duration = Duration::from_millis(10);
const UPSET_INTERVAL: Duration = Duration::from_secs(10);
/// How often a client on a link that is shared to asks for printers.
const ASK_INTERVAL: Duration = Duration::from_secs(20);
/// How long the subscribers may take to be right, at the start and at the end.
const SETTLING: [Duration; 2] = [Duration::from_secs(120), Duration::from_secs(15)];

struct Campus {
    rig: Rig,
    devices: Devices,
    types: usize,
}

struct Session {
    subscriber: Subscriber<Digest>,
    class: usize,
    kind: usize,
    /// The link that it browses, or `None` for the group.
    link: Option<usize>,
}

pub fn measure() {
    let (time, began) = (Duration::from_secs(parameter("seconds", SECONDS) as u64), Instant::now());
    let (rig, all_cores) = (Rig::new(LINKS), sched_getaffinity(Pid::from_raw(0)).unwrap());
    let mut second_core = CpuSet::new();
    second_core.set(1).unwrap();
    sched_setaffinity(Pid::from_raw(0), &second_core).unwrap();
    let campus = Campus { devices: Devices::new(&rig), rig, types: parameter("types", TYPES) };
    campus.configure(0);
    let proxy = campus.rig.serve(&["taskset", "-c", "0"], LINKS);
    let _knot = knot(&campus.rig, &Service::new(0, "_ipp", "lan0.example.net").0);
    let query = Rig::query("printer0.lan0.example.net", Type::A, false);
    for link in 0..LINKS {
        campus.devices.plug_all(link, (0..SERVICES_PER_LINK).map(|n| campus.service(link, n)));
    }
    eventually(|| Rig::ask(&Rig::udp(KNOT_PORT), &query).is_some_and(|reply| reply.answers.len() == 1));
    let mut sessions = campus.subscribe();
    campus.keep_asking(ASK_INTERVAL);
    let wrong_at_first = campus.settle(&mut sessions, 0, SETTLING[0]);
    eprintln!("campus: set up in {:.0?}, with {:.0?} of the proxy's CPU", began.elapsed(), proxy.cpu());

    let (before, start) = (proxy.cpu(), Instant::now());
    let (reloads, [ours, theirs]) = thread::scope(|scope| {
        let query = &query;
        let probes = [53, KNOT_PORT].map(|port| scope.spawn(move || RoundTrips::measure(port, query, time)));
        scope.spawn(|| campus.churn(time));
        scope.spawn(|| campus.keep_asking(time));
        let upsets = scope.spawn(|| campus.upset(&proxy, time));
        while start.elapsed() < time {
            catch_up(&mut sessions[..GROUP_SESSIONS]);
            sleep(Duration::from_millis(250));
        }
        let (reloads, load) = (upsets.join().unwrap(), (proxy.cpu() - before).div_duration_f64(start.elapsed()));
        limit("Campus: CPU, of one core", load * 100.0, 50.0, " %");
        (reloads, probes.map(|probe| probe.join().unwrap()))
    });
    let wrong = wrong_at_first + campus.settle(&mut sessions, reloads, SETTLING[1]);

    limit("Campus: peak memory", proxy.memory("VmHWM") / 1024.0, 512.0, " MiB");
    for share in [0.5, 0.99, 1.0] {
        eprintln!(
            "campus: {share} of the round trips within {:.1?}; Knot {:.1?}",
            ours.quantile(share),
            theirs.quantile(share)
        );
    }
    let measure = "Campus: 99.9th percentile of a cached query's round trip";
    compare(measure, ours.quantile(0.999), ("Knot", theirs.quantile(0.999)), 10.0);
    limit("Campus: subscribers with a wrong set", wrong as f64, 0.0, "");
    let miscount = metric(&campus.rig, "share_offered").abs_diff(campus.offers());
    limit("Campus: printers too few or too many in the shares", miscount as f64, 0.0, "");
    limit("Campus: refused, dropped or unanswered", (refusals(&campus.rig) + ours.unanswered()) as f64, 0.0, "");
    let overtaken = reloads - campus.rig.log("proxy").matches("reloaded the").count();
    limit("Campus: reloads not done before the next", overtaken as f64, 0.0, "");
    limit("Campus: most queries on a link in a second", campus.devices.busiest_second() as f64, 20.0, "");
    sched_setaffinity(Pid::from_raw(0), &all_cores).unwrap();
}

impl Campus {
    /// Writes the configuration as it is after so many `reloads`.
    fn configure(&self, reloads: usize) {
        let mut toml = String::from("[[group]]\ndomain = 'campus.example.net'\n");
        for class in 0..CLASSES {
            let links = interfaces(hidden_links(class, reloads));
            toml += &format!("[[rule]]\nclients = ['{}/24']\nlinks = {links:?}\naction = 'deny'\n", client(class, 0));
        }
        for first in (0..LINKS).step_by(LINKS_PER_SHARE) {
            let links = first..first + LINKS_PER_SHARE;
            let (from, to) = (interfaces(links.clone()), interfaces(links.step_by(LINKS / SHARED_TO)));
            toml += &format!("[[share]]\nservices = ['printing']\nfrom = {from:?}\nto = {to:?}\n");
        }
        self.rig.configure(&toml);
    }

    /// The `n`th service that `link` has had. No two on the campus have one name.
    fn service(&self, link: usize, n: usize) -> Service {
        Service::new(1000 * link + n, &type_label(n % self.types), "local").on_link(link)
    }

    /// Those that browse the group come first. Each class browses each type.
    fn subscribe(&self) -> Vec<Session> {
        let (trust, mut sessions) = (self.rig.trust(), Vec::new());
        for n in 0..SESSIONS {
            let (class, host) = (n % CLASSES, n / CLASSES);
            let (kind, link) = match n < GROUP_SESSIONS {
                true => (host % self.types, None),
                false => ((n + n / LINKS) % self.types, Some(n % LINKS)),
            };
            let zone = link.map_or("campus".into(), |link| format!("lan{link}"));
            let mut subscriber = Subscriber::connect(&trust, client(class, host), 853).expect("a session was refused");
            let list = format!("{}._tcp.{zone}.example.net", type_label(kind));
            subscriber.subscribe(&list).expect("a subscription was refused");
            sessions.push(Session { subscriber, class, kind, link });
        }
        sessions
    }

    /// Clients ask by mDNS, on each link that is shared to in turn.
    fn keep_asking(&self, time: Duration) {
        for n in ticks(ASK_INTERVAL / SHARED_TO as u32, time) {
            self.devices.browse(n * LINKS / SHARED_TO % LINKS);
        }
    }

    /// A link's changes are by turns the goodbye of its oldest service and the arrival of a new one. The very first
    /// service stays, as the probe asks for it.
    fn churn(&self, time: Duration) {
        let mut rng = SmallRng::seed_from_u64(1);
        let mut present = vec![VecDeque::from_iter(0..SERVICES_PER_LINK); LINKS];
        for _ in ticks(CHANGE_INTERVAL, time) {
            let link = rng.random_range(1..LINKS);
            let numbers = &mut present[link];
            if numbers.len() < SERVICES_PER_LINK {
                let next = numbers[numbers.len() - 1] + 1;
                numbers.push_back(next);
                self.devices.plug(link, self.service(link, next));
            } else if let Some(oldest) = numbers.pop_front() {
                self.devices.unplug(link, &self.service(link, oldest));
            }
        }
    }

    /// Reloads with one rule changed, and takes a link down for a second, by turns. Returns the number of reloads.
    fn upset(&self, proxy: &Server, time: Duration) -> usize {
        let mut reloads = 0;
        for n in ticks(UPSET_INTERVAL, time) {
            reloads += 1;
            self.configure(reloads);
            proxy.reload();
            sleep(UPSET_INTERVAL / 2);
            for state in ["down", "up"] {
                self.rig.on_router(|| ip(&format!("link set lan{} {state}\n", 1 + n * 83 % (LINKS - 1))));
                sleep(Duration::from_secs(1));
            }
        }
        reloads
    }

    /// Reads until every session has the right set, for `patience` at most. Returns how many have not.
    fn settle(&self, sessions: &mut [Session], reloads: usize, patience: Duration) -> usize {
        let deadline = Instant::now() + patience;
        let on_links: Vec<Vec<Digest>> = (0..LINKS).map(|link| self.digests(link)).collect();
        let mut known = HashMap::new();
        let mut right_set = |session: &Session| {
            *known.entry((session.class, session.kind, session.link)).or_insert_with(|| {
                let links = session.link.map_or(0..LINKS, |link| link..link + 1);
                let seen = links.filter(|link| !hidden_links(session.class, reloads).contains(link));
                seen.map(|link| on_links[link][session.kind]).fold(Digest::default(), Digest::join)
            })
        };
        loop {
            catch_up(sessions);
            let wrong = sessions.iter().filter(|session| session.subscriber.mirror != right_set(session)).count();
            if wrong == 0 || Instant::now() > deadline {
                return wrong;
            }
            sleep(Duration::from_millis(100));
        }
    }

    /// The instances of each type on `link`.
    fn digests(&self, link: usize) -> Vec<Digest> {
        (0..self.types).map(|kind| Digest::of(self.instances(link, kind))).collect()
    }

    fn instances(&self, link: usize, kind: usize) -> impl Iterator<Item = Name> {
        let label = type_label(kind);
        self.devices.names(link).into_iter().filter(move |name| name.labels().nth(1) == Some(label.as_bytes()))
    }

    /// How many printers the shares should offer, on all their links together.
    fn offers(&self) -> usize {
        let printers: Vec<_> = (0..LINKS).map(|link| self.instances(link, 0).count()).collect();
        let of_share = |link: usize| printers.chunks(LINKS_PER_SHARE).nth(link / LINKS_PER_SHARE).unwrap();
        (0..LINKS).step_by(LINKS / SHARED_TO).map(|link| of_share(link).iter().sum::<usize>() - printers[link]).sum()
    }
}

/// Each class is denied ten links of its own. Every other reload gives one of them back to the first class.
fn hidden_links(class: usize, reloads: usize) -> Range<usize> {
    let given_back = if class == 0 { reloads % 2 } else { 0 };
    10 * class..10 * class + 10 - given_back
}

fn interfaces(links: impl Iterator<Item = usize>) -> Vec<String> {
    links.map(|link| format!("lan{link}")).collect()
}

fn type_label(kind: usize) -> String {
    if kind == 0 { "_ipp".into() } else { format!("_type{kind}") }
}

fn catch_up(sessions: &mut [Session]) {
    for session in sessions {
        session.subscriber.catch_up().expect("a session was ended");
    }
}

/// Counts from 0, once each `interval`, for `time`.
pub fn ticks(interval: Duration, time: Duration) -> impl Iterator<Item = usize> {
    let (start, mut numbers) = (Instant::now(), 0..time.div_duration_f64(interval).ceil() as usize);
    std::iter::from_fn(move || {
        let n = numbers.next()?;
        sleep((interval * n as u32).saturating_sub(start.elapsed()));
        Some(n)
    })
}
