//! Starting the binary under test.

use std::process::Command;

use super::{Host, Lab, Process, eventually};

const BINARY: &str = env!("CARGO_BIN_EXE_linkzone");
const NO_CAPABILITIES: [&str; 2] = ["--bounding-set=-all", "--inh-caps=-all"];

/// `linkzone serve` on the router, not yet started.
pub struct Proxy<'lab> {
    lab: &'lab Lab,
    arguments: Vec<String>,
    privileged: bool,
}

impl Lab {
    pub fn proxy(&self) -> Proxy<'_> {
        Proxy { lab: self, arguments: Vec::new(), privileged: true }
    }

    /// Starts any other command of the binary.
    pub fn linkzone(&self, host: &Host, arguments: &[&str]) -> Process {
        self.spawn(host, arguments[0], Command::new(BINARY).args(arguments))
    }

    /// The same with no capability, which leaves it the rights of an ordinary user on the network.
    pub fn linkzone_unprivileged(&self, host: &Host, arguments: &[&str]) -> Process {
        self.spawn(host, arguments[0], Command::new("setpriv").args(NO_CAPABILITIES).arg(BINARY).args(arguments))
    }
}

impl Proxy<'_> {
    /// Gives it a configuration file: `toml`, and a `state-dir` in the test's folder.
    pub fn config(self, toml: &str) -> Self {
        let state = self.lab.path("state");
        let file = self.lab.write("linkzone.toml", &format!("state-dir = '{}'\n{toml}", state.display()));
        self.option("--config", file.to_str().unwrap())
    }

    pub fn option(mut self, name: &str, value: &str) -> Self {
        self.arguments.extend([name.to_owned(), value.to_owned()]);
        self
    }

    pub fn flag(mut self, flag: &str) -> Self {
        self.arguments.push(flag.to_owned());
        self
    }

    /// Takes every capability away, which leaves it the rights of an ordinary user on the network.
    pub fn unprivileged(self) -> Self {
        Self { privileged: false, ..self }
    }

    pub fn spawn(&self) -> Process {
        let mut command = Command::new(if self.privileged { BINARY } else { "setpriv" });
        if !self.privileged {
            command.args(NO_CAPABILITIES).arg(BINARY);
        }
        self.lab.spawn(&self.lab.router, "linkzone", command.arg("serve").args(&self.arguments))
    }

    /// Spawns it, and returns once it listens at `port` and has these links up.
    #[track_caller]
    pub fn start(&self, port: u16, links: &[impl AsRef<str>]) -> Process {
        let mut process = self.spawn();
        for link in links {
            process.wait_for_log(&format!("link {} is up", link.as_ref()));
        }
        eventually(|| {
            process.assert_running();
            let listeners = self.lab.router.listeners(port);
            (listeners.len() >= 4).then_some(()).ok_or(format!("not UDP and TCP in both families: {listeners:?}"))
        });
        process
    }
}
