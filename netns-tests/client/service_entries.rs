//! `linkzone browse --toml`, and serving what it prints.

use hickory_proto::rr::rdata::TXT;
use hickory_proto::rr::{RData, RecordType};
use nix::sys::signal::Signal;

use crate::lab::{self, Family};
use crate::peers::responder::Responder;
use crate::sites::site::{PRINTERS, Site, ZONE, listing};

#[test]
fn what_a_browse_prints_is_served_the_same_once_the_device_is_gone() {
    lab::run(|lab| {
        let site = Site::new(lab);
        let strings: [&[u8]; 4] = [b"rp=C:\\2020 ", b"", b"note=\x1b[2J\"\xc2\xa0", b"id=\xff\x00"];
        let text = RData::TXT(TXT::try_new(strings.into_iter()).unwrap());
        let plotter = site.printer("Plotter", 30).with_text(text.clone()).with_subtype("_universal");
        let responder = Responder::start(&site.lan.host, &Family::BOTH);
        responder.plug_in(&plotter);
        let proxy = site.serve();

        let by_mdns =
            lab.linkzone(&lab.router, &["browse", "_ipp._tcp.local", "--toml", "--link", "lan1", "-i", "lan1"]);
        let browse =
            || site.linkzone(&["browse", "_ipp._tcp", ZONE, "--toml", "--link", "lan1"]).exits_with(0).output();
        let entries = browse();
        assert!(entries.contains("subtypes = [\"_universal\"]\nhost = \"node30\"\naddresses = [\"10."), "{entries}");
        assert_eq!(by_mdns.exits_with(0).output(), entries);

        responder.unplug(&plotter);
        proxy.signal(Signal::SIGTERM);
        proxy.exits_with(0);
        let _proxy = site.serve_with(&entries);
        let client = site.client(Family::V4);
        assert_eq!(client.lookup(&format!("_universal._sub.{PRINTERS}"), RecordType::PTR), [listing("Plotter")]);
        assert_eq!(client.lookup(&format!("Plotter.{PRINTERS}"), RecordType::TXT), [text]);
        assert_eq!(client.lookup(PRINTERS, RecordType::PTR), [listing("Plotter")]);
    });
}
