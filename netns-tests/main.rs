//! Black-box tests: the real binary on a router made of network namespaces.
//!
//! A test's body goes inside [`lab::run`], which runs it in namespaces of its own with no link outward. That takes
//! iproute2, util-linux, and either root or unprivileged user namespaces. Tests against other people's daemons are
//! ignored unless asked for: `cargo test --test netns -- --include-ignored`.
//!
//! Only what needs a real socket, interface or process belongs here. Timing and cache rules are proved in `tests/`
//! on a virtual clock, so nothing here asserts a speed.

mod dns;
mod lab;
mod peers;
mod sites;

mod client;
mod daemon;
mod diagnosis;
mod install;
mod network;
mod parents;
mod serving;
mod sharing;
