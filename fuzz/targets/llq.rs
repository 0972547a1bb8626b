//! Long-Lived Queries. Clients answer what they were really sent, at any time and in any order, or make things up.

#![no_main]

use arbitrary::Arbitrary;
use linkzone::internals::exchange::{Output, Path, Protocol, StreamId};
use linkzone::internals::wire::{Asked, Edns, Header, Llq, MAX_MESSAGE, Message, Writer};
use linkzone_fuzz::{Ask, Damage, Event, Peer, Setup, World};

#[derive(Arbitrary, Debug)]
enum Step {
    Event(Event),
    Connect(Peer),
    Vanish(u8),
    /// A first request, perhaps with its challenge met at once.
    Setup {
        from: Sender,
        asks: Vec<Ask>,
        lease: u16,
        event_port: Option<u8>,
        completes: bool,
        damage: Damage,
    },
    /// Meets a challenge or acknowledges an event, counted from the latest, or refreshes that LLQ.
    Answer {
        back: u8,
        refresh: Option<u16>,
        from: Option<Sender>,
        damage: Damage,
    },
}

#[derive(Arbitrary, Debug)]
enum Sender {
    Udp(Peer),
    Tcp(u8),
}

#[derive(Clone, Copy)]
enum Way {
    Udp(Path),
    Tcp(StreamId),
}

impl Sender {
    fn way(&self, world: &World) -> Option<Way> {
        match *self {
            Self::Udp(peer) => Some(Way::Udp(peer.path(5352))),
            Self::Tcp(index) => world.stream(index).map(Way::Tcp),
        }
    }
}

impl Way {
    fn send(self, world: &mut World, message: &[u8]) {
        match self {
            Self::Udp(path) => world.send(path, message),
            Self::Tcp(stream) => world.send_on(stream, message),
        }
    }
}

fn message(header: Header, questions: &[Asked], edns: Edns) -> Vec<u8> {
    let mut writer = Writer::new(header, MAX_MESSAGE).with_edns(Some(edns));
    for asked in questions {
        writer.question(&asked.question, asked.class);
    }
    writer.finish()
}

/// The answer to an earlier output, and the way by which that came.
fn answer(world: &World, back: u8, refresh: Option<u16>) -> Option<(Way, Vec<u8>)> {
    let (way, sent) = match world.outputs.iter().rev().cycle().nth(back.into())? {
        Output::Datagram(path, sent) => (Way::Udp(*path), Message::parse(sent).unwrap()),
        Output::Stream(stream, sent) => (Way::Tcp(*stream), Message::parse(sent).unwrap()),
        _ => return None,
    };
    let options = Llq::all_in(sent.edns.as_ref()?).map(|option| option.expect("a broken LLQ option"));
    let options: Vec<_> =
        options.map(|it| refresh.map_or(it, |lease| Llq::new(Llq::REFRESH, it.id, lease.into()))).collect();
    let flags = if options.first()?.opcode == Llq::EVENT { Header::QR } else { 0 };
    Some((way, message(Header { id: sent.header.id, flags }, &sent.questions, Llq::edns(options))))
}

libfuzzer_sys::fuzz_target!(|script: (Setup, Vec<Step>)| {
    let mut world = World::new(script.0);
    for step in script.1 {
        match step {
            Step::Event(event) => world.apply(&event),
            Step::Connect(peer) => drop(world.connect(peer.path(5352), Protocol::Tcp)),
            Step::Vanish(index) => world.stream(index).into_iter().for_each(|it| world.disconnect(it)),
            Step::Setup { from, asks, lease, event_port, completes, damage } => {
                let Some(way) = from.way(&world) else { continue };
                let error = event_port.map_or(0, |it| 4000 + u16::from(it % 2));
                let option = Llq { error, ..Llq::new(Llq::SETUP, 0, lease.into()) };
                let questions: Vec<_> = asks.iter().map(|ask| ask.asked()).collect();
                let request = message(Header::default(), &questions, Llq::edns(asks.iter().map(|_| option)));
                way.send(&mut world, &damage.apply(request));
                if let Some((way, response)) = answer(&world, 0, None).filter(|_| completes) {
                    way.send(&mut world, &response);
                }
            }
            Step::Answer { back, refresh, from, damage } => {
                let Some((way, answer)) = answer(&world, back, refresh) else { continue };
                from.and_then(|it| it.way(&world)).unwrap_or(way).send(&mut world, &damage.apply(answer));
            }
        }
    }
    world.finish();
});
