//! One IPP Get-Printer-Attributes request (RFC 8010, RFC 8011 §4.2.5), which prints nothing.

use std::fmt;
use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use httparse::Status::{Complete, Partial};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::client::probe::connect_unchecked;

/// A printer may have to wake up.
const WAIT: Duration = Duration::from_secs(6);
/// Only the HTTP head and the first bytes of the body are read.
const MAX_REPLY: u64 = 32 << 10;
const MAX_HEADERS: usize = 64;
/// The version that every printer takes, the operation, and the ID of the request.
const REQUEST_HEAD: [u8; 8] = [1, 1, 0x00, 0x0b, 0, 0, 0, 1];
/// RFC 8010 §3.5.
const OPERATION_ATTRIBUTES: u8 = 0x01;
const END_OF_ATTRIBUTES: u8 = 0x03;
const KEYWORD: u8 = 0x44;
const URI: u8 = 0x45;
const CHARSET: u8 = 0x47;
const LANGUAGE: u8 = 0x48;

/// Where a client sends its jobs. As text it is the printer's URI.
#[derive(Clone, Debug)]
pub(super) struct PrintQueue {
    pub address: SocketAddr,
    pub is_tls: bool,
    /// The name by which the client knows the host, in printable ASCII.
    pub host: String,
    /// The TXT attribute `rp`, of at most 255 bytes.
    pub resource: Vec<u8>,
}

/// What came of a request.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum IppReply {
    /// The status code of an IPP response.
    Ipp(u16),
    /// An HTTP status other than 200.
    Http(u16),
    /// Something else, or a connection that ended too soon.
    Broken(String),
    NoHandshake(String),
    Silence,
}

impl PrintQueue {
    pub async fn ask(&self) -> IppReply {
        let attempt = async {
            let stream = TcpStream::connect(self.address).await?;
            if !self.is_tls {
                return self.exchange(stream).await;
            }
            match connect_unchecked(stream, &self.host).await {
                Ok(stream) => self.exchange(stream).await,
                Err(error) => Ok(IppReply::NoHandshake(error.to_string())),
            }
        };
        match timeout(WAIT, attempt).await {
            Ok(outcome) => outcome.unwrap_or_else(|error| IppReply::Broken(error.to_string())),
            Err(_) => IppReply::Silence,
        }
    }

    async fn exchange(&self, mut stream: impl AsyncRead + AsyncWrite + Unpin) -> io::Result<IppReply> {
        stream.write_all(&self.request()).await?;
        stream.flush().await?;
        let (mut stream, mut received) = (stream.take(MAX_REPLY), Vec::new());
        while stream.read_buf(&mut received).await? > 0 {
            if let Some(reply) = IppReply::parse(&received) {
                return Ok(reply);
            }
        }
        Ok(if received.is_empty() { IppReply::Broken("it hangs up".into()) } else { IppReply::foreign() })
    }

    fn request(&self) -> Vec<u8> {
        let mut body = [&REQUEST_HEAD[..], &[OPERATION_ATTRIBUTES]].concat();
        for (tag, name, value) in [
            (CHARSET, "attributes-charset", "utf-8"),
            (LANGUAGE, "attributes-natural-language", "en"),
            (URI, "printer-uri", &self.to_string()),
            (KEYWORD, "requested-attributes", "printer-state"),
        ] {
            body.push(tag);
            for text in [name, value] {
                body.extend(u16::try_from(text.len()).unwrap_or(u16::MAX).to_be_bytes());
                body.extend(text.as_bytes());
            }
        }
        body.push(END_OF_ATTRIBUTES);
        let head = format!(
            "POST /{} HTTP/1.1\r\nHost: {}:{}\r\nUser-Agent: linkzone-doctor\r\nContent-Type: application/ipp\r\n\
             Content-Length: {}\r\nConnection: close\r\n\r\n",
            self.path(),
            self.host,
            self.address.port(),
            body.len()
        );
        [head.into_bytes(), body].concat()
    }

    fn path(&self) -> String {
        percent_encoded(self.resource.strip_prefix(b"/").unwrap_or(&self.resource), b"/?&=:@+,")
    }
}

impl fmt::Display for PrintQueue {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (scheme, host) = (if self.is_tls { "ipps" } else { "ipp" }, percent_encoded(self.host.as_bytes(), b"[]:"));
        write!(f, "{scheme}://{host}:{}/{}", self.address.port(), self.path())
    }
}

impl IppReply {
    /// `None` until enough has come.
    fn parse(mut received: &[u8]) -> Option<Self> {
        loop {
            let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
            let mut response = httparse::Response::new(&mut headers);
            received = match response.parse(received) {
                Ok(Complete(length)) => &received[length..],
                Ok(Partial) => return None,
                Err(_) => return Some(Self::foreign()),
            };
            let is_chunked = response.headers.iter().any(|it| it.name.eq_ignore_ascii_case("transfer-encoding"));
            match response.code? {
                100..200 => {}
                200 if is_chunked => return Self::parse_chunks(received),
                200 => return Self::parse_body(received),
                code => return Some(Self::Http(code)),
            }
        }
    }

    fn parse_chunks(mut chunks: &[u8]) -> Option<Self> {
        let mut body = Vec::new();
        loop {
            let (start, size) = match httparse::parse_chunk_size(chunks) {
                Ok(Complete((_, 0))) | Err(_) => return Some(Self::foreign()),
                Ok(Complete((start, size))) => (start, usize::try_from(size).unwrap_or(usize::MAX)),
                Ok(Partial) => return None,
            };
            body.extend(chunks[start..].iter().take(size));
            if let Some(reply) = Self::parse_body(&body) {
                return Some(reply);
            }
            chunks = chunks[start..].get(size..)?.strip_prefix(b"\r\n")?;
        }
    }

    fn parse_body(body: &[u8]) -> Option<Self> {
        match *body.first_chunk()? {
            [1 | 2, _, high, low] => Some(Self::Ipp(u16::from_be_bytes([high, low]))),
            _ => Some(Self::foreign()),
        }
    }

    fn foreign() -> Self {
        Self::Broken("what it sends is not IPP".into())
    }
}

impl fmt::Display for IppReply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ipp(status) => write!(f, "IPP status {status:#06x}"),
            Self::Http(status) => write!(f, "HTTP status {status}"),
            Self::Broken(why) | Self::NoHandshake(why) => f.write_str(why),
            Self::Silence => write!(f, "no reply in {} s", WAIT.as_secs()),
        }
    }
}

/// RFC 3986 §2: all but the unreserved characters and `also`.
fn percent_encoded(bytes: &[u8], also: &[u8]) -> String {
    let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"-._~".contains(byte) || also.contains(byte);
    bytes.iter().map(|byte| if is_plain(byte) { char::from(*byte).into() } else { format!("%{byte:02X}") }).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reply_is_read_the_same_wherever_it_is_cut() {
        let cases: [(&[u8], IppReply); 6] = [
            (b"HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\n\x01\x01\x00\x01", IppReply::Ipp(1)),
            (b"HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 200 OK\r\n\r\n\x02\x00\x04\x06", IppReply::Ipp(0x406)),
            (b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n1\r\n\x01\r\nff\r\n\x01\x00\x00", IppReply::Ipp(0)),
            (b"HTTP/1.1 400 Bad Request\r\n\r\n", IppReply::Http(400)),
            (b"HTTP/1.1 200 OK\r\n\r\n<htm", IppReply::foreign()),
            (b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n", IppReply::foreign()),
        ];
        for (bytes, expected) in cases {
            assert_eq!(IppReply::parse(bytes), Some(expected));
            assert!((0..bytes.len()).all(|length| IppReply::parse(&bytes[..length]).is_none()), "{bytes:?}");
        }
    }

    #[test]
    fn a_devices_text_cannot_add_to_the_request() {
        let address = "192.0.2.1:631".parse().unwrap();
        let queue =
            PrintQueue { address, is_tls: false, host: "inkjet.local".into(), resource: b"a b\r\nX: \xff".into() };
        assert!(queue.request().starts_with(b"POST /a%20b%0D%0AX:%20%FF HTTP/1.1\r\nHost: inkjet.local:631\r\n"));
    }
}
