//! `linkzone doctor local`: the path of a client that speaks only mDNS, to a service that a share offers.

use super::device::TriedService;
use super::endpoint::Endpoint;
use super::report::{DoctorReport, Finding, StepOutcome};
use super::{is_named, list, rank_of_type};
use crate::cli::local::{LocalBrowse, LocalListing};
use crate::client::{Name, Service};
use crate::support::is_routable;
use crate::wire::types_name;

const NO_INTERFACE: &str = "Run this on a machine whose interface on the clients' subnet is up and has an address.";
const NO_ANSWER: &str = "Run `linkzone status` on the router. If no share has this link, put it in `to`.\n\
                         If it has asked for nothing, let UDP port 5353 in there, and multicast through Wi-Fi.\n\
                         If it is offered nothing, check `from`, and that the devices are on.\n\
                         If it is offered services, let UDP port 5353 in on this machine.";

/// What a browse of every type has found.
struct Heard {
    /// Those with no address on this machine's subnets, which only a share or a reflector can have brought.
    shared: Vec<Service>,
    own: Vec<Service>,
    /// An address by which the router knows this client.
    client: String,
}

pub(super) async fn walk(report: &mut DoctorReport, interface: Option<String>, instance: Option<&str>) {
    let browse = report.sole_step("interface", Ok(()), async |()| start(interface)).await;
    let heard = report.sole_step("answer", browse, listen).await;
    let found = report.sole_step("services", heard, async |heard| heard.choose(instance)).await;
    let device = report.sole_step("addresses", found, async |(service, secure)| addresses(service, secure)).await;
    super::try_device(report, &device).await;
}

fn start(interface: Option<String>) -> StepOutcome<LocalBrowse> {
    let browse =
        LocalBrowse::start(types_name().clone(), interface).map_err(|why| Finding::failed(why, NO_INTERFACE))?;
    Finding::ok(format!("asking by mDNS on {}", list(browse.interfaces()))).with(browse)
}

async fn listen(mut browse: LocalBrowse) -> StepOutcome<Heard> {
    let listing = browse.list().await;
    let LocalListing { services, warnings } = listing.map_err(|why| Finding::failed(why, "Run this again."))?;
    let client = browse.own_address().map_or_else(|| "CLIENT".to_owned(), |address| address.to_string());
    let has_answer = browse.records().next().is_some();
    let finding = match (has_answer, warnings.first()) {
        (true, None) => Finding::ok("questions are answered"),
        (false, None) => Finding::failed("nothing answers", format!("{NO_ANSWER}\n{}", otherwise(&client))),
        (true, Some(warning)) => Finding::warning(warning, "Mend that, as services may be missing."),
        (false, Some(warning)) => Finding::failed(warning, "Mend that, and run this again."),
    };
    let is_own = |service: &Service| service.addresses.iter().any(|&address| browse.is_on_link(address));
    let (own, shared) = services.into_iter().partition(is_own);
    finding.with(Heard { shared, own, client })
}

impl Heard {
    /// The service to try, a printer if there is one, and its `_ipps` service.
    fn choose(self, instance: Option<&str>) -> StepOutcome<(Service, Option<Service>)> {
        let Self { shared, own, client } = self;
        let counts = format!("{} from other subnets and {} on this one", shared.len(), own.len());
        let candidates: Vec<_> = match instance {
            Some(_) => shared.iter().chain(&own).filter(|service| is_named(&service.name, instance)).collect(),
            None => shared.iter().collect(),
        };
        // One with no address may as well be the subnet's own, so it comes last.
        let rank = |service: &Service| (service.addresses.is_empty(), service.name.parent().as_ref().map(rank_of_type));
        // Port 0 only holds a name (RFC 6763 §8).
        let usable = candidates.iter().copied().filter(|service| service.port != 0);
        let Some(chosen) = usable.min_by_key(|service| rank(service)) else {
            return Err(match instance {
                Some(instance) => Finding::failed(
                    format!("no service is named {instance:?}, of {counts}"),
                    format!("Compare the name with `linkzone browse local`.\n{}", otherwise(&client)),
                ),
                None => Finding::failed(
                    format!("nothing is shared: there are {counts}"),
                    format!("Run this on a client's subnet, not on the router.\n{NO_ANSWER}\n{}", otherwise(&client)),
                ),
            });
        };
        let secure_name = Endpoint::secure_name(&chosen.name).filter(|name| *name != chosen.name);
        let secure = candidates.iter().find(|service| Some(&service.name) == secure_name.as_ref());
        Finding::ok(format!("{counts}; trying {}", chosen.name.readable()))
            .with((chosen.clone(), secure.map(|&service| service.clone())))
    }
}

fn addresses(service: Service, secure: Option<Service>) -> StepOutcome<TriedService> {
    let host = service.host.readable();
    let addresses: Vec<_> = service.addresses.iter().copied().filter(|&address| is_routable(address)).collect();
    let endpoints: Vec<_> = [&service].into_iter().chain(&secure).filter_map(endpoint).collect();
    let finding = if addresses.is_empty() && !service.host.is_within(Name::local()) {
        return Err(Finding::skipped(format!("{host} is not found by mDNS, so clients ask DNS for it")));
    } else if addresses.is_empty() {
        Finding::failed(
            format!("{host} has no address that can be routed"),
            "Give the device an address on its link's subnet, and turn off any mDNS reflector.",
        )
    } else if !endpoints.is_empty() && addresses.iter().all(|address| address.is_ipv6()) {
        Finding::warning(
            format!("{host} is at {}, and has no IPv4 address", list(&addresses)),
            "Give the printer one, or Android will not print to it.",
        )
    } else {
        Finding::ok(format!("{host} is at {}", list(&addresses)))
    };
    finding.with(TriedService::new(&service.name, addresses, service.port, endpoints))
}

fn endpoint(service: &Service) -> Option<Endpoint> {
    Some(Endpoint {
        host: service.host.clone(),
        port: service.port,
        is_tls: Endpoint::uses_tls(&service.name)?,
        resource: service.attribute("rp").unwrap_or_default().to_vec(),
    })
}

fn otherwise(client: &str) -> String {
    format!("`linkzone explain {client}` on the router says why this client is not offered a service.")
}
