//! Whether to believe what a child's name servers say (RFC 7344 §4.1, RFC 8078 §3, RFC 7477 §3).

use std::collections::BTreeSet;

use crate::dnssec::{digest_of, verify};
use crate::wire::{Csync, Data, Dnskey, Ds, Name, Record, Rrsig, Type};

/// What the parent zone says of a child.
#[derive(Clone, Debug)]
pub struct Delegation {
    pub child: Name,
    /// Its NS records, and the addresses of the name servers within it.
    pub servers: BTreeSet<Record>,
    /// Its DS set.
    pub ds: BTreeSet<Ds>,
}

/// What one of the child's name servers gave, signatures included.
#[derive(Clone, Debug)]
pub struct Evidence {
    /// The server, for messages.
    pub server: String,
    /// The records.
    pub records: Vec<Record>,
}

/// What the parent should have, and when the child signed that.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Accepted {
    /// The whole new DS set, or the whole new NS set with its glue.
    pub records: BTreeSet<Record>,
    /// The inception of the oldest server's signature.
    pub signed_at: u32,
}

/// Whether a child that has no DS may get one, which must be taken on trust.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bootstrap {
    /// The configuration lists the child.
    Allowed,
    /// It does not.
    Refused,
}

/// `None` if the child asks for nothing. An error says why it is refused.
type CheckOutcome = Result<Option<Accepted>, String>;

/// The DS set that the child asks for.
pub fn check_cds(delegation: &Delegation, evidence: &[Evidence], bootstrap: Bootstrap, now: u64) -> CheckOutcome {
    let Delegation { child, ds: current, .. } = delegation;
    agreed(evidence, |it| {
        let Some(wanted) = it.wanted_ds(child)? else { return Ok(None) };
        if current.is_empty() && bootstrap == Bootstrap::Refused {
            return Err("it has no DS yet, and `bootstrap` does not list it".into());
        }
        let keys = it.keys(child);
        let anchors = it.anchors(child, &keys, if current.is_empty() { &wanted } else { current }, now)?;
        let signals = [Type::CDS, Type::CDNSKEY].into_iter().filter(|&rtype| !it.set(child, rtype).is_empty());
        let times =
            signals.map(|rtype| it.signed(child, child, rtype, &anchors, now)).collect::<Result<Vec<_>, _>>()?;
        // A validator may use only one of the algorithms, and only the strongest kind of digest (RFC 4509 §3).
        let kind = |ds: &Ds| (ds.algorithm, ds.digest_type == 4);
        for one in wanted.iter().map(kind).collect::<BTreeSet<_>>() {
            let own = wanted.iter().filter(|ds| kind(ds) == one).cloned().collect();
            it.anchors(child, &keys, &own, now).map_err(|why| format!("the new DS would break the chain: {why}"))?;
        }
        let records = wanted.iter().map(|ds| Record::new(child.clone(), Type::DS, ds.data())).collect();
        Ok(times.into_iter().min().map(|signed_at| Accepted { records, signed_at }))
    })
}

/// The name servers and glue that the child asks for. `evidence` must come from the present servers and from the new
/// ones, so that none is added that cannot serve the zone.
pub fn check_csync(delegation: &Delegation, evidence: &[Evidence], now: u64) -> CheckOutcome {
    let Delegation { child, servers: current, ds } = delegation;
    agreed(evidence, |it| {
        let csync = match it.set(child, Type::CSYNC)[..] {
            [] => return Ok(None),
            [record] => Csync::read(&record.data).ok_or("its CSYNC record is malformed")?,
            _ => return Err("it has several CSYNC records".into()),
        };
        if ds.is_empty() {
            return Err("it has no DS, so its CSYNC cannot be validated".into());
        }
        let keys = it.keys(child);
        it.anchors(child, &keys, ds, now)?;
        let keys: Vec<_> = keys.iter().collect();
        let signed = |name: &Name, rtype| it.signed(child, name, rtype, &keys, now);
        let mut signed_at = signed(child, Type::CSYNC)?;
        signed(child, Type::SOA)?;
        it.check_terms(child, &csync)?;

        let mut records: BTreeSet<_> = current.iter().filter(|it| it.rtype == Type::NS).cloned().collect();
        if csync.types.contains(&Type::NS) {
            signed_at = signed(child, Type::NS)?;
            records = it.set(child, Type::NS).into_iter().cloned().collect();
        }
        let inner: Vec<_> =
            records.iter().filter_map(|ns| ns.data.target().cloned()).filter(|it| it.is_within(child)).collect();
        for server in inner {
            let before = records.len();
            for rtype in [Type::A, Type::AAAA] {
                // An unsigned absence proves nothing, so glue that the child does not replace stays.
                match it.set(&server, rtype) {
                    set if set.is_empty() || !csync.types.contains(&rtype) => {
                        records.extend(current.iter().filter(|it| it.name == server && it.rtype == rtype).cloned());
                    }
                    set => {
                        signed_at = signed_at.min(signed(&server, rtype)?);
                        records.extend(set.into_iter().cloned());
                    }
                }
            }
            if records.len() == before {
                return Err(format!("its name server {} would have no glue", server.readable()));
            }
        }
        Ok(Some(Accepted { records, signed_at }))
    })
}

/// What every server's evidence leads to, if that is the same.
fn agreed(evidence: &[Evidence], judge: impl Fn(&Evidence) -> CheckOutcome) -> CheckOutcome {
    let mut outcomes =
        evidence.iter().map(|it| Ok((it, judge(it).map_err(|why| format!("{why} (at {})", it.server))?)));
    let (first, mut result) = outcomes.next().unwrap_or(Err("it has no name server".to_owned()))?;
    for outcome in outcomes {
        match (outcome?, &mut result) {
            ((_, None), None) => {}
            ((_, Some(other)), Some(result)) if other.records == result.records => {
                result.signed_at = result.signed_at.min(other.signed_at);
            }
            ((other, _), _) => return Err(format!("{} and {} disagree", first.server, other.server)),
        }
    }
    Ok(result)
}

impl Evidence {
    pub(super) fn set(&self, name: &Name, rtype: Type) -> Vec<&Record> {
        self.records.iter().filter(|record| record.rtype == rtype && record.name == *name).collect()
    }

    fn read<T>(&self, name: &Name, rtype: Type, read: fn(&Data) -> Option<T>) -> Vec<T> {
        self.set(name, rtype).into_iter().filter_map(|record| read(&record.data)).collect()
    }

    fn keys(&self, child: &Name) -> Vec<Dnskey> {
        self.read(child, Type::DNSKEY, Dnskey::read)
    }

    /// When one of `keys` signed the set of `rtype` at `name`.
    fn signed(&self, zone: &Name, name: &Name, rtype: Type, keys: &[&Dnskey], now: u64) -> Result<u32, String> {
        verify(zone, &self.set(name, rtype), &self.read(name, Type::RRSIG, Rrsig::read), keys, now)
            .ok_or_else(|| format!("its {rtype} set has no valid signature by a key that the DS vouches for"))
    }

    /// The keys that `ds` names, if one of them signs the key set.
    fn anchors<'a>(
        &self,
        child: &Name,
        keys: &'a [Dnskey],
        ds: &BTreeSet<Ds>,
        now: u64,
    ) -> Result<Vec<&'a Dnskey>, String> {
        let anchors: Vec<_> = keys.iter().filter(|key| is_among(child, key, ds)).collect();
        self.signed(child, child, Type::DNSKEY, &anchors, now).map(|_| anchors)
    }

    /// The DS set that CDS and CDNSKEY describe.
    fn wanted_ds(&self, child: &Name) -> Result<Option<BTreeSet<Ds>>, String> {
        let digests = BTreeSet::from_iter(self.read(child, Type::CDS, Ds::read));
        let keys = self.read(child, Type::CDNSKEY, Dnskey::read);
        if digests.iter().any(|it| it.algorithm == 0) || keys.iter().any(|it| it.algorithm == 0) {
            return Err("it asks to have its DS removed, which is left to a person".into());
        }
        let derived: BTreeSet<_> = keys.iter().filter_map(|key| digest_of(child, key, 2)).collect();
        let tags = |set: &BTreeSet<Ds>| set.iter().map(|it| (it.tag, it.algorithm)).collect::<BTreeSet<_>>();
        match (digests.is_empty(), keys.is_empty()) {
            (true, true) => Ok(None),
            (true, false) => Ok(Some(derived)),
            (false, false)
                if tags(&digests) != tags(&derived) || !keys.iter().all(|it| is_among(child, it, &digests)) =>
            {
                Err("its CDS and CDNSKEY name different keys".into())
            }
            (false, _) => Ok(Some(digests)),
        }
    }

    /// RFC 7477 §2.1.1, §3.
    fn check_terms(&self, child: &Name, csync: &Csync) -> Result<(), String> {
        let serial = |soa: &&Record| Some(u32::from_be_bytes(*soa.data.to_wire().last_chunk::<20>()?.first_chunk()?));
        let serial = self.set(child, Type::SOA).first().and_then(serial).unwrap_or_default();
        match csync.types.iter().find(|&&rtype| rtype != Type::NS && !rtype.is_address()) {
            Some(rtype) => Err(format!("its CSYNC asks for {rtype}, which cannot be copied")),
            _ if csync.flags & !(Csync::IMMEDIATE | Csync::SOA_MINIMUM) != 0 => {
                Err("its CSYNC has unknown flags".into())
            }
            _ if csync.flags & Csync::IMMEDIATE == 0 => Err("its CSYNC asks to wait for a person's approval".into()),
            _ if csync.flags & Csync::SOA_MINIMUM != 0 && (serial.wrapping_sub(csync.serial) as i32) < 0 => {
                Err("its serial is below the one in its CSYNC".into())
            }
            _ => Ok(()),
        }
    }
}

fn is_among(child: &Name, key: &Dnskey, ds: &BTreeSet<Ds>) -> bool {
    [2, 4].into_iter().filter_map(|kind| digest_of(child, key, kind)).any(|digest| ds.contains(&digest))
}
