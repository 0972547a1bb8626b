//! From `.local` to the unicast domains (RFC 8766 §5.5).

use std::ops::Range;

use crate::wire::{Data, Name, Record, Shape, Type};

const LOCAL: &[u8] = b".local";

/// What takes the place of `.local` in the answers to one question.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Mapping {
    owners: Name,
    services: Name,
    hosts: Name,
}

impl Mapping {
    /// The domains for a record's own name, for the service names in its data, and for the host names there.
    pub fn new(owners: &Name, services: &Name, hosts: &Name) -> Self {
        Self { owners: owners.clone(), services: services.clone(), hosts: hosts.clone() }
    }

    /// `record` as a remote client gets it. `None` if a name would become too long.
    pub fn translate(&self, record: &Record) -> Option<Record> {
        let data = match record.rtype {
            Type::TXT => self.translate_text(&record.data),
            _ => record.map_names(|name| match Shape::of_local(name) {
                None => Some(name.clone()),
                Some(shape) if shape == Shape::Host || record.rtype == Type::SRV => {
                    name.rebase(Name::local(), &self.hosts)
                }
                Some(_) => name.rebase(Name::local(), &self.services),
            })?,
        };
        let is_local = record.name.is_within(Name::local());
        let name = if is_local { record.name.rebase(Name::local(), &self.owners)? } else { record.name.clone() };
        let name = super::reverse::name_in(&self.owners, name);
        Some(Record::new(name, record.rtype, data))
    }

    fn translate_text(&self, text: &Data) -> Data {
        if text.strings().all(|string| self.translate_urls(string).is_none()) {
            return text.clone();
        }
        Data::from_strings(text.strings().map(|it| self.translate_urls(it).unwrap_or_else(|| it.to_vec())))
    }

    /// RFC 8766 §5.5.5 names `adminurl`, and other keys hold URLs too. `None` if `string` has none with a `.local`
    /// host, or would not fit afterwards.
    fn translate_urls(&self, string: &[u8]) -> Option<Vec<u8>> {
        let domain = || self.hosts.labels().flat_map(|label| [b".".to_vec(), url_encoded(label)]).flatten();
        let (mut result, mut done) = (Vec::new(), 0);
        for host in url_hosts(string) {
            let Some(suffix) = host.end.checked_sub(LOCAL.len()).filter(|&at| at > host.start) else { continue };
            if string[suffix..host.end].eq_ignore_ascii_case(LOCAL) {
                result.extend(&string[done..suffix]);
                result.extend(domain());
                done = host.end;
            }
        }
        if done == 0 {
            return None;
        }
        result.extend(&string[done..]);
        (result.len() <= 255).then_some(result)
    }
}

/// Where the host names of the URLs in the value of a TXT string are, without a final dot.
fn url_hosts(string: &[u8]) -> impl Iterator<Item = Range<usize>> {
    let value = string.iter().position(|&byte| byte == b'=').unwrap_or(string.len());
    let authorities = (value..string.len()).filter(|&at| string[at..].starts_with(b"://")).map(|at| at + 3);
    authorities.filter_map(|start| {
        let authority = string[start..].split(|byte| b"/?#,; \"".contains(byte)).next()?;
        let user = authority.iter().rposition(|&byte| byte == b'@').map_or(0, |at| at + 1);
        let host = authority[user..].split(|&byte| byte == b':').next()?;
        Some(start + user..start + user + host.strip_suffix(b".").unwrap_or(host).len())
    })
}

fn url_encoded(label: &[u8]) -> Vec<u8> {
    let encode = |&byte: &u8| match byte {
        b'-' | b'_' | b'0'..=b'9' | b'A'..=b'Z' | b'a'..=b'z' => vec![byte],
        _ => format!("%{byte:02X}").into_bytes(),
    };
    label.iter().flat_map(encode).collect()
}
