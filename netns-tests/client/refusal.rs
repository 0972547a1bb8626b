//! What a client says when a proxy will not have it.

use nix::sys::signal::Signal;

use crate::lab;
use crate::sites::site::{Site, ZONE};

#[test]
fn a_client_that_is_no_longer_allowed_is_told_so() {
    lab::run(|lab| {
        let site = Site::new(lab);
        let proxy = site.serve();
        let mut client = site.linkzone(&["watch", ZONE, "NS", "--insecure"]);
        client.wait_for_log("live, by DNS Push");

        lab.proxy().config(&site.config("allow = ['192.0.2.0/24']"));
        proxy.signal(Signal::SIGHUP);

        client.wait_for_log("it refuses this client");
    });
}
