//! Delegation and DNSSEC, with real name servers and resolvers.

mod delegation;
pub mod dnssec;
mod notify;
mod parent_agent;
mod record_limits;
mod small_prefixes;
