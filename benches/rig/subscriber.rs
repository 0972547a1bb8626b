//! A DNS Push client small enough to have ten thousand of.

use std::collections::BTreeSet;
use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use linkzone::wire::{Asked, CLASS_IN, Dso, Notification, Question, Record, Tlv, Type};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};

use super::{ROUTER, Rig};

pub struct Subscriber {
    stream: StreamOwned<ClientConnection, TcpStream>,
    input: Vec<u8>,
    /// The first label of each instance that it has been told of.
    pub mirror: BTreeSet<Vec<u8>>,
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
        let socket = TcpStream::connect((ROUTER, port))?;
        socket.set_nodelay(true)?;
        socket.set_read_timeout(Some(Duration::from_secs(10)))?;
        let tls = ClientConnection::new(trust.clone(), "proxy.example.net".try_into().unwrap()).unwrap();
        let mut subscriber = Self { stream: StreamOwned::new(tls, socket), input: Vec::new(), mirror: BTreeSet::new() };
        let question = Question::new(format!("_ipp._tcp.lan{link}.example.net").parse().unwrap(), Type::PTR);
        let request = Dso::new(1, Tlv::Subscribe(Asked { question, class: CLASS_IN })).to_wire();
        subscriber.stream.write_all(&[&(request.len() as u16).to_be_bytes(), &request[..]].concat())?;
        let rcode = Dso::parse(&subscriber.next()?).unwrap().header.rcode();
        if rcode.0 == 0 { Ok(subscriber) } else { Err(io::Error::other(rcode.to_string())) }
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
        let label = |record: Record| record.data.target().unwrap().labels().next().unwrap().to_vec();
        let Some(Tlv::Push(notifications)) = Dso::parse(message).unwrap().tlvs.pop() else { return };
        for notification in notifications {
            match notification {
                Notification::Add(record, _) => self.mirror.insert(label(record)),
                Notification::Remove(record) => self.mirror.remove(&label(record)),
                Notification::RemoveAll(_) => panic!("the proxy removes records one by one"),
            };
        }
    }
}
