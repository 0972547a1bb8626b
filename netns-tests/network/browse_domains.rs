//! A link's own clients are told which domains to browse.

use hickory_proto::op::{Message, MessageType, OpCode, Query};
use hickory_proto::rr::RData;
use hickory_proto::rr::RecordType::PTR;
use nix::sys::signal::Signal;

use crate::dns;
use crate::lab::{self, Family, HOST_INTERFACE, Lab, Process};
use crate::peers::client::Client;
use crate::peers::neighbour::Neighbour;
use crate::sites::site::{DNS_PORT, Site};

const DOMAINS: [&str; 2] = ["campus.example.net", "annex.example.net"];
const BROWSE_LIST: &str = "b._dns-sd._udp.local";

fn serve(lab: &Lab, site: &Site) -> Process {
    // The configuration ends in the link's table.
    lab.proxy().config(&format!("{}\nbrowse-domains = {DOMAINS:?}", site.config(""))).start(DNS_PORT, &["lan1"])
}

fn question(id: u16) -> Message {
    let mut message = Message::new(id, MessageType::Query, OpCode::Query);
    message.add_query(Query::query(dns::name(BROWSE_LIST), PTR));
    message
}

/// Checks that `response` gives both domains to browse, as shared records with `ttl`.
#[track_caller]
fn assert_lists_domains(response: &Message, ttl: u32) {
    let records: Vec<_> = response.answers.iter().filter(|it| it.name == dns::name(BROWSE_LIST)).collect();
    let has = |data: RData| records.iter().any(|it| it.data == data && it.ttl == ttl && !it.mdns_cache_flush);
    assert!(response.metadata.authoritative && records.len() == DOMAINS.len(), "{response}");
    assert!(DOMAINS.map(dns::ptr).into_iter().all(has), "{response}");
}

#[test]
fn the_domains_are_announced_answered_and_withdrawn_by_multicast() {
    lab::run(|lab| {
        let site = Site::new(lab);
        let members = Family::BOTH.map(|family| Neighbour::member(&site.lan.host, HOST_INTERFACE, family));
        let proxy = serve(lab, &site);

        for member in &members {
            for _announcement in 0..4 {
                assert_lists_domains(&member.receive(), 4500);
            }
            member.multicast(&question(0).to_vec().unwrap());
            let response = member.receive();
            assert_lists_domains(&response, 4500);
            assert_eq!((response.queries.len(), response.answers.len()), (0, DOMAINS.len()));
        }

        proxy.signal(Signal::SIGTERM);
        members.iter().for_each(|member| assert_lists_domains(&member.receive(), 0));
    });
}

#[test]
fn a_one_shot_query_from_another_port_is_answered_by_unicast() {
    lab::run(|lab| {
        let site = Site::new(lab);
        serve(lab, &site);

        for family in Family::BOTH {
            let (asker, query) = (Neighbour::one_shot(&site.lan.host, HOST_INTERFACE, family), question(77));
            asker.multicast(&query.to_vec().unwrap());
            let response = asker.receive();
            assert_eq!((response.metadata.id, &response.queries), (77, &query.queries));
            assert_lists_domains(&response, 10);
        }
    });
}

#[test]
fn the_domains_are_under_the_reverse_name_of_the_subnet_with_the_first_as_default() {
    lab::run(|lab| {
        let site = Site::new(lab);
        serve(lab, &site);

        for family in Family::BOTH {
            let client = Client::new(&site.lan.host, (site.lan.router_address(family), DNS_PORT));
            let subnet = dns::reverse(site.lan.address(family, 0));
            let domains = DOMAINS.map(dns::ptr);
            for (list, expected) in [("b", &domains[..]), ("lb", &domains[..]), ("db", &domains[..1])] {
                client.wait_for(&format!("{list}._dns-sd._udp.{subnet}"), PTR, expected);
            }
        }
    });
}
