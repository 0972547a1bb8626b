//! A DNS Push client made by hand, so that it can break any rule and does not trust the codec under test.

use std::net::TcpStream;
use std::sync::Arc;

use hickory_proto::rr::RecordType;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned, SupportedProtocolVersion};

use super::client::{Client, Framed, Transport};
use crate::lab::Family::V4;
use crate::lab::Lab;
use crate::sites::site::{HOSTNAME, Site, TLS_PORT};

pub const KEEPALIVE: u16 = 1;
pub const RETRY_DELAY: u16 = 2;
pub const SUBSCRIBE: u16 = 0x40;
pub const PUSH: u16 = 0x41;
pub const UNSUBSCRIBE: u16 = 0x42;
pub const RECONFIRM: u16 = 0x43;

pub type Subscriber = Framed<StreamOwned<ClientConnection, TcpStream>>;

/// Trusts the certificate that the proxy has made for itself.
pub fn tls_config(lab: &Lab, version: &'static SupportedProtocolVersion) -> Arc<ClientConfig> {
    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file(lab.path("state/tls-cert.pem")).unwrap()).unwrap();
    let builder = ClientConfig::builder_with_provider(crypto()).with_protocol_versions(&[version]).unwrap();
    Arc::new(builder.with_root_certificates(roots).with_no_client_auth())
}

#[expect(deprecated, reason = "the proxy is built with ring too")]
pub fn crypto() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

impl Subscriber {
    /// Connects from the office.
    pub fn connect(site: &Site, config: &Arc<ClientConfig>) -> Self {
        let Framed(tcp) = Client::new(&site.office.host, (site.office.router_address(V4), TLS_PORT)).tcp();
        Self(StreamOwned::new(ClientConnection::new(Arc::clone(config), HOSTNAME.try_into().unwrap()).unwrap(), tcp))
    }

    /// Subscribes, and checks that the next message accepts that.
    #[track_caller]
    pub fn subscribe(&mut self, id: u16, owner: &str, kind: RecordType) {
        self.send_packet(&subscription(id, owner, kind));
        assert_eq!(self.receive_packet().unwrap()[..4], [id.to_be_bytes(), [0xB0, 0]].concat());
    }
}

pub fn subscription(id: u16, owner: &str, kind: RecordType) -> Vec<u8> {
    let mut data: Vec<u8> =
        owner.split('.').flat_map(|label| [&[label.len() as u8], label.as_bytes()].concat()).collect();
    data.push(0);
    data.extend([kind.into(), 1].map(u16::to_be_bytes).as_flattened());
    [[id, 0x3000, 0, 0, 0, 0, SUBSCRIBE, data.len() as u16].map(u16::to_be_bytes).as_flattened(), &data].concat()
}

/// The type of a DSO message's first TLV.
pub fn primary(message: &[u8]) -> Option<u16> {
    message.get(12..)?.first_chunk().copied().map(u16::from_be_bytes)
}
