//! From `.local` to the unicast domains (RFC 8766 §5.5).

use super::reverse_names::name_in;
use crate::wire::{Data, Name, Record, Shape, Type, rewrite_url_hosts};

const LOCAL: &[u8] = b".local";

/// What takes the place of `.local` in the answers to one question.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(in crate::site) struct Mapping {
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
        let name = name_in(&self.owners, name);
        Some(Record::new(name, record.rtype, data))
    }

    /// RFC 8766 §5.5.5 names `adminurl`, and other keys hold URLs too.
    fn translate_text(&self, text: &Data) -> Data {
        rewrite_url_hosts(text, |host| {
            let (own, domain) = host.split_at_checked(host.len().checked_sub(LOCAL.len())?)?;
            let labels = self.hosts.labels().flat_map(|label| [b".".to_vec(), url_encoded(label)]);
            let is_local = !own.is_empty() && domain.eq_ignore_ascii_case(LOCAL);
            is_local.then(|| own.iter().copied().chain(labels.flatten()).collect())
        })
    }
}

fn url_encoded(label: &[u8]) -> Vec<u8> {
    let encode = |&byte: &u8| match byte {
        b'-' | b'_' | b'0'..=b'9' | b'A'..=b'Z' | b'a'..=b'z' => vec![byte],
        _ => format!("%{byte:02X}").into_bytes(),
    };
    label.iter().flat_map(encode).collect()
}
