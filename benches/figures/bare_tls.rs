//! The least that any TLS server could do: one thread that writes the same bytes to every socket.

use std::io::{self, BufRead, Read, Write};
use std::net::TcpListener;
use std::path::Path;
use std::sync::Arc;

use linkzone::internals::wire::{Dso, Header, Opcode};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ServerConfig, ServerConnection, StreamOwned};

use crate::push::SUBSCRIBERS;
use crate::rig::{Subscriber, crypto};

/// The arguments that make this program that server, and its clients. One process may not have the files for all.
pub const SERVER: &str = "bare-server";
pub const CLIENTS: &str = "bare-clients";
const PORT: u16 = 8853;

/// Takes its subscribers, then sends them each message that comes on standard input, behind its length.
pub fn serve(state: &Path) {
    let certificate = CertificateDer::from_pem_file(state.join("tls-cert.pem")).unwrap();
    let key = PrivateKeyDer::from_pem_file(state.join("tls-key.pem")).unwrap();
    let builder = ServerConfig::builder_with_provider(crypto()).with_safe_default_protocol_versions().unwrap();
    let config = Arc::new(builder.with_no_client_auth().with_single_cert(vec![certificate], key).unwrap());
    let listener = TcpListener::bind(("0.0.0.0", PORT)).unwrap();
    eprintln!("listening");
    let accepted = Dso { header: Header::new(1, Opcode::DSO).with(Header::QR), tlvs: Vec::new() }.to_wire();
    let mut streams = Vec::new();
    for socket in listener.incoming().take(SUBSCRIBERS).map(Result::unwrap) {
        socket.set_nodelay(true).unwrap();
        let mut stream = StreamOwned::new(ServerConnection::new(config.clone()).unwrap(), socket);
        stream.read_exact(&mut [0; 2]).and_then(|()| stream.write_all(&[&[0, 12], &accepted[..]].concat())).unwrap();
        streams.push(stream);
    }
    eprintln!("full");
    let mut input = io::stdin().lock();
    while let Ok(message @ [_, ..]) = input.fill_buf().map(<[u8]>::to_vec).as_deref() {
        input.consume(message.len());
        streams.iter_mut().for_each(|stream| stream.write_all(message).unwrap());
    }
}

/// Subscribes, then reads one message on each connection for each line on standard input.
pub fn subscribe(state: &Path) {
    let trust = Subscriber::trust(state);
    let mut subscribers: Vec<_> = (0..SUBSCRIBERS).map(|_| Subscriber::new(&trust, PORT, 0).unwrap()).collect();
    for _ in io::stdin().lines() {
        subscribers.iter_mut().for_each(|subscriber| drop(subscriber.next().unwrap()));
        println!("read");
    }
}
