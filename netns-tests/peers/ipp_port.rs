//! A printer's IPP port, which says what the test wants.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Ipv6Addr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::{io, thread};

use super::device::IPP_PORT;
use crate::lab::Host;

/// An IPP response with the status `successful-ok`.
pub const SUCCESS: &[u8] = b"HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\n\x01\x01\x00\x00\x00\x00\x00\x01\x03";

/// What to send for a request with this head.
type Script = fn(&str) -> Vec<u8>;

pub struct IppPort {
    script: Arc<Mutex<Script>>,
}

impl IppPort {
    /// It listens in both families, and takes every request.
    pub fn open(host: &Host) -> Self {
        let listener = host.enter(|| TcpListener::bind((Ipv6Addr::UNSPECIFIED, IPP_PORT))).unwrap();
        let script = Arc::new(Mutex::<Script>::new(|_| SUCCESS.to_vec()));
        let current = Arc::clone(&script);
        thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let script = *current.lock().unwrap();
                thread::spawn(move || serve(&stream, script));
            }
        });
        Self { script }
    }

    pub fn answer_with(&self, script: Script) {
        *self.script.lock().unwrap() = script;
    }
}

/// Leaves it to the client to hang up.
fn serve(mut stream: &TcpStream, script: Script) -> io::Result<()> {
    let (mut reader, mut head) = (BufReader::new(stream), String::new());
    while !head.ends_with("\r\n\r\n") {
        if reader.read_line(&mut head)? == 0 {
            return Ok(());
        }
    }
    stream.write_all(&script(&head))?;
    reader.read_to_end(&mut Vec::new()).map(drop)
}
