//! `[[service]]` entries: what is refused, and that a printed one reads back the same.

use crate::config::{Config, ConfigContext, StaticService};
use crate::wire::{Data, Name, Srv};
use proptest::collection::{btree_set, vec};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

const SITE: &str = "hostname = 'proxy.example.net'
[[link]]
interface = 'vlan*'
domain = '{interface}.example.net'
[[remote]]
name = 'annex'
domain = 'annex.example.org'
";
const ENTRY: &str = "[[service]]
link = 'vlan10'
name = 'Spool'
type = '_ipp._tcp'
host = 'spool'
addresses = ['10.9.0.5']
port = 631
";

/// Through a file, as its text is tidied on the way in.
fn load(text: &str) -> Result<Vec<StaticService>, String> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, text).unwrap();
    let config = Config::load(file.path(), &ConfigContext::default()).map_err(|error| error.to_string())?;
    Ok(config.services.into_values().flatten().collect())
}

#[test]
fn what_cannot_work_is_refused_with_its_cause() {
    let txt = |strings: usize, length| format!("port = 631\ntxt = {:?}", vec!["x".repeat(length); strings]);
    let second = |entry: String| format!("port = 631\n{entry}");
    for (old, new, cause) in [
        ("_ipp._tcp", "ipp", "is no service type"),
        ("_ipp._tcp", "_ipp._sctp", "is no service type"),
        ("_ipp._tcp", "_i pp._tcp", "is no service type"),
        ("_ipp._tcp", "_universal._sub._ipp._tcp", "is no service type"),
        ("_ipp._tcp", "_dns-push-tls._tcp", "the proxy itself answers"),
        ("port = 631", "port = 631\nsubtypes = '_universal._sub'", "is no subtype"),
        ("port = 631", "port = 65536", "out of range"),
        ("port = 631", "", "`port` is missing"),
        ("Spool", "", "it is empty"),
        ("Spool", &"ü".repeat(32), "is 64 bytes long"),
        ("Spool", "a\\9", "broken escape"),
        ("port = 631", &txt(1, 256), "a TXT string is 256 bytes long"),
        ("port = 631", &txt(34, 255), "too large to send"),
        ("port = 631", &second(ENTRY.replace("Spool", "SPOOL").replace("_ipp", "_IPP")), "is already on vlan10"),
        ("port = 631", &second(ENTRY.replace("Spool", "Other").replace(".5", ".6")), "has other addresses"),
        ("addresses = ['10.9.0.5']", "", "has no address"),
        ("'spool'", "'spool.example.com'", "is a full name"),
        ("'spool'", "'10.9.0.5'", "is an address"),
        ("'spool'", "'spool:631'", "is no host name"),
        ("10.9.0.5", "fe80::5", "no client on another link can reach"),
        ("10.9.0.5", "224.0.0.251", "no client on another link can reach"),
        ("10.9.0.5", "0.0.0.0", "no client on another link can reach"),
        ("vlan10", "eth0", "matches no [[link]] and no [[share]]"),
        ("vlan10", "vlan*", "is a pattern"),
        ("vlan10", "annex", "is a [[remote]]"),
    ] {
        let error = load(&format!("{SITE}{}", ENTRY.replace(old, new))).unwrap_err();
        assert!(error.contains(cause) && error.contains(", line "), "{new}: {error}");
    }
    let long_domain = SITE.replace("}.example", &format!("}}.{}example", format!("{}.", "d".repeat(60)).repeat(3)));
    let error = load(&format!("{long_domain}{}", ENTRY.replace("Spool", &"n".repeat(63)))).unwrap_err();
    assert!(error.contains("over 255 bytes long under its link's domain"), "{error}");
}

#[test]
fn typed_text_keeps_its_meaning() {
    let txt = r#"txt = ['share=\\server\2020', "dir=C:\2020 ", "", { escaped = 'id=\255\092' }]"#;
    let service = load(&format!("{SITE}{}{txt}", ENTRY.replace("Spool", r"A\B\032No. 1"))).unwrap().remove(0);
    assert_eq!(service.name, br"A\B No. 1");
    assert_eq!(service.text, Data::from_strings([&br"share=\\server\2020"[..], br"dir=C:\2020 ", b"", b"id=\xff\\"]));
    assert_eq!(load(&format!("{SITE}{ENTRY}")).unwrap()[0].text, Data::from_strings([""]));
}

#[test]
fn an_entry_that_would_be_refused_is_printed_as_a_comment() {
    let mut service = load(&format!("{SITE}{ENTRY}")).unwrap().remove(0);
    service.addresses.clear();
    let printed = service.to_toml(Some("vlan10"));
    assert!(printed.starts_with("# This cannot be served as it is: the host \"spool\" has no address"), "{printed}");
    assert_eq!(load(&format!("{SITE}{printed}")), Ok(vec![]));
}

/// From `least` to `most` bytes, rich in what TOML, escapes and terminals treat specially.
fn bytes(least: usize, most: usize) -> impl Strategy<Value = Vec<u8>> {
    let special = "[\\\\\"'#. 0-9=:/*,\r\n\t\u{0}\u{1a}\u{1b}\u{7f}\u{9b}\u{a0}\u{301}\u{202e}\u{3000}\u{feff}]";
    let piece = prop_oneof![
        6 => special.prop_map(String::into_bytes),
        3 => any::<char>().prop_map(|c| c.to_string().into_bytes()),
        1 => vec(any::<u8>(), 1),
    ];
    prop_oneof![vec(piece.clone(), least..6), vec(piece, least..=most)]
        .prop_map(move |pieces| pieces.concat().into_iter().take(most).collect())
}

prop_compose! {
    fn services()(
        name in bytes(1, 63),
        kind in bytes(1, 20),
        subtypes in btree_set(bytes(1, 63), 0..3),
        host in bytes(1, 63),
        domain in prop::sample::select(&["local", "lab.local", "example.com"][..]),
        numbers in any::<[u16; 3]>(),
        strings in vec(bytes(0, 255), 1..5),
    ) -> StaticService {
        let target = domain.parse::<Name>().unwrap().prepend(&[host]).unwrap();
        let addresses = ["10.9.0.5", "2001:db8::5"].into_iter().filter(|_| domain.ends_with("local"));
        let kind: Vec<_> = [b'_'].into_iter().chain(kind).collect();
        StaticService {
            name,
            kind: Name::local().prepend(&[&kind[..], b"_udp"]).unwrap(),
            subtypes,
            addresses: addresses.map(|address| address.parse().unwrap()).collect(),
            srv: Srv { priority: numbers[0], weight: numbers[1], port: numbers[2], target },
            text: Data::from_strings(strings),
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 128,
        rng_seed: RngSeed::Fixed(6763),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_printed_entry_is_safe_to_show_and_reads_back_the_same(service in services()) {
        let printed = service.to_toml(Some("vlan10"));
        prop_assert!(!printed.contains(|c: char| (c.is_control() && c != '\n') || c == '\u{202e}'), "{:?}", printed);
        prop_assert!(toml::de::DeTable::parse(&printed).is_ok(), "other programs read it too");
        prop_assert_eq!(load(&format!("{SITE}{printed}")), Ok(vec![service]), "{}", printed);
    }
}
