//! Links that a pattern matches, and one browse over all of them.

use hickory_proto::op::ResponseCode;
use hickory_proto::rr::RData;
use hickory_proto::rr::RecordType::{A, PTR, SOA, SRV};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use crate::dns;
use crate::lab::Family::{self, V4};
use crate::lab::{self, Subnet};
use crate::peers::device::{Device, IPP_PORT};
use crate::peers::follower::{Change, Follower};
use crate::peers::neighbour::Neighbour;
use crate::peers::responder::Responder;
use crate::sites::site::{PRINTERS, Site, listing};

const CAMPUS: &str = "
    [[link]]
    interface = 'vlan*'
    domain = '{interface}.example.net'
    reverse = 'auto'

    [[group]]
    domain = 'campus.example.net'
    links = ['vlan*']";
const CAMPUS_PRINTERS: &str = "_ipp._tcp.campus.example.net";

fn printer(subnet: &Subnet, instance: &str) -> Device {
    Device::printer(instance, "printer", &Family::BOTH.map(|family| subnet.address(family, 30)))
}

/// Puts a printer on a subnet, where it is silent until asked.
fn plug_in(subnet: &Subnet, instance: &str) -> Responder {
    let responder = Responder::start(&subnet.host, &Family::BOTH);
    responder.plug_in(&printer(subnet, instance));
    responder
}

fn listed(instance: &str, label: &str) -> RData {
    dns::ptr(&format!("{instance}._ipp._tcp.{label}.example.net"))
}

#[test]
fn a_subscriber_follows_a_link_that_appears_vanishes_and_is_recreated() {
    lab::run(|lab| {
        let site = Site::new(lab);
        let mut proxy = site.serve_with(CAMPUS);
        let browse = "_ipp._tcp.vlan0-7.example.net";
        assert_eq!(site.client(V4).ask(browse, PTR).metadata.response_code, ResponseCode::Refused);

        plug_in(&lab.subnet("vlan0.7", 7), "Plotter");
        proxy.wait_for_log("link vlan0.7 is up");
        let mut follower = Follower::start(lab, &site, browse, PTR);
        follower.wait_for(&[listed("Plotter", "vlan0-7")]);

        lab.router.ip("link delete vlan0.7");
        follower.wait_for(&[]);
        site.client(V4).wait_for("vlan0-7.example.net", SOA, &[]);

        plug_in(&lab.subnet("vlan0.7", 7), "Laser");
        let laser = [listed("Laser", "vlan0-7")];
        assert_eq!(follower.wait_for(&laser), laser.map(Change::Added));
    });
}

#[test]
fn automatic_reverse_zones_follow_a_link_that_is_renumbered() {
    lab::run(|lab| {
        let (site, old) = (Site::new(lab), lab.subnet("vlan7", 7));
        // Only its addresses are wanted.
        let new = lab.subnet("spare", 8);
        lab.router.ip("link delete spare");
        plug_in(&old, "Plotter").plug_in(&printer(&new, "Plotter"));
        site.serve_with(CAMPUS).wait_for_log("link vlan7 is up");
        let (client, host) = (site.client(V4), [dns::ptr("printer.vlan7.example.net")]);
        let owners = |subnet: &Subnet| Family::BOTH.map(|family| dns::reverse(subnet.address(family, 30)));
        let mut followers = owners(&old).map(|owner| Follower::start(lab, &site, &owner, PTR));
        followers.iter_mut().for_each(|follower| drop(follower.wait_for(&host)));

        new.assign(&lab.router, "vlan7", 1);
        for family in Family::BOTH {
            lab.router.ip(&format!("address flush dev vlan7 to {}", old.prefix(family)));
        }

        followers.iter_mut().for_each(|follower| drop(follower.wait_for(&[])));
        for (gone, come) in owners(&old).iter().zip(&owners(&new)) {
            assert_eq!(client.ask(gone, PTR).metadata.response_code, ResponseCode::Refused);
            Follower::start(lab, &site, come, PTR).wait_for(&host);
        }
    });
}

#[test]
fn a_group_is_live_and_keeps_equal_names_apart() {
    lab::run(|lab| {
        let (site, north) = (Site::new(lab), lab.subnet("vlan7", 7));
        let responder = plug_in(&north, "Plotter");
        plug_in(&site.lan, "Outsider");
        site.serve_with(CAMPUS).wait_for_log("link vlan7 is up");
        let client = site.client(V4);
        client.wait_for(PRINTERS, PTR, &[listing("Outsider")]);
        let mut follower = Follower::start(lab, &site, CAMPUS_PRINTERS, PTR);
        follower.wait_for(&[listed("Plotter", "vlan7")]);

        let south = lab.subnet("vlan8", 8);
        plug_in(&south, "Plotter");
        follower.wait_for(&[listed("Plotter", "vlan7"), listed("Plotter", "vlan8")]);
        for (label, subnet) in [("vlan7", &north), ("vlan8", &south)] {
            let host = format!("printer.{label}.example.net");
            client.wait_for(&format!("Plotter._ipp._tcp.{label}.example.net"), SRV, &[dns::srv(IPP_PORT, &host)]);
            client.wait_for(&host, A, &[dns::address(subnet.address(V4, 30))]);
        }

        responder.say_goodbye(&printer(&north, "Plotter"));
        follower.wait_for(&[listed("Plotter", "vlan8")]);
        lab.router.ip("link set vlan8 down");
        assert_eq!(follower.wait_for(&[]), [Change::Removed(listed("Plotter", "vlan8"))]);
    });
}

#[test]
fn two_hundred_and_fifty_links_are_asked_and_heard_with_default_limits() {
    lab::run(|lab| {
        let (site, numbers) = (Site::new(lab), 1..=250);
        let switch = lab.trunk(numbers.clone());
        let ports: Vec<_> = numbers.clone().map(|n| Neighbour::member(&switch, &format!("port{n}"), V4)).collect();
        setrlimit(Resource::RLIMIT_NOFILE, 1024, getrlimit(Resource::RLIMIT_NOFILE).unwrap().1).unwrap();
        let mut proxy = site.serve_with(CAMPUS);
        numbers.clone().for_each(|n| proxy.wait_for_log(&format!("link vlan{n} is up")));

        let mut follower = Follower::start(lab, &site, CAMPUS_PRINTERS, PTR);
        for (n, port) in numbers.clone().zip(&ports) {
            let device = Device::printer("Plotter", "printer", &[[10, 78, n, 2].into()]);
            port.multicast(&device.answer(&port.receive().queries).expect("the question is not the browse"));
        }

        follower.wait_for(&numbers.map(|n| listed("Plotter", &format!("vlan{n}"))).collect::<Vec<_>>());
        assert!(!proxy.log().contains("cannot"));
    });
}
