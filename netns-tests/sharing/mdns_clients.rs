//! Other people's mDNS clients, on a link that a share goes to.

use std::process::Command;

use mdns_sd::{ServiceDaemon, ServiceEvent};
use nix::sys::signal::Signal;

use crate::lab::{self, Family, Lab, PATIENCE};
use crate::peers::avahi::Desktop;
use crate::peers::responder::Responder;
use crate::sites::shared_site::SharedSite;

const ZEROCONF_BROWSER: &str = r#"
import threading
from zeroconf import ServiceBrowser, ServiceStateChange, Zeroconf

def report(zeroconf, service_type, name, state_change):
    if state_change is ServiceStateChange.Removed:
        print("gone", name, flush=True)
    elif info := zeroconf.get_service_info(service_type, name, 10_000):
        queue = info.properties[b"rp"].decode()
        print("found", name, info.server, info.parsed_addresses()[0], info.port, queue, flush=True)

ServiceBrowser(Zeroconf(), "_ipp._tcp.local.", handlers=[report])
threading.Event().wait()
"#;

/// What a client must report about the printer of this name.
enum Report {
    /// It is resolved, to the host of this node.
    Found(&'static str, u8),
    Gone(&'static str),
}

/// Has a printer there from the start, one that comes and says goodbye, a restart, and a reload that ends the share.
/// `start` starts a client, and gives a function that waits until it has made a report.
fn follows_a_share<Wait: FnMut(Report)>(start: impl FnOnce(&Lab, &SharedSite) -> Wait) {
    lab::run(|lab| {
        let site = SharedSite::new(lab);
        let responder = Responder::start(&site.printers.host, &Family::BOTH);
        responder.plug_in(&site.printer("Plotter", 30));
        let proxy = site.serve();

        let mut wait_for = start(lab, &site);
        wait_for(Report::Found("Plotter", 30));
        let photo = site.printer("Photo", 31);
        responder.announce(&photo);
        wait_for(Report::Found("Photo", 31));
        responder.say_goodbye(&photo);
        wait_for(Report::Gone("Photo"));

        let label = site.printer("Label", 32);
        responder.announce(&label);
        wait_for(Report::Found("Label", 32));
        proxy.signal(Signal::SIGTERM);
        proxy.exits_with(0);
        responder.say_goodbye(&label);
        let proxy = site.serve();
        responder.announce(&site.printer("Poster", 33));
        wait_for(Report::Found("Poster", 33));
        wait_for(Report::Gone("Label"));

        lab.proxy().config("[[share]]\nservices = 'airplay'\nfrom = 'printers'\nto = 'wifi'");
        proxy.signal(Signal::SIGHUP);
        wait_for(Report::Gone("Plotter"));
        assert!(!proxy.log().contains("WARN"), "{}", proxy.log());
    });
}

#[test]
#[ignore = "needs avahi-daemon, avahi-browse and dbus-daemon"]
fn avahi_resolves_shared_printers_and_hears_their_goodbyes() {
    follows_a_share(|lab, site| {
        let mut command = Desktop::start(lab, &site.wifi.host, "laptop").command("avahi-browse");
        command.args(["--parsable", "--resolve", "--no-db-lookup", "_ipp._tcp"]);
        let mut browser = lab.spawn(&site.wifi.host, "avahi-browse", &mut command);
        move |report| {
            for family in ["IPv4", "IPv6"] {
                browser.wait_for_stdout(&match report {
                    Report::Found(name, node) => format!("=;eth0;{family};{name};_ipp._tcp;local;node{node}.local;"),
                    Report::Gone(name) => format!("-;eth0;{family};{name};"),
                });
            }
        }
    });
}

#[test]
#[ignore = "needs Debian's python3-zeroconf"]
fn python_zeroconf_resolves_shared_printers_and_hears_their_goodbyes() {
    follows_a_share(|lab, site| {
        let mut command = Command::new("/usr/bin/python3");
        let mut browser = lab.spawn(&site.wifi.host, "zeroconf", command.args(["-c", ZEROCONF_BROWSER]));
        move |report| {
            browser.wait_for_stdout(&match report {
                Report::Found(name, node) => {
                    format!("found {name}._ipp._tcp.local. node{node}.local. 10.77.1.{node} 631 queues/main")
                }
                Report::Gone(name) => format!("gone {name}._ipp._tcp.local."),
            });
        }
    });
}

#[test]
fn mdns_sd_resolves_shared_printers_and_hears_their_goodbyes() {
    follows_a_share(|_, site| {
        let events = site.wifi.host.enter(|| ServiceDaemon::new().unwrap().browse("_ipp._tcp.local.").unwrap());
        move |report| loop {
            match (&report, events.recv_timeout(PATIENCE).expect("mdns-sd reports nothing more")) {
                (Report::Found(name, node), ServiceEvent::ServiceResolved(service))
                    if service.fullname.starts_with(name) =>
                {
                    assert_eq!((&*service.host, service.port), (&*format!("node{node}.local."), 631));
                    assert_eq!(service.get_property_val_str("rp"), Some("queues/main"));
                    assert!(service.get_addresses_v4().contains(&[10, 77, 1, *node].into()), "{service:?}");
                    return;
                }
                (Report::Gone(name), ServiceEvent::ServiceRemoved(_, gone)) if gone.starts_with(name) => return,
                _ => {}
            }
        }
    });
}
