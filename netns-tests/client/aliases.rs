//! The client commands follow a CNAME, by every transport.

use std::collections::BTreeSet;

use serde_json::Value;

use crate::lab::Family::V4;
use crate::lab::{self, Process, eventually};
use crate::peers::device::Device;
use crate::peers::responder::Responder;
use crate::sites::site::{HOST_ZONE, PRINTERS, Site};

/// Waits until the events of `watch` add up to records with just these data.
#[track_caller]
fn wait_for_set(watch: &Process, expected: &[&str]) {
    eventually(|| {
        let mut set = BTreeSet::new();
        for line in watch.output().split_inclusive('\n').filter(|line| line.ends_with('\n')) {
            let change: Value = serde_json::from_str(line).unwrap();
            let data = change["data"].as_str().unwrap().to_owned();
            let is_news = if change["event"] == "added" { set.insert(data) } else { set.remove(&data) };
            assert!(is_news, "{line} changes nothing");
        }
        let is_expected = set.len() == expected.len() && expected.iter().all(|data| set.contains(*data));
        is_expected.then_some(()).ok_or(format!("the set is {set:?}, not {expected:?}: {}", watch.log()))
    });
}

#[test]
fn a_service_whose_host_is_an_alias_has_its_addresses_by_every_transport() {
    lab::run(|lab| {
        let site = Site::new(lab);
        let (responder, address) = (Responder::start(&site.lan.host, &[V4]), site.lan.address(V4, 30));
        site.serve();
        responder.announce(&Device::printer("Other", "other", &[address]));
        responder.announce(&Device::alias("thing", "other.local"));
        responder.announce(&Device::printer("Plotter", "thing", &[]));

        for via in ["push", "llq", "query"] {
            let browse = site.linkzone(&["browse", PRINTERS, "--watch", "--json", "--insecure", "--via", via]);
            let is_resolved = |line: &str| line.contains("Plotter") && line.contains(&address.to_string());
            eventually(|| browse.output().lines().any(is_resolved).then_some(()).ok_or(browse.output()));
        }
    });
}

#[test]
fn a_watch_follows_an_alias_that_appears_moves_to_another_zone_and_goes() {
    lab::run(|lab| {
        let site = Site::new(lab);
        let annex = lab.subnet("lan2", 2);
        let (responder, far_responder) =
            (Responder::start(&site.lan.host, &[V4]), Responder::start(&annex.host, &[V4]));
        let (near, far) = (site.lan.address(V4, 30), annex.address(V4, 30));
        far_responder.plug_in(&Device::printer("Far", "far", &[far]));
        site.serve_with("[[link]]\ninterface = 'lan2'\ndomain = 'annex.example.net'");
        let owner = format!("www.{HOST_ZONE}");
        let mut watches =
            ["push", "llq"].map(|via| site.linkzone(&["watch", &owner, "A", "--json", "--insecure", "--via", via]));
        watches.iter_mut().for_each(|watch| watch.wait_for_log("live"));
        let expect = |set: &[&str]| watches.iter().for_each(|watch| wait_for_set(watch, set));

        let first = Device::alias("www", "middle.local");
        responder.announce(&Device::printer("Near", "near", &[near]));
        responder.announce(&Device::alias("middle", "near.local"));
        responder.announce(&first);
        expect(&[&format!("middle.{HOST_ZONE}."), &format!("near.{HOST_ZONE}."), &near.to_string()]);

        let second = Device::alias("www", "far.annex.example.net");
        responder.say_goodbye(&first);
        responder.announce(&second);
        expect(&["far.annex.example.net.", &far.to_string()]);

        responder.say_goodbye(&second);
        expect(&[]);
    });
}
