//! BIND, Unbound and dnsmasq as a site runs them, each given what `linkzone delegation` prints.
//!
//! None knows the real root servers: the root is at a loopback address where nobody listens.

use std::fs;
use std::net::IpAddr;
use std::process::Command;

use super::daemons::run_unbound;
use crate::lab::{Family, Host, Lab, Process, Subnet};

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
    let core = routed_core(lab);
    let address = core.host_address(Family::V4);
    let zones = PARENTS.map(|zone| primary_zone(lab, zone, address, &delegation(lab, &["--parent", zone])));
    bind(lab, &core.host, "dnssec-validation no;", &zones.concat());
    address
}

/// Runs BIND as the primary of [`PARENTS`], which are signed and delegate to the proxy. Returns the addresses of
/// another BIND and of an Unbound, which validate by the keys of those zones.
pub fn signed_campus(lab: &Lab) -> [IpAddr; 2] {
    let [core, first, second] = [routed_core(lab), lab.subnet("bind", 101), lab.subnet("unbound", 102)];
    let primary = core.host_address(Family::V4);
    let tool = |program: &str, arguments: &[&str]| {
        lab.router.run(Command::new(program).args(arguments).current_dir(lab.path(""))).trim().to_owned()
    };
    let (mut zones, mut for_bind, mut for_unbound) = (String::new(), String::new(), String::new());
    for zone in PARENTS {
        let file = format!("{zone}.zone");
        zones += &primary_zone(lab, zone, primary, &delegation(lab, &["--parent", zone]));
        let key = tool("dnssec-keygen", &["-q", "-f", "KSK", "-a", "ECDSAP256SHA256", zone]);
        tool("dnssec-signzone", &["-q", "-S", "-z", "-o", zone, "-f", &file, &file]);
        let ds = tool("dnssec-dsfromkey", &["-2", &key]);
        let (numbers, digest) = ds.split_once(" DS ").unwrap().1.rsplit_once(' ').unwrap();
        for_bind += &format!("trust-anchors {{ {zone}. static-ds {numbers} \"{digest}\"; }};\n");
        for_bind += &format!("zone \"{zone}\" {{ type static-stub; server-addresses {{ {primary}; }}; }};\n");
        for_unbound += &format!("server:\n trust-anchor: \"{ds}\"\n local-zone: \"{zone}\" transparent\n");
        for_unbound += &format!("stub-zone:\n name: \"{zone}\"\n stub-addr: {primary}\n");
    }
    bind(lab, &core.host, "recursion no; dnssec-validation no;", &zones);
    validating_bind(lab, &first.host, "empty-zones-enable no;", &for_bind);
    guarded_unbound(
        lab,
        &second.host,
        &format!("server:\n private-domain: {PARENT}\n unblock-lan-zones: yes\n{for_unbound}"),
    );
    [first, second].map(|subnet| subnet.host_address(Family::V4))
}

/// A subnet for the site's servers, which the router joins to the others.
fn routed_core(lab: &Lab) -> Subnet {
    let core = lab.subnet("core", 100);
    for key in ["ipv4/ip_forward", "ipv6/conf/all/forwarding"] {
        lab.router.enter(|| fs::write(format!("/proc/sys/net/{key}"), "1")).unwrap();
    }
    core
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

/// Runs BIND with these settings.
pub fn bind(lab: &Lab, host: &Host, options: &str, statements: &str) -> Process {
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
    let mut named = lab.spawn(host, "named", Command::new("named").args(["-g", "-n", "1", "-c"]).arg(file));
    named.wait_for_log(" running\n");
    named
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
