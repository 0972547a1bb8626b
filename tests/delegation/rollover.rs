//! The key file, and the stages of a rollover.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use linkzone::delegation::key_file::KeyFile;
use linkzone::dnssec::{Key, Keyring, Observation};
use linkzone::wire::Type;

use crate::{NOW, name};

fn seen(zone: &str, ds: Option<&[&Key]>) -> Observation {
    let zone = name(zone);
    Observation { ds: ds.map(|keys| (keys.iter().map(|key| key.ds(&zone)).collect(), 600)), zone, lagging: Vec::new() }
}

/// Advances as a proxy would that was restarted just before.
fn step(keyring: &mut Keyring, seconds: u64, seen: &[Observation]) -> &'static str {
    *keyring = Keyring::parse(&keyring.to_text()).unwrap();
    keyring.advance(NOW + seconds, seen);
    keyring.stage()
}

fn rolling() -> (Keyring, Key, Key) {
    let (old, new) = (Key::generate().unwrap(), Key::generate().unwrap());
    let mut keyring = Keyring::new(old.clone());
    keyring.roll(new.clone());
    (keyring, old, new)
}

#[test]
fn a_rollover_waits_for_peers_then_parents_then_caches_across_restarts() {
    let (mut keyring, old, new) = rolling();
    let both = |a: &[&Key], b: &[&Key]| {
        [seen("a.example", Some(a)), seen("b.example", Some(b)), seen("plain.example", Some(&[]))]
    };
    let cds = |keyring: &Keyring| {
        keyring.records(&name("a.example")).into_iter().find(|it| it.rtype == Type::CDS).unwrap().data
    };
    let lagging = Observation { lagging: vec![name("peer.example")], ..seen("a.example", Some(&[&old])) };
    assert_eq!(step(&mut keyring, 0, &[lagging]), "published");
    assert!(keyring.waiting_for[0].starts_with("peer.example to serve"));
    assert_eq!([100, 114].map(|at| step(&mut keyring, at, &both(&[&old], &[&old]))), ["published"; 2]);
    assert_eq!(cds(&keyring), old.ds(&name("a.example")).data());
    assert_eq!(step(&mut keyring, 115, &both(&[&old], &[&old])), "submitted");
    assert_eq!(cds(&keyring), new.ds(&name("a.example")).data());

    assert_eq!(step(&mut keyring, 9000, &both(&[&new], &[&old])), "submitted");
    assert_eq!(keyring.waiting_for, ["the parent of b.example to take the new DS"]);
    assert_eq!(step(&mut keyring, 9001, &both(&[&new], &[&new])), "retiring");
    assert_eq!(step(&mut keyring, 9002, &both(&[&old], &[&new])), "submitted", "a secondary lags");
    assert_eq!([10_000, 11_199].map(|at| step(&mut keyring, at, &both(&[&new], &[&new]))), ["retiring"; 2]);
    assert_eq!(keyring.keys().count(), 2);
    assert_eq!(step(&mut keyring, 11_200, &both(&[&new], &[&new])), "steady");
    assert!(keyring.keys().eq([&new]));
}

#[test]
fn a_peer_that_lacks_a_zone_with_no_ds_holds_no_rollover_up() {
    let (mut keyring, old, _) = rolling();
    let lacking = Observation { lagging: vec![name("peer.example")], ..seen("plain.example", Some(&[])) };
    let zones = [lacking, seen("a.example", Some(&[&old]))];
    assert_eq!([0, 15].map(|at| step(&mut keyring, at, &zones[..1])), ["published"; 2]);
    assert_eq!([20, 35].map(|at| step(&mut keyring, at, &zones)), ["published", "submitted"]);
}

#[test]
fn the_old_key_stays_while_anyone_may_still_depend_on_it() {
    let (start, old, new) = rolling();
    for (later, why) in [
        (vec![seen("a.example", Some(&[&new]))], "b.example to be served again"),
        (vec![seen("a.example", Some(&[&new])), seen("b.example", None)], "an answer about the DS of b.example"),
        (vec![seen("b.example", Some(&[]))], "any parent to publish a DS"),
    ] {
        let mut keyring = start.clone();
        let stages = [0, 15].map(|at| step(&mut keyring, at, &[seen("b.example", Some(&[&old]))]));
        assert_eq!(stages, ["published", "submitted"]);
        assert_eq!([100, 99_999].map(|at| step(&mut keyring, at, &later)), ["submitted"; 2]);
        assert_eq!(keyring.waiting_for, [why]);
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
        [("", "damaged"), (&text[..60], "damaged"), (&text.replace("\"format\": 1", "\"format\": 2"), "format 2")]
    {
        fs::write(file.path(), damaged).unwrap();
        assert!(file.read_or_create().unwrap_err().to_string().contains(why) && file.update(Keyring::finish).is_err());
        assert_eq!(fs::read_to_string(file.path()).unwrap(), damaged);
    }
}

#[test]
fn format_1_opens_whole() {
    let keyring = Keyring::parse(include_str!("keys-format-1.json")).unwrap();
    assert_eq!((keyring.stage(), keyring.deadline(), keyring.keys().count()), ("retiring", Some(NOW + 1216), 2));
    assert_eq!(keyring.to_text(), include_str!("keys-format-1.json"));
}
