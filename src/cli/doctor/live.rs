//! Whether a client can follow changes, by DNS Push and by LLQ.

use super::report::{Finding, StepOutcome};
use super::zone::ZoneAccess;
use super::{Doctor, MAX_FOLLOWED, all, ask, list};
use crate::cli::server_options::trust_by_pin;
use crate::client::probe::{PUSH, ServerKind, Target, UNKNOWN_SIGNER};
use crate::client::{Client, Error, Name, Type};
use crate::wire::Rcode;

const DECLINED: &str = "Check that `allow` holds this client, which comes here without its resolver, and look in the\n\
                        proxy's log (`journalctl -u linkzone`) for one of the [limits].";
const NOT_VALIDATED: &str = "Use a resolver that validates. Sign the proxy's zones and that of its `hostname`, and give\n\
                             each a DS in its parent.";
const TLSA: &str = "Publish the TLSA record that `linkzone delegation` prints on that proxy.";
/// Domains that nobody can own, or that are in common private use. No public authority certifies a name in one.
const PRIVATE_DOMAINS: [&str; 16] = [
    "arpa",
    "local",
    "localhost",
    "internal",
    "test",
    "example",
    "invalid",
    "alt",
    "lan",
    "home",
    "corp",
    "mail",
    "localdomain",
    "intranet",
    "private",
    "fritz.box",
];

impl Doctor {
    /// The servers of one kind that have an address.
    pub(super) async fn listed(&self, zone: &ZoneAccess, kind: ServerKind) -> StepOutcome<Vec<Target>> {
        let name = format!("{}.{}", kind.join("."), self.domain.readable());
        let unlisted = |cause| {
            Finding::failed(cause, "The proxy has this record. Have the resolver send it the whole zone, unfiltered.")
        };
        let mut targets = self.client.listed(&self.domain, kind).await.map_err(|error| match error {
            Error::NotValidated(_) => Finding::failed(error, NOT_VALIDATED),
            _ => unlisted(format!("{name}: {error}")),
        })?;
        if targets.is_empty() && self.is_turned_off(zone, kind).await {
            let (protocol, key) = if kind == PUSH { ("DNS Push", "tls-port") } else { ("LLQ", "llq-port") };
            return Err(Finding::skipped(format!("the proxy offers no {protocol}, as with `{key} = false`")));
        }
        if targets.is_empty() {
            return Err(unlisted(format!("{name} has no SRV record")));
        }
        targets.truncate(MAX_FOLLOWED);
        let judge = |target: &Target| match target.addresses.is_empty() {
            false => Finding::ok(format!("{target} at {}", list(target.addresses.iter().map(|it| it.ip())))),
            true => Finding::failed(
                format!("{target} is listed, but its name has no address"),
                "Add the address records that `linkzone delegation` prints, and exempt that name from the\n\
                 resolver's rebind protection.",
            ),
        };
        let finding = Finding::of_servers(targets.iter().map(judge).collect());
        targets.retain(|it| !it.addresses.is_empty());
        finding.with(targets)
    }

    /// Whether the zone itself says that it has no such SRV record. A resolver that filters the name does not.
    async fn is_turned_off(&self, zone: &ZoneAccess, kind: ServerKind) -> bool {
        let Ok(name) = self.domain.prepend(&kind) else { return false };
        let server = zone.proxy.as_ref().map_or(self.server, |proxy| proxy.address);
        let Ok(reply) = ask(server, name, Type::SRV).await else { return false };
        let has_soa = reply.authority.iter().any(|it| it.record.rtype == Type::SOA && it.record.name == self.domain);
        reply.header.rcode() == Rcode::NOERROR && reply.answers.is_empty() && has_soa
    }

    /// Leaves the servers that are worth a subscription.
    pub(super) async fn tls(&self, targets: &[Target]) -> StepOutcome<Vec<Target>> {
        let outcomes = try_each(&self.client, targets, |client, it| async move { client.probe_tls(&it).await }).await;
        let findings: Vec<_> = outcomes.iter().map(|(target, outcome)| self.judge_tls(target, outcome)).collect();
        let usable = outcomes.into_iter().zip(&findings).filter(|(_, finding)| !finding.is_failure());
        let usable = usable.map(|((target, _), _)| target).collect();
        Finding::of_servers(findings).with(usable)
    }

    fn judge_tls(&self, target: &Target, outcome: &Result<(), Error>) -> Finding {
        match outcome {
            Ok(()) => Finding::ok(format!("{target} completes the handshake")),
            Err(error @ Error::NotValidated(_)) => Finding::failed(error, NOT_VALIDATED),
            Err(error @ (Error::NoTlsa(_) | Error::Certificate { .. })) if self.is_dane => Finding::failed(error, TLSA),
            Err(error) if matches!(target.tlsa, Some(Err(_))) => Finding::failed(
                format!("the TLSA record of {target} cannot be looked up: {error}"),
                "Check that the resolver reaches and validates the zone of that name.",
            ),
            Err(error @ Error::Certificate { why, pin, .. }) => {
                let pin = pin.map(|pin| format!("\n{}", trust_by_pin(pin))).unwrap_or_default();
                let remedy = match &target.name {
                    Some(name) if is_private_name(name) => format!(
                        "No public authority certifies {}. Set `tls-port = false` under [listen] and restart the\n\
                         proxy, so that clients poll. Or have them trust an authority of your own, and use [tls].",
                        name.readable()
                    ),
                    _ => "Give the proxy a valid certificate for its `hostname` that clients trust, in [tls].".into(),
                };
                let finding = Finding::failed(error, remedy + &pin);
                if self.lenient.is_some() && why == UNKNOWN_SIGNER { finding.tolerated() } else { finding }
            }
            Err(error) => Finding::failed(
                error,
                format!(
                    "Open TCP port {} from clients to the proxy. Or set `tls-port = false`, and restart it.",
                    target.port
                ),
            ),
        }
    }

    pub(super) async fn subscription(&self, targets: &[Target]) -> StepOutcome {
        let outcomes = try_each(self.lenient.as_ref().unwrap_or(&self.client), targets, |client, target| {
            let (question, zone) = (self.printers.clone(), self.domain.clone());
            async move { client.probe_push(&target, &question, &zone).await }
        });
        let findings = outcomes.await.into_iter().map(|(target, outcome)| match outcome {
            Ok(()) => Finding::ok(format!("{target} accepts one")),
            Err(error) => Finding::failed(error, DECLINED),
        });
        Finding::of_servers(findings.collect()).with(())
    }

    pub(super) async fn llq(&self, targets: &[Target]) -> StepOutcome {
        let outcomes = try_each(&self.client, targets, |client, target| {
            let question = self.printers.clone();
            async move { client.probe_llq(&target, &question).await }
        });
        let findings = outcomes.await.into_iter().map(|(target, outcome)| match outcome {
            Ok(()) => Finding::ok(format!("{target} completes the handshake")),
            Err(error @ Error::Unavailable { .. }) => {
                Finding::failed(error, format!("Open UDP port {} from clients to the proxy, and back.", target.port))
            }
            Err(error) => Finding::failed(error, DECLINED),
        });
        Finding::of_servers(findings.collect()).with(())
    }
}

async fn try_each<Probe: Future<Output = Result<(), Error>> + Send + 'static>(
    client: &Client,
    targets: &[Target],
    probe: impl Fn(Client, Target) -> Probe,
) -> Vec<(Target, Result<(), Error>)> {
    targets.iter().cloned().zip(all(targets.iter().map(|it| probe(client.clone(), it.clone()))).await).collect()
}

fn is_private_name(name: &Name) -> bool {
    let mut domains = PRIVATE_DOMAINS.iter().filter_map(|domain| domain.parse().ok());
    name.labels().count() < 2 || domains.any(|domain| name.is_within(&domain))
}

#[cfg(test)]
mod tests {
    use super::is_private_name;

    #[test]
    fn names_that_no_public_authority_certifies_are_known() {
        for name in ["gw.home.arpa", "GW.Lan", "gw.corp.internal", "gw", "gw.local", "gw.fritz.box"] {
            assert!(is_private_name(&name.parse().unwrap()), "{name}");
        }
        for name in ["gw.example.com", "lan.example.org", "gw.milan.it", "gw.home.co.uk"] {
            assert!(!is_private_name(&name.parse().unwrap()), "{name}");
        }
    }
}
