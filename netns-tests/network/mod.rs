//! The links: their interfaces, their multicast, and what the kernel refuses.

mod browse_domains;
mod campus;
mod interfaces;
mod links;
mod multicast;
mod sending;
mod trunk;
