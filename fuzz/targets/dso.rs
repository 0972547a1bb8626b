//! DSO sessions and DNS Push. Whatever the others do, a witness's mirror must stay right.

#![no_main]

use std::collections::BTreeSet;
use std::time::Duration;

use arbitrary::Arbitrary;
use linkzone::internals::exchange::{Output, Path, Protocol, StreamId};
use linkzone::internals::wire::{Asked, CLASS_IN, Dso, Header, Notification, Opcode, Question, Record, Tlv, Type};
use linkzone_fuzz::{Ask, Damage, Event, Peer, Query, Setup, Topic, World};

#[derive(Arbitrary, Debug)]
enum Step {
    Event(Event),
    Connect(Peer),
    Subscribe(u8, u8, Ask),
    Send { stream: u8, id: u8, operations: Vec<Operation>, damage: Damage },
    Query(u8, Query),
    HalfClose(u8),
    Vanish(u8),
}

#[derive(Arbitrary, Debug)]
enum Operation {
    Keepalive(u32, u32),
    Subscribe(Ask),
    Unsubscribe(u8),
    UnsubscribeQuestion(Ask),
    Reconfirm(Ask, Topic),
    Padding,
    Empty(u8),
}

impl Operation {
    fn tlv(&self) -> Tlv {
        let ms = |&time: &u32| Duration::from_millis(time.into());
        match self {
            Self::Keepalive(inactivity, interval) => {
                Tlv::Keepalive { inactivity: ms(inactivity), interval: ms(interval) }
            }
            Self::Subscribe(ask) => Tlv::Subscribe(ask.asked()),
            &Self::Unsubscribe(id) => Tlv::Unsubscribe(id.into()),
            Self::UnsubscribeQuestion(ask) => Tlv::UnsubscribeQuestion(ask.asked()),
            Self::Reconfirm(ask, topic) => Tlv::Reconfirm(topic.records(ask.zone())),
            Self::Padding => Tlv::Padding,
            &Self::Empty(code) => Tlv::Unknown(code.into()),
        }
    }
}

/// Subscribes to the printers of all links, on a connection of its own.
fn witness(world: &mut World, path: Path) -> Option<StreamId> {
    let question = Question::new("_ipp._tcp.all.example.net".parse().unwrap(), Type::PTR);
    let stream = world.connect(path, Protocol::Tls)?;
    world.send_on(stream, &Dso::new(1, Tlv::Subscribe(Asked { question, class: CLASS_IN })).to_wire());
    Some(stream)
}

/// What `stream` was told, if it got its subscription and is still there.
fn mirror(world: &World, stream: StreamId) -> Option<BTreeSet<Record>> {
    let mut mirror = BTreeSet::new();
    for output in &world.outputs {
        let Output::Stream(id, message) = output else { continue };
        for tlv in (*id == stream).then(|| Dso::parse(message).unwrap().tlvs).into_iter().flatten() {
            // Anything else is a Retry Delay.
            let Tlv::Push(notifications) = tlv else { return None };
            for notification in notifications {
                match notification {
                    Notification::Add(record, _) => assert!(mirror.insert(record), "an addition of what is there"),
                    Notification::Remove(record) => assert!(mirror.remove(&record), "a removal of what is not there"),
                    Notification::RemoveAll(_) => panic!("Apple's client would take this for an addition"),
                }
            }
        }
    }
    world.streams.contains(&stream).then_some(mirror)
}

libfuzzer_sys::fuzz_target!(|script: (Setup, Peer, bool, Vec<Step>)| {
    let (setup, peer, shuts_down, steps) = script;
    let mut world = World::new(setup);
    let first = witness(&mut world, peer.path(853));
    for step in steps {
        let other = |world: &World, index| world.stream(index).filter(|&it| Some(it) != first);
        let send = |world: &mut World, index, message: Vec<u8>| {
            other(world, index).into_iter().for_each(|stream| world.send_on(stream, &message));
        };
        match step {
            Step::Event(event) => world.apply(&event),
            Step::Connect(peer) => drop(world.connect(peer.path(853), Protocol::Tls)),
            Step::Subscribe(index, id, ask) => {
                send(&mut world, index, Dso::new(id.into(), Tlv::Subscribe(ask.asked())).to_wire())
            }
            Step::Send { stream, id, operations, damage } => {
                let (header, tlvs) =
                    (Header::new(id.into(), Opcode::DSO), operations.iter().map(Operation::tlv).collect());
                send(&mut world, stream, damage.apply(Dso { header, tlvs }.to_wire()));
            }
            Step::Query(index, query) => send(&mut world, index, query.packet()),
            Step::HalfClose(index) => other(&world, index).into_iter().for_each(|it| world.proxy.end_stream(it)),
            Step::Vanish(index) => other(&world, index).into_iter().for_each(|it| world.disconnect(it)),
        }
    }
    let last = witness(&mut world, peer.path(853));
    if let [Some(first), Some(last)] = [first, last].map(|stream| mirror(&world, stream?)) {
        assert_eq!(first, last, "the differences do not add up to the set");
    }
    if shuts_down {
        world.proxy.shut_down(world.now);
        world.apply(&Event::Seconds(60));
        assert_eq!(world.proxy.connections(), 0, "a connection would keep the server from stopping");
    }
    world.finish();
});
