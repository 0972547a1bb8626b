use super::*;
use crate::client::browse::catalog::BrowseState;
use crate::client::watch::chains::Need::{self, Ask, Forget};

const TYPES: &str = "_services._dns-sd._udp.example.com";

fn needs(catalog: &mut BrowseState) -> Vec<Need> {
    std::iter::from_fn(|| catalog.poll_need()).collect()
}

fn add(catalog: &mut BrowseState, record: Record) {
    catalog.add(&record.question(), record).unwrap();
}

#[test]
fn a_host_is_followed_for_as_long_as_any_service_leads_to_it() {
    let mut catalog = BrowseState::new(name(TYPES));
    add(&mut catalog, ptr(TYPES, PRINTERS));
    for instance in ["A", "B"] {
        add(&mut catalog, listing(instance));
        add(
            &mut catalog,
            Record::new(name(&format!("{instance}.{PRINTERS}")), Type::SRV, Data::Srv(srv(0, 0, "host"))),
        );
    }
    add(&mut catalog, Record::address(name("host"), [192, 0, 2, 1].into()));
    assert_eq!(needs(&mut catalog).iter().filter(|it| **it == Ask(question("host", Type::A))).count(), 1);

    catalog.remove(&question(PRINTERS, Type::PTR), &listing("A"));
    assert_eq!(needs(&mut catalog), [Type::SRV, Type::TXT].map(|it| Forget(question(&format!("A.{PRINTERS}"), it))));
    let left: Vec<_> = catalog.services().into_values().map(|it| (it.instance(), it.addresses.len())).collect();
    assert_eq!(left, [("B".to_owned(), 1)]);

    catalog.remove(&question(TYPES, Type::PTR), &ptr(TYPES, PRINTERS));
    assert!(needs(&mut catalog).contains(&Forget(question("host", Type::A))));
    assert!(catalog.services().is_empty());
}

#[test]
fn a_ptr_to_a_name_of_the_wrong_shape_leads_nowhere() {
    for (owner, target) in [(TYPES, TYPES), (TYPES, "host.example.com"), (PRINTERS, PRINTERS), (PRINTERS, ".")] {
        let mut catalog = BrowseState::new(name(owner));
        add(&mut catalog, ptr(owner, target));
        assert_eq!(needs(&mut catalog), [Ask(question(owner, Type::PTR))]);
    }
}
