//! Where the answers to a question come from: the zone's own records (RFC 8766 §6), or a link.

use super::feed::feed;
use super::translate::Mapping;
use crate::remote::{Hops, hops_record};
use crate::site::{AnswerSource, Feed, LinkId, View, Zone, ZoneKind, Zones};
use crate::wire::{Name, Question, Shape, Type, domain_list, is_zone_service};

/// A question's place among our zones.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Location {
    /// The zone. The proxy's own name is in none.
    pub apex: Option<Name>,
    /// Where the answers come from.
    pub source: AnswerSource,
}

/// A question for a list of a group.
#[derive(Clone, Debug)]
pub struct GroupBrowse {
    /// The group's zone.
    pub apex: Name,
    /// The question for the list's PTR records.
    pub question: Question,
    /// How many links and remotes the group has.
    pub links: usize,
}

impl Zones {
    /// What `question` browses, if its answers come from the links of a group.
    pub fn group_browse(&self, question: &Question) -> Option<GroupBrowse> {
        let zone = self.layout.zone_of(&question.name)?;
        let ZoneKind::Group(members) = &zone.kind else { return None };
        let labels = question.name.labels_below(&zone.base(&question.name).0)?;
        let shape = Shape::of(&labels);
        let is_own = shape == Shape::Domains || (shape == Shape::Service && is_zone_service(labels[0]));
        let browse = Question::new(question.name.clone(), Type::PTR);
        let links = members.len() + self.remotes_of(&zone.apex).len();
        let browse = GroupBrowse { apex: zone.apex.clone(), question: browse, links };
        (shape.is_shared() && !is_own && can_have(shape, question.rtype)).then_some(browse)
    }

    /// The view for which to judge the answers to `question` once, so that [`View::admits`] can then tell what `view`
    /// sees of them. That is its realm alone, unless what it sees depends on other records.
    pub fn view_to_judge_for(&self, question: &Question, view: &View) -> View {
        let zone = self.layout.zone_of(&question.name).filter(|zone| !matches!(zone.kind, ZoneKind::Reverse(_)));
        let labels = zone.and_then(|zone| question.name.labels_below(&zone.base(&question.name).0));
        match labels.map(|labels| Shape::of(&labels)) {
            Some(Shape::Service | Shape::Subtype | Shape::Instance) => view.realm(),
            Some(Shape::Types) if !view.picks_instances() => view.realm(),
            _ => view.clone(),
        }
    }

    /// `None` if the name is in no zone.
    pub(in crate::site) fn locate(&self, question: &Question) -> Option<Location> {
        let Question { name, rtype } = question;
        let zone = self.layout.zone_of(name)?;
        let labels = name.labels_below(&zone.apex)?;
        let source = match (&zone.kind, Shape::of(&labels)) {
            (_, Shape::Apex) => AnswerSource::Fixed(self.apex_records(&zone.apex)),
            (_, Shape::Service) if is_zone_service(labels[0]) => AnswerSource::Fixed(self.zone_service(name, &labels)),
            (ZoneKind::Reverse(parts), _) => self.reverse_source(zone, parts, question)?,
            (ZoneKind::Services(_) | ZoneKind::Group(_), Shape::Domains) => {
                let sign = hops_record(&zone.apex).filter(|_| !self.remotes_of(&zone.apex).is_empty());
                let mut records = domain_list(name, std::slice::from_ref(&zone.apex));
                records.extend(sign.filter(|record| record.name == *name));
                AnswerSource::Fixed(records)
            }
            (ZoneKind::Group(members), _) => self.group_source(zone, members, question).unwrap_or_default(),
            (ZoneKind::Services(id) | ZoneKind::Hosts(id), shape) => {
                let plan = self.layout.plan(id)?;
                match (shape, name.rebase(&zone.apex, Name::local())) {
                    (Shape::Domains, _) => AnswerSource::Fixed(domain_list(name, plan.domains_to_browse())),
                    (_, Some(on_link)) if can_have(shape, *rtype) => {
                        let mapping = Mapping::new(&zone.apex, &zone.apex, &plan.hosts);
                        // Nothing but PTR records is served at a shared name.
                        let rtype = if shape.is_shared() { Type::PTR } else { *rtype };
                        AnswerSource::Links(vec![feed(plan, on_link, rtype, mapping)])
                    }
                    _ => AnswerSource::Fixed(Vec::new()),
                }
            }
        };
        Some(Location { apex: Some(zone.apex.clone()), source })
    }

    /// The links and remotes of the group `zone`, if `question` is for one of its lists.
    fn group_source(&self, zone: &Zone, members: &[LinkId], question: &Question) -> Option<AnswerSource> {
        let (base, hops) = zone.base(&question.name);
        let on_link = question.name.rebase(&base, Name::local())?;
        let shape = Shape::of_local(&on_link).filter(|&shape| shape.is_shared() && shape != Shape::Domains)?;
        let plans = members.iter().filter_map(|id| self.layout.plan(id));
        let links = plans.map(|plan| {
            // A type is the same on every link, and is browsed in the group.
            let services = if shape == Shape::Types { &base } else { &plan.domain };
            feed(plan, on_link.clone(), Type::PTR, Mapping::new(&base, services, &plan.hosts))
        });
        let remotes = self.remotes_of(&zone.apex).iter().filter_map(|name| {
            let (question, mapping) = (Question::new(on_link.clone(), Type::PTR), Mapping::new(&base, &base, &base));
            Some(Feed { link: name.clone(), question, hops: Some(hops.next()?), mapping })
        });
        can_have(shape, question.rtype).then(|| AnswerSource::Links(links.chain(remotes).collect()))
    }
}

impl Zone {
    /// What stands for `.local` in `name`, and how many routers may be consulted for it. Another router puts a label in
    /// front of a group's apex to say that.
    fn base(&self, name: &Name) -> (Name, Hops) {
        let is_group = matches!(self.kind, ZoneKind::Group(_));
        let label = is_group.then(|| name.labels_below(&self.apex)?.pop()).flatten();
        let labelled = label.and_then(|label| Hops::from_label(label).zip(self.apex.prepend(&[label]).ok()));
        labelled.map_or_else(|| (self.apex.clone(), Hops::ALL), |(hops, base)| (base, hops))
    }
}

/// Whether a device could have `rtype` at a name of `shape`. A resolver that minimises names asks for A or NS at every
/// label on the way, and must not wait at any.
fn can_have(shape: Shape, rtype: Type) -> bool {
    match rtype {
        Type::SOA | Type::NS | Type::DS | Type::DNSKEY | Type::CDS | Type::CDNSKEY | Type::CSYNC => false,
        Type::RRSIG | Type::NSEC3 | Type::NSEC3PARAM => false,
        Type::ANY | Type::NSEC => shape != Shape::Branch,
        Type::PTR => shape.is_shared() || shape == Shape::Host,
        _ => matches!(shape, Shape::Host | Shape::Instance),
    }
}
