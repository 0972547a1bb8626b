//! The proxy as systemd runs it: no root, one capability, and a socket for notifications.

use std::fs::{self, Permissions};
use std::io::ErrorKind;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixDatagram;
use std::process::Command;
use std::time::{Duration, Instant};

use hickory_proto::rr::RecordType::PTR;
use nix::sys::ptrace;
use nix::sys::signal::Signal;
use nix::sys::wait::waitpid;

use crate::lab::Family::{self, V4};
use crate::lab::{self, Lab, PATIENCE, Process};
use crate::peers::follower::Follower;
use crate::peers::responder::Responder;
use crate::sites::site::{PRINTERS, Site, listing};

const WATCHDOG: Duration = Duration::from_millis(150);
const ALIVE: &str = "WATCHDOG=1";
const NOBODY: u32 = 65534;
/// CAP_NET_BIND_SERVICE alone, as /proc shows it.
const CAPABILITIES: &str = "0000000000000400";

/// Stands in for systemd.
pub struct Service {
    pub process: Process,
    notifications: UnixDatagram,
}

impl Service {
    /// Returns at READY. `wrapper` is a command that runs the proxy in its own place.
    pub fn start(lab: &Lab, site: &Site, wrapper: &[&str]) -> Self {
        let notifications = UnixDatagram::bind(lab.path("notify")).unwrap();
        lab.proxy().config(&site.config(""));
        // Another user may not be able to reach the checkout.
        fs::copy(env!("CARGO_BIN_EXE_linkzone"), lab.path("linkzone")).unwrap();
        fs::create_dir(lab.path("state")).unwrap();
        for file in ["", "notify", "state", "linkzone", "linkzone.toml"] {
            fs::set_permissions(lab.path(file), Permissions::from_mode(0o777)).unwrap();
        }

        let mut command = Command::new("sh");
        command.args(["-c", r#"echo $$; WATCHDOG_PID=$$ exec "$@""#, "sh"]).args(wrapper).arg("setpriv");
        // A user namespace has one user only. There, `noroot` is what makes that an ordinary one.
        if fs::read_to_string("/proc/self/uid_map").unwrap().split_whitespace().nth(2) != Some("1") {
            command.args([format!("--reuid={NOBODY}"), format!("--regid={NOBODY}")]).arg("--clear-groups");
        }
        command.args(["--securebits=+noroot", "--no-new-privs"]);
        command.args(["bounding-set", "inh-caps", "ambient-caps"].map(|set| format!("--{set}=-all,+net_bind_service")));
        command.args(["./linkzone", "serve", "--config", "linkzone.toml"]);
        command.env("NOTIFY_SOCKET", lab.path("notify")).env("WATCHDOG_USEC", WATCHDOG.as_micros().to_string());

        let service = Self { process: lab.spawn(&lab.router, "linkzone", &mut command), notifications };
        assert_eq!(service.next_state(), "READY=1");
        service
    }

    /// Returns once the proxy is ready again.
    pub fn reload(&self) {
        self.process.signal(Signal::SIGHUP);
        self.expect_reload();
    }

    pub fn expect_reload(&self) {
        let state = self.next_state();
        assert!(state.starts_with("RELOADING=1\nMONOTONIC_USEC="), "{state}");
        assert_eq!(self.next_state(), "READY=1");
    }

    pub fn stop(self) {
        self.process.signal(Signal::SIGTERM);
        assert_eq!(self.next_state(), "STOPPING=1");
        self.process.exits_with(0);
    }

    /// The next notification that is not for the watchdog.
    fn next_state(&self) -> String {
        let deadline = Instant::now() + PATIENCE;
        let mut in_time = std::iter::from_fn(|| self.receive(PATIENCE)).take_while(|_| Instant::now() < deadline);
        in_time.find(|it| it != ALIVE).expect("no change of state was notified")
    }

    fn receive(&self, patience: Duration) -> Option<String> {
        self.notifications.set_read_timeout(Some(patience)).unwrap();
        let mut message = [0; 256];
        match self.notifications.recv(&mut message) {
            Ok(length) => Some(String::from_utf8_lossy(&message[..length]).trim_end().to_owned()),
            Err(error) if error.kind() == ErrorKind::WouldBlock => None,
            Err(error) => panic!("{error}"),
        }
    }
}

#[test]
fn one_capability_is_enough_to_serve_from_the_moment_of_ready() {
    lab::run(|lab| {
        let site = Site::new(lab);
        Responder::start(&site.lan.host, &Family::BOTH).plug_in(&site.printer("Plotter", 30));
        let service = Service::start(lab, &site, &[]);

        assert_eq!(site.client(V4).lookup(PRINTERS, PTR), [listing("Plotter")]);
        Follower::start(lab, &site, PRINTERS, PTR).wait_for(&[listing("Plotter")]);
        let status = fs::read_to_string(format!("/proc/{}/status", service.process.output().trim())).unwrap();
        for set in ["CapPrm", "CapEff", "CapBnd"] {
            assert!(status.contains(&format!("{set}:\t{CAPABILITIES}")), "{status}");
        }
        service.stop();
    });
}

#[test]
fn a_reload_ends_in_ready_even_if_the_file_is_bad() {
    lab::run(|lab| {
        let mut service = Service::start(lab, &Site::new(lab), &[]);

        service.reload();
        service.process.wait_for_log("reloaded the configuration");
        lab.write("linkzone.toml", "no such = key");
        service.reload();
        service.process.wait_for_log("not reloaded");
        assert!(service.next_state().starts_with("STATUS=The last reload was refused: linkzone.toml, line 1"));
    });
}

#[test]
fn the_watchdog_is_fed_only_while_the_proxy_runs() {
    lab::run(|lab| {
        let service = Service::start(lab, &Site::new(lab), &[]);
        let assert_fed = || (0..3).for_each(|_| assert_eq!(service.receive(PATIENCE).as_deref(), Some(ALIVE)));

        assert_fed();
        service.process.while_stopped(|| {
            service.notifications.set_nonblocking(true).unwrap();
            while service.receive(PATIENCE).is_some() {}
            service.notifications.set_nonblocking(false).unwrap();
            assert_eq!(service.receive(3 * WATCHDOG), None);
        });
        assert_fed();
    });
}

#[test]
fn the_watchdog_starves_while_the_thread_that_serves_is_stuck() {
    lab::run(|lab| {
        let service = Service::start(lab, &Site::new(lab), &[]);
        // This stops the main thread, and the others run on.
        let thread = service.process.pid();
        ptrace::seize(thread, ptrace::Options::empty()).unwrap();
        ptrace::interrupt(thread).unwrap();
        waitpid(thread, None).unwrap();
        service.notifications.set_nonblocking(true).unwrap();
        while service.receive(PATIENCE).is_some() {}
        service.notifications.set_nonblocking(false).unwrap();
        assert_eq!(service.receive(3 * WATCHDOG), None);

        ptrace::detach(thread, None).unwrap();
        assert_eq!(service.receive(PATIENCE).as_deref(), Some(ALIVE));
    });
}
