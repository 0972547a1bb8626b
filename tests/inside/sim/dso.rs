//! The session rules of RFC 8490.

use std::time::Duration;

use crate::exchange::Output;
use crate::tests::sim::devices::*;
use crate::tests::sim::subscriber::*;
use crate::tests::sim::world::*;
use crate::wire::{Asked, Dso, Edns, Header, Rcode, Tlv, Type, push_messages};

fn keepalive(inactivity: u64, interval: u64) -> Tlv {
    Tlv::Keepalive { inactivity: secs(inactivity), interval: secs(interval) }
}

fn subscribe(owner: &str) -> Tlv {
    Tlv::Subscribe(asked(owner, Type::PTR))
}

fn message(id: u16, tlv: Tlv) -> Vec<u8> {
    Dso::new(id, tlv).to_wire()
}

#[test]
fn timers_are_granted_within_bounds_and_padding_is_answered() {
    let mut world = World::new([]);
    let mut client = Subscriber::connect(&mut world, CLIENT);
    assert_eq!(client.request(&mut world, keepalive(20, 1)).tlvs, [keepalive(20, 10)]);
    assert_eq!(client.request(&mut world, keepalive(9999, 9999)).tlvs, [keepalive(300, 3600)]);

    let tlvs = vec![subscribe(IPP), Tlv::Unknown(0xF900), Tlv::Padding];
    world.send_on(client.stream, &Dso { tlvs, ..Dso::new(9, Tlv::Padding) }.to_wire());
    let edns = Edns { options: vec![(Edns::PADDING, vec![])], ..Edns::default() };
    world.send_on(client.stream, &request(1, "f1.example.net", Type::SOA, Some(edns)));
    let is_padded = |it: &Output| matches!(it, Output::Stream(_, it) if it.len() == 468);
    assert_eq!(world.outputs.iter().map(|(_, output)| is_padded(output)).collect::<Vec<_>>(), [true, true]);
}

#[test]
fn a_delinquent_client_is_aborted_when_its_timer_says() {
    for (requests, aborted_at) in [
        (vec![keepalive(15, 3600)], Some(30)),
        (vec![keepalive(0, 3600)], Some(5)),
        (vec![keepalive(300, 20)], Some(40)),
        (vec![keepalive(15, 100), subscribe(IPP)], Some(200)),
        (vec![subscribe(IPP)], None),
    ] {
        let mut world = World::new([]);
        let mut client = Subscriber::connect(&mut world, CLIENT);
        requests.into_iter().for_each(|tlv| drop(client.request(&mut world, tlv)));
        client.listen(&mut world, secs(10_000));
        assert_eq!((client.aborted_at, client.closed_at), (aborted_at.map(secs), None));
    }
}

#[test]
fn a_keepalive_is_no_activity_but_a_query_is() {
    let query = request(1, "f1.example.net", Type::SOA, None);
    for (message, aborted_at) in [(message(5, keepalive(15, 3600)), 30), (query, 50)] {
        let mut world = World::new([]);
        let mut client = Subscriber::connect(&mut world, CLIENT);
        client.request(&mut world, keepalive(15, 3600));
        world.run(secs(20));
        world.send_on(client.stream, &message);
        client.listen(&mut world, secs(100));
        assert_eq!(client.aborted_at, Some(secs(aborted_at)));
    }
}

#[test]
fn a_failed_request_gets_its_rcode_and_establishes_nothing() {
    let five_minutes = vec![Tlv::RetryDelay(secs(300))];
    let mut with_count = message(1, subscribe(IPP));
    with_count[5] = 1;
    for (request, rcode, tlvs) in [
        (message(1, subscribe("example.org")), Rcode::NOTAUTH, &five_minutes),
        (message(1, subscribe("proxy.example.net")), Rcode::NOTAUTH, &five_minutes),
        (message(1, Tlv::Subscribe(Asked { class: 3, ..asked(IPP, Type::PTR) })), Rcode::NOTAUTH, &five_minutes),
        (message(1, Tlv::Subscribe(asked(IPP, Type::AXFR))), Rcode::FORMERR, &five_minutes),
        (message(1, Tlv::Broken(Tlv::SUBSCRIBE)), Rcode::FORMERR, &five_minutes),
        (message(1, Tlv::Broken(Tlv::KEEPALIVE)), Rcode::FORMERR, &five_minutes),
        (message(1, subscribe(IPP))[..20].to_vec(), Rcode::FORMERR, &five_minutes),
        (message(1, subscribe(IPP))[..12].to_vec(), Rcode::FORMERR, &five_minutes),
        (with_count, Rcode::FORMERR, &five_minutes),
        (message(1, Tlv::Unknown(0xF900)), Rcode::DSOTYPENI, &vec![]),
    ] {
        let mut world = World::new([]);
        let mut client = Subscriber::connect(&mut world, CLIENT);
        world.send_on(client.stream, &request);
        client.listen(&mut world, secs(60));
        assert_eq!((client.messages[0].header.rcode(), &client.messages[0].tlvs), (rcode, tlvs));
        assert_eq!((client.aborted_at, client.closed_at), (None, Some(secs(30))));
    }
}

#[test]
fn an_unsubscribe_that_crosses_the_refusal_of_a_first_subscribe_is_ignored() {
    let mut world = World::new([]);
    let mut client = Subscriber::connect(&mut world, CLIENT);
    assert_eq!(client.request(&mut world, subscribe("example.org")).header.rcode(), Rcode::NOTAUTH);
    world.send_on(client.stream, &message(0, Tlv::Unsubscribe(1)));
    client.subscribe(&mut world, IPP, Type::PTR);
    assert_eq!(client.aborted_at, None);
}

#[test]
fn each_fatal_error_aborts_with_no_reply() {
    let record = pointer(IPP, IPP);
    let response = |id| Dso { header: Dso::new(id, Tlv::Padding).header.with(Header::QR), tlvs: vec![] }.to_wire();
    let tcp_keepalive = Edns { options: vec![(Edns::TCP_KEEPALIVE, vec![])], ..Edns::default() };
    for fatal in [
        message(2, subscribe(&IPP.to_uppercase())),
        message(1, subscribe("_http._tcp.f1.example.net")),
        message(0, subscribe("_http._tcp.f1.example.net")),
        message(0, keepalive(15, 15)),
        message(0, Tlv::RetryDelay(secs(1))),
        message(2, Tlv::RetryDelay(secs(1))),
        message(0, Tlv::Unknown(0xF900)),
        message(2, Tlv::Unsubscribe(1)),
        message(2, Tlv::Reconfirm(vec![record.clone()])),
        message(0, Tlv::Reconfirm(vec![])),
        push_messages([(&record, 1)], 999).remove(0),
        response(0),
        response(1),
        request(1, IPP, Type::PTR, Some(tcp_keepalive)),
        vec![0; 3],
    ] {
        let mut world = World::new([]);
        let mut client = Subscriber::connect(&mut world, CLIENT);
        client.subscribe(&mut world, IPP, Type::PTR);
        world.send_on(client.stream, &fatal);
        client.read(&mut world);
        assert_eq!((client.aborted_at, client.messages.len()), (Some(Duration::ZERO), 0), "{fatal:?}");
        assert_eq!(world.proxy.watches().count(), 0);
    }
    let mut world = World::new([]);
    let mut client = Subscriber::connect(&mut world, CLIENT);
    world.send_on(client.stream, &message(0, Tlv::Reconfirm(vec![record])));
    client.read(&mut world);
    assert!(client.aborted_at.is_some(), "a unidirectional message before any session");
}

#[test]
fn strangers_and_clients_beyond_a_limit_are_told_so_and_closed() {
    for (limit, peer, rcode) in [
        ("sessions = 1", "10.9.0.11:1", Rcode::SERVFAIL),
        ("sessions-per-address = 1", CLIENT, Rcode::SERVFAIL),
        ("", "203.0.113.1:1", Rcode::REFUSED),
    ] {
        let mut world = World::with(config(&format!("[limits]\n{limit}"), ""), []);
        let (first, mut second) = (Subscriber::connect(&mut world, CLIENT), Subscriber::connect(&mut world, peer));
        let reply = second.request(&mut world, subscribe(IPP));
        assert!(reply.header.rcode() == rcode && matches!(reply.tlvs[..], [Tlv::RetryDelay(_)]));
        assert!(second.closed_at.is_some() && world.sent.is_empty());
        world.proxy.remove_stream(world.now, first.stream);
        Subscriber::connect(&mut world, CLIENT).subscribe(&mut world, IPP, Type::PTR);
    }
}

#[test]
fn at_shutdown_each_client_gets_its_own_delay_then_silence_then_a_reset() {
    let mut world = World::new([]);
    let mut clients: Vec<_> = (0..3).map(|_| Subscriber::connect(&mut world, CLIENT)).collect();
    clients.iter_mut().for_each(|client| client.subscribe(&mut world, IPP, Type::PTR));
    world.send_on(clients[0].stream, &request(1, "nobody.f1.example.net", Type::A, None));
    world.proxy.shut_down(world.now);
    world.send_on(clients[1].stream, &message(7, keepalive(15, 15)));
    world.plug(Device::printer("Late"));
    for (client, delay) in clients.iter_mut().zip([2000, 2100, 2200]) {
        assert!(client.listen(&mut world, secs(6)).is_empty());
        assert_eq!(client.messages, [Dso::new(0, Tlv::RetryDelay(ms(delay)))]);
        assert_eq!(client.aborted_at, Some(secs(5)));
    }
    assert!(world.outputs.is_empty() && world.connect(CLIENT).is_none());
}

#[test]
fn shrinking_the_inactivity_timeout_again_and_again_buys_no_time() {
    let mut world = World::new([]);
    let mut client = Subscriber::connect(&mut world, CLIENT);
    for (id, inactivity) in (1..).zip((0..10).map(|n| ms(1000 - n))) {
        world.send_on(client.stream, &message(id, Tlv::Keepalive { inactivity, interval: secs(60) }));
        client.listen(&mut world, secs(2));
    }
    assert_eq!(client.aborted_at, Some(secs(5)));
}
