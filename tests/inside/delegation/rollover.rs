//! The key file, and the stages of a rollover.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::time::{Duration, Instant};

use serde_json::json;

use crate::delegation::key_file::KeyFile;
use crate::dnssec::{Key, Keyring, Observation, Stopwatch};
use crate::tests::delegation::name;
use crate::wire::Type;

fn seen(zone: &str, ds: Option<&[&Key]>) -> Observation {
    let zone = name(zone);
    Observation {
        ds: ds.map(|keys| (keys.iter().map(|key| key.ds(&zone)).collect(), 600)),
        zone,
        lagging: Vec::new(),
        silent: Vec::new(),
    }
}

/// A proxy that keeps its keys in their stored form.
struct Proxy {
    file: String,
    stopwatch: Stopwatch,
    boot: Instant,
}

impl Proxy {
    fn with(file: String) -> Self {
        Self { file, stopwatch: Stopwatch::default(), boot: Instant::now() }
    }

    fn keyring(&self) -> Keyring {
        Keyring::parse(&self.file).unwrap()
    }

    fn step(&mut self, seconds: u64, seen: &[Observation]) -> &'static str {
        let mut keyring = self.keyring();
        self.stopwatch.advance(self.boot + Duration::from_secs(seconds), &mut keyring, seen);
        self.file = keyring.to_text();
        keyring.stage().word()
    }
}

fn rolling() -> (Proxy, Key, Key) {
    let (old, new) = (Key::generate().unwrap(), Key::generate().unwrap());
    let mut keyring = Keyring::new(old.clone());
    keyring.roll(new.clone());
    (Proxy::with(keyring.to_text()), old, new)
}

/// A proxy whose wait of 1,200 s began at second 100, and the view of the parent that began it.
fn retiring() -> (Proxy, [Observation; 1]) {
    let (mut proxy, old, new) = rolling();
    assert_eq!([0, 15].map(|at| proxy.step(at, &[seen("a.example", Some(&[&old]))])), ["published", "submitted"]);
    let taken = [seen("a.example", Some(&[&new]))];
    assert_eq!(proxy.step(100, &taken), "retiring");
    (proxy, taken)
}

#[test]
fn a_rollover_waits_for_peers_then_parents_then_caches() {
    let (mut proxy, old, new) = rolling();
    let both = |a: &[&Key], b: &[&Key]| {
        [seen("a.example", Some(a)), seen("b.example", Some(b)), seen("plain.example", Some(&[]))]
    };
    let cds = |keyring: &Keyring| {
        keyring.records(&name("a.example")).into_iter().find(|it| it.rtype == Type::CDS).unwrap().data
    };
    let lagging = Observation { lagging: vec![name("peer.example")], ..seen("a.example", Some(&[&old])) };
    assert_eq!(proxy.step(0, &[lagging]), "published");
    assert!(proxy.keyring().waiting_for[0].starts_with("peer.example to serve"));
    assert_eq!([100, 114].map(|at| proxy.step(at, &both(&[&old], &[&old]))), ["published"; 2]);
    assert_eq!(cds(&proxy.keyring()), old.ds(&name("a.example")).data());
    assert_eq!(proxy.step(115, &both(&[&old], &[&old])), "submitted");
    assert_eq!(cds(&proxy.keyring()), new.ds(&name("a.example")).data());

    assert_eq!(proxy.step(9000, &both(&[&new], &[&old])), "submitted");
    assert_eq!(proxy.keyring().waiting_for, ["the parent of b.example to take the new DS"]);
    assert_eq!(proxy.step(9001, &both(&[&new], &[&new])), "retiring");
    assert_eq!(proxy.step(9002, &both(&[&old], &[&new])), "submitted", "a secondary lags");
    assert_eq!([10_000, 11_199].map(|at| proxy.step(at, &both(&[&new], &[&new]))), ["retiring"; 2]);
    assert_eq!(proxy.keyring().keys().count(), 2);
    assert_eq!(proxy.step(11_200, &both(&[&new], &[&new])), "steady");
    assert!(proxy.keyring().keys().eq([&new]));
}

#[test]
fn a_peer_that_lacks_a_zone_with_no_ds_holds_no_rollover_up() {
    let (mut proxy, old, _) = rolling();
    let lacking = Observation { lagging: vec![name("peer.example")], ..seen("plain.example", Some(&[])) };
    let zones = [lacking, seen("a.example", Some(&[&old]))];
    assert_eq!([0, 15].map(|at| proxy.step(at, &zones[..1])), ["published"; 2]);
    assert_eq!([20, 35].map(|at| proxy.step(at, &zones)), ["published", "submitted"]);
}

#[test]
fn the_old_key_stays_while_anyone_may_still_depend_on_it() {
    let (start, old, new) = rolling();
    for (later, why) in [
        (vec![seen("a.example", Some(&[&new]))], "b.example to be served again"),
        (vec![seen("a.example", Some(&[&new])), seen("b.example", None)], "an answer about the DS of b.example"),
        (vec![seen("b.example", Some(&[]))], "any parent to publish a DS"),
    ] {
        let mut proxy = Proxy::with(start.file.clone());
        let stages = [0, 15].map(|at| proxy.step(at, &[seen("b.example", Some(&[&old]))]));
        assert_eq!(stages, ["published", "submitted"]);
        assert_eq!([100, 99_999].map(|at| proxy.step(at, &later)), ["submitted"; 2]);
        assert_eq!(proxy.keyring().waiting_for, [why]);
    }
}

#[test]
fn the_key_file_is_private_is_kept_and_is_never_replaced_when_damaged() {
    let folder = tempfile::tempdir().unwrap();
    let file = KeyFile::new(&folder.path().join("state"));
    let (keyring, is_new) = file.read_or_create().unwrap();
    assert!(is_new && file.read_or_create().unwrap() == (keyring.clone(), false));
    assert_eq!(fs::metadata(file.path()).unwrap().permissions().mode() & 0o777, 0o600);
    let text = keyring.to_text();
    for (damaged, why) in
        [("", "damaged"), (&text[..60], "damaged"), (&text.replace("\"format\": 1", "\"format\": 3"), "format 3")]
    {
        fs::write(file.path(), damaged).unwrap();
        assert!(file.read_or_create().unwrap_err().to_string().contains(why) && file.update(Keyring::finish).is_err());
        assert_eq!(fs::read_to_string(file.path()).unwrap(), damaged);
    }
}

#[test]
fn a_restart_keeps_what_was_waited_and_adds_nothing_whatever_the_clock_says_then() {
    for first_look in [0, 1_800_000_000] {
        let (mut proxy, taken) = retiring();
        proxy.step(600, &taken);
        let mut restarted = Proxy::with(proxy.file);
        let stages = [0, 699, 700].map(|at| restarted.step(first_look + at, &taken));
        assert_eq!(stages, ["retiring", "retiring", "steady"]);
    }
}

#[test]
fn time_that_a_peer_has_counted_in_a_copied_file_is_not_counted_twice() {
    let (mut proxy, taken) = retiring();
    let mut peer = Proxy::with(proxy.file.clone());
    assert_eq!([100, 1000].map(|at| peer.step(at, &taken)), ["retiring"; 2]);
    proxy.file = peer.file;
    assert_eq!([1000, 1299, 1300].map(|at| proxy.step(at, &taken)), ["retiring", "retiring", "steady"]);
}

#[test]
fn a_failed_look_up_or_a_zone_that_is_away_neither_restarts_nor_ends_the_wait_for_caches() {
    for blind in [vec![seen("a.example", None)], vec![]] {
        let (mut proxy, taken) = retiring();
        assert_eq!([proxy.step(500, &blind), proxy.step(507, &taken)], ["retiring"; 2]);
        assert_eq!(proxy.keyring().deadline(), Some(Duration::from_secs(793)));
        assert_eq!([proxy.step(1300, &blind), proxy.step(1301, &taken)], ["retiring", "steady"]);
    }
}

#[test]
fn a_silent_peer_neither_starts_nor_restarts_nor_ends_the_wait_but_a_lagging_one_restarts_it() {
    let (mut proxy, old, _) = rolling();
    let agreeing = seen("a.example", Some(&[&old]));
    let silent = Observation { silent: vec![name("peer.example")], ..agreeing.clone() };
    let lagging = Observation { lagging: vec![name("peer.example")], ..agreeing.clone() };
    for (at, look) in [(0, &silent), (20, &agreeing), (30, &lagging), (40, &agreeing), (50, &silent), (60, &silent)] {
        assert_eq!(proxy.step(at, std::slice::from_ref(look)), "published", "at {at}");
    }
    assert_eq!(proxy.keyring().waiting_for, ["peer.example to answer for a.example"]);
    assert_eq!(proxy.step(61, &[agreeing]), "submitted");
}

#[test]
fn format_1_opens_whole_at_every_stage_and_its_wait_starts_again() {
    let stored: serde_json::Value = serde_json::from_str(include_str!("keys-format-1.json")).unwrap();
    for (stage, word, wait) in [
        (json!({ "published": null }), "published", 15),
        (json!({ "published": 7 }), "published", 15),
        (json!("submitted"), "submitted", 1200),
        (json!({ "retiring": 1207 }), "retiring", 1200),
        (stored["rollover"][1].clone(), "retiring", 1200),
    ] {
        let mut file = stored.clone();
        file["rollover"][1] = stage;
        let mut proxy = Proxy::with(file.to_string());
        let keyring = proxy.keyring();
        (file["format"], file["rollover"][1]) = (json!(2), json!(word));
        assert_eq!(keyring.to_text(), format!("{file:#}\n"));

        let taken = [seen("a.example", Some(&[keyring.keys().last().unwrap()]))];
        let [first, before, after] = [0, wait - 1, wait].map(|at| proxy.step(at, &taken));
        assert!(first == before && before != after, "{word}: {first}, {before}, {after}");
    }
}

#[test]
fn a_file_with_no_rollover_stays_in_format_1() {
    let mut stored: serde_json::Value = serde_json::from_str(include_str!("keys-format-1.json")).unwrap();
    stored["rollover"] = json!(null);
    let text = format!("{stored:#}\n");
    assert_eq!(Keyring::parse(&text).unwrap().to_text(), text);
}
