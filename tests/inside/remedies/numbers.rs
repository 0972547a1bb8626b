//! Each way in which TOML can spell a number, in each key that takes one.

use std::time::Duration;

use crate::config::{PARENT_SECTIONS, ParentConfig, SECTIONS};
use crate::tests::remedies::follow::cure;
use crate::tests::remedies::{PARENT, SITE, complaint, parse, with_line};

/// All that was read, or the error.
type Read = fn(&str) -> Result<String, String>;

#[test]
fn every_spelling_of_a_number_reads_as_its_decimal_in_every_key() {
    let proxy: Read = |file| parse(file).map(|config| format!("{config:?}"));
    let parent: Read =
        |file| ParentConfig::parse("FILE", file).map(|it| format!("{it:?}")).map_err(|it| it.to_string());
    let spellings = [("0b10", 2), ("0b1_01", 5), ("0o6", 6), ("0x05", 5), ("+3", 3)];
    let beyond_negative_wait = [("0o17", 15), ("0x10", 16), ("0xfF", 255), ("1_000", 1000)];
    let mut compared = 0;
    for (file, sections, read) in [(SITE, SECTIONS, proxy), (PARENT, PARENT_SECTIONS, parent)] {
        for section in sections {
            for (key, _) in section.keys.iter().filter(|(_, example)| example.starts_with(|c: char| c.is_ascii_digit()))
            {
                let read = |value: &str| read(&with_line(file, section.heading, key, &format!("{key} = {value}")));
                for (spelling, number) in spellings.into_iter().chain(beyond_negative_wait) {
                    let decimal = read(&number.to_string());
                    assert_eq!(decimal.is_ok(), *key != "negative-wait" || number <= 6, "{key} = {number}");
                    assert_eq!(read(spelling).ok(), decimal.ok(), "{key} = {spelling}");
                    compared += 1;
                }
                for wrong in ["-1", "-0x1", "0x-1", "0x", "0b2", "1__0", "0xffffffffffffffffff", "inf", "1e999"] {
                    assert!(read(wrong).is_err(), "{key} = {wrong}");
                }
            }
        }
    }
    assert!(compared > 250, "{compared}");
}

#[test]
fn seconds_may_have_a_fraction_and_an_exponent() {
    for spelling in ["2.5", "+2.5", "25e-1", "0.25E+1", "2_5e-0_1", "2.5_0"] {
        let wait = parse(&format!("negative-wait = {spelling}\n{SITE}")).unwrap().negative_wait;
        assert_eq!(wait, Duration::from_millis(2500), "{spelling}");
    }
}

#[test]
fn a_refused_number_is_quoted_with_its_radix_and_an_exponent_is_no_whole_number() {
    for (line, words) in [("negative-wait = 0x10", "0x10 is out of range"), ("response-rate = 1e3", "in digits alone")]
    {
        let file = format!("{line}\n{SITE}");
        assert!(complaint(&file).unwrap().contains(words), "{line}");
        cure(&file, complaint);
    }
}
