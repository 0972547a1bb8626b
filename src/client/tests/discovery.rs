use rand::SeedableRng;
use rand::rngs::SmallRng;

use super::*;
use crate::client::discovery::in_order;
use crate::client::resolver::name_servers;

#[test]
fn targets_go_by_priority_and_then_by_weight() {
    let records = vec![srv(1, 500, "spare"), srv(0, 0, "last"), srv(0, 10, "small"), srv(0, 30, "large")];
    let mut rng = SmallRng::seed_from_u64(1);
    let orders: Vec<_> = (0..1000).map(|_| in_order(records.clone(), &mut rng)).collect();

    assert!(orders.iter().all(|it| it[2].target == name("last") && it[3].target == name("spare")));
    let large_first = orders.iter().filter(|it| it[0].target == name("large")).count();
    assert!((700..800).contains(&large_first), "{large_first}");
}

#[test]
fn resolv_conf_gives_its_servers_in_order() {
    let text = "#nameserver 192.0.2.9\nsearch a\nnameserver\t192.0.2.1 # ours\nnameserver x\nnameserver fe80::1%lo\n";
    assert_eq!(name_servers(text), ["192.0.2.1:53", "[fe80::1%1]:53"].map(|it| it.parse().unwrap()));
}
