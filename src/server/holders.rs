//! Finds out from /proc who has a port. That needs no privilege, and unlike a trial bind it takes the port from nobody.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::{fmt, fs};

use socket2::Type;

use crate::wire::readable;

/// `TCP_LISTEN`, as the kernel's tables write it.
const LISTENING: &str = "0A";
/// The user of the systemd unit.
const UNIT_USER: &str = "linkzone";

/// A socket that stands in the way of one of ours.
#[derive(Debug)]
pub struct Holder {
    /// Where it is bound.
    pub address: SocketAddr,
    /// The name or number of the user who opened it.
    pub user: String,
    /// Only root can see this of another user's socket.
    pub program: Option<Program>,
    /// Whether it belongs to a running `linkzone serve`, as far as this user can tell.
    pub is_proxy: bool,
}

/// A running process.
#[derive(Debug)]
pub struct Program {
    name: String,
    pid: u32,
}

/// A row of one of the kernel's tables of sockets.
#[derive(PartialEq)]
struct Row {
    address: SocketAddr,
    uid: u32,
    inode: u64,
}

/// The sockets that keep one of `kind` from being bound to `address`.
pub(super) fn holders_of(address: SocketAddr, kind: Type) -> Vec<Holder> {
    let mut rows = sockets(Path::new("/proc/self"), kind);
    rows.retain(|row| row.address.port() == address.port());
    // The tables do not say whether a socket at `::` takes IPv4 too. It cannot if another socket has that.
    let takes_both = rows.iter().all(|row| row.address.is_ipv6());
    let ours = address.ip();
    rows.retain(|row| {
        let theirs = row.address.ip();
        if theirs.is_ipv4() == ours.is_ipv4() {
            theirs == ours || theirs.is_unspecified() || ours.is_unspecified()
        } else {
            takes_both && theirs == Ipv6Addr::UNSPECIFIED
        }
    });
    rows.iter().map(|row| identify(row, kind)).collect()
}

fn identify(row: &Row, kind: Type) -> Holder {
    let user = user_name(row.uid).unwrap_or_else(|| row.uid.to_string());
    // systemd keeps a copy of each socket that it opens for a service, so the last process is the better guess.
    let program = programs().filter(|program| program.has_socket(row.inode)).last();
    let is_proxy = match &program {
        Some(program) => program.is_proxy(),
        None => user == UNIT_USER || programs().any(|program| program.is_proxy() && program.may_have(row, kind)),
    };
    Holder { address: row.address, user, program, is_proxy }
}

/// The bound UDP or listening TCP sockets in the network of the process whose folder is `process`.
fn sockets(process: &Path, kind: Type) -> Vec<Row> {
    let tables = if kind == Type::DGRAM { ["net/udp", "net/udp6"] } else { ["net/tcp", "net/tcp6"] };
    let tables = tables.map(|table| fs::read_to_string(process.join(table)).unwrap_or_default());
    tables.iter().flat_map(|table| table.lines()).filter_map(|line| parse_row(line, kind)).collect()
}

fn parse_row(line: &str, kind: Type) -> Option<Row> {
    let [_, local, _, state, _, _, _, uid, _, inode, ..] = line.split_whitespace().collect::<Vec<_>>()[..] else {
        return None;
    };
    if kind == Type::STREAM && state != LISTENING {
        return None;
    }
    let (ip, port) = local.split_once(':')?;
    // The address is written as 32-bit words, each in the machine's byte order.
    let mut octets = Vec::new();
    for start in (0..ip.len()).step_by(8) {
        octets.extend(u32::from_str_radix(ip.get(start..start + 8)?, 16).ok()?.to_ne_bytes());
    }
    let ip = match <[u8; 4]>::try_from(&octets[..]) {
        Ok(octets) => IpAddr::from(octets),
        Err(_) => IpAddr::from(<[u8; 16]>::try_from(octets).ok()?).to_canonical(),
    };
    let address = SocketAddr::new(ip, u16::from_str_radix(port, 16).ok()?);
    Some(Row { address, uid: uid.parse().ok()?, inode: inode.parse().ok()? })
}

/// Read by hand, as a statically linked C library cannot load the system's other sources of users.
fn user_name(uid: u32) -> Option<String> {
    let users = fs::read_to_string("/etc/passwd").ok()?;
    let entry = users.lines().find(|entry| entry.split(':').nth(2) == Some(&uid.to_string()))?;
    entry.split(':').next().map(str::to_owned)
}

fn programs() -> impl Iterator<Item = Program> {
    fs::read_dir("/proc").into_iter().flatten().flatten().filter_map(|entry| {
        let pid = entry.file_name().to_str()?.parse().ok()?;
        let name = fs::read(entry.path().join("comm")).ok()?;
        Some(Program { name: readable(name.trim_ascii_end(), b""), pid })
    })
}

impl Program {
    fn folder(&self) -> PathBuf {
        format!("/proc/{}", self.pid).into()
    }

    fn has_socket(&self, inode: u64) -> bool {
        let socket = format!("socket:[{inode}]");
        let files = fs::read_dir(self.folder().join("fd")).into_iter().flatten().flatten();
        files
            .filter_map(|file| fs::read_link(file.path()).ok())
            .any(|to| to.as_os_str().as_bytes() == socket.as_bytes())
    }

    fn is_proxy(&self) -> bool {
        let has_serve = |arguments: Vec<u8>| arguments.split(|&byte| byte == 0).nth(1) == Some(b"serve");
        self.name.starts_with("linkzone") && fs::read(self.folder().join("cmdline")).is_ok_and(has_serve)
    }

    /// Whether it runs as the socket's user, and in the socket's network.
    fn may_have(&self, row: &Row, kind: Type) -> bool {
        self.folder().metadata().is_ok_and(|folder| folder.uid() == row.uid)
            && sockets(&self.folder(), kind).contains(row)
    }
}

impl fmt::Display for Program {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} (pid {})", self.name, self.pid)
    }
}
