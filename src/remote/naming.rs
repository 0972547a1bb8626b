//! Between the names here and the names at the other proxy, and which of its records are believed.

use super::SubscriptionKey;
use crate::wire::{Data, InstanceName, Name, Question, Record, Shape, Type};

/// Whether `question` is a browse of the remote's own domain, and not one for an instance or a host that it led to.
pub(super) fn is_browse(question: &Question) -> bool {
    question.name.is_within(Name::local())
}

/// What is subscribed to for `key` at the remote with `domain`. `None` if the name would be too long.
pub(super) fn there(key: &SubscriptionKey, domain: &Name) -> Option<Question> {
    let (question, _) = key;
    if !is_browse(question) {
        return Some(question.clone());
    }
    Some(Question::new(question.name.rebase(Name::local(), &base(key, domain)?)?, question.rtype))
}

/// `record`, which the subscription for `key` has brought, as it is held here. `None` if it has no business there.
pub(super) fn admit(key: &SubscriptionKey, domain: &Name, record: &Record) -> Option<Record> {
    let (question, _) = key;
    let leads_to_local = record.data.target().is_some_and(|target| target.is_within(Name::local()));
    if leads_to_local || !there(key, domain)?.is_answered_by(record) {
        return None;
    }
    if !is_browse(question) {
        return Some(record.clone());
    }
    let target = record.data.target().filter(|_| record.rtype == Type::PTR)?;
    let target = match Shape::of_local(&question.name)? {
        Shape::Types => {
            let kind = target.rebase(&base(key, domain)?, Name::local());
            kind.filter(|kind| Shape::of_local(kind) == Some(Shape::Service))?
        }
        _ => InstanceName::parse(target).map(|_| target.clone())?,
    };
    Some(Record::new(question.name.clone(), Type::PTR, Data::Name(target)))
}

/// The record of the other proxy that is held as `record` for `key`.
pub(super) fn restore(key: &SubscriptionKey, domain: &Name, record: &Record) -> Option<Record> {
    let base = base(key, domain)?;
    let restore = |name: &Name| match name.is_within(Name::local()) {
        true => name.rebase(Name::local(), &base),
        false => Some(name.clone()),
    };
    Some(Record::new(restore(&record.name)?, record.rtype, record.map_names(restore)?))
}

/// What takes the place of `.local` in the browse for `key`.
fn base((_, hops): &SubscriptionKey, domain: &Name) -> Option<Name> {
    hops.map_or_else(|| Some(domain.clone()), |hops| hops.before(domain))
}
