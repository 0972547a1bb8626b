//! `linkzone browse` on a list that no plain reply holds, and whose details are more than a proxy lets it follow.

use std::collections::BTreeSet;

use hickory_proto::rr::RecordType;
use serde_json::Value;

use crate::lab::Family::V4;
use crate::lab::{self, PATIENCE, Process, within};
use crate::peers::device::Device;
use crate::peers::responder::Responder;
use crate::sites::site::{HOST_ZONE, PRINTERS, Site};

const COUNT: usize = 1100;
const CUT: &str = "may be cut";

fn printer(site: &Site, n: usize) -> Device {
    let instance = format!("Printer {n:04} in the copy room at the far end of the corridor");
    Device::printer(&instance, &format!("node{n}"), &[site.lan.address(V4, 30)])
}

/// Starts the proxy, and fills its cache.
fn serve(site: &Site) -> (Process, Responder) {
    let (proxy, responder) = (site.serve(), Responder::start(&site.lan.host, &[V4]));
    for n in 0..COUNT {
        responder.send(&printer(site, n).announcement());
        if n % 50 == 49 {
            assert_eq!(site.client(V4).lookup(&format!("node{n}.{HOST_ZONE}"), RecordType::A).len(), 1);
        }
    }
    (proxy, responder)
}

/// How many services it has printed with all their details.
fn resolved(browse: &Process) -> usize {
    let output = browse.output();
    let services = output.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
    let whole = services.filter(|service| service["addresses"][0].is_string() && service["txt"]["rp"].is_string());
    whole.map(|service| service["name"].to_string()).collect::<BTreeSet<_>>().len()
}

#[test]
fn a_list_beyond_a_plain_reply_is_given_whole_or_said_to_be_cut() {
    lab::run(|lab| {
        let site = Site::new(lab);
        let (mut proxy, _responder) = serve(&site);
        let pin = proxy.pin();
        let browse = |options: &[&str]| site.linkzone(&[&["browse", PRINTERS, "--json"], options].concat());
        let [trusting, wary, plain] = [&["--pin", &pin][..], &[], &["--via", "query"]].map(browse);

        let plain = plain.exits_with(0);
        assert!((COUNT / 2..COUNT).contains(&resolved(&plain)) && plain.log().contains(CUT));
        for whole in [trusting, wary].map(|browse| browse.exits_with(0)) {
            assert_eq!((resolved(&whole), whole.log().contains(CUT)), (COUNT, false));
        }
    });
}

#[test]
fn a_live_browse_of_a_long_list_stays_within_the_proxys_caps() {
    lab::run(|lab| {
        let site = Site::new(lab);
        let (mut proxy, responder) = serve(&site);
        let browse = site.linkzone(&["browse", PRINTERS, "--json", "--watch", "--pin", &proxy.pin()]);
        let wait_for = |count| {
            within(9 * PATIENCE, || {
                let found = resolved(&browse);
                (found == count).then_some(()).ok_or(format!("{found} services are resolved, not {count}"))
            })
        };
        wait_for(COUNT);
        responder.send(&printer(&site, COUNT).announcement());
        wait_for(COUNT + 1);
        assert!(!proxy.log().contains("refused"), "{}", proxy.log());
        assert_eq!(browse.log().lines().count(), 1, "{}", browse.log());
    });
}
