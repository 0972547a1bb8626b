//! The configuration that the package ships is valid, and so are the examples of the manual.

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

/// The manual pages `linkzone.toml.5` and `linkzone.1`.
fn man_pages() -> [String; 2] {
    let folder = tempfile::tempdir().unwrap();
    assert!(
        Command::new(env!("CARGO_BIN_EXE_linkzone")).arg("man-pages").arg(folder.path()).status().unwrap().success()
    );
    ["linkzone.toml.5", "linkzone.1"].map(|page| fs::read_to_string(folder.path().join(page)).unwrap())
}

#[test]
fn no_markdown_is_left_in_the_man_page() {
    let [page, main_page] = man_pages();
    assert!(main_page.contains("linkzone.toml(5)") && page.contains("TOP-LEVEL KEYS"));
    for line in page.lines() {
        assert!(!["`", "](", "**", "|"].iter().any(|mark| line.contains(mark)), "{line}");
        assert!(!line.starts_with(r"\- ") && !line.starts_with("##"), "{line}");
    }
}

#[test]
fn the_examples_of_the_configuration_page_are_valid() {
    let page = include_str!("../docs/configuration.md");
    let examples: Vec<_> = page.split("```toml").skip(1).map(|rest| rest.split("```").next().unwrap()).collect();
    assert!(examples.len() >= 3);
    for example in examples {
        check(&format!("{example}\n[[link]]\ninterface = 'lz-test0'\ndomain = 'lz.example.org'"));
    }
}
