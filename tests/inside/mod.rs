//! The tests that reach the daemon's insides, and so are compiled with it.

mod alerts;
mod codec;
mod delegation;
mod manual;
mod remedies;
mod service_entries;
mod sim;
