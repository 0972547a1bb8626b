//! Another router on the site's backbone, with a link of printers and a proxy of its own.

use std::net::IpAddr;
use std::path::PathBuf;

use hickory_proto::rr::RData;
use serde_json::Value;

use super::site::DNS_PORT;
use crate::dns;
use crate::lab::Family::V4;
use crate::lab::{Lab, Process, Subnet};
use crate::peers::device::Device;
use crate::peers::http::report_when;
use crate::peers::responder::Responder;

/// Its router is `NAME-gw.example.net`, and serves `lan` as `NAME.example.net`.
pub struct Building {
    /// The lab as its router sees it.
    pub lab: Lab,
    pub lan: Subnet,
    pub responder: Responder,
    pub address: IpAddr,
    name: &'static str,
}

impl Building {
    /// Its link is subnet `number`, and its way to the site's router is subnet 100 + `number`.
    pub fn new(site: &Lab, name: &'static str, number: u8) -> Self {
        let uplink = site.subnet(&format!("to-{name}"), 100 + number);
        let (lab, address) = (site.around(uplink.host, name), uplink.host_address(V4));
        let lan = lab.subnet("lan", number);
        site.forward();
        site.router.ip(&format!("route add {} via {address}", lan.prefix(V4)));
        Self { responder: Responder::start(&lan.host, &[V4]), lab, lan, address, name }
    }

    /// The configuration that serves `lan`, with `extra` keys or tables.
    pub fn config(&self, extra: &str) -> String {
        let name = self.name;
        format!(
            "hostname = '{name}-gw.example.net'
             {extra}
             [[link]]
             interface = 'lan'
             domain = '{name}.example.net'
             host-domain = '{name}-hosts.example.net'"
        )
    }

    #[track_caller]
    pub fn serve(&self, extra: &str) -> Process {
        self.lab.proxy().config(&self.config(extra)).start(DNS_PORT, &["lan"])
    }

    pub fn certificate(&self) -> PathBuf {
        self.lab.path("state/tls-cert.pem")
    }

    /// The table by which another proxy follows its link, and trusts its certificate.
    pub fn remote(&self) -> String {
        self.remote_with(self.name, &format!("ca = {:?}", self.certificate()))
    }

    /// The same for its zone `ZONE.example.net`, with any `trust`.
    pub fn remote_with(&self, zone: &str, trust: &str) -> String {
        format!("[[remote]]\nname = '{zone}'\ndomain = '{zone}.example.net'\nserver = '{}'\n{trust}\n", self.address)
    }

    /// A printer on `lan`, whose host is named after the building and `node`.
    pub fn printer(&self, instance: &str, node: u8) -> Device {
        Device::printer(instance, &format!("{}{node}", self.name), &[self.lan.address(V4, node)])
    }

    /// What a browse holds for one of its printers.
    pub fn listing(&self, instance: &str) -> RData {
        dns::ptr(&format!("{instance}._ipp._tcp.{}.example.net", self.name))
    }

    #[track_caller]
    pub fn report_when(&self, is_ready: impl Fn(&Value) -> bool) -> Value {
        report_when(&self.lab.router, is_ready)
    }
}
