//! A server on the router, and what it costs.

use std::fs::{self, File};
use std::net::UdpSocket;
use std::process::{Child, Command};
use std::time::Duration;

use linkzone::internals::wire::{CLASS_IN, Edns, Header, MAX_DATAGRAM, Message, Question, Type, Writer};
use nix::sys::signal::{Signal, kill};
use nix::time::{ClockId, clock_getcpuclockid};
use nix::unistd::Pid;

use super::{ROUTER, Rig, eventually};

/// A process that ends when this is dropped.
pub struct Server(pub Child);

impl Rig {
    /// Starts `command` on the router, with its errors in `<name>.log`.
    pub fn spawn(&self, name: &str, command: &mut Command) -> Server {
        command.stderr(File::create(self.folder.path().join(format!("{name}.log"))).unwrap());
        Server(self.on_router(|| command.spawn()).unwrap_or_else(|error| panic!("cannot start {name}: {error}")))
    }

    /// Writes the proxy's configuration: `extra`, and each link as `lan<n>.example.net`.
    pub fn configure(&self, extra: &str) {
        let link = "[[link]]\ninterface = 'lan*'\ndomain = '{interface}.example.net'";
        self.write_config(&format!("hostname = 'proxy.example.net'\n{extra}\n{link}"));
    }

    /// Writes a configuration of `toml` and a state folder alone.
    pub fn write_config(&self, toml: &str) {
        let text = format!("state-dir = '{}'\n{toml}", self.folder.path().join("state").display());
        fs::write(self.folder.path().join("linkzone.toml"), text).unwrap();
    }

    /// Starts the proxy behind the command in `launcher`, such as `taskset`, and waits for its first `links` links.
    /// `LINKZONE_BINARY` may name another build.
    pub fn proxy(&self, launcher: &[&str], extra: &str, links: usize) -> Server {
        self.configure(extra);
        self.serve(launcher, links)
    }

    /// The same, with the configuration that has been written.
    pub fn serve(&self, launcher: &[&str], links: usize) -> Server {
        let server = self.spawn("proxy", &mut self.serve_command(launcher));
        eventually(|| self.log("proxy").matches("is up").count() >= links && self.log("proxy").contains("status page"));
        server
    }

    /// The command that runs the proxy.
    pub fn serve_command(&self, launcher: &[&str]) -> Command {
        let mut command = Command::new("env");
        let binary = std::env::var("LINKZONE_BINARY").unwrap_or(env!("CARGO_BIN_EXE_linkzone").into());
        command.args(launcher).args([&binary, "serve", "--config"]).arg(self.folder.path().join("linkzone.toml"));
        command
    }

    pub fn log(&self, name: &str) -> String {
        fs::read_to_string(self.folder.path().join(format!("{name}.log"))).unwrap()
    }

    /// A query as resolvers send them, with the DO bit if `signed`.
    pub fn query(name: &str, rtype: Type, signed: bool) -> Vec<u8> {
        let edns = Edns { dnssec_ok: signed, ..Edns::default() };
        let mut writer = Writer::new(Header::default(), MAX_DATAGRAM).with_edns(Some(edns));
        writer.question(&Question::new(name.parse().unwrap(), rtype), CLASS_IN);
        writer.finish()
    }

    /// A UDP socket to `port` of the router.
    pub fn udp(port: u16) -> UdpSocket {
        let socket = UdpSocket::bind("0.0.0.0:0").unwrap();
        socket.connect((ROUTER, port)).unwrap();
        socket.set_read_timeout(Some(Duration::from_secs(2))).unwrap();
        socket
    }

    /// The reply to `query`, if one comes.
    pub fn ask(socket: &UdpSocket, query: &[u8]) -> Option<Message> {
        let mut reply = [0; MAX_DATAGRAM];
        let length = socket.send(query).and_then(|_| socket.recv(&mut reply)).ok()?;
        Message::parse(&reply[..length]).ok()
    }
}

impl Server {
    /// Has it read its configuration again.
    pub fn reload(&self) {
        kill(self.pid(), Signal::SIGHUP).unwrap();
    }

    /// Stops it in good order.
    pub fn stop(mut self) {
        kill(self.pid(), Signal::SIGTERM).unwrap();
        assert!(self.0.wait().unwrap().success());
    }

    /// The CPU time of all its threads, in the kernel too, and of those that have ended.
    pub fn cpu(&self) -> Duration {
        clock_getcpuclockid(self.pid()).and_then(ClockId::now).unwrap().into()
    }

    fn pid(&self) -> Pid {
        Pid::from_raw(self.0.id().cast_signed())
    }

    /// A figure of its memory in KiB: `VmRSS` is what is resident, and `VmHWM` the most that has been.
    pub fn memory(&self, figure: &str) -> f64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.0.id())).unwrap();
        let line = status.lines().find(|line| line.starts_with(figure)).unwrap();
        line.split_whitespace().nth(1).unwrap().parse().unwrap()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.0.kill().and_then(|()| self.0.wait()).unwrap();
    }
}
