//! What passes between the proxy and the server, as plain data: the routes by which messages come, and the outputs by
//! which they leave.

mod output;
mod route;

pub use self::output::Output;
pub use self::route::{Path, Protocol, Route, StreamId};
