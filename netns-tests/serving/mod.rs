//! Queries, DNS Push and LLQ, and the rules that apply to them.

mod client_links;
mod discovery;
mod front_end;
mod interop;
mod llq;
mod ports_off;
mod printing;
mod rules;
mod sessions;
