//! Shares, with other people's mDNS clients and responders.

mod avahi_neighbours;
mod browse_local;
mod mdns_clients;
mod share_admin;
