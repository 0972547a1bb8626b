//! A router with many links, in namespaces that nothing leaves. This process plays every device and client.

mod devices;
mod server;
mod subscriber;

use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, process, thread};

use nix::sched::{CloneFlags, setns, unshare};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tempfile::TempDir;

pub use self::devices::{Devices, Service};
pub use self::server::Server;
pub use self::subscriber::{Subscriber, crypto};

/// The router's address on the clients' subnet.
pub const ROUTER: &str = "10.255.0.1";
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

/// The router has `lan0` and so on at `10.<n>.0.1`, and the clients' subnet. We have the far ends, `dev0` and so on.
pub struct Rig {
    pub folder: TempDir,
    router: File,
}

impl Rig {
    /// Moves the calling thread to a new network, so that nothing is left of an earlier rig.
    pub fn new(links: usize) -> Self {
        let [router, _outside] = [(); 2].map(|()| {
            unshare(CloneFlags::CLONE_NEWNET).unwrap();
            fs::write("/proc/sys/net/ipv6/conf/default/accept_dad", "0").unwrap();
            File::open("/proc/thread-self/ns/net").unwrap()
        });
        let rig = Self { folder: tempfile::tempdir().unwrap(), router };
        let namespace = format!("/proc/{}/fd/{}", process::id(), rig.router.as_raw_fd());
        let ends =
            || (0..links).map(|n| (format!("dev{n}"), format!("lan{n}"), n)).chain([("dev".into(), "up".into(), 255)]);
        let bring_up = |name, n, host| format!("address add 10.{n}.0.{host}/16 dev {name}\nlink set dev {name} up\n");
        let pairs = ends().map(|(ours, theirs, n)| {
            format!("link add name {ours} type veth peer name {theirs} netns {namespace}\n") + &bring_up(ours, n, 2)
        });
        ip(&pairs.collect::<String>());
        rig.on_router(|| {
            ip(&ends().map(|(_, name, n)| bring_up(name, n, 1)).chain(["link set lo up\n".into()]).collect::<String>())
        });
        rig
    }

    /// Does `work` on the router. The processes that it starts stay there.
    pub fn on_router<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        let visit = || setns(&self.router, CloneFlags::CLONE_NEWNET).map(|()| work()).unwrap();
        thread::scope(|scope| scope.spawn(visit).join().unwrap())
    }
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
