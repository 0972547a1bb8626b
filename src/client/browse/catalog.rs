//! The records behind one browse: which questions they lead to, and which services they make. It has no clock.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};

use crate::client::watch::chains::Need;
use crate::client::watch::mirror::size;
use crate::client::{Data, Error, Name, Question, Record, Service, Type};
use crate::wire::{Header, Section, Shape, Writer};

/// Four for each service.
const MAX_QUESTIONS: usize = 1 << 18;
const MAX_BYTES: usize = 64 << 20;
/// A DNS message holds 64 KiB, and a server may need more bytes for a list than we do.
const NEARLY_FULL: usize = 48 << 10;

#[derive(Debug)]
pub(crate) struct BrowseState {
    root: Question,
    sets: HashMap<Question, FoundSet>,
    bytes: usize,
    needs: VecDeque<Need>,
}

#[derive(Debug, Default)]
struct FoundSet {
    records: BTreeSet<Record>,
    /// How many records lead here.
    users: usize,
}

impl BrowseState {
    pub fn new(name: Name) -> Self {
        let root = Question::new(name, Type::PTR);
        let mut catalog = Self { root: root.clone(), sets: HashMap::new(), bytes: 0, needs: VecDeque::new() };
        catalog.hold(root);
        catalog
    }

    pub fn root(&self) -> &Question {
        &self.root
    }

    /// Takes an answer to `question`.
    pub fn add(&mut self, question: &Question, record: Record) -> Result<(), Error> {
        if self.sets.len() >= MAX_QUESTIONS || self.bytes >= MAX_BYTES {
            return Err(Error::TooLarge(self.root.clone()));
        }
        let Some(set) = self.sets.get_mut(question) else { return Ok(()) };
        if set.records.insert(record.clone()) {
            self.bytes += size(&record);
            for next in leads(question, &record) {
                self.hold(next);
            }
        }
        Ok(())
    }

    pub fn remove(&mut self, question: &Question, record: &Record) {
        let Some(set) = self.sets.get_mut(question) else { return };
        if set.records.remove(record) {
            self.release(question, record);
        }
    }

    /// Takes all the answers to `question`. `true` if they are not those that it had.
    pub fn replace(&mut self, question: &Question, records: BTreeSet<Record>) -> Result<bool, Error> {
        let Some(set) = self.sets.get(question).filter(|set| set.records != records) else { return Ok(false) };
        let gone: Vec<_> = set.records.difference(&records).cloned().collect();
        for record in records {
            self.add(question, record)?;
        }
        for record in gone {
            self.remove(question, &record);
        }
        Ok(true)
    }

    pub fn answers(&self, question: &Question) -> impl Iterator<Item = &Record> + use<'_> {
        self.sets.get(question).into_iter().flat_map(|set| &set.records)
    }

    pub fn has_address(&self, host: &Name) -> bool {
        [Type::A, Type::AAAA].iter().any(|&rtype| self.answers(&Question::new(host.clone(), rtype)).next().is_some())
    }

    pub fn poll_need(&mut self) -> Option<Need> {
        self.needs.pop_front()
    }

    /// Every instance that has an SRV record.
    pub fn services(&self) -> BTreeMap<Name, Service> {
        let instances = self.sets.keys().filter(|it| it.rtype == Type::SRV);
        instances.filter_map(|it| Some((it.name.clone(), self.service(&it.name)?))).collect()
    }

    fn service(&self, name: &Name) -> Option<Service> {
        let data = |name: &Name, rtype| {
            let records = self.answers(&Question::new(name.clone(), rtype));
            records.filter(move |it| it.rtype == rtype).map(|it| &it.data)
        };
        // Records sort by priority first.
        let Data::Srv(srv) = data(name, Type::SRV).next()? else { return None };
        let addresses = data(&srv.target, Type::A).chain(data(&srv.target, Type::AAAA)).filter_map(Data::as_address);
        let text = data(name, Type::TXT).next().cloned().unwrap_or_else(|| Data::from_strings([""]));
        Some(Service {
            name: name.clone(),
            host: srv.target.clone(),
            port: srv.port,
            priority: srv.priority,
            weight: srv.weight,
            addresses: addresses.collect(),
            txt: text.strings().filter(|string| !string.is_empty()).map(<[u8]>::to_vec).collect(),
            text,
        })
    }

    fn hold(&mut self, question: Question) {
        let set = self.sets.entry(question.clone()).or_default();
        set.users += 1;
        if set.users == 1 {
            self.needs.push_back(Need::Ask(question));
        }
    }

    /// Lets go of what `record` led to.
    fn release(&mut self, question: &Question, record: &Record) {
        self.bytes -= size(record);
        for next in leads(question, record) {
            let Some(set) = self.sets.get_mut(&next) else { continue };
            set.users -= 1;
            if set.users == 0 {
                let unused = self.sets.remove(&next).unwrap_or_default();
                for record in &unused.records {
                    self.release(&next, record);
                }
                self.needs.push_back(Need::Forget(next));
            }
        }
    }
}

/// Whether a plain reply with these `records` may have had no room for more.
pub(super) fn may_be_cut<'a>(records: impl IntoIterator<Item = &'a Record>) -> bool {
    let mut writer = Writer::new(Header::default(), NEARLY_FULL);
    !records.into_iter().all(|record| writer.record(Section::Answer, record, 0))
}

/// The questions that an answer raises. Types lead to instances, and those to hosts, so there is no cycle.
fn leads(question: &Question, record: &Record) -> Vec<Question> {
    let shape = |name: &Name, labels| Shape::of(&name.labels().take(labels).collect::<Vec<_>>());
    let Some(target) = record.data.target().filter(|it| record.rtype == question.rtype && **it != Name::root()) else {
        return Vec::new();
    };
    let types: &[Type] = match (record.rtype, shape(&question.name, 3) == Shape::Types) {
        (Type::PTR, true) if shape(target, 2) == Shape::Service => &[Type::PTR],
        (Type::PTR, false) if shape(target, 3) == Shape::Instance => &[Type::SRV, Type::TXT],
        (Type::SRV, _) => &[Type::A, Type::AAAA],
        _ => &[],
    };
    types.iter().map(|&rtype| Question::new(target.clone(), rtype)).collect()
}
