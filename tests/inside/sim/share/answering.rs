//! Which questions are answered, when, and with what.

use super::net::*;
use crate::mdns::{Destination, Family, is_marked};
use crate::tests::sim::devices::{Device, address, name, pointer, query, text};
use crate::wire::{CACHE_FLUSH, CLASS_IN, Data, Record, Type, UNICAST_RESPONSE};

const OFFICE: &str = "Office._ipp._tcp.local";
const WHOLE: [Type; 4] = [Type::PTR, Type::SRV, Type::TXT, Type::A];

fn office() -> Device {
    printer("Office", EAST, 20)
}

fn truncated(mut query: Vec<u8>) -> Vec<u8> {
    query[2] |= 0x02;
    query
}

#[test]
fn a_first_browse_gets_the_whole_service_in_one_marked_packet() {
    let more = ["2001:db8:1::20", "fe80::20", "169.254.0.20"].map(|it| address("Office-host.local", it));
    let mut net = Net::new([with(office(), more)]);
    net.ask(IPP, Type::PTR);
    let [sent] = &net.responses(secs(10))[..] else { panic!("not one packet") };
    assert!(sent.at < ms(500) && is_marked(&sent.message));
    assert_eq!((sent.link, sent.to), (WIFI, Destination::Group(Family::V4)));
    let records: Vec<_> = sent.message.records().map(|it| (it.record.rtype, it.ttl, it.class)).collect();
    let unique = CLASS_IN | CACHE_FLUSH;
    let details = [(Type::SRV, 120), (Type::TXT, 4500), (Type::A, 120), (Type::AAAA, 120)];
    assert_eq!(records[0], (Type::PTR, 4500, CLASS_IN));
    assert_eq!(records[1..], details.map(|(rtype, ttl)| (rtype, ttl, unique)), "no link-local address and no NSEC");
}

#[test]
fn a_question_is_answered_on_the_family_that_carried_it() {
    let mut net = Net::new([office()]);
    net.send(WIFI, "[fe80::100]:5353".parse().unwrap(), query(IPP, Type::PTR, CLASS_IN, &[]));
    let sent: Vec<_> = net.responses(secs(5)).iter().map(|sent| (sent.to, types(sent))).collect();
    assert_eq!(sent, [(Destination::Group(Family::V6), WHOLE.to_vec())]);
}

#[test]
fn answers_are_delayed_by_20_to_120_ms_at_random() {
    let mut net = Net::browsed([office()]);
    let mut delays = Vec::new();
    for _ in 0..30 {
        net.ask(IPP, Type::PTR);
        delays.extend(net.responses(secs(2)).iter().map(|sent| sent.at.as_millis()));
    }
    delays.sort();
    assert!(matches!(delays[..], [20..=50, .., 90..=120]) && delays.len() == 30, "{delays:?}");
}

#[test]
fn answers_to_several_clients_share_a_packet() {
    let mut net = Net::browsed([office(), service("TV", "_airplay._tcp", WEST, 30)]);
    net.ask("_airplay._tcp.local", Type::PTR);
    net.responses(secs(5));
    net.send(WIFI, client(WIFI, 1), query(IPP, Type::PTR, CLASS_IN, &[]));
    net.send(WIFI, client(WIFI, 2), query("_airplay._tcp.local", Type::PTR, CLASS_IN, &[]));
    assert_eq!(net.responses(secs(5)).iter().map(|sent| sent.message.answers.len()).collect::<Vec<_>>(), [2]);
}

#[test]
fn a_known_answer_is_left_out_until_half_its_ttl_has_gone() {
    let mut net = Net::browsed([office()]);
    let browse = pointer(IPP, OFFICE).question();
    for (wait, answers) in [(2200, 0), (100, 1)] {
        net.run(secs(wait));
        net.ask_knowing(&browse);
        assert_eq!(net.responses(secs(1)).len(), answers);
    }
}

#[test]
fn known_answers_may_run_over_several_packets() {
    let mut net = Net::browsed([office(), printer("Lab", EAST, 21), printer("Hall", EAST, 22)]);
    let known = |instance: &str| [pointer(IPP, &format!("{instance}.{IPP}"))];
    net.send(WIFI, client(WIFI, 1), truncated(query(IPP, Type::PTR, CLASS_IN, &known("Office"))));
    net.run(ms(300));
    net.send(WIFI, client(WIFI, 1), truncated(query("other.example", Type::A, CLASS_IN, &known("Lab"))));
    net.send(WIFI, client(WIFI, 2), query("other.example", Type::A, CLASS_IN, &known("Hall")));
    let [sent] = &net.responses(secs(2))[..] else { panic!("not one packet") };
    assert!((ms(400)..=ms(500)).contains(&sent.at), "{:?}", sent.at);
    assert_eq!(sent.message.answers.iter().map(|it| it.record.clone()).collect::<Vec<_>>(), known("Hall"));
}

#[test]
fn a_record_is_multicast_once_a_second_at_most() {
    let mut net = Net::browsed([office()]);
    for round in 0..100 {
        let (owner, rtype) = [(IPP, Type::PTR), (OFFICE, Type::ANY), ("Office-host.local", Type::A)][round % 3];
        net.send(WIFI, client(WIFI, round as u8), query(owner, rtype, CLASS_IN, &[]));
        net.run(ms(50));
    }
    for rtype in WHOLE {
        let packets = net.sent.iter().filter(|sent| sent.link == WIFI && types(sent).contains(&rtype));
        let times: Vec<_> = packets.map(|sent| sent.at).collect();
        assert!(times.len() >= 4 && times.windows(2).all(|pair| pair[1] - pair[0] >= secs(1)), "{rtype} {times:?}");
    }
}

#[test]
fn a_qu_question_is_answered_by_unicast_only_if_the_link_has_lately_heard_the_record() {
    let mut net = Net::browsed([office()]);
    for (wait, to) in [(0, Destination::Host(client(WIFI, 1))), (1125, Destination::Group(Family::V4))] {
        net.run(secs(wait));
        net.send(WIFI, client(WIFI, 1), query(IPP, Type::PTR, CLASS_IN | UNICAST_RESPONSE, &[]));
        let sent: Vec<_> = net.responses(secs(2)).iter().map(|sent| (sent.to, types(sent))).collect();
        assert_eq!(sent, [(to, WHOLE.to_vec())]);
    }
}

#[test]
fn a_one_shot_query_gets_a_plain_dns_reply_from_a_cold_cache_and_no_news() {
    let mut net = Net::new([office()]);
    let (resolver, mut packet) = ("10.3.0.100:40000".parse().unwrap(), query("Office-host.local", Type::A, 1, &[]));
    packet[1] = 77;
    net.send(WIFI, resolver, packet);
    let [Sent { to, message, .. }] = &net.responses(secs(3))[..] else { panic!("not one packet") };
    assert_eq!((*to, message.header.id, message.questions.len()), (Destination::Host(resolver), 77, 1));
    assert_eq!(message.records().map(|it| (it.ttl, it.class)).collect::<Vec<_>>(), [(10, CLASS_IN)]);
    net.switch_off(&office());
    assert_eq!(net.responses(secs(10)).len(), 0);
}

#[test]
fn a_one_shot_query_from_another_subnet_is_answered_only_where_the_reply_can_be_kept_on_the_link() {
    let mut net = Net::new([office()]);
    net.send(WIFI, "[2001:db8:77::9]:40000".parse().unwrap(), query(IPP, Type::PTR, CLASS_IN, &[]));
    net.run(secs(5));
    assert_eq!(net.sent.len(), 0);

    let behind_proxy_arp = "203.0.113.9:40000".parse().unwrap();
    net.send(WIFI, behind_proxy_arp, query(IPP, Type::PTR, CLASS_IN, &[]));
    assert_eq!(
        Vec::from_iter(net.responses(secs(5)).iter().map(|sent| sent.to)),
        [Destination::Host(behind_proxy_arp)]
    );
}

#[test]
fn a_subtype_lists_only_its_own_instances() {
    const COLOR: &str = "_color._sub._ipp._tcp.local";
    let mut net = Net::new([with(office(), [pointer(COLOR, OFFICE)]), printer("Lab", EAST, 21)]);
    net.ask(COLOR, Type::PTR);
    net.run(secs(2));
    assert_eq!(net.listed_on(WIFI, COLOR), ["Office at Office-host 10.1.0.20"]);
    assert_eq!(net.listed(), NOTHING);
}

#[test]
fn the_enumeration_has_the_shared_types_for_as_long_as_they_have_a_service() {
    const TYPES: &str = "_services._dns-sd._udp.local";
    let mut net = Net::new([office(), service("Shell", "_ssh._tcp", EAST, 30)]);
    net.ask(TYPES, Type::PTR);
    assert_eq!(records(&net.responses(secs(2))).map(|it| it.record.clone()).collect::<Vec<_>>(), [pointer(TYPES, IPP)]);
    net.switch_off(&office());
    net.run(secs(5));
    assert_eq!(net.data(TYPES, Type::PTR), NOTHING);
}

#[test]
fn an_instance_or_a_host_is_answered_from_a_cold_cache() {
    for (owner, rtype, expected) in [
        (OFFICE, Type::SRV, &[Type::SRV, Type::A][..]),
        (OFFICE, Type::ANY, &[Type::TXT, Type::SRV, Type::A]),
        ("office-HOST.local", Type::A, &[Type::A]),
    ] {
        let mut net = Net::new([office(), printer("Lab", EAST, 21)]);
        net.ask(owner, rtype);
        let sent = net.responses(secs(1));
        assert!(expected.iter().all(|rtype| types(&sent[0]).contains(rtype)), "{owner} {rtype}");
        assert!(records(&sent).all(|it| it.record.name.readable().starts_with("Office")));
    }
}

#[test]
fn device_info_is_given_only_for_a_shared_service() {
    let info = |instance: &str| text(&format!("{instance}._device-info._tcp.local"), "model=J105");
    let tv = with(service("TV", "_airplay._tcp", EAST, 30), [info("TV")]);
    let mac = with(service("Mac", "_ssh._tcp", EAST, 31), [info("Mac")]);
    let mut net = Net::new([tv, mac].map(|device| Device { sends_additionals: false, ..device }));
    net.ask("TV._device-info._tcp.local", Type::TXT);
    net.ask("Mac._device-info._tcp.local", Type::TXT);
    assert_eq!(records(&net.responses(secs(3))).map(|it| it.record.clone()).collect::<Vec<_>>(), [info("TV")]);
}

#[test]
fn each_service_is_whole_in_a_packet_that_fits_the_mtu() {
    let long = |n| text(&format!("Printer-{n}.{IPP}"), &"x".repeat(250));
    let mut net = Net::new((0..30).map(|n| changed(printer(&format!("Printer-{n}"), EAST, 20 + n), long(n))));
    net.routers[0].interfaces[2].mtu = 1280;
    net.update(None);
    net.ask(IPP, Type::PTR);
    for sent in net.responses(secs(3)) {
        let counts = WHOLE.map(|rtype| types(&sent).iter().filter(|&&other| other == rtype).count());
        assert!(sent.bytes <= 1232 && counts == [counts[0]; 4], "{} bytes, {counts:?}", sent.bytes);
    }
    assert_eq!(net.listed().len(), 30);
}

#[test]
fn a_record_beyond_the_mtu_goes_in_a_packet_of_its_own() {
    let huge = Record::new(name(OFFICE), Type::TXT, Data::from_strings([[b'x'; 250]; 8]));
    let mut net = Net::new([changed(office(), huge), printer("Zoo", EAST, 21)]);
    net.ask(IPP, Type::PTR);
    let sent = net.responses(secs(10));
    assert_eq!(sent.iter().filter(|sent| sent.bytes > MAX_PACKET).map(types).collect::<Vec<_>>(), [[Type::TXT]]);
    assert_eq!(net.listed(), ["Office at Office-host 10.1.0.20", "Zoo at Zoo-host 10.1.0.21"]);
}

#[test]
fn addresses_that_no_packet_holds_are_all_sent_once() {
    let addresses = (0..100).map(|n| address("Office-host.local", &format!("2001:db8:1::1:{n}")));
    let mut net = Net::new([with(office(), addresses)]);
    net.ask(IPP, Type::PTR);
    assert_eq!(records(&net.responses(secs(60))).count(), 104);
    assert_eq!(net.data("Office-host.local", Type::AAAA).len(), 100);
}
