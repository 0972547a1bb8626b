//! DNS Push: what subscribers are told, and what that makes the links do.

use crate::site::Unusable;
use crate::tests::sim::devices::*;
use crate::tests::sim::subscriber::*;
use crate::tests::sim::world::*;
use crate::wire::{Asked, Dso, Rcode, Record, Tlv, Type};

const OFFICE: &str = "Office._ipp._tcp.Floor 1.example.net";

fn browsing(world: &mut World) -> Subscriber {
    let mut subscriber = Subscriber::connect(world, CLIENT);
    subscriber.subscribe(world, IPP, Type::PTR);
    subscriber.listen(world, secs(2));
    subscriber
}

fn dispute(record: Record) -> Vec<u8> {
    Dso::new(0, Tlv::Reconfirm(vec![record])).to_wire()
}

#[test]
fn our_push_server_is_named_first_in_every_zone() {
    let mut world = World::with(config("peers = 'a.example.net'\nlisten.tls-port = 8530", ""), []);
    for zone in ["Floor 1.example.net", "f1.example.net", "0.1.10.in-addr.arpa"] {
        let reply = world.ask(&format!("_dns-push-tls._tcp.{zone}"), Type::SRV);
        let data: Vec<_> = reply.records().map(|it| it.record.data_text()).collect();
        assert_eq!(data, ["0 0 8530 proxy.example.net.", "10 0 8530 a.example.net.", "10.9.0.1", "2001:db8:9::1"]);
    }
}

#[test]
fn arrivals_and_goodbyes_are_pushed_with_their_own_ttls_and_repeats_are_not() {
    let mut world = World::new([Device::printer("Office")]);
    let mut subscriber = browsing(&mut world);
    world.plug(Device::printer("New"));
    world.hear(&Device::printer("Office").announcement());
    assert_eq!(subscriber.listen(&mut world, secs(0)), ["New", "Office"]);
    let goodbye = world.devices.remove(0).goodbye();
    world.hear(&goodbye);
    assert_eq!(subscriber.listen(&mut world, secs(1)), ["New"]);
    assert_eq!(subscriber.ttls, [Some(4500), Some(4500), None]);
}

#[test]
fn a_watched_question_backs_off_to_an_hour_is_shared_and_ends_with_its_last_subscriber() {
    let mut world = World::new([]);
    let subscribers: Vec<_> = (0..3).map(|_| browsing(&mut world)).collect();
    world.run(secs(12_000));
    let times = world.asked_at("_ipp._tcp.local", Type::PTR);
    let gaps: Vec<_> = times.windows(2).map(|pair| (pair[1] - pair[0]) / 1000).collect();
    assert_eq!(gaps, [1, 2, 4, 8, 16, 32, 64, 128, 256, 512, 1024, 2048, 3600, 3600]);
    assert_eq!(world.proxy.watches().count(), 1);

    world.send_on(subscribers[0].stream, &Dso::new(0, Tlv::Unsubscribe(1)).to_wire());
    world.send_on(subscribers[1].stream, &Dso::new(0, Tlv::UnsubscribeQuestion(asked(IPP, Type::PTR))).to_wire());
    world.proxy.remove_stream(world.now, subscribers[2].stream);
    world.run(secs(20_000));
    assert_eq!(world.asked_at("_ipp._tcp.local", Type::PTR), times);
    assert_eq!((world.proxy.watches().count(), world.proxy.sessions().subscriptions()), (0, 0));
}

#[test]
fn an_unplugged_printer_leaves_in_two_minutes_and_a_live_one_never_flickers() {
    let mut world = World::new([Device::printer("Stays"), Device::printer("Goes")]);
    let mut subscriber = browsing(&mut world);
    let device = world.devices.pop().unwrap();
    assert_eq!(subscriber.listen(&mut world, secs(119)), ["Stays"]);
    world.devices.push(device);
    assert_eq!(subscriber.listen(&mut world, secs(20)), ["Goes", "Stays"], "it came back without announcing itself");
    subscriber.listen(&mut world, secs(10_000));
    assert_eq!(subscriber.ttls.len(), 4);
}

#[test]
fn a_printer_appears_when_it_gains_a_usable_address() {
    let stranded = Device::service("Office", "_ipp._tcp", &["169.254.0.9"]);
    let mut world = World::new([Device { sends_additionals: false, ..stranded }]);
    let mut subscriber = browsing(&mut world);
    assert!(subscriber.ttls.is_empty());
    world.hear(&response(&[address("Office-host.local", "2001:db8:1::9")], 120, true));
    assert_eq!(subscriber.listen(&mut world, secs(0)), ["Office"]);
}

#[test]
fn a_change_that_matches_several_subscriptions_comes_once() {
    let mut world = World::new([]);
    let mut subscriber = Subscriber::connect(&mut world, CLIENT);
    subscriber.subscribe(&mut world, OFFICE, Type::TXT);
    subscriber.subscribe(&mut world, OFFICE, Type::ANY);
    subscriber.request(&mut world, Tlv::Subscribe(Asked { class: 255, ..asked(OFFICE, Type::TXT) }));
    world.plug(Device::printer("Office"));
    subscriber.read(&mut world);
    assert_eq!(subscriber.mirror.iter().map(|it| it.rtype).collect::<Vec<_>>(), [Type::TXT, Type::SRV]);
    assert_eq!((subscriber.ttls.len(), subscriber.pushes), (2, 1));
}

#[test]
fn an_alias_matches_a_subscription_of_any_type_for_as_long_as_its_device_answers() {
    let mut world = World::new([]);
    world.plug(Device::printer("Office"));
    let mut early = Subscriber::connect(&mut world, CLIENT);
    early.subscribe(&mut world, "www.f1.example.net", Type::A);
    early.subscribe(&mut world, "www.f1.example.net", Type::AAAA);
    world.plug(Device::new(vec![alias("www.local", "Office-host.local")]));
    let mut late = Subscriber::connect(&mut world, CLIENT);
    late.subscribe(&mut world, "www.f1.example.net", Type::TXT);

    for subscriber in [&mut early, &mut late] {
        subscriber.listen(&mut world, secs(5000));
        assert_eq!(subscriber.mirror, [alias("www.f1.example.net", "Office-host.f1.example.net")].into());
        assert_eq!(subscriber.ttls, [Some(120)]);
    }
    world.devices.pop();
    early.listen(&mut world, secs(130));
    assert!(early.mirror.is_empty());
}

#[test]
fn a_large_set_is_split_into_messages_that_apple_takes() {
    let mut world = World::new([]);
    printers(1000).for_each(|printer| world.hear(&printer.announcement()));
    let subscriber = browsing(&mut world);
    // The first slice of the cache goes ahead, and the rest fills four.
    assert_eq!((subscriber.mirror.len(), subscriber.pushes), (1000, 5));
}

#[test]
fn a_lost_link_is_withdrawn_and_asked_again_on_its_return() {
    let mut world = World::new([Device::printer("Office")]);
    let mut subscriber = browsing(&mut world);
    subscriber.listen(&mut world, secs(1000));
    let up = world.interfaces.clone();
    world.change_network(|interfaces| interfaces[0].multicast = Err(Unusable::NoCarrier));
    assert!(subscriber.listen(&mut world, secs(100)).is_empty());
    world.change_network(|interfaces| *interfaces = up);
    assert_eq!(subscriber.listen(&mut world, ms(200)), ["Office"]);
}

#[test]
fn a_reconfirmed_record_of_a_dead_device_goes_in_ten_seconds_with_its_pointers() {
    let (host, translated) = ("Office-host.f1.example.net", "adminurl=http://Office-host.f1.example.net/");
    for record in [srv(OFFICE, host), pointer(IPP, OFFICE), address(host, "10.1.0.20"), text(OFFICE, translated)] {
        let mut device = Device::service("Office", "_ipp._tcp", &["10.1.0.20", "2001:db8:1::20"]);
        device.records[2] = text("Office._ipp._tcp.local", "adminurl=http://Office-host.local/");
        let mut world = World::new([device]);
        let (mut bystander, reporter) = (browsing(&mut world), browsing(&mut world));
        world.devices.clear();
        world.send_on(reporter.stream, &dispute(record.clone()));
        assert_eq!(bystander.listen(&mut world, ms(9999)), ["Office"]);
        assert!(bystander.listen(&mut world, ms(1)).is_empty(), "{record}");
        let is_kept = world.holds(&pointer("_ipp._tcp.local", "Office._ipp._tcp.local"));
        assert_eq!(is_kept, record.rtype == Type::A, "only a service whose SRV stands is merely hidden");
    }
}

#[test]
fn a_live_device_survives_reconfirm_and_repeats_cause_no_multicast() {
    let mut world = World::new([Device::printer("Office")]);
    let mut subscriber = browsing(&mut world);
    world.run(secs(70));
    world.sent.clear();
    for _ in 0..400 {
        world.send_on(subscriber.stream, &dispute(pointer(IPP, OFFICE)));
        world.run(ms(10));
    }
    assert_eq!(subscriber.listen(&mut world, secs(20)), ["Office"]);
    assert_eq!((subscriber.ttls.len(), world.proxy.sessions().counters().reconfirms), (1, 400));
    assert_eq!(world.asked_at("_ipp._tcp.local", Type::PTR).len(), 1);
    assert_eq!(world.asked_at("Office._ipp._tcp.local", Type::SRV).len(), 1);
    assert!(world.sent.iter().all(|sent| sent.message.answers.is_empty()), "it is no known answer");
}

#[test]
fn no_live_device_is_removed_because_the_link_is_too_busy_to_ask_it() {
    let mut world = World::with(config("", "query-rate = 1"), []);
    printers(300).for_each(|printer| world.plug(printer));
    let mut subscriber = browsing(&mut world);
    for n in 0..300 {
        let (instance, host) = (format!("Printer-{n:04}.{IPP}"), format!("Printer-{n:04}-host.f1.example.net"));
        world.send_on(subscriber.stream, &dispute(srv(&instance, &host)));
    }
    assert_eq!((subscriber.listen(&mut world, secs(60)).len(), subscriber.ttls.len()), (300, 300));
}

#[test]
fn reconfirm_is_also_read_with_apples_length_field() {
    let mut world = World::new([Device::printer("Office")]);
    let mut subscriber = browsing(&mut world);
    world.devices.clear();
    let record = srv(OFFICE, "Office-host.f1.example.net");
    let (mut message, data) = (dispute(record.clone()), record.data.to_wire());
    let data_at = 16 + record.name.as_wire().len() + 4;
    assert!(message.len() < data_at + data.len(), "our own form is compressed, and has no length");
    message.splice(data_at.., [&[0, data.len() as u8], &data[..]].concat());
    message[15] = (message.len() - 16) as u8;
    world.send_on(subscriber.stream, &message);
    assert!(subscriber.listen(&mut world, secs(10)).is_empty());
}

#[test]
fn each_limit_is_refused_with_a_retry_delay_and_frees_up_again() {
    for limit in ["subscriptions-per-session = 3", "subscriptions = 8", "watches-per-link = 8", "watched-questions = 8"]
    {
        let mut world = World::with(config(&format!("[limits]\n{limit}"), ""), []);
        let mut subscriber = Subscriber::connect(&mut world, CLIENT);
        (0..3).for_each(|n| subscriber.subscribe(&mut world, &format!("h{n}.f1.example.net"), Type::A));
        let reply = subscriber.request(&mut world, Tlv::Subscribe(asked(IPP, Type::PTR)));
        assert_eq!((reply.header.rcode(), reply.tlvs), (Rcode::SERVFAIL, vec![Tlv::RetryDelay(secs(60))]), "{limit}");
        Subscriber::connect(&mut world, "10.9.0.11:1").subscribe(&mut world, "h0.f1.example.net", Type::A);
        (2..4).for_each(|id| world.send_on(subscriber.stream, &Dso::new(0, Tlv::Unsubscribe(id)).to_wire()));
        subscriber.subscribe(&mut world, IPP, Type::PTR);
    }
}
