//! Keeps every trouble going at once, and watches what the proxy holds and what its good clients get.

use std::fs;
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use crate::clients::Client;
use crate::llq::Follower;
use crate::restarts;
use crate::rig::metric;
use crate::rig::{Devices, Digest, Rig, Server, Subscriber, client, eventually};
use crate::troubles::{BUSY, CAMPUS, LINKS, PRINTERS, SHARED_TO, STEADY, Troubles, printer};

const SUBSCRIBERS: usize = 200;
const GROUP_SUBSCRIBERS: usize = 20;
const SESSIONS: usize = SUBSCRIBERS + GROUP_SUBSCRIBERS;
const FOLLOWERS: usize = 40;
/// The longest that a client may go without a cached answer. It asks again after two seconds.
const SILENCE: Duration = Duration::from_secs(3);
/// A printer whose goodbye was lost stays until its SRV lapses, after two minutes.
const SETTLING: Duration = Duration::from_secs(150);
const PROBE: Client = Client(15);
const FOLLOWING: Client = Client(16);

/// The clients that behave, the `n`th of each kind on link `n % LINKS`.
struct Mirrors {
    subscribers: Vec<Subscriber>,
    of_group: Vec<Subscriber<Digest>>,
    followers: Vec<Option<Follower>>,
}

pub fn run(time: Duration) {
    let rig = Rig::new(LINKS + 1);
    let (proxy, devices, trust) = (rig.proxy(&[], CAMPUS, LINKS + 1), Devices::new(&rig), rig.trust());
    let idle_files = files(&proxy);
    Client::add_all();
    (0..LINKS).for_each(|link| devices.plug_all(link, (0..PRINTERS).map(|n| printer(link, n))));
    eventually(|| PROBE.is_answered(STEADY));
    let mut mirrors = Mirrors {
        subscribers: (0..SUBSCRIBERS).map(|n| Subscriber::new(&trust, 853, n % LINKS).unwrap()).collect(),
        of_group: (0..GROUP_SUBSCRIBERS).map(|_| subscribe_to_group(&rig)).collect(),
        followers: (0..FOLLOWERS).map(|n| Some(Follower::new(FOLLOWING, n % LINKS).unwrap())).collect(),
    };

    let troubles = &Troubles { rig: &rig, proxy: &proxy, devices: &devices, end: Instant::now() + time };
    let (samples, silence, _still_open) = thread::scope(|scope| {
        use Troubles as T;
        for trouble in [T::churn, T::churn_with_loss, T::flap, T::reload, T::flood, T::stall, T::vanish, T::browse] {
            scope.spawn(move || trouble(troubles));
        }
        let (silent, silence) = (scope.spawn(|| troubles.fall_silent()), scope.spawn(|| longest_silence(troubles)));
        scope.spawn(|| troubles.rounds(50).for_each(|_| mirrors.catch_up()));
        let samples: Vec<_> =
            troubles.rounds(500).map(|_| [proxy.memory("VmRSS") / 1024.0, files(&proxy) as f64]).collect();
        (samples, silence.join().unwrap(), silent.join().unwrap())
    });

    let shared = devices.names(STEADY).len() + devices.names(BUSY).len();
    let miscount = || metric(&rig, "share_offered").abs_diff(shared) + devices.listed(SHARED_TO).len().abs_diff(shared);
    let calm = Instant::now();
    while calm.elapsed() < SETTLING
        && (mirrors.wrong(&devices) > 0 || files(&proxy) > idle_files + SESSIONS || miscount() > 0)
    {
        mirrors.catch_up();
        sleep(Duration::from_millis(50));
    }
    // The connection of the last look at the metrics takes a moment to close.
    sleep(Duration::from_millis(500));
    let (wrong, left) = (mirrors.wrong(&devices), files(&proxy) - idle_files - SESSIONS);

    println!("| Measure | Result |\n|---|---|");
    let are_level = [("Resident MiB", 0), ("Open files", 1)].map(|(name, index)| {
        let peak = |quarter: &[[f64; 2]]| quarter.iter().map(|sample| sample[index]).fold(0.0, f64::max);
        let peaks: Vec<_> = samples.chunks(samples.len().div_ceil(4)).map(peak).collect();
        println!("| {name}, the most in each quarter | {peaks:.1?} |");
        // The first quarter is for warming up.
        peaks[3] <= peaks[1] * 1.1
    });
    println!("| Longest wait for a cached answer | {silence:.1?} |");
    println!("| Wrong mirrors, after {:.0?} of calm | {wrong} of {} |", calm.elapsed(), SESSIONS + FOLLOWERS);
    println!("| Printers too few or too many in the share | {} |", miscount());
    println!("| Files left open for clients that are gone or silent | {left} |");
    let log = rig.log("proxy");
    let logged = ["reloaded the", "not reloaded", "lan2 is up"].map(|text| (text, log.matches(text).count()));
    let counted =
        ["replies_total", "queries_refused", "pushes_total", "llq_events_total", "llqs_dropped", "share_responses"];
    for (what, count) in counted.map(|key| (key, metric(&rig, key))).into_iter().chain(logged) {
        println!("| `{what}` | {count} |");
        assert!(count > 1, "a trouble did not reach the proxy");
    }
    assert_eq!(are_level, [true; 2], "memory and open files must level off");
    assert!(silence < SILENCE, "cached answers stopped");
    assert_eq!((wrong, miscount(), left), (0, 0, 0), "mirrors or the share are wrong, or files are left open");
    restarts::run(&rig, proxy, &devices);
}

fn subscribe_to_group(rig: &Rig) -> Subscriber<Digest> {
    let mut subscriber = Subscriber::connect(&rig.trust(), client(0, 0), 853).unwrap();
    subscriber.subscribe("_ipp._tcp.campus.example.net").unwrap();
    subscriber
}

fn files(proxy: &Server) -> usize {
    fs::read_dir(format!("/proc/{}/fd", proxy.0.id())).unwrap().count()
}

fn longest_silence(troubles: &Troubles) -> Duration {
    let (mut last, mut longest) = (Instant::now(), Duration::ZERO);
    for _ in troubles.rounds(20) {
        let is_answered = PROBE.is_answered(STEADY);
        longest = longest.max(last.elapsed());
        last = if is_answered { Instant::now() } else { last };
    }
    longest
}

impl Mirrors {
    /// A session must last. An LLQ may be lost with its packets, and is then set up again.
    fn catch_up(&mut self) {
        self.subscribers.iter_mut().for_each(|it| it.catch_up().expect("a session was ended"));
        self.of_group.iter_mut().for_each(|it| it.catch_up().expect("a session was ended"));
        for (n, follower) in self.followers.iter_mut().enumerate() {
            if follower.as_mut().is_none_or(|it| it.catch_up().is_err()) {
                *follower = Follower::new(FOLLOWING, n % LINKS).ok();
            }
        }
    }

    fn wrong(&self, devices: &Devices) -> usize {
        let pushed = self.subscribers.iter().map(|it| Some(&it.mirror)).enumerate();
        let followed = self.followers.iter().map(|it| it.as_ref().map(|it| &it.mirror)).enumerate();
        let of_links = pushed.chain(followed).filter(|(n, mirror)| *mirror != Some(&devices.instances(n % LINKS)));
        let group = Digest::of((0..LINKS).flat_map(|link| devices.names(link)));
        of_links.count() + self.of_group.iter().filter(|it| it.mirror != group).count()
    }
}
