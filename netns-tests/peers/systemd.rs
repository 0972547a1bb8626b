//! A real systemd, which boots this machine's own files behind an overlay, on the router's network.

use std::fs;
use std::process::Command;

use crate::lab::{Lab, Process, eventually};

const BOOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/netns-tests/peers/boot-systemd");

pub struct Systemd<'lab> {
    lab: &'lab Lab,
    container: Process,
    /// Its process, as the lab numbers it.
    pid: String,
}

impl<'lab> Systemd<'lab> {
    pub fn boot(lab: &'lab Lab) -> Self {
        let mut container = lab.spawn(&lab.router, "nspawn", Command::new(BOOT).arg(env!("CARGO_BIN_EXE_linkzone")));
        let pid = eventually(|| {
            container.assert_running();
            let found = Command::new("pgrep").args(["--exact", "systemd"]).output().unwrap().stdout;
            String::from_utf8(found).unwrap().lines().next().map(str::to_owned).ok_or("no systemd".to_owned())
        });
        let systemd = Self { lab, container, pid };
        systemd.wait_for("systemctl show --property=ActiveState lab.target", "=active");
        systemd
    }

    /// Runs a line of shell as root. Returns whether it succeeded, and all that it printed.
    pub fn attempt(&self, line: &str) -> (bool, String) {
        // There is no sudo to be had, and root needs none.
        let script = format!("exec 2>&1; sudo() {{ \"$@\"; }}; {line}");
        let mut command = Command::new("nsenter");
        command.env_clear().env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin");
        let output = command.args(["--all", "--target", &self.pid, "sh", "-c", &script]).output().unwrap();
        let text = String::from_utf8_lossy(&output.stdout).into_owned();
        println!("$ {line}\n{text}");
        (output.status.success(), text)
    }

    #[track_caller]
    pub fn succeeds(&self, line: &str) -> String {
        let (has_succeeded, text) = self.attempt(line);
        assert!(has_succeeded, "{line}: {text}{}", self.attempt("journalctl --lines=20").1);
        text
    }

    #[track_caller]
    pub fn fails(&self, line: &str) -> String {
        let (has_succeeded, text) = self.attempt(line);
        assert!(!has_succeeded, "{line}: {text}");
        text
    }

    /// Runs `line` until it prints `text`, and returns all that it printed then.
    #[track_caller]
    pub fn wait_for(&self, line: &str, text: &str) -> String {
        eventually(|| {
            let (_, output) = self.attempt(line);
            if output.contains(text) { Ok(output) } else { Err(format!("{line} gives {output}")) }
        })
    }

    pub fn write(&self, path: &str, content: &str) {
        fs::write(format!("/proc/{}/root{path}", self.pid), content).unwrap();
    }

    /// This also removes the control group, which would outlast the lab.
    pub fn power_off(mut self) {
        self.lab.router.run(Command::new("kill").args(["-KILL", &self.pid]));
        self.container.wait_for_exit();
    }
}
