//! Networks beyond one host on one link.

use std::fs;
use std::ops::RangeInclusive;
use std::process::Command;

use super::{Family, HOST_INTERFACE, Host, Lab, Subnet};

impl Lab {
    /// Wires the router's `vlanN` to `portN` of one new host, which is `10.78.N.2` there. It takes two runs of `ip`,
    /// where a subnet for each would take thousands.
    pub fn trunk(&self, numbers: RangeInclusive<u8>) -> Host {
        let switch = Host::new();
        let batch = |host: &Host, commands: &dyn Fn(u8) -> String| {
            let file = self.write("batch", &numbers.clone().map(commands).collect::<String>());
            host.run(Command::new("ip").arg("-batch").arg(file));
        };
        batch(&self.router, &|n| {
            let (index, namespace) = (2000 + u32::from(n), switch.namespace_path());
            format!(
                "link add vlan{n} index {index} type veth peer name port{n} netns {namespace}
                 address add 10.78.{n}.1/24 dev vlan{n}
                 address add fd5c:78:0:{n}::1/64 dev vlan{n} nodad
                 link set vlan{n} up\n"
            )
        });
        // All namespaces share the room in one neighbour table, so the far ends do without IPv6.
        batch(&switch, &|n| {
            format!("link set port{n} addrgenmode none\naddress add 10.78.{n}.2/24 dev port{n}\nlink set port{n} up\n")
        });
        switch
    }

    /// Puts a second host on the subnet at the router's `interface`, which becomes a bridge, and has the router
    /// forward for it.
    pub fn join(&self, subnet: &Subnet, interface: &str, node: u8) -> Host {
        let host = Host::new();
        self.attach(&host, HOST_INTERFACE, subnet, interface, node);
        self.forward();
        host.ip(&format!("route add default via {}", subnet.router_address(Family::V4)));
        host
    }

    /// Gives `host` a further interface, `name`, on the subnet at the router's `interface`, which becomes a bridge.
    pub fn attach(&self, host: &Host, name: &str, subnet: &Subnet, interface: &str, node: u8) {
        let [first, second] = ["a", "b"].map(|port| format!("p{port}-{interface}"));
        self.wire_to(host, name, &second);
        for command in [
            format!("link set {interface} down"),
            format!("address flush dev {interface}"),
            format!("link set {interface} name {first}"),
            format!("link add {interface} up type bridge mcast_snooping 0"),
            format!("link set {first} master {interface} up"),
            format!("link set {second} master {interface} up"),
        ] {
            self.router.ip(&command);
        }
        subnet.assign(&self.router, interface, 1);
        subnet.assign(host, name, node);
        host.ip(&format!("link set {name} up"));
        host.wait_for_link(name);
        self.router.wait_for_link(interface);
    }

    /// Has the router forward both families.
    pub fn forward(&self) {
        for key in ["ipv4/ip_forward", "ipv6/conf/all/forwarding"] {
            self.router.enter(|| fs::write(format!("/proc/sys/net/{key}"), "1")).unwrap();
        }
    }
}
