//! A router with many links, in namespaces that nothing leaves. This process plays every device and client.

mod devices;
mod metrics;
mod server;
mod subscriber;

use std::fs::{self, File};
use std::io::Write;
use std::net::Ipv4Addr;
use std::os::fd::AsRawFd;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, process, thread};

use nix::sched::{CloneFlags, setns, unshare};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tempfile::TempDir;

pub use self::devices::{Devices, Service};
pub use self::metrics::{metric, refusals};
pub use self::server::Server;
pub use self::subscriber::{Digest, Subscriber, crypto};

/// The router's address on the clients' subnet.
pub const ROUTER: &str = "10.255.0.1";
/// Links before this one have `10.<n>.0.0/16`. The others have a /19 each, so that a thousand fit.
const FIRST_NARROW: u32 = 100;
/// The kernel looks at every mDNS socket of a namespace for each packet, and charges that to the sender. So that the
/// proxy does not pay for the devices, only so many links end in one namespace.
const LINKS_PER_FLOOR: usize = 25;
const INSIDE: &str = "LINKZONE_RIG";

/// Runs this program again inside new namespaces, unless it is there already. All that it starts ends with it.
pub fn isolate() {
    if env::var_os(INSIDE).is_some() && process::id() == 1 {
        let (_, hard) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
        assert!(hard >= 16_384, "this needs a hard limit of 16,384 open files");
        return setrlimit(Resource::RLIMIT_NOFILE, hard, hard).unwrap();
    }
    let as_user: &[&str] = if nix::unistd::geteuid().is_root() { &[] } else { &["--user", "--map-root-user"] };
    let error = Command::new("unshare")
        .args(["--net", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"])
        .args(as_user)
        .arg(env::current_exe().unwrap())
        .args(env::args().skip(1))
        .env(INSIDE, "1")
        .env("PATH", format!("{}:/usr/sbin:/sbin", env::var("PATH").unwrap_or_default()))
        .exec();
    panic!("cannot run unshare: {error}");
}

/// The router has `lan0` and so on, and the clients' subnet. We have the far ends, `dev0` and so on.
pub struct Rig {
    pub folder: TempDir,
    router: File,
    links: usize,
    /// The clients, and the devices of the first links.
    outside: File,
    /// The devices of the others.
    floors: Vec<File>,
}

impl Rig {
    /// Moves the calling thread to a new network, so that nothing is left of an earlier rig.
    pub fn new(links: usize) -> Self {
        let floors = (LINKS_PER_FLOOR..links).step_by(LINKS_PER_FLOOR).map(|_| new_network()).collect();
        let (router, outside) = (new_network(), new_network());
        let rig = Self { folder: tempfile::tempdir().unwrap(), links, router, outside, floors };
        let lans = (0..links).map(|n| (n, format!("dev{n}"), format!("lan{n}"), subnet(n)));
        let uplink = (0, "dev".into(), "up".into(), (Ipv4Addr::new(10, 255, 0, 0), 16));
        let (mut floors, mut its_side) = (vec![String::new(); 1 + rig.floors.len()], String::new());
        for (link, ours, theirs, subnet) in lans.chain([uplink]) {
            let floor = &mut floors[link / LINKS_PER_FLOOR];
            *floor += &format!("link add name {ours} type veth peer name {theirs} netns {}\n", rig.namespace());
            *floor += &bring_up(&ours, subnet, 2);
            its_side += &bring_up(&theirs, subnet, 1);
        }
        for (floor, commands) in floors.iter().enumerate() {
            rig.beside(floor * LINKS_PER_FLOOR, || ip(commands));
        }
        ip("link set lo up\nroute add local 10.254.0.0/16 dev lo\n");
        rig.on_router(|| ip(&(its_side + "link set lo up\nroute add 10.254.0.0/16 via 10.255.0.2\n")));
        rig
    }

    /// Moves the calling thread back to this rig's devices and clients.
    pub fn enter(&self) {
        setns(&self.outside, CloneFlags::CLONE_NEWNET).unwrap();
    }

    /// Lays the `n`th cable from this router to that of `other`, and returns the address of the far end.
    pub fn cable_to(&self, other: &Self, n: usize) -> Ipv4Addr {
        let (name, subnet) = (format!("trunk{n}"), (Ipv4Addr::new(172, 16, n as u8, 0), 24));
        let pair = format!("link add name {name} type veth peer name trunk netns {}\n", other.namespace());
        self.on_router(|| ip(&(pair + &bring_up(&name, subnet, 1))));
        other.on_router(|| ip(&bring_up("trunk", subnet, 2)));
        Ipv4Addr::from_bits(subnet.0.to_bits() + 2)
    }

    /// Does `work` on the router. The processes that it starts stay there.
    pub fn on_router<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        visit(&self.router, work)
    }

    /// Does `work` where the far end of `link` is.
    fn beside<T: Send>(&self, link: usize, work: impl FnOnce() -> T + Send) -> T {
        let floor = (link / LINKS_PER_FLOOR).checked_sub(1);
        visit(floor.map_or(&self.outside, |floor| &self.floors[floor]), work)
    }

    fn namespace(&self) -> String {
        format!("/proc/{}/fd/{}", process::id(), self.router.as_raw_fd())
    }
}

/// Moves the calling thread to a new network namespace.
fn new_network() -> File {
    unshare(CloneFlags::CLONE_NEWNET).unwrap();
    fs::write("/proc/sys/net/ipv6/conf/default/accept_dad", "0").unwrap();
    fs::write("/proc/sys/net/ipv6/conf/default/router_solicitations", "0").unwrap();
    File::open("/proc/thread-self/ns/net").unwrap()
}

fn visit<T: Send>(network: &File, work: impl FnOnce() -> T + Send) -> T {
    let visit = || setns(network, CloneFlags::CLONE_NEWNET).map(|()| work()).unwrap();
    thread::scope(|scope| scope.spawn(visit).join().unwrap())
}

/// The address of a client behind another router. A rule can tell its class by `10.254.<class>.0/24`.
pub fn client(class: usize, host: usize) -> Ipv4Addr {
    Ipv4Addr::new(10, 254, class as u8, host as u8 + 1)
}

/// The network of `link`, and the length of its prefix.
fn subnet(link: usize) -> (Ipv4Addr, u8) {
    match (link as u32).checked_sub(FIRST_NARROW) {
        None => (Ipv4Addr::new(10, link as u8, 0, 0), 16),
        Some(narrow) => (Ipv4Addr::from_bits((10 << 24) + (FIRST_NARROW << 16) + (narrow << 13)), 19),
    }
}

fn bring_up(interface: &str, (network, length): (Ipv4Addr, u8), host: u32) -> String {
    let address = Ipv4Addr::from_bits(network.to_bits() + host);
    format!("address add {address}/{length} dev {interface}\nlink set dev {interface} up\n")
}

/// Runs `ip` on these lines.
pub fn ip(commands: &str) {
    let mut ip = Command::new("ip").args(["-batch", "-"]).stdin(Stdio::piped()).spawn().expect("this needs iproute2");
    ip.stdin.take().unwrap().write_all(commands.as_bytes()).unwrap();
    assert!(ip.wait().unwrap().success());
}

/// Waits until `holds`, for half a minute at most.
#[track_caller]
pub fn eventually(mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(30);
    while !holds() {
        assert!(Instant::now() < deadline, "it did not happen in time");
        thread::sleep(Duration::from_millis(20));
    }
}
