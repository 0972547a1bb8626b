//! Unicast DNS over UDP and TCP.

use std::io::{ErrorKind, Write};
use std::net::Shutdown;
use std::time::Duration;
use std::{iter, thread};

use hickory_proto::op::{Message, OpCode, ResponseCode};
use hickory_proto::rr::RecordType::{A, PTR, SOA};

use crate::dns;
use crate::lab::Family::{self, V4};
use crate::lab::{self, HOST_INTERFACE};
use crate::peers::client::{Client, Transport, frame};
use crate::peers::responder::Responder;
use crate::sites::site::{DNS_PORT, HOST_ZONE, PRINTERS, Site, ZONE, listing};

/// The client's reply over UDP, and over TCP.
fn both_replies(client: &Client, query: &Message) -> [Message; 2] {
    [client.udp().exchange(query), client.tcp().exchange(query)]
}

#[test]
fn udp_and_tcp_are_served_in_both_families() {
    lab::run(|lab| {
        let site = Site::new(lab);
        Responder::start(&site.lan.host, &Family::BOTH).plug_in(&site.printer("Plotter", 30));
        site.serve();

        let query = dns::query("_IPP._tCp.fIRST fLOOR.Example.NET", PTR);
        for reply in Family::BOTH.into_iter().flat_map(|family| both_replies(&site.client(family), &query)) {
            assert_eq!(dns::answers(&reply), [listing("Plotter")]);
            assert!(reply.metadata.authoritative && !reply.metadata.recursion_available, "{reply}");
            assert!(reply.queries[0].name.eq_case(&query.queries[0].name), "the case is not echoed: {reply}");
        }
    });
}

#[test]
fn an_answer_too_big_for_udp_is_truncated_and_comes_whole_over_tcp() {
    lab::run(|lab| {
        let site = Site::new(lab);
        let responder = Responder::start(&site.lan.host, &[V4]);
        let mut listings = Vec::new();
        for node in 30..70 {
            let instance = format!("Colour laser number {node} beside the stationery cupboard");
            responder.plug_in(&site.printer(&instance, node));
            listings.push(listing(&instance));
        }
        site.serve();
        let client = site.client(V4);
        client.wait_for(PRINTERS, PTR, &listings);

        let with_edns = dns::query(PRINTERS, PTR);
        let mut without_edns = with_edns.clone();
        without_edns.edns = None;
        for (query, limit) in [(with_edns, dns::EDNS_PAYLOAD), (without_edns, 512)] {
            let mut udp = client.udp();
            udp.send_message(&query);
            let packet = udp.receive_packet().unwrap();
            assert!(packet.len() <= limit.into(), "{} bytes where {limit} are allowed", packet.len());
            assert!(dns::decode(&packet).metadata.truncation);

            let whole = client.tcp().exchange(&query);
            assert_eq!((whole.metadata.truncation, whole.answers.len()), (false, listings.len()));
        }
    });
}

#[test]
fn a_waiting_question_does_not_hold_up_the_next_on_its_connection() {
    lab::run(|lab| {
        let site = Site::new(lab);
        let responder = Responder::start(&site.lan.host, &Family::BOTH);
        site.serve();

        let (slow, quick) = (dns::query(&format!("node30.{HOST_ZONE}"), A), dns::query(ZONE, SOA));
        let mut tcp = site.client(V4).tcp();
        // One write, so that both arrive in one read.
        tcp.0.write_all(&[&slow, &quick].map(|query| frame(&query.to_vec().unwrap())).concat()).unwrap();
        assert_eq!(tcp.receive_message().metadata.id, quick.metadata.id);

        responder.announce(&site.printer("Plotter", 30));
        let reply = tcp.receive_message();
        assert_eq!(reply.metadata.id, slow.metadata.id);
        assert_eq!(dns::answers(&reply), [dns::address(site.lan.address(V4, 30))]);
    });
}

#[test]
fn a_query_may_arrive_a_byte_at_a_time() {
    lab::run(|lab| {
        let site = Site::new(lab);
        site.serve();

        let mut tcp = site.client(V4).tcp();
        for byte in frame(&dns::query(ZONE, SOA).to_vec().unwrap()) {
            tcp.0.write_all(&[byte]).unwrap();
            // Without a pause the proxy would read them all at once.
            thread::sleep(Duration::from_millis(1));
        }
        assert_eq!(tcp.receive_message().answers.len(), 1);
    });
}

#[test]
fn a_client_that_has_finished_sending_still_gets_its_answer() {
    lab::run(|lab| {
        let site = Site::new(lab);
        Responder::start(&site.lan.host, &Family::BOTH).plug_in(&site.printer("Plotter", 30));
        site.serve();

        let mut tcp = site.client(V4).tcp();
        tcp.send_message(&dns::query(PRINTERS, PTR));
        tcp.0.shutdown(Shutdown::Write).unwrap();
        assert_eq!(dns::answers(&tcp.receive_message()), [listing("Plotter")]);
    });
}

#[test]
fn a_reply_comes_from_the_address_that_was_asked() {
    lab::run(|lab| {
        let site = Site::new(lab);
        site.office.assign(&lab.router, "office", 53);
        let responder = Responder::start(&site.lan.host, &Family::BOTH);
        site.serve();

        // Left to itself, the kernel would pick the same source for all three addresses of a family.
        let servers = Family::BOTH.into_iter().flat_map(|family| {
            [site.office.router_address(family), site.office.address(family, 53), site.lan.router_address(family)]
        });
        for (server, node) in servers.zip(30..) {
            responder.plug_in(&site.printer(&format!("Printer {node}"), node));
            let client = Client::new(&site.office.host, (server, DNS_PORT));
            // One reply is immediate, and the other has to wait for the link.
            assert_eq!(client.lookup(ZONE, SOA).len(), 1, "{server}");
            assert_eq!(client.lookup(&format!("node{node}.{HOST_ZONE}"), A).len(), 1, "{server}");
        }
    });
}

#[test]
fn clients_outside_allow_learn_nothing_and_cause_no_multicast() {
    lab::run(|lab| {
        let site = Site::new(lab);
        let guests = lab.subnet("guests", 66);
        let responder = Responder::start(&site.lan.host, &[V4]);
        responder.plug_in(&site.printer("Plotter", 30));
        site.serve_with(&format!("allow = {:?}", Family::BOTH.map(|family| site.office.prefix(family))));

        let query = dns::query(&format!("secret.{HOST_ZONE}"), A);
        for family in Family::BOTH {
            let guest = Client::new(&guests.host, (guests.router_address(family), DNS_PORT));
            assert_refused(&guest.udp().exchange(&query));
            let mut tcp = guest.tcp();
            // The proxy may close the connection at any point, even before this write.
            let _ = tcp.0.write_all(&frame(&query.to_vec().unwrap()));
            match tcp.receive_packet() {
                Ok(packet) => assert_refused(&dns::decode(&packet)),
                Err(error) => assert_ne!(error.kind(), ErrorKind::WouldBlock, "neither refused nor closed"),
            }
        }

        for family in Family::BOTH {
            for reply in both_replies(&site.client(family), &dns::query(PRINTERS, PTR)) {
                assert_eq!(dns::answers(&reply), [listing("Plotter")]);
            }
        }
        let heard = responder.heard();
        let mut asked = heard.iter().flat_map(|query| &query.message.queries);
        assert!(asked.all(|question| question.name != dns::name("secret.local")), "{heard:?}");
    });
}

#[test]
fn by_default_a_public_address_is_allowed_only_on_an_attached_subnet() {
    lab::run(|lab| {
        let site = Site::new(lab);
        let outside = lab.subnet("uplink", 201).host;
        lab.router.ip("address add 198.18.0.1/24 dev uplink");
        lab.router.ip("route add 198.19.0.0/24 dev uplink");
        outside.ip(&format!("address add 198.18.0.2/32 dev {HOST_INTERFACE}"));
        outside.ip(&format!("address add 198.19.0.2/32 dev {HOST_INTERFACE}"));
        site.serve();

        let ask_from = |source: &str| {
            outside.ip(&format!("route replace 198.18.0.1 dev {HOST_INTERFACE} src {source}"));
            Client::new(&outside, ([198, 18, 0, 1], DNS_PORT)).ask(ZONE, SOA)
        };
        assert_eq!(ask_from("198.18.0.2").answers.len(), 1);
        assert_refused(&ask_from("198.19.0.2"));
    });
}

#[test]
fn names_outside_the_zones_are_refused() {
    lab::run(|lab| {
        let site = Site::new(lab);
        site.serve();

        for owner in ["example.net", "www.example.org", "plotter.local"] {
            both_replies(&site.client(V4), &dns::query(owner, A)).iter().for_each(assert_refused);
        }
    });
}

#[track_caller]
fn assert_refused(reply: &Message) {
    assert_eq!((reply.metadata.response_code, reply.all_sections().count()), (ResponseCode::Refused, 0), "{reply}");
}

#[test]
fn other_opcodes_are_not_implemented() {
    lab::run(|lab| {
        let site = Site::new(lab);
        site.serve();

        for opcode in [OpCode::Status, OpCode::Notify, OpCode::Update, OpCode::Unknown(15)] {
            let mut query = dns::query(ZONE, SOA);
            query.metadata.op_code = opcode;
            for reply in both_replies(&site.client(V4), &query) {
                assert_eq!((reply.metadata.op_code, reply.metadata.response_code), (opcode, ResponseCode::NotImp));
            }
        }
    });
}

#[test]
fn malformed_input_gets_formerr_or_silence() {
    lab::run(|lab| {
        let site = Site::new(lab);
        site.serve();
        let client = site.client(V4);

        for (fault, packet) in malformed_queries() {
            let assert_formerr = |reply: Message| {
                assert_eq!(reply.metadata.response_code, ResponseCode::FormErr, "{fault}: {reply}");
            };

            let mut udp = client.udp();
            udp.send_packet(&packet);
            replies_before_next_answer(&mut udp).into_iter().for_each(assert_formerr);

            let mut tcp = client.tcp();
            tcp.send_packet(&packet);
            // This fails if the proxy has reset the connection already, which is silence too.
            let _ = tcp.0.shutdown(Shutdown::Write);
            match tcp.receive_packet() {
                Ok(reply) => assert_formerr(dns::decode(&reply)),
                Err(error) => assert_ne!(error.kind(), ErrorKind::WouldBlock, "{fault}: the connection hangs"),
            }
        }
        assert_eq!(client.tcp().exchange(&dns::query(ZONE, SOA)).answers.len(), 1);
    });
}

fn malformed_queries() -> Vec<(&'static str, Vec<u8>)> {
    let message = |questions: u8, additionals: u8, body: &[&[u8]]| {
        [&[0xba, 0xd0, 0, 0, 0, questions, 0, 0, 0, 0, 0, additionals][..], &body.concat()].concat()
    };
    let (zone, soa_in): (&[u8], &[u8]) = (b"\x06floor1\x07example\x03net\0", b"\0\x06\0\x01");
    let opt: &[u8] = b"\0\0\x29\x04\xd0\0\0\0\0\0\0";
    vec![
        ("nothing", Vec::new()),
        ("half a header", vec![0xba, 0xd0, 0, 0, 0, 1]),
        ("no question", message(0, 0, &[])),
        ("a missing question", message(1, 0, &[])),
        ("two questions", message(2, 0, &[zone, soa_in, zone, soa_in])),
        ("a label cut short", message(1, 0, &[b"\x3fabc"])),
        ("a reserved label type", message(1, 0, &[b"\x80\0", soa_in])),
        ("a pointer to itself", message(1, 0, &[b"\xc0\x0c", soa_in])),
        ("a pointer past the end", message(1, 0, &[b"\xff\xff", soa_in])),
        ("a name over 255 bytes", message(1, 0, &[&b"\x01a".repeat(130), zone, soa_in])),
        ("an OPT cut short", message(1, 1, &[zone, soa_in, &opt[..6]])),
        ("two OPTs", message(1, 2, &[zone, soa_in, opt, opt])),
    ]
}

#[test]
fn a_response_is_never_answered() {
    lab::run(|lab| {
        let site = Site::new(lab);
        site.serve();

        let mut udp = site.client(V4).udp();
        udp.send_message(&dns::query(ZONE, SOA).into_response());
        assert_eq!(replies_before_next_answer(&mut udp), []);
    });
}

/// Proves silence without a time-out: sends a good query, and returns whatever comes ahead of its answer.
fn replies_before_next_answer(transport: &mut impl Transport) -> Vec<Message> {
    let query = dns::query(ZONE, SOA);
    transport.send_message(&query);
    iter::repeat_with(|| transport.receive_message())
        .take_while(|reply| reply.metadata.id != query.metadata.id)
        .collect()
}
