//! The units in `systemd/`: what systemd makes of them, and whether their sandbox has room for the proxy.

use std::collections::BTreeSet;
use std::fs;
use std::path::PathBuf;
use std::process::Command;

use hickory_proto::rr::RecordType::{PTR, SOA};

use crate::daemon::supervision::Service;
use crate::dns;
use crate::lab::{self, Family, Lab, eventually};
use crate::peers::client::Transport;
use crate::peers::follower::Follower;
use crate::peers::http::get;
use crate::peers::responder::Responder;
use crate::sites::building::Building;
use crate::sites::site::{PRINTERS, Site, ZONE, listing};

const UNIT: &str = include_str!("../../systemd/linkzone.service");

fn units() -> Vec<PathBuf> {
    let folder = fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/systemd")).unwrap();
    let units: Vec<_> = folder.map(|entry| entry.unwrap().path()).collect();
    assert!(!units.is_empty());
    units
}

/// Each value of `key` in the proxy's unit.
fn settings(key: &str) -> impl Iterator<Item = &'static str> {
    UNIT.lines().filter_map(move |line| line.strip_prefix(key)?.strip_prefix('='))
}

/// The system calls that a word of a filter stands for.
fn expand(lab: &Lab, word: &str) -> BTreeSet<String> {
    if !word.starts_with('@') {
        return [word.to_owned()].into();
    }
    let listed = lab.router.run(Command::new("systemd-analyze").args(["syscall-filter", word]));
    let members = listed.lines().skip(1).map(str::trim).filter(|line| !line.is_empty() && !line.starts_with('#'));
    members.flat_map(|member| expand(lab, member)).collect()
}

fn allowed_calls(lab: &Lab) -> BTreeSet<String> {
    let calls = |words: &str| words.split(' ').flat_map(|word| expand(lab, word)).collect::<BTreeSet<_>>();
    settings("SystemCallFilter").fold(BTreeSet::new(), |allowed, filter| match filter.strip_prefix('~') {
        Some(denied) => &allowed - &calls(denied),
        None => &allowed | &calls(filter),
    })
}

/// What strace sees of a proxy's whole life, a line for each call.
fn trace_of_a_full_run(lab: &Lab) -> Vec<String> {
    let site = Site::new(lab);
    Responder::start(&site.lan.host, &Family::BOTH).plug_in(&site.printer("Plotter", 30));
    let mut service = Service::start(lab, &site, &["strace", "--daemonize", "--follow-forks", "--output=trace"]);
    for family in Family::BOTH {
        site.client(family).wait_for(PRINTERS, PTR, &[listing("Plotter")]);
        assert_eq!(site.client(family).tcp().exchange(&dns::query(ZONE, SOA)).answers.len(), 1);
    }
    Follower::start(lab, &site, PRINTERS, PTR).wait_for(&[listing("Plotter")]);
    for path in ["/", "/status.json", "/metrics"] {
        assert_eq!(get(&lab.router, path).code, 200);
    }
    lab.subnet("lan2", 2);
    // Only the C library knows of a peer's address.
    let annex = Building::new(lab, "annex", 3);
    annex.responder.plug_in(&annex.printer("Photo", 30));
    let remote = annex.remote_with("annex", &format!("pin = '{}'", annex.serve("peers = 'standby.example.net'").pin()));
    let tables =
        "[[link]]\ninterface = 'lan2'\ndomain = 'second.example.net'\n[[group]]\ndomain = 'campus.example.net'";
    lab.proxy().config(&site.config(&(remote + tables)));
    service.reload();
    lab.linkzone(&lab.router, &["reload"]).exits_with(0);
    service.expect_reload();
    service.process.wait_for_log("link lan2 is up");
    site.client(Family::V4).wait_for(
        "_ipp._tcp.campus.example.net",
        PTR,
        &[listing("Plotter"), annex.listing("Photo")],
    );
    service.stop();

    let trace = eventually(|| {
        let trace = fs::read_to_string(lab.path("trace")).unwrap();
        trace.contains("exit_group(").then_some(trace).ok_or("the trace has no end".to_owned())
    });
    let calls = trace.lines().filter_map(|line| Some(line.split_once(' ')?.1.trim_start()));
    // What comes before is setpriv's.
    let calls = calls.skip_while(|call| !call.starts_with("execve(\"./linkzone\""));
    calls.filter(|call| call.starts_with(|it: char| it.is_ascii_lowercase())).map(str::to_owned).collect()
}

#[test]
#[ignore = "needs systemd-analyze"]
fn systemd_has_nothing_to_say_about_any_unit() {
    lab::run(|lab| {
        for unit in units() {
            // It checks that the programs exist.
            let text = fs::read_to_string(&unit).unwrap().replace("/usr/bin/linkzone", env!("CARGO_BIN_EXE_linkzone"));
            let copy = lab.write(unit.file_name().unwrap(), &text);
            let mut command = Command::new("systemd-analyze");
            let verdict =
                lab.spawn(&lab.router, "verify", command.args(["verify", "--man=no"]).arg(copy)).exits_with(0);
            assert_eq!(verdict.log() + &verdict.output(), "", "{unit:?}");
        }
    });
}

#[test]
#[ignore = "needs systemd-analyze"]
fn no_unit_has_an_exposure_above_two() {
    lab::run(|lab| {
        for unit in units() {
            // The threshold is in tenths.
            let options = ["security", "--offline=true", "--threshold=20"];
            let report = lab.router.run(Command::new("systemd-analyze").args(options).arg(unit));
            assert!(report.contains("Overall exposure level"), "{report}");
        }
    });
}

#[test]
#[ignore = "needs strace and systemd-analyze"]
fn the_sandbox_allows_every_call_that_the_proxy_makes_and_just_the_families_that_it_uses() {
    lab::run(|lab| {
        let trace = trace_of_a_full_run(lab);

        let made: BTreeSet<_> = trace.iter().filter_map(|call| Some(call.split_once('(')?.0.to_owned())).collect();
        assert!(made.contains("accept4") && made.contains("fsync"), "the trace is not whole: {made:?}");
        assert_eq!(&made - &allowed_calls(lab), BTreeSet::new(), "SystemCallFilter bars these");

        let families = trace.iter().filter_map(|call| call.strip_prefix("socket(")?.split(',').next());
        let allowed = settings("RestrictAddressFamilies").flat_map(|it| it.split(' '));
        assert_eq!(families.collect::<BTreeSet<_>>(), allowed.collect());

        let is_executable_data = |call: &&String| call.contains("PROT_WRITE|PROT_EXEC");
        assert_eq!(trace.iter().find(is_executable_data), None, "MemoryDenyWriteExecute bars this");
    });
}
