//! A link between the router and one host, and the address plan.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::atomic::{AtomicU32, Ordering};

use super::{Host, Lab};

/// The host's end of every link.
pub const HOST_INTERFACE: &str = "eth0";

/// The kernel holds back a veth's carrier changes for up to a second when both its ends have the same index, so
/// the router's ends are numbered out of the hosts' way.
static NEXT_INDEX: AtomicU32 = AtomicU32::new(1000);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Family {
    V4,
    V6,
}

impl Family {
    pub const BOTH: [Self; 2] = [Self::V4, Self::V6];
}

/// Subnet N is `10.77.N.0/24` and `fd5c:77:0:N::/64`. The router is node 1 there, and the host node 2.
pub struct Subnet {
    pub host: Host,
    number: u8,
}

impl Subnet {
    pub fn address(&self, family: Family, node: u8) -> IpAddr {
        match family {
            Family::V4 => Ipv4Addr::new(10, 77, self.number, node).into(),
            Family::V6 => Ipv6Addr::new(0xfd5c, 0x77, 0, self.number.into(), 0, 0, 0, node.into()).into(),
        }
    }

    pub fn router_address(&self, family: Family) -> IpAddr {
        self.address(family, 1)
    }

    pub fn host_address(&self, family: Family) -> IpAddr {
        self.address(family, 2)
    }

    pub fn prefix(&self, family: Family) -> String {
        self.with_length(family, 0)
    }

    fn with_length(&self, family: Family, node: u8) -> String {
        format!("{}/{}", self.address(family, node), if family == Family::V4 { 24 } else { 64 })
    }

    /// Makes `machine` a node of this subnet, in both families.
    pub fn assign(&self, machine: &Host, interface: &str, node: u8) {
        machine.ip(&format!("address add {} dev {interface}", self.with_length(Family::V4, node)));
        machine.ip(&format!("address add {} dev {interface} nodad", self.with_length(Family::V6, node)));
    }
}

impl Lab {
    /// Wires a new host to the router's `interface`. Both ends are down and have no address.
    pub fn wire(&self, interface: &str) -> Host {
        let host = Host::new();
        self.wire_to(&host, HOST_INTERFACE, interface);
        host
    }

    /// The same for a host that is there already, whose end is `name`.
    pub(super) fn wire_to(&self, host: &Host, name: &str, interface: &str) {
        let (index, namespace) = (NEXT_INDEX.fetch_add(1, Ordering::Relaxed), host.namespace_path());
        self.router.ip(&format!("link add {interface} index {index} type veth peer name {name} netns {namespace}"));
    }

    /// Wires a new host to the router's `interface`, and returns once both families work.
    pub fn subnet(&self, interface: &str, number: u8) -> Subnet {
        let subnet = Subnet { host: self.wire(interface), number };
        let ends = [(&self.router, interface, 1), (&subnet.host, HOST_INTERFACE, 2)];
        for (machine, interface, node) in ends {
            subnet.assign(machine, interface, node);
            machine.ip(&format!("link set {interface} up"));
        }
        for family in Family::BOTH {
            subnet.host.ip(&format!("route add default via {}", subnet.router_address(family)));
        }
        for (machine, interface, _) in ends {
            machine.wait_for_link(interface);
        }
        subnet
    }
}
