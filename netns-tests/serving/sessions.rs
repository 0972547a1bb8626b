//! DSO sessions as TLS and TCP see them.

use std::collections::BTreeSet;
use std::fs;
use std::io::{ErrorKind, Read, Write};
use std::net::Ipv4Addr;
use std::process::Command;
use std::sync::{Arc, Mutex};

use hickory_proto::rr::RecordType::{PTR, SOA};
use nix::sys::signal::Signal;
use rustls::HandshakeKind::{Full, Resumed};
use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::version::{TLS12, TLS13};
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use crate::dns;
use crate::lab::Family::{self, V4};
use crate::lab::{self, Lab};
use crate::peers::client::{Client, Transport, frame};
use crate::peers::device::Device;
use crate::peers::responder::Responder;
use crate::peers::subscriber::{KEEPALIVE, PUSH, RECONFIRM, RETRY_DELAY, SUBSCRIBE, UNSUBSCRIBE};
use crate::peers::subscriber::{Subscriber, crypto, primary, subscription, tls_config};
use crate::sites::site::{HOSTNAME, PRINTERS, Site, TLS_PORT, ZONE};

#[test]
fn both_tls_versions_carry_queries_and_subscriptions_and_resume() {
    lab::run(|lab| {
        let site = Site::new(lab);
        Responder::start(&site.lan.host, &Family::BOTH).plug_in(&site.printer("Plotter", 30));
        site.serve();

        for version in [&TLS12, &TLS13] {
            let config = tls_config(lab, version);
            for handshake in [Full, Resumed] {
                let mut session = Subscriber::connect(&site, &config);
                assert_eq!(session.exchange(&dns::query(ZONE, SOA)).answers.len(), 1);
                session.subscribe(1, PRINTERS, PTR);
                assert_eq!(primary(&session.receive_packet().unwrap()), Some(PUSH));
                let tls = &session.0.conn;
                assert_eq!((tls.protocol_version(), tls.handshake_kind()), (Some(version.version), Some(handshake)));
            }
        }
    });
}

#[test]
fn a_fatal_error_is_answered_with_a_reset() {
    lab::run(|lab| {
        let site = Site::new(lab);
        site.serve();
        let mut session = Subscriber::connect(&site, &tls_config(lab, &TLS13));
        session.subscribe(1, PRINTERS, PTR);

        session.send_packet(&subscription(2, PRINTERS, PTR));

        assert_eq!(session.receive_packet().unwrap_err().kind(), ErrorKind::ConnectionReset);
    });
}

#[test]
fn a_handshake_that_never_ends_is_cut_off() {
    lab::run(|lab| {
        let site = Site::new(lab);
        site.serve();
        let mut tcp = Client::new(&site.office.host, (site.office.router_address(V4), TLS_PORT)).tcp().0;

        // The start of a record.
        tcp.write_all(&[22, 3, 1]).unwrap();

        let end = tcp.read(&mut [0]).map_err(|error| error.kind());
        assert!(matches!(end, Ok(0) | Err(ErrorKind::ConnectionReset)), "{end:?}");
    });
}

#[test]
fn on_sigterm_each_session_gets_a_retry_delay_of_its_own() {
    lab::run(|lab| {
        let site = Site::new(lab);
        let proxy = site.serve();
        let mut sessions = [(); 3].map(|()| Subscriber::connect(&site, &tls_config(lab, &TLS13)));
        sessions.iter_mut().for_each(|session| session.subscribe(1, PRINTERS, PTR));

        proxy.signal(Signal::SIGTERM);

        let last_words = sessions.map(|mut session| session.receive_packet().unwrap());
        assert!(last_words.iter().all(|it| it[..2] == [0, 0] && primary(it) == Some(RETRY_DELAY)));
        assert_eq!(BTreeSet::from(last_words).len(), 3);
        proxy.exits_with(0);
    });
}

#[test]
fn a_client_that_stops_reading_is_cut_off_and_delays_nobody() {
    lab::run(|lab| {
        let site = Site::new(lab);
        // The kernel would otherwise buffer megabytes before the proxy saw anything amiss.
        lab.router.enter(|| fs::write("/proc/sys/net/ipv4/tcp_wmem", "4096 16384 16384")).unwrap();
        let responder = Responder::start(&site.lan.host, &[V4]);
        site.serve_with("[limits]\nsend-buffer-bytes = 70000");
        let mut stalled = Subscriber::connect(&site, &tls_config(lab, &TLS13));
        SockRef::from(&stalled.0.sock).set_recv_buffer_size(4096).unwrap();
        stalled.subscribe(1, PRINTERS, PTR);
        let mut reader = site.linkzone(&["watch", PRINTERS, "PTR", "--insecure"]);
        reader.wait_for_log("live");

        let reset = (0..100).find_map(|round| {
            let names: Vec<_> = (0..50).map(|number| format!("{round:030}-{number:030}")).collect();
            for name in &names {
                responder.send(&Device::printer(name, "host", &[site.lan.address(V4, 30)]).announcement());
            }
            reader.wait_for_stdout(names.last().unwrap());
            stalled.0.sock.take_error().unwrap()
        });

        assert_eq!(reset.map(|error| error.kind()), Some(ErrorKind::ConnectionReset));
        assert!(!reader.log().contains("trying again"));
    });
}

#[test]
#[ignore = "needs tshark"]
fn tshark_decodes_every_tlv_of_client_and_proxy() {
    lab::run(|lab| {
        let site = Site::new(lab);
        let responder = Responder::start(&site.lan.host, &Family::BOTH);
        let printer = site.printer("Plotter", 30);
        responder.plug_in(&printer);
        let proxy = site.serve_with(&format!("[listen]\ntls-port = {HIDDEN_PORT}"));
        let dump = tap(lab);

        let mut browse = site.linkzone(&["browse", PRINTERS, "--watch", "--insecure"]);
        browse.wait_for_stdout("Plotter");
        site.linkzone(&["reconfirm", &format!("Plotter.{PRINTERS}"), "--insecure"]).exits_with(0);
        responder.say_goodbye(&printer);
        browse.wait_for_stdout("-  Plotter");
        proxy.signal(Signal::SIGTERM);
        browse.wait_for_log("asked us to return");
        // It would return through the tap while tshark is at work, to a proxy that is stopping.
        browse.signal(Signal::SIGKILL);

        let (text, capture) = (lab.write("dump.txt", &dump.lock().unwrap()), lab.path("dump.pcapng"));
        lab.router.run(Command::new("text2pcap").args(["-D", "-T", "50000,53"]).arg(text).arg(&capture));
        let tshark =
            |arguments: &[&str]| lab.router.run(Command::new("tshark").arg("-nr").arg(&capture).args(arguments));
        // tshark 4.0 wants a TLV in every message, but RFC 8765 §6.2.2 accepts a subscription with a bare header.
        let acceptance = "tcp.len == 14 && tcp.payload[4:10] == b0:00:00:00:00:00:00:00:00:00";
        let complaint = "!dns.dso.tlv || _ws.malformed || _ws.expert.severity >= error";
        assert_eq!(tshark(&["-Y", &format!("({complaint}) && !({acceptance})")]), "");
        let types = tshark(&["-T", "fields", "-e", "dns.dso.tlv.type"]);
        let types: BTreeSet<u16> = types.split([',', '\n']).filter_map(|it| it.parse().ok()).collect();
        assert_eq!(types, [KEEPALIVE, RETRY_DELAY, SUBSCRIBE, PUSH, UNSUBSCRIBE, RECONFIRM].into());
    });
}

/// Where the proxy listens behind the tap.
const HIDDEN_PORT: u16 = 8853;

/// Relays sessions from the resolver's TLS port, which a client tries first, and keeps their messages in clear text
/// as `text2pcap` reads them.
fn tap(lab: &Lab) -> Arc<Mutex<String>> {
    let certificate = CertificateDer::from_pem_file(lab.path("state/tls-cert.pem")).unwrap();
    let key = PrivateKeyDer::from_pem_file(lab.path("state/tls-key.pem")).unwrap();
    let builder = ServerConfig::builder_with_provider(crypto()).with_safe_default_protocol_versions().unwrap();
    let config = builder.with_no_client_auth().with_single_cert(vec![certificate], key).unwrap();
    let (acceptor, connector) = (TlsAcceptor::from(Arc::new(config)), TlsConnector::from(tls_config(lab, &TLS13)));
    let dump = Arc::new(Mutex::default());
    let written = Arc::clone(&dump);
    lab.router.enter(|| {
        let runtime = Box::leak(Box::new(tokio::runtime::Runtime::new().unwrap()));
        let listener = runtime.block_on(TcpListener::bind((Ipv4Addr::UNSPECIFIED, TLS_PORT))).unwrap();
        runtime.spawn(async move {
            while let Ok((client, _)) = listener.accept().await
                && let Ok(proxy) = TcpStream::connect((Ipv4Addr::LOCALHOST, HIDDEN_PORT)).await
            {
                let client = tokio::io::split(acceptor.accept(client).await.unwrap());
                let proxy = tokio::io::split(connector.connect(HOSTNAME.try_into().unwrap(), proxy).await.unwrap());
                tokio::spawn(relay('I', client.0, proxy.1, Arc::clone(&written)));
                tokio::spawn(relay('O', proxy.0, client.1, Arc::clone(&written)));
            }
        });
    });
    dump
}

async fn relay(
    direction: char,
    mut from: impl AsyncRead + Unpin,
    mut to: impl AsyncWrite + Unpin,
    dump: Arc<Mutex<String>>,
) -> std::io::Result<()> {
    loop {
        let mut message = vec![0; from.read_u16().await?.into()];
        from.read_exact(&mut message).await?;
        let bytes = frame(&message);
        let hex: String = bytes.iter().map(|byte| format!(" {byte:02x}")).collect();
        *dump.lock().unwrap() += &format!("{direction}\n000000{hex}\n");
        to.write_all(&bytes).await?;
        to.flush().await?;
    }
}
