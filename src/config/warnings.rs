//! Names that can be served, and likely will not do what their author expects.

use super::escapes::quote;
use super::link::LinkKeys;
use super::names::{NotAName, in_punycode, is_plain, is_public_suffix, plain_likeness, quoted};
use super::static_service::ServiceKeys;
use super::table::{Field, Result};
use super::{Config, ConfigError, LinkConfig, Located, Place, Template, TopKeys};
use crate::wire::Name;

/// What remedies put before a domain that is too short.
const EXAMPLE_LABEL: &str = "devices";

/// The warnings for `config`, which was read from the `keys` of `file`.
pub(super) fn find(keys: &TopKeys, file: &Place, config: &Config) -> Result<Vec<ConfigError>> {
    let mut warnings = Vec::new();
    if keys.hostname.get().is_none() {
        warnings.extend(default_hostname(file, config));
    }
    for servers in [&keys.hostname, &keys.peers] {
        warnings.extend(servers.list(server)?.into_iter().flatten());
    }
    warnings.extend(keys.contact.read(contact)?.flatten());
    for link in &config.links {
        warnings.extend(link_domains(link));
    }
    for group in &config.groups {
        warnings.extend(service_domain(group.domain.value.as_name(), &group.domain.place));
    }
    for remote in &config.remotes {
        warnings.extend(service_domain(&remote.domain.value, &remote.domain.place));
    }
    let browse_domains = keys.link.list(|link| LinkKeys::of(link)?.browse_domains.list(browse_domain))?;
    warnings.extend(browse_domains.into_iter().flatten().flatten());
    let hosts = keys.service.list(|service| service_host(ServiceKeys::of(service)?.host.require()?))?;
    warnings.extend(hosts.into_iter().flatten());
    Ok(warnings)
}

/// The name stays as it is, because resolvers may have been told of it.
fn default_hostname(file: &Place, config: &Config) -> Option<ConfigError> {
    let domains = config.links.iter().map(|link| &link.domain);
    let Located { value: domain, place } = domains.chain(config.groups.iter().map(|group| &group.domain)).next()?;
    let site = config.hostname.parent()?;
    let is_from_domain = domain.as_name().parent().as_ref() == Some(&site);
    let fault = match is_plain(&config.hostname) {
        false => "no valid host name",
        true if is_from_domain && is_public_suffix(&site) => "not in a domain of yours",
        true => return None,
    };
    let problem =
        format!("`hostname` is not set, so the proxy calls itself {}, which is {fault}", quoted(&config.hostname));
    let mut remedy = "set `hostname` at the top of the file to a name of yours outside every zone".to_owned();
    if let Ok(longer) = domain.as_name().prepend(&[EXAMPLE_LABEL])
        && is_plain(&longer)
        && !is_public_suffix(domain.as_name())
    {
        remedy += &format!(", or write {} here", quoted(&longer));
    }
    Some(if is_from_domain { place } else { file }.error(problem, remedy))
}

fn contact(field: &Field) -> Result<Option<ConfigError>> {
    let text = field.text()?;
    let (user, domain) = text.rsplit_once('@').unwrap_or(("", text));
    let name = domain.parse::<Name>().ok();
    // Without an @, the first label is the user, who may have any name.
    let mail_domain = if user.is_empty() { name.and_then(|name| name.parent()) } else { name };
    if !user.contains([':', '<', ' ']) && NotAName::find(domain).is_none() && mail_domain.as_ref().is_some_and(is_plain)
    {
        return Ok(None);
    }
    let remedy = match mail_domain.as_ref().and_then(in_punycode).filter(|name| is_plain(name) && !user.is_empty()) {
        Some(name) => format!("mail needs punycode, so write {}", quote(&format!("{user}@{}", name.readable()))),
        None => field.example(),
    };
    Ok(Some(field.place.error(format!("no mail can reach {text:?}"), remedy)))
}

fn link_domains(link: &LinkConfig) -> Vec<ConfigError> {
    let (domain, place) = (link.domain.value.as_name(), &link.domain.place);
    let Some(Located { value: hosts, place: hosts_place }) = &link.host_domain else {
        // `--link` has no line, and no way to give a `host-domain`.
        let remedy = match registered_form(domain).filter(has_plain_hosts) {
            Some(name) => format!("write {}, its punycode form, in which registrars delegate it", quoted(&name)),
            None if place.line.is_some() => plain_remedy("add a line like host-domain =", domain, domain),
            None => plain_remedy("write", domain, domain),
        };
        return Vec::from_iter(slip(domain, place).or_else(|| unresolvable(domain, place, &remedy)));
    };
    let hosts = hosts.as_name();
    let remedy = plain_remedy("write", hosts, domain);
    let of_hosts = slip(hosts, hosts_place).or_else(|| unresolvable(hosts, hosts_place, &remedy));
    service_domain(domain, place).into_iter().chain(of_hosts).collect()
}

/// `verb`, and a plain name that is like `name` and is not `taken`.
fn plain_remedy(verb: &str, name: &Name, taken: &Name) -> String {
    match plain_likeness(name).filter(|plain| plain != taken) {
        Some(plain) if in_punycode(name).as_ref() == Some(&plain) => {
            format!("{verb} {}, its punycode form", quoted(&plain))
        }
        Some(plain) => format!("{verb} {}", quoted(&plain)),
        None => "put the hosts under a domain of letters, digits and hyphens".to_owned(),
    }
}

fn has_plain_hosts(domain: &Name) -> bool {
    Template::new(domain.clone()).fill("x").is_none_or(|filled| is_plain(&filled))
}

/// Says so if `domain` is no place for hosts.
fn unresolvable(domain: &Name, place: &Place, remedy: &str) -> Option<ConfigError> {
    let holds = if domain.as_wire().is_ascii() { "a space or a sign" } else { "UTF-8, which is served as it is" };
    let problem = format!(
        "`getent` and most programs on Linux cannot resolve the hosts under {}, because it holds {holds}",
        quoted(domain)
    );
    (!has_plain_hosts(domain)).then(|| place.error(problem, remedy))
}

/// A domain of services may be any text (RFC 8766 §5.2).
fn service_domain(domain: &Name, place: &Place) -> Option<ConfigError> {
    slip(domain, place).or_else(|| {
        let registered = quoted(&registered_form(domain)?);
        let problem = format!("{} is served as UTF-8, which to DNS is another name than its punycode", quoted(domain));
        Some(place.error(problem, format!("if it is registered or delegated in punycode, write {registered}")))
    })
}

/// `domain` with punycode where a registrar likely has it so. The first label is the site's own to choose, unless it
/// is directly under a registry.
fn registered_form(domain: &Name) -> Option<Name> {
    let parent = domain.parent()?;
    if is_public_suffix(&parent) { in_punycode(domain) } else { domain.rebase(&parent, &in_punycode(&parent)?) }
}

/// What is left to doubt in a valid host name is an address that ends in a dot.
fn server(field: &Field) -> Result<Option<ConfigError>> {
    let text = field.text()?;
    Ok(NotAName::find(text).map(|pasted| field.place.error(pasted.problem(text), field.example())))
}

fn browse_domain(field: &Field) -> Result<Option<ConfigError>> {
    let text = field.text()?;
    Ok(match NotAName::find(text) {
        Some(pasted) => Some(field.place.error(pasted.problem(text), pasted.remedy(&field.example()))),
        None => service_domain(&field.any_name()?, &field.place),
    })
}

/// What a label may hold, and seldom does on purpose.
fn slip(domain: &Name, place: &Place) -> Option<ConfigError> {
    let labels: Vec<_> = domain.labels().map(String::from_utf8_lossy).collect();
    let (first, later) = labels.split_first()?;
    let text = domain.readable();
    let (problem, meant) = if labels.iter().any(|label| label.contains('*')) {
        ("has a *, which is no wildcard here and stands for itself", without_wildcard(domain))
    } else if text.contains('@') && !first.contains(' ') {
        ("has an @, like a login or a mail address", text.rsplit('@').next().and_then(|name| name.parse().ok()))
    } else if let Some(end) = later.iter().position(|label| label.contains(['/', ':', ',', ';'])) {
        let last = later[end].split(['/', ':', ',', ';']).next().unwrap_or_default();
        let before = labels[..=end].iter().map(|label| &**label);
        ("seems to go on after the end of the name", Name::from_labels(before.chain([last])).ok())
    } else {
        return None;
    };
    let remedy = match meant.filter(|name: &Name| name.labels().count() > 1 && !name.is_within(Name::local())) {
        Some(name) => format!("write {}", quoted(&name)),
        None => "give one domain and nothing else".to_owned(),
    };
    Some(place.error(format!("{} {problem}", quoted(domain)), remedy))
}

/// For `*.example.com` it is not `example.com`, whose every name the proxy would then take over.
fn without_wildcard(domain: &Name) -> Option<Name> {
    let rest = domain.parent().filter(|_| domain.labels().next() == Some(b"*"))?;
    if is_public_suffix(&rest.parent()?) { rest.prepend(&[EXAMPLE_LABEL]).ok() } else { Some(rest) }
}

fn service_host(field: &Field) -> Result<Option<ConfigError>> {
    let Some(host) = field.text()?.parse::<Name>().ok().filter(|host| !is_plain(host)) else { return Ok(None) };
    let is_ours = host.labels().count() == 1 || host.is_within(Name::local());
    let remedy = match (plain_likeness(&host), in_punycode(&host).filter(is_plain)) {
        (_, Some(name)) => format!("write {}, its punycode form", quoted(&name)),
        (Some(name), _) if is_ours => format!("write {}", quoted(&name)),
        _ => "give the host's name in letters, digits and hyphens".to_owned(),
    };
    let problem = format!("`getent` and most programs on Linux cannot resolve the host {}", quoted(&host));
    Ok(Some(field.place.error(problem, remedy)))
}
