//! The daemon's own part of the status.

use super::hub::Hub;
use crate::status::{CertificateReport, ReloadReport};

pub(super) fn reloads(_hub: &Hub) -> ReloadReport {
    ReloadReport::default()
}

pub(super) fn certificate(_hub: &Hub) -> Option<CertificateReport> {
    None
}
