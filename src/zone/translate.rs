//! From `.local` to the unicast domains (RFC 8766 §5.5).

use crate::wire::{Data, Name, Record, Shape, Type};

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
        if text.strings().all(|string| self.translate_admin_url(string).is_none()) {
            return text.clone();
        }
        Data::from_strings(text.strings().map(|it| self.translate_admin_url(it).unwrap_or_else(|| it.to_vec())))
    }

    /// RFC 8766 §5.5.5. `None` if `string` is no `adminurl` with a `.local` host, or would not fit afterwards.
    fn translate_admin_url(&self, string: &[u8]) -> Option<Vec<u8>> {
        string.get(..9).filter(|key| key.eq_ignore_ascii_case(b"adminurl="))?;
        let start = string.windows(3).position(|window| window == b"://")? + 3;
        let authority = string[start..].split(|byte| b"/?#".contains(byte)).next()?;
        let start = start + authority.iter().rposition(|&byte| byte == b'@').map_or(0, |at| at + 1);
        let host = string[start..].split(|byte| b":/?#".contains(byte)).next()?;
        let bare = host.strip_suffix(b".").unwrap_or(host);
        let own = bare.len().checked_sub(6).filter(|&at| bare[at..].eq_ignore_ascii_case(b".local"))?;

        let mut result = string[..start + own].to_vec();
        for label in self.hosts.labels() {
            result.push(b'.');
            for &byte in label {
                match byte {
                    b'-' | b'_' | b'0'..=b'9' | b'A'..=b'Z' | b'a'..=b'z' => result.push(byte),
                    _ => result.extend(format!("%{byte:02X}").bytes()),
                }
            }
        }
        result.extend(&string[start + bare.len()..]);
        (result.len() <= 255).then_some(result)
    }
}
