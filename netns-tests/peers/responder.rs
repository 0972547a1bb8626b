//! A scripted mDNS responder, which also keeps the queries that it hears.

use std::io::IoSliceMut;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::sync::{Arc, Mutex};
use std::thread;

use hickory_proto::op::Message;
use nix::net::if_::if_nametoindex;
use nix::sys::socket::{ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, setsockopt, sockopt};
use socket2::{Domain, InterfaceIndexOrAddress, Socket, Type};

use super::device::Device;
use crate::dns;
use crate::lab::{Family, HOST_INTERFACE, Host};

pub const MDNS_PORT: u16 = 5353;
const GROUP_V4: Ipv4Addr = Ipv4Addr::new(224, 0, 0, 251);
const GROUP_V6: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 0xfb);
/// RFC 6762 §17.
const MAX_PACKET_BYTES: usize = 9000;
/// In the third byte of a header, it marks a response.
const QR_BIT: u8 = 0x80;

#[derive(Clone, Debug)]
pub struct HeardQuery {
    pub family: Family,
    pub source_port: u16,
    /// The hop limit, in IPv6.
    pub ip_ttl: i32,
    pub message: Message,
}

/// Answers for any number of devices until the test ends.
pub struct Responder {
    sockets: Vec<Arc<GroupSocket>>,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    devices: Vec<Device>,
    heard: Vec<HeardQuery>,
}

impl Responder {
    pub fn start(host: &Host, families: &[Family]) -> Self {
        let sockets: Vec<_> =
            families.iter().map(|&family| Arc::new(GroupSocket::open(host, family, MDNS_PORT))).collect();
        let state = Arc::default();
        for socket in &sockets {
            let (socket, state) = (Arc::clone(socket), Arc::clone(&state));
            thread::spawn(move || respond(&socket, &state));
        }
        Self { sockets, state }
    }

    /// Adds a device without a word, so that the proxy has to ask.
    pub fn plug_in(&self, device: &Device) {
        self.state.lock().unwrap().devices.push(device.clone());
    }

    /// Removes a device without a word, as a power cut does.
    pub fn unplug(&self, device: &Device) {
        self.state.lock().unwrap().devices.retain(|other| other != device);
    }

    pub fn announce(&self, device: &Device) {
        self.plug_in(device);
        self.send(&device.announcement());
    }

    pub fn say_goodbye(&self, device: &Device) {
        self.unplug(device);
        self.send(&device.goodbye());
    }

    /// Multicasts any bytes, in each of its families.
    pub fn send(&self, packet: &[u8]) {
        self.sockets.iter().for_each(|socket| socket.send(packet));
    }

    pub fn heard(&self) -> Vec<HeardQuery> {
        self.state.lock().unwrap().heard.clone()
    }
}

fn respond(socket: &GroupSocket, state: &Mutex<State>) {
    loop {
        let query = socket.receive_query();
        let mut state = state.lock().unwrap();
        for response in state.devices.iter().filter_map(|device| device.answer(&query.message.queries)) {
            // The test may have taken the link down since the query came.
            if let Err(error) = socket.socket.send_to(&response, socket.group) {
                eprintln!("the responder could not answer: {error}");
            }
        }
        state.heard.push(query);
    }
}

/// A member of the mDNS group of one family, on a host's link.
pub struct GroupSocket {
    socket: UdpSocket,
    family: Family,
    group: SocketAddr,
}

impl GroupSocket {
    pub fn open(host: &Host, family: Family, port: u16) -> Self {
        let (group, any): (SocketAddr, SocketAddr) = match family {
            Family::V4 => ((GROUP_V4, MDNS_PORT).into(), (Ipv4Addr::UNSPECIFIED, port).into()),
            Family::V6 => ((GROUP_V6, MDNS_PORT).into(), (Ipv6Addr::UNSPECIFIED, port).into()),
        };
        let (socket, index) = host.enter(|| {
            (
                Socket::new(Domain::for_address(group), Type::DGRAM, None).unwrap(),
                if_nametoindex(HOST_INTERFACE).unwrap(),
            )
        });
        socket.set_reuse_address(true).unwrap();
        socket.bind_device(Some(HOST_INTERFACE.as_bytes())).unwrap();
        match family {
            Family::V4 => {
                socket.join_multicast_v4_n(&GROUP_V4, &InterfaceIndexOrAddress::Index(index)).unwrap();
                socket.set_multicast_loop_v4(false).unwrap();
                socket.set_multicast_ttl_v4(255).unwrap();
                setsockopt(&socket, sockopt::Ipv4RecvTtl, &true).unwrap();
            }
            Family::V6 => {
                socket.set_only_v6(true).unwrap();
                socket.join_multicast_v6(&GROUP_V6, index).unwrap();
                socket.set_multicast_loop_v6(false).unwrap();
                socket.set_multicast_hops_v6(255).unwrap();
                setsockopt(&socket, sockopt::Ipv6RecvHopLimit, &true).unwrap();
            }
        }
        socket.bind(&any.into()).unwrap();
        Self { socket: socket.into(), family, group }
    }

    pub fn send(&self, packet: &[u8]) {
        self.socket.send_to(packet, self.group).unwrap();
    }

    fn receive_query(&self) -> HeardQuery {
        let mut packet = [0; MAX_PACKET_BYTES];
        let mut control = nix::cmsg_space!(i32);
        loop {
            let mut buffers = [IoSliceMut::new(&mut packet)];
            let received = recvmsg::<SockaddrStorage>(
                self.socket.as_raw_fd(),
                &mut buffers,
                Some(&mut control),
                MsgFlags::empty(),
            )
            .unwrap();
            let Some(ControlMessageOwned::Ipv4Ttl(ip_ttl) | ControlMessageOwned::Ipv6HopLimit(ip_ttl)) =
                received.cmsgs().unwrap().next()
            else {
                panic!("the kernel gave no IP TTL");
            };
            let (source, length) = (received.address.unwrap(), received.bytes);
            let source_port = match self.family {
                Family::V4 => source.as_sockaddr_in().unwrap().port(),
                Family::V6 => source.as_sockaddr_in6().unwrap().port(),
            };
            // Avahi's reflector repeats an OPT record among the answers of a response, which hickory cannot read.
            if packet[2] & QR_BIT == 0 {
                let message = dns::decode(&packet[..length]);
                return HeardQuery { family: self.family, source_port, ip_ttl, message };
            }
        }
    }
}
