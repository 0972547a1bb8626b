//! `linkzone doctor`: walks the path that a client takes, and names the step that fails.

mod browse;
mod delegation;
mod device;
mod endpoint;
mod enumeration;
mod ipp;
mod live;
mod local;
mod printer;
mod report;
mod resolver;
mod zone;

use std::net::SocketAddr;

use self::device::TriedService;
use self::report::{DoctorReport, EarlierStep};
use super::Failure;
use super::server_options::{ServerOptions, block_on, no_dns_option};
use crate::client::probe::{LLQ, PUSH};
use crate::client::{Client, Error, Name, Options, Question, Resolver, Trust, Type};
use crate::wire::{Header, Message, readable};

/// Of any list that a server gives, only so many entries are followed.
const MAX_FOLLOWED: usize = 8;
/// The types of printers, with those first that can be asked whether they would take a job.
const PRINTERS: [&[u8]; 4] = [b"_ipp", b"_ipps", b"_printer", b"_pdl-datastream"];

#[derive(Debug, clap::Args)]
pub(super) struct Args {
    /// The domain that clients are to browse; `local` checks a share by mDNS, from a client's subnet
    domain: Name,
    /// The service to try, by the name that people see [default: the first printer]
    #[arg(long, value_name = "NAME")]
    instance: Option<String>,
    /// Check `local` on this interface alone [default: all that carry multicast]
    #[arg(long, short, value_name = "NAME")]
    interface: Option<String>,
    /// The domain that DHCP gives clients [default: this machine's, or else those above DOMAIN]
    #[arg(long, value_name = "DOMAIN")]
    search_domain: Option<Name>,
    /// Print each step as a line of JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    access: ServerOptions,
}

/// What every step needs.
struct Doctor {
    domain: Name,
    search_domain: Option<Name>,
    instance: Option<String>,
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
    let mut report = DoctorReport::new(args.json);
    if args.domain == *Name::local() {
        no_dns_option(args.access.given().or(args.search_domain.map(|_| "--search-domain")))?;
        return block_on(async {
            local::walk(&mut report, args.interface, args.instance.as_deref()).await;
            report.finish()
        });
    }
    if args.interface.is_some() {
        return Err(Failure::Usage("--interface is for mDNS; leave it out, or check the domain `local`".into()));
    }
    let printers = args.domain.prepend(&["_ipp", "_tcp"]);
    let printers = printers.map_err(|why| Failure::Usage(format!("cannot browse that name: {why}")))?;
    let options = args.access.options();
    let lenient = matches!(options.trust, Trust::System).then(|| Options { trust: Trust::Insecure, ..options.clone() });
    let is_dane = matches!(options.trust, Trust::Dane);
    let client = Client::new(options)?;
    let doctor = Doctor {
        domain: args.domain,
        search_domain: args.search_domain,
        instance: args.instance,
        printers: Question::new(printers, Type::PTR),
        server: client.first_server(),
        resolver: Resolver::new(vec![client.first_server()]),
        client,
        lenient: lenient.map(Client::new).transpose()?,
        is_dane,
    };
    block_on(async {
        doctor.walk(&mut report).await;
        for client in [doctor.client].into_iter().chain(doctor.lenient) {
            client.close().await;
        }
        report.finish()
    })
}

impl Doctor {
    /// Each step names the one that it builds on, and is given what that one found.
    async fn walk(&self, report: &mut DoctorReport) {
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
        let device = report.step("addresses", &browse, async |found| self.addresses(found).await).await;
        try_device(report, &device).await;
    }
}

/// The last steps, which are the same however the device was found.
async fn try_device(report: &mut DoctorReport, device: &EarlierStep<TriedService>) {
    let address = report.step("service-port", device, async |device| device.connect().await).await;
    let reached = device.as_ref().map_err(|&cause| cause).and_then(|device| Ok((device, address?)));
    report.sole_step("ipp", reached, async |(device, address)| device.ask_printer(address).await).await.ok();
}

/// The order in which types are tried: printers, then others on TCP, then the rest.
fn rank_of_type(service_type: &Name) -> (usize, bool) {
    let label = service_type.labels().next().unwrap_or_default();
    let printer = PRINTERS.iter().position(|printer| printer.eq_ignore_ascii_case(label));
    (printer.unwrap_or(PRINTERS.len()), !is_tcp(service_type))
}

fn is_tcp(service_type: &Name) -> bool {
    service_type.labels().nth(1).is_some_and(|protocol| protocol.eq_ignore_ascii_case(b"_tcp"))
}

/// The name that people know a service by, as `browse` shows it.
fn instance_of(service: &Name) -> String {
    readable(service.labels().next().unwrap_or_default(), b"\\")
}

/// Whether `service` is the one that the user asked for. If none was named, any is.
fn is_named(service: &Name, instance: Option<&str>) -> bool {
    instance.is_none_or(|instance| instance.eq_ignore_ascii_case(&instance_of(service)))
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
