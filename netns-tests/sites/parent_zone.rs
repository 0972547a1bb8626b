//! What the DNSSEC tests share: a signed `example.net` in the office, its agent, and a resolver that validates it.

use std::net::{IpAddr, Ipv4Addr};
use std::process::Command;

use super::site::{HOST_ZONE, HOSTNAME, Site, ZONE};
use crate::lab::Family::V4;
use crate::lab::{HOST_INTERFACE, Lab, Process, eventually};
use crate::peers::daemons::{dig, escaped, run_unbound};

pub const PARENT: &str = "example.net";
pub const PRIMARY: IpAddr = IpAddr::V4(Ipv4Addr::new(10, 77, 200, 2));
/// Also the agent's endpoint. It is the host's second address, so a reply leaves from it only if the sender sees to
/// that.
pub const RESOLVER: IpAddr = IpAddr::V4(Ipv4Addr::new(10, 77, 200, 53));
pub const AGENT_PORT: u16 = 5359;
pub const SECRET: &str = "c2VjcmV0IG9mIHRoZSBsYWIsIDMyIGJ5dGVzIGxvbmc=";

pub struct ParentZone<'a> {
    pub lab: &'a Lab,
    pub site: &'a Site<'a>,
    /// Of the TSIG key.
    algorithm: &'static str,
}

impl<'a> ParentZone<'a> {
    /// Knot as the primary, with `records` beside the zone's own.
    pub fn at_knot(lab: &'a Lab, site: &'a Site, records: &str) -> Self {
        let parent = Self::prepare(lab, site, "hmac-sha256", records);
        let settings = format!(
            "key:\n  - id: agent\n    algorithm: {}\n    secret: {SECRET}\n\
             acl:\n  - id: agent\n    key: agent\n    action: [update, transfer]\n\
             zone:\n  - domain: {PARENT}\n    file: {:?}\n    acl: agent\n    dnssec-signing: on\n",
            parent.algorithm,
            lab.path("parent.zone"),
        );
        parent.knot(PRIMARY, &settings);
        parent.start_resolver()
    }

    /// The same with BIND.
    pub fn at_bind(lab: &'a Lab, site: &'a Site, records: &str) -> Self {
        let parent = Self::prepare(lab, site, "hmac-sha512", records);
        let settings = format!(
            r#"options {{
                 listen-on {{ {PRIMARY}; }}; listen-on-v6 {{ none; }};
                 recursion no; dnssec-validation no; notify no; pid-file none; session-keyfile none;
               }};
               controls {{ }};
               key agent {{ algorithm {}; secret "{SECRET}"; }};
               zone "{PARENT}" {{
                 type primary; file "parent.zone"; check-names ignore; dnssec-policy default;
                 allow-update {{ key agent; }}; allow-transfer {{ key agent; }};
               }};"#,
            parent.algorithm
        );
        let mut command = Command::new("named");
        command.args(["-g", "-n", "1", "-c"]).arg(lab.write("named.conf", &settings));
        lab.spawn(&site.office.host, "named", &mut command).wait_for_log(" running\n");
        parent.start_resolver()
    }

    fn prepare(lab: &'a Lab, site: &'a Site, algorithm: &'static str, records: &str) -> Self {
        site.office.host.ip(&format!("address add {RESOLVER}/24 dev {HOST_INTERFACE}"));
        let gateway = site.office.router_address(V4);
        let own = format!("@ SOA ns noc 1 60 60 60 2\n@ NS ns\nns A {PRIMARY}\nagent A {RESOLVER}");
        lab.write("parent.zone", &format!("$TTL 2\n{own}\n{HOSTNAME}. A {gateway}\n{records}\n"));
        Self { lab, site, algorithm }
    }

    /// Runs Knot in the office at `address`.
    pub fn knot(&self, address: IpAddr, settings: &str) -> Process {
        let file = self.lab.write(format!("knot-{address}/knot.conf"), "");
        let folder = file.parent().unwrap();
        let common = format!(
            "server:\n  listen: {address}\n  rundir: {folder:?}\n  udp-workers: 1\n  tcp-workers: 1\n\
             database:\n  storage: {folder:?}\n\
             log:\n  - target: stderr\n    any: info\n"
        );
        let mut command = Command::new("knotd");
        command.arg("-c").arg(self.lab.write(&file, &(common + settings)));
        let mut knot = self.lab.spawn(&self.site.office.host, "knotd", &mut command);
        knot.wait_for_log("server started");
        knot.wait_for_log("] loaded, serial");
        knot
    }

    /// Unbound, which has the zone's key as its trust anchor and refuses names elsewhere.
    fn start_resolver(self) -> Self {
        eventually(|| {
            let signed = dig(&self.site.office.host, PRIMARY, &["+dnssec", HOSTNAME, "NSEC"]);
            (signed.len() > 1).then_some(()).ok_or("the parent zone is not signed".to_owned())
        });
        let settings = format!(
            r#"server:
                 interface: 127.0.0.1
                 interface: {RESOLVER}
                 access-control: 10.77.0.0/16 allow
                 val-log-level: 2
                 aggressive-nsec: yes
                 trust-anchor: "{PARENT}. DNSKEY {}"
                 local-zone: "." refuse
                 local-zone: "{PARENT}" transparent
               stub-zone:
                 name: "."
                 stub-addr: {PRIMARY}
               stub-zone:
                 name: "{PARENT}"
                 stub-addr: {PRIMARY}"#,
            self.trust_anchor()
        );
        run_unbound(self.lab, &self.site.office.host, &settings);
        self
    }

    /// The data of the zone's key-signing key.
    pub fn trust_anchor(&self) -> String {
        self.records(PARENT, "DNSKEY").into_iter().find(|key| key.starts_with("257")).unwrap()
    }

    /// Starts the agent, with `extra` keys.
    pub fn agent(&self, extra: &str, secret: &str) -> Process {
        let config = format!(
            "zones = ['{PARENT}']
             primary = '{PRIMARY}'
             endpoint = 'agent.{PARENT}'
             state-dir = 'agent'
             tsig = {{ name = 'agent', algorithm = '{}', secret = '{secret}' }}
             {extra}",
            self.algorithm
        );
        self.lab.write("parent.toml", &config);
        let mut agent = self.lab.linkzone(&self.site.office.host, &["parent", "--config", "parent.toml"]);
        agent.wait_for_log("listening for notifications");
        agent
    }

    /// Changes the zone as a person would, with commands of `nsupdate`.
    pub fn update(&self, commands: &str) {
        let script = format!("server {PRIMARY}\nzone {PARENT}\ncheck-names off\n{commands}\nsend\n");
        let key = format!("{}:agent:{SECRET}", self.algorithm);
        self.site.office.host.run(Command::new("nsupdate").args(["-y", &key]).arg(self.lab.write("update", &script)));
    }

    /// The data that the primary has for `owner`, in order, be it in an answer or a referral.
    pub fn records(&self, owner: &str, kind: &str) -> Vec<String> {
        let options = ["+noshort", "+noall", "+answer", "+authority", "+additional", "+nosplit", "+norecurse"];
        let lines = dig(&self.site.office.host, PRIMARY, &[&options[..], &[&escaped(owner), kind]].concat());
        let fields = lines.iter().map(|line| line.split_whitespace().collect::<Vec<_>>());
        let mut data: Vec<_> = fields.filter(|it| it[3] == kind).map(|it| it[4..].join(" ")).collect();
        data.sort();
        data
    }

    #[track_caller]
    pub fn wait_for(&self, owner: &str, kind: &str, expected: &[&str]) {
        eventually(|| {
            let found = self.records(owner, kind);
            (found == expected).then_some(()).ok_or(format!("{owner} {kind} is {found:?}, not {expected:?}"))
        });
    }

    /// Waits until the DS of each of the proxy's zones is the one that it asks for.
    #[track_caller]
    pub fn wait_for_proxys_ds(&self) {
        for zone in [ZONE, HOST_ZONE] {
            let cds =
                dig(&self.site.office.host, self.site.office.router_address(V4), &[&escaped(zone), "CDS", "+nosplit"]);
            self.wait_for(zone, "DS", &[&cds[0]]);
        }
    }

    /// Runs `linkzone notify` on the router.
    pub fn notify(&self, zone: &str, kind: &str) -> Process {
        self.lab.linkzone(&self.lab.router, &["notify", zone, "--type", kind, "--server", &RESOLVER.to_string()])
    }
}

/// The DSYNC records that the agent prints.
pub fn dsync_records(lab: &Lab) -> String {
    let config = format!(
        "zones = ['{PARENT}']\nprimary = '{PRIMARY}'\nendpoint = 'agent.{PARENT}'\n\
         tsig = {{ name = 'agent', secret = '{SECRET}' }}"
    );
    lab.write("parent.toml", &config);
    lab.linkzone(&lab.router, &["parent", "--config", "parent.toml", "--print"]).exits_with(0).output()
}

/// The NS records of the proxy's zones.
pub fn delegations() -> String {
    [ZONE, HOST_ZONE].map(|zone| format!("{} NS {HOSTNAME}.\n", escaped(zone))).concat()
}

/// What a proxy's configuration needs to sign.
pub fn signing() -> String {
    format!("dnssec = {{ enabled = true, resolver = '{RESOLVER}' }}")
}
