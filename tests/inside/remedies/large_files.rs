//! A large file reads as a small one does.

use crate::config::{PARENT_SECTIONS, SECTIONS};
use crate::tests::remedies::follow::cure;
use crate::tests::remedies::{LINK, PARENT, SITE, complaint, parents_complaint, parse, with_line};

/// `file` with a comment that makes it a large one.
fn large(file: &str) -> String {
    format!("{file}\n#{}\n", " ".repeat(100_000))
}

/// `start`, and then `unit` for 8 MB.
fn huge(start: &str, unit: &str) -> String {
    start.to_owned() + &unit.repeat(8_000_000 / unit.len())
}

#[test]
fn a_huge_sound_file_loads() {
    let rule = "\n# Guests.\n[[rule]]\nclient-links = ['guest*']\nservices = '_ipp._tcp'\naction = 'deny'\n";
    assert_eq!(parse(&huge(LINK, rule)).unwrap().rules.len(), 8_000_000 / rule.len());
}

#[test]
fn every_key_is_accepted_in_a_large_file() {
    let files = [(SITE, SECTIONS, complaint as fn(&str) -> _), (PARENT, PARENT_SECTIONS, parents_complaint)];
    for (file, sections, complain) in files {
        for section in sections {
            for (key, example) in section.keys.iter().filter(|(_, example)| !example.starts_with('{')) {
                let file = with_line(file, section.heading, key, &format!("{key} = {example}"));
                assert_eq!(complain(&large(&file)), None);
            }
        }
    }
}

#[test]
fn every_way_to_write_a_table_reads_the_same_in_a_large_file() {
    let inline = "link = [\n  { interface = 'a', domain = 'a.example.org' }, # one\n\n  {\n interface = 'b',\n \
                  domain = 'b.example.org',\n },\n]";
    for file in [
        inline.to_owned(),
        "link . 'Interface' = '''a'''\n\"lin\\u006b\".domain = \"\"\"\n\na.example.org\"\"\"".to_owned(),
        format!(
            "negative-wait = +1_5.0e-1\nlisten = {{}}\nlimits.llqs = 0x10\n{}",
            LINK.replace("[[link]]", "[ Link ]")
        ),
        format!("{SITE}txt = ['a # b', {{ escaped = 'c\\255' }}, '''\n\n# d\n''']"),
        format!("{SITE}[[service.txt]]\nescaped = 'a'\n[[rule]]\naction = 'allow'\n[[service.txt]]\nescaped = 'b'"),
        format!("{SITE}txt.escaped = 'a'").replace('\n', "\r\n").replace(" = ", "\u{a0}=\t"),
    ] {
        let read = |file: &str| format!("{:?}", parse(file).unwrap());
        assert_eq!(read(&large(&file)), read(&file));
    }
}

#[test]
fn a_slip_gets_the_same_error_in_a_large_file() {
    for (heading, line) in [
        ("", "negative-wait = 1,5"),
        ("", "contact = noc@example.com"),
        ("", "contact: \"noc@example.com\""),
        ("", "allow = [local, 10.0.0.0/8]"),
        ("", "allow = [\n  'local',"),
        ("", "; a comment"),
        ("", "\n\n# a comment\npeers = 7"),
        ("[listen]", "dns_port = 5300"),
        ("[[link]]", "domain = 'twice.example.com'"),
        ("[[link]]", "peers = []"),
        ("[[link]]", "[[link]"),
        ("[[rule]]", "services = “printing”"),
    ] {
        let file = with_line(SITE, heading, "none", line);
        assert_eq!(complaint(&large(&file)), Some(complaint(&file).unwrap()), "{line}");
    }
    for line in
        ["allow = [7]", "allow = { a = 1 }", "[[rule]]", "hostname = 'a.example.org'\nHostname = 'b.example.org'"]
    {
        cure(&large(&format!("{line}\n{LINK}")), complaint);
    }
}
