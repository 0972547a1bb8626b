//! Ten times the links, the classes of clients, and the length of the file.

use std::net::Ipv4Addr;
use std::thread::sleep;
use std::time::Duration;

use linkzone::internals::wire::Type;

use super::{Site, browse};
use crate::memory::RESIDENT;
use crate::rig::{Rig, Service, client, ip, refusals};
use crate::{compare, in_turns, limit};

/// As many types as a Mac browses.
const TYPES: usize = 40;

pub fn links() {
    let sites = [1000, 100].map(|links| Site::new(links, 22, ""));
    let on_router = |site: &Site, command: String| site.rig.on_router(|| ip(&command));
    let [large, small] = in_turns(7, |round, side| {
        sites[side].cost(|| on_router(&sites[side], format!("address add 10.255.0.{}/16 dev up\n", 100 + round)))
    });
    compare("CPU for an address on an unserved interface, at 1,000 links", large, ("at 100", small), 2.0);

    let _first_subscribers = sites.each_ref().map(|site| site.subscribe(0, site.services));
    let [large, small] = in_turns(7, |round, side| {
        let site = &sites[side];
        site.cost_during(|| drop(site.subscribe(1 + round, site.services))) / site.services as u32
    });
    compare("CPU for each record of a subscription to 22,000 cached services", large, ("to 2,200", small), 1.5);

    // The new printer keeps the last reply from being used again.
    let [large, small] = in_turns(11, |round, side| {
        sites[side].devices.plug(0, Service::printer(100 + round));
        sleep(Duration::from_millis(300));
        sites[side].cost_during(browse)
    });
    compare("CPU for a warm browse of a group of 1,000 links", large, ("of 100", small), 2.0);

    let [large, small] = in_turns(7, |round, side| {
        let set = |state| sites[side].cost(|| on_router(&sites[side], format!("link set lan{} {state}\n", 1 + round)));
        set("down") + set("up")
    });
    compare("CPU for a flap of one of 1,000 links, in a group that is browsed", large, ("of 100", small), 2.0);
}

pub fn classes() {
    let [ten, one] = [10, 1].map(|classes| {
        let site = Site::new(1000, 0, &rules(classes, "deny"));
        let mut macs = Vec::new();
        for class in 0..classes {
            let mac = macs.push_mut(site.connect(class));
            for kind in 0..TYPES {
                mac.subscribe(&format!("_type{kind}._tcp.campus.example.net")).expect("a subscription was refused");
            }
        }
        site.rest();
        assert_eq!(refusals(&site.rig), 0);
        site.proxy.memory(RESIDENT)
    });
    limit("Memory with ten classes that browse 40 types on 1,000 links, against one class", ten / one, 1.1, " ×");

    // Each class sees one link.
    let file = rules(250, "allow") + "[[rule]]\nclients = ['10.254.0.0/16']\naction = 'deny'\n";
    let sites = [250, 25].map(|views| {
        let site = Site::new(250, 20, &file);
        let subscribers: Vec<_> = (0..views).map(|class| site.subscribe(class, 20)).collect();
        site.rest();
        (site, subscribers)
    });
    let [many, few] = sites.each_ref().map(|(site, _)| site.proxy.memory(RESIDENT));
    limit("Memory with 250 views of a group of 5,000 services, against 25 views", many / few, 1.5, " ×");
    let [many, few] = in_turns(7, |_, side| sites[side].0.cost(|| sites[side].0.reload()));
    compare("CPU for an unchanged reload with 250 views", many, ("with 25", few), 2.0);
}

pub fn file() {
    let link: fn(usize) -> String = |n| format!("[[link]]\ninterface = 'vlan{n}'\ndomain = 'vlan{n}.example.net'\n");
    let rule: fn(usize) -> String = |n| {
        let address = Ipv4Addr::from_bits(client(0, 0).to_bits() + n as u32);
        format!("[[rule]]\nclients = ['{address}/32']\nservices = ['_type{n}._tcp']\naction = 'deny'\n")
    };
    for (what, smaller, count, entry) in
        [("1,000 named links", "100", 1000, link), ("10,000 rules", "1,000", 10_000, rule)]
    {
        let counts = [count, count / 10];
        let sites = counts.map(|count| Site::new(1, 0, &(0..count).map(entry).collect::<String>()));
        let [large, small] = in_turns(7, |_, side| sites[side].cost(|| sites[side].reload()) / counts[side] as u32);
        compare(&format!("CPU to reload each of {what}"), large, (&format!("of {smaller}"), small), 1.5);
    }

    // These rules are for everyone, so each could apply to the query.
    let rule = |n| format!("[[rule]]\nservices = ['_ipp._tcp']\ninstances = ['Scanner {n}']\naction = 'deny'\n");
    let sites = [1000, 100].map(|count| Site::new(1, 20, &(0..count).map(rule).collect::<String>()));
    let query = Rig::query("_ipp._tcp.lan0.example.net", Type::PTR, false);
    let [large, small] = in_turns(21, |round, side| {
        sites[side].devices.plug(0, Service::printer(100 + round));
        sleep(Duration::from_millis(50));
        sites[side].cost_during(|| assert!(Rig::ask(&Rig::udp(53), &query).is_some()))
    });
    compare("CPU for a warm browse under 1,000 rules", large, ("under 100", small), 2.0);
}

/// A rule for each class, about the link of its own number.
fn rules(classes: usize, action: &str) -> String {
    let rule = |n| format!("[[rule]]\nclients = ['{}/24']\nlinks = ['lan{n}']\naction = '{action}'\n", client(n, 0));
    (0..classes).map(rule).collect()
}
