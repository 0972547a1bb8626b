use rand::SeedableRng;
use rand::rngs::SmallRng;

use super::*;
use crate::client::lookup::discovery::{in_order, zone_in};
use crate::client::lookup::resolver::name_servers;
use crate::wire::{Header, MAX_DATAGRAM, Message, Section, Writer};

#[test]
fn targets_go_by_priority_and_then_by_weight() {
    let records = vec![srv(1, 500, "spare"), srv(0, 0, "last"), srv(0, 10, "small"), srv(0, 30, "large")];
    let mut rng = SmallRng::seed_from_u64(1);
    let orders: Vec<_> = (0..1000).map(|_| in_order(records.clone(), &mut rng)).collect();

    assert!(orders.iter().all(|it| it[2].target == name("last") && it[3].target == name("spare")));
    let large_first = orders.iter().filter(|it| it[0].target == name("large")).count();
    assert!((700..800).contains(&large_first), "{large_first}");
}

#[test]
fn resolv_conf_gives_its_servers_in_order() {
    let text = "#nameserver 192.0.2.9\nsearch a\nnameserver\t192.0.2.1 # ours\nnameserver x\nnameserver fe80::1%lo\n";
    assert_eq!(name_servers(text), ["192.0.2.1:53", "[fe80::1%1]:53"].map(|it| it.parse().unwrap()));
}

#[test]
fn the_zone_of_an_alias_is_not_taken_from_its_target() {
    let owner = "www.lab.example.com";
    let soa = Record::new(name("example.com"), Type::SOA, Data::Bytes(vec![0; 22].into()));
    for (answer, zone) in [(None, Some(name("example.com"))), (Some(alias(owner, "www.example.com")), None)] {
        let mut writer = Writer::new(Header { id: 1, flags: Header::QR }, MAX_DATAGRAM);
        assert!(writer.records(Section::Answer, answer.iter().map(|record| (record, 10))));
        assert!(writer.record(Section::Authority, &soa, 10));
        assert_eq!(zone_in(&Message::parse(&writer.finish()).unwrap(), &name(owner)), zone);
    }
}
