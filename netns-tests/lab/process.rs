//! Child processes and their output.

use std::fs::{self, File};
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};

use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::Pid;

use super::{Host, Lab, eventually};

/// Keeps apart the logs of a program that runs more than once.
static NEXT_NUMBER: AtomicU32 = AtomicU32::new(1);

/// A program in the background. It runs until the test ends, and its output is printed if the test fails.
pub struct Process {
    name: String,
    child: Child,
    stdout: PathBuf,
    stderr: PathBuf,
}

impl Lab {
    pub fn spawn(&self, host: &Host, name: &str, command: &mut Command) -> Process {
        let number = NEXT_NUMBER.fetch_add(1, Ordering::Relaxed);
        let [stdout, stderr] = ["stdout", "stderr"].map(|stream| self.path(format!("{number}-{name}.{stream}.log")));
        command.current_dir(&self.folder).stdin(Stdio::null());
        command.stdout(File::create(&stdout).unwrap()).stderr(File::create(&stderr).unwrap());
        let child = host.enter(|| command.spawn()).unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
        Process { name: name.to_owned(), child, stdout, stderr }
    }
}

impl Process {
    /// Standard error so far.
    pub fn log(&self) -> String {
        fs::read_to_string(&self.stderr).unwrap()
    }

    /// Standard output so far.
    pub fn output(&self) -> String {
        fs::read_to_string(&self.stdout).unwrap()
    }

    #[track_caller]
    pub fn wait_for_log(&mut self, text: &str) {
        self.wait_for_text(self.stderr.clone(), text);
    }

    #[track_caller]
    pub fn wait_for_stdout(&mut self, text: &str) {
        self.wait_for_text(self.stdout.clone(), text);
    }

    #[track_caller]
    fn wait_for_text(&mut self, file: PathBuf, text: &str) {
        eventually(|| {
            self.assert_running();
            let found = String::from_utf8_lossy(&fs::read(&file).unwrap()).contains(text);
            found.then_some(()).ok_or(format!("{} has not written {text:?}", self.name))
        });
    }

    #[track_caller]
    pub fn wait_for_exit(&mut self) -> ExitStatus {
        eventually(|| self.child.try_wait().unwrap().ok_or(format!("{} is still running", self.name)))
    }

    /// Waits for it to exit with `code`.
    #[track_caller]
    pub fn exits_with(mut self, code: i32) -> Self {
        assert_eq!(self.wait_for_exit().code(), Some(code), "{}", self.name);
        self
    }

    /// The pin that a proxy logs.
    #[track_caller]
    pub fn pin(&mut self) -> String {
        self.wait_for_log("TLS pin: ");
        self.log().split_once("TLS pin: ").unwrap().1[..44].to_owned()
    }

    #[track_caller]
    pub fn assert_running(&mut self) {
        if let Some(status) = self.child.try_wait().unwrap() {
            panic!("{} has ended ({status})", self.name);
        }
    }

    pub fn signal(&self, signal: Signal) {
        kill(self.pid(), signal).unwrap();
    }

    /// Stops the process during `events`, so that they are all over before it can look.
    pub fn while_stopped(&self, events: impl FnOnce()) {
        self.signal(Signal::SIGSTOP);
        let status = waitpid(self.pid(), Some(WaitPidFlag::WUNTRACED)).unwrap();
        assert!(matches!(status, WaitStatus::Stopped(..)), "{} did not stop: {status:?}", self.name);
        events();
        self.signal(Signal::SIGCONT);
    }

    pub fn pid(&self) -> Pid {
        Pid::from_raw(self.child.id().cast_signed())
    }
}

/// Runs a command that must succeed, and returns its standard output.
pub(super) fn output_of(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
    let [stdout, stderr] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    assert!(output.status.success(), "{command:?} failed ({}): {stdout}{stderr}", output.status);
    stdout.into_owned()
}
