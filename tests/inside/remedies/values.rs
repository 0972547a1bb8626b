//! Keys in the wrong place, and values of the wrong shape.

use crate::config::{FileSection, PARENT_SECTIONS, SECTIONS};
use crate::tests::remedies::follow::{cure, follow};
use crate::tests::remedies::{LINK, PARENT, SITE, complaint, parents_complaint, parse, with_line};

type Complain = fn(&str) -> Option<String>;

const FILES: [(&str, &[FileSection], Complain); 2] =
    [(SITE, SECTIONS, complaint), (PARENT, PARENT_SECTIONS, parents_complaint)];

/// The keys of `section` that hold no table, with their examples.
fn plain_keys(section: &FileSection) -> impl Iterator<Item = (&'static str, &'static str)> {
    section.keys.iter().copied().filter(|(_, example)| !example.starts_with('{'))
}

#[test]
fn every_example_is_accepted() {
    for (file, sections, complain) in FILES {
        for section in sections {
            for (key, example) in plain_keys(section) {
                assert_eq!(complain(&with_line(file, section.heading, key, &format!("{key} = {example}"))), None);
            }
        }
    }
}

#[test]
fn a_value_of_the_wrong_shape_is_cured_in_every_key() {
    let values = ["7", "-1", "2.5", "true", "\"\"", "[]", "[7]", "[[]]", "{ a = 1 }", "12:30:00", "", "1e99"];
    let mut cured = 0;
    for (file, sections, complain) in FILES {
        for section in sections {
            for ((key, _), value) in plain_keys(section).flat_map(|key| values.map(|value| (key, value))) {
                let file = with_line(file, section.heading, key, &format!("{key} = {value}"));
                // These two have a remedy of their own, which is tested by its words.
                let is_special = matches!((key, value), ("txt", "{ a = 1 }") | ("addresses", "[]"));
                if !is_special && complain(&file).is_some() {
                    cure(&file, complain);
                    cured += 1;
                }
            }
        }
    }
    assert!(cured > 800, "{cured}");
}

#[test]
fn an_example_without_its_quotes_or_with_others_is_cured_in_every_key() {
    for (file, sections, complain) in FILES {
        for section in sections {
            for (key, example) in plain_keys(section).filter(|&(key, _)| key != "secret") {
                let good = with_line(file, section.heading, key, &format!("{key} = {example}"));
                let lines = match example.contains('"') {
                    true => vec![format!("{key} = {}", example.replace('"', "”")), format!("{key} = {example};")],
                    false => vec![format!("{key} = {example};"), format!("{key} = \"{example}\"")],
                };
                let bare = example.starts_with(['"', '[']).then(|| format!("{key} = {}", example.replace('"', "")));
                let bare = bare.filter(|_| key != "domain" && key != "host-domain");
                for line in lines.into_iter().chain(bare).chain([format!("{key}: {example}")]) {
                    let cured = cure(&with_line(file, section.heading, key, &line), complain);
                    // A port that may be `false` is told its range.
                    if !matches!(key, "tls-port" | "llq-port") && section.heading != "[limits]" {
                        assert_eq!(cured, good, "{line}");
                    }
                }
            }
        }
    }
}

#[test]
fn what_was_meant_is_what_the_remedy_gives() {
    for (heading, typed, meant) in [
        ("", "negative-wait = 1,5", "negative-wait = 1.5"),
        ("", "negative-wait = 1.5s", "negative-wait = 1.5"),
        ("", "negative-wait = \"1.5s\"", "negative-wait = 1.5"),
        ("", "negative-wait = 1,5 s # short", "negative-wait = 1.5"),
        ("", "negative-wait = 700ms", "negative-wait = 0.7"),
        ("", "negative-wait = .5", "negative-wait = 0.5"),
        ("", "negative-wait = '1 min'", "negative-wait = 0.1"),
        ("", "suppress-unusable = no", "suppress-unusable = false"),
        ("", "suppress-unusable = True", "suppress-unusable = true"),
        ("", "suppress-unusable = 1", "suppress-unusable = true"),
        ("", "allow = local, 10.0.0.0/8", "allow = [\"local\", \"10.0.0.0/8\"]"),
        ("", "allow = 10.0.0.0/8, fd00::/8", "allow = [\"10.0.0.0/8\", \"fd00::/8\"]"),
        ("", "allow = [\"local\" \"10.0.0.0/8\"]", "allow = [\"local\", \"10.0.0.0/8\"]"),
        ("", "allow = [\"local\"", "allow = [\"local\"]"),
        ("", "contact = \"noc@example.com", "contact = \"noc@example.com\""),
        ("", "contact noc@example.com", "contact = \"noc@example.com\""),
        ("", r#"state-dir = "/srv/link\zone""#, r#"state-dir = "/srv/link\\zone""#),
        ("", r#"contact = "first\.last.example.com"#, r#"contact = "first\\.last.example.com""#),
        ("", "contact = \"noc@example.com\"\\", "contact = \"noc@example.com\""),
        ("", "; a comment", "# a comment"),
        ("[listen]", "dns port = 5300", "dns-port = 5300"),
        ("[listen]", "dns prot = 5300", "dns-port = 5300"),
        ("[listen]", "dns-port = 053", "dns-port = 53"),
        ("[listen]", "dns_port = 5300", "dns-port = 5300"),
        ("[listen]", "tls-port = no", "tls-port = false"),
        ("[listen]", "status = 8053", "status = \"127.0.0.1:8053\""),
        ("[listen]", "status = [::1]:8053", "status = \"[::1]:8053\""),
        ("[listen]", "status = off", "status = \"off\""),
        ("[limits]", "sessions = 10,000", "sessions = 10000"),
        ("[limits]", "sessions = 10 000", "sessions = 10000"),
        ("[[rule]]", "link = \"vlan10\"", "links = \"vlan10\""),
        ("[[rule]]", "service = \"printing\"", "services = \"printing\""),
        ("[[rule]]", "instances = Bob's Printer", "instances = \"Bob's Printer\""),
    ] {
        let file = |line| with_line(SITE, heading, "none", line);
        assert_eq!(cure(&file(typed), complaint), file(meant), "{typed}");
    }
    assert!(cure(&format!("scan-interval = 24h\n{PARENT}"), parents_complaint).starts_with("scan-interval = 86400\n"));
}

#[test]
fn a_line_that_is_no_toml_and_has_a_wrong_value_too_is_cured_in_two_steps() {
    for (heading, key, typed, meant) in
        [("", "negative-wait", "1 min", "0.1"), ("[[rule]]", "action", "block", "\"allow\"")]
    {
        let file = |value| with_line(SITE, heading, key, &format!("{key} = {value}"));
        let as_toml = follow(&file(typed), &complaint(&file(typed)).unwrap()).unwrap();
        assert_eq!(cure(&as_toml, complaint), file(meant));
    }
}

#[test]
fn any_number_of_slips_is_cured_one_by_one() {
    let meant = format!("negative-wait = 1.5\n{LINK}{}", "[[rule]]\naction = \"deny\"\n".repeat(30));
    let mut file = meant.replace('"', "").replace("1.5", "1,5");
    for _ in 0..33 {
        file = follow(&file, &complaint(&file).unwrap()).unwrap();
    }
    assert_eq!(file, meant);
}

#[test]
fn every_key_in_every_wrong_table_is_told_where_it_belongs() {
    for (file, sections, complain) in FILES {
        for home in sections {
            for ((key, example), wrong) in plain_keys(home).flat_map(|key| sections.iter().map(move |to| (key, to))) {
                let stem = |key: &'static str| key.trim_end_matches('s');
                if wrong.keys.iter().any(|&(own, _)| stem(own) == stem(key)) {
                    continue;
                }
                let without = with_line(file, home.heading, key, "");
                let moved = with_line(&without, wrong.heading, key, &format!("{key} = {example}"));
                let message = complain(&moved).unwrap();
                let homes = sections.iter().filter(|other| other.keys.iter().any(|&(own, _)| own == key));
                if message.contains(&format!("`{key}` is missing")) {
                    // The table that lacks it was read first.
                    assert!(message.contains(&format!("add a line like {key} = ")), "{message}");
                } else if homes.count() > 1 {
                    assert!(message.contains("move it") && message.contains(home.heading), "{message}");
                } else {
                    assert!(cure(&moved, complain).contains(&format!("{key} = {example}")), "{message}");
                }
            }
        }
    }
}

#[test]
fn a_stray_key_gets_its_table_even_if_there_is_none_or_it_is_mistyped() {
    let meant = format!("{LINK}[listen]\ndns-port = 5300\n");
    for file in
        [format!("dns-port = 5300\n{LINK}"), format!("{LINK}dns-port = 5300"), format!("dns_port = 5300\n{LINK}")]
    {
        assert_eq!(cure(&file, complaint), meant);
    }
}

#[test]
fn a_missing_key_is_cured_by_the_line_that_is_given() {
    for (file, sections, complain) in FILES {
        for section in sections {
            for (key, _) in plain_keys(section) {
                let without = with_line(file, section.heading, key, "");
                if complain(&without).is_some() {
                    cure(&without, complain);
                }
            }
        }
    }
    cure("[[link]]\ninterface = 'vlan*'", complaint);
}

#[test]
fn faults_in_headings_and_lists_are_cured() {
    let second = LINK.replace("vlan10", "vlan20").replace("lab", "shop");
    for file in [
        LINK.replace("[[link]]", "[[link]"),
        LINK.replace("[[link]]", "[link]]"),
        format!("{LINK}{second}").replace("[[link]]", "[link]"),
        format!("{LINK}{}", second.replace("link", "Link")),
        format!("{LINK}[listen\ndns-port = 5300"),
        format!("{LINK}[[listen]]\ndns-port = 5300"),
        format!("{LINK}domain = 'shop.example.com'"),
        format!("{LINK}Domain = 'shop.example.com'"),
        format!("allow = [\n  'local',\n  '192.0.2.0/24',\n{LINK}"),
        format!("allow = [\n  'local',\n  '192.0.2.0/24'\ncontact = 'noc@example.com'\n{LINK}"),
        format!("{LINK}reverse = [\n  'auto'"),
        format!("```toml\n{LINK}"),
        format!("allow = '10.0.0.0/8, fd00::/8'\n{LINK}"),
        format!("hostname = '192.0.2.1.'\n{LINK}"),
        format!("colour = 'red'\n{LINK}"),
        format!("{LINK}[listen]\naddresses = []"),
        format!("{LINK}[[rule]]\naction = 'block'"),
        format!("{LINK}[[rule]]\naction = 'deny'\nservices = 'ipp'"),
        format!("{LINK}[[rule]]\naction = 'deny'\nclients = '10/8'"),
        format!("{LINK}[[group]]\ndomain = '{{interface}}.example.org'"),
        LINK.replace("vlan10", "vlan*"),
        LINK.replace("vlan10", "vlan*").replace("example.com", "local"),
        format!("{LINK}reverse = '192.0.2.0/24'").replace("vlan10", "vlan*").replace("lab", "{interface}"),
    ] {
        cure(&file, complaint);
    }
    for (key, _) in SECTIONS[0].keys.iter().filter(|(key, example)| example.starts_with('{') && *key != "link") {
        cure(&format!("{key} = true\n{LINK}"), complaint);
    }
    cure("link = 'eth0'", complaint);
}

#[test]
fn a_secret_is_never_repeated() {
    let (top, _) = PARENT.split_once("[tsig]").unwrap();
    for file in [PARENT.replace("\"c2VjcmV0\"", "c2VjcmV0"), format!("{top}tsig = 'linkzone:c2VjcmV0'")] {
        let message = parents_complaint(&file).unwrap();
        assert!(!message.contains("c2VjcmV0"), "{message}");
    }
}

#[test]
fn any_one_character_lost_or_doubled_gives_a_line_of_the_file_and_an_exact_remedy_leads_on() {
    let file = format!("allow = [\n  'local', # “ü”\n]\n{LINK}reverse = [\"auto\"]\n[listen]\ndns-port = 53\n");
    for (at, c) in file.char_indices() {
        let (before, after) = (&file[..at], &file[at + c.len_utf8()..]);
        for typo in [format!("{before}{after}"), format!("{before}{c}{c}{after}")] {
            let Some(message) = complaint(&typo) else { continue };
            assert!(message.starts_with("FILE, line "), "{message}");
            if message.contains("not valid TOML") && !message.contains("write each line") {
                let cured = follow(&typo, &message).unwrap_or_else(|| panic!("{message}"));
                assert!(parse(&cured).is_ok(), "{message}\n{cured}");
            }
        }
    }
}
