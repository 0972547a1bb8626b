//! The configuration that the package ships is valid as it is, and with its examples in use.

use std::fs;
use std::process::Command;

const SHIPPED: &str = include_str!("../packaging/linkzone.toml");

/// Returns the zones, as `linkzone check` prints them.
#[track_caller]
fn check(config: &str) -> String {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, config).unwrap();
    let output = Command::new(env!("CARGO_BIN_EXE_linkzone")).args(["check", "--config"]).arg(file.path()).output();
    let output = output.unwrap();
    assert!(output.status.success(), "{}\n{config}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

/// Prose has a space after its `#`, and an example has none.
fn uncomment(text: &str) -> String {
    let bare = |line| str::strip_prefix(line, '#').filter(|rest| !rest.starts_with(' ')).unwrap_or(line);
    text.lines().map(bare).collect::<Vec<_>>().join("\n")
}

#[test]
fn it_is_valid_as_shipped() {
    assert!(check(SHIPPED).contains("lan.home.arpa"));
}

#[test]
fn it_is_valid_with_any_one_paragraph_uncommented() {
    for paragraph in SHIPPED.split("\n\n") {
        check(&SHIPPED.replace(paragraph, &uncomment(paragraph)));
    }
}

#[test]
fn it_is_valid_with_everything_uncommented() {
    assert!(check(&uncomment(SHIPPED)).contains("campus.example.com"));
}

#[test]
fn the_example_of_a_hub_is_valid_with_one_hub_or_two() {
    let hub = include_str!("../docs/hub.toml");
    for config in [hub, &uncomment(hub)] {
        assert!(check(config).contains("campus.example.com  group  main, library, annex"));
    }
}
