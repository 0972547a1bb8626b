//! The network of the share tests: printers on one subnet, mDNS clients on another, and no DNS anywhere.

use serde_json::Value;

use crate::lab::{Family, Lab, Process, Subnet};
use crate::peers::device::Device;

const CONFIG: &str = "[[share]]\nservices = ['printing']\nfrom = ['printers']\nto = ['wifi']";

pub struct SharedSite<'lab> {
    lab: &'lab Lab,
    pub printers: Subnet,
    pub wifi: Subnet,
}

impl<'lab> SharedSite<'lab> {
    pub fn new(lab: &'lab Lab) -> Self {
        Self { lab, printers: lab.subnet("printers", 1), wifi: lab.subnet("wifi", 2) }
    }

    #[track_caller]
    pub fn serve(&self) -> Process {
        let mut proxy = self.lab.proxy().config(CONFIG).spawn();
        proxy.wait_for_log("link printers is up");
        proxy.wait_for_log("link wifi is up");
        proxy
    }

    /// A printer on `printers`, whose host is named `node` and that number.
    pub fn printer(&self, instance: &str, node: u8) -> Device {
        let addresses = Family::BOTH.map(|family| self.printers.address(family, node));
        Device::printer(instance, &format!("node{node}"), &addresses)
    }

    /// Runs a client command on `wifi`.
    pub fn linkzone(&self, arguments: &[&str]) -> Process {
        self.lab.linkzone_unprivileged(&self.wifi.host, arguments)
    }

    /// The printers that a new client on `wifi` finds, each as `instance at host address`.
    #[track_caller]
    pub fn found(&self) -> Vec<String> {
        let output = self.linkzone(&["browse", "_ipp._tcp", "local", "--json"]).exits_with(0).output();
        let describe = |line| {
            let service: Value = serde_json::from_str(line).unwrap();
            let [instance, host, address] =
                [&service["instance"], &service["host"], &service["addresses"][0]].map(|text| text.as_str().unwrap());
            format!("{instance} at {host} {address}")
        };
        output.lines().map(describe).collect()
    }
}
