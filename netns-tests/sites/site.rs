//! The network that most tests share: printers on one subnet, clients on another, the proxy between them.

use hickory_proto::rr::RData;

use crate::dns;
use crate::lab::{Family, Lab, Process, Subnet};
use crate::peers::client::Client;
use crate::peers::device::Device;

pub const DNS_PORT: u16 = 53;
pub const TLS_PORT: u16 = 853;
pub const LLQ_PORT: u16 = 5352;
pub const HOSTNAME: &str = "gateway.example.net";
pub const ZONE: &str = "First Floor.example.net";
pub const HOST_ZONE: &str = "floor1.example.net";
/// Where the printers of `lan1` are listed.
pub const PRINTERS: &str = "_ipp._tcp.First Floor.example.net";

pub struct Site<'lab> {
    lab: &'lab Lab,
    /// On `lan1`, which is served.
    pub lan: Subnet,
    /// On `office`, which is not.
    pub office: Subnet,
}

impl<'lab> Site<'lab> {
    pub fn new(lab: &'lab Lab) -> Self {
        Self { lab, lan: lab.subnet("lan1", 1), office: lab.subnet("office", 200) }
    }

    /// The configuration that serves `lan1`, with `extra` keys or tables.
    ///
    /// `negative-wait` is long so that a responder short of CPU time is never taken for an absent one.
    pub fn config(&self, extra: &str) -> String {
        let reverse = Family::BOTH.map(|family| self.lan.prefix(family));
        format!(
            "hostname = '{HOSTNAME}'
             negative-wait = 6
             {extra}
             [[link]]
             interface = 'lan1'
             domain = '{ZONE}'
             host-domain = '{HOST_ZONE}'
             reverse = {reverse:?}"
        )
    }

    #[track_caller]
    pub fn serve(&self) -> Process {
        self.serve_with("")
    }

    #[track_caller]
    pub fn serve_with(&self, extra: &str) -> Process {
        self.lab.proxy().config(&self.config(extra)).start(DNS_PORT, &["lan1"])
    }

    /// A client in the office.
    pub fn client(&self, family: Family) -> Client {
        Client::new(&self.office.host, (self.office.router_address(family), DNS_PORT))
    }

    /// Runs a client command in the office, with the proxy as its resolver.
    pub fn linkzone(&self, arguments: &[&str]) -> Process {
        let server = self.office.router_address(Family::V4).to_string();
        self.lab.linkzone(&self.office.host, &[arguments, &["--server", &server]].concat())
    }

    /// With `add`, bars the office from a port, such as `tcp dport 853`. With `delete`, lets it through again.
    pub fn firewall(&self, action: &str, port: &str) {
        for family in ["-4", "-6"] {
            self.office.host.ip(&format!("{family} rule {action} ipproto {port} prohibit"));
        }
    }

    /// A printer on `lan1`, whose host is named `node` and that number.
    pub fn printer(&self, instance: &str, node: u8) -> Device {
        Device::printer(instance, &format!("node{node}"), &Family::BOTH.map(|family| self.lan.address(family, node)))
    }
}

/// What a browse of `lan1` holds for one printer.
pub fn listing(instance: &str) -> RData {
    dns::ptr(&format!("{instance}.{PRINTERS}"))
}
