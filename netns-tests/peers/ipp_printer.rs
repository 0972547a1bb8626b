//! CUPS's `ippeveprinter`, which announces itself through Avahi over a D-Bus of its own.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use super::daemons::AVAHI_LAUNCHER;
use crate::lab::{Host, Lab, eventually};

pub struct IppPrinter {
    spool: PathBuf,
}

impl IppPrinter {
    /// Starts an AirPrint printer on `hostname`.local. Avahi may still be claiming its name on return.
    ///
    /// CUPS refuses a request for a host name that it does not know, so it is told that it is in `domain` too.
    pub fn start(lab: &Lab, host: &Host, hostname: &str, domain: &str, instance: &str) -> Self {
        let bus = start_bus(lab, host);
        let on_bus = |program| {
            let mut command = Command::new(program);
            command.env("DBUS_SYSTEM_BUS_ADDRESS", &bus);
            command
        };
        let settings = format!("[server]\nhost-name={hostname}\n[wide-area]\nenable-wide-area=no\n");
        lab.write("avahi/avahi-daemon.conf", &settings);
        lab.write("avahi/passwd", "avahi:x:0:0::/:/bin/false\n");
        lab.write("avahi/group", "avahi:x:0:\n");
        let mut avahi = on_bus("unshare");
        avahi.args(["--mount", "sh", "-c", AVAHI_LAUNCHER, "sh"]).arg(lab.path("avahi"));
        lab.spawn(host, "avahi", &mut avahi).wait_for_log("Server startup complete");

        let spool = lab.path("spool");
        fs::create_dir(&spool).unwrap();
        let name = format!("{hostname}.{domain}");
        // It listens at the addresses of that name. Nobody else sees this file.
        lab.write("printer-hosts", &format!("0.0.0.0 {name}\n:: {name}\n"));
        let mut printer = on_bus("unshare");
        printer.args(["--mount", "sh", "-c", r#"mount --no-mtab --bind printer-hosts /etc/hosts && exec "$@""#, "sh"]);
        printer.args(["ippeveprinter", "-n", &name]);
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

/// Returns the address of a bus on which all is allowed.
fn start_bus(lab: &Lab, host: &Host) -> String {
    let address = format!("unix:path={}", lab.path("bus").display());
    let settings = format!(
        "<busconfig>
           <listen>{address}</listen>
           <policy context='default'>
             <allow own='*'/> <allow send_destination='*'/> <allow receive_sender='*'/>
           </policy>
         </busconfig>"
    );
    let mut command = Command::new("dbus-daemon");
    command.args(["--nofork", "--print-address", "--config-file"]).arg(lab.write("bus.conf", &settings));
    lab.spawn(host, "dbus", &mut command).wait_for_stdout("unix:");
    address
}
