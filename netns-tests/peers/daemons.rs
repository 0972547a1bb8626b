//! Other people's programs: Avahi, Unbound and dig.

use std::net::IpAddr;
use std::process::Command;

use super::device::{IPP_PORT, PRINTER_TXT};
use crate::lab::{Host, Lab, PATIENCE, Process};

/// Avahi's paths are compiled in, so it gets a mount namespace where they are ours. It also insists that its
/// runtime folder belong to the user `avahi`, and a user namespace has only one user to offer.
pub(super) const AVAHI_LAUNCHER: &str = r#"
    set -e
    mount --no-mtab --bind "$1" /etc/avahi
    mount --no-mtab --bind "$1/passwd" /etc/passwd
    mount --no-mtab --bind "$1/group" /etc/group
    mount --no-mtab --types tmpfs tmpfs /run
    exec avahi-daemon --no-drop-root --no-chroot --no-rlimits
"#;

/// Runs Avahi as `hostname`.local with one AirPrint service, and returns once it has claimed that service.
pub fn avahi(lab: &Lab, host: &Host, hostname: &str, instance: &str) {
    let folder = format!("avahi-{hostname}");
    let settings = format!("[server]\nhost-name={hostname}\nenable-dbus=no\n[wide-area]\nenable-wide-area=no\n");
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
    lab.write(format!("{folder}/avahi-daemon.conf"), &settings);
    lab.write(format!("{folder}/services/printer.service"), &service);
    lab.write(format!("{folder}/passwd"), "avahi:x:0:0::/:/bin/false\n");
    lab.write(format!("{folder}/group"), "avahi:x:0:\n");

    let mut command = Command::new("unshare");
    command.args(["--mount", "sh", "-c", AVAHI_LAUNCHER, "sh"]).arg(lab.path(&folder));
    lab.spawn(host, &folder, &mut command).wait_for_log("successfully established");
}

/// Runs Unbound on a host's 127.0.0.1, minimising names and randomising their case, with no fallback from the
/// former. It knows `zones` to be at `server`, and refuses all other names.
pub fn unbound(lab: &Lab, host: &Host, server: IpAddr, zones: &[&str]) {
    let mut settings = String::from(
        r#"server:
             interface: 127.0.0.1
             module-config: "iterator"
             qname-minimisation: yes
             qname-minimisation-strict: yes
             use-caps-for-id: yes
             local-zone: "." refuse
        "#,
    );
    for zone in zones.iter().map(|zone| escaped(zone)) {
        settings += &format!("server:\n local-zone: \"{zone}\" transparent\n");
        settings += &format!("stub-zone:\n name: \"{zone}\"\n stub-addr: {server}\n");
    }
    // With the root's address given, it never tries the real root servers.
    settings += &format!("stub-zone:\n name: \".\"\n stub-addr: {server}\n");
    run_unbound(lab, host, &settings);
}

/// Runs Unbound in the foreground, with these settings.
pub fn run_unbound(lab: &Lab, host: &Host, settings: &str) -> Process {
    let foreground = "server:\nusername: \"\"\nchroot: \"\"\ndirectory: \"\"\npidfile: \"\"\nuse-syslog: no\n";
    let file = lab.write("unbound.conf", &format!("{foreground}{settings}"));
    let mut unbound = lab.spawn(host, "unbound", Command::new("unbound").args(["-d", "-c"]).arg(file));
    unbound.wait_for_log("start of service");
    unbound
}

/// The lines that `dig +short` prints, given the rest of its arguments.
pub fn dig(host: &Host, server: IpAddr, arguments: &[&str]) -> Vec<String> {
    let mut command = Command::new("dig");
    command.args([format!("@{server}"), format!("+time={}", PATIENCE.as_secs())]).args(["+tries=1", "+short"]);
    host.run(command.args(arguments)).lines().map(str::to_owned).collect()
}

/// A name in the text form of zone files, with its final dot.
pub fn escaped(name: &str) -> String {
    name.replace(' ', r"\032") + "."
}
