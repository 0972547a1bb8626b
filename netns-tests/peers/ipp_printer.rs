//! CUPS's `ippeveprinter`, which announces itself through Avahi over a D-Bus of its own.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use super::avahi::Desktop;
use crate::lab::{Host, Lab, eventually};

pub struct IppPrinter {
    spool: PathBuf,
}

impl IppPrinter {
    /// Starts an AirPrint printer on `hostname`.local. Avahi may still be claiming its name on return.
    ///
    /// CUPS refuses a request for a host name that it does not know, so it is told that it is in `domain` too.
    pub fn start(lab: &Lab, host: &Host, hostname: &str, domain: &str, instance: &str) -> Self {
        let name = format!("{hostname}.{domain}");
        // It listens at the addresses of that name. Nobody else sees this file.
        lab.write("printer-hosts", &format!("0.0.0.0 {name}\n:: {name}\n"));
        let mut printer = Desktop::start(lab, host, hostname).command("unshare");
        printer.args(["--mount", "sh", "-c", r#"mount --no-mtab --bind printer-hosts /etc/hosts && exec "$@""#, "sh"]);
        Self::spawn(lab, host, printer.args(["ippeveprinter", "-n", &name]), instance)
    }

    /// The same as it comes out of the box, with no name but the one that Avahi claims.
    pub fn start_unconfigured(lab: &Lab, host: &Host, hostname: &str, instance: &str) -> Self {
        Self::spawn(lab, host, &mut Desktop::start(lab, host, hostname).command("ippeveprinter"), instance)
    }

    fn spawn(lab: &Lab, host: &Host, printer: &mut Command, instance: &str) -> Self {
        let spool = lab.path("spool");
        fs::create_dir(&spool).unwrap();
        printer.args(["-v", "-k", "-f", "text/plain,image/urf", "-r", "_print,_universal", "-K", ".", "-d"]);
        lab.spawn(host, "ippeveprinter", printer.arg(&spool).arg(instance));
        Self { spool }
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
