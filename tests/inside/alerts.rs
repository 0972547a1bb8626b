//! The example of alerts in the manual.

use crate::status::Report;

#[test]
fn every_metric_that_an_alert_names_exists() {
    let metrics = Report::default().metrics();
    let words = include_str!("../../docs/alerts.yml").split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    let names: Vec<_> = words.filter(|word| word.starts_with("linkzone_")).collect();

    assert!(names.len() >= 8, "{names:?}");
    for name in names {
        assert!(metrics.contains(&format!("# TYPE {name} ")), "{name}");
    }
}
