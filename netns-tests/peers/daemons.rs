//! Other people's programs: Avahi, Unbound and dig.

use std::net::IpAddr;
use std::process::Command;

use super::avahi;
use crate::lab::{Host, Lab, PATIENCE, Process};

/// Runs Avahi as `hostname`.local with one AirPrint service, and returns once it has claimed that service.
pub fn avahi(lab: &Lab, host: &Host, hostname: &str, instance: &str) -> Process {
    let mut process = avahi::spawn_printer(lab, host, hostname, instance);
    process.wait_for_log("successfully established");
    process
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
