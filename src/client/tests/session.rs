use std::time::Instant;

use proptest::prelude::*;

use super::*;
use crate::client::push::pace::Pace;
use crate::client::push::session::{ClientSession, SessionEnd, SessionOutput};
use crate::wire::{Asked, CLASS_IN, Dso, Header, Notification, Opcode, Rcode, Tlv, push_messages};

/// A session, and the server's hand on the other end.
struct Rig {
    session: ClientSession,
    now: Instant,
}

fn timers(inactivity: u64, interval: u64) -> Tlv {
    Tlv::Keepalive { inactivity: seconds(inactivity), interval: seconds(interval) }
}

fn response(id: u16, rcode: Rcode, tlvs: &[Tlv]) -> Vec<u8> {
    Dso { header: Header::new(id, Opcode::DSO).reply(rcode), tlvs: tlvs.to_vec() }.to_wire()
}

fn push(records: &[Record]) -> Vec<u8> {
    push_messages(records.iter().map(|it| (it, 120)), 65_000).remove(0)
}

impl Rig {
    fn new() -> Self {
        let now = Instant::now();
        Self { session: ClientSession::new(now, Pace::RELAXED), now }
    }

    /// With an inactivity timeout of 5 s and a keepalive interval of 60 s.
    fn established() -> Self {
        let mut rig = Self::new();
        let id = rig.sent().header.id;
        rig.receive(&response(id, Rcode::NOERROR, &[timers(5, 60)])).unwrap();
        rig
    }

    fn receive(&mut self, message: &[u8]) -> Result<Vec<SessionOutput>, SessionEnd> {
        self.session.receive(self.now, message)?;
        Ok(std::iter::from_fn(|| self.session.poll_output()).collect())
    }

    #[track_caller]
    fn sent(&mut self) -> Dso {
        match self.session.poll_output() {
            Some(SessionOutput::Send(message)) => message,
            other => panic!("{other:?} is no message"),
        }
    }

    fn ask(&mut self, question: &Question) -> u16 {
        assert!(self.session.subscribe(self.now, question));
        self.sent().header.id
    }

    fn subscribe(&mut self, question: &Question) -> u16 {
        let id = self.ask(question);
        assert_eq!(
            self.receive(&response(id, Rcode::NOERROR, &[])),
            Ok(vec![SessionOutput::Accepted(question.clone())])
        );
        id
    }

    /// Moves to the next deadline, and says how far that was.
    fn wait(&mut self) -> (Duration, Result<(), SessionEnd>) {
        let before = std::mem::replace(&mut self.now, self.session.poll_timeout().unwrap());
        (self.now - before, self.session.handle_timeout(self.now))
    }
}

#[test]
fn a_keepalive_goes_out_one_interval_after_the_last_message() {
    let mut rig = Rig::established();
    rig.subscribe(&question(PRINTERS, Type::PTR));
    rig.now += seconds(50);
    rig.receive(&push(&[listing("A")])).unwrap();

    assert_eq!(rig.wait(), (seconds(60), Ok(())));
    let keepalive = rig.sent();
    assert!(matches!(keepalive.tlvs[..], [Tlv::Keepalive { .. }]));
    rig.receive(&response(keepalive.header.id, Rcode::NOERROR, &[timers(5, 60)])).unwrap();

    assert_eq!(rig.receive(&Dso::new(0, timers(5, 10)).to_wire()), Ok(vec![]));
    assert_eq!(rig.wait(), (seconds(10), Ok(())));
}

#[test]
fn a_request_that_has_no_response_in_30_seconds_ends_the_session() {
    let mut subscribing = Rig::established();
    subscribing.ask(&question(PRINTERS, Type::PTR));
    for mut rig in [Rig::new(), subscribing] {
        assert!(matches!(rig.wait(), (waited, Err(SessionEnd::Lost(_))) if waited == seconds(30)));
    }
}

#[test]
fn a_session_closes_when_it_has_been_idle_as_long_as_the_server_allows() {
    let (mut rig, printers) = (Rig::established(), question(PRINTERS, Type::PTR));
    let id = rig.subscribe(&printers);
    rig.now += seconds(40);
    rig.session.unsubscribe(rig.now, &printers);

    assert_eq!(rig.sent(), Dso::new(0, Tlv::Unsubscribe(id)));
    assert_eq!(rig.wait(), (seconds(5), Err(SessionEnd::Idle)));
}

#[test]
fn a_server_without_dso_and_a_retry_delay_end_the_session_gracefully() {
    assert_eq!(Rig::new().receive(&response(1, Rcode::NOTIMP, &[])), Err(SessionEnd::Unsupported(Rcode::NOTIMP)));
    let go_away = Dso::new(0, Tlv::RetryDelay(seconds(7))).to_wire();
    assert_eq!(Rig::established().receive(&go_away), Err(SessionEnd::RetryDelay(seconds(7), Rcode::NOERROR)));
    let refusal = response(1, Rcode::REFUSED, &[Tlv::RetryDelay(seconds(7))]);
    assert_eq!(Rig::new().receive(&refusal), Err(SessionEnd::RetryDelay(seconds(7), Rcode::REFUSED)));
}

#[test]
fn a_refusal_lasts_as_the_server_says_or_else_as_the_rfc_does() {
    let printers = question(PRINTERS, Type::PTR);
    for (rcode, tlvs, delay) in [
        (Rcode::REFUSED, &[Tlv::Unknown(0xF800), Tlv::RetryDelay(seconds(9))][..], 9),
        (Rcode::SERVFAIL, &[], 60),
        (Rcode::NOTAUTH, &[], 300),
        (Rcode::DSOTYPENI, &[], 3600),
    ] {
        let mut rig = Rig::established();
        let id = rig.ask(&printers);
        let refused = SessionOutput::Refused(printers.clone(), rcode, seconds(delay));
        assert_eq!(rig.receive(&response(id, rcode, tlvs)), Ok(vec![refused]));
    }
}

#[test]
fn a_session_takes_no_duplicate_and_no_more_than_the_server_has_room_for() {
    let (mut rig, [first, second]) = (Rig::established(), [Type::SRV, Type::TXT].map(|it| question(PRINTERS, it)));
    rig.subscribe(&first);
    assert!(!rig.session.subscribe(rig.now, &question(&PRINTERS.to_uppercase(), Type::SRV)));

    let id = rig.ask(&second);
    assert_eq!(rig.receive(&response(id, Rcode::SERVFAIL, &[])), Ok(vec![SessionOutput::Full(second.clone())]));
    assert!(!rig.session.subscribe(rig.now, &second));
    rig.session.unsubscribe(rig.now, &first);
    assert!(rig.session.subscribe(rig.now, &second));
}

#[test]
fn a_change_reaches_each_subscription_that_it_matches_and_no_other() {
    let mut rig = Rig::established();
    let questions = [Type::PTR, Type::TXT, Type::ANY].map(|it| question(PRINTERS, it));
    for question in &questions {
        rig.subscribe(question);
    }

    let changed = |at: usize| SessionOutput::Changed(questions[at].clone(), vec![Notification::Add(listing("A"), 120)]);
    assert_eq!(rig.receive(&push(&[listing("A"), ptr("other", "B")])), Ok(vec![changed(0), changed(2)]));

    let moved = alias(PRINTERS, "elsewhere");
    let everywhere = questions.map(|asked| SessionOutput::Changed(asked, vec![Notification::Add(moved.clone(), 120)]));
    assert_eq!(rig.receive(&push(&[moved, alias("other", "elsewhere")])), Ok(everywhere.into()));
}

#[test]
fn what_crosses_an_unsubscribe_is_ignored() {
    let (mut rig, printers) = (Rig::established(), question(PRINTERS, Type::PTR));
    let id = rig.ask(&printers);
    rig.session.unsubscribe(rig.now, &printers);
    rig.sent();
    assert_ne!(rig.ask(&printers), id);

    assert_eq!(rig.receive(&response(id, Rcode::NOERROR, &[])), Ok(vec![]));
    assert_eq!(rig.receive(&push(&[listing("A")])), Ok(vec![]));
}

#[test]
fn the_server_can_cancel_one_subscription() {
    let (mut rig, printers) = (Rig::established(), question(PRINTERS, Type::PTR));
    let id = rig.subscribe(&printers);

    let refused = SessionOutput::Refused(printers, Rcode::NOTAUTH, seconds(300));
    assert_eq!(rig.receive(&response(id, Rcode::NOTAUTH, &[])), Ok(vec![refused]));
    assert_eq!(rig.receive(&push(&[listing("A")])), Ok(vec![]));
}

#[test]
fn an_unknown_request_gets_dsotypeni() {
    let outputs = Rig::established().receive(&Dso::new(9, Tlv::Unknown(0xF800)).to_wire());
    assert_eq!(outputs, Ok(vec![SessionOutput::Send(Dso::parse(&response(9, Rcode::DSOTYPENI, &[])).unwrap())]));
}

#[test]
fn each_forbidden_message_is_fatal() {
    let printers = question(PRINTERS, Type::PTR);
    let subscribe = Tlv::Subscribe(Asked { question: printers.clone(), class: CLASS_IN });
    let with_header = |start: [u8; 3]| [&start, &push(&[listing("A")])[3..]].concat();
    let many: Vec<_> = (0..300).map(|number| listing(&format!("{number:060}"))).collect();
    let unidirectional = [
        subscribe.clone(),
        Tlv::Unsubscribe(2),
        Tlv::Reconfirm(vec![listing("A")]),
        Tlv::Unknown(0xF800),
        Tlv::Push(Vec::new()),
        timers(5, 9),
    ];
    let requests = [subscribe, timers(5, 60), Tlv::RetryDelay(seconds(1))];
    let others = [
        vec![0; 11],
        push(&many),
        with_header([0, 9, 0x30]),
        with_header([0, 0, 0xB0]),
        response(9, Rcode::NOERROR, &[]),
        response(2, Rcode::NOERROR, &[]),
    ];
    let messages = unidirectional.map(|it| Dso::new(0, it)).into_iter().chain(requests.map(|it| Dso::new(9, it)));
    for message in messages.map(|it| it.to_wire()).chain(others) {
        let mut rig = Rig::established();
        assert_eq!(rig.subscribe(&printers), 2);
        assert!(matches!(rig.receive(&message), Err(SessionEnd::Fatal(_))), "{message:02x?}");
    }
    assert!(matches!(Rig::new().receive(&push(&[listing("A")])), Err(SessionEnd::Fatal(_))));
    assert!(matches!(Rig::new().receive(&response(1, Rcode::NOERROR, &[])), Err(SessionEnd::Fatal(_))));
}

proptest! {
    #[test]
    fn a_damaged_push_yields_nothing_outside_the_subscription(damage: Vec<(prop::sample::Index, u8)>) {
        let (mut rig, printers) = (Rig::established(), question(PRINTERS, Type::PTR));
        rig.subscribe(&printers);
        let mut message = push(&[listing("A"), listing("B")]);
        for (at, byte) in damage.iter().take(2) { *at.get_mut(&mut message) = *byte; }

        for output in rig.receive(&message).unwrap_or_default() {
            if let SessionOutput::Changed(_, batch) = output {
                prop_assert!(batch.iter().all(|it| !matches!(it, Notification::Add(it, _) if !printers.is_answered_by(it))), "{batch:?}");
            }
        }
    }
}

#[test]
fn at_the_brisk_pace_a_silent_server_is_given_up_within_25_seconds() {
    let start = Instant::now();
    let mut rig = Rig { session: ClientSession::new(start, Pace::BRISK), now: start };
    let request = rig.sent();
    rig.receive(&response(request.header.id, Rcode::NOERROR, &request.tlvs)).unwrap();
    rig.session.subscribe(start, &Question::new(name("_ipp._tcp.a.example"), Type::PTR));
    let id = rig.sent().header.id;
    rig.receive(&response(id, Rcode::NOERROR, &[])).unwrap();

    let end = loop {
        rig.now = rig.session.poll_timeout().unwrap();
        if let Err(end) = rig.session.handle_timeout(rig.now) {
            break end;
        }
    };

    assert!(
        matches!(end, SessionEnd::Lost(_)) && rig.now - start <= seconds(25),
        "{end:?} after {:?}",
        rig.now - start
    );
}
