//! `[[service]]` entries in shares.

use super::net::*;
use crate::site::Unusable;
use crate::tests::sim::devices::{Device, query};
use crate::wire::{CLASS_IN, Type};

const SPOOL: &str = "Office at spool 10.77.0.5";
const ROUTED: &str = "host = 'spool'\naddresses = '10.77.0.5'";

fn entry(link: &str, host: &str) -> String {
    format!(
        "[[service]]\nlink = '{link}'\nname = 'Office'\ntype = '_ipp._tcp'\nsubtypes = '_universal'\nport = 631\n{host}\n"
    )
}

#[test]
fn it_is_offered_from_any_address_and_while_its_link_is_down_until_it_is_removed() {
    let mut net = Net::with(&format!("{SHARE}{}", entry("east", ROUTED)), []);
    net.routers[0].interfaces[0].multicast = Err(Unusable::Down);
    net.update(None);
    assert_eq!(net.browse(), [SPOOL]);
    net.ask("_universal._sub._ipp._tcp.local", Type::PTR);
    net.routers[0].interfaces.remove(0);
    net.update(None);
    net.run(secs(2));
    assert_eq!(net.listed_on(WIFI, "_universal._sub._ipp._tcp.local"), [SPOOL]);
    net.update(Some(SHARE));
    net.run(secs(3));
    assert_eq!(net.listed(), NOTHING);
}

#[test]
fn a_full_host_name_is_offered_as_it_is_even_for_twins() {
    let [east, west] = ["east", "west"].map(|link| entry(link, "host = 'cups.example.com'"));
    let mut net = Net::with(&format!("{SHARE}{east}{west}"), []);
    assert_eq!(net.browse(), ["Office (west) at cups", "Office at cups"]);
    assert_eq!(net.data("Office (west)._ipp._tcp.local", Type::SRV), ["0 0 631 cups.example.com."]);
    let mut questions = net.sent.iter().flat_map(|sent| &sent.message.questions);
    assert!(questions.all(|asked| asked.question.name.to_string().ends_with(".local.")));
}

#[test]
fn it_keeps_its_name_from_a_device_on_another_link() {
    let mut net = Net::with(&format!("{SHARE}{}", entry("east", ROUTED)), []);
    net.browse();
    net.plug(printer("Office", WEST, 20));
    assert_eq!(net.browse(), ["Office (west) at Office-host 10.2.0.20", SPOOL]);
}

#[test]
fn it_is_not_offered_on_its_own_link_where_its_name_is_kept_free() {
    let mut net = Net::with(&format!("{SHARE}{}", entry("wifi", ROUTED)).replace("'*west'", "'wifi'"), []);
    assert_eq!(net.browse(), NOTHING);
    net.plug(printer("Office", EAST, 20));
    assert_eq!(net.browse(), ["Office (east) at Office-host 10.1.0.20"]);
}

#[test]
fn a_device_that_gives_its_records_is_no_reflector() {
    let host = "host = 'Office-host'\naddresses = '10.1.0.20'";
    let mut net = Net::with(&format!("{SHARE}{}", entry("east", host)), []);
    net.browse();
    net.send(WIFI, client(WIFI, 1), query(IPP, Type::PTR, CLASS_IN, &[]));
    net.run(ms(200));
    for link in [EAST, WEST] {
        net.send(link, client(link, 2), Device::printer("Office").announcement());
    }
    let proxy = &net.routers[0].proxy;
    assert_eq!(proxy.shares().reflectors().count(), 0);
    assert!(proxy.sources().links().all(|link| link.engine.counters().second_hand == 0));
}
