//! The child's notifications.

use std::io::ErrorKind;
use std::net::UdpSocket;

use hickory_proto::op::{MessageType, OpCode};
use hickory_proto::rr::RecordType::CSYNC;
use nix::sys::signal::Signal;

use crate::dns;
use crate::lab::{self, PATIENCE};
use crate::sites::parent_zone::{AGENT_PORT, PARENT, ParentZone, RESOLVER, delegations, dsync_records, signing};
use crate::sites::site::{HOST_ZONE, HOSTNAME, Site};

#[test]
#[ignore = "needs knot, unbound and dig"]
fn a_notify_is_sent_again_until_it_is_answered_and_no_longer() {
    lab::run(|lab| {
        let site = Site::new(lab);
        let parent = ParentZone::at_knot(lab, &site, &dsync_records(lab));
        let endpoint = site.office.host.enter(|| UdpSocket::bind((RESOLVER, AGENT_PORT))).unwrap();
        endpoint.set_read_timeout(Some(PATIENCE)).unwrap();
        let receive = || {
            let mut packet = [0; 512];
            endpoint.recv_from(&mut packet).map(|(length, source)| (dns::decode(&packet[..length]), source))
        };
        let child = format!("far.below.{PARENT}");
        let notify = parent.notify(&child, "csync");

        let (first, (mut second, source)) = (receive().unwrap().0, receive().unwrap());
        assert_eq!(first, second);
        assert!(first.metadata.op_code == OpCode::Notify && first.metadata.authoritative);
        assert_eq!(first.queries, dns::query(&child, CSYNC).queries);
        second.metadata.message_type = MessageType::Response;
        endpoint.send_to(&second.to_vec().unwrap(), source).unwrap();
        notify.exits_with(0);
        endpoint.set_nonblocking(true).unwrap();
        assert_eq!(receive().unwrap_err().kind(), ErrorKind::WouldBlock);
    });
}

#[test]
#[ignore = "needs knot, unbound and dig"]
fn a_parent_with_no_dsync_record_is_logged_once() {
    lab::run(|lab| {
        let site = Site::new(lab);
        // Two zones lack a DS, and one has a name server too many.
        let parent = ParentZone::at_knot(lab, &site, &format!("{}{HOST_ZONE}. NS ns", delegations()));
        let mut proxy = site.serve_with(&signing());
        let complaint = format!("{PARENT} publishes no DSYNC record");
        proxy.wait_for_log(&complaint);

        // What a later round says shows that the first is over.
        lab.proxy().config(&site.config(&format!("{}\npeers = ['{HOSTNAME}', 'absent.{PARENT}']", signing())));
        proxy.signal(Signal::SIGHUP);
        proxy.wait_for_log("not notified until the peer");
        assert_eq!(proxy.log().matches(&complaint).count(), 1);
        assert!(parent.notify(HOST_ZONE, "cds").exits_with(1).log().contains(&complaint));
    });
}
