//! The cache against a naive model of RFC 6762 §10.

use std::collections::BTreeMap;
use std::time::Duration;

use proptest::prelude::*;

use crate::tests::sim::devices::*;
use crate::tests::sim::world::*;
use crate::wire::{Record, Type};

fn record(index: u8) -> Record {
    match index % 3 {
        0 => pointer("_ipp._tcp.local", &format!("i{index}._ipp._tcp.local")),
        host => address(&format!("h{host}.local"), &format!("10.1.0.{index}")),
    }
}

fn packets() -> impl Strategy<Value = Vec<(u64, u8, u32, bool)>> {
    let pause = prop_oneof![0..1500u64, 0..40_000u64];
    prop::collection::vec((pause, 0..12u8, prop::sample::select(&[0, 1, 20, 120][..]), any::<bool>()), 1..60)
}

proptest! {
    #![proptest_config(seeded(200))]

    #[test]
    fn the_cache_holds_what_the_model_holds(packets in packets()) {
        let mut world = World::new([]);
        let mut model = BTreeMap::<Record, (Duration, Duration)>::new();
        for (pause, index, ttl, flush) in packets {
            world.run(ms(pause));
            let (now, record) = (world.elapsed(), record(index));
            model.retain(|_, (_, expires)| *expires > now);
            for (held, (heard, expires)) in &mut model {
                let is_flushed = flush && record.rtype != Type::PTR && held.question() == record.question();
                if if ttl == 0 { *held == record } else { is_flushed && now - *heard > secs(1) } {
                    *expires = (*expires).min(now + secs(1));
                }
            }
            if ttl > 0 {
                model.insert(record.clone(), (now, now + secs(ttl.max(15).into())));
            }
            world.hear(&response(&[record], ttl, flush));
            prop_assert!(world.lan().cache().iter().map(|(record, _)| &**record).eq(model.keys()));
        }
    }

    #[test]
    fn the_cache_stays_within_its_cap_and_ends_empty_and_idle(packets in packets()) {
        let mut world = World::with(config("[limits]\ncache-records = 4", ""), []);
        for (pause, index, ttl, flush) in packets {
            world.hear(&response(&[record(index)], ttl, flush));
            prop_assert!(world.lan().cache().count() <= 4);
            if pause % 4 == 0 {
                world.send(path(CLIENT, 53), &request(1, IPP, Type::PTR, None));
            }
            world.run(ms(pause));
        }
        world.run(secs(300));
        prop_assert_eq!((world.lan().cache().bytes(), world.proxy.poll_timeout()), (0, None));
    }

    #[test]
    fn no_damage_to_a_packet_upsets_the_proxy(damage in prop::collection::vec(any::<(u16, u8)>(), 1..6)) {
        let mut world = World::new([Device::printer("Office")]);
        for mut packet in [Device::printer("Other").announcement(), request(1, IPP, Type::PTR, Some(Default::default()))] {
            let length = packet.len();
            damage.iter().for_each(|&(at, byte)| packet[usize::from(at) % length] = byte);
            world.hear(&packet);
            world.send(path(CLIENT, 53), &packet);
        }
        prop_assert!(world.browse().contains(&"Office".to_owned()));
    }
}
