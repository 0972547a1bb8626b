//! What is pasted into the keys that take a name: which of it is refused, which is warned of, and the cure.

use crate::config::LinkConfig;
use crate::tests::remedies::follow::cure;
use crate::tests::remedies::{LINK, PARENT, SITE, complaint, parents_complaint, parse, with_line};

const ZONES: [(&str, &str); 4] =
    [("[[link]]", "domain"), ("[[link]]", "host-domain"), ("[[group]]", "domain"), ("[[remote]]", "domain")];
const SERVERS: [(&str, &str); 2] = [("", "hostname"), ("", "peers")];
const BROWSE: (&str, &str) = ("[[link]]", "browse-domains");
const PASTED: [&str; 6] = [
    "http://x.example.org",
    "https://admin@x.example.org:631/printers/a.b",
    "x.example.org:53",
    "x.example.org/",
    "x.example.org/admin",
    "x.example.org:53.",
];
const ADDRESSES: [&str; 5] = ["192.0.2.1", "2001:db8::1", "192.0.2.0/24", "[2001:db8::1]:53", "http://192.0.2.1/"];

fn site((heading, key): (&str, &str), name: &str) -> String {
    with_line(SITE, heading, key, &format!("{key} = \"{name}\""))
}

#[test]
fn a_url_a_port_a_path_or_an_address_is_refused_for_a_zone_or_a_server() {
    for key in ZONES.into_iter().chain(SERVERS) {
        for name in PASTED.into_iter().chain(ADDRESSES) {
            assert!(parse(&site(key, name)).is_err(), "{key:?} {name}");
            let cured = cure(&site(key, name), complaint);
            assert_eq!(cured == site(key, "x.example.org"), PASTED.contains(&name), "{key:?} {name}");
        }
    }
    for name in PASTED.into_iter().chain(ADDRESSES) {
        let error = format!("eth0={name}").parse::<LinkConfig>().unwrap_err().to_string();
        assert!(error.contains("only a name is wanted") && error.contains("; write "), "{error}");
        for key in ["zones", "endpoint"] {
            cure(&with_line(PARENT, "", key, &format!("{key} = '{name}'")), parents_complaint);
        }
    }
}

#[test]
fn the_same_is_a_warning_where_the_rest_of_the_file_works() {
    for key in [BROWSE, ("", "contact")] {
        for name in PASTED.into_iter().chain(["2001:db8::1", "192.0.2.1"]) {
            assert!(parse(&site(key, name)).is_ok(), "{key:?} {name}");
            cure(&site(key, name), complaint);
        }
    }
    cure(&site(("", "contact"), "mailto:noc@example.com"), complaint);
}

#[test]
fn a_wildcard_a_user_or_a_second_name_is_warned_of() {
    assert_eq!(cure(&site(ZONES[0], "*.example.com"), complaint), site(ZONES[0], "devices.example.com"));
    for name in ["*.x.example.org", "admin@x.example.org", "x.example.org/index.html", "x.example.org, y.example.org"] {
        for key in ZONES.into_iter().chain([BROWSE]) {
            assert!(parse(&site(key, name)).is_ok(), "{key:?} {name}");
            assert_eq!(cure(&site(key, name), complaint), site(key, "x.example.org"), "{name}");
        }
        for key in SERVERS {
            assert!(parse(&site(key, name)).is_err(), "{key:?} {name}");
            cure(&site(key, name), complaint);
        }
    }
}

#[test]
fn text_that_people_read_is_a_fine_domain_for_services() {
    for name in
        ["Büro 1.example.org", "Büro.example.org", "R/D.example.org", "2: East.example.org", "Us @ Home.example.org"]
    {
        for key in [BROWSE, ("[[group]]", "domain"), ("[[remote]]", "domain")] {
            assert_eq!(complaint(&site(key, name)), None);
        }
        let link = site(("[[link]]", "domain"), name);
        assert_eq!(complaint(&with_line(&link, "[[link]]", "none", "host-domain = 'h.example.org'")), None);
    }
    assert_eq!(parents_complaint(&PARENT.replace("[\"example.com\"]", "'0/25.2.0.192.in-addr.arpa'")), None);
}

#[test]
fn a_name_with_accents_is_given_in_punycode() {
    for (name, punycode) in [
        ("büro.example", "xn--bro-hoa.example"),
        ("x.MÜNCHEN.example", "x.xn--mnchen-3ya.example"),
        ("straße.co.uk", "xn--strae-oqa.co.uk"),
        ("пример.рф", "xn--e1afmkfd.xn--p1ai"),
        // RFC 3492 §7.1 (B) and (L).
        ("他们为什么不说中文.example", "xn--ihqwcrb4cv8a8dqg056pqjye.example"),
        ("3年B組金八先生.example", "xn--3b-ww4c5e180e575a65lsy2b.example"),
    ] {
        for key in ZONES.into_iter().chain(SERVERS).chain([BROWSE]) {
            let file = site(key, name);
            assert_eq!(parse(&file).is_err(), SERVERS.contains(&key), "{key:?}");
            assert!(complaint(&file).unwrap().contains("punycode"), "{key:?} {name}");
            assert_eq!(cure(&file, complaint), site(key, punycode));
        }
    }
    let contact = |domain| site(("", "contact"), &format!("noc@{domain}"));
    assert_eq!(cure(&contact("büro.example"), complaint), contact("xn--bro-hoa.example"));
}

#[test]
fn hosts_that_getent_cannot_resolve_are_warned_of() {
    for (domain, hosts) in [
        ("Building 1.example.org", "building-1.example.org"),
        ("Büro (alt).example.org", "buro-alt.example.org"),
        ("Büro.example.org", "xn--bro-hoa.example.org"),
        ("R&D.example.org", "r-d.example.org"),
        ("Floor {interface}.example.org", "floor-vlan10.example.org"),
    ] {
        let file = site(("[[link]]", "domain"), domain);
        assert!(complaint(&file).unwrap().contains("`getent`"));
        assert!(cure(&file, complaint).contains(&format!("\"{domain}\"\nhost-domain = \"{hosts}\"\n")));
        let key = ("[[link]]", "host-domain");
        assert_eq!(cure(&site(key, domain), complaint), site(key, hosts));
    }
    let pattern = LINK.replace("vlan10", "vlan*").replace("lab", "Floor {interface}");
    assert!(cure(&pattern, complaint).contains("host-domain = \"floor-{interface}.example.com\""));
    let host = ("[[service]]", "host");
    assert_eq!(cure(&site(host, "Print Server"), complaint), site(host, "print-server"));
    for name in ["*.example.org", "me@spool.example.org"] {
        assert!(complaint(&site(host, name).replace("addresses =", "#")).unwrap().contains("`getent`"));
    }
}

#[test]
fn a_default_host_name_in_a_domain_of_others_is_warned_of_and_stays() {
    let file = |domain| LINK.replace("lab.example.com", domain);
    for (domain, hostname) in
        [("home.arpa", "vm.arpa"), ("example.com", "vm.com"), ("example.co.uk", "vm.co.uk"), ("lan", "vm")]
    {
        assert_eq!(parse(&file(domain)).unwrap().hostname.readable(), hostname);
        assert!(complaint(&file(domain)).unwrap().contains(&format!("calls itself \"{hostname}\"")));
        assert_eq!(parse(&cure(&file(domain), complaint)).unwrap().hostname.readable(), format!("vm.{domain}"));
        assert_eq!(complaint(&format!("hostname = 'gw.example.net'\n{}", file(domain))), None);
    }
    let open = file("a.{interface}.example.com").replace("vlan10", "vlan*");
    assert!(complaint(&open).unwrap().contains("no valid host name"));
    for domain in ["lan.home.arpa", "lab.example.co.uk", "office.lan", "office.internal"] {
        assert_eq!(complaint(&file(domain)), None);
    }
}

#[test]
fn the_default_contact_is_in_the_domain_of_the_host_name() {
    for hostname in ["example.org", "gw.example.org"] {
        assert_eq!(parse(&site(("", "hostname"), hostname)).unwrap().contact.readable(), "hostmaster.example.org");
    }
}
