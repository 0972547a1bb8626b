//! A DNS Push client that mirrors what it is told.

use std::collections::BTreeSet;
use std::time::Duration;

use crate::exchange::{Output, Path, Protocol, StreamId};
use crate::tests::sim::devices::name;
use crate::tests::sim::world::*;
use crate::wire::{Asked, CLASS_IN, Dso, Header, Notification, Opcode, Question, Rcode, Record, Tlv, Type};

pub fn asked(owner: &str, rtype: Type) -> Asked {
    Asked { question: Question::new(name(owner), rtype), class: CLASS_IN }
}

pub struct Subscriber {
    pub stream: StreamId,
    last_id: u16,
    pub mirror: BTreeSet<Record>,
    /// The TTL of each addition, and `None` for each removal.
    pub ttls: Vec<Option<u32>>,
    pub pushes: usize,
    /// The DSO messages other than PUSH.
    pub messages: Vec<Dso>,
    pub aborted_at: Option<Duration>,
    pub closed_at: Option<Duration>,
}

impl Subscriber {
    pub fn connect(world: &mut World, peer: &str) -> Self {
        Self::connect_by(world, path(peer, 853))
    }

    pub fn connect_by(world: &mut World, path: Path) -> Self {
        let stream = world.proxy.open_stream(world.now, path, Protocol::Tls).unwrap();
        let (mirror, ttls, messages) = Default::default();
        Self { stream, last_id: 0, mirror, ttls, pushes: 0, messages, aborted_at: None, closed_at: None }
    }

    pub fn request(&mut self, world: &mut World, tlv: Tlv) -> Dso {
        self.last_id += 1;
        world.send_on(self.stream, &Dso::new(self.last_id, tlv).to_wire());
        self.read(world);
        let reply = self.messages.pop().unwrap();
        assert!(reply.header.id == self.last_id && reply.header.has(Header::QR));
        reply
    }

    #[track_caller]
    pub fn subscribe(&mut self, world: &mut World, owner: &str, rtype: Type) {
        let reply = self.request(world, Tlv::Subscribe(asked(owner, rtype)));
        assert_eq!((reply.header.rcode(), reply.tlvs), (Rcode::NOERROR, vec![]));
    }

    /// The instances that are mirrored after `time`.
    pub fn listen(&mut self, world: &mut World, time: Duration) -> Vec<String> {
        world.run(time);
        self.read(world);
        instances(self.mirror.iter().filter(|record| record.rtype == Type::PTR))
    }

    pub fn read(&mut self, world: &mut World) {
        let stream = self.stream;
        let is_mine = |(_, output): &mut (_, Output)| match output {
            Output::Stream(id, message) => *id == stream && Header::of(message).unwrap().opcode() == Opcode::DSO,
            Output::Abort(id) | Output::Close(id) => *id == stream,
            _ => false,
        };
        for (at, output) in world.outputs.extract_if(.., is_mine) {
            match output {
                Output::Stream(_, message) => self.take(&message),
                Output::Abort(_) => self.aborted_at = Some(at),
                _ => self.closed_at = Some(at),
            }
        }
    }

    fn take(&mut self, message: &[u8]) {
        let dso = Dso::parse(message).unwrap();
        let [Tlv::Push(notifications)] = &dso.tlvs[..] else { return self.messages.push(dso) };
        assert!(message.len() <= 8900 && dso.header == Header::new(0, Opcode::DSO));
        self.pushes += 1;
        for notification in notifications.clone() {
            let (is_news, ttl) = match notification {
                Notification::Add(record, ttl) => (self.mirror.insert(record), Some(ttl)),
                Notification::Remove(record) => (self.mirror.remove(&record), None),
                Notification::RemoveAll(_) => panic!("Apple's client would take this for an addition"),
            };
            assert!(is_news, "a notification that changes nothing");
            self.ttls.push(ttl);
        }
    }
}
