//! The packages, the systemd units and the guides.

mod guides;
mod package;
mod under_systemd;
mod unit;
