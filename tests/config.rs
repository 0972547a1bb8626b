//! `linkzone check` on files as people write and save them. It opens no socket to any peer.

use std::process::Command;

const CLEAN: &str = r#"hostname = "proxy.example.net"

[[link]]
interface = "lz-test0"
domain = "Büro 1.example.net"
host-domain = "b1.example.net"
reverse = ["192.0.2.0/23"]
"#;

const SHARE: &str = r#"[[share]]
services = ["printing", "_airplay._tcp", "_ipp._tcp"]
from = ["lz-test0"]
to = ["lz-wifi*"]
instances = ["Büro *"]
routed = ["fd12:3456::/48"]
"#;

/// The exit status, the output, and the errors with the file's path as `FILE`.
fn check(file: impl AsRef<[u8]>) -> (i32, String, String) {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("FILE"), file).unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_linkzone"));
    let output = command.args(["check", "--config", "FILE"]).current_dir(&folder).output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    // What holds the ports of this machine is no fault of the file.
    let errors = text(output.stderr).split_inclusive('\n').filter(|line| !line.contains(" is in use by ")).collect();
    (output.status.code().unwrap(), text(output.stdout), errors)
}

#[test]
fn configured_services_are_listed_and_one_that_nobody_can_find_is_warned_of() {
    let entry = "[[service]]\nlink = 'lz-test0'\nname = 'Wiki'\ntype = '_http._tcp'\nhost = 'w.example.org'\nport = 80";
    let (status, output, errors) = check(format!("{SHARE}{entry}"));
    assert_eq!(status, 0);
    assert!(output.contains("\nWiki     _http._tcp  lz-test0  w.example.org:80"), "{output}");
    assert!(errors.contains("warning: no client can find the service \"Wiki\""), "{errors}");
}

#[test]
fn a_clean_file_gives_its_zones() {
    let zones = "The configuration is valid. proxy.example.net serves:

ZONE                  HOLDS     LINK
Büro 1.example.net    services  lz-test0
b1.example.net        hosts     lz-test0
2.0.192.in-addr.arpa  reverse   lz-test0
3.0.192.in-addr.arpa  reverse   lz-test0
";
    assert_eq!(check(CLEAN), (0, zones.into(), "note: link lz-test0 is unusable now: no such interface\n".into()));
}

#[test]
fn the_same_file_saved_or_typed_another_way_reads_the_same() {
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
    let marked = format!("\u{feff}{}", CLEAN.replace('\n', "\r\n"));
    let edits = [
        ("\n", "\r"),
        ("example.net\"", "example.net.\""),
        ("b1.example.net", "B1.Example.NET"),
        ("hostname = \"proxy", "HostName = \" PROXY"),
        ("Büro 1", r"B\195\188ro\0321"),
        ("Büro 1", r"Büro\\0321"),
        ("\"Büro 1.example.net\"", r"'Büro\0321.example.net' # it's \0"),
        ("[\"192.0.2.0/23\"]", "\"192.0.3.77/23\""),
        ("[[link]]", "[link]"),
        ("ü", "u\u{308}"),
        (" ", "\u{a0}"),
    ];
    let encodings = [
        marked.clone().into_bytes(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(CLEAN, u16::to_le_bytes),
    ];
    for file in encodings.into_iter().chain(edits.map(|(from, to)| CLEAN.replace(from, to).into_bytes())) {
        assert_eq!(check(&file), check(CLEAN), "{}", String::from_utf8_lossy(&file));
    }
}

#[test]
fn an_error_gives_file_line_key_and_remedy() {
    let second = |keys: &str| format!("{CLEAN}[[link]]\n{keys}");
    let top = |keys: &str| format!("{keys}\n{CLEAN}");
    for (file, place, words) in [
        (CLEAN.replace("host-domain", "host_domian"), "line 6, key `link.host_domian`", "mean `host-domain`?"),
        (format!("{CLEAN}peers = []"), "line 8, key `link.peers`", "move it above"),
        (top("colour = 1"), "line 1, key `colour`", "one of hostname"),
        (top("negative-wait = \"9s\""), "line 1, key `negative-wait`", "seconds from 0.1 to 6"),
        (top("negative-wait = nan"), "line 1, key `negative-wait`", "out of range"),
        (top("allow = [\n'local',\n'10.0.0/8']"), "line 3, key `allow`", "like \"192.0.2.0/24\""),
        (top("listen.dns-port = 70000"), "line 1, key `listen.dns-port`", "from 1 to 65535"),
        (top("peers = ['x.b1.example.net']"), "line 1, key `peers`", "inside the served zone"),
        (CLEAN.replace("proxy.", "proxy.B1."), "line 1, key `hostname`", "set one outside every zone"),
        (CLEAN.replace("\"lz-test0\"", "lz-test0"), "line 4, key `interface`", "write interface = \"lz-test0\""),
        (CLEAN.replace("Büro 1.example.net", "office.local"), "line 5, key `link.domain`", "home.arpa"),
        (CLEAN.replace("b1.", "b1.."), "line 6, key `link.host-domain`", "empty label"),
        (
            format!("{CLEAN}[[rule]]\nservices = 'ipp'\naction = 'deny'"),
            "line 9, key `rule.services`",
            "like \"_ipp._tcp\"",
        ),
        (format!("{CLEAN}[[rule]]\nclients = []\naction = 'deny'"), "line 9, key `rule.clients`", "the list is empty"),
        (format!("{CLEAN}[[rule]]\naction = 'block'"), "line 9, key `rule.action`", "\"allow\" or \"deny\""),
        (
            format!("{CLEAN}[[group]]\ndomain = 'c.net'\nlinks = 'eth9'"),
            "line 10, key `group.links`",
            "matches no [[link]]",
        ),
        (format!("{CLEAN}[[group]]\ndomain = 'example.net'"), "line 9, key `group.domain`", "overlaps"),
        (second("interface = 'b'"), "line 8, key `link`", "`domain` is missing"),
        (
            second("interface = 'lz-test0'\ndomain = 'x.net'"),
            "line 9, key `link.interface`",
            "already served by line 4",
        ),
        (second("interface = 'b'\ndomain = 'x.B1.example.net.'"), "line 10, key `link.domain`", "overlaps"),
        (second("interface = 'b*'\ndomain = 'x.net'"), "line 10, key `link.domain`", "put {interface} in it"),
        (
            second("interface = 'b'\ndomain = 'x.net'\nreverse = '192.0.3.128/25'"),
            "line 11, key `link.reverse`",
            "overlaps",
        ),
    ] {
        let (status, output, error) = check(file);
        assert_eq!((status, &*output), (2, ""), "{error}");
        assert!(error.starts_with(&format!("linkzone: FILE, {place}: ")) && error.contains(words), "{error}");
    }
}

#[test]
fn a_legacy_code_page_and_an_empty_file_are_named() {
    let latin1: Vec<u8> = CLEAN.chars().map(|c| c as u8).collect();
    assert!(check(latin1).2.contains("FILE, line 5: the text is neither UTF-8 nor UTF-16; save the file as UTF-8"));
    assert!(check("").2.contains("FILE: there is no [[link]]"));
}

#[test]
fn a_share_alone_is_a_whole_file_and_what_it_lacks_is_named() {
    let output = r#"The configuration is valid. It has no [[link]], so no DNS port is opened.

Share 1 offers by mDNS:
  types   _ipp._tcp, _ipps._tcp, _printer._tcp, _pdl-datastream._tcp, _airplay._tcp
  named   "büro *"
  from    lz-test0
  routed  fd12:3456::/48
  to      no interface now
"#;
    let warnings = "warning: share 1 names lz-test0 in `from`, but lz-test0 is unusable now: no such interface
warning: share 1 names lz-wifi* in `to`, which matches no interface now; `ip link` lists them
";
    assert_eq!(check(SHARE), (0, output.into(), warnings.into()));
    let unused = check(format!("dnssec.enabled = true\ntls = {{ certificate = 'FILE', key = 'FILE' }}\n{SHARE}")).2;
    assert!(unused.contains("note: [tls] is not used") && unused.contains("note: [dnssec] is not used"), "{unused}");
}

#[test]
fn a_share_typed_another_way_reads_the_same() {
    for (from, to) in [
        ("printing", " Printing "),
        ("_airplay._tcp", "_AirPlay._TCP.local."),
        ("[\"lz-test0\"]", "'lz-test0'"),
        ("[[share]]", "[Share]"),
        ("ü", "u\u{308}"),
        ("3456::", "3456::1"),
    ] {
        assert_eq!(check(SHARE.replace(from, to)), check(SHARE), "{to}");
    }
}

#[test]
fn a_rule_takes_bundles_and_the_links_of_shares() {
    let (status, _, error) =
        check(format!("{SHARE}[[rule]]\nservices = ['cast', '_ssh._tcp']\nlinks = 'lz-wifi2'\naction = 'deny'"));
    assert_eq!(status, 0, "{error}");
}

#[test]
fn an_error_in_a_share_gives_line_key_and_remedy() {
    let rule = |keys: &str| format!("{SHARE}[[rule]]\n{keys}\naction = 'deny'");
    for (file, place, words) in [
        (SHARE.replace("printing", "printers"), "line 2, key `share.services`", "name a bundle: printing, scanning"),
        (SHARE.replace("_airplay", "_a._sub._airplay"), "line 2, key `share.services`", "takes in its subtypes"),
        (SHARE.replace("from =", "#"), "line 1, key `share`", "`from` is missing"),
        (SHARE.replace("from =", "form ="), "line 3, key `share.form`", "`from`"),
        (SHARE.replace("[\"lz-wifi*\"]", "[]"), "line 4, key `share.to`", "the list is empty"),
        (SHARE.replace("lz-wifi*", "lz-test0"), "line 4, key `share.to`", "find its services already"),
        (SHARE.replace("lz-wifi*", "10.0.0.0/8"), "line 4, key `share.to`", "`ip link` shows"),
        (SHARE.replace("/48", "/480"), "line 6, key `share.routed`", "like \"192.0.2.0/24\""),
        (format!("{SHARE}[[group]]\ndomain = 'c.net'"), "line 7, key `group`", "there is no [[link]]"),
        (rule("services = 'casting'"), "line 8, key `rule.services`", "name a bundle"),
        (rule("links = 'eth9'"), "line 8, key `rule.links`", "matches no [[link]] or [[share]]"),
    ] {
        let (status, output, error) = check(file);
        assert_eq!((status, &*output), (2, ""), "{error}");
        assert!(error.starts_with(&format!("linkzone: FILE, {place}: ")) && error.contains(words), "{error}");
    }
}

#[test]
fn a_file_of_over_8_mebibytes_is_refused() {
    let (code, _, error) = check(vec![b'#'; (8 << 20) + 1]);
    assert_eq!(code, 2);
    assert!(error.contains("larger than 8 MiB"), "{error}");
}

const HUB: &str = r#"hostname = "hub.example.net"

[[remote]]
name = "annex"
domain = "annex.example.net"
server = "192.0.2.2"
dane = true

[[remote]]
name = "the-old-library-wing"
domain = "library.example.net"

[[remote]]
name = "spare"
domain = "spare.example.net"

[[group]]
domain = "campus.example.net"
links = ["annex", "the-*"]

[[share]]
services = ["_ipp._tcp"]
from = ["the-old-library-wing", "ann*"]
to = ["lz-test0"]
"#;

#[test]
fn remotes_are_listed_with_their_users_and_are_no_missing_interfaces() {
    let output = "The configuration is valid. hub.example.net serves:

ZONE                HOLDS  LINK
campus.example.net  group  annex, the-old-library-wing

REMOTE                DOMAIN               LOOKED UP AT           TRUSTED BY  USED BY
annex                 annex.example.net    192.0.2.2:53           dane        campus.example.net, share 1
the-old-library-wing  library.example.net  the system's resolver  system      campus.example.net, share 1
spare                 spare.example.net    the system's resolver  system      nothing

Share 1 offers by mDNS:
  types  _ipp._tcp
  from   remote annex, remote the-old-library-wing
  to     lz-test0
";
    let warnings = "warning: share 1 names lz-test0 in `to`, but lz-test0 is unusable now: no such interface
warning: nothing uses remote spare; name it in a group's `links` or a share's `from`
";
    assert_eq!(check(HUB), (0, output.into(), warnings.into()));
}

#[test]
fn a_remotes_ca_must_be_a_file_of_certificates() {
    for file in ["missing.pem", "FILE"] {
        let (status, _, error) = check(HUB.replace("dane = true", &format!("ca = '{file}'")));
        assert!(status == 2 && error.contains(&format!("remote annex: cannot use {file}")), "{error}");
    }
}

#[test]
fn a_doubtful_name_is_a_warning_with_its_place_and_an_impossible_one_an_error() {
    let (status, output, errors) = check(CLEAN.replace("host-domain", "#"));
    assert!(status == 0 && output.contains("Büro 1.example.net"), "{output}");
    assert!(errors.starts_with("warning: FILE, line 5, key `link.domain`: `getent`"), "{errors}");
    let (status, _, error) = check(CLEAN.replace("Büro 1", "http://lab"));
    assert!(status == 2 && error.ends_with("; write \"lab.example.net\"\n"), "{error}");
}

#[test]
fn an_interface_copied_whole_from_ip_link_is_told_its_name() {
    for file in [CLEAN, SHARE] {
        let errors = check(file.replace("lz-test0", "lz-test0@eth0")).2;
        assert!(errors.contains("no part of an interface's name; write \"lz-test0\""), "{errors}");
    }
}

#[test]
fn an_interface_needs_one_name_and_real_subnets() {
    for (keys, words) in [
        ("name = 'vlan*'\nsubnets = '10.5.0.0/24'", "an [[interface]] of its own"),
        ("name = 'vlan20'", "`subnets`"),
        ("name = 'vlan20'\nsubnets = []", "the list is empty"),
        ("name = 'vlan20'\nsubnets = '10.5.0.1'", "has no prefix length"),
        ("name = 'vlan20'\nsubnets = 'fe80::/64'", "no subnet that other links can reach"),
        ("name = 'vlan20'\nsubnets = '0.0.0.0/0'", "no subnet that other links can reach"),
    ] {
        let (status, _, error) = check(format!("{SHARE}[[interface]]\n{keys}"));
        assert!(status == 2 && error.contains(words), "{error}");
    }
}
