//! The client commands, and a proxy that draws on another.

mod aliases;
mod browsing;
mod certificates;
mod dane;
mod failover;
mod long_lists;
mod missing_domains;
mod refusal;
mod remedies;
mod remotes;
mod service_entries;
