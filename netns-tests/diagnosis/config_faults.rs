//! What still works while the configuration file is wrong, and the remedies that need a network to be followed.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use nix::sys::signal::Signal;

use crate::lab::{self, Family, Lab, Process, eventually};
use crate::sites::site::Site;

const SHARE: &str = "[[share]]\nservices = 'printing'\nfrom = 'lan1'\nto = 'lan2'\n";
const STATUS: [&str; 3] = ["status", "--config", "linkzone.toml"];

fn serve(lab: &Lab, config: &str) -> Process {
    let proxy = lab.proxy().config(config).spawn();
    eventually(|| {
        let mut status = lab.linkzone(&lab.router, &STATUS);
        status.wait_for_exit().success().then_some(()).ok_or(status.log())
    });
    proxy
}

#[test]
fn status_finds_its_listener_in_a_file_with_a_typo() {
    lab::run(|lab| {
        let good = format!("[listen]\nstatus = '127.0.0.1:8099' # moved\n{SHARE}");
        let _proxy = serve(lab, &good);

        for file in [
            good.replace("from", "form").into_bytes(),
            good.replace("[listen]", "[listen").into_bytes(),
            good.replace("'127.0.0.1:8099'", "127.0.0.1:8099").into_bytes(),
            format!("allow = ['local'\n#status = '127.0.0.1:1'\n{good}").into_bytes(),
            format!("listen = {{ dns-port = 0, Status = \"127.0.0.1:8099\" }}\n{SHARE}").into_bytes(),
            format!("negative-wait = 1,5\nlisten.status = '0.0.0.0:8099'\n{SHARE}").into_bytes(),
            [b"# B\xfcro\n", good.as_bytes()].concat(),
        ] {
            fs::write(lab.path("linkzone.toml"), file).unwrap();
            let status = lab.linkzone(&lab.router, &STATUS).exits_with(0);
            let notes = status.log();
            assert!(status.output().contains("version"), "{}", status.output());
            assert!(notes.contains("note: linkzone.toml, line ") && notes.contains("the file's status"), "{notes}");
        }

        lab.write("linkzone.toml", "colour = 1\n[listen]\nstatus = false");
        assert!(lab.linkzone(&lab.router, &STATUS).exits_with(2).log().contains("is off"));
    });
}

#[test]
fn status_asks_the_default_listener_and_says_so_when_the_file_names_none_or_is_closed() {
    lab::run(|lab| {
        let _proxy = serve(lab, SHARE);
        let default = "note: asking the default status listener, 127.0.0.1:8053";

        let file = lab.write("linkzone.toml", &SHARE.replace("from", "form"));
        assert!(lab.linkzone(&lab.router, &STATUS).exits_with(0).log().contains(default));

        fs::set_permissions(file, Permissions::from_mode(0o000)).unwrap();
        let notes = lab.linkzone_unprivileged(&lab.router, &STATUS).exits_with(0).log();
        assert!(notes.contains("Permission denied") && notes.contains(default), "{notes}");

        let slip = lab.linkzone(&lab.router, &["status", "--config", "missing.toml"]).exits_with(2).log();
        assert!(slip.contains("missing.toml: cannot read it"), "{slip}");
    });
}

fn warnings(lab: &Lab, config: &str) -> String {
    lab.write("check.toml", config);
    lab.linkzone(&lab.router, &["check", "--config", "check.toml"]).exits_with(0).log()
}

/// The text between `start` and `end`.
fn part<'a>(text: &'a str, start: &str, end: &str) -> &'a str {
    text.split_once(start).and_then(|(_, rest)| rest.split(end).next()).unwrap_or_else(|| panic!("{start} in {text}"))
}

#[test]
#[ignore = "needs glibc's getent"]
fn getent_resolves_a_host_only_once_the_warning_about_its_domain_is_followed() {
    lab::run(|lab| {
        Site::new(lab);
        let link = "hostname = 'gw.example.net'\n[[link]]\ninterface = 'lan1'\ndomain = 'Building 1.example.net'\n";
        let service = "[[service]]\nlink = 'lan1'\nname = 'A'\ntype = '_ipp._tcp'\nport = 631\nhost = 'spool'\n\
                       addresses = '10.9.0.5'";
        let resolves = |config: &str, host: &str| {
            let mut proxy = lab.proxy().config(&format!("{config}\n{service}")).start(53, &["lan1"]);
            let mut getent = Command::new("getent");
            let found = lab.spawn(&lab.router, "getent", getent.args(["-s", "dns", "hosts", host])).wait_for_exit();
            proxy.signal(Signal::SIGTERM);
            proxy.wait_for_exit();
            found.success()
        };
        assert!(!resolves(link, "spool.Building 1.example.net"));

        let cured = format!("{link}{}", part(&warnings(lab, link), "add a line like ", "\n"));
        assert_eq!(warnings(lab, &cured), "");
        assert!(resolves(&cured, "spool.building-1.example.net"));
    });
}

#[test]
fn the_remedies_for_rules_and_shares_work() {
    lab::run(|lab| {
        let site = Site::new(lab);
        let share = SHARE.replace("lan2", "office");
        let deny = |keys: &str| format!("{share}[[rule]]\naction = 'deny'\nservices = '_ssh._tcp'\n{keys}\n");

        lab.router.ip("address add fd00:99::1/64 dev office nodad");
        let v4 = site.office.prefix(Family::V4);
        let said = warnings(lab, &deny(&format!("clients = '{v4}'")));
        let others = part(&said, "also ask from ", ";");
        assert!(others.contains("fd00:99::/64") && others.contains(&site.office.prefix(Family::V6)), "{said}");
        assert_eq!(warnings(lab, &deny(&format!("clients = ['{v4}', {others}]"))), "");
        assert_eq!(warnings(lab, &deny(part(&said, "replace `clients` with ", "\n"))), "");

        let hidden = format!("{share}[[rule]]\naction = 'deny'\n");
        let said = warnings(lab, &hidden);
        let keys = part(&said, "first that has ", "\n").replace("], ", "]\n");
        assert!(keys.contains("services = "), "the rule opens no more than the share: {keys}");
        assert_eq!(warnings(lab, &format!("[[rule]]\n{keys}\n{hidden}")), "");

        lab.router.ip("address flush dev lan1 scope global");
        assert!(warnings(lab, &share).contains("add an [[interface]] with name = \"lan1\""));
        assert_eq!(warnings(lab, &format!("{share}[[interface]]\nname = 'lan1'\nsubnets = '10.9.0.0/24'")), "");
        assert_eq!(warnings(lab, &format!("{share}routed = '10.9.0.0/24'")), "");

        let remote = "routed = '10.9.0.0/24'\n[[remote]]\nname = 'annex'\ndomain = 'annex.example.net'";
        assert!(warnings(lab, &format!("{share}{remote}")).contains("or a share's `from`"));
        assert_eq!(warnings(lab, &format!("{}{remote}", share.replace("'lan1'", "['lan1', 'annex']"))), "");
    });
}

#[test]
fn the_log_and_the_delegation_repeat_the_warnings_about_names() {
    lab::run(|lab| {
        lab.subnet("lan1", 1);
        let config = "hostname = 'gw.example.net'\n[[link]]\ninterface = 'lan1'\ndomain = 'büro.example'";
        let mut proxy = serve(lab, config);

        proxy.wait_for_log("xn--bro-hoa.example");
        let log = lab.linkzone(&lab.router, &["delegation", "--config", "linkzone.toml"]).exits_with(0).log();
        assert!(log.contains("xn--bro-hoa.example"), "{log}");
    });
}
