//! CUPS's `ippeveprinter`, which announces itself through Avahi over a D-Bus of its own.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use nix::sys::signal::Signal;

use super::avahi::Desktop;
use crate::lab::{Host, Lab, Process, eventually};

const PORT: u16 = 8631;

pub struct IppPrinter {
    desktop: Desktop,
    instance: String,
    process: Process,
    spool: PathBuf,
}

impl IppPrinter {
    /// Starts an AirPrint printer on `hostname`.local. Avahi may still be claiming its name on return.
    ///
    /// CUPS refuses a request for a host name that it does not know, so it is told that it is in `domain` too.
    pub fn start(lab: &Lab, host: &Host, hostname: &str, domain: &str, instance: &str) -> Self {
        let desktop = Desktop::start(lab, host, hostname);
        let process = spawn(lab, host, named(lab, &desktop, &format!("{hostname}.{domain}")), instance);
        Self { desktop, instance: instance.to_owned(), process, spool: lab.path("spool") }
    }

    /// The same as it comes out of the box, with no name but the one that Avahi claims.
    pub fn start_unconfigured(lab: &Lab, host: &Host, hostname: &str, instance: &str) -> Self {
        let desktop = Desktop::start(lab, host, hostname);
        let process = spawn(lab, host, desktop.command("ippeveprinter"), instance);
        Self { desktop, instance: instance.to_owned(), process, spool: lab.path("spool") }
    }

    /// Starts it again with `name` as its host name, and returns once it takes connections.
    pub fn restart_as(&mut self, lab: &Lab, host: &Host, name: &str) {
        self.process.signal(Signal::SIGKILL);
        self.process.wait_for_exit();
        self.process = spawn(lab, host, named(lab, &self.desktop, name), &self.instance);
        eventually(|| (!host.listeners(PORT).is_empty()).then_some(()).ok_or("it does not listen".into()));
    }

    /// Waits until a job with exactly this content has been spooled.
    #[track_caller]
    pub fn wait_for_job(&self, content: &str) {
        eventually(|| {
            let files = fs::read_dir(&self.spool).unwrap().map(|entry| entry.unwrap().path());
            let jobs: Vec<_> = files.map(|file| fs::read_to_string(file).unwrap()).collect();
            jobs.iter().any(|job| job == content).then_some(()).ok_or(format!("the spool holds {jobs:?}"))
        });
    }
}

/// The command for a printer that knows itself as `name`.
fn named(lab: &Lab, desktop: &Desktop, name: &str) -> Command {
    // It listens at the addresses of that name. Nobody else sees this file.
    lab.write("printer-hosts", &format!("0.0.0.0 {name}\n:: {name}\n"));
    let mut printer = desktop.command("unshare");
    printer.args(["--mount", "sh", "-c", r#"mount --no-mtab --bind printer-hosts /etc/hosts && exec "$@""#, "sh"]);
    printer.args(["ippeveprinter", "-n", name]);
    printer
}

fn spawn(lab: &Lab, host: &Host, mut printer: Command, instance: &str) -> Process {
    let spool = lab.path("spool");
    fs::create_dir_all(&spool).unwrap();
    printer.args(["-v", "-k", "-f", "text/plain,image/urf", "-r", "_print,_universal", "-K", "."]);
    lab.spawn(host, "ippeveprinter", printer.args(["-p", &PORT.to_string(), "-d"]).arg(spool).arg(instance))
}
