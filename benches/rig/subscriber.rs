//! A DNS Push client small enough to have ten thousand of.

use std::collections::BTreeSet;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::num::Wrapping;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use linkzone::internals::wire::{Asked, CLASS_IN, Dso, Header, Name, Notification, Question, Tlv, Type};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};
use socket2::{Domain, Socket};

use super::{ROUTER, Rig};

pub struct Subscriber<M = BTreeSet<Vec<u8>>> {
    stream: StreamOwned<ClientConnection, TcpStream>,
    input: Vec<u8>,
    last_id: u16,
    pub mirror: M,
}

/// What a subscriber keeps of the instances that it is told of.
pub trait Mirror: Default {
    fn add(&mut self, instance: &Name);
    fn withdraw(&mut self, instance: &Name);
}

/// The first label of each.
impl Mirror for BTreeSet<Vec<u8>> {
    fn add(&mut self, instance: &Name) {
        self.insert(instance.labels().next().unwrap().to_vec());
    }

    fn withdraw(&mut self, instance: &Name) {
        self.remove(instance.labels().next().unwrap());
    }
}

/// How many there are, and the sum of their hashes. It takes no room, and shows a record that was sent twice.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Digest {
    pub count: isize,
    sum: Wrapping<u64>,
}

impl Digest {
    pub fn of(instances: impl Iterator<Item = Name>) -> Self {
        let mut digest = Self::default();
        for instance in instances {
            digest.add(&instance);
        }
        digest
    }

    /// That of both sets together.
    pub fn join(self, other: Self) -> Self {
        Self { count: self.count + other.count, sum: self.sum + other.sum }
    }

    fn hash(instance: &Name) -> u64 {
        BuildHasherDefault::<DefaultHasher>::new().hash_one(instance.as_wire())
    }
}

impl Mirror for Digest {
    fn add(&mut self, instance: &Name) {
        self.count += 1;
        self.sum += Self::hash(instance);
    }

    fn withdraw(&mut self, instance: &Name) {
        self.count -= 1;
        self.sum -= Self::hash(instance);
    }
}

#[expect(deprecated, reason = "it is what the proxy uses")]
pub fn crypto() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

impl Rig {
    /// Trusts the running proxy's certificate.
    pub fn trust(&self) -> Arc<ClientConfig> {
        Subscriber::trust(&self.folder.path().join("state"))
    }
}

impl Subscriber {
    /// Trusts the certificate in the state directory `state`.
    pub fn trust(state: &Path) -> Arc<ClientConfig> {
        let mut roots = RootCertStore::empty();
        roots.add(CertificateDer::from_pem_file(state.join("tls-cert.pem")).unwrap()).unwrap();
        let builder = ClientConfig::builder_with_provider(crypto()).with_safe_default_protocol_versions().unwrap();
        Arc::new(builder.with_root_certificates(roots).with_no_client_auth())
    }

    /// Connects to `port`, and asks for the printers of `link`.
    pub fn new(trust: &Arc<ClientConfig>, port: u16, link: usize) -> io::Result<Self> {
        let mut subscriber = Self::connect(trust, Ipv4Addr::UNSPECIFIED, port)?;
        subscriber.subscribe(&format!("_ipp._tcp.lan{link}.example.net"))?;
        Ok(subscriber)
    }
}

impl<M: Mirror> Subscriber<M> {
    /// Connects from `source` to `port`.
    pub fn connect(trust: &Arc<ClientConfig>, source: Ipv4Addr, port: u16) -> io::Result<Self> {
        let socket = Socket::new(Domain::IPV4, socket2::Type::STREAM, None)?;
        if !source.is_unspecified() {
            socket.bind(&SocketAddr::from((source, 0)).into())?;
        }
        socket.connect(&SocketAddr::new(ROUTER.parse().unwrap(), port).into())?;
        let socket = TcpStream::from(socket);
        socket.set_nodelay(true)?;
        socket.set_read_timeout(Some(Duration::from_secs(30)))?;
        let tls = ClientConnection::new(trust.clone(), "proxy.example.net".try_into().unwrap()).unwrap();
        Ok(Self { stream: StreamOwned::new(tls, socket), input: Vec::new(), last_id: 0, mirror: M::default() })
    }

    /// Asks for the list at `name`, and waits until that is accepted.
    pub fn subscribe(&mut self, name: &str) -> io::Result<()> {
        self.last_id += 1;
        let question = Question::new(name.parse().unwrap(), Type::PTR);
        let request = Dso::new(self.last_id, Tlv::Subscribe(Asked { question, class: CLASS_IN })).to_wire();
        self.stream.write_all(&[&(request.len() as u16).to_be_bytes(), &request[..]].concat())?;
        loop {
            if let Some(header) = Header::of(&self.next()?).filter(|header| header.has(Header::QR)) {
                let rcode = header.rcode();
                return if rcode.0 == 0 { Ok(()) } else { Err(io::Error::other(rcode.to_string())) };
            }
        }
    }

    /// Waits for the next message, and applies it.
    pub fn next(&mut self) -> io::Result<Vec<u8>> {
        loop {
            let length = self.input.first_chunk().map(|&prefix| usize::from(u16::from_be_bytes(prefix)));
            if let Some(length) = length.filter(|length| self.input.len() >= 2 + length) {
                let message: Vec<_> = self.input.drain(..2 + length).skip(2).collect();
                self.apply(&message);
                return Ok(message);
            }
            let mut chunk = [0; 4096];
            match self.stream.read(&mut chunk)? {
                0 => return Err(io::ErrorKind::UnexpectedEof.into()),
                length => self.input.extend(&chunk[..length]),
            }
        }
    }

    /// Applies all that has arrived.
    pub fn catch_up(&mut self) -> io::Result<()> {
        self.stream.sock.set_nonblocking(true)?;
        let end = std::iter::repeat_with(|| self.next()).find_map(Result::err);
        self.stream.sock.set_nonblocking(false)?;
        end.filter(|error| error.kind() != io::ErrorKind::WouldBlock).map_or(Ok(()), Err)
    }

    fn apply(&mut self, message: &[u8]) {
        let Some(Tlv::Push(notifications)) = Dso::parse(message).unwrap().tlvs.pop() else { return };
        for notification in notifications {
            match notification {
                Notification::Add(record, _) => self.mirror.add(record.data.target().unwrap()),
                Notification::Remove(record) => self.mirror.withdraw(record.data.target().unwrap()),
                Notification::RemoveAll(_) => panic!("the proxy removes records one by one"),
            }
        }
    }
}
