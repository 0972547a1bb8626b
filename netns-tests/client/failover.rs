//! Two proxies on one link, of which one dies.

use std::net::Ipv4Addr;
use std::process::Command;

use hickory_proto::rr::RecordType::SRV;
use nix::sys::signal::Signal;

use crate::dns;
use crate::lab::Family::{self, V4};
use crate::lab::{self, HOST_INTERFACE, Lab, Process, eventually};
use crate::peers::client::{Client, Transport};
use crate::peers::daemons::{escaped, run_unbound};
use crate::peers::device::IPP_PORT;
use crate::peers::http::report_when;
use crate::peers::responder::Responder;
use crate::sites::site::{DNS_PORT, HOST_ZONE, HOSTNAME, PRINTERS, Site, ZONE};

const STANDBY: &str = "standby.example.net";
const STANDBY_NODE: u8 = 3;

/// Starts the proxy on the router, and a second one on another host of `lan1`.
fn serve_twice(lab: &Lab, site: &Site) -> [Process; 2] {
    let host = lab.join(&site.lan, "lan1", STANDBY_NODE);
    let peers = format!("peers = {:?}", [HOSTNAME, STANDBY]);
    let config = format!(
        "state-dir = {:?}
         hostname = '{STANDBY}'
         negative-wait = 6
         {peers}
         [[link]]
         interface = '{HOST_INTERFACE}'
         domain = '{ZONE}'
         host-domain = '{HOST_ZONE}'",
        lab.path("standby")
    );
    let mut standby = lab.linkzone(&host, &["serve", "--config", lab.write("standby.toml", &config).to_str().unwrap()]);
    standby.wait_for_log(&format!("link {HOST_INTERFACE} is up"));
    [site.serve_with(&peers), standby]
}

fn kill(proxy: &mut Process) {
    proxy.signal(Signal::SIGKILL);
    proxy.wait_for_exit();
}

#[test]
fn a_push_client_carries_on_with_the_other_proxy() {
    lab::run(|lab| {
        let site = Site::new(lab);
        let [mut first, mut standby] = serve_twice(lab, &site);
        let hosts = lab.write("hosts", &format!("{} {STANDBY}\n", site.lan.address(V4, STANDBY_NODE)));
        lab.router.run(Command::new("mount").args(["--no-mtab", "--bind"]).arg(hosts).arg("/etc/hosts"));
        let responder = Responder::start(&site.lan.host, &Family::BOTH);
        let plotter = site.printer("Plotter", 30);
        responder.plug_in(&plotter);
        let pins = [first.pin(), standby.pin()];
        let mut client =
            site.linkzone(&["watch", PRINTERS, "PTR", "--via", "push", "--pin", &pins[0], "--pin", &pins[1]]);
        client.wait_for_stdout("Plotter");
        report_when(&lab.router, |report| report["push_subscriptions"] == 1);

        kill(&mut first);

        responder.announce(&site.printer("Laser", 31));
        client.wait_for_stdout("Laser");
        responder.say_goodbye(&plotter);
        client.wait_for_stdout("\n- ");
        let output = client.output();
        let changes: Vec<_> = output.lines().map(|line| (&line[..1], line.contains("Plotter"))).collect();
        assert_eq!(changes, [("+", true), ("+", false), ("-", true)], "{output}");
    });
}

#[test]
#[ignore = "needs Unbound"]
fn a_resolver_carries_on_with_the_other_proxy() {
    lab::run(|lab| {
        let site = Site::new(lab);
        let [mut first, mut standby] = serve_twice(lab, &site);
        let responder = Responder::start(&site.lan.host, &Family::BOTH);
        start_unbound(lab, &site);
        // Each name is new, so none comes from the resolver's cache.
        let resolve = |node| {
            responder.announce(&site.printer(&format!("Printer {node}"), node));
            let query = dns::query(&format!("Printer {node}.{PRINTERS}"), SRV);
            let expected = [dns::srv(IPP_PORT, &format!("node{node}.{HOST_ZONE}"))];
            eventually(|| {
                let mut resolver = Client::new(&site.office.host, (Ipv4Addr::LOCALHOST, DNS_PORT)).tcp();
                resolver.send_message(&query);
                // Unbound hangs up on a query that has taken it 1.9 s, and a client then asks again.
                let reply = dns::decode(&resolver.receive_packet().map_err(|error| error.to_string())?);
                (dns::answers(&reply) == expected).then_some(()).ok_or(format!("the resolver says {reply}"))
            });
        };
        // Unbound picks a server at random. This way it has used the one that will die.
        standby.while_stopped(|| resolve(30));

        kill(&mut first);

        (31..35).for_each(resolve);
        standby.assert_running();
    });
}

/// Runs Unbound in the office. It knows the zone to be at both proxies, and refuses all other names.
fn start_unbound(lab: &Lab, site: &Site) {
    let (zone, first, standby) = (escaped(ZONE), site.lan.router_address(V4), site.lan.address(V4, STANDBY_NODE));
    let settings = format!(
        r#"server:
             interface: 127.0.0.1
             module-config: "iterator"
             local-zone: "." refuse
             local-zone: "{zone}" transparent
           stub-zone:
             name: "{zone}"
             stub-addr: {first}
             stub-addr: {standby}
           stub-zone:
             name: "."
             stub-addr: {first}
        "#
    );
    run_unbound(lab, &site.office.host, &settings);
}
