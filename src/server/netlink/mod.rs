//! What the kernel tells of interfaces, addresses and routes.

mod message;
mod routes;
mod socket;
mod table;

use std::io;
use std::os::fd::AsFd;

use netlink_packet_core::NetlinkSerializable;
use netlink_packet_route::RouteNetlinkMessage::{GetAddress, GetLink};
use nix::libc::ENOBUFS;
use tokio::io::Interest;
use tokio::net::UdpSocket;
use tracing::info;

use self::message::{GetIpv4Settings, KernelMessage};
pub(super) use self::routes::Routes;
use self::socket::Netlink;
pub(super) use self::table::Changes;
use self::table::Table;
use crate::site::Interface;

/// How often to start a listing afresh because the interfaces changed while it ran.
const LISTING_ATTEMPTS: usize = 5;

/// Every interface, as it is now.
pub fn list_interfaces() -> io::Result<Vec<Interface>> {
    Ok(list()?.interfaces())
}

/// The interfaces, listed once and then kept up to date by the kernel's news.
pub(super) struct Interfaces {
    news: Netlink,
    /// The same socket, only to wait on. tokio's `UdpSocket` can wait on any datagram socket.
    bell: UdpSocket,
    table: Table,
    /// News was lost, and no listing has made up for it yet.
    is_stale: bool,
}

impl Interfaces {
    pub fn open() -> io::Result<Self> {
        // The news starts before the listing, so that nothing falls in between.
        let news = Netlink::subscribe()?;
        let bell = UdpSocket::from_std(news.as_fd().try_clone_to_owned()?.into())?;
        Ok(Self { news, bell, table: list()?, is_stale: false })
    }

    /// Waits until there is news.
    pub async fn wait(&self) -> io::Result<()> {
        self.bell.readable().await?;
        // This has tokio wait for further news next time. `catch_up` reads all that has come until then.
        self.bell.try_io(Interest::READABLE, || Err::<(), _>(io::ErrorKind::WouldBlock.into())).ok();
        Ok(())
    }

    /// Takes in all the news. After an error it must be called again, news or not.
    pub fn catch_up(&mut self) -> io::Result<()> {
        loop {
            match self.news.receive() {
                // What is older than the listing to come must not be applied on top of it, so all is read first.
                Ok(messages) => {
                    for message in messages {
                        self.table.apply(message);
                    }
                }
                Err(error) if error.raw_os_error() == Some(ENOBUFS) => self.is_stale = true,
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
                Err(error) => {
                    self.is_stale = true;
                    return Err(error);
                }
            }
        }
        if self.is_stale {
            self.table.replace(list()?);
            self.is_stale = false;
            info!("the interfaces changed faster than they could be followed, and were listed again");
        }
        Ok(())
    }

    /// What has happened since the last call.
    pub fn take_changes(&mut self) -> Changes {
        self.table.take_changes()
    }

    pub fn indexes(&self) -> impl Iterator<Item = u32> {
        self.table.indexes()
    }

    pub fn get(&self, index: u32) -> Option<Interface> {
        self.table.get(index)
    }
}

fn list() -> io::Result<Table> {
    let mut netlink = Netlink::open()?;
    let mut table = Table::default();
    let links = dump(&mut netlink, GetLink(Default::default()))?;
    let addresses = dump(&mut netlink, GetAddress(Default::default()))?;
    // The settings only explain a fault, and an emulator may not know the request.
    let settings = dump(&mut netlink, GetIpv4Settings).unwrap_or_default();
    for message in [links, addresses, settings].into_iter().flatten() {
        table.apply(message);
    }
    table.take_changes();
    Ok(table)
}

fn dump(netlink: &mut Netlink, request: impl NetlinkSerializable + Clone) -> io::Result<Vec<KernelMessage>> {
    let mut listing = netlink.dump(request.clone());
    for _ in 1..LISTING_ATTEMPTS {
        if listing.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::Interrupted) {
            listing = netlink.dump(request.clone());
        }
    }
    listing
}
