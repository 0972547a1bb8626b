//! The manual page describes what the parser reads.

use std::collections::BTreeSet;

use crate::cli::manual;
use crate::config::SECTIONS;

#[test]
fn the_man_page_has_an_entry_for_each_key_of_the_parser_under_its_table_and_for_no_other() {
    let page = manual::page();
    let is_table = |key: &&str| SECTIONS.iter().any(|section| section.name() == *key);
    for section in SECTIONS {
        let is_top = section.heading.is_empty();
        let heading = if is_top { "\"TOP-LEVEL KEYS\"" } else { section.heading };
        let text = page.split("\n.SH ").find(|text| text.starts_with(heading)).expect(heading);
        let entries = text.split("\n.SS ").next().unwrap().split("\n.TP\n").skip(1);
        let tags = entries.flat_map(|entry| entry.lines().next().unwrap().split(", "));
        let mut described: BTreeSet<_> =
            tags.map(|tag| tag.replace(r"\fB", "").replace(r"\fR", "").replace(r"\-", "-")).collect();
        if section.name() == "share" {
            for bundle in ["printing", "scanning", "airplay", "cast", "homekit", "matter"] {
                assert!(described.remove(bundle), "{bundle}");
            }
        }
        let known = section.keys.iter().map(|&(key, _)| key).filter(|key| !(is_top && is_table(key)));
        assert_eq!(described, known.map(str::to_owned).collect(), "{heading}");
    }
}
