//! The units under a real systemd: what `systemctl` and the journal say, and whether the remedies work there.

use crate::lab;
use crate::peers::systemd::Systemd;
use crate::sites::parent_zone::SECRET;
use crate::sites::site::{HOSTNAME, Site};

const CONFIG: &str = "/etc/linkzone/linkzone.toml";
const ERRORS: &str = "journalctl --unit='linkzone*' --priority=err..err --output=cat";
/// Between its tries, a unit is `auto-restart` or `start`.
const STATE: &str = "systemctl show --property=SubState linkzone";
/// It is slow to start, so that it would lose a race for the port.
const DNSMASQ_UNIT: &str = "[Service]
Type=forking
ExecStartPre=sleep 0.5
ExecStart=dnsmasq --conf-file=/dev/null --no-resolv --no-hosts";
const ASK_FOR_RELOAD: &str = r#"
import re, socket
control = socket.socket(socket.AF_UNIX)
control.connect("\0" + re.search(r"@(linkzone-control-\w+)", open("/proc/net/unix").read())[1])
try:
    control.send(b"reload\n")
    print(control.recv(1000) or "no answer")
except ConnectionError:
    print("no answer")
"#;
const AS_USER: &str = "setpriv --reuid=65534 --regid=65534 --clear-groups";

/// Waits for an error in the journal that holds `text`, and runs the command that it gives.
fn follow_remedy(systemd: &Systemd, text: &str) {
    let errors = systemd.wait_for(ERRORS, text);
    let error = errors.lines().rfind(|line| line.contains(text)).unwrap();
    systemd.succeeds(error.split_once("run `").unwrap().1.split_once('`').unwrap().0);
}

#[test]
#[ignore = "needs root, systemd-container and dnsmasq"]
fn a_port_in_use_fails_for_good_and_a_late_address_is_waited_for() {
    lab::run(|lab| {
        let (site, systemd) = (Site::new(lab), Systemd::boot(lab));
        let late = "[listen]\naddresses = ['10.77.9.1']";
        systemd.write("/etc/systemd/system/dnsmasq.service", DNSMASQ_UNIT);
        systemd.write("/etc/systemd/system/boot.target", "[Unit]\nWants=linkzone.service dnsmasq.service");
        systemd.write(CONFIG, &site.config(""));
        systemd.succeeds("systemctl daemon-reload && systemctl start boot.target");
        assert_eq!(systemd.succeeds(STATE), "SubState=failed\n");
        systemd.wait_for(ERRORS, "cannot listen on UDP 0.0.0.0:53: the port is in use");
        assert!(systemd.succeeds("linkzone check").contains("UDP 0.0.0.0:53 is in use by dnsmasq (pid "));
        assert!(
            systemd.succeeds(&format!("{AS_USER} linkzone check")).contains("UDP 0.0.0.0:53 is in use by a program")
        );

        systemd.write(CONFIG, &site.config(late));
        systemd.fails("systemctl start linkzone");
        assert_eq!(systemd.succeeds(STATE), "SubState=failed\n");
        systemd.succeeds("systemctl restart dnsmasq && systemctl stop dnsmasq");

        systemd.fails("systemctl start linkzone");
        lab.router.ip("address add 10.77.9.1/24 dev office");
        systemd.wait_for(STATE, "=running");
        for user in ["", AS_USER] {
            assert!(!systemd.succeeds(&format!("{user} linkzone check")).contains("in use"));
        }

        // The agent's unit gives up on a port too, and its remedy for a low one works.
        let parent = |port: u16| {
            let keys = format!("zones = 'example.net'\nprimary = '127.0.0.1'\nendpoint = '{HOSTNAME}'\nport = {port}");
            systemd.write("/etc/linkzone/parent.toml", &format!("{keys}\n[tsig]\nname = 'key'\nsecret = '{SECRET}'"));
        };
        parent(5352);
        systemd.fails("systemctl start linkzone-parent");
        assert_eq!(systemd.succeeds(&format!("{STATE}-parent")), "SubState=failed\n");
        systemd.wait_for(ERRORS, "0.0.0.0:5352: the port is in use");
        parent(59);
        systemd.fails("systemctl start linkzone-parent");
        let errors = systemd.wait_for(ERRORS, "systemctl edit");
        let settings: Vec<_> = errors.split(' ').filter(|word| word.contains("=CAP_")).collect();
        systemd.succeeds("mkdir /etc/systemd/system/linkzone-parent.service.d");
        systemd.write(
            "/etc/systemd/system/linkzone-parent.service.d/override.conf",
            &format!("[Service]\n{}", settings.join("\n")),
        );
        systemd.succeeds("systemctl daemon-reload && systemctl start linkzone-parent");
        systemd.power_off();
    });
}

#[test]
#[ignore = "needs root, systemd-container and python3"]
fn a_refused_reload_fails_and_each_remedy_works() {
    lab::run(|lab| {
        let (site, systemd) = (Site::new(lab), Systemd::boot(lab));
        let configure = |extra: &str| {
            systemd.write(CONFIG, &site.config(&format!("{extra}\n[listen]\nstatus = false\n[dnssec]\nenabled = true")))
        };
        configure("state-dir = '/srv/linkzone'");
        systemd.fails("systemctl start linkzone");
        systemd.wait_for(ERRORS, "remove `state-dir`");
        configure("");
        systemd.succeeds("systemctl start linkzone && systemctl reload linkzone");

        // A key that only root can read, for a certificate that has expired.
        let (mut params, key) =
            (rcgen::CertificateParams::new([HOSTNAME.to_owned()]).unwrap(), rcgen::KeyPair::generate().unwrap());
        params.not_after = rcgen::date_time_ymd(2001, 1, 5);
        systemd.write("/etc/linkzone/cert.pem", &params.self_signed(&key).unwrap().pem());
        let with_key =
            |path: &str| configure(&format!("[tls]\ncertificate = '/etc/linkzone/cert.pem'\nkey = '{path}'"));
        for (path, afterwards) in
            [("/etc/linkzone/key.pem", "/etc/linkzone/key.pem"), ("/root/other.pem", "/etc/linkzone/other.pem")]
        {
            systemd.write(path, &key.serialize_pem());
            systemd.succeeds(&format!("chmod 600 {path}"));
            with_key(path);
            systemd.fails("systemctl reload linkzone");
            systemd
                .wait_for("systemctl status --lines=0 linkzone", &format!("refused: the service may not read {path}"));
            follow_remedy(&systemd, path);
            with_key(afterwards);
            systemd.succeeds("systemctl reload linkzone");
        }
        assert!(!systemd.succeeds("systemctl status --lines=0 linkzone").contains("refused"));
        systemd.wait_for("journalctl --unit=linkzone --priority=warning..warning", "expired on 5 January 2001");
        systemd.wait_for("journalctl --unit=linkzone --priority=info..info", "reloaded the configuration");

        for command in ["linkzone reload", "linkzone key list", "linkzone key roll"] {
            assert!(systemd.fails(&format!("{AS_USER} {command}")).ends_with("; run this with sudo\n"));
            systemd.succeeds(command);
        }
        systemd.wait_for("journalctl --unit=linkzone", "DNSSEC keys are now");
        // The command knows better than to ask for another user, but the proxy must not rely on that.
        systemd.write("/ask.py", ASK_FOR_RELOAD);
        assert!(systemd.succeeds("python3 /ask.py").contains("refusal"));
        assert_eq!(systemd.succeeds(&format!("{AS_USER} python3 /ask.py")), "no answer\n");

        // Keys that root has copied from a peer.
        systemd.succeeds("cd /var/lib/linkzone && cp dnssec-keys.json copy && mv copy dnssec-keys.json");
        systemd.fails("systemctl reload linkzone");
        follow_remedy(&systemd, "dnssec-keys.json");
        systemd.succeeds("systemctl reload linkzone");
        systemd.power_off();
    });
}
