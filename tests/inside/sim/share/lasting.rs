//! To a client a share is a device: what it has listed stays, resolves and leaves.

use std::net::SocketAddr;

use super::names::{FIRST, office};
use super::net::*;
use crate::mdns::{Destination, mark};
use crate::share::{FileError, Memory};
use crate::tests::sim::devices::{Device, address, name, pointer, query, srv, text};
use crate::wire::{CLASS_IN, Data, Header, MAX_MESSAGE, Question, Record, Srv, Type, Writer, nsec_types};

pub const TWO_WAY: &str = "[[share]]\nservices = ['printing']\nfrom = ['*']\nto = ['*']\n";
const OFFICE: &str = "Office._ipp._tcp.local";
const HOST: &str = "Office-host.local";

#[test]
fn our_own_questions_expel_nothing_that_we_offer() {
    let mut net = Net::with(TWO_WAY, [office(EAST)]);
    net.keep_browsing(WIFI);
    for _ in 0..60 {
        net.send(EAST, client(EAST, 1), query(IPP, Type::PTR, CLASS_IN, &[]));
        net.run(secs(11));
        assert_eq!(net.listed().len(), 1);
    }
    assert_eq!(net.expelled(WIFI), []);
}

#[test]
fn a_browse_that_starts_with_our_own_and_skips_what_we_ask_is_still_heard() {
    let mut net = Net::with(TWO_WAY, [office(EAST)]);
    net.send(EAST, client(EAST, 0), query(IPP, Type::PTR, CLASS_IN, &[]));
    net.keep_browsing_after(WIFI, ms(50));
    net.run(secs(4));
    assert_eq!(net.listed(), [FIRST]);
}

#[test]
fn a_routers_question_brings_nothing_that_no_client_has_asked_for() {
    let mut net = Net::with(TWO_WAY, [office(EAST)]);
    net.keep_browsing(WEST);
    net.send(WIFI, client(WIFI, 0), query("_ipps._tcp.local", Type::PTR, CLASS_IN, &[]));
    assert!(net.responses(secs(60)).iter().all(|sent| sent.link == WEST));
}

#[test]
fn nobody_notices_a_restart_and_news_go_on_after_it() {
    let mut net = Net::new([office(EAST)]);
    net.keep_browsing(WIFI);
    net.responses(secs(4200));
    let files = net.stop(0);
    net.run(secs(5));
    net.restart(0, SHARE, &files);
    assert_eq!(net.responses(secs(60)).len(), 0);

    net.plug(printer("Lab", EAST, 21));
    net.switch_off(&office(EAST));
    net.run(secs(5));
    assert_eq!(net.listed(), ["Lab at Lab-host 10.1.0.21"]);
}

#[test]
fn what_came_went_or_changed_during_a_restart_is_told_afterwards() {
    let [gone, hidden] = [printer("Gone", EAST, 22), printer("Payroll", EAST, 23)];
    let mut net = Net::browsed([office(EAST), gone.clone(), hidden]);
    let files = net.stop(0);
    net.switch_off(&gone);
    net.plug(printer("Lab", EAST, 21));
    net.change(&office(EAST), changed(office(EAST), text(OFFICE, "rp=new")));
    net.run(secs(5));
    // Twice, as the first run may be short.
    net.restart(0, SHARE, &files);
    let files = net.stop(0);
    net.restart(0, &format!("{SHARE}[[rule]]\ninstances = 'Payroll'\naction = 'deny'"), &files);
    net.run(secs(20));
    assert_eq!(net.listed(), ["Lab at Lab-host 10.1.0.21", FIRST]);
    assert_eq!(net.data(OFFICE, Type::TXT), ["\"rp=new\""]);
}

#[test]
fn after_a_long_stop_a_link_hears_nothing_until_it_asks() {
    let mut net = Net::browsed([office(EAST)]);
    let files = net.stop(0);
    net.run(secs(6000));
    net.restart(0, SHARE, &files);
    net.plug(printer("Lab", EAST, 21));
    net.run(secs(60));
    assert_eq!(net.sent.len(), 0);
}

#[test]
fn stored_clients_of_format_1_are_read_and_others_refused() {
    let mut net = Net::new([]);
    let mut files = net.stop(0);
    files.clients = include_str!("clients-format-1.json").into();
    net.restart(0, SHARE, &files);
    let goodbyes = net.responses(secs(20));
    assert!(records(&goodbyes).any(|it| it.record == pointer(IPP, OFFICE) && it.ttl == 0));

    assert!(matches!(Memory::from_json(net.now(), r#"{"format": 2}"#), Err(FileError::Format(2))));
    let damaged = r#"{"format": 1, "services": [], "links": {"wifi": {"searches": {}, "told": [[0, 2, 2]]}}}"#;
    assert!(matches!(Memory::from_json(net.now(), damaged), Err(FileError::Damaged(_))));
}

#[test]
fn a_printer_that_has_left_the_clients_link_resolves_there() {
    let identified = |link| changed(office(link), text(OFFICE, "UUID=1234"));
    for device in [office as fn(u32) -> Device, identified] {
        let mut net = Net::new([]);
        net.plug(device(WIFI));
        net.run(secs(20));
        net.keep_browsing(WIFI);
        net.unplug(&device(WIFI));
        net.plug(device(EAST));
        for _ in 0..4 {
            net.ask(OFFICE, Type::SRV);
            net.run(secs(4));
        }
        assert_eq!(net.listed(), [FIRST]);
    }
}

#[test]
fn a_client_with_no_cache_gets_the_whole_of_a_short_list_each_time() {
    let mut net = Net::browsed([office(EAST), printer("Lab", EAST, 21)]);
    for _ in 0..5 {
        net.ask(IPP, Type::PTR);
        assert_eq!(records(&net.responses(secs(5))).count(), 8);
    }
}

#[test]
fn a_one_shot_browse_gets_each_device_whole_as_it_turns_up() {
    let long = |n| Record::new(name(&format!("P{n}.{IPP}")), Type::TXT, Data::from_strings([[b'x'; 250]; 3]));
    let device = |n: u8| Device { delay_ms: 20 + 100 * u64::from(n), ..printer(&format!("P{n}"), EAST, 20 + n) };
    let mut net = Net::new((0..10).map(|n| changed(device(n), long(n))));
    let asker: SocketAddr = "10.3.0.100:40000".parse().unwrap();
    net.send(WIFI, asker, query(IPP, Type::PTR, CLASS_IN, &[]));
    let replies = net.responses(secs(5));
    assert_eq!(replies.iter().map(types).collect::<Vec<_>>(), [[Type::PTR, Type::SRV, Type::TXT, Type::A]; 10]);
    assert!(replies.iter().all(|sent| sent.to == Destination::Host(asker) && sent.message.questions.len() == 1));
}

#[test]
fn a_hosts_other_family_is_fetched_unasked() {
    let dual = with(office(EAST), [address(HOST, "2001:db8:1::20")]);
    let mut net = Net::new([Device { sends_additionals: false, ..dual }]);
    net.send(EAST, client(EAST, 1), crate::tests::sim::devices::response(&office(EAST).records, 120, false));
    net.ask(IPP, Type::PTR);
    net.run(secs(3));
    assert_eq!(net.data(HOST, Type::AAAA), ["2001:db8:1::20"]);
}

#[test]
fn a_missing_family_is_asked_for_again_and_denied_only_to_a_client_that_asks() {
    let mut net = Net::new([office(EAST)]);
    net.ask(IPP, Type::PTR);
    net.ask(HOST, Type::ANY);
    assert!(records(&net.responses(secs(30))).all(|it| it.record.rtype != Type::NSEC));
    net.ask(HOST, Type::AAAA);
    let denials: Vec<_> = records(&net.responses(secs(1))).map(|it| it.record.clone()).collect();
    assert_eq!((denials[0].rtype, nsec_types(&denials[0].data)), (Type::NSEC, vec![Type::A]));

    net.run(secs(30));
    net.unplug(&office(EAST));
    net.place(with(office(EAST), [address(HOST, "2001:db8:1::20")]));
    net.ask(HOST, Type::AAAA);
    assert!(records(&net.responses(secs(2))).all(|it| it.record.rtype != Type::NSEC));
    assert_eq!(net.data(HOST, Type::AAAA), ["2001:db8:1::20"]);
}

#[test]
fn a_dead_device_with_long_ttls_leaves_in_two_minutes_and_a_live_one_stays() {
    let mac = Device { host_ttl: 4500, ..office(EAST) };
    let mut net = Net::browsed([mac.clone()]);
    assert!(records(&net.responses(secs(1000))).all(|it| it.ttl > 0));
    net.unplug(&mac);
    net.run(secs(123));
    assert_eq!(net.listed(), NOTHING);
}

#[test]
fn a_client_that_keeps_asking_for_what_it_has_gets_a_dead_device_removed() {
    for (owner, rtype) in [(IPP, Type::PTR), (OFFICE, Type::SRV), (HOST, Type::A)] {
        for (is_alive, listed) in [(true, 1), (false, 0)] {
            let mut net = Net::browsed([office(EAST)]);
            if !is_alive {
                net.unplug(&office(EAST));
            }
            for _ in 0..3 {
                net.ask(owner, rtype);
                net.run(ms(1500));
            }
            net.run(secs(15));
            assert_eq!(net.listed().len(), listed, "{owner} {is_alive}");
        }
    }
}

#[test]
fn a_host_in_the_dns_is_passed_on_if_a_device_of_the_link_names_it() {
    let queue = Device::new(vec![pointer(IPP, OFFICE), srv(OFFICE, "spool.example.org"), text(OFFICE, "rp=a")]);
    assert_eq!(Net::new([Device { interface: EAST, ..queue.clone() }]).browse(), ["Office at spool"]);

    let mut net = Net::new([]);
    net.send(EAST, "203.0.113.9:5353".parse().unwrap(), queue.announcement());
    assert_eq!((net.browse(), net.withheld()), (vec![], vec!["off_link"]));
}

#[test]
fn a_standby_is_offered_beside_the_first_host_unless_it_is_off_the_link() {
    for (standby, expected) in [("10.1.0.21", " at standby 10.1.0.21"), ("172.17.0.2", "")] {
        let second = Srv { priority: 10, weight: 0, port: 631, target: name("standby.local") };
        let more = [Record::new(name(OFFICE), Type::SRV, Data::Srv(second)), address("standby.local", standby)];
        let mut net = Net::new([with(office(EAST), more)]);
        assert_eq!(net.browse(), [format!("{FIRST}{expected}")]);
    }
}

#[test]
fn an_answer_that_the_asker_has_since_listed_is_not_sent() {
    let mut net = Net::browsed([office(EAST)]);
    net.ask(IPP, Type::PTR);
    net.ask_knowing(&Question::new(name(IPP), Type::PTR));
    assert_eq!(net.responses(secs(5)).len(), 0);
}

#[test]
fn a_family_whose_first_question_was_lost_is_asked_for_again() {
    let both = with(office(EAST), [address(HOST, "2001:db8:1::20")]);
    let mut net = Net::new([office(EAST)]);
    net.ask(IPP, Type::PTR);
    net.run(ms(500));
    net.unplug(&office(EAST));
    net.place(both);
    net.run(secs(3));
    assert_eq!(net.data(HOST, Type::AAAA), ["2001:db8:1::20"]);
}

#[test]
fn the_clients_of_an_interface_that_is_made_anew_go_on_hearing_news() {
    let mut net = Net::browsed([office(EAST)]);
    let wifi = net.routers[0].interfaces.remove(WIFI as usize - 1);
    net.update(None);
    net.run(secs(2));
    net.routers[0].interfaces.push(wifi);
    net.update(None);
    net.switch_off(&office(EAST));
    net.plug(printer("Lab", EAST, 21));
    net.run(secs(10));
    assert_eq!(net.listed(), ["Lab at Lab-host 10.1.0.21"]);
}

#[test]
fn a_marked_one_shot_query_is_a_clients_to_the_rules() {
    let rule = "[[rule]]\nclients = '10.9.9.0/24'\naction = 'deny'";
    let mut net = Net::with(&format!("{SHARE}{rule}"), [office(EAST)]);
    net.browse();
    net.responses(secs(5));
    let mut query = Writer::new(Header::default(), MAX_MESSAGE).with_edns(Some(mark()));
    query.question(&Question::new(name(IPP), Type::PTR), CLASS_IN);
    net.send(WIFI, "10.9.9.9:40000".parse().unwrap(), query.finish());
    assert_eq!(net.responses(secs(2)).len(), 0);
}
