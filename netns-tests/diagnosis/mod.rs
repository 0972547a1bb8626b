//! What the administrator is told: the status, `explain`, `doctor` and the warnings.

mod certificate_warnings;
mod config_faults;
pub mod doctor;
mod doctor_local;
mod doctor_printers;
mod doctor_resolvers;
mod explain;
mod page;
mod status;
