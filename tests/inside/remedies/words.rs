//! The remedies that leave a choice to the reader. Each is followed by an edit that is written out here.

use crate::tests::remedies::{PARENT, SITE, complaint, parents_complaint};

#[test]
fn each_choice_that_is_offered_works() {
    let link = |keys: &str| format!("{SITE}[[link]]\n{keys}");
    let service = &SITE[SITE.find("[[service]]").unwrap()..];
    let remote = |keys: &str| format!("{SITE}[[remote]]\n{keys}");
    let listen = |keys: &str| SITE.replace("[listen]", &format!("[listen]\n{keys}"));
    let (long, share) = ("x".repeat(64), "[[share]]\nservices = 'cast'\nfrom = 'a'\nto = 'b'\n");
    for (file, remedy, from, to) in [
        ("# empty".to_owned(), "or a [[share]] with `services`, `from` and `to`", "# empty", share),
        (
            "[[remote]]\nname = 'a'\ndomain = 'a.example.org'\n#".into(),
            "add a [[group]]",
            "#",
            "[[group]]\ndomain = 'c.lan'",
        ),
        (format!("{share}[[group]]\ndomain = 'c.lan'"), "or remove the group", "[[group]]\ndomain = 'c.lan'", ""),
        (listen("dns-port = 5353"), "choose another port", "5353", "5300"),
        (listen("port = 5300"), "call it `dns-port`", "port = 5300", "dns-port = 5300"),
        (listen("dns-port = 853"), "give TLS a port of its own", "853", "853\ntls-port = 8853"),
        (listen("tls-port = 'no'"), "for none, false", "= 'no'", "= false"),
        (listen("status = 'none'"), "or false for none", "'none'", "false"),
        (format!("{SITE}[listen] # again"), "keep one [listen]", "[listen] # again", ""),
        (
            format!("{SITE}[service.limits]").replace("[limits]", ""),
            "under the heading [limits]",
            "service.limits",
            "limits",
        ),
        (link("interface = 'vlan10'\ndomain = 'b.example.com'"), "one [[link]]", "'vlan10'", "'vlan20'"),
        (link("interface = 'v2@eth0:'\ndomain = 'b.example.com'"), "up to any @ or colon", "@eth0:", ""),
        (link("interface = 'v2'\ndomain = 'b.lab.example.com'"), "nor lie inside", "b.lab", "b-lab"),
        (
            link("interface = 'v2'\ndomain = 'b.example.com'\nreverse = ['10.0.0.0/8', '10.1.0.0/16']"),
            "to one link",
            ", '10.1.0.0/16'",
            "",
        ),
        (
            link("interface = 'v2'\ndomain = '10.in-addr.arpa'\nreverse = '10.0.0.0/8'"),
            "outside in-addr",
            "10.in-addr",
            "b.home",
        ),
        (SITE.replace("proxy1", "proxy1.lab"), "outside every zone", "proxy1.lab", "proxy1"),
        (SITE.replace("action", "links = 'eth9'\naction"), "or the name of a [[remote]]", "eth9", "annex"),
        (SITE.replace("action", "instances = 'a\\9'\naction"), "a backslash as \\092", "\\9", "\\0929"),
        (SITE.replace("wifi*", "vlan10"), "that the other clients are on", "to = [\"vlan10", "to = [\"vlan20"),
        (remote("name = 'a b'\ndomain = 'b.example.org'"), "hyphens", "a b", "a-b"),
        (remote("name = 'annex'\ndomain = 'b.example.org'"), "a name of its own", "'annex'", "'b'"),
        (remote("name = 'b'\ndomain = 'lab.example.com'"), "another router's zone", "'lab.", "'b."),
        (remote("name = 'b'\ndomain = 'b.example.org'\nca = 'f'\ndane = true"), "keep one of", "ca = 'f'", ""),
        (
            format!("{SITE}{service}#"),
            "give each a name of its own",
            "631\n[[service]]\nlink = \"vlan10\"\nname = \"",
            "631\n[[service]]\nlink = \"vlan10\"\nname = \"2",
        ),
        (SITE.replace("link = \"vlan10\"", "link = 'vlan*'"), "name one interface", "'vlan*'", "'vlan10'"),
        (SITE.replace("Spool", &long), "shorten it to 63 bytes", &long, &long[1..]),
        (SITE.replace("\"spool\"", "'192.0.2.5'"), "like host = \"spool\"", "'192.0.2.5'", "'spool'"),
        (SITE.replace("\"spool\"", "'s.example.org'"), "remove `addresses`", "addresses =", "#"),
        (SITE.replace("\"spool\"", "'s.example.org'"), "or keep one label", ".example.org", ""),
        (SITE.replace("[\"192.0.2.5\"]", "[]"), "or give its full DNS name", "\"spool\"", "'s.example.org'"),
        (SITE.replace("192.0.2.5", "fe80::5"), "not link-local", "fe80", "fd00"),
        (format!("{SITE}subtypes = '_a._sub'"), "first label alone", "._sub", ""),
        (format!("{SITE}txt = {{ a = 1 }}"), "use one of escaped", "a = 1", "escaped = 'a=1'"),
    ] {
        let message = complaint(&file).unwrap_or_else(|| panic!("nothing is said of:\n{file}"));
        assert!(message.contains(remedy), "{message}");
        assert_eq!(complaint(&file.replace(from, to)), None, "after following: {message}");
    }
    crate::tests::remedies::follow::cure(&format!("{PARENT}algorithm = 'hmac-md5'"), parents_complaint);
}
