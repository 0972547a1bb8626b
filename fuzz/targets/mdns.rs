//! The cache, the querier and the responder, under packets from the link and plain queries.

#![no_main]

use arbitrary::Arbitrary;
use linkzone::internals::exchange::Protocol;
use linkzone_fuzz::{Event, Peer, Query, Setup, World};

#[derive(Arbitrary, Debug)]
enum Step {
    Event(Event),
    QueryOverTcp(Peer, Query),
}

libfuzzer_sys::fuzz_target!(|script: (Setup, Vec<Step>)| {
    let mut world = World::new(script.0);
    for step in script.1 {
        match step {
            Step::Event(event) => world.apply(&event),
            Step::QueryOverTcp(peer, query) => {
                if let Some(stream) = world.connect(peer.path(53), Protocol::Tcp) {
                    world.send_on(stream, &query.packet());
                }
            }
        }
    }
    world.finish();
});
