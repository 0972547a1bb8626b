//! A routing netlink socket.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use netlink_packet_core::{
    NLM_F_DUMP, NLM_F_DUMP_INTR, NLM_F_REQUEST, NLMSG_ALIGNTO, NetlinkHeader, NetlinkMessage, NetlinkPayload,
    NetlinkSerializable,
};
use nix::libc::{RTMGRP_IPV4_IFADDR, RTMGRP_IPV6_IFADDR, RTMGRP_LINK, RTNLGRP_IPV4_NETCONF};
use nix::sys::socket::{
    AddressFamily, MsgFlags, NetlinkAddr, SockFlag, SockProtocol, SockType, bind, recv, send, setsockopt, socket,
    sockopt,
};

use super::message::KernelMessage;

/// Twice what the kernel puts in one datagram of a listing.
const MAX_DATAGRAM: usize = 64 << 10;
/// Room for the news of several hundred links. The kernel grants what its limit allows.
const RECEIVE_BUFFER: usize = 1 << 20;

/// It never blocks, and need not: the kernel has each part of a reply ready before the call that asks for it returns.
pub(super) struct Netlink {
    socket: OwnedFd,
    buffer: Vec<u8>,
}

impl Netlink {
    /// A socket for requests.
    pub fn open() -> io::Result<Self> {
        let flags = SockFlag::SOCK_NONBLOCK | SockFlag::SOCK_CLOEXEC;
        let socket = socket(AddressFamily::Netlink, SockType::Raw, flags, SockProtocol::NetlinkRoute)?;
        Ok(Self { socket, buffer: vec![0; MAX_DATAGRAM] })
    }

    /// A socket that hears of every change to links, their addresses and their IPv4 settings.
    pub fn subscribe() -> io::Result<Self> {
        let netlink = Self::open()?;
        setsockopt(&netlink.socket, sockopt::RcvBuf, &RECEIVE_BUFFER)?;
        let groups = RTMGRP_LINK | RTMGRP_IPV4_IFADDR | RTMGRP_IPV6_IFADDR | 1 << (RTNLGRP_IPV4_NETCONF - 1);
        bind(netlink.socket.as_raw_fd(), &NetlinkAddr::new(0, groups as u32))?;
        Ok(netlink)
    }

    /// The messages of one datagram of news.
    pub fn receive(&mut self) -> io::Result<Vec<KernelMessage>> {
        let mut messages = Vec::new();
        for envelope in self.read()? {
            match envelope.payload {
                NetlinkPayload::InnerMessage(message) => messages.push(message),
                NetlinkPayload::Error(error) => return Err(error.to_io()),
                _ => {}
            }
        }
        Ok(messages)
    }

    /// The reply to a request for one thing.
    pub fn ask(&mut self, request: impl NetlinkSerializable) -> io::Result<Option<KernelMessage>> {
        self.send(request, NLM_F_REQUEST)?;
        Ok(self.receive()?.pop())
    }

    /// A whole listing. The error is `Interrupted` if a change in its course may have left something out.
    pub fn dump(&mut self, request: impl NetlinkSerializable) -> io::Result<Vec<KernelMessage>> {
        self.send(request, NLM_F_REQUEST | NLM_F_DUMP)?;
        let mut messages = Vec::new();
        let mut was_interrupted = false;
        loop {
            for envelope in self.read()? {
                was_interrupted |= envelope.header.flags & NLM_F_DUMP_INTR != 0;
                match envelope.payload {
                    NetlinkPayload::InnerMessage(message) => messages.push(message),
                    NetlinkPayload::Error(error) => return Err(error.to_io()),
                    NetlinkPayload::Done(done) if done.code < 0 => {
                        return Err(io::Error::from_raw_os_error(-done.code));
                    }
                    NetlinkPayload::Done(_) if was_interrupted => {
                        return Err(io::Error::new(io::ErrorKind::Interrupted, "the interfaces keep changing"));
                    }
                    NetlinkPayload::Done(_) => return Ok(messages),
                    _ => {}
                }
            }
        }
    }

    fn send(&self, request: impl NetlinkSerializable, flags: u16) -> io::Result<()> {
        let mut envelope = NetlinkMessage::new(NetlinkHeader::default(), NetlinkPayload::InnerMessage(request));
        envelope.header.flags = flags;
        envelope.finalize();
        let mut bytes = vec![0; envelope.buffer_len()];
        envelope.serialize(&mut bytes);
        send(self.socket.as_raw_fd(), &bytes, MsgFlags::empty())?;
        Ok(())
    }

    fn read(&mut self) -> io::Result<Vec<NetlinkMessage<KernelMessage>>> {
        let length = recv(self.socket.as_raw_fd(), &mut self.buffer, MsgFlags::empty())?;
        let mut rest = &self.buffer[..length];
        let mut envelopes = Vec::new();
        while !rest.is_empty() {
            let envelope = NetlinkMessage::<KernelMessage>::deserialize(rest).map_err(io::Error::other)?;
            let size = (envelope.header.length as usize).next_multiple_of(NLMSG_ALIGNTO.into());
            rest = rest.get(size..).unwrap_or_default();
            envelopes.push(envelope);
        }
        Ok(envelopes)
    }
}

impl AsFd for Netlink {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}
