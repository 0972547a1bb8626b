//! Whether a printer takes a request under the name by which clients know it.

use std::net::IpAddr;

use super::device::TriedService;
use super::endpoint::is_host_name;
use super::ipp::{IppReply, PrintQueue};
use super::report::{Finding, StepOutcome};
use crate::client::Name;
use crate::wire::readable;

/// RFC 8011 §B.1.
const LAST_SUCCESS: u16 = 0x00ff;
const FORBIDDEN: u16 = 0x0401;
const NOT_AUTHENTICATED: u16 = 0x0402;
const NOT_AUTHORIZED: u16 = 0x0403;
const NOT_FOUND: u16 = 0x0406;

impl TriedService {
    /// Asks each of its IPP services for the printer's state, at the address that took a connection.
    pub async fn ask_printer(&self, address: IpAddr) -> StepOutcome {
        if self.endpoints.is_empty() {
            return Err(Finding::skipped(format!("{} is no IPP service", self.instance)));
        }
        let mut accepted = Vec::new();
        for endpoint in &self.endpoints {
            let queue = PrintQueue {
                address: (address, endpoint.port).into(),
                is_tls: endpoint.is_tls,
                host: as_sent(&endpoint.host),
                resource: endpoint.resource.clone(),
            };
            match queue.ask().await {
                IppReply::Http(401) | IppReply::Ipp(NOT_AUTHENTICATED) => {
                    accepted.push(format!("{queue} (with a password)"))
                }
                reply if is_accepted(&reply) => accepted.push(queue.to_string()),
                reply => return self.explain(&endpoint.host, &queue, &reply).await.with(()),
            }
        }
        Finding::ok(format!("{} answers at {}", self.instance, accepted.join(" and "))).with(())
    }

    async fn explain(&self, host: &Name, queue: &PrintQueue, reply: &IppReply) -> Finding {
        let instance = &self.instance;
        if let IppReply::NoHandshake(why) = reply {
            // Clients may speak older versions of TLS than we do.
            return Finding::warning(
                format!("{instance} completes no TLS 1.2 or 1.3 handshake at {queue}: {why}"),
                "Update its firmware and renew its certificate, or turn IPPS off on it, so that clients use plain IPP.",
            );
        }
        if *reply != IppReply::Silence
            && let Some(remedy) = remedy_for_name(host, queue, reply).await
        {
            let name = &queue.host;
            let cause = format!("{instance} rejects the name {name} in the Host header ({reply}), so every job fails");
            return Finding::failed(cause, remedy);
        }
        let remedy = remedy_for_refusal(queue, reply).unwrap_or_else(|| {
            let port = queue.address.port();
            format!(
                "Restart the printer, and check that IPP is on at its port {port}, which no firewall may cut short."
            )
        });
        Finding::failed(format!("{instance} fails a request at {queue}: {reply}"), remedy)
    }
}

/// What to do, if `reply` says why the request was refused.
fn remedy_for_refusal(queue: &PrintQueue, reply: &IppReply) -> Option<String> {
    match reply {
        IppReply::Http(403) | IppReply::Ipp(FORBIDDEN | NOT_AUTHORIZED) => Some(
            "Have the printer admit this client's subnet. CUPS shares with its own subnets alone, until you\n\
             run `cupsctl --share-printers --remote-any` there."
                .to_owned(),
        ),
        IppReply::Http(404) | IppReply::Ipp(NOT_FOUND) => Some(format!(
            "It has no queue \"{}\". Correct `rp` in its TXT record, or in the `txt` of its [[service]].",
            readable(&queue.resource, b"\\")
        )),
        _ => None,
    }
}

/// What to do, if the request that got `rejection` gets further under the printer's name on its own link, or under
/// its address.
async fn remedy_for_name(host: &Name, queue: &PrintQueue, rejection: &IppReply) -> Option<String> {
    let on_link = host.labels().next().and_then(|label| Name::local().prepend(&[label]).ok());
    let by_name = PrintQueue { host: as_sent(on_link.as_ref().unwrap_or(host)), ..queue.clone() };
    let address = match queue.address.ip() {
        IpAddr::V4(address) => address.to_string(),
        IpAddr::V6(address) => format!("[{address}]"),
    };
    let by_address = PrintQueue { host: address, ..queue.clone() };
    let others = [
        (&by_name, format!("offer it by a [[share]], which keeps the name {}", by_name.host)),
        (&by_address, format!("add it on each client as {by_address}")),
    ];
    for (other, otherwise) in others.into_iter().filter(|(other, _)| other.host != queue.host) {
        let reply = other.ask().await;
        let remedy = format!("{}\nIf it cannot be told, {otherwise}.", how_to_tell(host));
        if is_accepted(&reply) {
            return Some(remedy);
        }
        // CUPS as it comes has two objections to a client on another subnet, and the name is the first.
        if reply != *rejection
            && let Some(further) = remedy_for_refusal(queue, &reply)
        {
            return Some(format!(
                "{remedy}\nUnder a name that it knows, it answers with {reply}, so that is not all.\n{further}"
            ));
        }
    }
    None
}

fn how_to_tell(host: &Name) -> String {
    if !is_host_name(host) {
        return "Give it a name of letters, digits and hyphens. In a zone, that takes such a `host-domain` too.".into();
    }
    let name = as_sent(host);
    format!(
        "Tell the printer that name: in its network settings, by `ServerAlias {name}` in cupsd.conf,\n\
         or by `-n {name}` for ippeveprinter, whose own machine must then resolve it."
    )
}

/// Whether a client could go on from here. It answers a 426 by starting TLS, and a 401 with a password.
fn is_accepted(reply: &IppReply) -> bool {
    matches!(reply, IppReply::Ipp(..=LAST_SUCCESS | NOT_AUTHENTICATED) | IppReply::Http(401 | 426))
}

/// A host's name as clients put it in a request: with the escapes of zone files, and without its final dot.
fn as_sent(host: &Name) -> String {
    let mut text = host.to_string();
    text.pop();
    text
}
