//! Devices that bend the rules.

use crate::mdns::Family;
use crate::tests::sim::devices::*;
use crate::tests::sim::subscriber::*;
use crate::tests::sim::world::*;
use crate::wire::{Header, Type};

const OFFICE: &str = "Office._ipp._tcp.f1.example.net";
const HOST: &str = "Office-host.f1.example.net";

fn subscribed(world: &mut World, owner: &str, rtype: Type) -> Subscriber {
    let mut subscriber = Subscriber::connect(world, CLIENT);
    subscriber.subscribe(world, owner, rtype);
    subscriber.listen(world, secs(2));
    subscriber
}

fn mirrored(subscriber: &Subscriber) -> Vec<String> {
    subscriber.mirror.iter().map(|record| record.data_text()).collect()
}

#[test]
fn what_a_device_gives_only_beside_other_answers_stays_fresh_and_is_found_again() {
    let deafness: [&[Type]; 3] = [&[Type::A], &[Type::SRV], &[Type::A, Type::SRV, Type::TXT]];
    for deaf_to in deafness {
        let mut world = World::new([Device { deaf_to, ..Device::printer("Office") }]);
        let mut subscriber = subscribed(&mut world, IPP, Type::PTR);
        subscriber.listen(&mut world, secs(1000));
        assert_eq!(subscriber.ttls.len(), 1, "{deaf_to:?}");
        world.proxy.remove_stream(world.now, subscriber.stream);
        for _ in 0..4 {
            world.run(secs(130));
            assert_eq!(world.browse(), ["Office"], "{deaf_to:?}");
            world.run(secs(5));
            assert_eq!(data(&world.ask(HOST, Type::A)), ["10.1.0.20"], "{deaf_to:?}");
        }
    }
}

#[test]
fn instances_that_never_give_an_srv_do_not_keep_the_link_busy() {
    let mut world = World::new([]);
    let mut subscriber = subscribed(&mut world, IPP, Type::PTR);
    for n in 0..15 {
        world.plug(Device::new(vec![pointer("_ipp._tcp.local", &format!("Stale-{n}._ipp._tcp.local"))]));
        world.run(secs(1));
    }
    subscriber.listen(&mut world, secs(3000));
    world.sent.clear();
    subscriber.listen(&mut world, secs(600));
    assert!(world.sent.len() < 60, "{}", world.sent.len());
}

#[test]
fn a_host_with_no_ipv6_is_not_pestered_for_its_services() {
    let mut world = World::new([]);
    world.plug(Device::printer("Office"));
    subscribed(&mut world, HOST, Type::AAAA).listen(&mut world, secs(60));
    assert_eq!(world.asked_at("Office._ipp._tcp.local", Type::SRV), []);
}

#[test]
fn a_new_client_finds_a_printer_that_woke_in_silence() {
    for was_known in [false, true] {
        let device = Device { sends_additionals: false, ..Device::printer("Office") };
        let mut world = World::new(was_known.then(|| device.clone()));
        let mut earlier = subscribed(&mut world, IPP, Type::PTR);
        world.devices.clear();
        assert!(earlier.listen(&mut world, secs(1300)).is_empty());
        world.devices.push(device);
        assert_eq!(subscribed(&mut world, IPP, Type::PTR).listen(&mut world, secs(1)), ["Office"]);

        world.devices.push(Device::printer("Other"));
        world.run(secs(10));
        world.browse();
        assert_eq!(earlier.listen(&mut world, secs(1)), ["Office", "Other"]);
    }
}

#[test]
fn new_clients_make_us_ask_every_ten_seconds_and_no_more() {
    for is_subscribed in [false, true] {
        let mut world = World::new([Device::printer("Office")]);
        if is_subscribed {
            subscribed(&mut world, IPP, Type::PTR).listen(&mut world, secs(1100));
        } else {
            world.browse();
            world.run(secs(20));
        }
        world.sent.clear();
        for _ in 0..50 {
            assert!(world.timed(CLIENT, IPP, Type::PTR).1.is_zero());
            world.run(secs(1));
        }
        assert_eq!(world.asked_at("_ipp._tcp.local", Type::PTR).len(), 5);
    }
}

#[test]
fn a_retry_for_a_host_asks_in_the_clients_case_and_in_lower_case() {
    for own in ["Garage", "garage"] {
        let host = Device::new(vec![address(&format!("{own}.local"), "10.1.0.20")]);
        let mut world = World::new([Device { matches_exact_case: true, takes_several_questions: false, ..host }]);
        assert_eq!(data(&world.ask("Garage.f1.example.net", Type::A)), ["10.1.0.20"], "{own}");
    }
}

#[test]
fn a_txt_or_port_that_changes_with_no_flush_bit_replaces_the_old() {
    let instance = "Office._ipp._tcp.local";
    for (rtype, index) in [(Type::TXT, 2), (Type::SRV, 1)] {
        for is_subscribed in [true, false] {
            let mut world = World::new([]);
            world.hear(&response(&["a.local", "b.local"].map(|host| address(host, "10.1.0.20")), 120, false));
            let subscriber = is_subscribed.then(|| subscribed(&mut world, OFFICE, rtype));
            for version in ["a.local", "b.local", "a.local", "b.local"] {
                let mut device = Device::printer("Office");
                device.records[index] =
                    if rtype == Type::TXT { text(instance, version) } else { srv(instance, version) };
                world.devices = vec![device.clone()];
                world.hear(&response(&device.records, 120, false));
                world.run(ms(2500));
            }
            world.run(secs(10));
            let served = data(&world.ask(OFFICE, rtype));
            assert!(matches!(&served[..], [only] if only.contains("b.")), "{served:?}");
            if let Some(mut subscriber) = subscriber {
                subscriber.read(&mut world);
                assert_eq!(subscriber.mirror.len(), 1);
            }
        }
    }
}

#[test]
fn two_txt_records_that_both_answer_both_stay_and_the_link_falls_silent() {
    let devices = ["one", "two"].map(|string| Device::new(vec![text("Office._ipp._tcp.local", string)]));
    let mut world = World::new(devices);
    let mut subscriber = subscribed(&mut world, OFFICE, Type::TXT);
    subscriber.listen(&mut world, secs(100));
    assert_eq!((subscriber.mirror.len(), subscriber.ttls.len()), (2, 2));
    assert!(world.asked_at("Office._ipp._tcp.local", Type::TXT).len() <= 3);
}

#[test]
fn an_address_off_the_links_subnets_is_served_only_while_its_family_has_no_other() {
    let mut world = World::new([Device::service("Office", "_ipp._tcp", &["172.17.0.1", "169.254.0.1", "fd00::1"])]);
    let mut subscriber = subscribed(&mut world, HOST, Type::ANY);
    assert_eq!(mirrored(&subscriber), ["172.17.0.1", "fd00::1"]);
    world.hear(&response(&[address("Office-host.local", "10.1.0.20")], 120, false));
    subscriber.read(&mut world);
    assert_eq!(mirrored(&subscriber), ["10.1.0.20", "fd00::1"]);
    assert_eq!(data(&world.ask(HOST, Type::A)), ["10.1.0.20"]);
}

#[test]
fn a_listed_service_leads_to_an_address_whatever_its_host_is_called() {
    for (target, host) in [
        ("Office._ipp._tcp.local", Some(OFFICE)),
        ("_odd.local", Some("_odd.f1.example.net")),
        ("prnt", Some("prnt.f1.example.net")),
        ("_tcp.local", None),
        ("local", None),
        (".", None),
    ] {
        let mut device = Device::printer("Office");
        device.records[1] = srv("Office._ipp._tcp.local", target);
        device.records[3] = address(target, "10.1.0.20");
        let mut world = World::new([device]);
        let mut subscriber = subscribed(&mut world, IPP, Type::PTR);
        subscriber.listen(&mut world, secs(1000));
        assert_eq!(subscriber.ttls.len(), usize::from(host.is_some()), "{target}");
        if let Some(host) = host {
            assert_eq!(data(&world.ask(OFFICE, Type::SRV)), [format!("0 0 631 {host}.")]);
            assert_eq!(data(&world.ask(host, Type::A)), ["10.1.0.20"]);
            assert_eq!(mirrored(&subscribed(&mut world, host, Type::A)), ["10.1.0.20"]);
        }
    }
}

#[test]
fn an_alias_beside_an_address_is_never_served() {
    for target in ["Office-host", "elsewhere.local", "www.example.org"] {
        let mut device = Device::printer("Office");
        device.records.push(alias("Office-host.local", target));
        let mut world = World::new([device]);
        assert_eq!(world.browse(), ["Office"]);
        assert_nodata(&world.ask(HOST, Type::AAAA));
        assert_nodata(&world.ask(HOST, Type::CNAME));
        assert_eq!(data(&world.ask(HOST, Type::ANY)), ["10.1.0.20"]);
        assert_eq!(mirrored(&subscribed(&mut world, HOST, Type::A)), ["10.1.0.20"]);
    }
}

#[test]
fn a_list_of_known_answers_beyond_the_rate_is_sent_whole_and_seldom_and_holds_nobody_up() {
    let mut world = World::new([Device::service("Shell", "_ssh._tcp", &["10.1.0.7"])]);
    printers(1000).for_each(|printer| world.hear(&response(&printer.records, 4500, false)));
    assert_eq!(world.browse().len(), 1000);
    let (reply, took) = world.timed(CLIENT, "Shell-host.f1.example.net", Type::A);
    assert!(reply.answers.len() == 1 && took < ms(300), "{took:?}");
    for _ in 0..10 {
        world.run(secs(12));
        world.browse();
    }
    assert_eq!(world.asked_at("_ipp._tcp.local", Type::PTR).len(), 1);
    let list: Vec<_> = world.sent.iter().filter(|it| it.family == Family::V4 && it.message.answers.len() > 1).collect();
    assert_eq!(list.iter().map(|sent| sent.message.answers.len()).sum::<usize>(), 1000);
    assert!(list.windows(2).all(|pair| pair[0].message.header.has(Header::TC) && pair[1].at - pair[0].at < ms(400)));
    assert!(world.sent.windows(21).all(|run| run[20].at - run[0].at > secs(1)));
}
