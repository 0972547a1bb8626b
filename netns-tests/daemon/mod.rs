//! The process: starting, reloading, logging and stopping.

mod descriptors;
mod lifecycle;
mod log;
mod overload;
mod ports_in_use;
mod reload;
mod reload_command;
pub mod supervision;
