//! Avahi as a printer, as a reflector, and as the daemon behind a desktop's programs.

use std::path::PathBuf;
use std::process::Command;

use super::device::{IPP_PORT, PRINTER_TXT};
use crate::lab::{Host, Lab, Process};

/// Avahi's paths are compiled in, so it gets a mount namespace where they are ours. It also insists that its
/// runtime folder belong to the user `avahi`, and a user namespace has only one user to offer.
const LAUNCHER: &str = r#"
    set -e
    mount --no-mtab --bind "$1" /etc/avahi
    mount --no-mtab --bind "$1/passwd" /etc/passwd
    mount --no-mtab --bind "$1/group" /etc/group
    mount --no-mtab --types tmpfs tmpfs /run
    exec avahi-daemon --no-drop-root --no-chroot --no-rlimits
"#;

const STARTED: &str = "Server startup complete";

/// Avahi with a D-Bus of its own.
pub struct Desktop {
    daemon: Process,
    bus: String,
    folder: PathBuf,
}

impl Desktop {
    /// Returns once it has claimed `hostname`.local.
    pub fn start(lab: &Lab, host: &Host, hostname: &str) -> Self {
        let bus = start_bus(lab, host, hostname);
        let mut daemon = lab.spawn(host, "avahi", command(lab, hostname, "").env("DBUS_SYSTEM_BUS_ADDRESS", &bus));
        daemon.wait_for_log(STARTED);
        Self { daemon, bus, folder: lab.path("") }
    }

    /// A program that reaches this Avahi, by D-Bus and by the socket in `/run` that nss-mdns uses.
    pub fn command(&self, program: &str) -> Command {
        let mut command = Command::new("nsenter");
        command.arg(format!("--mount=/proc/{}/ns/mnt", self.daemon.pid()));
        command.args(["env", "--chdir"]).arg(&self.folder).arg(program).env("DBUS_SYSTEM_BUS_ADDRESS", &self.bus);
        command
    }
}

/// Starts Avahi as `hostname`.local with one AirPrint service. It has yet to probe for either name.
pub fn spawn_printer(lab: &Lab, host: &Host, hostname: &str, instance: &str) -> Process {
    let service = format!(
        "<service-group>
           <name>{instance}</name>
           <service>
             <type>_ipp._tcp</type>
             <subtype>_universal._sub._ipp._tcp</subtype>
             <port>{IPP_PORT}</port>
             <txt-record>{PRINTER_TXT}</txt-record>
           </service>
         </service-group>"
    );
    lab.write(format!("avahi-{hostname}/services/printer.service"), &service);
    lab.spawn(host, "avahi", &mut command(lab, hostname, "enable-dbus=no"))
}

/// Runs Avahi's reflector between all the links of `host`.
pub fn reflector(lab: &Lab, host: &Host) {
    let mut command = command(lab, "reflector", "enable-dbus=no\n[reflector]\nenable-reflector=yes");
    lab.spawn(host, "reflector", &mut command).wait_for_log(STARTED);
}

/// The daemon's command. `settings` carry on from its `[server]` section.
fn command(lab: &Lab, hostname: &str, settings: &str) -> Command {
    let folder = format!("avahi-{hostname}");
    let settings = format!("[server]\nhost-name={hostname}\n{settings}\n[wide-area]\nenable-wide-area=no\n");
    lab.write(format!("{folder}/avahi-daemon.conf"), &settings);
    lab.write(format!("{folder}/passwd"), "avahi:x:0:0::/:/bin/false\n");
    lab.write(format!("{folder}/group"), "avahi:x:0:\n");
    let mut command = Command::new("unshare");
    command.args(["--mount", "sh", "-c", LAUNCHER, "sh"]).arg(lab.path(&folder));
    command
}

/// Returns the address of a bus on which all is allowed.
fn start_bus(lab: &Lab, host: &Host, hostname: &str) -> String {
    let address = format!("unix:path={}", lab.path(format!("bus-{hostname}")).display());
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
