//! Long-Lived Queries: the proxy with a client made by hand, and with our own.

use std::collections::BTreeSet;
use std::process::Command;
use std::thread;
use std::time::Duration;

use hickory_proto::op::{Message, MessageType};
use hickory_proto::rr::RecordType::PTR;
use nix::sys::signal::Signal;

use crate::dns;
use crate::lab::Family::{self, V4};
use crate::lab::{self, Process, eventually, within};
use crate::peers::client::{Client, Transport};
use crate::peers::responder::Responder;
use crate::sites::site::{DNS_PORT, LLQ_PORT, PRINTERS, Site, ZONE, listing};

const SETUP: u8 = 1;
const REFRESH: u8 = 2;
const EVENT: u8 = 3;
/// Time for many LLQs in a row to be lost, found lost and set up again.
const RECOVERY: Duration = Duration::from_mins(5);

/// A message about the printers whose one option is LLQ.
fn message(kind: MessageType, id: u16, opcode: u8, llq: [u8; 8], lease: u32) -> Vec<u8> {
    let mut message = dns::query(PRINTERS, PTR);
    (message.metadata.id, message.metadata.message_type) = (id, kind);
    let mut packet = message.to_vec().unwrap();
    // The packet ends with the length of the OPT record's data.
    *packet.last_mut().unwrap() = 22;
    [&packet[..], &[0, 1, 0, 18, 0, 1, 0, opcode, 0, 0], &llq, &lease.to_be_bytes()].concat()
}

/// The next message, which must have `opcode` and no error, and its LLQ ID.
#[track_caller]
fn receive(transport: &mut dyn Transport, opcode: u8) -> (Message, [u8; 8]) {
    let packet = transport.receive_packet().unwrap();
    let option: &[u8; 22] = packet.last_chunk().unwrap();
    assert_eq!(option[..10], [0, 1, 0, 18, 0, 1, 0, opcode, 0, 0]);
    (dns::decode(&packet), option[10..18].try_into().unwrap())
}

fn watch(site: &Site) -> Process {
    site.linkzone(&["watch", PRINTERS, "PTR", "--via", "llq"])
}

/// What a watch has printed, as `+Plotter` or `-Plotter`.
fn changes(watch: &Process) -> Vec<String> {
    let change = |line: &str| Some(format!("{}{}", &line[..1], line.split_once(" PTR ")?.1.split_once('.')?.0));
    watch.output().lines().filter_map(change).collect()
}

#[track_caller]
fn wait_for_set(watch: &Process, expected: &[impl ToString]) {
    let expected: BTreeSet<_> = expected.iter().map(ToString::to_string).collect();
    within(RECOVERY, || {
        let mut set = BTreeSet::new();
        for change in changes(watch) {
            let (mark, instance) = change.split_at(1);
            assert!(if mark == "+" { set.insert(instance.to_owned()) } else { set.remove(instance) }, "{change}");
        }
        (set == expected).then_some(()).ok_or(format!("the set is {set:?}, not {expected:?}"))
    });
}

#[test]
fn an_llq_runs_its_course_over_udp_and_tcp_on_both_ports_in_both_families() {
    lab::run(|lab| {
        let site = Site::new(lab);
        let responder = Responder::start(&site.lan.host, &[V4]);
        responder.plug_in(&site.printer("Plotter", 30));
        site.serve();
        let mut transports: Vec<Box<dyn Transport>> = Vec::new();
        for (family, port) in Family::BOTH.into_iter().flat_map(|it| [(it, LLQ_PORT), (it, DNS_PORT)]) {
            let client = Client::new(&site.office.host, (site.office.router_address(family), port));
            transports.extend([Box::new(client.udp()) as Box<dyn Transport>, Box::new(client.tcp())]);
        }
        let ask = |transport: &mut dyn Transport, opcode, llq, lease| {
            transport.send_packet(&message(MessageType::Query, 7, opcode, llq, lease));
            receive(transport, opcode)
        };

        for transport in &mut transports {
            let (challenge, llq) = ask(&mut **transport, SETUP, [0; 8], 600);
            assert_eq!(dns::answers(&challenge), []);
            assert_eq!(dns::answers(&ask(&mut **transport, SETUP, llq, 600).0), [listing("Plotter")]);
        }
        responder.announce(&site.printer("Inkjet", 31));
        for transport in &mut transports {
            let (event, llq) = receive(&mut **transport, EVENT);
            assert_eq!(dns::answers(&event), [listing("Inkjet")]);
            transport.send_packet(&message(MessageType::Response, event.metadata.id, EVENT, llq, 0));
            for lease in [600, 0] {
                assert_eq!(ask(&mut **transport, REFRESH, llq, lease).1, llq);
            }
        }
    });
}

#[test]
fn the_client_follows_in_either_family_and_gives_its_place_back_when_it_ends() {
    lab::run(|lab| {
        let site = Site::new(lab);
        Responder::start(&site.lan.host, &[V4]).plug_in(&site.printer("Plotter", 30));
        for family in Family::BOTH {
            let server = site.office.router_address(family).to_string();
            let config = site.config(&format!("[listen]\naddresses = ['{server}']\n[limits]\nllqs = 1"));
            let mut proxy = lab.proxy().config(&config).spawn();
            proxy.wait_for_log("link lan1 is up");
            proxy.wait_for_log("(TLS)");
            let arguments = ["watch", PRINTERS, "PTR", "--via", "llq", "--server", &server];
            for _ in 0..2 {
                let mut holder = lab.linkzone(&site.office.host, &arguments);
                holder.wait_for_stdout("Plotter");
                assert!(lab.linkzone(&site.office.host, &arguments).exits_with(1).log().contains("it is full"));
                holder.signal(Signal::SIGINT);
                assert!(holder.exits_with(0).log().contains("live, by LLQ"));
            }
            let browse = lab.linkzone(&site.office.host, &["browse", PRINTERS, "--via", "llq", "--server", &server]);
            assert!(browse.exits_with(1).log().contains("it is full"), "a list with gaps is no success");
            proxy.signal(Signal::SIGTERM);
            proxy.exits_with(0);
        }
    });
}

#[test]
fn static_records_are_asked_for_once_and_the_type_any_is_an_error() {
    lab::run(|lab| {
        let site = Site::new(lab);
        site.serve();

        let mut fixed = site.linkzone(&["watch", ZONE, "NS", "--via", "llq"]);
        fixed.wait_for_stdout("NS gateway.example.net.");
        assert!(fixed.log().contains("asked once"));
        assert!(site.linkzone(&["watch", PRINTERS, "ANY", "--via", "llq"]).exits_with(2).log().contains("type ANY"));
    });
}

#[test]
fn after_a_restart_of_the_proxy_the_client_sets_up_again_and_reports_only_true_differences() {
    lab::run(|lab| {
        let site = Site::new(lab);
        let responder = Responder::start(&site.lan.host, &[V4]);
        let leaver = site.printer("Leaver", 31);
        responder.plug_in(&site.printer("Stayer", 30));
        responder.plug_in(&leaver);
        let proxy = site.serve();
        let watch = watch(&site);
        wait_for_set(&watch, &["Stayer", "Leaver"]);

        proxy.signal(Signal::SIGTERM);
        proxy.exits_with(0);
        responder.unplug(&leaver);
        responder.plug_in(&site.printer("Newcomer", 32));
        site.serve();

        wait_for_set(&watch, &["Stayer", "Newcomer"]);
        assert_eq!(changes(&watch)[2..], ["+Newcomer", "-Leaver"]);
    });
}

#[test]
#[ignore = "needs nftables"]
fn with_a_fifth_of_the_packets_lost_the_client_ends_with_the_right_set() {
    lab::run(|lab| {
        let site = Site::new(lab);
        let responder = Responder::start(&site.lan.host, &[V4]);
        site.serve();
        let instance = |node: u8| format!("{node:060}");
        let printer = |node| site.printer(&instance(node), node);
        responder.plug_in(&printer(10));
        // A command gives up on trouble at its very start, so the loss begins after that.
        let watch = watch(&site);
        wait_for_set(&watch, &[instance(10)]);
        let nft = |rules: &str| lab.router.run(Command::new("nft").arg(rules));
        nft("add table inet lossy; add counter inet lossy lost");
        for (hook, side) in [("input", "iifname"), ("output", "oifname")] {
            nft(&format!("add chain inet lossy {hook} {{ type filter hook {hook} priority 0; }}"));
            let lose = "meta l4proto udp numgen random mod 5 0 counter name lost drop";
            nft(&format!("add rule inet lossy {hook} {side} office {lose}"));
        }

        // Twenty printers at a time, the oldest giving way to a new one, until chance has done some harm.
        let mut last = 10;
        while last < 50 || nft("list counter inet lossy lost").contains("packets 0 ") {
            last += 1;
            responder.announce(&printer(last));
            if last >= 30 {
                responder.say_goodbye(&printer(last - 20));
            }
            thread::sleep(Duration::from_millis(100));
        }

        wait_for_set(&watch, &(last - 19..=last).map(instance).collect::<Vec<_>>());
    });
}

#[test]
#[ignore = "needs tshark"]
fn tshark_decodes_every_message_of_client_and_proxy() {
    lab::run(|lab| {
        let site = Site::new(lab);
        let responder = Responder::start(&site.lan.host, &[V4]);
        let printer = site.printer("Plotter", 30);
        responder.plug_in(&printer);
        site.serve();
        let mut command = Command::new("tshark");
        command.args(["-nl", "-i", "office", "-f", &format!("udp port {LLQ_PORT}")]);
        command.args(["-d", &format!("udp.port=={LLQ_PORT},dns"), "-T", "fields"]);
        let fields = ["dns.flags.response", "dns.opt.code", "dns.count.answers", "_ws.malformed", "_ws.expert.message"];
        command.args(fields.iter().flat_map(|it| ["-e", it])).env("TMPDIR", lab.path(""));
        let mut tshark = lab.spawn(&lab.router, "tshark", &mut command);
        tshark.wait_for_log("Capture started");

        let mut watch = watch(&site);
        watch.wait_for_stdout("+ ");
        responder.say_goodbye(&printer);
        watch.wait_for_stdout("- ");
        watch.signal(Signal::SIGINT);

        // The handshake, an event and its acknowledgment, and the refresh that cancels. The last two fields are empty.
        let expected = BTreeSet::from(["0\t1\t0\t\t", "1\t1\t0\t\t", "1\t1\t1\t\t"].map(String::from));
        eventually(|| {
            // tshark remarks on the TTL of -1 by which RFC 8764 §6.2 marks a removal.
            let output = tshark.output().replace("The uppermost bit of the TTL is set (RFC 2181, section 8)", "");
            let output = output.replace("False", "0").replace("True", "1");
            let is_clean = output.lines().map(String::from).collect::<BTreeSet<_>>() == expected;
            (is_clean && output.lines().count() >= 8).then_some(()).ok_or(output)
        });
    });
}
