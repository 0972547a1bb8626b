//! The parent's agent, with BIND as the primary and a child that other software signs and serves.

use std::fs;
use std::net::UdpSocket;
use std::process::Command;

use hickory_proto::op::OpCode;
use hickory_proto::rr::RecordType::CDS;
use hickory_proto::rr::rdata::opt::EdnsOption;
use hickory_proto::serialize::binary::BinEncodable;
use nix::sys::signal::Signal;

use crate::dns;
use crate::lab::{self, Lab, Process};
use crate::peers::client::{Client, Transport};
use crate::sites::parent_zone::{AGENT_PORT, ParentZone, RESOLVER, SECRET, dsync_records};
use crate::sites::site::Site;

const CHILD: &str = "child.example.net";
const LISTED: &str = "bootstrap = ['child.example.net']";
const SERVERS: &str = "@ NS ns\nns A 10.77.200.10";
/// RFC 9567 §5.
const REPORT_CHANNEL: u16 = 18;

struct Child<'a> {
    parent: ParentZone<'a>,
    knot: Option<Process>,
}

/// A key of `dnssec-keygen`.
struct Key {
    file: String,
    ds: String,
}

impl<'a> Child<'a> {
    fn delegate(lab: &'a Lab, site: &'a Site) -> Self {
        let parent = ParentZone::at_bind(lab, site, &format!("{}$ORIGIN {CHILD}.\n{SERVERS}", dsync_records(lab)));
        site.office.host.ip("address add 10.77.200.10/24 dev eth0");
        site.office.host.ip("address add 10.77.200.11/24 dev eth0");
        Self { parent, knot: None }
    }

    fn tool(&self, program: &str, arguments: &[&str]) -> String {
        let lab = self.parent.lab;
        lab.router.run(Command::new(program).args(arguments).current_dir(lab.path(""))).trim().to_owned()
    }

    fn key(&self, algorithm: &str) -> Key {
        let file = self.tool("dnssec-keygen", &["-q", "-f", "KSK", "-a", algorithm, CHILD]);
        let ds = self.tool("dnssec-dsfromkey", &["-2", &file]).split_once(" DS ").unwrap().1.to_owned();
        Key { file, ds }
    }

    /// Serves `records` and a request for the DS of `wanted`, signed by `keys` so many hours ago.
    fn serve(&mut self, records: &str, keys: &[&Key], wanted: &Key, hours: u32) {
        let lab = self.parent.lab;
        let public: String =
            keys.iter().map(|it| fs::read_to_string(lab.path(it.file.clone() + ".key")).unwrap()).collect();
        lab.write(
            "child.zone",
            &format!("$TTL 2\n@ SOA ns noc 1 60 60 60 2\n{records}\n@ CDS {}\n{public}", wanted.ds),
        );
        let start = format!("now-{}", hours * 3600);
        let options = ["-q", "-z", "-s", &start, "-o", CHILD, "child.zone"];
        self.tool("dnssec-signzone", &options.into_iter().chain(keys.iter().map(|it| &*it.file)).collect::<Vec<_>>());
        self.knot.take().into_iter().for_each(stop);
        let zone = format!("zone:\n  - domain: {CHILD}\n    file: {:?}\n", lab.path("child.zone.signed"));
        self.knot =
            Some(self.parent.knot([10, 77, 200, 10].into(), &format!("server:\n  listen: 10.77.200.11\n{zone}")));
    }

    #[track_caller]
    fn notify(&self, kind: &str) {
        assert!(self.parent.notify(CHILD, kind).exits_with(0).output().contains("acknowledged"));
    }

    fn ds(&self) -> Vec<String> {
        self.parent.records(CHILD, "DS")
    }
}

fn stop(daemon: Process) {
    daemon.signal(Signal::SIGTERM);
    daemon.exits_with(0);
}

#[test]
#[ignore = "needs bind9, bind9-utils, knot, unbound and dig"]
fn a_child_moves_from_rsa_to_ed25519_and_its_older_request_cannot_be_played_again() {
    lab::run(|lab| {
        let site = Site::new(lab);
        let mut child = Child::delegate(lab, &site);
        let [old, new] = &["RSASHA256", "ED25519"].map(|algorithm| child.key(algorithm));
        child.serve(SERVERS, &[old, new], old, 3);
        let mut agent = child.parent.agent(LISTED, SECRET);
        child.parent.wait_for(CHILD, "DS", &[&old.ds]);

        child.serve(SERVERS, &[old, new], new, 1);
        child.notify("cds");
        child.parent.wait_for(CHILD, "DS", &[&new.ds]);

        child.serve(SERVERS, &[old, new], old, 2);
        child.notify("cds");
        agent.wait_for_log("may be a replay");
        agent.signal(Signal::SIGKILL);
        agent.wait_for_exit();
        child.parent.agent(LISTED, SECRET).wait_for_log("may be a replay");
        assert_eq!(child.ds(), [&*new.ds]);
    });
}

#[test]
#[ignore = "needs bind9, bind9-utils, knot, unbound and dig"]
fn name_servers_and_their_glue_follow_the_childs_csync() {
    lab::run(|lab| {
        let site = Site::new(lab);
        let mut child = Child::delegate(lab, &site);
        let key = &child.key("ECDSAP384SHA384");
        child.serve("@ NS other\nother A 10.77.200.11\n@ CSYNC 0 1 A NS", &[key], key, 1);
        child.parent.agent(LISTED, SECRET);

        child.parent.wait_for(CHILD, "NS", &[&format!("other.{CHILD}.")]);
        assert_eq!(child.parent.records(CHILD, "A"), ["10.77.200.11"]);
    });
}

#[test]
#[ignore = "needs bind9, bind9-utils, knot, unbound and dig"]
fn the_scan_covers_a_lost_notification() {
    lab::run(|lab| {
        let site = Site::new(lab);
        let mut child = Child::delegate(lab, &site);
        let [old, new] = &["RSASHA512", "ECDSAP256SHA256"].map(|algorithm| child.key(algorithm));
        child.serve(SERVERS, &[old], old, 2);
        child.parent.agent(&format!("{LISTED}\nscan-interval = 1"), SECRET);
        child.parent.wait_for(CHILD, "DS", &[&old.ds]);

        child.serve(SERVERS, &[old, new], new, 1);
        child.parent.wait_for(CHILD, "DS", &[&new.ds]);
    });
}

#[test]
#[ignore = "needs bind9, bind9-utils, knot, unbound and dig"]
fn an_unlisted_child_an_undelegated_name_and_a_wrong_secret_change_nothing_and_are_logged() {
    lab::run(|lab| {
        let site = Site::new(lab);
        let mut child = Child::delegate(lab, &site);
        let key = &child.key("ED25519");
        child.serve(SERVERS, &[key], key, 1);
        let before = child.parent.records("example.net", "SOA");

        let mut agent = child.parent.agent("bootstrap = ['stranger.example.net']", SECRET);
        child.notify("cds");
        agent
            .wait_for_log(&format!("the CDS of {CHILD} is not taken: it has no DS yet, and `bootstrap` does not list"));
        child.parent.notify("stranger.example.net", "cds").exits_with(0);
        agent.wait_for_log("the CDS of stranger.example.net is not taken: the primary does not delegate it");
        stop(agent);

        let mut agent = child.parent.agent(LISTED, "d3Jvbmc=");
        child.notify("cds");
        agent.wait_for_log("is not taken: the primary 10.77.200.2:53 is of no use: it has another secret");
        assert!(child.ds().is_empty());
        assert_eq!(child.parent.records("example.net", "SOA"), before);
    });
}

#[test]
#[ignore = "needs bind9, knot, unbound and dig"]
fn a_refusal_is_reported_to_the_childs_own_channel_and_to_no_other() {
    lab::run(|lab| {
        let site = Site::new(lab);
        let child = Child::delegate(lab, &site);
        let mut resolver = site.office.host.enter(|| UdpSocket::bind("127.0.0.1:5300")).unwrap();
        resolver.set_read_timeout(Some(lab::PATIENCE)).unwrap();
        let mut agent = child.parent.agent("resolver = '127.0.0.1:5300'", SECRET);
        let notify = |channel: &str| {
            let mut message = dns::query(CHILD, CDS);
            message.metadata.op_code = OpCode::Notify;
            let option = EdnsOption::Unknown(REPORT_CHANNEL, dns::name(channel).to_bytes().unwrap());
            message.edns.as_mut().unwrap().options_mut().insert(option);
            Client::new(&lab.router, (RESOLVER, AGENT_PORT)).tcp().exchange(&message);
        };

        notify("stranger.example.net");
        agent.wait_for_log("is not taken");
        notify(&format!("errors.ns.{CHILD}"));
        let report = resolver.receive_message();
        assert_eq!(report.queries[0].name, dns::name(&format!("_er.59.{CHILD}.18._er.errors.ns.{CHILD}")));
    });
}
