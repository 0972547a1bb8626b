//! Black-box tests: the real binary on a router made of network namespaces.
//!
//! A test's body goes inside [`lab::run`], which runs it in namespaces of its own with no link outward. That takes
//! iproute2, util-linux, and either root or unprivileged user namespaces. Tests against other people's daemons are
//! ignored unless asked for: `cargo test --test netns -- --include-ignored`.
//!
//! Only what needs a real socket, interface or process belongs here. Timing and cache rules are proved in `tests/`
//! on a virtual clock, so nothing here asserts a speed.

mod building;
mod dns;
mod lab;
mod parent_zone;
mod peers;
mod shared_site;
mod site;
mod small_prefixes;

mod aliases;
mod avahi_neighbours;
mod browse_domains;
mod browse_local;
mod browsing;
mod campus;
mod certificate_warnings;
mod certificates;
mod client_links;
mod config_faults;
mod dane;
mod delegation;
mod descriptors;
mod discovery;
mod dnssec;
mod doctor;
mod doctor_local;
mod doctor_printers;
mod doctor_resolvers;
mod explain;
mod failover;
mod front_end;
mod guides;
mod interfaces;
mod interop;
mod lifecycle;
mod links;
mod llq;
mod log;
mod long_lists;
mod mdns_clients;
mod missing_domains;
mod multicast;
mod notify;
mod overload;
mod package;
mod page;
mod parent_agent;
mod ports_in_use;
mod ports_off;
mod printing;
mod record_limits;
mod refusal;
mod reload;
mod reload_command;
mod remedies;
mod remotes;
mod rules;
mod sending;
mod service_entries;
mod sessions;
mod share_admin;
mod status;
mod supervision;
mod under_systemd;
mod unit;
