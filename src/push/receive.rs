//! What a client's DSO messages do.

use std::time::Duration;

use tracing::{debug, info};

use super::Sessions;
use super::session::{Session, Subscription};
use crate::exchange::{Output, Route, StreamId};
use crate::site;
use crate::support::{Limit, LimitHit};
use crate::watch::{Context, WatchId, WatchRefusal};
use crate::wire::{Asked, CLASS_ANY, CLASS_IN, Dso, Header, Question, Rcode, Record, Tlv, Type};

/// RFC 8490 §5.3.1: the session cannot go on, and why.
struct Fatal(&'static str);

/// The response to a request, but for its header and padding.
struct Response(Rcode, Option<Tlv>);

impl Response {
    /// RFC 8765 §6.2.2.
    fn failure(rcode: Rcode) -> Self {
        Self(rcode, Some(Tlv::RetryDelay(retry_delay(rcode))))
    }
}

pub(super) fn retry_delay(rcode: Rcode) -> Duration {
    Duration::from_secs(if rcode == Rcode::SERVFAIL { 60 } else { 300 })
}

impl Sessions {
    /// Takes a DSO message from a TLS connection. With `refusal`, the connection may have no session, for that reason.
    pub fn receive(&mut self, cx: &mut Context, route: Route, message: &[u8], refusal: Option<Rcode>) {
        let Some((stream, header)) = route.stream.zip(Header::of(message)) else { return };
        let dso = Dso::parse(message).unwrap_or(Dso { header, tlvs: Vec::new() });
        let outcome = match dso.tlvs.first() {
            _ if header.has(Header::QR) => Err(Fatal("a response to no request")),
            Some(Tlv::RetryDelay(_) | Tlv::Push(_)) => Err(Fatal("a message that only a server may send")),
            Some(&Tlv::Broken(code)) if !matches!(code, Tlv::KEEPALIVE | Tlv::SUBSCRIBE) => Err(Fatal("a broken TLV")),
            primary if header.id == 0 => self.take_notice(cx, stream, primary),
            _ => self.take_request(cx, stream, route, &dso, refusal),
        };
        match outcome {
            Ok(()) => self.reschedule(stream),
            Err(Fatal(why)) => self.abort(cx, stream, why),
        }
    }

    /// Ends a session for a fatal error, or a connection that would have been one.
    pub fn abort(&mut self, cx: &mut Context, stream: StreamId, why: &str) {
        debug!(session = stream.0, why, "session aborted");
        self.counters.aborted += 1;
        self.remove(cx, stream);
        cx.out.push_back(Output::Abort(stream));
    }

    fn take_request(
        &mut self,
        cx: &mut Context,
        stream: StreamId,
        route: Route,
        request: &Dso,
        refusal: Option<Rcode>,
    ) -> Result<(), Fatal> {
        let (now, id) = (cx.now, request.header.id);
        if self.sessions.get(&stream).is_some_and(|session| session.subscriptions.contains_key(&id)) {
            return Err(Fatal("a message ID that is in use"));
        }
        let Response(rcode, tlv) = match (request.tlvs.first(), refusal) {
            (Some(Tlv::Unsubscribe(_) | Tlv::UnsubscribeQuestion(_) | Tlv::Reconfirm(_)), _) => {
                return Err(Fatal("a unidirectional message with an ID"));
            }
            (_, Some(rcode)) => Response::failure(rcode),
            (Some(&Tlv::Keepalive { inactivity, interval }), _) => {
                let session = self.sessions.entry(stream).or_insert_with(|| Session::new(now, route));
                Response(Rcode::NOERROR, Some(session.negotiate(now, inactivity, interval)))
            }
            (Some(Tlv::Subscribe(asked)), _) => self.subscribe(cx, stream, route, id, asked)?,
            (Some(Tlv::Unknown(_)), _) => Response(Rcode::DSOTYPENI, None),
            _ => Response::failure(Rcode::FORMERR),
        };
        let question =
            request.tlvs.iter().find_map(|it| if let Tlv::Subscribe(it) = it { Some(&it.question) } else { None });
        debug!(session = stream.0, client = %route.client(), subscribe = question.map(display), %rcode, "request");
        let padding = request.tlvs.contains(&Tlv::Padding).then_some(Tlv::Padding);
        let header = request.header.reply(rcode).with_only(!(Header::RD | Header::CD));
        cx.out.push_back(route.send(Dso { header, tlvs: tlv.into_iter().chain(padding).collect() }.to_wire()));

        let Some(session) = self.sessions.get_mut(&stream) else { return Ok(()) };
        if !matches!(request.tlvs.first(), Some(Tlv::Keepalive { .. })) {
            session.note_activity(now);
        }
        // Apple's client ends the session if a PUSH comes before the response.
        self.send_part(cx, stream, id);
        Ok(())
    }

    fn subscribe(
        &mut self,
        cx: &mut Context,
        stream: StreamId,
        route: Route,
        id: u16,
        asked: &Asked,
    ) -> Result<Response, Fatal> {
        let own = self.sessions.get(&stream).map(|session| &session.by_question);
        if own.is_some_and(|own| own.contains_key(asked)) {
            return Err(Fatal("a duplicate SUBSCRIBE"));
        }
        if !asked.question.rtype.is_data() && asked.question.rtype != Type::ANY {
            return Ok(Response::failure(Rcode::FORMERR));
        }
        if !matches!(asked.class, CLASS_IN | CLASS_ANY) {
            return Ok(Response::failure(Rcode::NOTAUTH));
        }
        let watch = match self.join(cx, route, own.map(|own| own.len()), &asked.question) {
            Ok(watch) => watch,
            Err(WatchRefusal::NotOurs) => return Ok(Response::failure(Rcode::NOTAUTH)),
            Err(WatchRefusal::Full) => {
                self.counters.subscriptions_refused += 1;
                return Ok(Response::failure(Rcode::SERVFAIL));
            }
        };
        let session = self.sessions.entry(stream).or_insert_with(|| Session::new(cx.now, route));
        session.subscriptions.insert(id, Subscription { asked: asked.clone(), watch });
        session.by_question.insert(asked.clone(), id);
        self.by_watch.insert(watch, (stream, id));
        Ok(Response(Rcode::NOERROR, None))
    }

    /// The watch for one more subscription of a client, if the limits allow it. Its session, if it has one, holds
    /// `held`.
    fn join(
        &mut self,
        cx: &mut Context,
        route: Route,
        held: Option<usize>,
        question: &Question,
    ) -> Result<WatchId, WatchRefusal> {
        let (limits, client) = (cx.site.config.limits, route.client());
        let mut refuse = |limit| {
            cx.limit_hits.note(cx.now, LimitHit::of(limit, "a subscription was refused"), 1, client);
            Err(WatchRefusal::Full)
        };
        if held.is_some_and(|held| held >= limits.subscriptions_per_session) {
            return refuse(Limit::SubscriptionsPerSession);
        }
        if !self.quota.take_fairly(client, limits.subscriptions) {
            return refuse(Limit::Subscriptions);
        }
        let joined = cx.join_gradually(question, route);
        if joined.is_err() {
            self.quota.release(client);
        }
        joined
    }

    /// Takes a unidirectional message.
    fn take_notice(&mut self, cx: &mut Context, stream: StreamId, primary: Option<&Tlv>) -> Result<(), Fatal> {
        let Some(session) = self.sessions.get_mut(&stream) else {
            // RFC 8765 §6.4.1: it may have crossed the refusal of the SUBSCRIBE that was to begin the session.
            let is_unsubscribe = matches!(primary, Some(Tlv::Unsubscribe(_) | Tlv::UnsubscribeQuestion(_)));
            return if is_unsubscribe { Ok(()) } else { Err(Fatal("a unidirectional message before any session")) };
        };
        session.note_activity(cx.now);
        let route = session.route;
        match primary {
            Some(Tlv::Unsubscribe(id)) => self.unsubscribe(cx, stream, *id),
            Some(Tlv::UnsubscribeQuestion(asked)) => {
                if let Some(&id) = session.by_question.get(asked) {
                    self.unsubscribe(cx, stream, id);
                }
            }
            Some(Tlv::Reconfirm(readings)) => self.reconfirm(cx, route, readings),
            _ => return Err(Fatal("an unknown or broken unidirectional message, or a request with no ID")),
        }
        Ok(())
    }

    fn reconfirm(&mut self, cx: &mut Context, route: Route, readings: &[Record]) {
        self.counters.reconfirms += 1;
        // The message can be read in two ways, and the first that names a cached record is the one that was meant.
        for record in readings {
            if site::reconfirm(cx.now, cx.site, cx.sources, route, record) {
                if self.log.allows(cx.now) {
                    info!("RECONFIRM from {}: asking the link for {}", route.client(), record.question());
                }
                return;
            }
        }
    }
}
