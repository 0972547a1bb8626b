//! Every parser of text: names, types, DSYNC data, both configuration files and the key file.

#![no_main]

use std::path::PathBuf;
use std::sync::LazyLock;
use std::time::Instant;

use linkzone::internals::config::{Config, ConfigContext, ParentConfig};
use linkzone::internals::dnssec::Keyring;
use linkzone::internals::mdns::Families;
use linkzone::internals::proxy::Proxy;
use linkzone::internals::site::{Interface, Network};
use linkzone::internals::wire::{Dsync, Name, Type};
use rand::SeedableRng;
use rand::rngs::StdRng;

fn words(text: &str) {
    if let Ok(name) = text.parse::<Name>() {
        for form in [name.to_string(), name.readable()] {
            assert!(!form.contains(char::is_control));
            assert_eq!(form.parse::<Name>().unwrap().as_wire(), name.as_wire());
        }
    }
    if let Ok(rtype) = text.parse::<Type>() {
        assert_eq!(rtype.to_string().parse(), Ok(rtype));
    }
    if let Ok(dsync) = text.parse::<Dsync>() {
        assert_eq!(dsync.to_string().parse(), Ok(dsync));
    }
    if let Ok(keyring) = Keyring::parse(text) {
        assert!(Keyring::parse(&keyring.to_text()).unwrap() == keyring);
        std::hint::black_box((keyring.records(Name::local()), keyring.deadline()));
    }
}

/// A configuration that is accepted must also start.
fn start(config: Config) {
    let interfaces = ["eth0", "vlan10", "vlan.10"].into_iter().zip(2..).map(|(name, index)| {
        Interface::new(name, index, vec![format!("10.{index}.0.1/23").parse().unwrap()], Ok(Families::BOTH))
    });
    let (mut proxy, now) = (Proxy::new(config, StdRng::seed_from_u64(1)), Instant::now());
    proxy.update(now, Network::new(interfaces.collect()), None);
    while proxy.poll_output(now).is_some() {}
}

/// By way of a file, because reading it is what decodes UTF-16.
fn files(bytes: &[u8]) {
    static FILE: LazyLock<PathBuf> = LazyLock::new(|| format!("/dev/shm/linkzone-fuzz-{}", std::process::id()).into());
    std::fs::write(&*FILE, bytes).unwrap();
    let (config, parent) = (Config::load(&FILE, &ConfigContext::default()), ParentConfig::load(&FILE));
    std::fs::remove_file(&*FILE).unwrap();
    std::hint::black_box([config.map(start), parent.map(drop)].map(|it| it.map_err(|error| error.to_string()).err()));
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    str::from_utf8(bytes).into_iter().for_each(words);
    files(bytes);
});
