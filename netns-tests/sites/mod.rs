//! The networks that tests share.

pub mod building;
pub mod parent_zone;
pub mod shared_site;
pub mod site;
