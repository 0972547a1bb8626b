//! BIND, Unbound and dnsmasq as a site runs them, each given what `linkzone delegation` prints.
//!
//! None knows the real root servers: the root is at a loopback address where nobody listens.

use std::fs;
use std::net::IpAddr;
use std::process::Command;

use super::daemons::run_unbound;
use crate::lab::{Family, Host, Lab};

/// The site's own domain, which is also its clients' search domain.
pub const PARENT: &str = "example.net";
/// The zones above all that the proxy serves.
pub const PARENTS: [&str; 3] = [PARENT, "10.in-addr.arpa", "d.f.ip6.arpa"];

const NO_ROOT: &str = "127.0.0.2";
/// The digest of no key. With it as the trust anchor, a resolver rejects every zone that it is not told to exempt.
const ROOT_DIGEST: &str = "0000000000000000000000000000000000000000000000000000000000000000";

/// What `linkzone delegation` prints on the router, for the running proxy.
pub fn delegation(lab: &Lab, options: &[&str]) -> String {
    lab.linkzone(&lab.router, &[&["delegation", "--config", "linkzone.toml"], options].concat()).exits_with(0).output()
}

/// Runs BIND on a subnet of its own, as a resolver and as the primary of [`PARENTS`], which delegate to the proxy.
pub fn campus_bind(lab: &Lab) -> IpAddr {
    let core = lab.subnet("core", 100);
    for key in ["ipv4/ip_forward", "ipv6/conf/all/forwarding"] {
        lab.router.enter(|| fs::write(format!("/proc/sys/net/{key}"), "1")).unwrap();
    }
    let address = core.host_address(Family::V4);
    let zones = PARENTS.map(|zone| primary_zone(lab, zone, address, &delegation(lab, &["--parent", zone])));
    bind(lab, &core.host, "dnssec-validation no;", &zones.concat());
    address
}

/// Writes a zone file that holds `records`, and returns the statement with which the BIND at `server` loads it.
pub fn primary_zone(lab: &Lab, zone: &str, server: IpAddr, records: &str) -> String {
    let glue = if zone == PARENT { format!("ns A {server}") } else { String::new() };
    let head = format!("$TTL 60\n@ SOA ns.{PARENT}. noc.{PARENT}. 1 60 60 60 60\n@ NS ns.{PARENT}.\n{glue}\n");
    let file = lab.write(format!("{zone}.zone"), &(head + records));
    format!("zone \"{zone}\" {{ type primary; file {file:?}; }};\n")
}

/// Runs BIND as a resolver that validates.
pub fn validating_bind(lab: &Lab, host: &Host, options: &str, statements: &str) {
    let anchor = format!("trust-anchors {{ . static-ds 1 13 2 \"{ROOT_DIGEST}\"; }};");
    bind(lab, host, &format!("dnssec-validation yes;\n{options}"), &format!("{anchor}\n{statements}"));
}

fn bind(lab: &Lab, host: &Host, options: &str, statements: &str) {
    let hints = lab.write("root.hints", &format!(". 60 NS root.test.\nroot.test. 60 A {NO_ROOT}\n"));
    let settings = format!(
        "options {{
           pid-file none;
           session-keyfile none;
           allow-recursion {{ any; }};
           {options}
         }};
         controls {{ }};
         zone \".\" {{ type hint; file {hints:?}; }};
         {statements}"
    );
    let file = lab.write("named.conf", &settings);
    lab.spawn(host, "named", Command::new("named").args(["-g", "-n", "1", "-c"]).arg(file)).wait_for_log(" running\n");
}

/// Runs Unbound with validation and rebind protection.
pub fn guarded_unbound(lab: &Lab, host: &Host, stanza: &str) {
    let settings = format!(
        r#"server:
             interface: 0.0.0.0
             interface-automatic: yes
             access-control: 10.0.0.0/8 allow
             trust-anchor: ". DS 1 13 2 {ROOT_DIGEST}"
             private-address: 10.0.0.0/8
             private-address: fd00::/8
           stub-zone:
             name: "."
             stub-addr: {NO_ROOT}@9
           {stanza}"#
    );
    run_unbound(lab, host, &settings);
}

/// Runs dnsmasq as small routers do: with rebind protection, and with private and local names kept to itself.
pub fn guarded_dnsmasq(lab: &Lab, host: &Host, stanza: &str) {
    let settings =
        format!("no-resolv\nno-hosts\nstop-dns-rebind\nbogus-priv\ndomain-needed\nlocal=/{PARENT}/\n{stanza}");
    let option = format!("--conf-file={}", lab.write("dnsmasq.conf", &settings).display());
    lab.spawn(host, "dnsmasq", Command::new("dnsmasq").args(["--no-daemon", &option])).wait_for_log("started, version");
}
