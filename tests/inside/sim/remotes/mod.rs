//! Several proxies that draw on each other.

mod groups;
mod limits;
mod outages;
mod properties;
mod routers;
mod shares;
