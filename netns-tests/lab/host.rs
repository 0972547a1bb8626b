//! One machine: a network namespace.

use std::fs::{self, File};
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::os::fd::AsRawFd;
use std::process::{self, Command};
use std::thread;

use nix::sched::{CloneFlags, setns, unshare};

use super::eventually;
use super::process::output_of;

/// A new namespace copies some of these from the real machine, so none is left to chance.
const SYSCTLS: [(&str, &str); 6] = [
    // Reverse-path filtering would drop forged packets before the proxy had its chance to.
    ("ipv4/conf/all/rp_filter", "0"),
    ("ipv4/conf/default/rp_filter", "0"),
    // Duplicate address detection holds each new address back for a second or more.
    ("ipv6/conf/all/accept_dad", "0"),
    ("ipv6/conf/default/accept_dad", "0"),
    ("ipv6/conf/default/disable_ipv6", "0"),
    ("ipv6/conf/default/keep_addr_on_down", "1"),
];

#[derive(Clone, Copy)]
pub struct Host {
    /// Never closed, so that a host and its link last until the test ends.
    namespace: &'static File,
}

impl Host {
    pub(super) fn new() -> Self {
        let create = || {
            unshare(CloneFlags::CLONE_NEWNET).unwrap();
            for (key, value) in SYSCTLS {
                fs::write(format!("/proc/sys/net/{key}"), value).unwrap_or_else(|error| panic!("{key}: {error}"));
            }
            File::open("/proc/thread-self/ns/net").unwrap()
        };
        let host = Self { namespace: Box::leak(Box::new(thread::spawn(create).join().unwrap())) };
        host.ip("link set lo up");
        host
    }

    /// Does `work` on this host. The sockets, threads and processes that it makes stay there.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        thread::scope(|scope| {
            let visitor = scope.spawn(|| {
                setns(self.namespace, CloneFlags::CLONE_NEWNET).unwrap();
                work()
            });
            visitor.join().unwrap()
        })
    }

    /// Runs a command that must succeed, and returns its standard output.
    pub fn run(&self, command: &mut Command) -> String {
        self.enter(|| output_of(command))
    }

    pub fn ip(&self, arguments: &str) -> String {
        self.run(Command::new("ip").args(arguments.split_whitespace()))
    }

    /// Waits for the last step of an interface's coming up: a usable link-local address.
    pub fn wait_for_link(&self, interface: &str) {
        eventually(|| {
            let listed = self.ip(&format!("-6 address show dev {interface} scope link -tentative"));
            listed.contains("fe80").then_some(()).ok_or(format!("{interface} has no link-local address"))
        });
    }

    /// The local addresses of the UDP and TCP sockets that listen at `port`.
    pub fn listeners(&self, port: u16) -> Vec<IpAddr> {
        let options = ["--no-header", "--numeric", "--listening", "--udp", "--tcp"];
        let table = self.run(Command::new("ss").args(options).arg(format!("sport = :{port}")));
        let local_address = |row: &str| match row.split_whitespace().nth(4).unwrap() {
            // How `ss` shows a socket that takes both families.
            any if any.starts_with('*') => Ipv6Addr::UNSPECIFIED.into(),
            socket => socket.parse::<SocketAddr>().unwrap().ip(),
        };
        table.lines().map(local_address).collect()
    }

    /// What `ip` takes after `netns`.
    pub(super) fn namespace_path(&self) -> String {
        format!("/proc/{}/fd/{}", process::id(), self.namespace.as_raw_fd())
    }
}
