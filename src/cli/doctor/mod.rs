//! `linkzone doctor`: walks the path that a client takes, and names the step that fails.

mod browse;
mod delegation;
mod device;
mod enumeration;
mod live;
mod report;
mod resolver;

use std::net::SocketAddr;

use self::report::Report;
use super::Failure;
use super::remote::Access;
use crate::client::probe::{LLQ, PUSH};
use crate::client::{Client, Error, Name, Options, Question, Resolver, Trust, Type};
use crate::wire::{Header, Message};

/// Of any list that a server gives, only so many entries are followed.
const MAX_FOLLOWED: usize = 8;

#[derive(Debug, clap::Args)]
pub(super) struct Args {
    /// The domain that clients are to browse
    domain: Name,
    /// The domain that DHCP gives clients [default: this machine's, or else those above DOMAIN]
    #[arg(long, value_name = "DOMAIN")]
    search_domain: Option<Name>,
    /// Print each step as a line of JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    access: Access,
}

/// What every step needs.
struct Doctor {
    domain: Name,
    search_domain: Option<Name>,
    /// The browse that is tried by each transport.
    printers: Question,
    server: SocketAddr,
    /// Asks `server` alone, so that another cannot cover for it.
    resolver: Resolver,
    client: Client,
    /// Unless the user said whom to trust, a client that gets past a self-signed certificate. It sends no secret.
    lenient: Option<Client>,
    is_dane: bool,
}

pub(super) fn run(args: Args) -> Result<(), Failure> {
    let printers = args.domain.prepend(&["_ipp", "_tcp"]);
    let printers = printers.map_err(|why| Failure::Usage(format!("cannot browse that name: {why}")))?;
    let options = args.access.options();
    let lenient = matches!(options.trust, Trust::System).then(|| Options { trust: Trust::Insecure, ..options.clone() });
    let is_dane = matches!(options.trust, Trust::Dane);
    let client = Client::new(options)?;
    let doctor = Doctor {
        domain: args.domain,
        search_domain: args.search_domain,
        printers: Question::new(printers, Type::PTR),
        server: client.first_server(),
        resolver: Resolver::new(vec![client.first_server()]),
        client,
        lenient: lenient.map(Client::new).transpose()?,
        is_dane,
    };
    let mut report = Report::new(args.json);
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    runtime.block_on(async {
        doctor.walk(&mut report).await;
        for client in [doctor.client].into_iter().chain(doctor.lenient) {
            client.close().await;
        }
    });
    // A look-up by the system's resolver cannot be cancelled, and is not worth waiting for.
    runtime.shutdown_background();
    report.finish()
}

impl Doctor {
    /// Each step names the one that it builds on, and is given what that one found.
    async fn walk(&self, report: &mut Report) {
        let resolver = report.step("resolver", &Ok(()), async |()| self.reach_resolver().await).await;
        report.step("enumeration", &resolver, async |soa| self.enumeration(soa).await).await.ok();
        let delegation = report.step("delegation", &resolver, async |soa| self.delegation(soa).await).await;
        let zone = report.step("soa", &delegation, async |zone| self.soa(zone).await).await;

        let browse = report.step("browse-udp", &zone, async |zone| self.browse_by_udp(zone).await).await;
        report.step("browse-tcp", &zone, async |zone| self.browse_by_tcp(zone).await).await.ok();
        let push = report.step("push-srv", &zone, async |zone| self.listed(zone, PUSH).await).await;
        let tls = report.step("tls", &push, async |targets| self.tls(targets).await).await;
        report.step("subscription", &tls, async |targets| self.subscription(targets).await).await.ok();
        let llq = report.step("llq-srv", &zone, async |zone| self.listed(zone, LLQ).await).await;
        report.step("llq", &llq, async |targets| self.llq(targets).await).await.ok();

        report.step("ttl", &zone, async |zone| self.ttl(zone)).await.ok();
        let addresses = report.step("addresses", &browse, async |found| self.addresses(found).await).await;
        report.step("service-port", &addresses, async |device| device.connect().await).await.ok();
    }
}

/// Whether `reply` comes from the zone's own server. A forwarder may pass AA on, but it adds RA.
fn is_first_hand(reply: &Message) -> bool {
    reply.header.has(Header::AA) && !reply.header.has(Header::RA)
}

/// The names that the answers of one type lead to.
fn targets(reply: &Message, rtype: Type) -> impl Iterator<Item = &Name> {
    reply.answers.iter().filter(move |it| it.record.rtype == rtype).filter_map(|it| it.record.data.target())
}

async fn ask(server: SocketAddr, name: Name, rtype: Type) -> Result<Message, Error> {
    Resolver::new(vec![server]).ask(&Question::new(name, rtype)).await
}

/// Runs `jobs` side by side, so that one silent server costs no more than all of them. The results keep their order.
async fn all<T: Send + 'static>(jobs: impl IntoIterator<Item = impl Future<Output = T> + Send + 'static>) -> Vec<T> {
    let mut results = Vec::new();
    for task in jobs.into_iter().map(tokio::spawn).collect::<Vec<_>>() {
        results.extend(task.await.ok());
    }
    results
}

fn list(items: impl IntoIterator<Item = impl ToString>) -> String {
    items.into_iter().map(|it| it.to_string()).collect::<Vec<_>>().join(", ")
}
