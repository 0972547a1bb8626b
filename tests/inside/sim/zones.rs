//! Translation, suppression and the zones' own records.

use crate::tests::sim::devices::*;
use crate::tests::sim::world::*;
use crate::wire::{Data, Rcode, Record, Soa, Type, nsec_data, nsec_types, reverse_name};

const OFFICE: &str = "Office._ipp._tcp.Floor 1.example.net";

#[test]
fn a_browse_is_translated_and_carries_what_comes_next() {
    let reply = World::new([Device::printer("Office")]).ask(IPP, Type::PTR);
    let lines: Vec<_> = reply.records().map(|it| format!("{} {}", it.ttl, it.record)).collect();
    assert_eq!(
        lines,
        [
            r"10 _ipp._tcp.Floor\0321.example.net. PTR Office._ipp._tcp.Floor\0321.example.net.",
            r"10 Office._ipp._tcp.Floor\0321.example.net. SRV 0 0 631 Office-host.f1.example.net.",
            r#"10 Office._ipp._tcp.Floor\0321.example.net. TXT "rp=print""#,
            "10 Office-host.f1.example.net. A 10.1.0.20",
        ]
    );
}

#[test]
fn each_kind_of_name_gets_its_domain() {
    let mut device = Device::printer("Office");
    let mail = Data::Bytes([&[0, 5][..], name("mail.local").as_wire()].concat().into());
    device.records.extend([
        pointer("_universal._sub._ipp._tcp.local", "Office._ipp._tcp.local"),
        pointer("_services._dns-sd._udp.local", "_ipp._tcp.local"),
        pointer("20.1.1.10.in-addr.arpa", "Office-host.local"),
        Record::new(name("Office-host.local"), Type::MX, mail),
        Record::new(name("Office-host.local"), Type(65280), Data::Bytes(b"\x05local\0"[..].into())),
    ]);
    let mut world = World::new([device]);
    for (owner, rtype, expected) in [
        ("_universal._sub._ipp._tcp.Floor 1.example.net", Type::PTR, r"Office._ipp._tcp.Floor\0321.example.net."),
        ("_services._dns-sd._udp.Floor 1.example.net", Type::PTR, r"_ipp._tcp.Floor\0321.example.net."),
        ("_ipp._tcp.f1.example.net", Type::PTR, "Office._ipp._tcp.f1.example.net."),
        ("Office-host.Floor 1.example.net", Type::A, "10.1.0.20"),
        ("20.1.1.10.in-addr.arpa", Type::PTR, "Office-host.f1.example.net."),
        ("Office-host.f1.example.net", Type(65280), r"\# 7 056C6F63616C00"),
    ] {
        assert_eq!(data(&world.ask(owner, rtype)), [expected]);
    }
    let mail = world.ask("Office-host.f1.example.net", Type::MX);
    assert_eq!(&mail.answers[0].record.data.to_wire()[2..], name("mail.f1.example.net").as_wire());
}

#[test]
fn a_ttl_never_outlasts_the_record() {
    let mut world = World::new([]);
    world.hear(&response(&[address("host.local", "10.1.0.20")], 20, true));
    world.run(secs(17));
    assert_eq!(world.ask("host.f1.example.net", Type::A).answers[0].ttl, 3);
}

#[test]
fn only_the_local_hosts_of_urls_are_translated() {
    let long = format!("adminurl=http://p.local/{}", "x".repeat(230));
    for (given, expected) in [
        ("adminurl=http://p.local/a.local", "adminurl=http://p.f1.example.net/a.local"),
        ("AdminURL=https://me@P.LOCAL.:443/", "AdminURL=https://me@P.f1.example.net.:443/"),
        ("adminurl=http://p.local", "adminurl=http://p.f1.example.net"),
        ("adminurl=http://p.localhost/", "adminurl=http://p.localhost/"),
        ("adminurl=http://[fe80::1]/x.local", "adminurl=http://[fe80::1]/x.local"),
        ("representation=http://p.local./icon.png", "representation=http://p.f1.example.net./icon.png"),
        ("icons=ipp://a.local,http://b.local:80/", "icons=ipp://a.f1.example.net,http://b.f1.example.net:80/"),
        ("note=see p.local", "note=see p.local"),
        ("http://p.local/", "http://p.local/"),
        ("u=://.local", "u=://.local"),
        (&long, &long),
    ] {
        let mut world = World::new([Device::new(vec![text("Office._ipp._tcp.local", given)])]);
        assert_eq!(data(&world.ask(OFFICE, Type::TXT)), [format!("\"{expected}\"")]);
    }
}

#[test]
fn aliases_are_followed_and_a_loop_ends() {
    let mut world = World::new([
        Device::new(vec![alias("www.local", "Office-host.local"), alias("out.local", "www.example.org")]),
        Device::new(vec![alias("a.local", "b.local"), alias("b.local", "a.local")]),
        Device::printer("Office"),
        Device::new(vec![pointer("_ipp._tcp.local", "Web._ipp._tcp.local"), srv("Web._ipp._tcp.local", "www.local")]),
    ]);
    assert_eq!(data(&world.ask("www.Floor 1.example.net", Type::A)), ["10.1.0.20", "Office-host.f1.example.net."]);
    assert_eq!(data(&world.ask("www.f1.example.net", Type::CNAME)), ["Office-host.f1.example.net."]);
    assert_eq!(data(&world.ask("out.f1.example.net", Type::A)), ["www.example.org."]);
    assert_eq!(data(&world.ask("a.f1.example.net", Type::A)), ["a.f1.example.net.", "b.f1.example.net."]);
    assert_eq!(world.browse(), ["Office", "Web"]);
}

#[test]
fn any_and_nsec_tell_what_the_name_has_and_relay_no_nsec() {
    let mut device = Device::printer("Office");
    let instance = name("Office._ipp._tcp.local");
    device.records.push(Record::new(instance.clone(), Type::NSEC, nsec_data(&instance, [Type::SRV, Type::TXT])));
    let mut world = World::new([device]);
    let nsec = world.ask(OFFICE, Type::NSEC);
    assert_eq!(nsec_types(&nsec.answers[0].record.data), [Type::TXT, Type::SRV, Type::NSEC]);
    // In lower case, so that one signature serves however a resolver spells the question.
    let next = name(&format!("\\000.{OFFICE}")).to_lowercase();
    assert!(nsec.answers[0].record.data.to_wire().starts_with(next.as_wire()));
    assert_eq!(world.asked_at("Office._ipp._tcp.local", Type::ANY), [0]);
    let any = world.ask(OFFICE, Type::ANY);
    assert_eq!(any.answers.iter().map(|it| it.record.rtype).collect::<Vec<_>>(), [Type::TXT, Type::SRV]);
}

#[test]
fn unusable_addresses_and_what_leads_only_to_them_are_suppressed() {
    let devices = [
        Device::service("Office", "_ipp._tcp", &["10.1.0.20", "169.254.0.1", "fe80::1", "127.0.0.1"]),
        Device::service("Stranded", "_ipp._tcp", &["169.254.0.2"]),
        Device::service("Homeless", "_ipp._tcp", &[]),
    ];
    let mut world = World::new(devices.clone());
    assert_eq!(world.browse(), ["Office"]);
    assert_eq!(data(&world.ask("Office-host.f1.example.net", Type::A)), ["10.1.0.20"]);
    assert_nodata(&world.ask("Office-host.f1.example.net", Type::AAAA));
    assert_nodata(&world.ask("Stranded._ipp._tcp.Floor 1.example.net", Type::SRV));

    let mut world = World::with(config("suppress-unusable = false", ""), devices);
    assert_eq!(world.browse(), ["Homeless", "Office", "Stranded"]);
    assert_eq!(data(&world.ask("Office-host.f1.example.net", Type::AAAA)), ["fe80::1"]);
}

#[test]
fn an_address_not_yet_known_is_asked_for() {
    let routable = Device::new(vec![address("Office-host.local", "2001:db8:1::20")]);
    let mut world = World::new([Device::service("Office", "_ipp._tcp", &["169.254.0.2"]), routable]);
    assert_eq!(world.browse(), ["Office"]);

    let fussy = Device { sends_additionals: false, takes_several_questions: false, ..Device::printer("Fussy") };
    assert_eq!(World::new([fussy]).browse(), ["Fussy"]);
}

#[test]
fn a_pointer_whose_srv_stops_answering_is_withdrawn() {
    let mut world = World::new([Device::printer("Stays"), Device::printer("Goes")]);
    assert_eq!(world.browse(), ["Goes", "Stays"]);
    let gone = world.devices.pop().unwrap();
    world.run(secs(130));
    assert_eq!(world.browse(), ["Stays"]);
    world.run(secs(20));
    assert!(!world.holds(&gone.records[0]), "later browses would wait for it again");
}

#[test]
fn odd_pointers_spoil_nothing_and_foreign_names_stay_off_the_link() {
    let long = format!("{0}.{0}.{0}.{1}._ipp._tcp.local", "x".repeat(63), "y".repeat(40));
    let targets = ["host.local", "local", "www.example.org", "Far._ipp._tcp.example.org", &long];
    let mut odd = Device::new(targets.map(|target| pointer("_ipp._tcp.local", target)).into());
    odd.records.push(srv(&long, "Office-host.local"));
    let mut world = World::new([odd, Device::printer("Office")]);
    assert_eq!(world.browse(), ["Far", "Office"]);
    assert!(
        world.sent.iter().flat_map(|it| &it.message.questions).all(|it| it.question.name == name("_ipp._tcp.local"))
    );
}

#[test]
fn the_zones_own_records_come_at_once() {
    let top = "peers = ['peer.example.net', 'Proxy.example.net.']\ncontact = 'first.last@example.net'";
    let mut world = World::with(config(top, ""), []);
    let (primary, contact) = (name("proxy.example.net"), name(r"first\.last.example.net"));
    let soa = Data::from(Soa { primary, contact, numbers: [0, 7200, 3600, 86400, 10] });
    let six = reverse_name("2001:db8:1::".parse().unwrap(), 64).to_string();
    for zone in ["Floor 1.example.net", "f1.example.net", "0.1.10.in-addr.arpa", "1.1.10.in-addr.arpa", &six] {
        assert_eq!(world.ask(zone, Type::SOA).answers[0].record.data, soa);
        assert_eq!(data(&world.ask(zone, Type::NS)), ["peer.example.net.", "proxy.example.net."]);
    }
    for list in ["b", "db", "lb"] {
        for domain in ["Floor 1.example.net", "f1.example.net", "0.0.1.10.in-addr.arpa"] {
            let reply = world.ask(&format!("{list}._dns-sd._udp.{domain}"), Type::PTR);
            assert_eq!(data(&reply), [r"Floor\0321.example.net."]);
        }
    }
    assert_eq!(data(&world.ask("proxy.example.net", Type::A)), ["10.9.0.1"]);
    assert_eq!(data(&world.ask("proxy.example.net", Type::AAAA)), ["2001:db8:9::1"]);
    assert!(world.elapsed().is_zero() && world.sent.is_empty());
}

#[test]
fn names_that_cannot_have_the_type_get_nodata_at_once() {
    let mut world = World::new([]);
    let minimised =
        ["_tcp", "_ipp._tcp", "_sub._ipp._tcp", "_u._sub._ipp._tcp", "A._ipp._tcp", "_dns-sd._udp", "_", "_._tcp"];
    for labels in minimised {
        for rtype in [Type::A, Type::AAAA, Type::NS, Type::SOA, Type::DS] {
            assert_nodata(&world.ask(&format!("{labels}.f1.example.net"), rtype));
        }
    }
    let partial = reverse_name("2001:db8:1::".parse().unwrap(), 80).to_string();
    for (owner, rtype) in [
        ("f1.example.net", Type::A),
        ("host.f1.example.net", Type::NS),
        ("_dns-update._udp.f1.example.net", Type::SRV),
        ("_dns-update-tls._tcp.f1.example.net", Type::ANY),
        ("r._dns-sd._udp.f1.example.net", Type::PTR),
        ("20.0.1.10.in-addr.arpa", Type::A),
        ("020.0.1.10.in-addr.arpa", Type::PTR),
        (&partial, Type::PTR),
    ] {
        assert_nodata(&world.ask(owner, rtype));
    }
    assert!(world.elapsed().is_zero() && world.sent.is_empty());
}

#[test]
fn other_names_are_refused() {
    let mut world = World::new([]);
    for owner in [".", "example.net", "xf1.example.net", "host.local", "x.proxy.example.net", "1.2.1.10.in-addr.arpa"] {
        assert_eq!(world.ask(owner, Type::A).header.rcode(), Rcode::REFUSED, "{owner}");
    }
}

#[test]
fn small_prefixes_of_two_links_share_a_reverse_zone() {
    let tail = "[[link]]\ninterface = 'a'\ndomain = 'a.example.net'\nreverse = '192.0.2.0/26'\n\
                [[link]]\ninterface = 'b'\ndomain = 'b.example.net'\nreverse = '192.0.2.64/26'";
    let device = Device { interface: 11, ..Device::new(vec![pointer("70.2.0.192.in-addr.arpa", "host.local")]) };
    let mut world = World::with(config("", tail), [device]);
    world.change_network(|it| {
        it.extend([interface("a", 10, &["192.0.2.1/26"]), interface("b", 11, &["192.0.2.65/26"])])
    });
    assert_eq!(data(&world.ask("70.2.0.192.in-addr.arpa", Type::PTR)), ["host.b.example.net."]);
    assert_eq!(data(&world.ask("lb._dns-sd._udp.64.2.0.192.in-addr.arpa", Type::PTR)), ["b.example.net."]);
    assert_eq!(world.ask("200.2.0.192.in-addr.arpa", Type::PTR).header.rcode(), Rcode::REFUSED);
    assert!(world.sent.iter().all(|sent| sent.interface == 11));
}

#[test]
fn links_are_kept_apart() {
    let other = Device { interface: LAB, ..Device::service("Office", "_ipp._tcp", &["198.51.100.20"]) };
    let mut world = World::new([Device::printer("Office"), other]);
    assert_eq!(data(&world.ask("Office-host.lab.example.net", Type::A)), ["198.51.100.20"]);
    assert_eq!(data(&world.ask("Office-host.f1.example.net", Type::A)), ["10.1.0.20"]);
}
