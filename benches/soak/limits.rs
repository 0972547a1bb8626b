//! Lowers each cap of `[limits]` in turn, and asks for far more than it allows of a proxy that has little memory.

use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::time::{Duration, Instant};
use std::{fs, iter};

use linkzone::internals::config::SECTIONS;
use linkzone::internals::wire::{Header, Llq, MAX_DATAGRAM, Question, Rcode, Type};

use crate::clients::{Client, absent, printers, receive, send};
use crate::llq::{Failure, Follower};
use crate::rig::metric;
use crate::rig::{Devices, Rig, Service, Subscriber, eventually};
use crate::share_limits::{self, SHARE};

/// Of heap and stacks. The services of one flood would take more.
const MEMORY: &str = "--data=41943040";
pub const CAP: usize = 64;
const CAP_BYTES: usize = 16_384;
pub const ATTEMPTS: usize = 1000;
const SERVICES: usize = 30_000;
/// Well short of `negative-wait`, so that no timeout passes for a refusal.
const QUICK: Duration = Duration::from_secs(2);
pub const GREEDY: Client = Client(1);
pub const NEWCOMER: Client = Client(16);

/// Link 0 takes the load. Link 1 has a bystander. Link 2 is for twins.
pub struct Trial {
    pub rig: Rig,
    pub devices: Devices,
    pub refused: usize,
    slowest: Option<Duration>,
    /// What was granted, which is held until the bystander has been served.
    held: Vec<Box<dyn Send>>,
}

type Drive = fn(&mut Trial);

/// The counter that a cap's refusals go to, and the way past the cap.
fn plan(key: &str) -> (&'static str, Drive) {
    match key {
        "cache-records" => ("evicted", |it| it.flood_cache("cache_records{link=\"lan0\"}", CAP)),
        "cache-bytes" => ("evicted", |it| it.flood_cache("cache_bytes{link=\"lan0\"}", CAP_BYTES)),
        "questions-per-link" => ("questions_refused", |it| it.share(Trial::query)),
        "pending-queries" => ("queries_refused", |it| it.share(Trial::query)),
        "tcp-connections" => ("connections_refused", |it| it.share(Trial::connection)),
        "sessions" => ("connections_refused", |it| it.exhaust(|it, n| it.session(Client(1 + n as u8 % 8), n))),
        "sessions-per-address" => ("connections_refused", |it| it.share(Trial::session)),
        "subscriptions" | "subscriptions-per-session" | "watches-per-link" | "watched-questions" => {
            ("subscriptions_refused", Trial::subscriptions)
        }
        "llqs" => ("llqs_refused", |it| it.exhaust(|it, n| it.llq(Client(1 + n as u8 % 8), n))),
        "llqs-per-address" => ("llqs_refused", |it| it.share(Trial::llq)),
        "half-open-llqs" => ("llqs_dropped", Trial::half_open_llqs),
        "llq-backlog" => ("llqs_refused", Trial::llq_backlog),
        "send-buffer-bytes" => ("slow_readers", Trial::stall),
        "share-rate" => ("one_shots_dropped", share_limits::rate),
        "shared-services" => ("share_services_refused", share_limits::services),
        "share-questions" => ("share_questions_refused", share_limits::questions),
        "shared-names" => ("share_services_refused", share_limits::names),
        _ => panic!("nothing drives `{key}` past its value; add it here"),
    }
}

pub fn drive_all() {
    println!("| Cap | Refused | Slowest refusal | Counter | Peak memory |\n|---|---|---|---|---|");
    let keys = SECTIONS.iter().find(|section| section.name() == "limits").unwrap().keys;
    let plans: Vec<_> = keys.iter().map(|(key, _)| (key, plan(key))).collect();
    for (key, (counter, drive)) in plans {
        let (rig, cap) = (Rig::new(3), if key.ends_with("bytes") { CAP_BYTES } else { CAP });
        let proxy = rig.proxy(&["prlimit", MEMORY], &format!("negative-wait = 6\nlimits.{key} = {cap}\n{SHARE}"), 4);
        let (devices, mut bystander) = (Devices::new(&rig), Subscriber::new(&rig.trust(), 853, 1).unwrap());
        Client::add_all();
        (0..2).for_each(|link| devices.plug(link, Service::printer(0).on_link(link)));
        eventually(|| NEWCOMER.is_answered(0));

        let mut trial = Trial { rig, devices, refused: 0, slowest: None, held: Vec::new() };
        assert_eq!(metric(&trial.rig, counter), 0);
        drive(&mut trial);
        let counted = metric(&trial.rig, counter);
        let slowest = trial.slowest.map_or(String::new(), |time| format!("{time:.1?}"));
        let (refused, memory) = (trial.refused, proxy.memory("VmHWM") / 1024.0);
        println!("| `{key}` | {refused} | {slowest} | `{counter}` {counted} | {memory:.1} MiB |");
        assert!(refused > 0 && counted >= refused, "the refusals are not counted");
        assert!(trial.slowest < Some(QUICK), "a refusal was slow");

        assert!(NEWCOMER.is_answered(0), "a query went unanswered");
        trial.devices.plug(1, Service::printer(1).on_link(1));
        while bystander.mirror != trial.devices.instances(1) {
            bystander.next().expect("a subscriber was not told of a change");
        }
    }
}

impl Trial {
    /// Makes many attempts, of which no more than the cap may be granted.
    fn exhaust(&mut self, mut attempt: impl FnMut(&mut Self, usize) -> bool) {
        let granted = (0..ATTEMPTS).filter(|&n| self.time(|it| attempt(it, n))).count();
        assert!((1..=CAP).contains(&granted), "{granted} were granted");
    }

    /// The same for a cap that one client cannot use up.
    fn share(&mut self, mut attempt: impl FnMut(&mut Self, Client, usize) -> bool) {
        self.exhaust(|it, n| attempt(it, GREEDY, n));
        assert!(attempt(self, NEWCOMER, ATTEMPTS), "one client shut another out");
    }

    /// Whether `attempt` is granted.
    fn time(&mut self, attempt: impl FnOnce(&mut Self) -> bool) -> bool {
        let (start, is_granted) = (Instant::now(), attempt(self));
        if !is_granted {
            (self.refused, self.slowest) = (self.refused + 1, self.slowest.max(Some(start.elapsed())));
        }
        is_granted
    }

    fn hold(&mut self, granted: Option<impl Send + 'static>) -> bool {
        granted.map(|it| self.held.push(Box::new(it))).is_some()
    }

    fn flood_cache(&mut self, gauge: &str, cap: usize) {
        self.devices.plug_all(0, (1..SERVICES).map(Service::printer));
        assert!(metric(&self.rig, gauge) <= cap, "the cache is over its cap");
        // At least so many services found no room. They are counted as heard, for the kernel may drop some of a flood.
        let on_link = |name| metric(&self.rig, &format!("{name}{{link=\"lan0\"}}"));
        self.refused = on_link("mdns_received_total") - on_link("cache_records");
    }

    /// A query that is taken waits, so the reply to a second one overtakes it.
    fn query(&mut self, client: Client, n: usize) -> bool {
        let (socket, mut reply) = (client.udp(53), [0; MAX_DATAGRAM]);
        socket.send(&Rig::query(&absent(n, 0), Type::SRV, false)).unwrap();
        socket.send(&Rig::query("lan0.example.net", Type::SOA, false)).unwrap();
        socket.recv(&mut reply).unwrap();
        self.held.push(Box::new(socket));
        is_granted(Header::of(&reply).unwrap().rcode())
    }

    fn connection(&mut self, client: Client, _: usize) -> bool {
        let mut stream = client.tcp(53).unwrap();
        let reply =
            send(&mut stream, &Rig::query("lan0.example.net", Type::SOA, false)).and_then(|()| receive(&mut stream));
        self.hold(reply.is_ok().then_some(stream))
    }

    fn session(&mut self, client: Client, _: usize) -> bool {
        let mut session = client.session(&self.rig.trust()).unwrap();
        let rcode = session.subscribe(printers(0)).unwrap();
        self.hold(is_granted(rcode).then_some(session))
    }

    fn subscriptions(&mut self) {
        let (trust, mut sessions) = (self.rig.trust(), HashMap::new());
        self.share(|_, client, n| {
            let session = sessions.entry(client.0).or_insert_with(|| client.session(&trust).unwrap());
            is_granted(session.subscribe(Question::new(absent(n, 0).parse().unwrap(), Type::SRV)).unwrap())
        });
        self.held.push(Box::new(sessions));
    }

    fn llq(&mut self, client: Client, _: usize) -> bool {
        self.hold(unless(Llq::SERV_FULL, Follower::new(client, 0)))
    }

    /// The oldest make room, and learn of it when they meet their challenge.
    fn half_open_llqs(&mut self) {
        let mut all: Vec<_> = (0..ATTEMPTS).map(|n| Follower::half_open(Client(1 + n as u8 % 8), 0).unwrap()).collect();
        assert!(self.llq(NEWCOMER, 0), "a prompt client was shut out");
        self.exhaust(|_, n| unless(Llq::NO_SUCH_LLQ, all[n].set_up()).is_some());
    }

    /// A client that acknowledges nothing first keeps others out, and then loses its own LLQ.
    fn llq_backlog(&mut self) {
        let mut witness = Subscriber::new(&self.rig.trust(), 853, 0).unwrap();
        assert!(self.llq(GREEDY, 0));
        // One by one, so that the event that is under way holds only the first.
        let mut add = |devices: &Devices, n| {
            devices.plug(0, Service::printer(n));
            while witness.mirror.len() <= n {
                witness.next().unwrap();
            }
        };
        (1..CAP * 3 / 2).for_each(|n| add(&self.devices, n));
        assert!(!self.time(|it| it.llq(NEWCOMER, 0)));
        (CAP * 3 / 2..CAP * 5 / 2).for_each(|n| add(&self.devices, n));
        assert_eq!(metric(&self.rig, "llqs_dropped"), 1);
        assert!(self.llq(NEWCOMER, 1), "the backlog outlasted its LLQ");
    }

    fn stall(&mut self) {
        // Or the kernel would take megabytes before the proxy had to keep any.
        self.rig.on_router(|| fs::write("/proc/sys/net/ipv4/tcp_wmem", "4096 4096 4096")).unwrap();
        let mut session = GREEDY.session(&self.rig.trust()).unwrap();
        assert!(is_granted(session.subscribe(printers(0)).unwrap()));
        self.devices.plug_all(0, (1..4000).map(Service::printer));
        eventually(|| metric(&self.rig, "slow_readers") > 0);
        self.time(|_| {
            let end: Option<io::Error> = iter::repeat_with(|| receive(&mut session.stream)).find_map(Result::err);
            end.unwrap().kind() != ErrorKind::ConnectionReset
        });
    }
}

fn is_granted(rcode: Rcode) -> bool {
    assert!([Rcode::NOERROR, Rcode::SERVFAIL].contains(&rcode), "{rcode} is not how a limit is told");
    rcode == Rcode::NOERROR
}

/// What was granted. The only other outcome may be `refusal`.
fn unless<T>(refusal: u16, outcome: Result<T, Failure>) -> Option<T> {
    outcome.map_err(|failure| assert_eq!(failure, Some(refusal))).ok()
}
